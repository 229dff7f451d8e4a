"""Reads and checks the testbed's command line."""

import argparse
import re
from dataclasses import replace
from pathlib import Path

from cradio.cli.trace_options import FLAGS
from cradio.errors import InputError, unknown
from cradio.policies.spec import PolicySpec
from cradio.settings.units import format_duration, parse_duration
from testbed import recording, runs, scene

_SLOT_SECONDS = (0.02, 1.0)
_SLOTS = (10, 100_000)
_MOST_SEEDS = 1000
_DEFAULT_SEEDS, _SLOTS_OF_ONE_SEED, _SLOTS_OF_SEVERAL = "1-3", 1200, 400
_DEFAULT_RUNS = "forecast-retune,forecast,reactive,asr,fixed,random"
_RIVALS_OF_A_POLICY = "forecast,reactive"
_READING_FLAGS = FLAGS | {"slot": "--trace-slot"}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog='make testbed ARGS="..."',
        description="Plays the same scenes under each contender, and prints what the links "
        "delivered and what harm they did.",
        epilog="--trace takes the reading flags of `cradio inspect`, such as --channels and "
        "--threshold. Its --slot is --trace-slot here. The variable GNURADIO_PYTHON names "
        "another Python that has GNU Radio.",
    )
    add = parser.add_argument
    add_scene = parser.add_mutually_exclusive_group().add_argument
    add_scene("--scene", type=str.lower, choices=scene.NAMES, default="easy", help="default: easy")
    add_scene("--trace", type=Path, metavar="FILE", help="a recording for the incumbents to follow")
    add_seed = parser.add_mutually_exclusive_group().add_argument
    add_seed("--seeds", default=_DEFAULT_SEEDS, help="such as 2,7,11-15 (default: %(default)s)")
    add_seed("--seed", type=int, help="play only this one")
    add(
        "--slots",
        type=int,
        help=f"in each run (default: {_SLOTS_OF_SEVERAL}, or {_SLOTS_OF_ONE_SEED} with one seed)",
    )
    add("--slot", default=scene.SLOT_SECONDS, help="over 30ms is slow motion, for a slow computer")
    add(
        "--runs",
        help=f"some of {', '.join(runs.CONTENDERS)} (default: the first six, or with --policy, "
        f"{_RIVALS_OF_A_POLICY})",
    )
    add(
        "--policy",
        action="append",
        default=[],
        help="also play this one, such as mine.py:Mine:step=2; it may be repeated",
    )
    add("--retune", action="store_true", help="let the links of every run move within a slot")
    add("--plot", type=Path, metavar="FILE", help="draw the first seed's runs")
    add("--keep", type=Path, metavar="FOLDER", help="leave each run's settings and logs there")
    add("--json", action="store_true", help="print the figures as JSON")
    actions = {"transpose": "store_true", "channels": "append", "no_reading": "append"}
    for key, flag in _READING_FLAGS.items():
        add(flag, dest=f"read_{key}", action=actions.get(key, "store"), help=argparse.SUPPRESS)
    return parser


def parse() -> argparse.Namespace:
    """Beside the flags, the result has `contenders` by name, `recording` and `notices`."""
    given = _parser().parse_args()
    given.slot = parse_duration(given.slot)
    given.seeds = _seeds(given.seeds) if given.seed is None else [given.seed]
    if given.slots is None:
        given.slots = _SLOTS_OF_SEVERAL if given.seeds[1:] else _SLOTS_OF_ONE_SEED
    if not _SLOT_SECONDS[0] <= given.slot <= _SLOT_SECONDS[1]:
        raise InputError("--slot: give from {} to {}".format(*map(format_duration, _SLOT_SECONDS)))
    if not _SLOTS[0] <= given.slots <= _SLOTS[1]:
        raise InputError("--slots: give from {:,} to {:,}".format(*_SLOTS))
    if not all(0 <= seed < 2**64 for seed in given.seeds):
        raise InputError("a seed must be a whole number from 0 to 2^64 - 1")
    given.contenders = _contenders(given)

    reading = {key: value for key in _READING_FLAGS if (value := vars(given)[f"read_{key}"])}
    given.recording, given.notices = (), []
    if given.trace:
        try:
            given.recording, notices = recording.load(given.trace, given.slots, reading)
        except InputError as error:
            raise InputError(_with_our_flags(str(error))) from None
        given.notices = [f"{given.trace.name}: {_with_our_flags(each)}" for each in notices]
    elif reading:
        raise InputError(f"{_READING_FLAGS[next(iter(reading))]} needs a recording; give --trace")
    return given


def _with_our_flags(message: str) -> str:
    return re.sub(r"--slot\b", _READING_FLAGS["slot"], message)


def _seeds(text: str) -> list[int]:
    seeds: list[int] = []
    for part in text.split(","):
        found = re.fullmatch(r"(\d{1,20})(?:-(\d{1,20}))?", part.strip())
        span = range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0)
        seeds += span[: _MOST_SEEDS + 1]
        if not span or len(seeds) > _MOST_SEEDS:
            raise InputError(f"--seeds: give up to {_MOST_SEEDS:,} seeds, such as 2,7,11-15")
    return list(dict.fromkeys(seeds))


def _contenders(given: argparse.Namespace) -> dict[str, runs.Contender]:
    contenders = {
        text: runs.Contender(text, PolicySpec.parse(text, load_files=True).absolute())
        for text in given.policy
    }
    default = _RIVALS_OF_A_POLICY if contenders else _DEFAULT_RUNS
    for typed in (default if given.runs is None else given.runs).split(","):
        if (name := typed.strip().lower()) not in runs.CONTENDERS:
            raise unknown("run", name, runs.CONTENDERS)
        contenders.setdefault(name, runs.CONTENDERS[name])
    if not given.retune:
        return contenders
    distinct: dict[runs.Contender, str] = {}
    for name, contender in reversed(contenders.items()):
        distinct.setdefault(replace(contender, retunes=True), name)
    return {name: contender for contender, name in reversed(distinct.items())}
