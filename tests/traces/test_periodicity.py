import numpy as np
import pytest

from cradio.simulation import scenarios
from cradio.simulation.scenarios import Definition
from cradio.traces.occupancy import Periodicity
from tests.support import cradio, cradio_json


def path(slots, p01=(0.9,), p10=(0.1,), **more):
    scenario = scenarios.build(Definition(p01=list(p01), p10=list(p10), **more))
    return np.concatenate([block.states for block in scenario.blocks(4, last_slot=slots)])


def found(states, rows=1000):
    periodicity = Periodicity(states.shape[1])
    for row in range(0, len(states), rows):
        periodicity.add(states[row : row + rows])
    return periodicity.periods()


@pytest.mark.parametrize("holes", [0, 0.3])
@pytest.mark.parametrize(
    ("period", "busy", "advance"),
    [(2, 1, 1), (3, 2, 1), (10, 6, 1), (10, 4, 0.995), (97, 3, 1), (300, 200, 1), (641, 8, 1)],
)
def test_it_names_the_period_and_no_multiple_or_part_of_it(period, busy, advance, holes):
    states = path(12_000, interferers=[{"period": period, "busy": busy, "advance": advance}])
    states[np.random.default_rng(0).random(states.shape) < holes] = -1
    assert found(states) == [period]


@pytest.mark.parametrize("slots", [1, 5, 40, 700, 9000])
def test_markov_traffic_rare_bursts_and_constant_channels_have_none(slots):
    p01, p10 = np.random.default_rng(slots).choice([0.002, 0.02, 0.2, 0.7], (2, 40)).tolist()
    states = path(slots, p01, p10)
    states[:, :3] = [0, 1, -1]
    assert found(states) == [None] * 40


@pytest.mark.parametrize("heard", [10, 25, 100])
def test_nor_has_a_channel_that_was_heard_only_lately(heard):
    states = path(436, [0.5] * 100, [0.5] * 100)
    states[:-heard] = -1
    assert found(states) == [None] * 100


def test_a_period_that_begins_late_is_found_whatever_the_blocks():
    states = np.concatenate([path(60_000), path(60_000, interferers=[{"period": 25, "busy": 5}])])
    assert found(states, 777) == found(states, 10**6) == [25]


def test_inspect_shows_it(tmp_path):
    schedule = {"channels": ["ch1"], "period": 12, "busy": 5}
    states = path(600, [0.9] * 2, [0.1] * 2, interferers=[schedule])
    np.savetxt(file := tmp_path / "t.csv", states, "%d", ",", header="a,b", comments="")
    assert [each["period_slots"] for each in cradio_json("inspect", file)["channels"]] == [None, 12]
    shown = cradio("inspect", file).stdout
    assert [line.split()[-1] for line in shown.splitlines() if line[:2] in ("a ", "b ")] == [
        "-",
        "12",
    ]
