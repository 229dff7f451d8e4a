"""The live loop: it keeps the pace, asks the source, and tells the sinks what the engine decides.

It holds no rule of the slot. A snapshot or a cancellation may come at any `await`.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from operator import methodcaller

from cradio.background.log import log
from cradio.control.clock import Lateness, SlotClock, now
from cradio.control.sink import Sink
from cradio.control.source import Source, SourceEnded
from cradio.engine.engine import Engine
from cradio.errors import CradioError
from cradio.settings.hooks import hook, overrides
from cradio.settings.units import format_time
from cradio.slot.channels import States
from cradio.slot.links import Grant
from cradio.slot.messages import (
    BLOCKED,
    ERROR,
    NO_CHANNEL,
    NO_DATA,
    SOURCE_DOWN,
    TIMEOUT,
    Decision,
    Missed,
    Observation,
)

_SLOTS_BETWEEN_YIELDS = 256
_TURNS_FOR_SINKS = 3  # of the event loop
_SHORT_SLOT_SECONDS = 0.05  # in a longer slot, a few milliseconds of other work do not matter
_NOTABLE_WAIT_SECONDS = 0.25
# Without a pause after these, the loop would spin.
_ANSWERED_AT_ONCE = (SOURCE_DOWN, ERROR, BLOCKED)


class Controller:
    def __init__(
        self, engine: Engine, source: Source, sinks: Sequence[Sink] = (), timeout: float = 1.0
    ) -> None:
        """`timeout` is the time that a live source has to answer in, at full speed."""
        self.engine, self.source, self.sinks = engine, source, sinks
        self.scoreboard = engine.scoreboard
        self.period = engine.setup.slot_seconds if engine.setup.paced else 0.0
        self.lateness = Lateness()
        self.sink_errors = 0
        self.ends_at = 0.0
        """The monotonic time at which the latest paced slot ends."""
        self._timeout = timeout
        self._has_links = bool(engine.setup.links)
        self._state_count = len(engine.spectrum.rewards)
        self._alive_at = time.monotonic()
        self._last_slot: float = 0
        self._slot_over: asyncio.Event | None = None  # only while short slots are paced
        self._holders = [sink for sink in sinks if overrides(sink, Sink.hold)]
        self._recorders = [sink for sink in sinks if overrides(sink, Sink.heard)]
        source.wants_every_busy = engine.holds_off
        source.wants_all = engine.wants_all or bool(self._recorders)

    def connect(self) -> None:
        """Have the source and the sinks report to this controller, in place of an earlier one."""
        if self._has_links:
            self.source.on_busy = self._found_busy
            for sink in self.sinks:
                sink.acknowledge = self.engine.acknowledge

    @property
    def stalled(self) -> bool:
        """Whether the next slot is overdue. A failing source misses slots but stalls nothing."""
        return time.monotonic() - self._alive_at > 1 + 2 * (self.period or self._timeout)

    @property
    def source_up(self) -> bool:
        return self.source.up and not self.engine.health.deaf

    # The pace

    def halt(self) -> None:
        """Let `run` return before it begins another slot."""
        self._last_slot = 0

    def expect_pause(self, until: float) -> None:
        """No slot is due before this monotonic time, so the loop does not count as stalled."""
        self._alive_at = until

    async def between_slots(self) -> None:
        """Return just after a slot, when other work on the event loop delays the slots least."""
        if slot_over := self._slot_over:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(2 * _SHORT_SLOT_SECONDS):
                    await slot_over.wait()

    async def _wait_for_earlier_grants(self) -> None:
        """A decision would retune a transmitter that is still sending, so no slot may begin."""
        grants, announced = self.engine.grants, False
        grants.stop()
        while True:
            self._ask_for_holds()
            if not ((hold := grants.hold(now())) and hold.seconds and self._last_slot):
                return
            if hold.seconds > _NOTABLE_WAIT_SECONDS and not announced:
                until, announced = format_time(time.time() + hold.seconds), True
                log.warning("the node waits, and grants nothing", reason=hold.reason, until=until)
            self.expect_pause(time.monotonic() + hold.seconds)
            await asyncio.sleep(min(hold.seconds, 0.25))

    async def run(self, slots: int | None = None) -> None:
        """Play that many more slots, or until the source ends or the task is cancelled."""
        self._last_slot = math.inf if slots is None else self.scoreboard.slots + slots
        if slots != 0:
            await self._wait_for_earlier_grants()
        self._alive_at = self.engine.health.heard_at = time.monotonic()
        if self.engine.health.deaf:  # since before a reload, which may have brought new sinks
            self._tell_deafness()
        watch = asyncio.create_task(self._watch_for_deafness())
        try:
            if slots != 0 and (self.period or not self.source.timed):
                await hook(self.source, Source.prepare)(self.scoreboard.slots + 1)
            if self.period:
                await self._run_paced()
            elif self.source.timed:
                await self._run_as_answered()
            else:
                await self._run_at_full_speed()
        except SourceEnded:
            log.info("the source has ended", slots=self.scoreboard.slots)
        finally:
            watch.cancel()
            self._slot_over = None

    async def _run_paced(self) -> None:
        board = self.scoreboard
        first = board.slots
        slot_over = asyncio.Event()
        self._slot_over = slot_over if self.period <= _SHORT_SLOT_SECONDS else None
        with SlotClock(self.period) as clock:
            while board.slots < self._last_slot:
                tick = board.slots - first
                await clock.wait(tick)
                if board.slots >= (last := self._last_slot):
                    return
                self._alive_at = time.monotonic()
                self.lateness.add(self._alive_at - clock.time_of(tick))
                if overrun := int(min(clock.current() - tick, last - board.slots)):
                    self._skip(overrun)
                    if board.slots >= last:
                        return
                    tick += overrun
                self.ends_at = clock.time_of(tick + 1)
                await self._play_paced_slot()
                slot_over.set()
                slot_over.clear()

    async def _play_paced_slot(self) -> None:
        self._begin()
        try:
            await (self._sense_by(self.ends_at) if self.source.timed else self._sense())
            # Learning can take milliseconds, so the sinks' tasks send the grants first.
            for _ in range(_TURNS_FOR_SINKS * self._has_links):
                await asyncio.sleep(0)
        except asyncio.CancelledError:
            # If this slot were played again, late answers to this attempt could earn a grant.
            if self._has_links and (self.source.timed or self.engine.is_answered):
                self._publish(self.engine.close(TIMEOUT, now()))
                self._end(self.period)
            raise
        self._end(self.period)

    async def _run_as_answered(self) -> None:
        """A live source at full speed: a slot lasts as long as its answer takes."""
        while self.scoreboard.slots < self._last_slot:
            self._alive_at = started = time.monotonic()
            self._begin()
            await self._sense_by(started + self._timeout)
            if self.engine.why_missed in _ANSWERED_AT_ONCE:
                await asyncio.sleep(min(self._timeout, 0.1))
            self._end(time.monotonic() - started)
            if not self.scoreboard.slots % _SLOTS_BETWEEN_YIELDS:
                await self._let_others_run()

    async def _run_at_full_speed(self) -> None:
        board, seconds = self.scoreboard, self.engine.setup.slot_seconds
        while board.slots < (last := self._last_slot):
            for _ in range(int(min(_SLOTS_BETWEEN_YIELDS, last - board.slots))):
                self._begin()
                await self._sense()
                self._end(seconds)
            self._alive_at = time.monotonic()
            await self._let_others_run()

    async def _let_others_run(self) -> None:
        """A source that never suspends would starve signals, scrapes and checkpoints."""
        health = self.engine.health
        heard_at, paused_at = health.heard_at, time.monotonic()
        health.heard_at = math.inf  # the time spent waiting for sinks is not the source's fault
        try:
            await asyncio.sleep(0)
            for sink in self.sinks:
                await sink.catch_up()
        finally:
            health.heard_at = heard_at + time.monotonic() - paused_at
        self._check_deafness()

    async def _watch_for_deafness(self) -> None:
        """This has a task of its own, since a source that hangs holds up the slots."""
        health = self.engine.health
        while True:
            self._check_deafness()
            left = health.heard_at + health.deaf_after - time.monotonic()
            await asyncio.sleep(left if 0 < left < health.deaf_after else health.deaf_after)

    def _check_deafness(self) -> None:
        if self.engine.health.check_deafness(self.scoreboard.slots, time.monotonic()):
            self._tell_deafness()

    # One slot

    def _begin(self) -> None:
        if self._holders:
            self._ask_for_holds()
        unsensed = self.source.unsensed() if self.source.has_link_sensors else None
        decisions = self.engine.begin(began := now(), self.ends_at, unsensed)
        if not self.period:  # the time spent on choosing is not the source's fault
            self.engine.health.heard_at += time.monotonic() - began.steady
        if self._has_links:
            self._tell(methodcaller("links_decided", decisions))
        elif self.sinks and decisions[0].channel != NO_CHANNEL:
            self._tell(methodcaller("decided", decisions[0]))

    def _ask_for_holds(self) -> None:
        self.engine.grants.outside_hold = next(
            filter(None, (s.hold() for s in self._holders)), None
        )

    async def _sense_by(self, deadline: float) -> None:
        try:
            async with asyncio.timeout_at(deadline):
                await self._sense()
        except TimeoutError:
            self._publish(self.engine.close(TIMEOUT, now()))

    async def _sense(self) -> None:
        """Afterwards every link has its answer."""
        engine, otherwise = self.engine, ERROR  # for a link that the source leaves out
        slot, decisions = engine.slot, engine.decisions
        asked = [link for link, each in enumerate(decisions) if each.channel != NO_CHANNEL]
        try:
            if not asked:
                pass
            elif engine.health.troubled and (probe := engine.probe(now(), self._channel_faults())):
                outcome = await self.source.sense(probe)
                otherwise = engine.probe_answered(probe, outcome, now())
            elif self._has_links:
                await self.source.sense_links(
                    [decisions[link] for link in asked],
                    lambda place, outcome: self._answer(slot, asked[place], outcome),
                )
            else:
                return self._answer(slot, 0, await self.source.sense(decisions[0]))
        except Exception as error:
            otherwise = self._source_failed(error)
        if not engine.is_answered:
            self._publish(engine.close(otherwise, now()))
        return None

    def _answer(self, slot: int, link: int, outcome: Observation | Missed) -> None:
        """A link's grant goes out as soon as its own channel is known."""
        if not (isinstance(outcome, Missed) or 0 <= outcome.state < self._state_count):
            outcome = self._source_failed(ValueError(f"there is no state {outcome.state}"))
        # Unlike a live source's, all that a recording overhears is of this very slot.
        may_move = self.engine.can_move and outcome == NO_DATA and not self.source.timed
        states = self._overheard() if may_move else None
        if grant := self.engine.answer(slot, link, outcome, now(), states):
            if grant.start is not None:
                decisions = self.engine.decisions
                self._tell(lambda sink: hook(sink, Sink.link_moved)(decisions, link))
            self._publish((grant,))

    def _found_busy(self, channel: int, links: Collection[int] | None) -> None:
        self._publish(self.engine.found_busy(channel, links, now()))

    def withdraw(self, links: Iterable[int], why: str) -> None:
        """Tell those of the links that have a grant in force to stop sending."""
        self._publish(self.engine.grants.withdraw(links, why, now()))

    def _publish(self, grants: Iterable[Grant]) -> None:
        for grant in grants:
            self._tell(methodcaller("granted", grant))
            if overrides(self.source, Source.granted):
                self.source.granted(grant)

    def _end(self, seconds: float) -> None:
        engine, was_deaf = self.engine, self.engine.health.deaf
        wanted = self.source.has_link_sensors or (
            engine.states is None and (self.source.wants_all or engine.health.troubled)
        )
        engine.end(seconds, now(), self._overheard() if wanted else None, self._channel_faults())
        if was_deaf and not engine.health.deaf:
            self._tell_deafness()
        if self._recorders:
            self._tell(methodcaller("heard", engine.states), self._recorders)
        if not self.sinks:
            return
        decisions, outcomes = engine.decisions, engine.outcomes
        if self._has_links or decisions[0].channel == NO_CHANNEL:
            self._tell(methodcaller("links_sensed", decisions, outcomes))
        else:
            self._tell(methodcaller("sensed", decisions[0], outcomes[0]))

    def _skip(self, count: int) -> None:
        firsts: Sequence[Decision] = self.engine.skip(count, now())
        if self._has_links or firsts[0].channel == NO_CHANNEL:
            self._tell(methodcaller("links_skipped", firsts, count, self.period))
        else:
            self._tell(methodcaller("skipped", firsts[0], count, self.period))

    # The source and the sinks, either of which may be a plug-in that fails

    def _channel_faults(self) -> Collection[Missed]:
        return hook(self.source, Source.silences)() if self.source.timed else ()

    def _overheard(self) -> States | None:
        try:
            return hook(self.source, Source.overheard)(self.engine.slot)
        except Exception as error:
            self._source_failed(error)
            return None

    def _source_failed(self, error: Exception) -> Missed:
        if isinstance(error, SourceEnded | CradioError):
            raise error
        log.error("the source failed", slot=self.engine.slot, error=repr(error))
        log.debug("where the source failed", exc_info=True)
        return ERROR

    def _tell_deafness(self) -> None:
        self._tell(lambda sink: hook(sink, Sink.deafened)(self.engine.health.deaf))

    def _tell(self, tell: Callable[[Sink], object], sinks: Sequence[Sink] | None = None) -> None:
        for sink in sinks or self.sinks:
            try:
                tell(sink)
            except Exception as error:
                self.sink_errors += 1
                log.error("a sink failed", sink=type(sink).__name__, error=repr(error))
