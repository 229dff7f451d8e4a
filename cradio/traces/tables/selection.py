"""Which of a table's columns to play, and as which channels."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError, unknown
from cradio.settings.units import parse_frequency
from cradio.slot.channels import MAX_CHANNELS, Channel, check_channels
from cradio.traces import plans
from cradio.traces.reading import Levels, Request, listed


@dataclass(frozen=True, slots=True)
class Selection:
    channels: tuple[Channel, ...]
    columns: list[int]
    combine: list[NDArray[np.intp]] | None = None
    """Where the columns are bins of a spectrum: those of each channel."""

    def levels(self, columns_db: Levels) -> Levels:
        if self.combine is None:
            return columns_db
        with np.errstate(all="ignore"):
            power = np.power(10, columns_db / 10, dtype=np.float64)
            means = [power[:, bins].sum(axis=1) / len(bins) for bins in self.combine]
            return np.asarray(10 * np.log10(np.column_stack(means)), np.float32)


def select(names: Sequence[str], places: Sequence[Channel], request: Request) -> Selection:
    """`places` gives the columns' frequencies, if it has one for each."""
    if len(places) != len(names):
        places = [Channel("", _frequency(name)) for name in names]
    every = [replace(place, name=name) for name, place in zip(names, places, strict=True)]
    given = request.options.channels
    items = list(given) if set(given) <= set(names) else plans.items_of(given)
    if items and not set(items) <= set(names) and all(map(plans.is_plan, items)):
        return _by_plan(every, plans.with_settings(plans.parse_plan(items), request), request)
    wanted = items or [each.name for each in request.plan]
    columns = _named(wanted, names) if wanted else list(range(len(names)))
    if len(columns) > MAX_CHANNELS:
        raise InputError(
            f"the table has {len(columns):,} columns, over the {MAX_CHANNELS:,} channels allowed; "
            "choose some with --channels or, if each row is a channel, give --transpose"
        )
    counts = Counter(names)
    if twice := sorted({names[each] for each in columns if counts[names[each]] > 1}):
        raise InputError(f"several columns are headed {listed(twice)}; give each its own name")
    channels = plans.with_settings([every[each] for each in columns], request)
    check_channels(channels)
    return Selection(channels, columns)


def _named(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    columns = {name.lower(): column for column, name in enumerate(names)}
    columns |= {name: column for column, name in enumerate(names)}
    for name in wanted:
        if name not in columns and name.lower() not in columns:
            raise unknown("column", name, names)
    return [columns[name if name in columns else name.lower()] for name in wanted]


def _frequency(name: str) -> float | None:
    """That of a heading like "2412 MHz" or "2412000000". A small bare number is a label."""
    try:
        hertz = parse_frequency(name)
    except InputError:
        return None
    return hertz if hertz >= 1e5 or re.search(r"(?i)hz$", name) else None


def _by_plan(every: Sequence[Channel], plan: tuple[Channel, ...], request: Request) -> Selection:
    columns = list(range(len(every)))
    if any(each.center_hz is None for each in every):
        if len(plan) != len(every):
            raise InputError(
                f"the plan has {len(plan)} channels and the table {len(every)} columns, whose "
                "headings are not frequencies in Hz; give --channels the names of columns"
            )
        request.notes.add("the columns were taken to be the plan's channels, in its order")
        return Selection(plan, columns)
    centers = np.array([each.center_hz for each in every])
    bins = [np.flatnonzero((centers >= a) & (centers < b)) for a, b in map(plans.edges, plan)]
    if all(len(each) == 1 for each in bins):
        return Selection(plan, [int(each[0]) for each in bins])
    return Selection(plan, columns, bins)
