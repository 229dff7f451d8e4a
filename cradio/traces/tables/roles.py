"""Decides a table's layout and each column's role, from its headings and its first values.

The columns that give the channel and the time are found first. Any other column holds states or
levels, unless its heading or its values show it to be a position, a total, a flag or the like. Each
column that is left out gets a notice. Where two readings are plausible, the table is refused.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from cradio.errors import InputError
from cradio.traces.reading import Request
from cradio.traces.tables import axes
from cradio.traces.tables.axes import TimeColumns
from cradio.traces.tables.channels import unit_by_plan
from cradio.traces.tables.columns import ENOUGH_ROWS, IS_TEXT, Column, Columns, labels
from cradio.traces.tables.grid import Grid
from cradio.traces.tables.headings import Role, number_in, with_numbers

Layout: TypeAlias = Literal["wide", "long", "by frequency"]


class Roles(NamedTuple):
    layout: Layout
    values: list[Column]
    times: TimeColumns
    channel: Column | None = None
    constants: Sequence[Column] = ()
    """In a wide table, the columns that were left out and are constant in the first rows."""


def find_roles(grid: Grid, request: Request) -> Roles:
    every = [Column(grid, *each) for each in enumerate(with_numbers(grid.headings))]
    options, notes, first = request.options, request.notes, every[:1]
    if grid.recorded and len(every) > 1:
        times = TimeColumns(notes, first) if first[0].is_clock else TimeColumns(notes, (), first)
        return Roles("wide", every[1:], times)
    if axes.is_corner(every[0], every[1:], request):
        every[0] = Column(grid, 0, "")
    columns = Columns(every, request)
    time = columns.given("--time-column", options.time_column)
    channel = columns.given("--channel-column", options.channel_column)
    level = columns.given("--level-column", options.level_column)
    seek = options.channel_column is None and len(every) > 1 and not options.transpose
    if options.transpose and every[0].role is Role.CHANNEL and len(every) > 1:
        columns.take(every[0])  # the corner's heading was meant for the names below it
    if seek:
        channel = axes.channel_by_heading(columns)
        seek = not channel and options.format != "table"
        channel = axes.channel_by_axis(columns) if seek else channel
    times = axes.find_times(columns, time)
    if level:
        columns.drop("--level-column names another", lambda _: True, even_all=True)
        columns.rest = [level]
    else:
        _filter_columns(columns)
    if seek and not channel:
        counters = [times.counter] if times.counter else []
        channel = axes.channel_by_values(columns, [*times.clocks, *times.numbers] or counters)
    if not columns.rest:
        causes = "".join(
            f"; column {c.label}: {why}" for c, why in list(columns.left_out.items())[:4]
        )
        raise InputError(
            f"the table has no column of states or levels{causes}. Check its separator, or name "
            "one with --level-column"
        )
    signed = (each for each in columns.rest if (each.numbers < 0).any() and not each.is_dbm)
    if {each.name.lower() for each in signed} in ({"i", "q"}, {"re", "im"}, {"real", "imag"}):
        raise InputError("it holds IQ samples, not levels; save them as one complex array, or raw")
    layout = _layout(columns, channel, times) if channel else "wide"
    if layout == "wide" or not channel:
        _filter_by_heading(columns)
        labelled = [each for each in columns.left_out if each.is_text and each.has_few_labels]
        _doubt_sensors([c for c in labelled if c.cycles or c.role is Role.OTHER], "none", request)
        columns.note_left_out("" if level else "; to play it, name it in --channels")
        return Roles(
            "wide", columns.rest, times, None, [c for c in columns.left_out if c.is_constant][:8]
        )
    if layout == "long":
        notes.add(
            f"a row was taken for one reading, with its channel in column {channel.label} and its "
            f"value in column {columns.rest[0].label}; if not, give --channel-column and "
            "--level-column"
        )
        keys = [*times.clocks, *times.numbers, channel]
        few = [each for each in columns.left_out if 1 < each.distinct <= 16 and len(keys) > 1]
        sensors = [each for each in few if axes.distinguishes_rows(each, keys)]
        _doubt_sensors(sensors, channel.flag_value, request)
    else:
        notes.add(
            f"a row was taken for the channel in column {channel.label}, and each of "
            f"{len(columns.rest):,} columns for a sweep; to read just one, give --level-column"
        )
        times = TimeColumns(notes)
    columns.note_left_out("")
    return Roles(layout, columns.rest, times, channel)


def _doubt_sensors(columns: list[Column], channel: str, request: Request) -> None:
    for each in columns if request.options.channel_column is None else ():
        request.notes.doubt(
            f"column {each.label} may name several sensors, whose rows were played as one "
            f"sensor's slots; split the file or, if it does not, give --channel-column {channel}"
        )


def _layout(columns: Columns, channel: Column, times: TimeColumns) -> Layout:
    # An empty sweep, headed like the others, is a missed slot.
    columns.drop("it is empty", lambda each: each.is_empty and not columns.in_family(each))
    if family := channel.heading.family:
        columns.drop("another column gives the channel", lambda each: each.heading.family == family)
    values = columns.rest
    named = [each for each in values if each.role is Role.LEVEL]
    named = [each for each in named if each.heading.certain] or named
    guessed = columns.request.options.channel_column is None
    many_levels = not named or sum(each.is_dbm for each in values) > 4
    if guessed and channel.is_constant and len(values) > 1 and many_levels:
        columns.left_out[channel] = "it never changes"
        return "wide"
    if len(values) == 1 or (len(named) == 1 and not any(map(columns.in_family, values))):
        columns.drop("another column gives the level", lambda each: each not in named)
        return "long"
    timed = times.clocks or any(each.name or each.is_epoch for each in times.numbers)
    summaries = all(each.role is Role.OTHER and not each.heading.family for each in values)
    if channel.distinct == len(channel.keys) and not (timed or summaries):
        return "by frequency"
    raise InputError(
        f"its column {channel.label} names channels, but several could hold their levels: "
        f"{labels(named or values)}. If a row is one reading, choose, as in --level-column "
        f"{(named or values)[0].flag_value}; if it is a slot, with a column for each channel, "
        "give --channel-column none"
    )


def _filter_columns(columns: Columns) -> None:
    columns.drop(IS_TEXT, lambda each: each.is_text, even_all=True)
    if any(each.name for each in columns.rest):
        blank = {each for each in columns.rest if each.is_empty and not each.name}
        gaps = [each.at for each in blank if each.at > columns.rest[0].at]
        edge = min(gaps, default=len(columns.all))
        columns.drop("it is empty", blank.__contains__)
        columns.drop(
            "it is a note beside the table",
            lambda each: each.at > edge and 4 * (len(each.numbers) + each.words) < len(each.values),
        )
    # A lone family, such as node1, node2 or max_ch11, max_ch15, is the channels whatever its word.
    families = {each.heading.family for each in columns.rest if columns.in_family(each)}
    others = {c for c in columns.rest if c.role is Role.OTHER and families != {c.heading.family}}
    others = {each for each in others if each.heading.certain or not each.has_two_classes}
    columns.drop("its heading names something else", others.__contains__)
    # A column of nothing but 0 may be states or levels.
    states = [c for c in columns.rest if c.is_binary and (c.words or 1 in c.readings)]
    levels = [each for each in columns.rest if not (each.is_binary or each.is_empty)]
    if _are_levels(columns, states, levels):
        _among_levels(columns, levels)
    elif states:
        _among_states(columns, states)


def _are_levels(columns: Columns, states: list[Column], levels: list[Column]) -> bool:
    if not (levels and states) or columns.request.options.threshold_db is not None:
        return bool(levels)
    dbm = [each for each in levels if each.is_dbm]
    if any(map(columns.in_family, dbm)) and not any(map(columns.in_family, states)):
        return True
    if dbm or any(each.heading.decibels or each.heading.linear for each in levels):
        return len(levels) >= len(states) or any(each.role is Role.LEVEL for each in dbm)
    return len(levels) > len(states)


def _among_levels(columns: Columns, levels: list[Column]) -> None:
    dbm = [each for each in levels if each.is_dbm]
    related = {each.heading.family for each in dbm or levels} - {""}

    def is_flag(each: Column) -> bool:
        if (
            not each.is_binary
            or each.heading.family in related
            or min(each.readings, default=0) < -10
        ):
            return False
        apart = dbm or all(other.readings[0] > 3 for other in levels if other.readings)
        return bool(each.words or (1 in each.readings and (apart or each.role is Role.LEVEL)))

    columns.drop("it holds states among levels", is_flag)
    if dbm:
        usual = float(np.median([each.median for each in dbm]))
        jitter = float(np.median([each.usual_step for each in dbm[:16]]))

        def is_unlike(each: Column) -> bool:
            if each.is_empty or each.is_binary or each.heading.family in related:
                return False
            if abs(each.median) > 250 or (each.is_unsigned and (usual < -45 or each.cycles)):
                return True
            return each in candidates and each.distinct > 4 and each.usual_step < jitter / 100

        candidates = set(columns.candidates())
        columns.drop("its values are unlike the levels", is_unlike)
    outer = {c for c in (*columns.rest[:1], *columns.rest[-3:]) if not columns.in_family(c)}
    derived = {each for each in outer if _is_derived(each, columns.rest)}
    columns.drop("it is made from the other columns", derived.__contains__)


def _among_states(columns: Columns, states: list[Column]) -> None:
    related = {each.heading.family for each in states} - {""}

    def is_number(each: Column) -> bool:
        if each.is_binary or each.is_empty or each.heading.family in related:
            return False
        return len(each.values) > 3 or each.is_dbm  # in fewer rows, it may be damage

    columns.drop("it holds other numbers among states", is_number)
    if not all(each.words for each in states):  # as the N after a latitude
        columns.drop("it never changes", lambda each: each.all_flags and not np.ptp(each.values))


def _is_derived(column: Column, columns: list[Column]) -> bool:
    """Whether it is the sum, mean, median, highest or lowest of those before or after it."""
    at = columns.index(column)
    others = np.array([each.values for each in (columns[:at] if at > 1 else columns[at + 1 :])])
    if len(others) < 2 or column.distinct < 8:
        return False
    power = 10 ** (others / 10)
    made = [how(others, axis=0) for how in (np.sum, np.mean, np.median, np.max, np.min)]
    made += [10 * np.log10(how(power, axis=0)) for how in (np.sum, np.mean)]
    near = min(0.51, column.usual_step / 4)
    return any(np.mean(np.abs(each - column.values) <= near) > 0.95 for each in made)


def _filter_by_heading(columns: Columns) -> None:
    """In a wide table, leaves out or doubts the columns that are headed unlike the rest or flat."""
    related = [each for each in columns.rest if columns.in_family(each)]
    if len(columns.rest) / 2 < len(related) < len(columns.rest):
        numbers = np.array([found[0] for each in related if (found := number_in(each.name))])
        planned = len(numbers) and numbers.min() > 233 and unit_by_plan(numbers, columns.request)
        usual = float(np.median([each.spread for each in related[:16]]))

        def is_unlike(each: Column) -> bool:
            # A column that stays in one class, as a noise floor does, is unlikely to be a channel.
            narrow = len(each.readings) >= ENOUGH_ROWS and each.spread < usual / 2
            return not each.heading.family and bool(planned or narrow or each.is_quiet)

        columns.drop("it is headed unlike the channels", is_unlike)
    # A steady carrier is smooth too, so these are kept.
    noisy = [each for each in columns.candidates() if each.has_two_classes]
    steps = [np.quantile(np.abs(np.diff(each.numbers)), 0.25) for each in noisy]

    def is_doubtful(each: Column) -> bool:
        still = each is columns.rest[-1] and len(each.keys) >= ENOUGH_ROWS and each.is_constant
        smooth = each.is_quiet and each.usual_step < min(steps, default=0) / 2
        return bool(2 * len(related) > len(columns.rest) or still or smooth)

    loners = [each for each in columns.candidates() if each.name and not columns.in_family(each)]
    doubtful = list(filter(is_doubtful, loners))
    if 0 < len(doubtful) < len(columns.rest):
        columns.request.notes.doubt(
            f"column {labels(doubtful)} was taken for a channel, though it is headed unlike the "
            "others or hardly changes; to confirm or remove it, name the channels with --channels"
        )
