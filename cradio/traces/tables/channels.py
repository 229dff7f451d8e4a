"""Finds the frequencies of a table's columns, and selects or sums them into channels."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError, unknown
from cradio.settings.units import format_si, parse_frequency
from cradio.slot.arrays import Floats
from cradio.slot.channels import MAX_CHANNELS, Channel, check_channels
from cradio.traces import plans
from cradio.traces.reading import Band, Levels, Request, listed
from cradio.traces.tables.headings import HERTZ, Heading, number_in

_BANDS_MHZ = ((87, 108), (430, 440), (470, 790), (862, 876), (900, 960), (2400, 2500), (5150, 5925))
_AMOUNT = r"(\d{1,12}(?:[.,]\d+)?(?:e\+?\d\d?)?)[ ,;\t\"]*([kmg]?hz)?"


class Source(NamedTuple):
    """A table's own channels or bins, in order."""

    names: Sequence[str]
    recorded: Sequence[Channel] = ()
    axis: Floats | None = None
    """Their frequencies, as stated above the table."""
    headed: bool = True
    """Whether the names are from the file."""
    given_by: Heading | None = None
    """The heading of the column that they are from, if they are not headings themselves."""


class Selection(NamedTuple):
    channels: tuple[Channel, ...]
    columns: list[int]
    combine: list[NDArray[np.intp]] | None = None
    """The columns of each channel, where the columns are bins of a spectrum."""
    span_hz: Band | None = None

    def levels(self, columns_db: Levels) -> Levels:
        if self.combine is None:
            return columns_db
        power = np.power(10, columns_db / 10, dtype=np.float64)
        means = [power[:, bins].sum(axis=1) / len(bins) for bins in self.combine]
        return np.asarray(10 * np.log10(np.column_stack(means)), np.float32)


def in_known_band(hertz: Floats) -> bool:
    return any(low * 1e6 <= hertz.min() and hertz.max() <= high * 1e6 for low, high in _BANDS_MHZ)


def _plan(request: Request) -> tuple[Channel, ...]:
    """The channels that were asked for by their frequencies."""
    if items := plans.items_of(request.options.channels):
        return plans.parse_plan(items) if all(map(plans.is_plan, items)) else ()
    placed = all(each.center_hz is not None and each.width_hz for each in request.plan)
    return tuple(request.plan) if placed else ()


def unit_by_plan(numbers: Floats, request: Request) -> float | None:
    """The unit, in hertz, in which some of these lie within the channels that were asked for."""
    if plan := _plan(request):
        low, high = np.array([plans.edges(each) for each in plan]).T
        for unit in (1, 1e6, 1e3, 1e9):
            hertz = np.sort(numbers) * unit
            if (np.searchsorted(hertz, high) > np.searchsorted(hertz, low)).any():
                return unit
    return None


def select(source: Source, request: Request) -> Selection:
    names, given = source.names, request.options.channels
    items = list(given) if set(given) <= set(names) else plans.items_of(given)
    wanted = items or [each.name for each in request.plan]
    by_name = {each.lower() for each in wanted} <= {each.lower() for each in names}
    plan = () if by_name else _plan(request)
    if len(source.recorded) == len(names):
        every = [replace(each, name=names[at]) for at, each in enumerate(source.recorded)]
    else:
        every = [Channel(name, _frequency(name)) for name in names]
    swept = bool(source.given_by) or any(each.center_hz is None for each in every)
    if plan and not swept:  # as 433125 may be in kHz
        swept = unit_by_plan(np.array([each.center_hz for each in every]), request) not in (1, None)
    needed = plan or source.given_by or source.axis is not None or len(every) > MAX_CHANNELS
    if swept and needed and (centers := _centers(source, plan, request)) is not None:
        if source.given_by or not source.headed:
            names = [format_si(each, "Hz", 12) for each in centers.tolist()]
        every = [Channel(*each) for each in zip(names, centers.tolist(), strict=True)]
    placed = all(each.center_hz is not None for each in every)
    if placed and not wanted and len(every) > MAX_CHANNELS:
        return _by_frequency(every, request, swept=True)
    if plan and placed:
        return _by_frequency(every, request, swept=swept)
    if plan and items:
        return _by_label(source, plans.with_settings(plan, request), request)
    columns = _named(wanted, source.names, names) if wanted else list(range(len(names)))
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


def _named(wanted: Sequence[str], *spellings: Sequence[str]) -> list[int]:
    pairs = [(name, column) for names in spellings for column, name in enumerate(names)]
    columns = {name.lower(): column for name, column in pairs} | dict(pairs)
    for name in wanted:
        if name not in columns and name.lower() not in columns:
            raise unknown("column", name, spellings[-1])
    return [columns[name if name in columns else name.lower()] for name in wanted]


def _frequency(name: str) -> float | None:
    """The frequency of a heading like "2412 MHz" or "2412000000"; a small number is a label."""
    try:
        hertz = parse_frequency(name)
    except InputError:
        return None
    return hertz if hertz >= 1e5 or name.lower().endswith("hz") else None


def _centers(source: Source, plan: Sequence[Channel], request: Request) -> Floats | None:
    """The frequencies, where the names do not spell them out."""
    found = [number_in(name) if source.headed else None for name in source.names]
    pairs = [each for each in found if each]
    if len(pairs) < len(found) or len(set(pairs)) < len(pairs):
        return source.axis
    signs = [-1 if name.startswith("-") else 1 for name in source.names]
    numbers = np.array([number for number, _ in pairs]) * signs
    if numbers.max() > 1e12:
        return source.axis
    stated = source.given_by.hertz if source.given_by else None
    units = [unit or stated for _, unit in pairs]
    if all(units):
        return np.asarray((numbers * np.array(units)).round(3))
    of_frequency = bool(source.given_by and source.given_by.of_frequency)
    labels = not of_frequency and not (numbers % 1).any() and numbers.min() < 234
    if source.axis is not None or labels:
        return source.axis
    unit = unit_by_plan(numbers, request) if plan else None
    if unit is None and source.given_by:
        if np.abs(numbers).max() >= 1e5:
            unit = 1e3 if in_known_band(numbers * 1e3) else 1
        elif of_frequency or in_known_band(numbers * 1e6):
            unit = 1e9 if in_known_band(numbers * 1e9) else 1e6
    if unit is None:
        return None
    if unit != 1:
        request.notes.add(f"the frequencies were taken to be in {format_si(unit, 'Hz')[2:]}")
    return np.asarray((numbers * unit).round(3))


def _by_label(source: Source, plan: tuple[Channel, ...], request: Request) -> Selection:
    """Channel numbers are looked up in a preset. Other columns are taken in the plan's order."""
    columns = list(range(len(source.names)))
    known = {each.name: each for each in plan}
    labels = [f"ch{found[0]:g}" if (found := number_in(name)) else "" for name in source.names]
    numbered = source.headed and len(set(labels)) == len(labels) and set(labels) <= set(known)
    if numbered and (source.given_by or len(plan) != len(labels)):
        return Selection(tuple(known[each] for each in labels), columns)
    if len(plan) != len(columns):
        raise InputError(
            f"the plan has {len(plan)} channels and the table {len(columns)}, whose names "
            f"({listed(source.names, 2)}) are not frequencies within it; "
            "give --channels those names"
        )
    request.notes.add("the columns were taken to be the plan's channels, in its order")
    return Selection(plan, columns)


def _by_frequency(every: Sequence[Channel], request: Request, *, swept: bool) -> Selection:
    """A table that is `swept` has its plan chosen as a sweep has: a preset is cut to its band."""
    centers = np.array([each.center_hz for each in every], np.float64)
    order = np.argsort(centers, kind="stable")
    rising, span = centers[order], None
    plan = plans.with_settings(_plan(request), request)
    if swept:
        step = float(np.median(np.diff(rising))) if len(rising) > 1 else 0.0
        span = (float(rising[0]) - step / 2, float(rising[-1]) + step / 2)
        if step:
            plan = plans.choose_plan(request, [span], step)
    bounds = np.searchsorted(rising, np.array([plans.edges(each) for each in plan]).round(3))
    bins = [order[low:high] for low, high in bounds.tolist()]
    if all(len(each) == 1 for each in bins):
        return Selection(plan, [int(each[0]) for each in bins], span_hz=span)
    return Selection(plan, list(range(len(every))), bins, span)


def _hertz(number: str, unit: str | None) -> float:
    return float(number.replace(",", ".")) * HERTZ[unit or "hz"]


def stated_axis(preamble: str, count: int) -> Floats | None:
    """The frequencies of `count` bins, where an instrument states them above its data.

    Start Frequency: 433.125MHZ                 RF Explorer and analysers; with a step or a stop,
    Step Frequency: 250KHZ                      or a centre and a span
    2400MHz-2483MHz @ 1000.00KHz, 83 samples    spectool
    Frequencies:,433125000,433375000,...        a row of them, in Hz, above the header
    """
    text = preamble[: 1 << 16].lower()

    def stated(words: str) -> float | None:
        label = rf"(?<![a-z])(?:f_?|freq\w*[ _])?(?:{words})(?:[ _]?freq[a-z]*)?"
        found = re.search(rf"{label}[ _(\[]*([kmg]?hz)?[)\]]?[ \t:=,;\"]+{_AMOUNT}", text)
        if not found or not (found[1] or found[3] or _hertz(found[2], None) >= 1e3):
            return None
        return _hertz(found[2], found[3] or found[1])

    for line in text.splitlines()[:-1]:  # the last may be the header
        listed = np.array(re.findall(r"(?<![\w.-])\d{7,12}(?:\.\d+)?\b", line), np.float64)
        if len(listed) == count > 2 and (np.diff(listed) >= 100).all():
            return listed
    start, stop, step = stated("start"), stated("stopp?|end"), stated("step|bin[ _]?(?:size|width)")
    if swept := re.search(rf"{_AMOUNT}- ?{_AMOUNT} ?@ ?{_AMOUNT}", text):
        start, stop, step = (_hertz(swept[at], swept[at + 1]) for at in (1, 3, 5))
    elif start is None and (center := stated("cent(?:er|re)")) and (span := stated("span")):
        start, stop = center - span / 2, center + span / 2
    elif start is None and center and (rate := stated("sampl(?:e|ing)[ _]?rate")):
        start, step = center - rate / 2, rate / count  # the bins of an FFT
    if start is None or start < 1e3 or count < 2:
        return None
    if step and stop and abs(start + count * step - stop) > 2 * step + (stop - start) / 50:
        return None
    step = step or ((stop or 0) - start) / (count - 1)
    return start + step * np.arange(count, dtype=np.float64) if step > 0 else None
