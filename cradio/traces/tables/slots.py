"""Turns a grid, in any of the three layouts, into slots of channels."""

import time
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.slot.arrays import Floats
from cradio.traces import timeline
from cradio.traces.reading import Notes, Reading, Request, listed
from cradio.traces.tables import long, recorded
from cradio.traces.tables.axes import ambiguous
from cradio.traces.tables.channels import Selection, Source, select, stated_axis
from cradio.traces.tables.columns import Column
from cradio.traces.tables.grid import MAX_HELD_BYTES, Batch, Grid, Rows
from cradio.traces.tables.headings import Role
from cradio.traces.tables.roles import find_roles
from cradio.traces.tables.values import ValueDecoder
from cradio.traces.text.times import Clock, from_epoch, is_time
from cradio.traces.text.values import parse_cell

_OPTIONS = ("transpose", "time_column", "channel_column", "level_column", "no_reading")
_FEW_ROWS, _FOOTER_ROWS = 32, 8
_HEAD_CELLS, _PIECE_CELLS = 1 << 17, 1 << 19
_LIVE_SECONDS = 2.0


class Table:
    def __init__(self, grid: Grid, request: Request) -> None:
        self._grid, self._request, self._notes = grid, request, request.notes
        roles = find_roles(grid, request)
        self._layout, self._columns, self._times, self._channel, constants = roles
        self._time_unit, self._timed = self._times.unit, self._times.timed
        self._numbering = long.ChannelNumbers(request.notes)
        self._selection: Selection | None = None
        # Columns that are constant in the first rows, and that change the meaning if they change.
        self._tuning: list[Column] = []
        self._may_name_channels: Sequence[Column] = []
        self._last_time = np.nan
        if self._layout == "wide":
            names = [each.name or f"ch{order}" for order, each in enumerate(self._columns)]
            headed = any(each.name for each in self._columns)
            source = Source(names, grid.recorded, self._axis(constants), headed)
            self._selection = select(source, request)
            self._columns = [self._columns[at] for at in self._selection.columns]
        self._decoder = ValueDecoder(grid, self._columns, request)

    def _axis(self, constants: Sequence[Column]) -> Floats | None:
        """The frequencies of the bins, where the preamble or constant columns state them."""
        count = len(self._columns)
        if (axis := stated_axis(self._grid.preamble, count)) is not None:
            return axis
        numbers = [each for each in constants if each.name and not each.is_text]
        tuning = [each for each in numbers if each.median >= 100 or each.heading.hertz]
        stated = "\n".join(f"{each.name}: {each.median:.12g}" for each in tuning)
        if count > 4 and (axis := stated_axis(stated, count)) is not None:
            self._tuning = tuning
        elif count <= 2 and self._request.options.channel_column is None:
            # In a long table that is sorted by channel, that column is constant at first.
            self._may_name_channels = constants
        return axis

    def read(self) -> Reading:
        grid, layout, decoder = self._grid, self._layout, self._decoder
        batches = _without_footer(self._rows(), self._notes)
        first, whole = _hold(batches, self._needs_all, grid.live and layout != "by frequency")
        decoder.learn(first.values)
        if selection := self._selection:
            first = self._wide(first, whole, selection)
            slots: Iterator[Rows] = chain(_pieces(first), batches)
        else:
            gather = self._long if layout == "long" else self._by_frequency
            first, names, slots = gather(first, whole, list(self._numbering.names), batches)
            heading = self._channel.heading if self._channel else None
            selection = select(Source(names, given_by=heading), self._request)
            slots = (Rows(each.values[:, selection.columns], each.times) for each in slots)
        _refuse_histogram(first.values)
        if decoder.holds_states and selection.combine:
            raise InputError("states cannot be summed into wider channels; name columns instead")
        counter = self._times.counter
        ordered = self._timed or (counter and counter.usual_step == 1 and layout == "wide")
        return Reading(
            grid.format,
            selection.channels,
            ((selection.levels(decoder.levels(v)), t if ordered else None) for v, t, _ in slots),
            holds_states=decoder.holds_states,
            times="recorded" if grid.recorded else "timestamps" if self._timed else "row numbers",
            time_unit=self._time_unit,
            span_hz=selection.span_hz,
            unit=decoder.unit,
            unit_is_assumed=not (self._request.options.level_unit or grid.recorded),
            options_used=(*_OPTIONS, "one_means" if decoder.holds_states else "level_unit"),
            rewards=recorded.rewards(grid.preamble) if grid.recorded else None,
            slot_seconds=lambda: recorded.slot_seconds(grid.preamble),
            least_slots=grid.rows if layout == "wide" and not whole else None,
        )

    def _rows(self) -> Iterator[Rows]:
        for batch in self._grid.batches(np.array([each.at for each in self._columns])):
            if not len(batch.values):
                continue
            rows = Rows(self._decoder.convert(batch), self._times.read(batch))
            self._check_constants(batch, rows.times)
            if self._channel:
                keys = self._numbering.number(self._channel.cells(batch))
                rows = rows._replace(keys=keys)
                if len(lacking := np.flatnonzero(keys < 0)):
                    what = "rows that name no channel, skipped"
                    self._notes.count(what, len(lacking), batch.place(lacking[0]))
                    rows = rows.take(keys >= 0)
            yield rows

    def _check_constants(self, batch: Batch, times: Floats | None) -> None:
        def changes(column: Column) -> list[int]:
            cells = column.cells(batch)
            return list(np.flatnonzero((cells != column.keys[0]) & (cells == cells))[:1])

        for each in self._tuning:
            for row in changes(each):
                raise InputError(
                    f"{batch.place(row)} changes column {each.label}, and so the frequencies "
                    "of its bins; split the file there"
                )
        restarts = times is not None and (np.diff(times, prepend=self._last_time) < 0).any()
        for each in self._may_name_channels:
            numbered = times is None and not each.is_text and each.role is not Role.OTHER
            if (restarts or numbered) and changes(each):
                raise ambiguous(each, self._columns[0])
        self._last_time = np.nan if times is None else times[-1]

    def _needs_all(self, first: Rows) -> bool:
        """Whether the first rows show that the table must be held whole, to be rearranged."""
        if self._layout == "by frequency" or (self._channel and long.lacks_channels(first)):
            return True
        if first.times is None or self._grid.recorded:
            return False
        if first.keys is not None:
            return long.needs_sorting(first)
        if ((steps := np.diff(first.stamps)) < 0).any():
            return timeline.is_unsorted(first.stamps)
        # A table that was sorted by a column of states starts out in order, with rows missing.
        constant = (first.values == first.values[0]).all(axis=0).any()
        patchy = constant and timeline.even_steps(steps) < 0.95 * np.count_nonzero(steps)
        return bool(patchy) and not self._grid.live

    def _sorted(self, rows: Rows, whole: bool) -> Rows:
        """A table that is too long to be held `whole` is refused if it needs sorting."""
        if rows.times is None or self._grid.recorded:
            return rows
        if whole and timeline.is_unsorted(rows.stamps):
            return rows.take(timeline.time_order(rows.stamps, self._request))
        steps = np.diff(rows.stamps)
        if not whole and 4 * np.count_nonzero(steps < 0) > np.count_nonzero(steps) > _FEW_ROWS:
            raise InputError(
                f"its rows are out of order, and only a file of up to {MAX_HELD_BYTES >> 20} "
                "MiB of values can be sorted; save it oldest first, or give --time-column none"
            )
        return rows

    def _wide(self, first: Rows, whole: bool, selection: Selection) -> Rows:
        rows, width = self._grid.sample.kinds.shape
        if rows < min(width, _FEW_ROWS) and not (self._request.options.transpose or self._timed):
            self._notes.add(
                f"each column ({listed([each.name for each in selection.channels], 2)}) "
                "was taken for a channel, though they outnumber the rows; if each row is a "
                "channel, give --transpose"
            )
        return self._sorted(first, whole)

    def _long(
        self, first: Rows, whole: bool, names: list[str], rest: Iterator[Rows]
    ) -> tuple[Rows, list[str], Iterator[Rows]]:
        """Returns the first slots, the names of the channels, and all the slots."""
        if not whole and len(names) > 1 and long.lacks_channels(first) and not self._grid.live:
            raise InputError(
                f"it lists its channels in turn, and only {MAX_HELD_BYTES >> 20} MiB of readings "
                "can be put side by side; save it sorted by time"
            )
        first = long.arrange(first, self._request) if whole else self._sorted(first, whole)
        gatherer = long.Gatherer(first, names, self._notes)
        slots = gatherer.gather(chain(_pieces(first), rest))
        # Unless the table is held whole, wait for no more than its first slots: a pipe may be slow.
        head = _hold(slots, lambda _: False, live=False)[0] if whole else next(slots)
        return head, gatherer.names, chain([head], slots)

    def _by_frequency(
        self, rows: Rows, whole: bool, names: list[str], _: Iterator[Rows]
    ) -> tuple[Rows, list[str], Iterator[Rows]]:
        if not whole:
            raise InputError(
                f"a table with a row for each channel can have {MAX_HELD_BYTES >> 20} MiB of "
                "values; save it with a row for each slot"
            )
        if len(names) < len(rows.values):
            raise InputError(
                "a channel comes again in it, with several columns of values; if a row is one "
                "reading, choose its column with --level-column"
            )
        headings = [each.name.encode() for each in self._columns]
        if all(map(is_time, headings[:3])):
            times = timeline.filled(Clock().read([np.array(headings, "S64")]))
        else:
            times = np.array([from_epoch(parse_cell(each)[1]) for each in headings])
        self._timed, self._time_unit = bool(np.isfinite(times).all()), 1.0
        slots = self._sorted(Rows(rows.values.T, times if self._timed else None), whole)
        return slots, names, _pieces(slots)


def _pieces(rows: Rows) -> Iterator[Rows]:
    step = max(1, _PIECE_CELLS // rows.values.shape[1])
    return (rows.take(slice(at, at + step)) for at in range(0, len(rows.values), step))


def _hold(
    batches: Iterator[Rows], needs_all: Callable[[Rows], bool], live: bool
) -> tuple[Rows, bool]:
    """The first rows, or as many as fit if `needs_all` of those; and whether they are all."""
    held: list[Rows] = []
    rows = cells = size = 0
    began, asked = time.monotonic(), False
    for batch in batches:
        held.append(batch)
        rows, cells = rows + len(batch.values), cells + batch.values.size
        size += sum(each.nbytes for each in batch if each is not None)
        enough = live and time.monotonic() - began > _LIVE_SECONDS
        if not asked and (cells >= _HEAD_CELLS or (live and rows >= timeline.TIMES_USED)):
            held, asked = [Rows.joined(held)], True
            enough = enough or not needs_all(held[0])
        if enough or size > MAX_HELD_BYTES:
            return Rows.joined(held), False
    if not held:
        raise InputError("it holds no whole slot; record for longer")
    return Rows.joined(held), True


def _without_footer(batches: Iterator[Rows], notes: Notes) -> Iterator[Rows]:
    """Leaves out a few last rows that have no time, if the rows before them all have one."""
    waiting: list[Rows] = []
    timed, begun = True, False
    for batch in batches:
        if batch.times is not None and timed:
            batch, waiting = Rows.joined([*waiting, batch]), []
            assert batch.times is not None
            known = np.flatnonzero(np.isfinite(batch.times))
            tail = batch.values[(end := int(known.max(initial=-1)) + 1) :]
            # An array that was allocated in advance may end in many rows that were never filled.
            unused = len(tail) <= _HEAD_CELLS and np.isnan(tail).all()
            timed = len(known) >= 0.9 * end and (len(tail) <= _FOOTER_ROWS or bool(unused))
            if timed and len(tail):
                batch, waiting = batch.take(slice(end)), [batch.take(slice(end, None))]
        if len(batch.values):
            begun = True
            yield batch
    if not begun:
        yield from waiting
    elif waiting:
        notes.count(
            "last rows with no time, taken for a footer and skipped", len(waiting[0].values)
        )


def _refuse_histogram(slots: NDArray[Any]) -> None:
    """Pairs of a level and a count look like slots, in every second of which all channels agree."""
    steps = slots[:_FEW_ROWS:2].astype(np.float64)
    if len(steps) >= 8 and slots.shape[1] > 1 and np.isfinite(steps).all():
        rises = np.diff(steps[:, 0])
        if (steps == steps[:, :1]).all() and ((rises > 0).all() or (rises < 0).all()):
            raise InputError(
                "it is a histogram, with pairs of a level and a count, and has no order in time; "
                "record the levels themselves"
            )
