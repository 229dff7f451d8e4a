"""Carries out an operator's commands. Each returns once it is in force, and on disk."""

import asyncio
import concurrent.futures
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Final, Literal, Self

from pydantic import Field, model_validator

from cradio.background.log import log
from cradio.background.readahead import in_thread
from cradio.control.clock import now
from cradio.control.source import Source
from cradio.daemon import logs, systemd
from cradio.daemon.checkpoints import Checkpoints
from cradio.daemon.decision_log import DecisionLog
from cradio.daemon.monitor import Monitor
from cradio.daemon.node import Node
from cradio.daemon.state_file import StateFile
from cradio.daemon.steering import changes
from cradio.daemon.steering.wire import LONGEST_BLOCK_SECONDS
from cradio.engine.overrides import Overrides
from cradio.errors import CradioError, InputError
from cradio.settings.hooks import hook
from cradio.settings.section import Section, validate
from cradio.settings.units import format_duration, format_time
from cradio.slot.channels import name_matcher
from cradio.slot.stats import Stat
from cradio.storage.terminal import some

LONGEST_WAIT_SECONDS: Final = 10.0
"""How long a command waits for the slot in progress to end."""
_LONGEST_WAIT_FOR_EARLIER_RUN = 40.0  # `cradio ctl` waits a little longer for the reply
_READ_SECONDS = 20
_ARGUMENTS = {
    "block": {"channel", "seconds"},
    "unblock": {"channel"},
    "pin": {"channel", "link"},
    "unpin": {"link"},
}


class Request(Section):
    command: Literal["status", "block", "unblock", "pin", "unpin", "recalibrate", "reload"]
    channel: str = ""
    link: str | None = None
    seconds: Annotated[float, Field(gt=0, le=LONGEST_BLOCK_SECONDS)] | None = None

    @model_validator(mode="after")
    def _check_arguments(self) -> Self:
        for key in self.model_fields_set - {"command", *_ARGUMENTS.get(self.command, ())}:
            raise InputError(f"{self.command} takes no {key}")
        return self


class Steering:
    """It is made on the event loop before the node opens. Requests wait until `serve` runs."""

    def __init__(
        self, node: Node, monitor: Monitor, checkpoints: Checkpoints, state: StateFile
    ) -> None:
        self._node, self._monitor = node, monitor
        self._checkpoints, self._state = checkpoints, state
        self._loop = asyncio.get_running_loop()
        self._ready = asyncio.Event()
        self._stopped = False
        self._tasks: set[asyncio.Task[Any]] = set()
        self._reloads = {"applied": 0, "refused": 0}
        self._refusal: list[str] = []
        self._waiting: list[str] = []

    def execute(self, sent: object) -> Mapping[str, Any]:
        """This is called from a thread of the server."""
        request = validate(Request, sent, table="request")
        try:
            reply = asyncio.run_coroutine_threadsafe(self._execute(request), self._loop).result()
        except concurrent.futures.CancelledError:
            raise CradioError("the daemon is stopping") from None
        if "summary" in reply:
            reply["summary"] = reply["summary"].as_json()
        return reply

    async def serve(self, hangups: asyncio.Event) -> None:
        """Serve until cancelled. The commands in progress are then cancelled too."""
        self._ready.set()
        self._log_overrides()
        try:
            while await hangups.wait():
                hangups.clear()
                if self._node.config.reread:
                    await asyncio.gather(
                        self._execute(Request(command="reload")), return_exceptions=True
                    )
        finally:
            self._stopped = True
            if tasks := [task for task in self._tasks if task.cancel()]:
                await asyncio.wait(tasks)

    async def _execute(self, request: Request) -> dict[str, Any]:
        task = asyncio.current_task()
        if self._stopped or task is None:
            raise asyncio.CancelledError
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        await self._ready.wait()
        if request.command == "status":
            return {"lines": [], "summary": self._monitor.summary()}
        async with self._node.lock:
            if request.command == "recalibrate":
                return {"lines": self._recalibrate()}
            lines = await self._reload() if request.command == "reload" else self._override(request)
            saved = all([await self._state.renew(), await self._checkpoints.save()])
        if request.command in ("block", "pin") and not self._node.has_begun:
            await self._until_earlier_run_is_over(lines)
        elif request.command in ("block", "pin", "reload"):
            lines += await self._until_in_force()
        if not saved:
            lines.append("but that could not be written to disk, so a crash would undo it")
            raise CradioError("\n".join(lines))
        return {"lines": lines}

    # Blocks and pins

    def _override(self, request: Request) -> list[str]:
        self._overrides.expire(now())
        channels = self._node.controller.scoreboard.spectrum.channels
        names = {"channel": name_matcher(each.name for each in channels)(request.channel)}
        if request.link:
            names["link"] = name_matcher(each.name for each in self._node.config.links)(
                request.link
            )
        request = request.model_copy(update=names)
        actions = {"block": self._block, "unblock": self._unblock, "pin": self._pin}
        return actions.get(request.command, self._unpin)(request) + self._why_silent()

    def _block(self, request: Request) -> list[str]:
        overrides, name = self._overrides, request.channel
        channel = overrides.channel(name)
        overrides.block(channel, request.seconds, now())
        end = overrides.blocked[channel]
        until = format_time(end) if end else "further notice"
        log.info("a channel is blocked", slot=self._slot, channel=name, until=until)
        lines = [f"{name} is blocked until {until}"]
        if beside := overrides.unblocked_overlaps(channel):
            lines.append(f"these overlap it and are not blocked: {some(beside)}")
        return lines

    def _unblock(self, request: Request) -> list[str]:
        overrides, name = self._overrides, request.channel
        if (channel := overrides.channel(name)) not in overrides.blocked:
            return [f"{name} was not blocked"]
        del overrides.blocked[channel]
        log.info("a channel is unblocked", slot=self._slot, channel=name)
        return [f"{name} is unblocked"]

    def _pin(self, request: Request) -> list[str]:
        overrides, name = self._overrides, request.channel
        link, channel = overrides.link(request.link), overrides.channel(name)
        if channel in overrides.blocked:
            raise InputError(f"{name!r} is blocked; unblock it first")
        overrides.pin(link, channel)
        log.info("a link is pinned", slot=self._slot, link=self._link_name(link), channel=name)
        return [f"{self._link_name(link) or 'the node'} is pinned to {name}"]

    def _unpin(self, request: Request) -> list[str]:
        overrides, lines = self._overrides, []
        for link in (
            list(overrides.pins) if request.link is None else [overrides.link(request.link)]
        ):
            if overrides.pins.pop(link, None) is not None:
                log.info("a link is unpinned", slot=self._slot, link=self._link_name(link))
                lines.append(f"{self._link_name(link) or 'the node'} is unpinned")
        return lines or [
            "nothing was pinned" if request.link is None else f"{request.link} was not pinned"
        ]

    @property
    def _overrides(self) -> Overrides:
        return self._node.controller.engine.overrides

    @property
    def _slot(self) -> int:
        return self._node.controller.scoreboard.slots

    def _link_name(self, link: int) -> str:
        links = self._node.config.links
        return links[link].name if links else ""

    def _why_silent(self) -> list[str]:
        why = self._overrides.why_silent()
        if why:
            log.warning("blocks keep the node off the air", slot=self._slot, reason=why)
        return [why] if why else []

    def _log_overrides(self) -> None:
        overrides = self._overrides
        overrides.expire(now())
        if overrides.blocked or overrides.pins:
            log.info("blocks and pins from before still hold", **overrides.snapshot())
            self._why_silent()

    async def _until_earlier_run_is_over(self, lines: list[str]) -> None:
        """This run cannot withdraw the grants of an earlier one."""
        if (left := self._node.seconds_until_free) > _LONGEST_WAIT_FOR_EARLIER_RUN:
            warning = (
                "but a grant of the earlier run may be in force until "
                f"{format_time(time.time() + left)}, and cannot be withdrawn"
            )
            raise CradioError("\n".join([*lines, warning]))
        await asyncio.sleep(left)

    async def _until_in_force(self) -> list[str]:
        """A link's next decision comes only after its grant has ended."""
        node, deadline = self._node, time.monotonic() + LONGEST_WAIT_SECONDS
        while (links := node.controller.engine.overridden_links()) or node.seconds_until_free:
            left = max(node.controller.ends_at - time.monotonic(), node.seconds_until_free)
            if time.monotonic() + left > deadline:
                return await self._cut_slot(links)
            await asyncio.sleep(min(left + 0.001, 0.05))
        return []

    async def _cut_slot(self, links: list[int]) -> list[str]:
        """End a slot that is too long to wait for."""
        node = self._node
        node.controller.withdraw(links, "blocked")
        async with node.lock:
            await node.cut_slot()
        if not (left := node.seconds_until_free):
            await asyncio.sleep(0.05)  # for the next decision to go out
            return []
        return [
            f"grants that were given run for {format_duration(left)} more, and so does the slot. "
            "Those that no longer hold were withdrawn, which a transmitter may miss"
        ]

    def _recalibrate(self) -> list[str]:
        source = self._node.controller.source
        if not hook(source, Source.recalibrate)():
            kind = self._node.config.source.name
            raise InputError(f"the {kind} source has no noise floor or lag to learn now")
        log.info("recalibrating", slot=self._slot)
        return ["the source is learning its noise floor and its lag anew"]

    # Reloading

    async def _reload(self) -> list[str]:
        systemd.notify("RELOADING=1")
        try:
            lines = await self._apply(await self._reread())
        except Exception as error:
            cause = str(error) if isinstance(error, CradioError) else repr(error)
            log.error("the settings were not reloaded", error=cause)
            self._reloads["refused"] += 1
            self._refusal = [f"the last reload changed nothing: {cause}"]
            kind = InputError if isinstance(error, InputError) else CradioError
            raise kind(f"nothing was changed: {cause}") from error
        finally:
            systemd.notify("READY=1")
        self._reloads["applied"] += 1
        self._refusal = []
        return lines

    async def _reread(self) -> changes.Changes:
        old, sinks = self._node.config, self._node.controller.sinks
        if old.reread is None:
            raise InputError("this run's settings are in no file that can be read again")
        async with asyncio.timeout(_READ_SECONDS):
            new = await asyncio.wrap_future(in_thread(old.reread))
        logged = any(isinstance(sink, DecisionLog) for sink in sinks)
        return changes.sort(old, new, logs_decisions=logged)

    async def _apply(self, found: changes.Changes) -> list[str]:
        node, notices, known = self._node, [], self._node.config.notices
        if found.need_parts:
            self._state.claim(found.config)
            node.note(notices := await node.reload(found.config))
        elif found.applied:
            node.use_settings(replace(found.config, notices=known))
        news = [each for each in node.config.notices if each not in known]
        logs.reconfigure(node.config.settings.log)
        self._waiting = found.waiting
        report = log.warning if found.waiting else log.info
        report("reloaded", slot=self._slot, applied=found.applied, needs_restart=found.waiting)
        for notice in (*notices, *news):
            log.info("notice", text=notice)
        lines = [f"applied: {', '.join(found.applied)}" if found.applied else "nothing to apply"]
        lines += [*notices, *news, *self._restart_notice()]
        if afresh := found.end_checkpoint:
            lines.append(f"with another {' or '.join(afresh)}, move the checkpoint away first")
        return lines + (self._why_silent() if found.need_parts else [])

    def _restart_notice(self) -> list[str]:
        return [f"needs a restart: {', '.join(self._waiting)}"] if self._waiting else []

    @property
    def notices(self) -> list[str]:
        return [*self._node.notices, *self._restart_notice(), *self._refusal]

    def stats(self) -> list[Stat]:
        about = "Settings that have changed, and wait for a restart."
        return [
            Stat("reloads_total", "Reloads of the settings.", dict(self._reloads), "outcome"),
            Stat("reload_ok", "0 if the last reload was refused.", not self._refusal),
            Stat("settings_awaiting_restart", about, len(self._waiting)),
        ]
