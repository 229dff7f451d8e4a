"""The slot loop. It knows a policy, a source and sinks by their protocols alone.

Invariants:
- Every slot is counted once, as observed or as missed. A slot that is over is never played later.
- At every `await`, the policy, the scoreboard and the source agree on which slots are done, so a
  snapshot or a cancellation may come at any of them. A choice that has not been sensed yet is
  held, and the policy is not asked again.
"""

import asyncio
import math
import time
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import structlog

from cradio.control.clock import SlotClock
from cradio.control.sink import Sink
from cradio.control.source import Source, SourceEnded
from cradio.errors import CradioError
from cradio.policies import Policy
from cradio.scoring.scoreboard import Scoreboard
from cradio.slot.messages import (
    ERROR,
    LATE,
    NO_DATA,
    RETUNING,
    SOURCE_DOWN,
    TIMEOUT,
    Decision,
    Missed,
    Observation,
)
from cradio.slot.spectrum import Spectrum

log = structlog.get_logger()

DEFAULT_SLOT_SECONDS = 0.01
_SLOTS_BETWEEN_YIELDS = 256
_MISSES_BEFORE_WARNING = 100


@dataclass(slots=True)
class Lateness:
    """A histogram of how long after its deadline each slot began, in seconds."""

    bounds: Sequence[float] = (5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.1, 1, math.inf)
    counts: list[int] = field(default_factory=lambda: [0] * 11)
    total: float = 0.0

    def add(self, seconds: float) -> None:
        self.counts[bisect_left(self.bounds, seconds)] += 1
        self.total += seconds


class Controller:
    def __init__(
        self,
        policy: Policy,
        source: Source,
        spectrum: Spectrum,
        sinks: Sequence[Sink] = (),
        *,
        period: float | None = None,
        timeout: float = 1.0,
    ) -> None:
        """`period` is the slot in seconds: None for the source's own, and 0 for full speed.

        At full speed the source has `timeout` seconds to answer.
        """
        self.policy = policy
        self.source = source
        self.sinks = sinks
        self.scoreboard = Scoreboard(spectrum)
        own_period = spectrum.slot_seconds or DEFAULT_SLOT_SECONDS
        self.period = own_period if period is None else period
        self.lateness = Lateness()
        self.sink_errors = 0
        self._timeout = timeout
        self._slot_seconds = self.period or own_period
        self._states = len(spectrum.rewards)
        self._held: int | None = None
        self._misses_in_a_row = 0
        self._alive_at = time.monotonic()

    @property
    def stalled(self) -> bool:
        """Whether the next slot is overdue. A failing source misses slots but stalls nothing."""
        return time.monotonic() - self._alive_at > 1 + 2 * (self.period or self._timeout)

    async def run(self, slots: int | None = None) -> None:
        """Play that many more slots, or until the source ends or the task is cancelled."""
        last = math.inf if slots is None else self.scoreboard.slots + slots
        try:
            if self.period:
                await self._run_paced(last)
            elif self.source.timed:
                await self._run_as_answered(last)
            else:
                await self._run_flat_out(last)
        except SourceEnded:
            log.info("the source has ended", slots=self.scoreboard.slots)

    async def _run_paced(self, last: float) -> None:
        board = self.scoreboard
        first = board.slots
        with SlotClock(self.period) as clock:
            while board.slots < last:
                tick = board.slots - first
                await clock.wait(tick)
                self._alive_at = time.monotonic()
                self.lateness.add(self._alive_at - clock.time_of(tick))
                if overrun := int(min(clock.current() - tick, last - board.slots)):
                    self._skip(overrun)
                    if board.slots >= last:
                        return
                    tick += overrun
                decision = self._decide()
                if self.source.timed:
                    outcome = await self._sense_by(clock.time_of(tick + 1), decision)
                else:
                    outcome = await self._sense(decision)
                self._learn(decision, outcome, self.period)

    async def _run_as_answered(self, last: float) -> None:
        """A live source at full speed: a slot lasts as long as its answer takes."""
        while self.scoreboard.slots < last:
            self._alive_at = started = time.monotonic()
            decision = self._decide()
            outcome = await self._sense_by(started + self._timeout, decision)
            if outcome in (SOURCE_DOWN, ERROR):  # these come at once, and the loop would spin
                await asyncio.sleep(min(self._timeout, 0.1))
            self._learn(decision, outcome, time.monotonic() - started)
            if not decision.slot % _SLOTS_BETWEEN_YIELDS:
                await self._let_others_run()

    async def _run_flat_out(self, last: float) -> None:
        board = self.scoreboard
        while board.slots < last:
            self._alive_at = time.monotonic()
            for _ in range(int(min(_SLOTS_BETWEEN_YIELDS, last - board.slots))):
                decision = self._decide()
                self._learn(decision, await self._sense(decision), self._slot_seconds)
            await self._let_others_run()

    async def _let_others_run(self) -> None:
        """A source that never suspends would starve signals, scrapes and checkpoints."""
        await asyncio.sleep(0)
        for sink in self.sinks:
            await sink.catch_up()

    def _choose(self) -> int:
        if self._held is None:
            self._held = self.policy.select(self.scoreboard.slots + 1)
        return self._held

    def _decide(self) -> Decision:
        channel = self._choose()
        decision = Decision(self.scoreboard.slots + 1, channel, time.time(), self.policy.phase)
        for sink in self.sinks:
            try:
                sink.decided(decision)
            except Exception as error:
                self._sink_failed(sink, error)
        return decision

    async def _sense_by(self, deadline: float, decision: Decision) -> Observation | Missed:
        try:
            async with asyncio.timeout_at(deadline):
                return await self._sense(decision)
        except TimeoutError:
            return TIMEOUT

    async def _sense(self, decision: Decision) -> Observation | Missed:
        try:
            outcome = await self.source.sense(decision)
            if isinstance(outcome, Missed) or 0 <= outcome.state < self._states:
                return outcome
            raise ValueError(f"there is no state {outcome.state}")
        except (SourceEnded, CradioError):
            raise
        except Exception as error:
            log.error("the source failed", slot=decision.slot, error=repr(error))
            log.debug("where the source failed", exc_info=True)
            return ERROR

    def _learn(self, decision: Decision, outcome: Observation | Missed, seconds: float) -> None:
        slot, channel, _, _ = decision
        if isinstance(outcome, Observation):
            self._held = None
            self.policy.update(slot, channel, outcome.state)
            self.scoreboard.observed(channel, outcome, seconds)
            if self._misses_in_a_row:
                if self._misses_in_a_row >= _MISSES_BEFORE_WARNING:
                    log.info("observations are back", slot=slot, missed=self._misses_in_a_row)
                self._misses_in_a_row = 0
        else:
            self.scoreboard.miss(channel, outcome.reason, seconds)
            # A policy that chose afresh during each retune might never see a channel.
            if outcome != RETUNING:
                self._held = None
                self._note_miss(decision, outcome)
        for sink in self.sinks:
            try:
                sink.sensed(decision, outcome)
            except Exception as error:
                self._sink_failed(sink, error)

    def _note_miss(self, decision: Decision, outcome: Missed) -> None:
        if outcome == NO_DATA:
            self.policy.no_data(decision.slot, decision.channel)
        self._misses_in_a_row += 1
        if self._misses_in_a_row == _MISSES_BEFORE_WARNING:
            log.warning(
                "slots are being missed",
                slot=decision.slot,
                in_a_row=self._misses_in_a_row,
                reason=outcome.reason,
                channel=self.scoreboard.spectrum.channels[decision.channel].name,
            )

    def _skip(self, count: int) -> None:
        """Count slots that were over before their turn came. They stay on the channel in use."""
        board = self.scoreboard
        channel = self._choose() if board.channel is None else board.channel
        began = time.time() - count * self.period
        first = Decision(board.slots + 1, channel, began, self.policy.phase)
        board.miss(channel, LATE.reason, self.period, count)
        for sink in self.sinks:
            try:
                sink.skipped(first, count, self.period)
            except Exception as error:
                self._sink_failed(sink, error)

    def _sink_failed(self, sink: Sink, error: Exception) -> None:
        self.sink_errors += 1
        log.error("a sink failed", sink=type(sink).__name__, error=repr(error))

    def snapshot(self) -> dict[str, Any]:
        return {
            "held_channel": self._held,
            "phase": self.policy.phase,
            "policy": self.policy.snapshot(),
            "scoreboard": self.scoreboard.snapshot(),
            "source": self.source.snapshot(),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._held = snapshot["held_channel"]
        self.policy.restore(snapshot["policy"])
        if self.policy.phase != snapshot["phase"]:
            self.policy.phase = snapshot["phase"]
        self.scoreboard.restore(snapshot["scoreboard"])
        self.source.restore(snapshot["source"])
