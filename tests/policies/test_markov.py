"""`markov` works on a few channels as objects and on many as arrays. Both must decide alike."""

import numpy as np
import pytest
from hypothesis import given, settings

from cradio import policies
from cradio.policies.markov import chooser, policy, records
from cradio.policies.markov.whittle import whittle_index, whittle_indices
from tests.policies.test_contract import cases, drive, make, through_json


def as_if_many(patch):
    patch.setattr(chooser, "FEW", 0)
    patch.setattr(policy, "FEW", 0)
    patch.setattr(records, "_MOST_OBJECTS", 2)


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
