import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cradio import policies
from cradio.errors import InputError
from cradio.policies import Problem
from cradio.policies.baselines.confidence import ConfidenceBounds
from cradio.policies.spec import PolicySpec
from tests.policies.parts import drive


def test_dsee_by_hand():
    # With D = 2: 1 < 2 ln 3, explore; 5 > 2 ln 11, exploit for 2; 5 < 2 ln 13, explore; then
    # 21 > 2 ln t for a long while, so exploit for 8 and for 32.
    dsee = policies.create("dsee:D=2", channels=2)
    expected = [0, 1] + [0] * 4 + [1] * 4 + [1] * 2 + [0] * 16 + [1] * 16 + [1] * 40
    assert drive(dsee, lambda slot, channel: channel, len(expected)) == expected


def test_dsee_explores_a_bad_channel_for_341_of_100000_slots():
    # 85 < 10 ln t from slot 4,915, and 341 is enough for ever.
    dsee = policies.create("dsee", channels=3)
    assert drive(dsee, lambda slot, channel: int(channel == 2), 100_000).count(0) == 341


def test_dsee_counts_exploitation_samples_too():
    dsee = policies.create("dsee:D=0", channels=2, rewards=(0, 0.5, 1))
    # Channel 0 shows 1 and then only 0, so after two more slots it is below channel 1's 0.5.
    chosen = drive(dsee, lambda slot, channel: 1 if channel else 2 * (slot == 1), 12)
    assert chosen == [0, 1, 0, 0] + [1] * 8


def test_rca_by_hand():
    rca = policies.create("rca:L=0", channels=2)
    # Channel 0: pilot 1, cycle 1 1 is one slot of mean 1. Channel 1: pilot 0, cycle 0 1 1, 2/3.
    # Channel 0 again: two slots of waiting, then 1 0 0 0 makes it 2/5.
    states = [1, 1, 0, 1, 1, 0, 0, 0, 1, 0, 0, 0, 1, 1]
    assert drive(rca, lambda slot, _: states[slot - 1], 14) == [0] * 2 + [1] * 4 + [0] * 7 + [1]
    assert rca.snapshot()["bounds"] == {"totals": [2, 2], "sizes": [5, 3]}


@given(st.integers(1, 30), st.integers(0, 999), st.booleans())
def test_ucb1_is_the_textbook_rule(channels, seed, alike):
    random = np.random.default_rng(seed)
    states = (random.random((800, channels)) < (0.5 if alike else random.random(channels))) * 1
    totals, counts = [0] * channels, [0] * channels
    ucb1 = policies.create("ucb1", channels=channels)
    for slot, row in enumerate(states.tolist(), start=1):
        indices = [
            total / count + math.sqrt(2 * math.log(slot - 1) / count) if count else math.inf
            for total, count in zip(totals, counts, strict=True)
        ]
        channel = ucb1.select(slot)
        assert channel == indices.index(max(indices))
        ucb1.update(slot, channel, row[channel])
        totals[channel] += row[channel]
        counts[channel] += 1


@given(st.integers(0, 999), st.sampled_from([0, 0.5, 10]))
def test_the_short_cut_of_the_bounds_changes_no_choice(seed, weight):
    random, bounds = np.random.default_rng(seed), ConfidenceBounds(4, weight)
    for _ in range(100):
        excluded = [int(random.integers(4))] if random.random() < 0.1 else []
        fresh = ConfidenceBounds(4, weight)
        fresh.restore(bounds.snapshot())
        channel = bounds.highest(excluded)
        assert channel == fresh.highest(excluded) not in excluded
        size = int(random.integers(1, 5))
        bounds.add(channel, float(random.integers(size + 1)), size)


def test_thompson_picks_with_the_posteriors_chance_before_and_after_fresh_draws():
    # Beta(3, 1) beats Beta(1, 1) with chance 3/4. The draws made at slot 1 knew of neither update.
    picks = []
    for seed in range(400):
        thompson = policies.create("thompson", channels=2, rewards=(0.1, 1), seed=seed)
        channel = thompson.select(1)
        thompson.update(1, channel, 1)
        thompson.update(2, channel, 1)
        picks.append([thompson.select(slot) == channel for slot in range(3, 123)])
    assert np.mean(np.array(picks)[:, :60]) == pytest.approx(0.75, abs=0.012)
    assert np.mean(np.array(picks)[:, 64:]) == pytest.approx(0.75, abs=0.012)


@pytest.mark.parametrize("name", ["random", "thompson"])
def test_with_nothing_learned_every_channel_is_as_likely_and_the_seed_matters(name):
    def picks(seed):
        policy = policies.create(name, channels=4, seed=seed)
        return [policy.select(slot) for slot in range(1, 8001)]

    assert np.bincount(picks(1)) == pytest.approx([2000] * 4, abs=160)
    assert picks(1) == picks(1) != picks(2)


def test_survey_stays_whatever_happens():
    survey = policies.create("survey:slots=3", channels=3)
    chosen = drive(survey, lambda slot, channel: int((channel == 1) == (slot <= 9)), 1000)
    assert chosen == [0] * 3 + [1] * 3 + [2] * 3 + [1] * 991


@pytest.mark.parametrize(
    ("spec", "index"),
    [("fixed", 0), ("fixed:channel=b", 1), ("fixed:channel=2", 2), ("fixed:channel=1", 0)],
)
def test_fixed_takes_a_name_before_an_index(spec, index):
    assert (
        PolicySpec.parse(spec).build(Problem(3, channel_names=("1", "b", "c"))).select(1) == index
    )


@pytest.mark.parametrize(
    "spec", ["fixed:channel=3", "fixed:channel=-1", "dsee:D=-1", "rca:L=nan", "survey:slots=0"]
)
def test_bad_options_are_refused(spec):
    with pytest.raises(InputError, match=f"policy {spec.partition(':')[0]}"):
        policies.create(spec, channels=3)
