"""Puts a run together from its settings, and takes it apart again whatever happens."""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AsyncExitStack
from dataclasses import replace
from typing import Any

from cradio import __version__
from cradio.background.log import log, muted
from cradio.control.controller import Controller
from cradio.control.sink import Sink
from cradio.daemon import systemd
from cradio.daemon.assembly import open_source
from cradio.daemon.checkpoints import Checkpoints
from cradio.daemon.config import Config
from cradio.daemon.metrics.server import serving
from cradio.daemon.monitor import Monitor
from cradio.daemon.node import Node
from cradio.daemon.page.site import Site
from cradio.daemon.state_file import StateFile
from cradio.daemon.steering.commands import Steering
from cradio.daemon.steering.server import listening
from cradio.errors import CradioError
from cradio.scoring.summary import Summary

__all__ = ["Watcher", "open_source", "run"]


Watcher = Callable[[Monitor], Coroutine[Any, Any, None]]
"""Runs beside the slots, and is cancelled when they end."""


async def run(
    config: Config,
    *,
    slots: int | None = None,
    sinks: Sequence[Sink] = (),
    watcher: Watcher | None = None,
    hangups: asyncio.Event | None = None,
    embedded: bool = False,
) -> Summary:
    """Play until the slots or the source end. Once they have begun, cancelling is an end too.

    Setting `hangups` reloads the settings. An `embedded` run neither logs nor notifies systemd.
    """
    muted.set(embedded)
    settings = config.settings
    monitor, checkpoints, state = Monitor(), Checkpoints(config), StateFile(config)
    page = Site(monitor) if settings.metrics.listen else None
    node = Node([*sinks, page.waterfall] if page else sinks, state.before_slots)
    steering = Steering(node, monitor, checkpoints, state)
    async with AsyncExitStack() as stack:
        # Whatever may be refused at once comes before the radio, which may take seconds to open.
        stack.enter_context(state).claim(config)
        if settings.control:
            stack.enter_context(listening(settings.control.socket, steering.execute))
        if checkpoints.file:
            stack.enter_context(checkpoints.file)
        config = checkpoints.read()
        if page and settings.metrics.listen:
            server = serving(*settings.metrics.listen, monitor, page)
            monitor.metrics_url = stack.enter_context(server)

        monitor.parts += [checkpoints, state, steering]
        node.watchers += [checkpoints.watch, state.watch, monitor.watch]
        stack.push_async_callback(node.close)
        await node.open(config, [checkpoints.resume, state.resume])

        background = [
            systemd.feed_watchdog(lambda: node.controller.stalled),
            checkpoints.keep_saving(),
            state.keep_renewing(),
            steering.serve(hangups or asyncio.Event()),
        ]
        if watcher:
            background.append(watcher(monitor))
        _announce(config, node.controller, monitor, [*config.notices, *state.notices])
        try:
            await _play(node, slots, background, checkpoints)
        finally:
            await state.save_last()
        source_up = node.controller.source_up
    summary = monitor.summary()
    return replace(summary, source_up=source_up, channels=list(summary.channels))


def _announce(
    config: Config, controller: Controller, monitor: Monitor, urgent: Sequence[str]
) -> None:
    """The `urgent` notices are logged as warnings."""
    log.info(
        "started",
        node=config.settings.node,
        run=config.run,
        version=__version__,
        source=config.source.name,
        channels=len(controller.engine.spectrum.channels),
        policy=str(config.policy),
        seed=config.seed,
        slot_seconds=controller.period,
        first_slot=controller.scoreboard.slots + 1,
        metrics=monitor.metrics_url or "off",
        page=monitor.page_url or "off",
    )
    if (
        config.path
        or config.settings.metrics.listen
        or config.settings.checkpoint
        or config.settings.control
    ):
        # A daemon's summary may be weeks away.
        for notice in monitor.summary().notices:
            (log.warning if notice in urgent else log.info)("notice", text=notice)
    systemd.notify("READY=1")


async def _play(
    node: Node,
    slots: int | None,
    background: Sequence[Coroutine[Any, Any, None]],
    checkpoints: Checkpoints,
) -> None:
    tasks = [asyncio.create_task(work) for work in background]
    try:
        await asyncio.sleep(0)  # the tasks' first steps are slow, and must precede the slots
        await node.play(slots)
    except asyncio.CancelledError:
        log.info("stopping", slots=node.controller.scoreboard.slots)
    except CradioError:
        # The source gave up between two slots, so the state is sound. After a fault of our own
        # it may not be, and the checkpoint that is there is the better one.
        await _wind_down(tasks, checkpoints)
        raise
    except Exception:
        await _wind_down(tasks, None)
        raise
    await _wind_down(tasks, checkpoints)


async def _wind_down(tasks: Sequence[asyncio.Task[None]], checkpoints: Checkpoints | None) -> None:
    systemd.notify("STOPPING=1")
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    if checkpoints:
        await checkpoints.save_last()
