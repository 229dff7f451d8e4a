"""The decision log: a CSV row for every slot. Version 1 is that of a node without links:

slot,time,channel,state,reward,phase
41,1797850000.250000,a,idle,1,exploit
42,1797850000.260000,a,missed,,exploit

Version 2 has a row for every slot and link, and a last column `link`. In either, the channel is
empty where there was none to use, and the phase then says why.
"""

import asyncio
import csv
import io
from collections.abc import Iterator, Sequence
from pathlib import Path

from cradio.background.log import log
from cradio.background.readahead import in_thread
from cradio.background.spool import Spool
from cradio.control.context import Context
from cradio.control.sink import Sink
from cradio.errors import InputError
from cradio.slot.messages import Decision, Missed, Observation
from cradio.slot.spectrum import Spectrum
from cradio.slot.stats import Stat
from cradio.storage.appendfile import AppendFile
from cradio.storage.spreadsheet import as_text

HEADER = "slot,time,channel,state,reward,phase"
MAX_QUEUED = 100_000
_ROWS_A_WRITE = 4096

_Entry = tuple[Sequence[Decision], Sequence[int | None], int, float]
"""Each link's decision and state (None if missed), the number of such slots, and their length."""
_Names = tuple[Sequence[str], Sequence[tuple[str, ...]]]
"""The names of the channels and links, as they were in an entry's slot."""


class DecisionLog(Sink):
    def __init__(self, path: Path, *, append: bool, links: Sequence[str] = ()) -> None:
        super().__init__(None, Context())
        self._path = path
        self._append = append
        self._header = f"{HEADER},link" if links else HEADER
        self._links: list[tuple[str, ...]] = [(as_text(name),) for name in links] or [()]
        self._spool: Spool[tuple[_Entry, _Names]] | None = None
        self._most_queued = max(MAX_QUEUED // len(self._links), 4096)
        self._slots = 0
        self._written = 0  # only the spool's thread changes this and `_unwritten`
        self._unwritten = 0
        self._refused = 0

    async def open(self, spectrum: Spectrum) -> None:
        self._name(spectrum)
        self._cells: dict[int | None, tuple[str, str]] = {None: ("missed", "")}
        for state, reward in enumerate(spectrum.rewards):
            word = "idle" if spectrum.idle[state] else "busy"
            self._cells[state] = (word, repr(float(reward)).removesuffix(".0"))
        self._file = AppendFile(self._path, self._header, append=self._append, notices=self.notices)
        self._spool = Spool(self._write, self._most_queued)

    async def reopen(self, context: Context, spectrum: Spectrum) -> None:
        """The columns cannot change, so a reload may not add the first link or remove the last."""
        self._links = [(as_text(link.name),) for link in context.links] or [()]
        self._name(spectrum)

    def _name(self, spectrum: Spectrum) -> None:
        channels = [*(as_text(channel.name) for channel in spectrum.channels), ""]  # at -1
        self._names = channels, self._links

    def sensed(self, decision: Decision, outcome: Observation | Missed) -> None:
        state = outcome.scored_state if isinstance(outcome, Observation) else None
        self._put(((decision,), (state,), 1, 0.0))

    def skipped(self, first: Decision, count: int, seconds: float) -> None:
        self._put(((first,), (None,), count, seconds))

    def links_sensed(
        self, decisions: Sequence[Decision], outcomes: Sequence[Observation | Missed]
    ) -> None:
        states = [each.scored_state if isinstance(each, Observation) else None for each in outcomes]
        self._put((decisions, states, 1, 0.0))

    def links_skipped(self, firsts: Sequence[Decision], count: int, seconds: float) -> None:
        self._put((firsts, [None] * len(firsts), count, seconds))

    def _put(self, entry: _Entry) -> None:
        rows = entry[2] * len(self._links)
        self._slots += rows
        if self._spool is None or not self._spool.put((entry, self._names)):
            if not self._refused:
                log.error("the decision log cannot keep up", path=str(self._path))
            self._refused += rows

    async def catch_up(self) -> None:
        spool = self._spool
        while spool and len(spool) > self._most_queued // 4 and not spool.stuck:  # noqa: ASYNC110
            await asyncio.sleep(0.002)

    def _rows(self, entries: list[tuple[_Entry, _Names]]) -> Iterator[list[tuple[object, ...]]]:
        rows: list[tuple[object, ...]] = []
        cells = self._cells
        for (decisions, states, count, seconds), (names, links) in entries:
            for step in range(count):
                for (slot, channel, time, phase), state, link in zip(
                    decisions, states, links, strict=True
                ):
                    when = f"{time + step * seconds:.6f}"
                    rows.append((slot + step, when, names[channel], *cells[state], phase, *link))
                if len(rows) >= _ROWS_A_WRITE:
                    yield rows
                    rows = []
        yield rows

    def _write(self, entries: list[tuple[_Entry, _Names]]) -> None:
        for rows in self._rows(entries):
            text = io.StringIO()
            csv.writer(text, lineterminator="\n").writerows(rows)
            try:
                self._file.write(text.getvalue())
                self._written += len(rows)
            except (OSError, InputError) as error:
                self._unwritten += len(rows)
                log.error("cannot write the decision log", path=str(self._path), error=str(error))

    async def close(self) -> None:
        if self._spool is None:
            return
        if await asyncio.wrap_future(in_thread(self._spool.close)):
            self._write([])  # a run of no slots still leaves its header
            self._file.close()
        if lost := self._slots - self._written:
            self.notices.append(f"{lost} rows could not be written to {self._path}")

    def stats(self) -> list[Stat]:
        return [
            Stat(
                "decision_log_dropped_rows_total",
                "Rows that the decision log lost to a full or stalled disk.",
                self._refused + self._unwritten,
            )
        ]
