import json
from itertools import groupby

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cradio.errors import InputError
from cradio.slot.channels import Channel
from cradio.slot.links import Ack, Link
from cradio.slot.messages import NO_CHANNEL
from tests.links.parts import LEARNERS, planner, play

EVERY = [*LEARNERS, "fixed", "random", "plug-in"]


def switches(chosen):
    return int((np.diff(chosen, axis=0) != 0).sum())


@pytest.mark.parametrize("name", [*LEARNERS, "plug-in"])
@pytest.mark.parametrize(("packets", "delay"), [(10, 0), (1, 20)])
def test_a_link_leaves_an_idle_channel_that_does_not_deliver(name, packets, delay):
    node = planner(name, 2)
    chosen, _ = play(node, [1, 0.7], 2000, lambda s, k, c: (0.1, 1)[c], 1, delay, packets)
    assert (chosen[500:] == 1).mean() > 0.9


@pytest.mark.parametrize("name", ["asr", "thompson", "markov"])
def test_it_follows_a_change_of_delivery_both_ways(name):
    def delivery(slot, link, channel):
        return 0.1 if channel == 0 and 1000 < slot <= 3000 else 1

    on_first = play(planner(name, 2), [1, 0.7], 6000, delivery)[0] == 0
    assert on_first[500:1000].mean() > 0.9
    assert on_first[1100:3000].mean() < 0.1
    assert on_first[5000:].mean() > 0.9


@pytest.mark.parametrize("name", ["asr", "thompson"])
def test_without_acknowledgements_nothing_is_taken_for_lost(name):
    assert (play(planner(name, 2), [1, 0.7], 1500)[0][500:] == 0).mean() > 0.9


@pytest.mark.parametrize(("objective", "best"), [("goodput", 1), ("idle", 0)])
@pytest.mark.parametrize("name", ["asr", "markov"])
def test_bitrate_counts_for_goodput_alone(name, objective, best):
    channels = [Channel("slow", bitrate=17e3), Channel("fast", bitrate=8e6)]
    chosen, _ = play(planner(name, channels, objective=objective), [0.95, 0.4], 1000)
    assert (chosen[300:] == best).mean() > 0.9


def test_each_link_gets_the_channel_on_which_it_alone_delivers():
    chosen, _ = play(planner("thompson", 2, 2), [0.9, 0.9], 600, lambda s, k, c: 1 - 0.9 * (k == c))
    assert (chosen[200:] == [1, 0]).mean() > 0.95


@st.composite
def benches(draw):
    count = draw(st.integers(1, 7))
    widths = st.sampled_from([1e6, 1e6, 3e6])
    channels = [Channel(f"c{n}", 4e8 + 1e6 * n, draw(widths)) for n in range(count)]
    own = st.sets(st.sampled_from([each.name for each in channels])).map(sorted).map(tuple)
    dwells = st.sampled_from([0, 0, 7, 70])
    links = [Link(f"l{n}", draw(own), draw(dwells)) for n in range(draw(st.integers(1, 5)))]
    idle = [draw(st.sampled_from([0, 0.3, 0.9, 1])) for _ in channels]
    return channels, links, idle, draw(st.sampled_from([0, 0, 2]))


@pytest.mark.parametrize("name", EVERY)
@settings(max_examples=6)
@given(benches(), st.integers(1, 199))
def test_links_keep_apart_to_their_channels_and_dwells_and_resume_exactly(name, bench, stop):
    channels, links, idle, cost = bench
    chosen, _ = play(planner(name, channels, links, switch_cost=cost), idle, 200)
    for row in chosen.tolist():
        used = sorted((channels[each] for each in row if each >= 0), key=lambda c: c.center_hz)
        assert used
        for low, high in zip(used, used[1:], strict=False):  # noqa: RUF007
            assert low.center_hz + low.width_hz / 2 <= high.center_hz - high.width_hz / 2
    for link, column in zip(links, chosen.T.tolist(), strict=True):
        stays = [(channel, len(list(slots))) for channel, slots in groupby(column)]
        for channel, slots in (each for each in stays[:-1] if each[0] != NO_CHANNEL):
            assert slots >= link.dwell_seconds
            assert not link.channels or channels[channel].name in link.channels

    before, after = (planner(name, channels, links, switch_cost=cost) for _ in range(2))
    play(before, idle, stop)
    after.scores.policy.restore(json.loads(json.dumps(before.scores.policy.snapshot())))
    after.restore(json.loads(json.dumps(before.snapshot(), allow_nan=False)))
    assert play(after, idle, 200 - stop, first=stop + 1)[0].tolist() == chosen[stop:].tolist()


def test_what_was_learned_of_delivery_is_kept():
    before, after = planner("ucb1", 3, 2), planner("ucb1", 3, 2)
    play(before, [0.9] * 3, 300, lambda s, k, c: c / 2)
    after.restore(json.loads(json.dumps(before.snapshot())))
    assert np.allclose(after.delivery.expected(301), before.delivery.expected(301))
    assert before.delivery.expected(301).min() < 0.7
    assert after.ledger.totals == before.ledger.totals


@pytest.mark.parametrize("name", ["asr", "thompson", "markov", "forecast"])
def test_links_are_not_shuffled_among_equally_good_channels(name):
    chosen, _ = play(planner(name, 3, 3), [0.7] * 3, 1000, lambda *_: 1)
    assert switches(chosen[200:]) == 0
    chosen, _ = play(planner(name, 6, 3), [1] * 6, 1500, lambda *_: 1)
    assert switches(chosen[500:]) <= 20


@pytest.mark.parametrize("name", ["asr", "thompson", "plug-in"])
def test_no_link_starves_while_others_keep_the_best_channels(name):
    shares = play(planner(name, 3, 3), [0.9, 0.9, 0.05], 3000)[1].mean(axis=0)
    assert shares.min() > 0.6 * shares.max()
    assert shares.sum() == pytest.approx(1.85, abs=0.03)


@pytest.mark.parametrize(("count", "links"), [(1, 2), (2, 3), (2, 5)])
def test_more_links_than_channels_take_turns(count, links):
    chosen, granted = play(planner("asr", count, links), [1] * count, 3000)
    assert granted.mean(axis=0) == pytest.approx([count / links] * links, abs=0.05)
    assert switches(chosen) <= 2 * count * 3000 / 50


def test_a_link_with_one_channel_is_not_crowded_out_by_one_that_has_others():
    node = planner("thompson", 2, [Link("any"), Link("only", ("c0",))])
    assert play(node, [0.9, 0.8], 300)[0][100:].tolist() == [[1, 0]] * 200


def test_an_unknown_channel_of_a_link_is_named():
    with pytest.raises(InputError, match="link 'ab': unknown channel 'c11'; did you mean 'c1'"):
        planner("asr", 2, [Link("ab", ("c11",))])


@pytest.mark.parametrize("name", ["asr", "thompson", "markov"])
def test_nodes_with_one_seed_step_aside_as_one_joins_and_another_leaves(name):
    nodes, idle = [planner(name, 4, coin=n) for n in range(3)], [0.9, 0.8, 0.7, 0.1]
    luck, earned = np.random.default_rng(0), []
    for slot in range(1, 6001):
        present = nodes[:2] if slot <= 1500 else nodes if slot <= 3000 else nodes[2:]
        states, chosen = luck.random(4) < idle, [node.plan(slot)[0] for node in present]
        earned.append(sum(idle[each] for each in chosen if chosen.count(each) == 1))
        for node, channel in zip(present, chosen, strict=True):
            node.scores.learn(slot, channel, int(states[channel]))
            if states[channel]:
                node.granted(slot, 0)
                node.acknowledge(slot, 0, Ack(slot, 1, int(chosen.count(channel) == 1)))
    assert np.mean(earned[500:1500]) > 0.88 * 1.7
    assert np.mean(earned[2200:3000]) > 0.88 * 2.4
    assert np.mean(earned[5500:]) > 0.78
