"""A running node: its source, sinks and controller, which new settings can replace between slots.

Invariants:

- Parts change only while the slots are halted. Slot numbers and totals continue afterwards.
- After a failed reload the parts are rolled back to the old settings. If that fails too, as with a
  radio that was unplugged meanwhile, slots are missed as `source_down` while it is tried again.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple

from cradio.background.backoff import Backoff
from cradio.background.log import log
from cradio.control.clock import now
from cradio.control.context import Context
from cradio.control.controller import Controller
from cradio.control.sink import Sink
from cradio.control.source import Source
from cradio.daemon.assembly import make_controller, opened_source
from cradio.daemon.checkpoints import resume_source
from cradio.daemon.config import Config
from cradio.daemon.sinks import Layout, OpenSinks, layout_of
from cradio.engine import record
from cradio.engine.migration import describe
from cradio.errors import CradioError, InputError
from cradio.slot.messages import SOURCE_DOWN, Decision, Missed
from cradio.slot.spectrum import Spectrum

OPEN_SECONDS = 60
_BRIEF_SECONDS = 0.25  # a source that opens sooner than this costs no slot
_SLOT_END_SECONDS = 1.0  # a slot that lasts longer than this is cut short, not waited for
_MOST_NOTICES = 16


class _OpenSource(NamedTuple):
    source: Source
    spectrum: Spectrum
    layout: Layout
    sinks: list[Sink]
    """Those that it was opened with, since it may share a connection with one."""


class _ClosedSource(Source):
    """Stands in for a live source while that is opened again."""

    def __init__(self, closed: Source) -> None:
        super().__init__(None, closed.context)
        self._place = closed.snapshot()

    @property
    def up(self) -> bool:
        return False

    async def open(self) -> Spectrum:
        raise TypeError("a stand-in has no spectrum")

    async def sense(self, decision: Decision) -> Missed:
        return SOURCE_DOWN

    def snapshot(self) -> Any:
        return self._place


class Node:
    config: Config
    controller: Controller

    def __init__(
        self, extra_sinks: Sequence[Sink], before_slots: Callable[[], Awaitable[object]]
    ) -> None:
        """`before_slots` is awaited whenever the slots are about to start or continue."""
        self.lock = asyncio.Lock()
        """It is held during a reload, and while blocks or pins change."""
        self.watchers: list[Callable[[Config, Controller], None]] = []
        """They are called whenever the settings or the controller have been replaced."""
        self.notices: list[str] = []
        self._before_slots = before_slots
        self._sinks = OpenSinks(extra_sinks)
        self._source: _OpenSource | None = None
        self._slots: asyncio.Task[None] | None = None
        self._ended: asyncio.Future[None] | None = None
        self._last_slot = math.inf
        self._begun_before = False  # the latest reload
        self._half_changed = False  # whether some parts may not be those of `config`
        self._retrying: asyncio.Task[None] | None = None

    async def open(self, config: Config, resumers: Sequence[Callable[[Controller], None]]) -> None:
        """`resumers` are called before any sink opens. `close` must follow, even if this fails."""
        context = config.context()
        source, spectrum = await opened_source(config, context)
        self._source = _OpenSource(source, spectrum, layout_of(config), [*context.sinks.values()])
        self.controller = make_controller(config, source, spectrum, self._sinks.extra)
        for resume in resumers:
            resume(self.controller)
        await self._sinks.change_to(config, context, spectrum)
        self.use_settings(config)

    async def close(self) -> None:
        try:
            await self._sinks.close()
        finally:
            if self._source:
                await self._source.source.close()

    def note(self, notices: Sequence[str]) -> None:
        self.notices = [*self.notices, *notices][-_MOST_NOTICES:]

    def use_settings(self, config: Config) -> None:
        """Take settings that the present parts already fit."""
        self.config = config
        for watcher in self.watchers:
            watcher(config, self.controller)

    # The slots

    async def play(self, slots: int | None) -> None:
        """Play that many more slots, or until the source ends or the task is cancelled."""
        self._last_slot = math.inf if slots is None else self.controller.scoreboard.slots + slots
        self._ended = asyncio.get_running_loop().create_future()
        self._start_slots()
        try:
            await self._ended
        finally:
            if tasks := [each for each in (self._slots, self._retrying) if each and each.cancel()]:
                await asyncio.wait(tasks)
            if self._ended.cancelled() and self.controller.period > _SLOT_END_SECONDS:
                self._withdraw_grants("stopped")

    def _start_slots(self) -> None:
        if self._slots is None and self._ended and not self._ended.done():
            self._slots = asyncio.create_task(self._run(self.controller, self._ended))

    async def _run(self, controller: Controller, ended: "asyncio.Future[None]") -> None:
        this_task = asyncio.current_task()
        try:
            controller.connect()  # a failed reload may have connected another
            controller.engine.grants.stop()
            await self._before_slots()
            left = self._last_slot - controller.scoreboard.slots
            if self._slots is this_task:
                await controller.run(None if math.isinf(left) else int(left))
        except Exception as error:
            if not ended.done():
                ended.set_exception(error)
        if self._slots is this_task and not ended.done():  # else it was halted
            ended.set_result(None)

    async def _halt_slots(self) -> None:
        """A slot that is still being sensed after a second is cut short."""
        task, self._slots = self._slots, None
        if task is None:
            return
        controller = self.controller
        controller.halt()
        try:
            await asyncio.wait([task], timeout=_SLOT_END_SECONDS)
        finally:
            if task.cancel():
                await asyncio.wait([task])
        grants = controller.engine.grants
        if grants.granted_until > time.monotonic() or controller.period <= _SLOT_END_SECONDS:
            grants.wait_until(controller.ends_at)  # the quiet time must pass too
        controller.expect_pause(time.monotonic() + OPEN_SECONDS)

    def _withdraw_grants(self, why: str) -> None:
        """Nothing will be listening for a busy report that would withdraw them."""
        self.controller.withdraw(range(len(self.config.links)), why)

    @property
    def has_begun(self) -> bool:
        """Whether this run has begun a slot."""
        return self._begun_before or bool(self.controller.engine.slot)

    async def cut_slot(self) -> None:
        """Begin the next slot as soon as no grant is in force."""
        try:
            await self._halt_slots()
        finally:
            self._start_slots()

    @property
    def seconds_until_free(self) -> float:
        """Until the grants from before the latest start, reload or cut slot have ended."""
        hold = self.controller.engine.grants.hold(now())
        return (hold and hold.seconds) or 0.0

    # New settings

    async def reload(self, config: Config) -> list[str]:
        """Returns notices. An exception leaves the old settings in force."""
        try:
            return await self._change_to(config)
        except Exception as error:
            if self._half_changed and (failure := await self._roll_back()):
                if self._retrying is None or self._retrying.done():
                    self._retrying = asyncio.create_task(self._retry_roll_back())
                raise CradioError(
                    f"{_cause(error)}; the old settings hold, but now fail too and are being "
                    f"tried again: {failure}"
                ) from error
            if isinstance(error, CradioError):
                raise InputError(str(error)) from error
            raise CradioError(_cause(error)) from error
        finally:
            self._start_slots()

    async def _roll_back(self) -> str | None:
        """Returns the cause, if the old settings do not work either."""
        try:
            await self._change_to(self.config)
        except Exception as error:
            log.error("cannot go back to the old settings yet", error=_cause(error))
            self.controller.sinks = self._sinks.usable_with(self.config)
            return _cause(error)
        finally:
            self._start_slots()
        return None

    async def _retry_roll_back(self) -> None:
        backoff = Backoff(first=0.5)
        while self._half_changed:
            await asyncio.sleep(backoff.next_delay())
            async with self.lock:
                if self._half_changed and not await self._roll_back():
                    log.info("the old settings work again")

    async def _change_to(self, config: Config) -> list[str]:
        """Replace the source if need be, then the controller, and then the sinks."""
        context = config.context(self._sinks.reusable(config))
        if config is not self.config:
            await self._sinks.verify_new(context)
        opened = await self._source_for(config, context)
        try:
            await self._halt_slots()
            self._withdraw_grants("reload")
            self._half_changed = True
            opened.source.context = context
            controller, notices = self._successor(config, opened)
            self.note(await self._sinks.change_to(config, context, opened.spectrum))
        except BaseException:
            if opened is not self._source:
                await opened.source.close()
            raise
        replaced, self._source, self._half_changed = self._source, opened, False
        self._begun_before, self.controller = self.has_begun, controller
        self.use_settings(config)
        if replaced and replaced is not opened:
            await replaced.source.close()
        return notices

    async def _source_for(self, config: Config, context: Context) -> _OpenSource:
        """The present source if it fits the settings, and else a newly opened one."""
        present, layout, sinks = self._source, layout_of(config), [*context.sinks.values()]
        if present and (present.layout, present.sinks) == (layout, sinks):
            return present
        radio = present.source if present and present.source.timed else None
        if radio:  # it serves one reader at a time, so it must close before the new one opens
            await self._halt_slots()
            self._withdraw_grants("reload")
            self._source, self._half_changed = None, True
            self.controller.source = _ClosedSource(radio)
        meanwhile = asyncio.get_running_loop().call_later(_BRIEF_SECONDS, self._start_slots)
        try:
            async with asyncio.timeout(OPEN_SECONDS):
                if radio:
                    await radio.close()
                return _OpenSource(*await opened_source(config, context), layout, sinks)
        except TimeoutError:
            raise InputError(f"the source did not open in {OPEN_SECONDS} s") from None
        finally:
            meanwhile.cancel()

    def _successor(self, config: Config, opened: _OpenSource) -> tuple[Controller, list[str]]:
        """A controller for the new settings with the state of the present one, and notices."""
        former = self.controller
        if former.engine.spectrum.rewards != opened.spectrum.rewards:
            raise InputError("other rewards need a restart, with a new checkpoint")
        # A policy without snapshots cannot be copied, so the new engine gets the very object.
        same_channels = former.engine.spectrum.channels == opened.spectrum.channels
        policy = (
            former.engine.policy if same_channels and not config.policy.can_checkpoint else None
        )
        controller = make_controller(
            config, opened.source, opened.spectrum, self._sinks.extra, policy
        )
        notices = record.succeed(controller.engine, former.engine, config.policy, now())
        if controller.source is not former.source:
            channels = describe(former.engine)["channels"]
            resume_source(controller, channels, former.source.snapshot(), strict=False)
        controller.lateness, controller.sink_errors = former.lateness, former.sink_errors
        return controller, notices


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, CradioError) else repr(error)
