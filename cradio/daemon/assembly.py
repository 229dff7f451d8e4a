"""Makes a run's source and controller from its settings."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from cradio.control.clock import check_period
from cradio.control.context import Context
from cradio.control.controller import Controller
from cradio.control.link_controller import LinkController
from cradio.control.loop import AnyLoop, Pace
from cradio.control.sink import Sink
from cradio.control.source import Source
from cradio.daemon import logs
from cradio.daemon.config import Config
from cradio.errors import InputError
from cradio.policies import Problem
from cradio.settings.units import format_duration
from cradio.slot.channels import check_channels
from cradio.slot.spectrum import Spectrum


async def opened_source(config: Config, context: Context) -> tuple[Source, Spectrum]:
    """The caller closes it."""
    source = config.source.build(context)
    try:
        spectrum = await source.open()
        check_channels(spectrum.channels)
    except BaseException:
        await source.close()
        raise
    return source, spectrum


@asynccontextmanager
async def open_source(config: Config) -> AsyncIterator[tuple[Source, Spectrum]]:
    """The source of the settings. Their sinks are made, in its context, but not opened."""
    source, spectrum = await opened_source(config, config.context())
    try:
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
    notices = []
    if controller.planner and (served := controller.planner.most_served()) < len(config.links):
        notices.append(
            f"the channels have room for {served} of the {len(config.links)} links at once, "
            "so the links take turns"
        )
    if config.links and source.timed and not controller.period:
        notices.append(
            "at a slot.duration of 0 a slot ends with its sensing, so its grants last no time; "
            "give a duration to transmit by them"
        )
    config.notices.extend([each for each in notices if each not in config.notices])
    return controller
