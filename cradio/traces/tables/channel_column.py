"""Finds the column that gives each row's channel or frequency, where a table has one."""

from collections.abc import Sequence

import numpy as np

from cradio.errors import InputError
from cradio.slot.arrays import Floats
from cradio.traces.reading import Request
from cradio.traces.tables.channels import in_known_band, unit_by_plan
from cradio.traces.tables.columns import Column, Columns
from cradio.traces.tables.headings import Role, number_in
from cradio.traces.text.times import is_time


def is_corner(corner: Column, others: Sequence[Column], request: Request) -> bool:
    """Whether a first heading such as "Frequency" describes the other headings, not its column."""
    options = request.options
    if corner.role is not Role.CHANNEL or options.channel_column or options.transpose:
        return False
    found = [number_in(each.name) for each in others]
    if len(found) < 2 or not all(found) or not (corner.is_text or corner.is_monotonic(False)):
        return False

    def are_frequencies(numbers: Floats) -> bool:
        known = any(in_known_band(numbers * unit) for unit in (1, 1e3, 1e6))
        return known or 1e6 <= numbers.min() < 6e8 or bool(unit_by_plan(numbers, request))

    down = corner.numbers
    may_be = len(down) and down.min() > 1 and (corner.usual_step >= 1e3 or are_frequencies(down))
    return not may_be and are_frequencies(np.array([each[0] for each in found if each]))


def by_heading(columns: Columns) -> Column | None:
    has_level = any(each.is_dbm or each.role is Role.LEVEL for each in columns.rest)

    def fits(each: Column) -> bool:
        if each.is_clock or each.is_empty:
            return False
        if each.role is not Role.CHANNEL:  # such as freq1
            offsets = each.heading.hertz and not (each.heading.family or each.is_binary)
            maybe = each.heading.of_frequency and (each.median > 1 or offsets) and has_level
            return bool(maybe) and (each.cycles or each.distinct * 8 < len(each.keys))
        if each.is_binary and not (each.numbers > 1).any():
            return has_level and each.heading.certain
        if each.heading.certain and (each.is_text or each.is_unsigned):
            return True
        return each.is_even or each.cycles

    if not (found := list(filter(fits, columns.candidates()))):
        return None
    best = max(found, key=lambda each: (each.distinct, each.heading.of_frequency))
    columns.take(best)
    columns.drop("another column gives the channel", found.__contains__, even_all=True)
    return best


def by_axis(columns: Columns) -> Column | None:
    """Finds a column of evenly spaced frequencies that no heading declares."""
    for each in columns.candidates()[:3]:
        # A corner such as "Frequency/Time" may mean either.
        headed = each.role in (Role.TIME, Role.COUNTER) and not each.heading.of_frequency
        if headed or each.is_binary or not each.median > 0:
            continue
        few_rows = not each.at and 1 < each.distinct == len(each.values) < len(columns.all) / 4
        listed = few_rows and not each.is_even and in_known_band(each.numbers * 1e6)
        if not (each.is_even or listed or each.distinct == len(each.values) == 2):
            continue
        scanned = any(c.cycles and c.is_unsigned for c in columns.rest[:3])
        if scanned and each.distinct == len(each.keys):
            continue  # it is a clock, beside a scanner's channels
        low, high, step = each.readings[0], each.readings[-1], each.usual_step
        if each.is_epoch and 1.2e9 < low < 2.1e9 and (step < 1e3 or step % 900 == 0):
            continue
        full_span = low >= 9e3 and high >= 1e7 and len(columns.all) == 2  # as an analyser sweeps
        # A clock's microseconds rise evenly too, but from lower down, and not so exactly.
        exact = np.mean(np.abs(np.abs(np.diff(each.numbers)) - step) <= 2 + high * 2e-6) > 0.8
        lowest = 1e6 if len(columns.all) > len(each.values) else 2.4e7
        in_hertz = (low >= lowest or full_span) and high < 3e11 and step >= 100 and exact
        unit = unit_by_plan(each.numbers, columns.request) if low > 4 * step else None
        in_band = in_known_band(each.numbers * 1e6) and (step != 1 or low >= 2400)
        timed = any(
            c.is_clock or c.is_epoch or c.is_monotonic(False) for c in columns.all[: each.at]
        )
        if in_hertz or unit or listed or (in_band and (each.cycles or timed)):
            columns.request.notes.add(
                f"column {each.label} was taken for frequencies; if it holds times, give "
                f"--time-column {each.flag_value}"
            )
            columns.take(each)
            return each
        if in_band:
            raise InputError(
                f"its column {each.label}, which starts at {each.numbers[0]:g}, may hold "
                f"frequencies in MHz (give --channel-column {each.flag_value}) or times "
                f"(give --time-column {each.flag_value})"
            )
    return None


def by_values(columns: Columns, times: Sequence[Column]) -> Column | None:
    """Among the columns that were left out, finds one whose few values keep repeating."""
    first, values = columns.all[0], columns.rest
    labelled = first.is_text and not first.is_clock and first.distinct == len(first.values) > 1
    if labelled and len(values) > 1 and all(is_time(each.name.encode()) for each in values[:3]):
        columns.take(first)
        return first
    if labelled and not first.name and len(columns.all) > first.distinct and len(values) > 1:
        raise InputError(
            "its column 1 seems to name channels. If each row is one channel, add --transpose; "
            "if it is a slot, give --channel-column none"
        )
    # Beside levels that are all positive, a channel's number has not been left out.
    others = columns.candidates([*columns.left_out, *(values if len(values) == 2 else ())])
    others = [each for each in others if not each.is_dbm]
    others = [c for c in others if c in columns.left_out or not (c.is_binary or c.heading.family)]
    for each in sorted(others, key=lambda each: (each.role is Role.OTHER, not each.cycles)):
        rest = [other for other in values if other is not each]
        shares_times, is_out = distinguishes_rows(each, times), each in columns.left_out
        open_heading = each.role in (Role.UNKNOWN, Role.CHANNEL) and not each.heading.family
        labels = open_heading and (each.is_text or each.is_unsigned) and each.has_few_labels
        likely = not each.is_binary and (each.cycles or labels)
        if not rest or not (likely or (shares_times and each.has_few_labels)):
            continue
        named = [other for other in rest if other.role is Role.LEVEL]
        if 1 in (len(rest), len(named)) and (shares_times or (each.cycles and is_out)):
            columns.take(each)
            return each
        may_be = not each.is_text and each.role is not Role.OTHER and len(rest) <= 2
        if shares_times or (may_be and (each.cycles or (len(rest) == 1 and (is_out or named)))):
            raise ambiguous(each, rest[0])
    return None


def ambiguous(channel: Column, level: Column) -> InputError:
    return InputError(
        f"its column {channel.label} may name each row's channel. If a row is one reading, give "
        f"--channel-column {channel.flag_value} --level-column {level.flag_value}; if it is a "
        "slot, give --channel-column none"
    )


def distinguishes_rows(column: Column, times: Sequence[Column]) -> bool:
    """Whether `times` repeat, but never with the same value of this column."""
    rows = len(column.keys)
    if not times or any(len(each.keys) != rows for each in times):
        return False
    stamps = list(zip(*(each.keys for each in times), strict=True))
    return len(set(stamps)) <= 0.75 * rows == 0.75 * len(set(zip(stamps, column.keys, strict=True)))
