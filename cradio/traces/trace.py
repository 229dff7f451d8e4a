"""A recording as blocks of states, whatever its format."""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.sensing.drift import Drift
from cradio.sensing.threshold import states_of
from cradio.slot.arrays import Floats
from cradio.slot.blocks import Block
from cradio.slot.channels import BUSY, UNKNOWN, Channel
from cradio.traces import formats, plausibility
from cradio.traces.options import TraceOptions
from cradio.traces.plans import describe
from cradio.traces.reading import Notes, Request, listed
from cradio.traces.stream import Files
from cradio.traces.timeline import TIMES_USED, Timeline

CALIBRATION_SLOTS: Final = 50_000
CALIBRATION_LEVELS: Final = 1 << 21
"""An automatic threshold comes from the first slots, up to either of these counts."""
PATIENCE_SECONDS: Final = 10.0
"""How long a slow pipe is read ahead, before its slots are handed on as they come."""

_UNKNOWN_STATES = "states with no data, which count as neither idle nor busy"
_NAMED_PARTS = ("npz", "mat", "hdf5", "xlsx", "json", "key_value")
_BLOCK_ROWS = 1 << 15
_GAP_CELLS = 1 << 17


class Trace(AbstractContextManager["Trace"]):
    """It can be read once. Every error is an InputError that names the file."""

    def __init__(
        self,
        path: Path,
        options: TraceOptions,
        plan: Sequence[Channel] = (),
        *,
        keep_times: bool = False,
    ) -> None:
        """The path "-" is standard input. `plan` is the `[[channels]]` of the settings, if any."""
        self.name = "standard input" if str(path) == "-" else str(path)
        self._options, self._notes = options, Notes()
        self._files = Files(self._notes)
        request = Request(options, plan, self._notes)
        self._ahead: deque[NDArray[Any] | int] = deque()
        self._waited, self._slots, self._calibrated = 0.0, 0, False
        self._drift: Drift | None = None
        with self._reading_the_file():
            self._reading = reading = formats.read(path, self._files, request)
            self.is_pipe = self._files.live
            self._timeline = Timeline(reading, request, keep_times=keep_times)
            self._rows = self._timeline.rows()
            self._read_ahead(TIMES_USED)
            if not self._ahead:
                raise InputError("it holds no whole slot; record for longer, or shorten --slot")
        self.format, self.channels = reading.format, reading.channels
        self.span_hz, self.unit, self.rewards = reading.span_hz, reading.unit, reading.rewards
        self.slot_seconds = options.slot or reading.slot_seconds() or self._timeline.slot_seconds()
        self.has_levels = not reading.holds_states
        self.thresholds_db: Floats | None = None
        """One for each channel. An automatic threshold is set by `calibrate`."""
        if self.has_levels and (given := options.threshold_db) is not None:
            negated = options.level_unit == "negated-db" and "level_unit" in reading.options_used
            self.thresholds_db = np.full(len(self.channels), -abs(given) if negated else given)
        heeded = {"channels", "slot", "format", *reading.options_used}
        heeded |= {*["threshold_db"] * self.has_levels, *["array"] * (self.format in _NAMED_PARTS)}
        for name, field in TraceOptions.model_fields.items():
            if name not in heeded and getattr(options, name) != field.default:
                flag = name.removesuffix("_db").replace("_", "-")
                self._notes.add(f"--{flag} does not apply to this recording, and was ignored")

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._files.close()

    @property
    def doubts(self) -> list[str]:
        """Why the reading may be wrong, so far. Each sentence names the flag that settles it."""
        return [*self._timeline.doubts(), *self._notes.doubts.values()]

    @property
    def notices(self) -> list[str]:
        """The doubts, and then what was skipped or assumed so far."""
        drift = self._drift.remarks() if self._drift else []
        return [*self._timeline.doubts(), *self._notes, *drift]

    @property
    def times(self) -> Floats | None:
        """Each slot's time in seconds: the file's own with `keep_times`, or else from 0."""
        if (times := self._timeline.times(self._slots)) is not None or not self.slot_seconds:
            return times
        return np.arange(self._slots, dtype=np.float64) * self.slot_seconds

    @property
    def fraction(self) -> float | None:
        """How much of the file has been read; None for a pipe."""
        return self._files.fraction

    @property
    def threshold_db(self) -> float | None:
        """The lowest of the thresholds, which is that of the narrowest channel."""
        return None if self.thresholds_db is None else float(self.thresholds_db.min())

    @contextmanager
    def _reading_the_file(self) -> Iterator[None]:
        """Names the file in errors. NaN and overflow are usual in recordings, so do not warn."""
        try:
            with np.errstate(all="ignore"):
                yield
        except InputError as error:
            self.close()
            name = "" if str(error).startswith("cannot read") else f"{self.name}: "
            doubts = "".join(f". Note: {each}" for each in self._notes.doubts.values())
            raise InputError(f"{name}{error}{doubts}") from None

    def _held(self) -> list[NDArray[Any]]:
        return [rows for rows in self._ahead if not isinstance(rows, int)]

    def _read_ahead(self, slots: int) -> None:
        slots = min(slots, CALIBRATION_LEVELS // len(self._reading.channels))
        slots -= sum(map(len, self._held()))
        while slots > 0 and not (self._ahead and self._waited > PATIENCE_SECONDS):
            began, working = time.monotonic(), time.thread_time()
            if (rows := next(self._rows, None)) is None:
                return
            if isinstance(rows, int) or len(rows):
                self._ahead.append(rows)
                slots -= 0 if isinstance(rows, int) else len(rows)
            if self.is_pipe:
                self._waited += time.monotonic() - began - (time.thread_time() - working)

    def calibrate(self) -> None:
        """Check the first levels, and choose a threshold if none was given. `blocks` calls it."""
        if not self.has_levels or self._calibrated:
            return
        self._calibrated, given = True, self._options.threshold_db
        with self._reading_the_file():
            self._read_ahead(CALIBRATION_SLOTS if given is None else 0)
        most = min(CALIBRATION_SLOTS, CALIBRATION_LEVELS // len(self.channels))
        levels = np.concatenate(self._held())[:most]
        if self._reading.unit_is_assumed:
            plausibility.check_unit(levels, given, self._notes)
        if given is not None:
            return
        offsets = np.zeros(len(self.channels)) + (self._reading.noise_offsets_db or 0)
        self._drift = Drift(levels, offsets, in_db=self.unit.startswith("dB"))
        if self.thresholds_db is not None:  # the caller kept it from an earlier pass
            return
        chosen = self._drift.threshold
        self.thresholds_db = chosen.threshold_db + offsets
        wider = " (more for wider channels)" if offsets.any() else ""
        floor = "" if chosen.floor_db is None else f", over a noise floor of {chosen.floor_db:.1f}"
        self._notes.add(
            f"the threshold of {chosen.threshold_db:g} {self.unit}{wider} was chosen from "
            f"slots 1 to {len(levels):,}{floor}; give your own with --threshold"
        )
        from_iq = bool(self._reading.noise_offsets_db)
        plausibility.check_threshold(levels, self._drift, self._notes, from_iq=from_iq)

    def blocks(self, most_cells: int | None = None) -> Iterator[Block]:
        """With `most_cells`, a file is refused as soon as it is seen to have more states."""
        self.calibrate()
        rows_read = 0
        no_data = np.ones(len(self.channels), np.bool_)
        while (rows := self._next_rows()) is not None:
            if most_cells and not isinstance(rows, int):
                self._check_size(rows_read := rows_read + len(rows), most_cells)
            for block in self._blocks_of(rows):
                holes = block.states == UNKNOWN
                no_data &= holes.any() and holes.all(axis=0)
                place = f"slot {block.first_slot + holes.argmax() // len(no_data)}"
                self._notes.count(_UNKNOWN_STATES, np.count_nonzero(holes), place)
                self._slots += len(block.states)
                yield block
        names = listed([self.channels[each].name for each in np.flatnonzero(no_data)])
        if no_data.all() and self.span_hz:
            causes = "".join(f". Note: {each}" for each in self._notes if "unknown" in each)
            raise InputError(
                f"{self.name}: it has no data for {names}; give channels that lie within "
                f"{describe(self.span_hz)} and are no narrower than its bins{causes}"
            )
        if no_data.any():
            covers = f"; it covers {describe(self.span_hz)}" if self.span_hz else ""
            self._notes.add(f"the recording has no data at all for {names}{covers}")

    def _next_rows(self) -> NDArray[Any] | int | None:
        with self._reading_the_file():
            return self._ahead.popleft() if self._ahead else next(self._rows, None)

    def _check_size(self, slots_read: int, most_cells: int) -> None:
        width, slots = len(self.channels), self._reading.least_slots or 0
        if not slots and self.fraction and slots_read * width >= most_cells / 128:
            slots = round((slots_read + sum(map(len, self._held()))) / self.fraction)
        if slots * width > most_cells:
            raise InputError(
                f"{self.name}: it has about {slots:,} slots of {width:,} channels, over the "
                f"{most_cells:,} states that fit in memory; take a part with --slots or --channels"
            )

    def _blocks_of(self, rows: NDArray[Any] | int) -> Iterator[Block]:
        if isinstance(rows, int):
            step = max(1, _GAP_CELLS // len(self.channels))
            for start in range(0, rows, step):
                shape = (min(step, rows - start), len(self.channels))
                levels = np.full(shape, np.nan, np.float32) if self.has_levels else None
                yield Block(self._slots + 1, np.full(shape, UNKNOWN, np.int8), levels)
            return
        for start in range(0, len(rows), _BLOCK_ROWS):
            steady = piece = rows[start : start + _BLOCK_ROWS]
            if self.thresholds_db is None:
                yield Block(self._slots + 1, piece)
                continue
            if self._drift and (shifts := self._drift.shifts_db(piece)).any():
                steady = piece - shifts[:, None]
            states = states_of(steady, self.thresholds_db)
            if also_busy := self._reading.also_busy:
                states[also_busy(len(piece)) & (states != UNKNOWN)] = BUSY
            yield Block(self._slots + 1, states, piece)
