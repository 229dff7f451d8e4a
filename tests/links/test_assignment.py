from itertools import combinations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from cradio.links import solver
from cradio.links.assignment import Spans, assign
from cradio.slot.channels import Channel
from cradio.slot.messages import NO_CHANNEL


def total(gains, chosen):
    return sum(gains[link, each] for link, each in enumerate(chosen) if each != NO_CHANNEL)


@given(st.integers(0, 9999), st.integers(1, 3), st.integers(1, 14), st.sampled_from([1, 1e7]))
def test_no_other_assignment_gains_more(seed, links, count, scale):
    luck = np.random.default_rng(seed)
    gains = scale * luck.integers(0, 5, (links, count)) * (luck.random(count) < 0.8)
    chosen = assign(gains.astype(float), Spans([Channel(str(n)) for n in range(count)]))
    used = [each for each in chosen if each != NO_CHANNEL]
    assert len(set(used)) == len(used)
    assert all(gains[link, each] for link, each in enumerate(chosen) if each != NO_CHANNEL)
    assert total(gains, chosen) == max(
        total(gains, other)
        for other in product(range(-1, count), repeat=links)
        if all(a != b or a == NO_CHANNEL for a, b in combinations(other, 2))
    )


@given(st.integers(0, 9999), st.integers(2, 5))
def test_links_never_overlap_in_frequency(seed, links):
    luck = np.random.default_rng(seed)
    centers, widths = 1e6 * luck.integers(400, 420, 10), 1e6 * luck.choice([1, 2, 5], 10)
    spans = Spans([Channel(str(n), centers[n], widths[n]) for n in range(10)])
    chosen = assign(luck.random((links, 10)) * (luck.random((links, 10)) < 0.8), spans)
    used = [each for each in chosen if each != NO_CHANNEL]
    assert used
    for a, b in combinations(used, 2):
        assert abs(centers[a] - centers[b]) >= (widths[a] + widths[b]) / 2


def test_three_links_find_room_on_wifi_although_the_best_channel_is_in_the_way():
    wifi = [Channel(str(n), 2407e6 + 5e6 * n, 22e6) for n in range(1, 12)]
    gains = np.ones((3, 11))
    gains[:, 2] = 1.5
    assert sorted(wifi[each].name for each in assign(gains, Spans(wifi))) == ["1", "11", "6"]


@pytest.mark.parametrize(
    ("second", "overlap"),
    [
        (Channel("b", 433.3e6, 200e3), False),
        (Channel("b", 433.29e6, 200e3), True),
        (Channel("b", 433.1e6), True),
        (Channel("b"), False),
    ],
)
def test_what_overlaps(second, overlap):
    assert Spans([Channel("a", 433.1e6, 200e3), second]).overlap == overlap


def many_gains(seed, links, count):
    """As the planner makes them: shared values, priorities, losses and barred channels."""
    luck = np.random.default_rng(seed)
    values = luck.integers(0, luck.choice([1, 3, 10**6]), count) + 1
    gains = np.tile(values / values.max(), (links, 1))
    gains[range(links), luck.integers(0, count, links)] *= 1.03
    gains *= np.where(luck.random(gains.shape) < luck.choice([0, 0.1, 1]), luck.random(), 1)
    gains *= np.where(luck.random((links, 1)) < 0.4, 8e3 * luck.integers(1, 256, (links, 1)), 1)
    gains += 8 * (1 + luck.permutation(links))[:, None]
    return gains * (luck.random(gains.shape) < luck.choice([0, 0.02, 0.5, 0.98, 1, 1, 1]))


@pytest.mark.parametrize(("links", "count"), [(33, 1), (60, 25), (40, 40), (40, 45), (48, 300)])
def test_many_links_gain_as_much_as_scipy_finds(links, count):
    spans = Spans([Channel(str(n)) for n in range(count)])
    for seed in range(30):
        gains = many_gains(seed, links, count)
        chosen = assign(gains, spans)
        used = [each for each in chosen if each != NO_CHANNEL]
        assert len(set(used)) == len(used)
        assert all(gains[link, each] for link, each in enumerate(chosen) if each != NO_CHANNEL)
        best = gains[linear_sum_assignment(gains, maximize=True)].sum()
        assert total(gains, chosen) == pytest.approx(best, abs=links * 1e-7, rel=0)


def test_many_links_never_overlap_and_fill_the_band():
    spans = Spans([Channel(str(n), 400e6 + 1e5 * n, 2e5) for n in range(90)])
    for seed in range(20):
        chosen = assign(many_gains(seed, 50, 90), spans)
        assert all(np.diff(sorted(each for each in chosen if each != NO_CHANNEL)) >= 2)
    assert sum(each != NO_CHANNEL for each in assign(np.ones((50, 90)), spans)) == 45


def test_many_links_get_the_same_channels_without_lap(monkeypatch):
    spans = Spans([Channel(str(n)) for n in range(50)])
    expected = [assign(many_gains(seed, 36, 50), spans) for seed in range(6)]
    monkeypatch.setattr(solver, "lap", None)
    assert [assign(many_gains(seed, 36, 50), spans) for seed in range(6)] == expected
