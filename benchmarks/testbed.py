"""`python -m benchmarks.testbed`: measures the figures and the picture of docs/testbed.md.

It plays in real time for 12 minutes, and needs a computer that is doing nothing else.
"""

import contextlib
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.pages import DOCS, rewrite, table
from testbed import report, runs
from testbed.picture import Picture
from testbed.score import Run

SLOTS = 400
SEEDS = range(111, 116)
EASY = ("forecast-retune", "reactive-retune", "forecast", "reactive", "asr", "fixed")
HARD_SEEDS = SEEDS[:3]
HARD = ("forecast-retune", "reactive", "forecast-holdoff")
BUSY = "forecast-busy"


def play(tools: runs.Tools, name: str, seed: int, scene_name: str) -> Run:
    contender = runs.CONTENDERS["forecast" if name == BUSY else name]
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if name == BUSY:
            stack.enter_context(runs.child(sys.executable, "-c", "while True: pass"))
            contender = replace(contender, name="forecast, one core kept busy")
        run = runs.play(tools, contender, folder, seed=seed, slots=SLOTS, scene_name=scene_name)
    print(f"{scene_name}, seed {seed}, {run.title}: {run.figures()['delivered']}", flush=True)
    return run


def measure(
    scene_name: str, names: tuple[str, ...], seeds: range
) -> tuple[report.Results, report.Figures]:
    tools, results = runs.find_tools(), {name: [] for name in names}
    for seed in seeds:
        for name in names:
            results[name].append(play(tools, name, seed, scene_name))
    figures = {name: report.over_seeds(each) for name, each in results.items()}
    headings, *rows = report.table(results, figures, omit=("sent", "goodput_bps"))
    rewrite(DOCS / "testbed.md", {scene_name: (block := table(headings, rows))})
    print(
        block, *report.comparisons(results, figures, ()), *report.notes(results, figures), sep="\n"
    )
    return results, figures


def main() -> None:
    results, figures = measure("easy", (*EASY, BUSY), SEEDS)
    print("With a busy core, forecast delivered", report.ratio(figures[BUSY], figures["forecast"]))
    shown = [results[name][0] for name in EASY if name != "reactive-retune"]
    Picture(DOCS / "figures" / "testbed.png").draw(shown)
    measure("hard", HARD, HARD_SEEDS)


if __name__ == "__main__":
    main()
