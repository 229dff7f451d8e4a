"""Turns a grid, in any of the three layouts, into slots of channels."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.slot.arrays import Floats
from cradio.traces import timeline
from cradio.traces.reading import Notes, Reading, Request, listed
from cradio.traces.tables import long, settings
from cradio.traces.tables.evidence import Column
from cradio.traces.tables.grid import Grid
from cradio.traces.tables.meaning import Meaning
from cradio.traces.tables.roles import Roles, find_roles
from cradio.traces.tables.rows import MAX_HELD_BYTES, Rows, hold, without_footer
from cradio.traces.tables.selection import Selection, Source, select
from cradio.traces.tables.stamps import Stamps
from cradio.traces.text.clock import Clock
from cradio.traces.text.times import from_epoch, is_time
from cradio.traces.text.values import parse_cell

_OPTIONS = ("transpose", "time_column", "channel_column", "level_column", "no_reading")
_FEW_ROWS = 32
_PIECE_CELLS = 1 << 19


def read(grid: Grid, request: Request) -> Reading:
    return _Table(grid, find_roles(grid, request), request).reading()


class _Table:
    def __init__(self, grid: Grid, roles: Roles, request: Request) -> None:
        self._grid, self._roles, self._request, self._notes = grid, roles, request, request.notes
        self._stamps, self._keys = Stamps(roles.times, request.notes), long.Keys(request.notes)
        self._seconds, self._timed = self._stamps.seconds, self._stamps.timed
        self._selection: Selection | None = None
        self._played = roles.values
        self._watch: settings.Watch | None = None
        if roles.layout == "wide":
            names = [each.name or f"ch{order}" for order, each in enumerate(roles.values)]
            axis, self._watch = settings.follow(grid, roles, request)
            headed = any(each.name for each in roles.values)
            source = Source(names, grid.recorded, axis, headed=headed)
            self._selection = select(source, request)
            self._played = [roles.values[at] for at in self._selection.columns]
        self._wanted = np.array([each.at for each in self._played])
        self._meaning = Meaning(
            grid.sample.kinds[:, self._wanted],
            grid.sample.values[:, self._wanted],
            [(each.label, each.heading) for each in self._played],
            request,
            title=grid.title,
            as_written=bool(grid.recorded),
        )

    def reading(self) -> Reading:
        grid, layout, meaning = self._grid, self._roles.layout, self._meaning
        batches = without_footer(self._rows(), self._notes)
        first, whole = hold(batches, self._needs_all, grid.live and layout != "by frequency")
        if first is None:
            raise InputError("it holds no whole slot; record for longer")
        meaning.learn(first.values)
        if self._selection:
            selection, first = self._selection, self._wide(first, whole, self._selection)
            slots: Iterator[Rows] = chain(_pieces(first), batches)
        else:
            names = list(self._keys.names)
            if layout == "long":
                first, names, slots = self._long(first, whole, names, batches)
            else:
                first = self._by_frequency(first, whole, names)
                slots = _pieces(first)
            assert self._roles.place is not None
            selection = select(Source(names, given_by=self._roles.place.heading), self._request)
            slots = (Rows(each.values[:, selection.columns], each.times) for each in slots)
        _refuse_histogram(first.values)
        if meaning.holds_states and selection.combine:
            raise InputError("states cannot be summed into wider channels; name columns instead")
        counter = self._roles.times.counter
        numbered = counter is not None and counter.jitter == 1 and layout == "wide"
        rows = (
            (selection.levels(meaning.levels(values)), times if self._timed or numbered else None)
            for values, times, _ in slots
        )
        return Reading(
            grid.format,
            selection.channels,
            rows,
            holds_states=meaning.holds_states,
            times="recorded" if grid.recorded else "timestamps" if self._timed else "row numbers",
            time_unit=self._seconds,
            unit=meaning.unit,
            unit_is_assumed=meaning.unit_is_assumed,
            span_hz=selection.span_hz,
            options_used=(*_OPTIONS, "one_means" if meaning.holds_states else "level_unit"),
            least_slots=grid.rows if layout == "wide" and not whole else None,
        )

    def _rows(self) -> Iterator[Rows]:
        place = self._roles.place
        for batch in self._grid.batches(self._wanted):
            if not len(batch.values):
                continue
            rows = Rows(self._meaning.convert(batch), self._stamps.of(batch))
            if self._watch:
                self._watch.check(batch, rows.times)
            if place:
                keys = self._keys.number(
                    (batch.texts if place.is_text else batch.numbers)(place.at)
                )
                rows = rows._replace(keys=keys)
                if len(lacking := np.flatnonzero(keys < 0)):
                    what = "rows that name no channel, skipped"
                    self._notes.count(what, len(lacking), batch.place(lacking[0]))
                    rows = rows.take(keys >= 0)
            yield rows

    def _needs_all(self, first: Rows) -> bool:
        if self._roles.layout == "by frequency":
            return True
        if self._roles.layout == "long" and long.lacks_channels(first):
            return True
        if first.times is None or self._grid.recorded:
            return False
        if first.keys is not None:
            return long.needs_sorting(first)
        if ((steps := np.diff(times := first.stamps)) < 0).any():
            return timeline.is_unsorted(times)
        # A table that was sorted by a column of states starts out in order, with rows missing.
        constant = (first.values == first.values[0]).all(axis=0).any()
        patchy = timeline.even_steps(steps) < 0.95 * np.count_nonzero(steps)
        return bool(constant and patchy) and not self._grid.live

    def _check_order(self, first: Rows) -> None:
        """Of a table that is too long to be sorted."""
        if first.times is not None and not self._grid.recorded:
            steps = np.diff(first.stamps)
            if 4 * np.count_nonzero(steps < 0) > np.count_nonzero(steps) > _FEW_ROWS:
                raise InputError(
                    f"its rows are out of order, and only a file of up to {MAX_HELD_BYTES >> 20} "
                    "MiB of values can be sorted; save it oldest first, or give --time-column none"
                )

    def _wide(self, first: Rows, whole: bool, selection: Selection) -> Rows:
        rows, width = self._grid.sample.kinds.shape
        options = self._request.options
        if rows < min(width, _FEW_ROWS) and not (options.transpose or self._timed):
            self._notes.add(
                f"each column ({listed([each.name for each in selection.channels], 2)}) "
                "was taken for a channel, though they outnumber the rows; if each row is a "
                "channel, give --transpose"
            )
        if not whole:
            self._check_order(first)
        elif first.times is not None and not self._grid.recorded:
            first = _sorted(first, self._notes)
        return first

    def _long(
        self, first: Rows, whole: bool, names: list[str], batches: Iterator[Rows]
    ) -> tuple[Rows, list[str], Iterator[Rows]]:
        if whole:
            first = long.arrange(first, self._notes)
        elif len(names) > 1 and long.lacks_channels(first) and not self._grid.live:
            raise InputError(
                f"it lists its channels in turn, and only {MAX_HELD_BYTES >> 20} MiB of readings "
                "can be put side by side; save it sorted by time"
            )
        else:
            self._check_order(first)
        gatherer = long.Slots(first, names, self._notes)
        slots = gatherer.gather(chain(_pieces(first), batches))
        # The slots of the rows that are held, and no more, since a pipe may be slow.
        head = [next(slots)]
        if whole:
            head = [hold(chain(head, slots), lambda _: False, live=False)[0] or head[0]]
        return head[0], gatherer.names, chain(head, slots)

    def _by_frequency(self, rows: Rows, whole: bool, names: list[str]) -> Rows:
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
        times = _times_in(self._played)
        self._timed, self._seconds = times is not None, 1.0
        return _sorted(Rows(rows.values.T, times), self._notes)


def _sorted(rows: Rows, notes: Notes) -> Rows:
    if rows.times is None or not timeline.is_unsorted(rows.stamps):
        return rows
    return rows.take(timeline.time_order(rows.stamps, notes))


def _pieces(rows: Rows) -> Iterator[Rows]:
    step = max(1, _PIECE_CELLS // rows.values.shape[1])
    return (rows.take(slice(at, at + step)) for at in range(0, len(rows.values), step))


def _times_in(columns: Sequence[Column]) -> Floats | None:
    """The times that head the sweeps, in seconds."""
    headings = [each.name.encode() for each in columns]
    if all(map(is_time, headings[:3])):
        return timeline.filled(Clock().read([np.array(headings, "S64")]))
    times = np.array([from_epoch(parse_cell(each)[1]) for each in headings])
    return times if np.isfinite(times).all() else None


def _refuse_histogram(slots: NDArray[Any]) -> None:
    """Pairs of a level and a count look like slots, of which every second is one flat step."""
    steps = slots[:_FEW_ROWS:2].astype(np.float64)
    if len(steps) >= 8 and slots.shape[1] > 1 and np.isfinite(steps).all():
        rises = np.diff(steps[:, 0])
        if (steps == steps[:, :1]).all() and ((rises > 0).all() or (rises < 0).all()):
            raise InputError(
                "it is a histogram, with pairs of a level and a count, and has no order in time; "
                "record the levels themselves"
            )
