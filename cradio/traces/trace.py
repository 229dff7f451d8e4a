"""A recording as blocks of states, whatever its format."""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Final, Self

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.sensing.drift import Drift
from cradio.sensing.threshold import states_of
from cradio.slot.blocks import Block
from cradio.slot.channels import UNKNOWN, Channel
from cradio.traces import formats
from cradio.traces.options import TraceOptions
from cradio.traces.plans import describe
from cradio.traces.reading import Notes, Request, listed
from cradio.traces.stream import Files
from cradio.traces.text.times import TIMES_USED

CALIBRATION_SLOTS: Final = 50_000
CALIBRATION_LEVELS: Final = 1 << 21
"""An automatic threshold comes from the first slots, up to either of these counts."""
PATIENCE_SECONDS: Final = 10.0
"""How long a slow pipe is read ahead, before its slots are handed on as they come."""

_BLOCK_ROWS = 1 << 15
_GAP_CELLS = 1 << 17


class Trace:
    """It can be read once. Every error is an InputError that names the file."""

    def __init__(self, path: Path, options: TraceOptions, plan: Sequence[Channel] = ()) -> None:
        """The path "-" is standard input. `plan` is the `[[channels]]` of the settings, if any."""
        self.name = "standard input" if str(path) == "-" else str(path)
        self._options, self._notes = options, Notes()
        self._files = Files(self._notes)
        self._ahead: deque[NDArray[Any] | int] = deque()
        self._waited = 0.0
        self._drift: Drift | None = None
        with self._named():
            self._reading = reading = formats.read(
                path, self._files, Request(options, plan, self._notes)
            )
            self._read_ahead(TIMES_USED)
            if not self._ahead:
                raise InputError("it holds no whole slot; record for longer, or shorten --slot")
        self.format, self.channels = reading.format, reading.channels
        self.span_hz, self.unit = reading.span_hz, reading.unit
        self.slot_seconds = options.slot or reading.slot_seconds()
        self.has_levels = not reading.holds_states
        self.thresholds_db: NDArray[np.float64] | None = None
        """For each channel. An automatic one is there after `calibrate`."""
        heeded = {"channels", "slot", "format", *reading.options_used}
        if self.has_levels:
            heeded.add("threshold_db")
            if options.threshold_db is not None:
                self.thresholds_db = np.full(len(self.channels), options.threshold_db)
        for name in options.model_dump(
            include=set(TraceOptions.model_fields), exclude_defaults=True
        ):
            if name not in heeded:
                flag = name.removesuffix("_db").replace("_", "-")
                self._notes.add(f"--{flag} does not apply to this recording, and was ignored")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._files.close()

    @property
    def notices(self) -> list[str]:
        """What was skipped or assumed so far."""
        return [*self._notes, *(self._drift.remarks() if self._drift else ())]

    @property
    def doubts(self) -> list[str]:
        """Why the reading may be wrong, so far. Each sentence names the flag that settles it."""
        return []

    @property
    def fraction(self) -> float | None:
        """How much of the file has been read; None for a pipe."""
        return self._files.fraction

    @property
    def is_pipe(self) -> bool:
        return self._files.live

    @property
    def threshold_db(self) -> float | None:
        """That of the narrowest channel, where an automatic one follows the channels' widths."""
        return None if self.thresholds_db is None else float(self.thresholds_db.min())

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.close()
            named = str(error).startswith("cannot read")
            raise InputError(str(error) if named else f"{self.name}: {error}") from None

    def _held(self) -> list[NDArray[Any]]:
        return [rows for rows in self._ahead if not isinstance(rows, int)]

    def _read_ahead(self, slots: int) -> None:
        slots = min(slots, CALIBRATION_LEVELS // len(self._reading.channels))
        slots -= sum(map(len, self._held()))
        while slots > 0 and not (self._ahead and self._waited > PATIENCE_SECONDS):
            began, working = time.monotonic(), time.thread_time()
            if (rows := next(self._reading.rows, None)) is None:
                return
            if isinstance(rows, int) or len(rows):
                self._ahead.append(rows)
                slots -= 0 if isinstance(rows, int) else len(rows)
            if self.is_pipe:
                self._waited += time.monotonic() - began - (time.thread_time() - working)

    def calibrate(self) -> None:
        """Choose the threshold, if none was given. `blocks` does it too."""
        if not self.has_levels or self._options.threshold_db is not None or self._drift:
            return
        with self._named():
            self._read_ahead(CALIBRATION_SLOTS)
        most = min(CALIBRATION_SLOTS, CALIBRATION_LEVELS // len(self.channels))
        offsets = np.zeros(len(self.channels)) + (self._reading.noise_offsets_db or 0)
        levels = np.concatenate(self._held())[:most]
        self._drift = Drift(levels, offsets)
        if self.thresholds_db is not None:  # it was kept from an earlier pass
            return
        chosen = self._drift.threshold
        self.thresholds_db = chosen.threshold_db + offsets
        wider = " (more for wider channels)" if offsets.any() else ""
        floor = "" if chosen.floor_db is None else f", over a noise floor of {chosen.floor_db:.1f}"
        self._notes.add(
            f"the threshold of {chosen.threshold_db:g} {self.unit}{wider} was chosen from "
            f"slots 1 to {len(levels):,}{floor}; give your own with --threshold"
        )
        if chosen.doubt:
            self._notes.add(f"{chosen.doubt}; look at them with cradio inspect --plot")

    def blocks(self, most_cells: int | None = None) -> Iterator[Block]:
        """With `most_cells`, a file is refused as soon as it is seen to have more states."""
        self.calibrate()
        slot, read = 1, 0
        unseen = np.ones(len(self.channels), np.bool_)
        with self._named():
            while True:
                rows = self._ahead.popleft() if self._ahead else next(self._reading.rows, None)
                if rows is None:
                    break
                if most_cells and not isinstance(rows, int):
                    self._check_size(read := read + len(rows), most_cells)
                for block in self._blocks_of(slot, rows):
                    if block.states.min() == UNKNOWN:
                        holes = block.states == UNKNOWN
                        unseen &= holes.all(axis=0)
                        what = "states with no data, which count as neither idle nor busy"
                        place = f"slot {slot + holes.any(axis=1).argmax()}"
                        self._notes.count(what, int(np.count_nonzero(holes)), place)
                    else:
                        unseen[:] = False
                    slot += len(block.states)
                    yield block
            names = listed([self.channels[each].name for each in np.flatnonzero(unseen)])
            if unseen.all() and self.span_hz:
                said = "".join(f". Note: {each}" for each in self._notes if "unknown" in each)
                raise InputError(
                    f"it has no data for {names}; give channels that lie within "
                    f"{describe(self.span_hz)} and are no narrower than its bins{said}"
                )
            if unseen.any():
                covers = f"; it covers {describe(self.span_hz)}" if self.span_hz else ""
                self._notes.add(f"the recording has no data at all for {names}{covers}")

    def _check_size(self, slots_read: int, most_cells: int) -> None:
        width, slots = len(self.channels), self._reading.least_slots or 0
        if not slots and self.fraction and slots_read * width >= most_cells / 128:
            slots = round((slots_read + sum(map(len, self._held()))) / self.fraction)
        if slots * width > most_cells:
            raise InputError(
                f"it has about {slots:,} slots of {width:,} channels, over the {most_cells:,} "
                "states that are held in memory; take a part of it with --slots or --channels"
            )

    def _blocks_of(self, slot: int, rows: NDArray[Any] | int) -> Iterator[Block]:
        if not isinstance(rows, int):
            for start in range(0, len(rows), _BLOCK_ROWS):
                yield self._block(slot + start, rows[start : start + _BLOCK_ROWS])
            return
        step = max(1, _GAP_CELLS // len(self.channels))
        for start in range(0, rows, step):
            shape = (min(step, rows - start), len(self.channels))
            levels = np.full(shape, np.nan, np.float32) if self.has_levels else None
            yield Block(slot + start, np.full(shape, UNKNOWN, np.int8), levels)

    def _block(self, slot: int, rows: NDArray[Any]) -> Block:
        if self.thresholds_db is None:
            return Block(slot, rows)
        steady = rows
        if self._drift and (shifts := self._drift.shifts_db(rows)).any():
            steady = rows - shifts[:, None]
        return Block(slot, states_of(steady, self.thresholds_db), rows)
