"""The `replay` source: a recording, in any format that `cradio.traces` reads."""

import asyncio
import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

from cradio.background.readahead import in_thread
from cradio.control.context import Context
from cradio.control.playback import Playback
from cradio.errors import InputError
from cradio.settings.section import FilePath
from cradio.settings.units import format_duration
from cradio.slot.blocks import Block
from cradio.slot.spectrum import Spectrum
from cradio.traces import Trace, TraceOptions

_SLOTS_IN_FINGERPRINT = 256


class ReplaySource(Playback):
    """A bookmark is the slot in which the present pass over the recording began."""

    class Settings(TraceOptions, Playback.Settings):
        path: FilePath
        loop: bool = False

    def __init__(self, settings: Settings, context: Context) -> None:
        super().__init__(settings, context)
        self._trace: Trace | None = None
        self._unread: Iterator[Block] | None = None
        self._opening = b""
        """The first states, by which a checkpoint knows its recording."""

    @property
    def fraction(self) -> float | None:
        """How much of the file has been read; None for a pipe."""
        return self._trace.fraction if self._trace else None

    @property
    def doubts(self) -> list[str]:
        return self._trace.doubts if self._trace else []

    async def open(self) -> Spectrum:
        trace = await asyncio.wrap_future(in_thread(self._start))
        return Spectrum(
            trace.channels,
            basis="hindsight",
            slot_seconds=trace.slot_seconds,
            switch_cost=self.switch_cost,
            policy_rewards=trace.rewards,
        )

    def _start(self) -> Trace:
        self._trace = trace = Trace(self.settings.path, self.settings, self.context.channels)
        if self.settings.loop and trace.is_pipe:
            raise InputError(f"source.loop: {trace.name} can be read only once; name a file")
        blocks, head = trace.blocks(), []
        size = _SLOTS_IN_FINGERPRINT * len(trace.channels)
        for block in blocks:
            head.append(block)
            self._opening += block.states[:_SLOTS_IN_FINGERPRINT].tobytes()
            if len(self._opening) >= size or trace.is_pipe:
                break
        self._opening = self._opening[:size]
        self._unread = chain(head, blocks)
        self.notices[:] = trace.notices
        return trace

    def blocks(self, bookmark: Any) -> Iterator[Block]:
        assert self._trace is not None
        start = bookmark or 1
        while True:
            trace, (blocks, self._unread) = self._trace, (self._unread, None)
            if blocks is None:
                trace = self._again(trace)
            after = start
            with trace:
                for block in blocks or trace.blocks():
                    after = start + block.first_slot - 1 + len(block.states)
                    self.notices[:] = self._trace.notices
                    yield replace(block, first_slot=start + block.first_slot - 1, bookmark=start)
                self.notices[:] = self._trace.notices
            if not self.settings.loop:
                return
            start = after

    def _again(self, first: Trace) -> Trace:
        if first.is_pipe:
            raise InputError(f"{first.name} cannot be read from its start again; name a file")
        trace = Trace(self.settings.path, self.settings, self.context.channels)
        trace.thresholds_db = first.thresholds_db
        if trace.channels != first.channels or trace.has_levels != first.has_levels:
            trace.close()
            raise InputError(f"{trace.name} was replaced while it was replayed; start again")
        return trace

    async def close(self) -> None:
        started = self._reader is not None
        await super().close()
        if self._trace and not started:
            self._trace.close()

    def facts(self) -> Mapping[str, str]:
        assert self._trace is not None
        trace = self._trace
        facts = {"recording": f"{trace.name}, as {trace.format}"}
        if trace.slot_seconds:
            facts["recorded slot"] = format_duration(trace.slot_seconds)
        if trace.threshold_db is not None:
            facts["threshold"] = f"{trace.threshold_db:g} {trace.unit}"
        return facts | {"at its end": "starts again" if self.settings.loop else "stops"}

    def _fingerprint(self, states: int) -> dict[str, Any]:
        opening = self._opening[:states]
        return {"states": len(opening), "sha256": hashlib.sha256(opening).hexdigest()}

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"opening": self._fingerprint(len(self._opening))}

    def restore(self, snapshot: Any) -> None:
        if snapshot["opening"] != self._fingerprint(snapshot["opening"]["states"]):
            raise InputError(
                "it was made with another recording, or another threshold; put that one back"
            )
        super().restore(snapshot)

    def adopt(self, snapshot: Any) -> None:
        self._bookmark = snapshot["bookmark"]
