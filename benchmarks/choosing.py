"""`make choosing`: measures the tables of docs/choosing.md.

The columns of real recordings need CRADIO_RECORDINGS; without it their table is left as it is.
"""

import argparse
import os
import sys
from collections.abc import Sequence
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
SHARES = ("forecast", "forecast:sees=chosen", *POLICIES)
SCHEDULES, SCHEDULE_SLOTS, SCHEDULE_RUNS = ("sweeper", "frames", "handover"), 20_000, 10
STEADY = ("five", "ten", "close", "bursty")
CHANGING = ("five-taken", "five-freed", "five-drift", "bursty-noisy")
COST = 5
BUSY_RUNS, IDLE_AFTER = (2, 20, 200), (0, 0.2)
SETS, SET_SLOTS = 48, 30_000


def measure(spectrum, policies: Sequence[str], slots: int, runs: int, cost: int = 0) -> dict:
    print(spectrum.name, *policies, file=sys.stderr)
    experiment = Experiment(spectrum, tuple(policies), slots, runs, SEED, cost)
    results = workers.run(experiment, workers.local_pool(experiment))
    return {result.policy: result.as_json() for result in results}


def on_random_set(number: int) -> list[float]:
    """Each of SHARES; then the best fixed channel, and the true model that sees all."""
    scenario, seed = cases.random_set(SEED, number), SEED + number
    results = workers.run(Experiment(scenario, SHARES, SET_SLOTS, 1, seed))
    yardsticks = cases.fixed_and_true_model(scenario, seed, SET_SLOTS)
    return [*(result.as_json()["idle_share"] for result in results), *yardsticks]


def by_case(figures: dict[str, dict], cell) -> str:
    policies = [each for each in SHARES if all(each in case for case in figures.values())]
    rows = ([f"`{each}`", *(cell(case[each]) for case in figures.values())] for each in policies)
    return table(["Policy", *figures], rows)


def regret(figures: dict) -> str:
    return f"{figures['regret_mean']:z,.0f} ± {figures['regret_se']:,.0f}"


def leaving(pool: ProcessPoolExecutor, runs: int) -> str:
    def cell(busy_run: int, idle_after: float) -> str:
        work = partial(cases.slots_to_leave, busy_run, idle_after, SEED)
        slots = [each for each in pool.map(work, range(runs)) if each]
        return f"{np.median(slots):,.0f} ({max(slots):,})" if slots else "-"

    rows = ([f"{idle:.0%} idle", *(cell(run, idle) for run in BUSY_RUNS)] for idle in IDLE_AFTER)
    return table(["Falls to", *(f"Busy runs of {run}" for run in BUSY_RUNS)], rows)


def after_changes(pool: ProcessPoolExecutor, runs: int) -> str:
    def worst(work: partial) -> np.ndarray:
        return np.max(list(pool.map(work, range(runs))), axis=0)

    lines = []
    for name in ("five-taken", "bursty-taken"):
        (spent, first), (markov, _) = (
            worst(partial(cases.on_lost_channel, name, policy, SEED))
            for policy in ("asr", "markov")
        )
        lines.append([f"`{name}`", f"{first:,}", f"{spent:,}", f"{markov:,}"])
    found = worst(partial(cases.slots_to_find_freed_channel, "markov", SEED))
    return (
        table(["Worst run", "`asr` first leaves", "`asr` spends there", "`markov` does"], lines)
        + f"\n\nOn `five-freed`, `markov` gives the new best channel over half of {cases.WINDOW:,} "
        f"slots within {found:,}."
    )


def regrets(runs: int) -> dict[str, str]:
    def scenario(name: str, policies: Sequence[str], runs: int, cost: int = 0) -> dict:
        return measure(scenarios.load(name), policies, cases.SLOTS, runs, cost)

    with ProcessPoolExecutor() as pool:
        changes = {"leaving": leaving(pool, runs), "changes": after_changes(pool, runs)}
    added = []
    for name in STEADY:
        guarded, plain = scenario(name, POLICIES[:2], 25 * runs).values()
        added.append(f"{guarded['regret_mean'] / plain['regret_mean'] - 1:z.1%} on `{name}`")
    steady = {f"`{name}`": scenario(name, POLICIES, runs) for name in STEADY}
    costly = {f"`{name}`": scenario(name, POLICIES, runs, COST) for name in STEADY if name != "ten"}
    changing = {f"`{name}`": scenario(name, POLICIES, runs) for name in CHANGING}
    return changes | {
        "method": f"Means ± standard errors over {runs} runs of {cases.SLOTS:,} slots, with seed "
        f"{SEED} and default options.",
        "steady": by_case(steady, lambda each: f"{regret(each)} ({each['switches_mean']:,.0f})"),
        "guard": f"Over {25 * runs:,} runs, the guard adds regret of {', '.join(added)}.",
        "changing": by_case(changing, regret),
        "costly": by_case(costly, regret),
    }


def shares(runs: int) -> dict[str, str]:
    def share(figures: dict) -> str:
        return f"{figures['idle_share']:.3f}"

    with ProcessPoolExecutor() as pool:
        *means, fixed, model = np.mean(list(pool.map(on_random_set, range(SETS))), axis=0)
    sets = {policy: {"idle_share": mean} for policy, mean in zip(SHARES, means, strict=True)}
    simulated = {"Markov sets": sets} | {
        f"`{name}`": measure(scenarios.load(name), SHARES, SCHEDULE_SLOTS, SCHEDULE_RUNS)
        for name in SCHEDULES
    }
    blocks = {
        "simulated": f"{by_case(simulated, share)}\n\nOn the sets, the best fixed channel gives "
        f"{fixed:.3f}, and the true model, seeing all channels, {model:.3f}."
    }
    if folder := os.environ.get("CRADIO_RECORDINGS"):
        real, best = {}, []
        for name, recording in cases.recordings(Path(folder)).items():
            # Only `thompson` draws random numbers, so one run tells all of the others.
            real[name] = measure(recording, SHARES[:-1], recording.slots, 1)
            real[name] |= measure(recording, ["thompson"], recording.slots, runs)
            best.append(f"{recording.blocks[0].states.mean(axis=0).max():.3f}")
        blocks["recordings"] = f"{by_case(real, share)}\n| Best fixed | {' | '.join(best)} |"
    return blocks


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.choosing", description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--docs", type=Path, default=DOCS)
    parser.add_argument("--only", choices=("shares", "regrets"))
    options = parser.parse_args()
    for part in (shares, regrets):
        if options.only in (None, part.__name__):
            blocks = part(options.runs)
            rewrite(options.docs / "choosing.md", blocks)
            print(*blocks.values(), sep="\n\n")


if __name__ == "__main__":
    main()
