"""Decides a table's layout and what each column is, from its headings and its first values.

    wide            a row is a slot         time, ch11, ch15
    long            a row is one reading    time, channel, level
    by frequency    a row is a channel      frequency, sweep 1, sweep 2

The column that names channels and those that give the time are taken first. Of the rest, a column
holds states or levels only if neither its heading nor its values speak against that. Each one that
is left out gets a notice, and where two readings are plausible the table is refused.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from cradio.errors import InputError
from cradio.traces.reading import Request
from cradio.traces.tables import places
from cradio.traces.tables.evidence import Column
from cradio.traces.tables.grid import Grid
from cradio.traces.tables.headings import Says, with_numbers
from cradio.traces.tables.pool import Pool, labels
from cradio.traces.tables.sift import sift, sift_strangers
from cradio.traces.tables.stamps import TimeColumns, find_times

Layout: TypeAlias = Literal["wide", "long", "by frequency"]


@dataclass(frozen=True, slots=True)
class Roles:
    layout: Layout
    values: list[Column]
    times: TimeColumns
    place: Column | None = None
    settings: Sequence[Column] = ()
    """In a wide table, those that were left out and are constant in the first rows."""


def find_roles(grid: Grid, request: Request) -> Roles:
    columns = [Column(grid, *each) for each in enumerate(with_numbers(grid.headings))]
    if grid.recorded and len(columns) > 1:
        first = columns[:1]
        stamps = TimeColumns(first, []) if first[0].is_clock else TimeColumns([], first)
        return Roles("wide", columns[1:], stamps)
    if places.heads_the_top(columns[0], columns[1:], request):
        columns[0] = Column(grid, 0, "")
    options, pool = request.options, Pool(columns, request)
    time = pool.given("--time-column", options.time_column)
    place = pool.given("--channel-column", options.channel_column)
    level = pool.given("--level-column", options.level_column)
    seek = options.channel_column is None and len(columns) > 1 and not options.transpose
    if options.transpose and columns[0].says is Says.PLACE and len(columns) > 1:
        pool.take(columns[0])  # the corner's heading was meant for the names below it
    if seek:
        place = places.by_heading(pool)
        seek = not place and options.format != "table"
        place = places.by_axis(pool) if seek else place
    times = find_times(pool, time)
    if level:
        pool.drop("--level-column names another", lambda _: True, even_all=True)
        pool.left = [level]
    else:
        sift(pool)
    if seek and not place:
        counters = [times.counter] if times.counter else []
        place = places.by_values(pool, [*times.clocks, *times.numbers] or counters)
    if not pool.left:
        causes = "".join(f"; column {c.label}: {why}" for c, why in list(pool.out.items())[:4])
        raise InputError(
            f"the table has no column of states or levels{causes}. Check its separator, or name "
            "one with --level-column"
        )
    parts = {
        each.name.lower() for each in pool.left if (each.numbers < 0).any() and not each.is_dbm
    }
    if parts in ({"i", "q"}, {"re", "im"}, {"real", "imag"}):
        raise InputError("it holds IQ samples, not levels; save them as one complex array, or raw")
    layout = _layout(pool, place, times) if place else "wide"
    if layout == "wide" or not place:
        sift_strangers(pool)
        for each in times.unheaded[-1:] if seek and len(pool.left) == 1 else ():
            request.notes.add(
                f"if column {each.label} names each row's channel, give --channel-column "
                f"{each.flag_value}"
            )
        for each in pool.out if options.channel_column is None else ():
            if each.is_text and each.has_few_labels and (each.cycles or each.says is Says.OTHER):
                request.notes.doubt(
                    f"column {each.label} may name several sensors, whose rows were played as one "
                    "sensor's slots; split the file or, if it does not, give --channel-column none"
                )
        pool.say_left_out("" if level else "; to play it, name it in --channels")
        return Roles("wide", pool.left, times, None, [c for c in pool.out if c.is_constant][:8])
    if layout == "long":
        request.notes.add(
            f"a row was taken for one reading, with its channel in column {place.label} and its "
            f"value in column {pool.left[0].label}; if not, give --channel-column, --level-column"
        )
        keys = [*times.clocks, *times.numbers, place]
        for each in pool.out if len(keys) > 1 else ():
            if 1 < each.distinct <= 16 and places.tells_apart(each, keys):
                request.notes.add(
                    f"a time and a channel come again for each value of column {each.label}, and "
                    "all were read as one sensor's; to keep them apart, split the file"
                )
    else:
        request.notes.add(
            f"a row was taken for the channel in column {place.label}, and each of "
            f"{len(pool.left):,} columns for a sweep; to read just one, give --level-column"
        )
        times = TimeColumns([], [])
    pool.say_left_out("")
    return Roles(layout, pool.left, times, place)


def _layout(pool: Pool, place: Column, times: TimeColumns) -> Layout:
    # An empty sweep, headed like the others, is a missed slot.
    pool.drop("it is empty", lambda each: each.is_empty and not pool.has_kin(each))
    if family := place.heading.family:
        pool.drop("another column gives the channel", lambda each: each.heading.family == family)
    values = pool.left
    named = [each for each in values if each.says is Says.LEVEL]
    named = [each for each in named if each.heading.sure] or named
    guessed = pool.request.options.channel_column is None
    if (
        guessed
        and place.is_constant
        and len(values) > 1
        and (not named or sum(c.is_dbm for c in values) > 4)
    ):
        pool.out[place] = "it never changes"
        return "wide"
    if len(values) == 1 or (len(named) == 1 and not any(map(pool.has_kin, values))):
        pool.drop("another column gives the level", lambda each: each not in named)
        return "long"
    timed = times.clocks or any(each.name or each.is_epoch for each in times.numbers)
    summaries = all(each.says is Says.OTHER and not each.heading.family for each in values)
    if place.distinct == len(place.keys) and not (timed or summaries):
        return "by frequency"
    raise InputError(
        f"its column {place.label} names channels, but several could hold their levels: "
        f"{labels(named or values)}. If a row is one reading, choose, as in --level-column "
        f"{(named or values)[0].flag_value}; if it is a slot, with a column for each channel, "
        "give --channel-column none"
    )
