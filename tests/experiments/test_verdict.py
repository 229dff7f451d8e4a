"""The verdict, on regrets that the tests set."""

import numpy as np
import pytest

from cradio.experiments.experiment import Experiment
from cradio.experiments.recording import Recording
from cradio.experiments.scoring import Outcome
from cradio.experiments.statistics import Result
from cradio.experiments.verdict import judge
from cradio.simulation import scenarios
from cradio.slot.blocks import Block

SLOTS = 1000
LUCK = np.array([100.0, 900.0, 300.0, 700.0, 500.0])


def verdict(regrets, spectrum=None, shape=lambda part: part):
    runs = len(next(iter(regrets.values())))
    experiment = Experiment(spectrum or scenarios.load("five"), tuple(regrets), SLOTS, runs)
    curve = shape(np.array(experiment.marks) / SLOTS)
    results = [Result(policy, len(curve)) for policy in regrets]
    for result in results:
        for regret in regrets[result.policy]:
            result.add(Outcome(SLOTS, 0, 0, 0, 0, 0, 0.0, regret, regret * curve))
    return judge(experiment, results)


def test_the_luck_of_the_shared_paths_cancels():
    found = verdict({"ucb1": LUCK + np.arange(8, 13), "asr": LUCK})
    assert (found.policy, found.rival, found.clear) == ("asr", "ucb1", True)
    assert (found.lead, found.margin) == pytest.approx((10, 2.776 * 0.5**0.5), rel=1e-3)
    assert "10.0 +/- 2.0 (95%), is outside the noise" in found.text


def test_a_lead_must_hold_over_every_rival():
    found = verdict({"asr": LUCK, "ucb1": LUCK + 5, "thompson": LUCK[::-1] + 20})
    assert (found.policy, found.rival, found.clear) == ("asr", "thompson", False)
    assert "within the noise" in found.text


def test_one_run_or_a_tie_is_never_clear():
    once, tie = verdict({"asr": [1], "ucb1": [900]}), verdict({"ucb1": LUCK, "asr": LUCK})
    assert (once.margin, once.clear) == (None, False)
    assert (tie.policy, tie.clear) == ("ucb1", False)


def test_a_policy_that_is_told_the_model_is_not_recommended():
    assert verdict({"oracle": LUCK - 50, "asr": LUCK, "ucb1": LUCK + 9}).policy == "asr"


@pytest.mark.parametrize(
    ("lead", "beats"), [(np.full(5, 30), True), (np.array([9, -8, 7, -6, 5]), False), (-30, False)]
)
def test_it_says_where_forecast_is_no_better_than_reactive(lead, beats):
    found = verdict({"asr": LUCK - 99, "forecast": LUCK - lead, "reactive": LUCK})
    assert found.forecast_beats_reactive is beats
    assert ("forecast is no better than reactive" in found.text) is not beats
    assert verdict({"asr": LUCK, "forecast": LUCK}).forecast_beats_reactive is None


def test_on_a_recording_runs_that_agree_prove_nothing_by_themselves():
    recording = Recording("t", ("a", "b"), (Block(1, np.zeros((SLOTS, 2), np.int8)),))
    regrets = {"asr": [0] * 5, "ucb1": [40] * 5}
    assert verdict(regrets, recording).clear
    assert not verdict(regrets, recording, lambda part: 1.0 * (part > 0.55)).clear


def test_a_rivals_costly_start_casts_no_doubt_on_a_steady_lead():
    recording = Recording("t", ("a", "b"), (Block(1, np.zeros((SLOTS, 2), np.int8)),))
    regrets = {"asr": [0] * 5, "dsee": [400] * 5}
    found = verdict(regrets, recording, lambda part: 0.8 * np.minimum(20 * part, 1) + 0.2 * part)
    assert found.clear
    assert found.lead - found.margin == pytest.approx(80, rel=0.05)
