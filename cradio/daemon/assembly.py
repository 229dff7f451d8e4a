"""Makes a run's source, engine and controller from its settings."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from cradio.background.log import log
from cradio.control.clock import DEFAULT_SLOT_SECONDS, check_period
from cradio.control.context import Context
from cradio.control.controller import Controller
from cradio.control.sink import Sink
from cradio.control.source import Source
from cradio.daemon import logs
from cradio.daemon.config import Config
from cradio.engine.engine import Engine
from cradio.engine.setup import Setup
from cradio.errors import InputError
from cradio.policies import Policy, Problem
from cradio.settings.units import format_duration
from cradio.slot.channels import check_channels
from cradio.slot.spectrum import Spectrum

_DEAF_AFTER_SECONDS, _DEAF_AFTER_SLOTS = 2.0, 20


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


def make_setup(config: Config, source: Source, spectrum: Spectrum) -> Setup:
    slot = config.settings.slot
    own_period = spectrum.slot_seconds or DEFAULT_SLOT_SECONDS
    period = check_period(own_period if slot.duration is None else slot.duration)
    usual = max(_DEAF_AFTER_SECONDS, _DEAF_AFTER_SLOTS * period or 2 * slot.timeout)
    deaf_after = slot.deaf_after or usual
    if deaf_after < 2 * period:
        raise InputError(
            "slot.deaf_after is under two slots, so a working node would seem deaf; "
            f"give at least {format_duration(2 * period)}"
        )
    return Setup(
        links=config.links,
        objective=config.objective,
        rules=config.rules,
        slot_seconds=period or own_period,
        paced=bool(period),
        live=source.timed,
        quiet=slot.quiet,
        retune_slots=slot.switch_cost or 0,
        deaf_after=deaf_after,
        patience=round(deaf_after / 4 / (period or slot.timeout)),
    )


def make_controller(
    config: Config,
    source: Source,
    spectrum: Spectrum,
    sinks: Sequence[Sink] = (),
    policy: Policy | None = None,
) -> Controller:
    """`sinks` are added to those of the settings. Without `policy`, a new one is made."""
    names = tuple(channel.name for channel in spectrum.channels)
    problem = Problem(
        channels=len(names),
        rewards=spectrum.policy_rewards or spectrum.rewards,
        seed=config.seed,
        switch_cost=spectrum.switch_cost,
        channel_names=names,
        model=spectrum.model,
        explain=logs.explainer(names),
    )
    setup = make_setup(config, source, spectrum)
    engine = Engine(policy or config.policy.build(problem), spectrum, setup, log)
    notices = []
    if setup.links and (served := engine.chooser.planner.most_served()) < len(setup.links):
        notices.append(
            f"the channels have room for {served} of the {len(setup.links)} links at once, "
            "so the links take turns"
        )
    if setup.links and setup.live and not setup.paced:
        notices.append(
            "at a slot.duration of 0 a slot ends with its sensing, so its grants last no time; "
            "give a duration to transmit by them"
        )
    if setup.rules and not setup.links:
        notices.append(
            "without [[links]] no grants are published, so the rules only steer the choice of "
            "channel and stop no transmitter"
        )
    config.notices.extend([each for each in notices if each not in config.notices])
    all_sinks = [*source.context.sinks.values(), *sinks]
    controller = Controller(engine, source, all_sinks, config.settings.slot.timeout)
    controller.connect()
    return controller
