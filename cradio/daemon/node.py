"""A running node: its source, sinks and controller, which new settings can replace between slots.

Invariants:

- Parts change only while the slot loop is halted, and it goes on only once the grants that it gave
  have ended. Slot numbers and totals carry on.
- A source or sink is kept where its `_Shape` is, or where it can `reopen`.
- After a failure the parts are brought back to the old settings. If even that fails, as with a
  radio that was unplugged meanwhile, slots are missed as `source_down` while it is tried again.
"""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from typing import Any, NamedTuple

import structlog

from cradio.background.backoff import Backoff
from cradio.control.context import Context
from cradio.control.loop import AnyLoop
from cradio.control.sink import Sink
from cradio.control.source import Source
from cradio.daemon.assembly import make_controller, opened_source
from cradio.daemon.carry import Carry, describe_run
from cradio.daemon.config import Config
from cradio.errors import CradioError, InputError
from cradio.settings.hooks import overrides
from cradio.slot.messages import SOURCE_DOWN, Decision, Missed
from cradio.slot.spectrum import Spectrum
from cradio.storage.checkpoint import Checkpoint

log = structlog.get_logger()

OPEN_SECONDS = 60
_BRIEF_SECONDS = 0.25  # a source that opens sooner costs no slot
_SLOT_END_SECONDS = 1.0
_MOST_NOTICES = 16

_Shape = tuple[object, ...]


def _shape(config: Config) -> _Shape:
    """All that a source or sink may have taken into account when it opened."""
    slot, links = config.settings.slot, [link.name for link in config.links]
    timing = slot.duration, slot.switch_cost, slot.quiet
    return config.source.settings, config.channels, links, *timing


class _Seat(NamedTuple):
    sink: Sink
    settings: object
    shape: _Shape


class _Sensing(NamedTuple):
    source: Source
    spectrum: Spectrum
    fit: tuple[_Shape, list[Sink]]
    """The sinks count, since a source may share a connection with one."""


class _Away(Source):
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
    controller: AnyLoop

    def __init__(self) -> None:
        self.lock = asyncio.Lock()
        """Held to `refit`, and to change the orders."""
        self.watchers: list[Callable[[Config, AnyLoop], None]] = []
        """Told whenever the settings or the controller are others."""
        self.notices: list[str] = []
        self._seats: dict[str | int, _Seat] = {}  # all that need closing; a guest's key is a number
        self._sensing: _Sensing | None = None
        self._slots: asyncio.Task[None] | None = None
        self._ended: asyncio.Future[None] | None = None
        self._last = math.inf
        self._free_at = 0.0  # when the next slot may begin, on the monotonic clock
        self._unsound = False  # whether the parts may not be those of `config`
        self._mending: asyncio.Task[None] | None = None

    async def open(
        self, config: Config, guests: Sequence[Sink], resume: Callable[[AnyLoop], None]
    ) -> None:
        """`close` must follow, even if this fails.

        `guests` are sinks that the settings do not name. `resume` is called before any sink opens.
        """
        self._guests = guests
        await self._mount(config, resume)

    async def close(self) -> None:
        async with AsyncExitStack() as stack:
            if self._sensing:
                stack.push_async_callback(self._sensing.source.close)
            for seat in self._seats.values():
                stack.push_async_callback(seat.sink.close)

    def note(self, notices: Sequence[str]) -> None:
        self.notices = [*self.notices, *notices][-_MOST_NOTICES:]

    def settle(self, config: Config) -> None:
        """Take settings that change no part."""
        self.config = config
        for watcher in self.watchers:
            watcher(config, self.controller)

    # The slots

    async def play(self, slots: int | None) -> None:
        """That many more, or until the source ends or the task is cancelled."""
        self._last = math.inf if slots is None else self.controller.scoreboard.slots + slots
        self._ended = asyncio.get_running_loop().create_future()
        self._go_on()
        try:
            await self._ended
        finally:
            if tasks := [each for each in (self._slots, self._mending) if each and each.cancel()]:
                await asyncio.wait(tasks)

    def _go_on(self) -> None:
        if self._slots is None and self._ended and not self._ended.done():
            self._slots = asyncio.create_task(self._run(self.controller, self._ended))

    async def _run(self, controller: AnyLoop, ended: "asyncio.Future[None]") -> None:
        try:
            if (wait := self._free_at - time.monotonic()) > 0:
                controller.excuse(self._free_at)
                await asyncio.sleep(wait)
            left = self._last - controller.scoreboard.slots
            if self._slots:
                await controller.run(None if math.isinf(left) else int(left))
        except Exception as error:
            if not ended.done():
                ended.set_exception(error)
        if self._slots and not ended.done():  # it was not halted
            ended.set_result(None)

    async def _halt(self) -> None:
        """A slot that is still being sensed after a second is played again afterwards."""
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
        if controller.sending() or controller.period <= _SLOT_END_SECONDS:
            self._free_at = max(self._free_at, controller.ends_at)
        controller.excuse(time.monotonic() + OPEN_SECONDS)

    async def cut_slot(self) -> None:
        """Begin the next slot as soon as no grant is in force."""
        try:
            await self._halt()
        finally:
            self._go_on()

    @property
    def seconds_until_free(self) -> float:
        """Until the grants from before the latest `refit` have ended."""
        return max(self._free_at - time.monotonic(), 0.0)

    # New settings

    async def refit(self, config: Config) -> list[str]:
        """Returns notices. An exception leaves the old settings in force."""
        try:
            return await self._carry_to(config)
        except Exception as error:
            if self._unsound and (failure := await self._mend()):
                if self._mending is None or self._mending.done():
                    self._mending = asyncio.create_task(self._keep_mending())
                raise CradioError(
                    f"{_cause(error)}; the old settings hold, but now fail too and are being "
                    f"tried again: {failure}"
                ) from error
            if isinstance(error, CradioError):
                raise InputError(str(error)) from error
            raise CradioError(_cause(error)) from error
        finally:
            self._go_on()

    async def _mend(self) -> str | None:
        """Why the parts could not be brought back, if so."""
        try:
            await self._carry_to(self.config)
        except Exception as error:
            log.error("cannot go back to the old settings yet", error=_cause(error))
            shape = _shape(self.config)
            self.controller.sinks = [s.sink for s in self._seats.values() if s.shape == shape]
            return _cause(error)
        finally:
            self._go_on()
        return None

    async def _keep_mending(self) -> None:
        backoff = Backoff(first=0.5)
        while self._unsound:
            await asyncio.sleep(backoff.next_delay())
            async with self.lock:
                if self._unsound and not await self._mend():
                    log.info("the old settings work again")

    async def _carry_to(self, config: Config) -> list[str]:
        notices: list[str] = []

        def take_over(controller: AnyLoop) -> None:
            former = self.controller
            spectrum = former.scoreboard.spectrum
            if spectrum.rewards != controller.scoreboard.spectrum.rewards:
                raise InputError("other rewards need a restart, with a new checkpoint")
            saved = Checkpoint(describe_run(self.config, spectrum), former.snapshot())
            carry = Carry(saved, config, controller)
            carry.learning()
            if controller.source is not former.source:
                carry.place(strict=False)
            carry.orders()
            controller.succeed(former, carry.channels, carry.links)
            if self.seconds_until_free > _SLOT_END_SECONDS and config is not self.config:
                former.withdraw(former.sending(), "reload")
            notices.extend(carry.notices)

        await self._mount(config, take_over)
        return notices

    async def _mount(self, config: Config, take_over: Callable[[AnyLoop], None]) -> None:
        shape = _shape(config)
        kept = {
            name: seat.sink
            for name, part in config.sinks.items()
            if (seat := self._seats.get(name))
            and seat.settings == part.settings
            and (seat.shape == shape or overrides(seat.sink, Sink.reopen))
        }
        context = config.context(kept)
        fit, sensing = (shape, list(context.sinks.values())), self._sensing
        if sensing is None or sensing.fit != fit:
            sensing = _Sensing(*await self._open_source(config, context), fit)
        try:
            await self._halt()
            self._unsound = True
            sensing.source.context = context
            controller = make_controller(config, sensing.source, sensing.spectrum, self._guests)
            take_over(controller)
            await self._seat_sinks(config, context, sensing.spectrum)
        except BaseException:
            if sensing is not self._sensing:
                await sensing.source.close()
            raise
        replaced, self._sensing, self._unsound = self._sensing, sensing, False
        self.controller = controller
        self.settle(config)
        if replaced and replaced is not sensing:
            await replaced.source.close()

    async def _open_source(self, config: Config, context: Context) -> tuple[Source, Spectrum]:
        if self._ended is None:
            return await opened_source(config, context)
        closing = None
        if self._sensing and self._sensing.source.timed:  # a radio serves one reader at a time
            await self._halt()
            closing, self._sensing, self._unsound = self._sensing.source, None, True
            self.controller.source = _Away(closing)
        meanwhile = asyncio.get_running_loop().call_later(_BRIEF_SECONDS, self._go_on)
        try:
            async with asyncio.timeout(OPEN_SECONDS):
                if closing:
                    await closing.close()
                return await opened_source(config, context)
        except TimeoutError:
            raise InputError(f"the source did not open in {OPEN_SECONDS} s") from None
        finally:
            meanwhile.cancel()

    async def _seat_sinks(self, config: Config, context: Context, spectrum: Spectrum) -> None:
        shape, seats = _shape(config), self._seats
        wanted: dict[str | int, _Seat] = {
            name: _Seat(sink, config.sinks[name].settings, shape)
            for name, sink in context.sinks.items()
        }
        wanted.update(enumerate(_Seat(guest, None, shape) for guest in self._guests))
        leaving = []
        # Those that stay go first: they take acknowledgements meanwhile, for the new controller.
        for key, seat in list(seats.items()):
            if key not in wanted or wanted[key].sink is not seat.sink:
                leaving.append(key)
            elif seat.shape == shape:
                seat.sink.context = context if isinstance(key, str) else seat.sink.context
            elif overrides(seat.sink, Sink.reopen):
                seats[key] = seat._replace(shape=())
                await seat.sink.reopen(context, spectrum)
                seats[key] = wanted[key]
            else:
                leaving.append(key)
        for key in leaving:
            await (sink := seats.pop(key).sink).close()
            if isinstance(key, str):
                self.note(sink.notices)
        for key, seat in wanted.items():
            if key not in seats:
                try:
                    await seat.sink.open(spectrum)
                except BaseException:
                    await seat.sink.close()
                    raise
                seats[key] = seat


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, CradioError) else repr(error)
