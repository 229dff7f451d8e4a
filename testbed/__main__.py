"""Plays the same scenes under each contender, and prints what the links delivered."""

import argparse
import contextlib
import json
import os
import re
import signal
import sys
import tempfile
from itertools import product
from pathlib import Path

from cradio.errors import CradioError, file_error
from cradio.settings.units import format_duration
from testbed import arguments, report, runs
from testbed.picture import Picture
from testbed.score import Run

_INTERRUPTED = 130


def _play_all(given: argparse.Namespace, done: dict[str, list[Run]]) -> None:
    """All contenders play one seed before the next, so that a stop leaves comparable results."""
    tools, length = runs.find_tools(), format_duration(given.slots * given.slot)
    schedule = list(product(given.seeds, enumerate(given.contenders.items(), 1)))
    with tempfile.TemporaryDirectory(prefix="cradio-testbed-") as scratch:
        for number, (seed, (place, (name, contender))) in enumerate(schedule, 1):
            stem = name if re.fullmatch(r"[\w-]+", name) else f"policy{place}"
            stem += f"-seed{seed}" if given.seeds[1:] else ""
            folder = Path(given.keep or scratch, stem).absolute()
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise file_error("make", folder, error) from error
            what = f"{contender.title}, seed {seed}, {length}"
            print(f"{number} of {len(schedule)}: {what}", file=sys.stderr)
            run = runs.play(
                tools,
                contender,
                folder,
                seed=seed,
                slots=given.slots,
                slot_seconds=given.slot,
                scene_name=given.scene,
                recording=given.recording,
            )
            done.setdefault(name, []).append(run)


def _print(given: argparse.Namespace, done: report.Results, figures: report.Figures) -> None:
    seeds = [str(run.plan.seed) for run in next(iter(done.values()))]
    which = f"mean ± standard deviation over seeds {', '.join(seeds)}"
    subject = given.trace.name if given.trace else f"The {given.scene} scene"
    print(f"\n{subject}, {given.slots:,} slots: {which if seeds[1:] else f'seed {seeds[0]}'}\n")
    rows = report.table(done, figures)
    title_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for title, *cells in rows:
        print("  ".join([title.ljust(title_width), *map(str.rjust, cells, widths)]).rstrip())
    print("\nStepped on: the share of the incumbents' airtime that lay under a link's packet.")
    for line in report.comparisons(done, figures, given.policy):
        print(line)
    if fewer := [each[0].title for each in done.values() if len(each) < len(seeds)]:
        print(f"note: seed {seeds[-1]} was not played by {'; '.join(fewer)}")
    for note in report.notes(done, figures):
        print(f"note: {note}")


def main() -> int:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    with contextlib.redirect_stdout(sys.stderr if "--json" in sys.argv else sys.stdout):
        given, status = arguments.parse(), 0  # a user's policy file may print as it is loaded
    picture = given.plot and Picture(given.plot, given.trace)
    for notice in given.notices:
        print(f"note: {notice}", file=sys.stderr)
    done: dict[str, list[Run]] = {}
    try:
        _play_all(given, done)
    except KeyboardInterrupt:
        print("stopped", file=sys.stderr)
        status = _INTERRUPTED
    finally:
        figures = {name: report.over_seeds(each) for name, each in done.items()}
        if given.json:
            about = {"seed": given.seeds[0], "seeds": given.seeds, "slots": given.slots}
            about |= {"scene": str(given.trace or given.scene), "notices": given.notices}
            print(json.dumps({**about, "load": os.getloadavg()[0], "runs": figures}))
        elif done:
            _print(given, done, figures)
    if picture and done:
        picture.draw([each[0] for each in done.values()])
    return status


if __name__ == "__main__":
    try:
        with contextlib.suppress(KeyboardInterrupt):
            sys.exit(main())
        sys.exit(_INTERRUPTED)
    except CradioError as error:
        print(f"testbed: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
