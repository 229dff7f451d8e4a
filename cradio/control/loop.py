"""The slot loop: its pace, and what it does about a source that is not heard.

It knows a policy, a source and sinks by their protocols alone. What happens within a slot is up to
its two kinds, `controller` and `link_controller`. Invariants:

- Every slot is counted once, as observed or as missed. A slot that is over is never played later.
- At every `await`, the policy, the scoreboard and the source agree on which slots are done, so a
  snapshot or a cancellation may come at any of them. A choice that has not been sensed yet is
  held, and the policy is not asked again.
"""

import asyncio
import contextlib
import math
import time
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
import structlog

from cradio.control import deafness
from cradio.control.clock import SlotClock
from cradio.control.deafness import Deafness
from cradio.control.earshot import Earshot
from cradio.control.orders import Orders
from cradio.control.sink import Sink
from cradio.control.source import Source, SourceEnded
from cradio.errors import CradioError
from cradio.links.planner import Planner
from cradio.policies import Policy
from cradio.policies.base import hears
from cradio.scoring.scoreboard import Scoreboard
from cradio.settings.hooks import hook
from cradio.slot.channels import UNKNOWN, States
from cradio.slot.messages import (
    BLOCKED,
    ERROR,
    NO_CHANNEL,
    PROBE,
    RETUNING,
    SOURCE_DOWN,
    UNHEARD,
    Decision,
    Missed,
    Observation,
)
from cradio.slot.moves import Moves
from cradio.slot.spectrum import Spectrum

log = structlog.get_logger()

DEFAULT_SLOT_SECONDS = 0.01
_SLOTS_BETWEEN_YIELDS = 256
_MISSES_BEFORE_WARNING = 100
_SLOTS_BETWEEN_PROBES = 4
_LULL_SECONDS = 0.05  # in a longer slot, a few milliseconds are no matter
_AT_ONCE = (SOURCE_DOWN, ERROR, BLOCKED)  # without a pause after these, the loop would spin

_Choice = TypeVar("_Choice")
_Outcome = TypeVar("_Outcome")


@dataclass(slots=True)
class Lateness:
    """A histogram of how long after its deadline each slot began, in seconds."""

    bounds: Sequence[float] = (5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.1, 1, math.inf)
    counts: list[int] = field(default_factory=lambda: [0] * 11)
    total: float = 0.0

    def add(self, seconds: float) -> None:
        self.counts[bisect_left(self.bounds, seconds)] += 1
        self.total += seconds


@dataclass(frozen=True, slots=True)
class Pace:
    """In seconds."""

    period: float | None = None
    """A slot: None for the source's own, and 0 for full speed."""
    timeout: float = 1.0
    """What the source has to answer in, at full speed."""
    deaf_after: float | None = None


class SlotLoop(ABC, Generic[_Choice, _Outcome]):
    def __init__(
        self,
        policy: Policy,
        source: Source,
        scoreboard: Scoreboard,
        sinks: Sequence[Sink],
        pace: Pace,
    ) -> None:
        self.policy = policy
        self.source = source
        source.wants_all = self._hears = hears(policy)
        self.sinks = sinks
        self.scoreboard = scoreboard
        spectrum: Spectrum = scoreboard.spectrum
        own_period = spectrum.slot_seconds or DEFAULT_SLOT_SECONDS
        self.period = own_period if pace.period is None else pace.period
        self.lateness = Lateness()
        self.sink_errors = 0
        self.planner: Planner | None = None
        self.phase = policy.phase
        self._names = [channel.name for channel in spectrum.channels]
        self.orders = Orders(spectrum.channels, source.context.links)
        self._timeout = pace.timeout
        self._slot_seconds = self.period or own_period
        self._states = len(spectrum.rewards)
        self._alive_at = time.monotonic()
        self.ends_at = 0.0
        """Of the latest paced slot, on the monotonic clock."""
        self._last: float = 0
        self._slot_over: asyncio.Event | None = None  # only while short slots are paced

        longest = deafness.DEFAULT_SLOTS * self.period or 2 * pace.timeout
        after = pace.deaf_after or max(deafness.DEFAULT_SECONDS, longest)
        self.deafness = Deafness(after, self._deafness_changed)
        self.earshot = Earshot(self._names, round(after / 4 / (self.period or pace.timeout)))
        self.why_missed: Missed | None = None
        """Of the latest slot that was missed."""
        self._misses_in_a_row = 0
        self._barred: set[int] = set()
        self._probed = 0
        self._probe_retuning = False

    @property
    def stalled(self) -> bool:
        """Whether the next slot is overdue. A failing source misses slots but stalls nothing."""
        return time.monotonic() - self._alive_at > 1 + 2 * (self.period or self._timeout)

    @property
    def source_up(self) -> bool:
        return self.source.up and not self.deafness.deaf

    @abstractmethod
    def made_planner(self) -> Planner: ...

    # What a slot consists of

    @abstractmethod
    def _decide(self) -> _Choice:
        """Choose for the next slot, and tell the sinks."""

    @abstractmethod
    async def _sense(self, decision: _Choice) -> _Outcome: ...

    @abstractmethod
    def _timed_out(self, decision: _Choice) -> _Outcome: ...

    @abstractmethod
    def _why_missed(self, outcome: _Outcome) -> Missed | None: ...

    @abstractmethod
    def _learn(self, decision: _Choice, outcome: _Outcome, seconds: float) -> None:
        """Count the slot, and tell the policy and the sinks."""

    @abstractmethod
    def _skip(self, count: int) -> None:
        """Count slots that were over before their turn came. They stay on the channels in use."""

    # What an operator's orders wait for

    @abstractmethod
    def _announced(self) -> Sequence[int]:
        """By link: the channel of its latest decision, whose slot may be open."""

    def defiant(self) -> list[int]:
        """The links whose latest decision came before an order that forbids it."""
        latest, forbid = enumerate(self._announced()), self.orders.forbid
        return [link for link, each in latest if each != NO_CHANNEL and forbid(link, each)]

    def sending(self) -> list[int]:
        """The links whose grant to send has not ended."""
        return []

    def withdraw(self, links: Sequence[int], why: str) -> None:
        """Tell those of them that are `sending` to stop. Their grants still count as given."""

    # The pace

    def halt(self) -> None:
        """Let `run` return before it begins another slot."""
        self._last = 0

    def excuse(self, until: float) -> None:
        """No slot is due before this monotonic time, so the loop has not stalled."""
        self._alive_at = until

    async def lull(self) -> None:
        """Return as a slot has been played, when holding the loop for a while does least harm."""
        if slot_over := self._slot_over:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(2 * _LULL_SECONDS):
                    await slot_over.wait()

    async def run(self, slots: int | None = None) -> None:
        """Play that many more slots, or until the source ends or the task is cancelled."""
        self._last = math.inf if slots is None else self.scoreboard.slots + slots
        self._alive_at = time.monotonic()
        if self.deafness.deaf:  # since before a reload, which may have brought new sinks
            self._tell(lambda sink: hook(sink, Sink.deafened)(True))
        watch = asyncio.create_task(self.deafness.watch())
        try:
            if self.period:
                await self._run_paced()
            elif self.source.timed:
                await self._run_as_answered()
            else:
                await self._run_flat_out()
        except SourceEnded:
            log.info("the source has ended", slots=self.scoreboard.slots)
        finally:
            watch.cancel()
            self._slot_over = None

    async def _run_paced(self) -> None:
        board = self.scoreboard
        first = board.slots
        if first < self._last:
            await hook(self.source, Source.prepare)(first + 1)
        slot_over = asyncio.Event()
        self._slot_over = slot_over if self.period <= _LULL_SECONDS else None
        with SlotClock(self.period) as clock:
            while board.slots < self._last:
                tick = board.slots - first
                await clock.wait(tick)
                if board.slots >= (last := self._last):
                    return
                self._alive_at = time.monotonic()
                self.lateness.add(self._alive_at - clock.time_of(tick))
                if overrun := int(min(clock.current() - tick, last - board.slots)):
                    self._skip(overrun)
                    if board.slots >= last:
                        return
                    tick += overrun
                self.ends_at = clock.time_of(tick + 1)
                decision = self._decide()
                if self.source.timed:
                    outcome = await self._sense_by(self.ends_at, decision)
                else:
                    outcome = await self._sense(decision)
                self._learn(decision, outcome, self.period)
                slot_over.set()
                slot_over.clear()

    async def _run_as_answered(self) -> None:
        """A live source at full speed: a slot lasts as long as its answer takes."""
        while self.scoreboard.slots < self._last:
            self._alive_at = started = time.monotonic()
            decision = self._decide()
            outcome = await self._sense_by(started + self._timeout, decision)
            if self._why_missed(outcome) in _AT_ONCE:
                await asyncio.sleep(min(self._timeout, 0.1))
            self._learn(decision, outcome, time.monotonic() - started)
            if not self.scoreboard.slots % _SLOTS_BETWEEN_YIELDS:
                await self._let_others_run()

    async def _run_flat_out(self) -> None:
        board = self.scoreboard
        while board.slots < (last := self._last):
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

    async def _sense_by(self, deadline: float, decision: _Choice) -> _Outcome:
        try:
            async with asyncio.timeout_at(deadline):
                return await self._sense(decision)
        except TimeoutError:
            return self._timed_out(decision)

    # Hearing and not hearing

    def _source_failed(self, slot: int, error: Exception) -> Missed:
        if isinstance(error, SourceEnded | CradioError):
            raise error
        log.error("the source failed", slot=slot, error=repr(error))
        log.debug("where the source failed", exc_info=True)
        return ERROR

    def _heard_again(self, slot: int) -> None:
        if self.deafness.deaf:
            self.deafness.end()
        elif self._misses_in_a_row >= _MISSES_BEFORE_WARNING:
            log.info("observations are back", slot=slot, missed=self._misses_in_a_row)
        self._misses_in_a_row, self._probe_retuning = 0, False

    def _slot_missed(self, slot: int, why: Missed) -> None:
        """Nothing that was asked for was observed, though the source may know of other channels."""
        if why != UNHEARD or not self.earshot.lost:
            self.why_missed = why
        if why != RETUNING:
            self._misses_in_a_row += 1
            if self._misses_in_a_row == _MISSES_BEFORE_WARNING:
                log.warning(
                    "slots are being missed",
                    slot=slot,
                    in_a_row=self._misses_in_a_row,
                    reason=why.reason,
                )
        if (self._hears or self.earshot.lost) and (states := self._overheard(slot)) is not None:
            if self._hears:
                self._pass_on(slot, states)
            if self.earshot.lost:
                self.earshot.found(np.flatnonzero(states != UNKNOWN).tolist())

    def _pass_on(self, slot: int, states: States | None) -> None:
        """To a policy that hears, but nothing of a blocked channel: that traffic is no guide."""
        if states is not None or (states := self._overheard(slot)) is not None:
            if self.orders.blocked:
                states = states.copy()
                states[list(self.orders.blocked)] = UNKNOWN
            self.policy.hear(slot, states)

    def _overheard(self, slot: int) -> States | None:
        try:
            return hook(self.source, Source.overheard)(slot)
        except Exception as error:
            self._source_failed(slot, error)
            return None

    def _channel_missed(self, slot: int, channel: int, why: Missed) -> None:
        # A recording's holes are left to the policy, which then decides as it does in `compare`.
        if self.source.timed and why in hook(self.source, Source.silences)():
            self.earshot.unanswered(slot, channel)

    def _deafness_changed(self) -> None:
        slot, deaf = self.scoreboard.slots, self.deafness.deaf
        if deaf:
            self.earshot.lose_all(slot + 1)
            log.warning(
                "the node is deaf, and holds its channels",
                slot=slot,
                seconds=self.deafness.after,
                reason=self.why_missed.reason if self.why_missed else "the source hangs",
            )
        else:
            log.info("the node hears again", slot=slot, missed=self._misses_in_a_row)
        self._tell(lambda sink: hook(sink, Sink.deafened)(deaf))

    def _probe_due(self, slot: int) -> bool:
        """Whether a lost node spends this slot on asking about another channel."""
        return (
            self.source.timed
            and self.why_missed in (*hook(self.source, Source.silences)(), RETUNING)
            and len(self._names) - len(self.orders.blocked) > 1
            and (self._probe_retuning or not slot % _SLOTS_BETWEEN_PROBES)
        )

    async def _probe(self, slot: int) -> Missed:
        if not self._probe_retuning:
            self._probed = (self._probed + 1) % len(self._names)
        while self._probed in self.orders.blocked:
            self._probed = (self._probed + 1) % len(self._names)
        self._probe_retuning = False
        try:
            outcome = await self.source.sense(Decision(slot, self._probed, time.time(), PROBE))
        except Exception as error:
            return self._source_failed(slot, error)
        if isinstance(outcome, Observation):
            self.earshot.found([self._probed])
            return UNHEARD
        self._probe_retuning = outcome == RETUNING
        return outcome

    def _review_bars(self, slot: int, planner: Planner) -> None:
        """End the blocks that are over, and tell the policy of the channels that it has back."""
        self.orders.expire()
        barred = self.orders.blocked.keys() | self.earshot.silent.keys()
        for channel in self._barred - barred:
            planner.adviser.release(slot, channel)
        self._barred = barred

    def _tell(self, tell: Callable[[Sink], None]) -> None:
        for sink in self.sinks:
            try:
                tell(sink)
            except Exception as error:
                self._sink_failed(sink, error)

    def _sink_failed(self, sink: Sink, error: Exception) -> None:
        self.sink_errors += 1
        log.error("a sink failed", sink=type(sink).__name__, error=repr(error))

    def snapshot(self) -> dict[str, Any]:
        state = {
            "phase": self.policy.phase,
            "policy": self.policy.snapshot(),
            "scoreboard": self.scoreboard.snapshot(),
            "source": self.source.snapshot(),
        }
        if self.planner:
            state["planner"] = self.planner.snapshot()
        if self.orders.blocked or self.orders.pins:
            state["orders"] = self.orders.snapshot()
        return state

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Of the same channels and links. The source and the orders are left to the caller."""
        self.policy.restore(snapshot["policy"])
        if self.policy.phase != snapshot["phase"]:
            self.policy.phase = snapshot["phase"]
        self.phase = self.policy.phase
        self.scoreboard.restore(snapshot["scoreboard"])
        if "planner" in snapshot:
            self.made_planner().restore(snapshot["planner"])

    def restore_orders(self, snapshot: Mapping[str, Any]) -> list[str]:
        """Returns notices. The policy is told of a block that has ended meanwhile."""
        notices = self.orders.restore(snapshot)
        self._barred = set(self.orders.blocked)
        return notices

    def succeed(self, former: "AnyLoop", channels: Moves, links: Moves) -> None:
        """After a reload, take over what no checkpoint holds."""
        self.lateness, self.sink_errors = former.lateness, former.sink_errors
        self.deafness.deaf, self.deafness.spells = former.deafness.deaf, former.deafness.spells
        if former.deafness.deaf:
            self.earshot.lose_all(self.scoreboard.slots + 1)
        if self.planner and former.planner:
            self.planner.ledger.adopt(former.planner.ledger, channels, links)


AnyLoop: TypeAlias = SlotLoop[Any, Any]
