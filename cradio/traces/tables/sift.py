"""Leaves out the columns that are no states or levels of a channel: positions, totals, flags."""

import numpy as np

from cradio.traces.tables.evidence import ENOUGH_ROWS, Column
from cradio.traces.tables.headings import Says, number_in
from cradio.traces.tables.pool import IS_TEXT, Pool, labels
from cradio.traces.tables.selection import unit_by_plan


def sift(pool: Pool) -> None:
    pool.drop(IS_TEXT, lambda each: each.is_text, even_all=True)
    if any(each.name for each in pool.left):
        blank = {each for each in pool.left if each.is_empty and not each.name}
        edge = min((each.at for each in blank if each.at > pool.left[0].at), default=len(pool.all))
        pool.drop("it is empty", blank.__contains__)
        pool.drop(
            "it is a note beside the table",
            lambda each: each.at > edge and 4 * (len(each.numbers) + each.words) < len(each.values),
        )
    # One family is the channels whatever its word, as node1, node2 or max_ch11, max_ch15.
    families = {each.heading.family for each in pool.left if pool.has_kin(each)}
    pool.drop(
        "its heading names something else",
        lambda each: (
            each.says is Says.OTHER
            and families != {each.heading.family}
            and (each.heading.sure or not each.swings)
        ),
    )
    # A column of nothing but 0 may be either.
    states = [each for each in pool.left if each.is_binary and (each.words or 1 in each.readings)]
    levels = [each for each in pool.left if not (each.is_binary or each.is_empty)]
    if _are_levels(pool, states, levels):
        _among_levels(pool, levels)
    elif states:
        _among_states(pool, states)


def _are_levels(pool: Pool, states: list[Column], levels: list[Column]) -> bool:
    if not (levels and states) or pool.request.options.threshold_db is not None:
        return bool(levels)
    dbm = [each for each in levels if each.is_dbm]
    if any(map(pool.has_kin, dbm)) and not any(map(pool.has_kin, states)):
        return True
    if dbm or any(each.heading.decibels or each.heading.linear for each in levels):
        return len(levels) >= len(states) or any(each.says is Says.LEVEL for each in dbm)
    return len(levels) > len(states)


def _among_levels(pool: Pool, levels: list[Column]) -> None:
    dbm = [each for each in levels if each.is_dbm]
    kin = {each.heading.family for each in dbm or levels} - {""}

    def is_flag(each: Column) -> bool:
        if not each.is_binary or each.heading.family in kin or min(each.readings, default=0) < -10:
            return False
        apart = dbm or all(other.readings[0] > 3 for other in levels if other.readings)
        return bool(each.words or (1 in each.readings and (apart or each.says is Says.LEVEL)))

    pool.drop("it holds states among levels", is_flag)
    if dbm:
        usual = float(np.median([each.middle for each in dbm]))
        jitter = float(np.median([each.jitter for each in dbm[:16]]))

        def is_unlike(each: Column) -> bool:
            if each.is_empty or each.is_binary or each.heading.family in kin:
                return False
            if abs(each.middle) > 250 or (each.is_unsigned and (usual < -45 or each.cycles)):
                return True
            return each in suspects and each.distinct > 4 and each.jitter < jitter / 100

        suspects = set(pool.suspects())
        pool.drop("its values are unlike the levels", is_unlike)
    outer = {*pool.left[:1], *pool.left[-3:]}
    pool.drop(
        "it is made from the other columns",
        lambda each: each in outer and not pool.has_kin(each) and _is_derived(each, pool.left),
    )


def _among_states(pool: Pool, states: list[Column]) -> None:
    kin = {each.heading.family for each in states} - {""}

    def is_number(each: Column) -> bool:
        if each.is_binary or each.is_empty or each.heading.family in kin:
            return False
        return len(each.values) > 3 or each.is_dbm  # in fewer rows, it may be damage

    pool.drop("it holds other numbers among states", is_number)
    if not all(each.words for each in states):  # as the N after a latitude
        pool.drop("it never changes", lambda each: each.all_flags and not np.ptp(each.values))


def _is_derived(column: Column, columns: list[Column]) -> bool:
    """Whether it is the sum, mean, median, highest or lowest of those before or after it."""
    at = columns.index(column)
    others = np.array([each.values for each in (columns[:at] if at > 1 else columns[at + 1 :])])
    if len(others) < 2 or column.distinct < 8:
        return False
    with np.errstate(all="ignore"):
        power = 10 ** (others / 10)
        made = [how(others, axis=0) for how in (np.sum, np.mean, np.median, np.max, np.min)]
        made += [10 * np.log10(how(power, axis=0)) for how in (np.sum, np.mean)]
        near = min(0.51, column.jitter / 4)
        return any(np.mean(np.abs(each - column.values) <= near) > 0.95 for each in made)


def sift_strangers(pool: Pool) -> None:
    """In a wide table, the columns that are headed unlike the rest, or that never change."""
    kin = [each for each in pool.left if pool.has_kin(each)]
    if len(pool.left) / 2 < len(kin) < len(pool.left):
        numbers = np.array([found[0] for each in kin if (found := number_in(each.name))])
        planned = len(numbers) and numbers.min() > 233 and unit_by_plan(numbers, pool.request)
        usual = float(np.median([each.spread for each in kin[:16]]))

        def is_stranger(each: Column) -> bool:
            # One that keeps to one class, as a noise floor does, shows nothing of a channel.
            narrow = len(each.readings) >= ENOUGH_ROWS and each.spread < usual / 2
            return not each.heading.family and bool(planned or narrow or each.is_quiet)

        pool.drop("it is headed unlike the channels", is_stranger)
    # A steady carrier is smooth too, so these are kept.
    noisy = [each for each in pool.suspects() if each.swings]
    grain = min((float(np.quantile(np.abs(np.diff(c.numbers)), 0.25)) for c in noisy), default=0)

    def is_doubtful(each: Column) -> bool:
        still = each is pool.left[-1] and len(each.keys) >= ENOUGH_ROWS and each.is_constant
        return 2 * len(kin) > len(pool.left) or still or (each.is_quiet and each.jitter < grain / 2)

    doubtful = [c for c in pool.suspects() if c.name and not pool.has_kin(c) and is_doubtful(c)]
    if 0 < len(doubtful) < len(pool.left):
        pool.request.notes.doubt(
            f"column {labels(doubtful)} was taken for a channel, though it is headed unlike the "
            "others or hardly changes; if it is none, name the channels with --channels"
        )
