"""`make choosing`: measures the tables of docs/choosing.md.

The columns of real recordings need CRADIO_RECORDINGS; without it their table is left as it is.
"""

import argparse
import os
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import cases
from benchmarks.pages import DOCS, rewrite, table
from cradio.experiments import workers
from cradio.experiments.experiment import Experiment
from cradio.simulation import scenarios

SEED = 1221
POLICIES = ("asr", "asr:guard=false", "markov", "thompson", "ucb1", "survey", "oracle")
STEADY = ("five", "ten", "close", "bursty")
CHANGING = ("five-taken", "five-freed", "five-drift", "bursty-noisy")
COST = 5
SETS, SET_SLOTS = 48, 30_000


def measure(spectrum, policies: Sequence[str], slots: int, runs: int, cost: int = 0) -> dict:
    print(spectrum.name, *policies, file=sys.stderr)
    experiment = Experiment(spectrum, tuple(policies), slots, runs, SEED, cost)
    results = workers.run(experiment, workers.local_pool(experiment))
    return {result.policy: result.as_json() for result in results}


def on_random_set(number: int) -> list[float]:
    experiment = Experiment(cases.random_set(SEED, number), POLICIES, SET_SLOTS, 1, SEED + number)
    return [result.as_json()["idle_share"] for result in workers.run(experiment)]


def by_case(figures: dict[str, dict], cell) -> str:
    policies = [each for each in POLICIES if all(each in case for case in figures.values())]
    rows = ([f"`{each}`", *(cell(case[each]) for case in figures.values())] for each in policies)
    return table(["Policy", *figures], rows)


def regret(figures: dict) -> str:
    return f"{figures['regret_mean']:z,.0f} ± {figures['regret_se']:,.0f}"


def goal(case: str, measured: float, most: float | None, least: float | None, form: str) -> list:
    met = measured <= most if least is None else measured >= least
    bound = f"≤ {most:{form}}" if least is None else f"≥ {least:{form}}"
    return [case, format(measured, form), bound, "met" if met else "**missed**"]


def after_changes(pool: ProcessPoolExecutor, runs: int) -> Iterator[list]:
    for name in ("five-taken", "bursty-taken"):
        for policy in ("asr", "markov"):
            work = partial(cases.on_lost_channel, name, policy, SEED)
            spent, first = np.max(list(pool.map(work, range(runs))), axis=0)
            case = f"`{name}`, `{policy}`: slots"
            yield goal(f"{case} on the lost channel, worst run", spent, 1000, None, ",")
            if policy == "asr":
                yield goal(f"{case} until it first leaves, worst run", first, 200, None, ",")
    work = partial(cases.slots_to_find_freed_channel, "markov", SEED)
    case = "`five-freed`, `markov`: slots until it mostly plays the new best, worst run"
    yield goal(case, max(pool.map(work, range(runs))), 20_000, None, ",")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.choosing", description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--docs", type=Path, default=DOCS)
    options = parser.parse_args()
    runs = options.runs

    def scenario(name: str, policies: Sequence[str], runs: int, cost: int = 0) -> dict:
        return measure(scenarios.load(name), policies, cases.SLOTS, runs, cost)

    with ProcessPoolExecutor() as pool:
        goals = list(after_changes(pool, runs))
        shares = dict(
            zip(POLICIES, np.mean(list(pool.map(on_random_set, range(SETS))), axis=0), strict=True)
        )
    for name in STEADY:
        guarded, plain = scenario(name, POLICIES[:2], 25 * runs).values()
        added = guarded["regret_mean"] / plain["regret_mean"] - 1
        goals.append(goal(f"`{name}`: regret that the guard adds", added, 0.2, None, "z.1%"))
    steady = {f"`{name}`": scenario(name, POLICIES, runs) for name in STEADY}
    for (name, figures), most in zip(steady.items(), (300, 600, -2900, -4800), strict=True):
        measured = figures["markov"]["regret_mean"]
        goals.append(goal(f"{name}, `markov`: regret", measured, most, None, ",.0f"))
    case = "Random sets, `markov`: share of `oracle`'s idle slots"
    goals.append(goal(case, shares["markov"] / shares["oracle"], None, 0.985, ".1%"))
    costly = {f"`{name}`": scenario(name, POLICIES, runs, COST) for name in STEADY if name != "ten"}
    for name, figures in costly.items():
        part = figures["markov"]["reward_mean"] / figures["asr"]["reward_mean"]
        case = f"{name} at {COST} slots a switch, `markov`: share of `asr`'s reward"
        goals.append(goal(case, part, None, 0.99, ".1%"))
    changing = {f"`{name}`": scenario(name, POLICIES, runs) for name in CHANGING}
    blocks = {
        "method": f"Means over {runs} runs of {cases.SLOTS:,} slots with seed {SEED}, ± their "
        f"standard error.\nThe guard's cost is over {25 * runs:,} runs, and the random sets are "
        f"{SETS}, of {SET_SLOTS:,} slots each.",
        "steady": by_case(steady, regret),
        "switches": by_case(steady, lambda figures: f"{figures['switches_mean']:,.0f}"),
        "changing": by_case(changing, regret),
        "costly": by_case(costly, regret),
        "sets": table([f"`{each}`" for each in shares], [[f"{x:.3f}" for x in shares.values()]]),
        "goals": table(["Case", "Measured", "Goal", ""], goals),
    }
    if folder := os.environ.get("CRADIO_RECORDINGS"):
        real = {
            name: measure(recording, POLICIES[:-1], recording.slots, runs)
            for name, recording in cases.recordings(Path(folder)).items()
        }
        blocks["recordings"] = by_case(real, lambda figures: f"{figures['idle_share']:.3f}")
    rewrite(options.docs / "choosing.md", blocks)
    print(blocks["goals"])


if __name__ == "__main__":
    main()
