"""Plays the same scene under each contender, and prints what the links delivered."""

import argparse
import contextlib
import json
import os
import signal
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from cradio.errors import CradioError, InputError, file_error, unknown
from cradio.settings.units import format_duration, parse_duration
from testbed import runs, scene
from testbed.picture import Picture
from testbed.score import Run

_SLOT_SECONDS = (0.02, 1.0)
_SLOTS = (10, 100_000)
_INTERRUPTED = 130
_EXPECTED = "busy throughout the calibration"  # as some incumbent always is


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog='make testbed ARGS="..."', description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=1, help="of the scene (default: 1)")
    add("--slots", type=int, default=1200, help="in each run (default: 1200)")
    add("--slot", default=scene.SLOT_SECONDS, help="over 30ms is slow motion, for a slow computer")
    add("--runs", default=",".join(runs.CONTENDERS), help="which to play (default: %(default)s)")
    add("--plot", type=Path, metavar="FILE", help="draw the first run's paths, and all deliveries")
    add("--keep", type=Path, metavar="FOLDER", help="leave each run's settings and logs there")
    add("--json", action="store_true", help="print the figures as JSON")
    given = parser.parse_args()
    given.slot = parse_duration(given.slot)
    given.runs = list(dict.fromkeys(name.strip().lower() for name in given.runs.split(",")))
    for name in given.runs:
        if name not in runs.CONTENDERS:
            raise unknown("run", name, runs.CONTENDERS)
    if not _SLOT_SECONDS[0] <= given.slot <= _SLOT_SECONDS[1]:
        raise InputError("--slot: give from {} to {}".format(*map(format_duration, _SLOT_SECONDS)))
    if not _SLOTS[0] <= given.slots <= _SLOTS[1]:
        raise InputError("--slots: give from {:,} to {:,}".format(*_SLOTS))
    if not 0 <= given.seed < 2**64:
        raise InputError("--seed: give a whole number from 0 to 2^64 - 1")
    return given


def _play_all(given: argparse.Namespace, done: dict[str, Run]) -> None:
    tools = runs.find_tools()
    with tempfile.TemporaryDirectory(prefix="cradio-testbed-") as scratch:
        for number, name in enumerate(given.runs, 1):
            contender, folder = runs.CONTENDERS[name], Path(given.keep or scratch, name).absolute()
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise file_error("make", folder, error) from error
            length = format_duration(given.slots * given.slot)
            print(f"{number} of {len(given.runs)}: {contender.title}, {length}", file=sys.stderr)
            done[name] = runs.play(
                tools,
                contender,
                folder,
                seed=given.seed,
                slots=given.slots,
                slot_seconds=given.slot,
            )


def _print(done: Mapping[str, Run], figures: Mapping[str, Mapping[str, Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column("", no_wrap=True)
    headings = ("sent", "delivered", "cradio's\ncount", "goodput\nkbit/s", "incumbents\nstepped on")
    for heading in headings:
        table.add_column(heading, justify="right")
    remarks = []
    for name, each in figures.items():
        run = done[name]
        table.add_row(
            run.title,
            f"{each['sent']:,}",
            f"{each['delivered']:,}",
            "" if run.plan.ignores_grants else f"{each['delivered_by_cradio']:,}",
            f"{each['goodput_bps'] / 1e3:.1f}",
            f"{each['stepped_on']:.2%}",
        )
        remarks += [
            f"{run.title}: {notice}" for notice in each["notices"] if _EXPECTED not in notice
        ]
        missed, late = each["missed_slots"], each["sent_late"]
        if max(missed, late) > run.plan.slots / 50:
            remarks.append(
                f"{run.title}: this computer did not keep up ({missed:,} slots were missed, and "
                f"{late:,} packets ran into the next one); stop other work, or raise --slot"
            )
    console = Console(highlight=False, markup=False)
    console.print(table)
    if best := figures.get("forecast"):
        for name in ("fixed", "random"):
            if delivered := figures.get(name, {}).get("delivered"):
                ratio = best["delivered"] / delivered
                console.print(f"forecast delivered {ratio:.2f} times as much as {done[name].title}")
    for remark in remarks:
        console.print(f"note: {remark}")


def main() -> int:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    given, status = _arguments(), 0
    picture = given.plot and Picture(given.plot)
    done: dict[str, Run] = {}
    try:
        _play_all(given, done)
    except KeyboardInterrupt:
        print("stopped", file=sys.stderr)
        status = _INTERRUPTED
    finally:
        figures = {name: run.figures() for name, run in done.items()}
        if given.json:
            print(json.dumps({"seed": given.seed, "load": os.getloadavg()[0], "runs": figures}))
        elif done:
            _print(done, figures)
    if picture and done:
        picture.draw(list(done.values()))
    return status


if __name__ == "__main__":
    try:
        with contextlib.suppress(KeyboardInterrupt):
            sys.exit(main())
        sys.exit(_INTERRUPTED)
    except CradioError as error:
        print(f"testbed: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
