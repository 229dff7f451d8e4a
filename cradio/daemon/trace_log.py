"""`cradio run --record`: every state that a running node hears, as a recorded trace.

Each slot has one row, and a cell is empty where its channel was not heard. Slots that were lost
to a full disk get empty rows once there is room again, so that row n stays slot n.

One file holds one list of channels at one slot length. When either changes, the trace continues in
the next file of the series heard.csv, heard-2.csv, ... A restart appends to the last of them.
"""

import asyncio
import contextlib
import fcntl
import itertools
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from cradio.background.log import log
from cradio.background.readahead import in_thread
from cradio.background.spool import Spool
from cradio.control.clock import DEFAULT_SLOT_SECONDS
from cradio.control.context import Context
from cradio.control.sink import Sink
from cradio.daemon.config import Config
from cradio.errors import InputError, file_error
from cradio.slot.channels import BUSY, UNKNOWN, States
from cradio.slot.messages import Decision, Missed, Observation
from cradio.slot.spectrum import Spectrum
from cradio.slot.stats import Stat
from cradio.storage.appendfile import write_whole
from cradio.traces.tables import recorded

MAX_QUEUED_SLOTS = 100_000
MAX_QUEUED_STATES = 1 << 25
_STATES_PER_WRITE = 1 << 16
_MAX_NOTICES = 16
_FIRST_LINES = f"# cradio trace {recorded.VERSION}\n# every slot of a run, each of".encode()


@dataclass(frozen=True, slots=True)
class _Layout:
    """What all the rows of one file have in common."""

    heading: bytes
    channels: int
    words: tuple[str, ...]
    """The cell for each state. The last is that for UNKNOWN, which is -1."""
    slot_seconds: float


class _Rows(NamedTuple):
    layout: _Layout
    slot: int
    time: float
    states: bytes | None
    """None where nothing was heard."""
    slots: int


class TraceLog(Sink):
    """The slot loop only queues a row. A thread formats it and writes it."""

    def __init__(self, path: Path, config: Config) -> None:
        super().__init__(None, Context(slot_seconds=config.settings.slot.duration))
        self._files = _Series(path, self.notices)
        self._live = config.source.kind.timed
        self._spool: Spool[_Rows] | None = None
        self._heard: States | None = None
        self._first: Decision | None = None
        self._slots = self._not_queued = 0
        # Only the spool's thread changes these.
        self._written = self._unwritten = 0
        self._next_slot: int | None = None

    async def open(self, spectrum: Spectrum) -> None:
        await self.reopen(self.context, spectrum)
        self._files.open(self._layout)
        self._capacity = min(MAX_QUEUED_SLOTS, MAX_QUEUED_STATES // len(spectrum.channels))
        self._spool = Spool(self._write, self._capacity)
        if len(spectrum.idle) > 2:
            self.notices.append("the trace says only whether each state is idle or busy")

    async def reopen(self, context: Context, spectrum: Spectrum) -> None:
        seconds = context.slot_seconds or spectrum.slot_seconds or DEFAULT_SLOT_SECONDS
        _, _, rest = recorded.heading(spectrum.channels).partition("\n")
        if len(rewards := spectrum.policy_rewards or spectrum.rewards) == 2 and rewards != (0, 1):
            # Some policies depend on the scale of the rewards, so `replay` tells them the same.
            rest = "# rewards: {!r} {!r}\n".format(*map(float, rewards)) + rest
        heading = _FIRST_LINES + f" {seconds:.9g} s\n{rest}".encode()
        words = (*("idle" if idle else "busy" for idle in spectrum.idle), "")
        layout = _Layout(heading, len(spectrum.channels), words, seconds)
        if self._spool is None or layout != self._layout:
            self._layout: _Layout = layout
        self._in_real_time = self._live or context.slot_seconds != 0

    def heard(self, states: States | None) -> None:
        self._heard = states

    def sensed(self, decision: Decision, outcome: Observation | Missed) -> None:
        self.links_sensed((decision,), (outcome,))

    def links_sensed(
        self, decisions: Sequence[Decision], outcomes: Sequence[Observation | Missed]
    ) -> None:
        heard, self._heard = self._heard, None
        states = np.full(self._layout.channels, UNKNOWN, np.int8) if heard is None else heard.copy()
        for decision, outcome in zip(decisions, outcomes, strict=True):
            if isinstance(outcome, Observation) and states[decision.channel] != BUSY:
                states[decision.channel] = outcome.state
        self._queue(decisions[0], states.tobytes(), 1)

    def skipped(self, first: Decision, count: int, seconds: float) -> None:
        self._queue(first, None, count)

    def links_skipped(self, firsts: Sequence[Decision], count: int, seconds: float) -> None:
        self._queue(firsts[0], None, count)

    def _queue(self, first: Decision, states: bytes | None, slots: int) -> None:
        self._slots += slots
        rows = _Rows(self._layout, first.slot, self._time_of(first), states, slots)
        if self._spool is None or not self._spool.put(rows):
            if not self._not_queued:
                log.error("the trace is not written fast enough", path=str(self._files.path))
            self._not_queued += slots

    def _time_of(self, decision: Decision) -> float:
        """A simulation or recording at full speed gets the times that its slots stand for."""
        if self._in_real_time:
            return decision.time
        first = self._first = self._first or decision
        return first.time + (decision.slot - first.slot) * self._layout.slot_seconds

    async def catch_up(self) -> None:
        spool = self._spool
        while spool and len(spool) > self._capacity // 4 and not spool.stuck:  # noqa: ASYNC110
            await asyncio.sleep(0.002)

    def _write(self, queued: list[_Rows]) -> None:
        expected = self._written + sum(rows.slots for rows in queued)
        self._next_slot = self._next_slot or queued[0].slot
        try:
            for layout, group in itertools.groupby(queued, key=lambda rows: rows.layout):
                lines = _lines(layout, group, self._next_slot)
                while batch := list(itertools.islice(lines, _STATES_PER_WRITE // layout.channels)):
                    self._files.write(layout, "".join(line for line, _ in batch).encode())
                    self._next_slot += len(batch)
                    self._written += sum(not lost for _, lost in batch)
        except (OSError, InputError) as error:
            self._unwritten += expected - self._written
            log.error("cannot write the trace", path=str(self._files.path), error=str(error))

    async def close(self) -> None:
        if self._spool is None or await asyncio.wrap_future(in_thread(self._spool.close)):
            self._files.close()
        if lost := self._slots - self._written:
            self.notices.append(
                f"{lost:,} of {self._slots:,} slots could not be written to {self._files.path}, "
                "because the disk was full or too slow; the rows that it holds are whole"
            )

    def stats(self) -> list[Stat]:
        return [
            Stat(
                "trace_dropped_slots_total",
                "Slots that the trace of --record lost to a full or stalled disk.",
                self._not_queued + self._unwritten,
            )
        ]


def _lines(layout: _Layout, queued: Iterator[_Rows], next_slot: int) -> Iterator[tuple[str, bool]]:
    """A line for each slot from `next_slot` on, and whether it stands in for one that was lost."""
    words, empty = np.array(layout.words, object), "," * (layout.channels - 1)
    for _, slot, time, states, slots in queued:
        cells = ",".join(words[np.frombuffer(states, np.int8)].tolist()) if states else empty
        for step in range(min(next_slot - slot, 0), slots):
            lost = step < 0
            yield f"{time + step * layout.slot_seconds:.6f},{empty if lost else cells}\n", lost
        next_slot = slot + slots


class _Series:
    """The files of a trace. Only one is open, and it is locked against other processes."""

    def __init__(self, first: Path, notices: list[str]) -> None:
        self.path = self._first = first
        self._number = 1
        self._notices = notices
        self._file: BinaryIO | None = None
        self._layout: _Layout | None = None

    def _numbered(self, number: int) -> Path:
        first = self._first
        return first if number == 1 else first.with_name(f"{first.stem}-{number}{first.suffix}")

    def open(self, layout: _Layout) -> None:
        """Open the last file of the series, or the next one if the last has other columns."""
        self.close()
        try:
            start = _first_bytes(self._first, len(_FIRST_LINES))
            if not _FIRST_LINES.startswith(start):
                raise InputError(
                    f"{self._first} exists and was not written by --record; it was left as it is: "
                    "name another file"
                )
            while start and self._numbered(self._number + 1).exists():
                self._number += 1
            self.path = self._numbered(self._number)
            if not layout.heading.startswith(_first_bytes(self.path, len(layout.heading))):
                self._number += 1
                self.path = self._numbered(self._number)
            self._file = _locked(self.path)
            self._continue(self._file.fileno(), layout)
        except OSError as error:
            self.close()
            raise file_error("write", self.path, error) from None
        self._layout = layout

    def _continue(self, fd: int, layout: _Layout) -> None:
        """Leave the file with its whole heading, and with no row that a power cut has cut short."""
        size, heading = os.fstat(fd).st_size, layout.heading
        if size < len(heading):
            write_whole(fd, heading[size:])
        elif size > len(heading):
            start = max(len(heading), size - (1 << 20))
            cut = os.pread(fd, size - start, start).rpartition(b"\n")[2]
            os.ftruncate(fd, size - len(cut))
            removed = ", whose last row was cut short and was removed" if cut else ""
            self._note(f"this run is appended to the earlier trace in {self.path}{removed}")
            return
        if self._number > 1:
            self._note(f"the channels or the slot changed, so the trace continues in {self.path}")

    def _note(self, text: str) -> None:
        self._notices[:] = [*self._notices, text][-_MAX_NOTICES:]
        if self._layout:  # notices from before the first slot are logged with all the others
            log.info("notice", text=text)

    def write(self, layout: _Layout, lines: bytes) -> None:
        """If it raises, the file is as it was before. A file that was moved away is begun anew."""
        if self._file is None or layout is not self._layout or self._moved_away(self._file):
            self.open(layout)
        assert self._file is not None
        write_whole(self._file.fileno(), lines)

    def _moved_away(self, file: BinaryIO) -> bool:
        status = os.fstat(file.fileno())
        if not self.path.exists() or not os.path.samestat(self.path.stat(), status):
            return True
        return self.path.is_file() and not status.st_size  # emptied, as by logrotate

    def close(self) -> None:
        file, self._file = self._file, None
        if file:
            with file, contextlib.suppress(OSError):  # a pipe cannot be synced
                os.fsync(file.fileno())


def _first_bytes(path: Path, count: int) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(count)


def _locked(path: Path) -> BinaryIO:
    # Without O_NONBLOCK, opening a pipe that nobody reads would hang instead of failing.
    access = os.O_WRONLY if path.exists() and not path.is_file() else os.O_RDWR
    fd = os.open(path, access | os.O_CREAT | os.O_APPEND | os.O_NONBLOCK, 0o666)
    file = os.fdopen(fd, "ab", buffering=0)
    os.set_blocking(fd, True)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise InputError(f"{path} is being written by another cradio; name another file") from None
    return file
