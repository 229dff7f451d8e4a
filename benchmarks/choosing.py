"""`make choosing`: measures the tables of docs/choosing.md.

The tables with real recordings need CRADIO_RECORDINGS. Without it they are left as they are.
"""

import argparse
import os
import sys
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import cases
from benchmarks.pages import DOCS, rewrite, table
from cradio.experiments import workers
from cradio.experiments.experiment import Experiment
from cradio.simulation import scenarios
from cradio.slot.blocks import Block
from cradio.slot.channels import IDLE

SEED = 1221
POLICIES = ("reactive", "asr", "markov", "thompson", "ucb1", "survey", "oracle")
SHARES = ("forecast", "reactive", "forecast:sees=chosen", *POLICIES[1:])
UNGUARDED = "asr:guard=false"
SCHEDULES, SCHEDULE_SLOTS, SCHEDULE_RUNS = ("sweeper", "frames", "handover"), 20_000, 5
STEADY = ("five", "ten", "close", "bursty")
CHANGING = ("five-taken", "five-freed", "five-drift", "bursty-noisy")
COST = 5
BUSY_RUNS, IDLE_AFTER = (2, 20, 200), (0, 0.2)
SETS, SET_SLOTS = 48, 30_000


def measure(spectrum, policies: Sequence[str], slots: int, runs: int, **options) -> dict:
    print(spectrum.name, *policies, file=sys.stderr)
    experiment = Experiment(spectrum, tuple(policies), slots, runs, SEED, **options)
    results = workers.run(experiment, workers.local_pool(experiment))
    return {result.policy: result.as_json() for result in results}


def on_random_set(number: int) -> list[float]:
    """The idle share of each of SHARES, then of the three references that `shares` names."""
    scenario, seed = cases.random_set(SEED, number), SEED + number
    results = workers.run(Experiment(scenario, SHARES, SET_SLOTS, 1, seed))
    references = cases.fixed_and_true_model(scenario, seed, SET_SLOTS)
    bound = sensing_first(scenario.blocks(seed, last_slot=SET_SLOTS))
    return [*(result.as_json()["idle_share"] for result in results), *references, bound]


def sensing_first(blocks: Iterable[Block]) -> float:
    """The share of slots in which any channel is idle."""
    return float(np.concatenate([(each.states == IDLE).any(axis=1) for each in blocks]).mean())


def schedule_bound(name: str) -> float:
    """`sensing_first` on the sample paths that the policies are measured on."""
    scenario = scenarios.load(name)
    problem = Experiment(scenario, ("fixed",), SCHEDULE_SLOTS, SCHEDULE_RUNS, SEED).problem
    paths = (
        scenario.blocks(problem(run).seed, last_slot=SCHEDULE_SLOTS) for run in range(SCHEDULE_RUNS)
    )
    return float(np.mean([sensing_first(each) for each in paths]))


def by_case(figures: dict[str, dict], cell) -> str:
    policies = next(iter(figures.values()))
    rows = ([f"`{each}`", *(cell(case[each]) for case in figures.values())] for each in policies)
    return table(["Policy", *figures], rows)


def regret(figures: dict) -> str:
    return f"{figures['regret_mean']:z,.0f}±{figures['regret_se']:,.0f}"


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
        return measure(scenarios.load(name), policies, cases.SLOTS, runs, switch_cost=cost)

    with ProcessPoolExecutor() as pool:
        changes = {"leaving": leaving(pool, runs), "changes": after_changes(pool, runs)}
    added = []
    for name in STEADY:
        guarded, plain = scenario(name, ("asr", UNGUARDED), 25 * runs).values()
        added.append(f"{guarded['regret_mean'] / plain['regret_mean'] - 1:z.1%} on `{name}`")
    steady = {f"`{name}`": scenario(name, POLICIES, runs) for name in STEADY}
    costly = {f"`{name}`": scenario(name, POLICIES, runs, COST) for name in STEADY if name != "ten"}
    both = (*POLICIES[:2], UNGUARDED, *POLICIES[2:])
    changing = {f"`{name}`": scenario(name, both, runs) for name in CHANGING}
    return changes | {
        "method": f"Means and standard errors are over {runs} runs of {cases.SLOTS:,} slots.",
        "steady": by_case(steady, lambda each: f"{regret(each)} ({each['switches_mean']:,.0f})"),
        "guard": f"Over {25 * runs:,} runs, the guard adds regret of {', '.join(added)}.",
        "changing": by_case(changing, regret),
        "costly": by_case(costly, regret),
    }


def share(figures: dict) -> str:
    return f"{figures['idle_share']:.3f}"


def reference_row(label: str, shares: Iterable[float]) -> str:
    return f"\n| {label} | {' | '.join(f'{each:.3f}' for each in shares)} |"


def shares(runs: int) -> dict[str, str]:
    with ProcessPoolExecutor() as pool:
        *means, fixed, model, bound = np.mean(list(pool.map(on_random_set, range(SETS))), axis=0)
    sets = {policy: {"idle_share": mean} for policy, mean in zip(SHARES, means, strict=True)}
    simulated = {"Markov sets": sets} | {
        f"`{name}`": measure(scenarios.load(name), SHARES, SCHEDULE_SLOTS, SCHEDULE_RUNS)
        for name in SCHEDULES
    }
    blocks = {
        "simulated": by_case(simulated, share)
        + reference_row("Bound", [bound, *map(schedule_bound, SCHEDULES)])
        + f"\n\nOn the sets, the best fixed channel gives {fixed:.3f}, and the true model, hearing "
        f"all channels, {model:.3f}."
    }
    if folder := os.environ.get("CRADIO_RECORDINGS"):
        recordings, real = cases.recordings(Path(folder)), {}
        for name, recording in recordings.items():
            # Only `thompson` draws random numbers, so one run is enough for each of the others.
            real[name] = measure(recording, SHARES[:-1], recording.slots, 1)
            real[name] |= measure(recording, ["thompson"], recording.slots, runs)
        best = (each.blocks[0].states.mean(axis=0).max() for each in recordings.values())
        bounds = (sensing_first(each.blocks) for each in recordings.values())
        references = reference_row("Best fixed", best) + reference_row("Bound", bounds)
        blocks["recordings"] = by_case(real, share) + references
        blocks["moves"] = moves(recordings["FT8"])
    return blocks


def moves(ft8) -> str:
    def case(spectrum, slots: int, runs: int) -> dict:
        results = measure(spectrum, SHARES[:2], slots, runs, links=1, retune=True)
        return {policy: each | {"slots": slots} for policy, each in results.items()}

    figures = {
        f"`{name}`": case(scenarios.load(name), SCHEDULE_SLOTS, SCHEDULE_RUNS)
        for name in SCHEDULES[:2]
    }
    figures["FT8"] = case(ft8, ft8.slots, 1)
    return by_case(
        figures, lambda each: f"{share(each)} ({each['moves_mean'] / each['slots']:.1%})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.choosing", description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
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
