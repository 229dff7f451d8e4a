"""`asr:guard=false` is the paper's ASR, as docs/policies.md reads it."""

import math
from fractions import Fraction
from itertools import groupby

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cradio import policies
from cradio.experiments import workers
from cradio.experiments.experiment import Experiment
from cradio.policies import Problem
from cradio.policies.spec import PolicySpec
from cradio.simulation import scenarios
from tests.policies.parts import play, stat

PLAIN = "asr:guard=false"


def stretches(played):
    groups = groupby(played, key=lambda each: each[:2])
    return [(*key, [state for *_, state in group]) for key, group in groups]


def test_an_example_worked_by_hand():
    """L is 1/8, so with these gaps the floor decides: a channel is due while v <= 2 ln t."""
    expected = [
        (0, "init", [1]),
        (1, "init", [0]),
        (0, "sb1", [0, 1]),  # t = 3: both have 1 <= 2.20 samples; wait for the last state, 1
        (0, "sb2", [1, 1, 0, 1]),
        (1, "sb1", [1, 1, 0]),  # t = 9: 5 > 4.39 samples for channel 0
        (1, "sb2", [0, 1, 0, 0]),
        (0, "sb1", [1]),  # t = 16: both have 5 <= 5.55
        (0, "sb2", [1] * 15 + [0]),
        (1, "sb1", [0]),  # t = 33: 5 <= 6.99
        (1, "sb2", [0] * 16),
        (0, "exploit", [1] * (2 + 8)),  # t = 50: 21 > 7.82
    ]
    script = [state for *_, states in expected for state in states]
    asr = policies.create(PLAIN, channels=2)
    assert stretches(play(asr, lambda slot, _: script[slot - 1], len(script))) == expected
    # The idle slots of channel 1's first SB1 are in no mean.
    assert stat(asr, "policy_mean") == pytest.approx([29 / 31, 1 / 21])


def by_the_book(channels, rewards, scale, floor, max_wait):
    """The rule at its plainest. It yields (channel, phase), and is sent the state."""
    rewards = [Fraction(str(each)) for each in rewards]
    explored, exploited, last = [[] for _ in range(channels)], [[] for _ in range(channels)], {}
    epochs, exploitations, t = [1] * channels, 0, 1 + channels
    for channel in range(channels):
        last[channel] = yield channel, "init"
        explored[channel].append(rewards[last[channel]])
    while True:
        means = [float(sum(each) / len(each)) for each in explored]
        ranked = [*sorted(means, reverse=True), -math.inf]
        due = []
        for channel, mean in enumerate(means):
            gap = ranked[0] - (ranked[1] if mean == ranked[0] else mean)
            if not gap or len(explored[channel]) <= max(4 * scale / gap**2, floor) * math.log(t):
                due.append((len(explored[channel]), channel))
        if due:
            channel = min(due)[1]
            for _ in range(max_wait):
                t += 1
                if (yield channel, "sb1") == last[channel]:
                    break
            for _ in range(4 ** epochs[channel]):
                t += 1
                last[channel] = yield channel, "sb2"
                explored[channel].append(rewards[last[channel]])
            epochs[channel] += 1
        else:
            both = [a + b for a, b in zip(explored, exploited, strict=True)]
            channel = max(range(channels), key=lambda n: sum(both[n]) / len(both[n]))
            for _ in range(2 * 4**exploitations):
                t += 1
                exploited[channel].append(rewards[(yield channel, "exploit")])
            exploitations += 1


@given(
    channels=st.integers(1, 6),
    rewards=st.sampled_from([(0, 1), (0.1, 1), (0.3, 0.1, 0.2, 2)]),
    scale=st.sampled_from([None, 0.01, 1]),
    max_wait=st.sampled_from([2, 200]),
    seed=st.integers(0, 999),
)
def test_it_decides_as_the_plain_rule_does(channels, rewards, scale, max_wait, seed):
    random = np.random.default_rng(seed)
    laws = random.dirichlet([0.5] * len(rewards), channels)
    states = np.array([random.choice(len(rewards), 750, p=law).repeat(2) for law in laws])
    asr = policies.create(PLAIN, channels=channels, rewards=rewards, L=scale, max_wait=max_wait)
    book = by_the_book(channels, rewards, scale or np.ptp(rewards) ** 2 / 8, 2, max_wait)
    state = None
    for channel, phase, seen in play(asr, lambda slot, channel: states[channel, slot - 1], 1500):
        assert (channel, phase) == book.send(state)
        state = seen


@pytest.mark.parametrize("name", ["close", "twenty"])
def test_the_papers_invariants(name):
    model, events = scenarios.load(name), []
    states = next(model.blocks(5, last_slot=30_000)).states
    asr = PolicySpec.parse(PLAIN).build(Problem(5, model.rewards, explain=events.append))
    *whole, _ = stretches(play(asr, lambda slot, channel: states[slot - 1, channel], 30_000))
    last, sizes = {}, {channel: [] for channel in range(5)}
    for channel, phase, seen in whole:
        if phase == "sb1":  # so the SB2s join into one path of the channel's chain
            assert seen.index(last[channel]) == len(seen) - 1
        elif phase != "exploit":
            last[channel] = seen[-1]
            sizes[channel].append(len(seen))
    assert all(each == [4**n for n in range(len(each))] for each in sizes.values())
    epochs = [each for each in events if each.message.startswith("exploiting")]
    assert [each.fields["slots"] for each in epochs] == [2 * 4**k for k in range(len(epochs))]
    starts = [each.slot for each in events]
    assert all(each.slot + each.fields["slots"] in starts for each in epochs[:-1])


def test_regret_grows_as_the_logarithm():
    short, long = (
        workers.run(Experiment(scenarios.load("five"), (PLAIN,), slots, 20, 11))[0].regret_mean
        for slots in (10_000, 1_000_000)
    )
    # ln t grows by half, and an exploration epoch can quadruple a channel's samples at once.
    assert short <= long < 4 * 1.5 * short


def test_missed_slots_advance_nothing():
    states = np.random.default_rng(1).random((600, 3)) < [0.2, 0.7, 0.5]
    expected = play(policies.create(PLAIN, channels=3), lambda n, c: states[n - 1, c], 600)
    asr = policies.create(PLAIN, channels=3)
    for count, (channel, _, state) in enumerate(expected):
        assert asr.select(10 * count + 1) == asr.select(10 * count + 7) == channel
        asr.update(10 * count + 7, channel, state)


def test_the_theoretical_rule_explores_for_most_of_100000_slots():
    five = scenarios.load("five")
    (result,) = workers.run(Experiment(five, (f"{PLAIN},rule=theoretical",), 100_000, 2))
    assert result.as_json()["best_channel_share"] < 0.5
    with pytest.raises(ValueError, match="true model"):
        policies.create("asr:rule=theoretical", channels=2)
