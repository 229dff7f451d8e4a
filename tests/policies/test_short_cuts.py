"""Arrays in place of objects, and long stays in bulk, change no bit of what a policy learns."""

import numpy as np
import pytest
from hypothesis import given, settings

from cradio import policies
from cradio.experiments.player import Player
from cradio.policies.markov import chooser, policy, records
from cradio.policies.markov.whittle import whittle_index, whittle_indices
from cradio.simulation import scenarios
from cradio.slot.blocks import Block
from tests.policies.test_contract import cases, drive, make, path, through_json


def as_if_many(patch):
    patch.setattr(chooser, "FEW", 0)
    patch.setattr(policy, "FEW", 0)
    patch.setattr(records, "_MAX_OBJECTS", 2)


@pytest.mark.parametrize("spec", ["markov", "oracle"])
@settings(max_examples=15)
@given(cases(800))
def test_arrays_give_the_decisions_and_values_of_objects(spec, case):
    scenario, states, seed, cost = case
    few = make(spec, scenario, seed, cost)
    expected = drive(few, states, cost)
    values = few.values(801)
    with pytest.MonkeyPatch.context() as patch:
        as_if_many(patch)
        many = make(spec, scenario, seed, cost)
        assert drive(many, states, cost) == expected
        assert many.values(801) == pytest.approx(values, rel=1e-6)
        packed = through_json(many.snapshot())
    restored = make(spec, scenario, seed, cost)
    restored.restore(packed)
    assert restored.snapshot() == few.snapshot()


def test_whittles_index_is_the_same_for_one_channel_and_for_many():
    cases = np.random.default_rng(0).uniform(0.001, 0.999, (3, 2000))
    cases[0, :200] = cases[1, :200] / (cases[1, :200] + cases[2, :200])
    assert whittle_indices(*cases).tolist() == [whittle_index(*each) for each in cases.T.tolist()]


def test_a_packed_snapshot_of_other_channels_is_refused():
    with pytest.raises(ValueError, match="reshape"):
        policies.create("markov", channels=50).restore(
            policies.create("markov", channels=51).snapshot()
        )


@pytest.mark.parametrize("spec", ["markov", "thompson"])
@pytest.mark.parametrize(("name", "cost"), [("five", 0), ("five", 2), ("close", 0), ("twenty", 0)])
def test_bulk_play_learns_what_slot_by_slot_does(spec, name, cost):
    scenario = scenarios.load(name)
    states = path(scenario, 8000, seed=cost)
    states[6000:, states.mean(axis=0).argmax()] = 0
    single, bulk = make(spec, scenario, 1, cost), make(spec, scenario, 1, cost)
    assert Player(bulk, cost).play(Block(1, states)).channels.tolist() == drive(
        single, states, cost
    )
    assert bulk.snapshot() == single.snapshot()


def test_thompson_restored_between_stays_goes_where_it_had_drawn():
    close = scenarios.load("close")
    states, chosen, policy = path(close, 1000), [], make("thompson", close)
    while (row := len(chosen)) < len(states):
        channel = policy.select(row + 1)
        chosen += [channel] * policy.update_many(row + 1, channel, states[row:, channel])
        snapshot, policy = through_json(policy.snapshot()), make("thompson", close)
        policy.restore(snapshot)
    assert chosen == drive(make("thompson", close), states)
