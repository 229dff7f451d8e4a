"""Redraws the five comparisons of Gafni and Cohen's paper into docs/paper.md.

Each baseline's constant is tuned on one seed and reported on another. The tables between the
page's markers and the figures are rewritten; the prose around them is not.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from benchmarks.pages import DOCS, rewrite, table
from cradio.experiments import curves, workers
from cradio.experiments.comparison import Comparison
from cradio.experiments.experiment import Experiment
from cradio.experiments.statistics import Result
from cradio.simulation import scenarios

SCENARIOS = ("five", "ten", "close", "bursty", "twenty")
ASR = "asr:guard=false"
PUBLISHED = (ASR, "dsee", "rca")
GRIDS = {
    "dsee:D": (0.25, 0.5, 1, 2, 5, 10, 20, 50, 100),
    "rca:L": (0.03, 0.1, 0.2, 0.3, 0.5, 1, 2, 10),
}
REPORT_SEED, TUNING_SEED = 1, 2
LABELS = {
    ASR: "ASR",
    "dsee": "DSEE, D = 10",
    "rca": "RCA, L = 10",
    "dsee:D": "DSEE, best D",
    "rca:L": "RCA, best L",
    "ucb1": "UCB1",
    "thompson": "Thompson",
}

Results = dict[str, dict[str, Result]]
"""By scenario, and by the keys of LABELS."""


def compare(name: str, policies: Sequence[str], slots: int, runs: int, seed: int) -> Comparison:
    print(f"{name}, seed {seed}: {' '.join(policies)}", file=sys.stderr)
    experiment = Experiment(scenarios.load(name), tuple(policies), slots, runs, seed)
    return Comparison(experiment, workers.run(experiment, workers.local_pool(experiment)))


def tune(name: str, slots: int, runs: int) -> list[str]:
    """The best spec of each grid."""
    specs = [f"{option}={value:g}" for option, grid in GRIDS.items() for value in grid]
    results = compare(name, specs, slots, runs, TUNING_SEED).results
    ranked = [each.policy for each in sorted(results, key=lambda each: each.regret_mean)]
    return [next(spec for spec in ranked if spec.startswith(option)) for option in GRIDS]


def by_scenario(results: Results, cell: Callable[[Result], str]) -> str:
    rows = (
        [label, *(cell(results[name][key]) for name in SCENARIOS)] for key, label in LABELS.items()
    )
    return table(["Policy", *(f"`{name}`" for name in SCENARIOS)], rows)


def regret(result: Result) -> str:
    tuned = "" if result.policy in LABELS else f" ({result.policy.partition('=')[2]})"
    return f"{result.regret_mean:z,.0f}±{result.regret_se:,.0f}{tuned}"


def tail_and_switches(result: Result) -> str:
    return "{regret_p99:z,.0f} ({switches_mean:,.0f})".format_map(result.as_json())


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--slots", type=int, default=100_000)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--tuning-runs", type=int, default=100)
    parser.add_argument("--docs", type=Path, default=DOCS)
    options = parser.parse_args()
    if options.runs < 2:
        parser.error("a standard error needs --runs 2 or more")

    results: Results = {}
    figures = {}
    for name in SCENARIOS:
        policies = [*PUBLISHED, *tune(name, options.slots, options.tuning_runs), "ucb1", "thompson"]
        comparison = compare(name, policies, options.slots, options.runs, REPORT_SEED)
        results[name] = dict(zip(LABELS, comparison.results, strict=True))
        published = Comparison(comparison.experiment, comparison.results[: len(PUBLISHED)])
        figures[name] = curves.per_ln_t_chart(published, name)

    grids = "; ".join(f"`{key}` from {', '.join(map(str, grid))}" for key, grid in GRIDS.items())
    blocks = {
        "method": f"Figures cover {options.runs:,} runs of {options.slots:,} slots, seed "
        f"{REPORT_SEED}.\nConstants were tuned per scenario on "
        f"{options.tuning_runs:,} runs, seed {TUNING_SEED}:\n{grids}.",
        "regret": by_scenario(results, regret),
        "tails": by_scenario(results, tail_and_switches),
    }
    rewrite(options.docs / "paper.md", blocks)
    (options.docs / "figures").mkdir(exist_ok=True)
    for name, figure in figures.items():
        (options.docs / "figures" / f"paper-{name}.svg").write_text(figure, encoding="utf-8")
    print(blocks["regret"])


if __name__ == "__main__":
    main()
