"""A dry run of the settings: all that `run` would refuse, and one look at the channels."""

import os
import time
from dataclasses import dataclass

from cradio.control.sink import Sink
from cradio.control.source import Source, SourceEnded, Sweep
from cradio.daemon.assembly import make_controller, open_source
from cradio.daemon.checkpoints import Checkpoints
from cradio.daemon.config import Config
from cradio.daemon.state_file import StateFile
from cradio.engine.engine import Engine
from cradio.engine.setup import Rule
from cradio.errors import InputError
from cradio.settings.hooks import hook
from cradio.settings.units import format_duration, format_time
from cradio.slot.spectrum import Spectrum
from cradio.storage.terminal import some

_NOTABLE_WAIT_SECONDS = 2


@dataclass(frozen=True, slots=True)
class Findings:
    facts: dict[str, str]
    spectrum: Spectrum
    sweep: Sweep | None
    notices: list[str]
    source: Source
    """It has been closed."""
    problem: str | None
    """Why the source gives nothing usable, if it says so."""


async def examine(config: Config) -> Findings:
    """It writes nothing and takes no port or lock, so it can run beside the daemon."""
    settings = config.settings
    paths = [table.path for table in (settings.checkpoint, settings.decisions) if table]
    for path in paths + ([settings.control.socket] if settings.control else []):
        if not os.access(path.parent, os.W_OK):
            raise InputError(f"cannot write {path}: its folder is missing or closed to this user")
    checkpoints, state = Checkpoints(config), StateFile(config)
    config = checkpoints.read()
    async with open_source(config) as (source, spectrum):
        controller = make_controller(config, source, spectrum)
        checkpoints.resume(controller)
        state.resume(controller)
        sinks = source.context.sinks.values()
        inspected: dict[str, str] = {}
        for sink in sinks:
            inspected |= await hook(sink, Sink.inspect)()
        inspected |= await hook(source, Source.inspect)()
        try:
            sweep = await source.sweep()
        except SourceEnded:
            sweep = None
        listen = settings.metrics.listen
        facts = {
            "node": settings.node,
            "policy": str(config.policy),
            "slot": format_duration(controller.period) if controller.period else "full speed",
            "regret basis": spectrum.basis,
            "metrics": f"{listen[0]}:{listen[1]}" if listen else "off",
        }
        if config.links:
            facts |= _link_facts(config, controller.engine)
        facts |= {f"rule {number}": _describe(rule) for number, rule in enumerate(config.rules, 1)}
        if blocked := controller.engine.overrides.snapshot()["blocked"]:
            facts["blocked"] = some(list(blocked))
        if (wait := controller.engine.grants.free_at - time.monotonic()) > _NOTABLE_WAIT_SECONDS:
            state.notices.append(
                f"earlier grants may last until {format_time(time.time() + wait)}, "
                "and a new run would wait for that"
            )
        if state.is_needed:
            facts["state file"] = str(state.path or "no folder for it can be written")
        if settings.checkpoint and checkpoints.file:
            slots = controller.scoreboard.slots
            done = f"after slot {slots:,}" if checkpoints.resumes else "not written yet"
            facts["checkpoint"] = f"{checkpoints.file.path}, {done}"
        if settings.control:
            facts["control socket"] = str(settings.control.socket)
        if config.sinks:
            facts["publishes to"] = ", ".join(config.sinks)
        facts |= {"source": config.source.name, **source.facts(), **inspected}
        changes = checkpoints.notices[
            checkpoints.resumes :
        ]  # the first only says that it has resumed
        notices = [*config.notices, *changes, *state.notices, *source.notices]
        notices = list(dict.fromkeys(notices + [each for sink in sinks for each in sink.notices]))
        problem = None if source.up else hook(source, Source.why_down)()
        return Findings(facts, spectrum, sweep, notices, source, problem)


def _describe(rule: Rule) -> str:
    limits = []
    if rule.hold_off:
        limits.append(f"hold-off {format_duration(rule.hold_off)}")
    if rule.duty_cycle:
        airtime = format_duration(rule.duty_cycle * rule.window)
        limits.append(f"{airtime} for each link in any {format_duration(rule.window)}")
    if rule.until is not None:
        limits.append(f"until {format_time(rule.until)}")
    channels = some(rule.channels) if rule.channels else "all channels"
    return f"{', '.join(limits) or 'no limit'}, on {channels}"


def _link_facts(config: Config, engine: Engine) -> dict[str, str]:
    planner, quiet = engine.chooser.planner, config.settings.slot.quiet
    facts = {"objective": config.objective, "quiet": format_duration(quiet) if quiet else "none"}
    for link, usable, dwell in zip(config.links, planner.usable, planner.dwells, strict=True):
        stay = f"; stays {dwell:,} slots at least" if dwell > 1 else ""
        moves = "" if link.retune_seconds is None else "; moves within a slot"
        facts[f"link {link.name}"] = (
            f"may use {usable.sum()} of {len(usable)} channels{stay}{moves}"
        )
    return facts
