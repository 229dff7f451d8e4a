import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cradio.experiments import workers
from cradio.experiments.experiment import Experiment
from cradio.experiments.statistics import t_95
from cradio.simulation import scenarios

FIVE = scenarios.load("five")


def figures(*arguments, **options):
    return [each.as_json() for each in workers.run(Experiment(*arguments, **options))]


def test_the_statistics_are_those_of_the_runs():
    experiment = Experiment(FIVE, ("thompson",), slots=300, runs=150)
    outcomes = [run[0] for task in experiment.tasks() for run in experiment.play(task)]
    curves = np.array([each.curve for each in outcomes])
    (result,) = workers.run(experiment)
    assert result.curve == pytest.approx(curves.mean(axis=0))
    assert result.curve_se == pytest.approx(curves.std(axis=0, ddof=1) / np.sqrt(150))
    assert result.as_json() == pytest.approx(
        {
            "policy": "thompson",
            "sees": "chosen",
            "regret_mean": np.mean([each.regret for each in outcomes]),
            "regret_se": result.curve_se[-1],
            "regret_p99": np.percentile(curves[:, -1], 99),
            "idle_share": np.mean([each.idle_share for each in outcomes]),
            "switches_mean": np.mean([each.switches for each in outcomes]),
            "best_channel_share": np.mean([each.on_best / 300 for each in outcomes]),
            "reward_mean": np.mean([each.reward for each in outcomes]),
            "lost_mean": 0,
            "missed_mean": 0,
        }
    )


def test_regret_has_the_papers_expectation():
    best, other, hopping = figures(FIVE, ("fixed:channel=2", "fixed", "random"), 5000, 20)
    assert (best["regret_mean"], best["regret_se"], best["best_channel_share"]) == (0, 0, 1)
    assert abs(other["regret_mean"] - 5000 * 0.45) < 4 * other["regret_se"]
    assert abs(hopping["regret_mean"] - 5000 * 0.429) < 4 * hopping["regret_se"]


@pytest.mark.parametrize("runs", [3, 9])
def test_a_policy_meets_the_same_paths_whatever_its_company(runs):
    (alone,) = figures(FIVE, ("thompson",), 500, runs)
    assert figures(FIVE, ("random", "thompson", "thompson"), 500, runs)[1:] == [alone, alone]


def test_neighbouring_seeds_share_no_run():
    experiments = [Experiment(FIVE, ("asr",), 10, 50, seed) for seed in range(4)]
    assert len({each.problem(run).seed for each in experiments for run in range(50)}) == 200


@given(st.integers(1, 10**12) | st.integers(1, 300), st.integers(1, 200), st.integers(1, 4))
def test_tasks_cover_every_run_once_and_in_order_and_marks_end_at_the_last_slot(slots, runs, count):
    experiment = Experiment(FIVE, ("fixed",) * count, slots, runs)
    for policy in range(count):
        mine = (task.runs for task in experiment.tasks() if policy in task.policies)
        assert [run for some in mine for run in some] == list(range(runs))
    assert (experiment.marks[0], experiment.marks[-1]) == (1, slots)


def test_memory_does_not_grow_with_runs_or_slots():
    def peak(slots, runs):
        tracemalloc.start()
        figures(FIVE, ("asr", "dsee"), slots, runs)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert max(peak(1_000_000, 2), peak(100_000, 10)) < 1.5 * peak(100_000, 2)


@pytest.mark.parametrize("name", ["five", "ten", "close", "bursty"])
def test_asr_has_less_regret_than_dsee_and_rca_at_their_published_constants(name):
    scenario = scenarios.load(name)
    asr, dsee = figures(scenario, ("asr:guard=false", "dsee"), 100_000, 60)
    (rca,) = figures(scenario, ("rca",), 100_000, 3)
    assert asr["regret_mean"] < min(dsee["regret_mean"], rca["regret_mean"])


@pytest.mark.parametrize(("freedom", "t"), [(1, 12.706), (4, 2.776), (19, 2.093), (199, 1.972)])
def test_students_t(freedom, t):
    assert t_95(freedom) == pytest.approx(t, rel=1e-3)


@pytest.mark.parametrize("processes", [1, 2])
def test_progress_moves_within_a_task_and_adds_up(monkeypatch, processes):
    monkeypatch.setattr(workers, "_PROGRESS_SECONDS", 0.002)
    experiment, steps = Experiment(FIVE, ("ucb1",), slots=200_000, runs=2), []
    workers.run(experiment, workers.local_pool(experiment, processes), steps.append)
    assert sum(steps) == 400_000
    assert len(steps) > len(list(experiment.tasks()))
