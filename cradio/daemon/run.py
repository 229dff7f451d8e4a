"""Puts a run together from its settings, and takes it apart again whatever happens."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from typing import Any

import structlog

from cradio import __version__
from cradio.control.clock import check_period
from cradio.control.controller import Controller
from cradio.control.link_controller import LinkController
from cradio.control.loop import AnyLoop, Pace
from cradio.control.sink import Sink
from cradio.control.source import Source
from cradio.daemon import logs, systemd
from cradio.daemon.config import Config
from cradio.daemon.metrics.server import serving
from cradio.daemon.monitor import Monitor
from cradio.daemon.page.site import Site
from cradio.daemon.resume import Keeper, with_saved_seed
from cradio.errors import CradioError, InputError
from cradio.policies import Problem
from cradio.scoring.summary import Summary
from cradio.settings.units import format_duration
from cradio.slot.channels import check_channels
from cradio.slot.spectrum import Spectrum
from cradio.storage.checkpoint import CheckpointFile

log = structlog.get_logger()

Watcher = Callable[[Monitor], Coroutine[Any, Any, None]]
"""Runs beside the slots, and is cancelled when they end."""


@asynccontextmanager
async def open_source(config: Config) -> AsyncIterator[tuple[Source, Spectrum]]:
    """The source of the settings. Their sinks are made, in its context, but not opened."""
    source = config.source.build(config.context())
    try:
        spectrum = await source.open()
        check_channels(spectrum.channels)
        yield source, spectrum
    finally:
        await source.close()


def make_controller(
    config: Config, source: Source, spectrum: Spectrum, sinks: Sequence[Sink] = ()
) -> AnyLoop:
    names = tuple(channel.name for channel in spectrum.channels)
    problem = Problem(
        channels=len(names),
        rewards=spectrum.rewards,
        seed=config.seed,
        switch_cost=spectrum.switch_cost,
        channel_names=names,
        model=spectrum.model,
        explain=logs.explainer(names),
    )
    slot = config.settings.slot
    controller: AnyLoop = (LinkController if config.links else Controller)(
        config.policy.build(problem),
        source,
        spectrum,
        [*source.context.sinks.values(), *sinks],
        Pace(slot.duration, slot.timeout, slot.deaf_after),
        config.objective,
    )
    check_period(controller.period)
    if controller.deafness.after < 2 * controller.period:
        raise InputError(
            "slot.deaf_after is under two slots, so a sound node would seem deaf; "
            f"give at least {format_duration(2 * controller.period)}"
        )
    if controller.planner and (served := controller.planner.most_served()) < len(config.links):
        config.notices.append(
            f"the channels have room for {served} of the {len(config.links)} links at once, "
            "so the links take turns"
        )
    if config.links and source.timed and not controller.period:
        config.notices.append(
            "at a slot.duration of 0 a slot ends with its sensing, so its grants last no time; "
            "give a duration to transmit by them"
        )
    return controller


async def run(
    config: Config,
    *,
    slots: int | None = None,
    sinks: Sequence[Sink] = (),
    watcher: Watcher | None = None,
) -> Summary:
    """Play until the slots or the source end. Once they have begun, cancelling is an end too."""
    settings = config.settings
    monitor = Monitor()
    async with AsyncExitStack() as stack:
        # What can be refused at once comes before a radio, which may take seconds to open.
        file = saved = keeper = None
        if settings.checkpoint:
            file = stack.enter_context(CheckpointFile(settings.checkpoint.path))
            saved = file.read()
            config = with_saved_seed(config, saved)
        if settings.metrics.listen:
            page = Site(monitor)
            sinks = [*sinks, page.waterfall]
            server = serving(*settings.metrics.listen, monitor, page)
            monitor.metrics_url = stack.enter_context(server)

        source, spectrum = await stack.enter_async_context(open_source(config))
        controller = make_controller(config, source, spectrum, sinks)
        if file:
            keeper = Keeper(file, config, controller)
            if saved:
                keeper.resume(saved)
        for sink in controller.sinks:
            stack.push_async_callback(sink.close)
            await sink.open(spectrum)

        monitor.watch(config, controller, keeper)
        chores = [systemd.feed_watchdog(lambda: controller.stalled)]
        if keeper and settings.checkpoint:
            chores.append(keeper.keep_saving(settings.checkpoint.interval))
        if watcher:
            chores.append(watcher(monitor))
        _announce(config, controller, monitor)
        await _play(controller, slots, chores, keeper)
        source_up = controller.source_up
    return replace(monitor.summary(), source_up=source_up)


def _announce(config: Config, controller: AnyLoop, monitor: Monitor) -> None:
    log.info(
        "started",
        node=config.settings.node,
        version=__version__,
        source=config.source.name,
        channels=len(controller.scoreboard.spectrum.channels),
        policy=str(config.policy),
        seed=config.seed,
        slot_seconds=controller.period,
        first_slot=controller.scoreboard.slots + 1,
        metrics=monitor.metrics_url or "off",
        page=monitor.page_url or "off",
    )
    if config.settings.metrics.listen or config.settings.checkpoint:
        # A daemon's summary may be weeks away.
        for notice in monitor.summary().notices:
            log.info("notice", text=notice)
    systemd.notify("READY=1")


async def _play(
    controller: AnyLoop,
    slots: int | None,
    chores: Sequence[Coroutine[Any, Any, None]],
    keeper: Keeper | None,
) -> None:
    tasks = [asyncio.create_task(chore) for chore in chores]
    try:
        await asyncio.sleep(0)  # the chores' first steps, which are slow, stay out of the slots
        await controller.run(slots)
    except asyncio.CancelledError:
        log.info("stopping", slots=controller.scoreboard.slots)
    except CradioError:
        # The source gave up between two slots, so the state is sound. After a fault of our own
        # it may not be, and the checkpoint that is there is the better one.
        await _wind_down(tasks, keeper)
        raise
    except Exception:
        await _wind_down(tasks, None)
        raise
    await _wind_down(tasks, keeper)


async def _wind_down(tasks: Sequence[asyncio.Task[None]], keeper: Keeper | None) -> None:
    systemd.notify("STOPPING=1")
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    if keeper:
        await keeper.save_last()
