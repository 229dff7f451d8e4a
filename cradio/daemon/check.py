"""A dry run of the settings: all that `run` would refuse, and one look at the channels."""

import os
from dataclasses import dataclass

from cradio.control.link_controller import LinkController
from cradio.control.source import SourceEnded, Sweep
from cradio.daemon.assembly import make_controller, open_source
from cradio.daemon.config import Config
from cradio.daemon.resume import Keeper
from cradio.errors import InputError
from cradio.settings.units import format_duration
from cradio.slot.spectrum import Spectrum


@dataclass(frozen=True, slots=True)
class Findings:
    facts: dict[str, str]
    spectrum: Spectrum
    sweep: Sweep | None
    notices: list[str]


async def examine(config: Config) -> Findings:
    """It writes nothing and takes no port or lock, so it can run beside the daemon."""
    settings = config.settings
    paths = [table.path for table in (settings.checkpoint, settings.decisions) if table]
    for path in paths + ([settings.control.socket] if settings.control else []):
        if not os.access(path.parent, os.W_OK):
            raise InputError(f"cannot write {path}: its folder is missing or closed to this user")
    keeper = Keeper(config)
    config = keeper.read()
    async with open_source(config) as (source, spectrum):
        controller = make_controller(config, source, spectrum)
        keeper.resume(controller)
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
        if isinstance(controller, LinkController):
            facts |= _link_facts(config, controller)
        if settings.checkpoint and keeper.file:
            slots = controller.scoreboard.slots
            done = f"after slot {slots:,}" if keeper.resumes else "not written yet"
            facts["checkpoint"] = f"{keeper.file.path}, {done}"
        if settings.control:
            facts["control socket"] = str(settings.control.socket)
        if config.sinks:
            facts["publishes to"] = ", ".join(config.sinks)
        facts |= {"source": config.source.name, **source.facts()}
        changes = keeper.notices[keeper.resumes :]  # the first only says that it has resumed
        return Findings(facts, spectrum, sweep, [*config.notices, *changes, *source.notices])


def _link_facts(config: Config, controller: LinkController) -> dict[str, str]:
    planner, quiet = controller.planner, config.settings.slot.quiet
    facts = {"objective": config.objective, "quiet": format_duration(quiet) if quiet else "none"}
    for link, usable, dwell in zip(config.links, planner.usable, planner.dwells, strict=True):
        stay = f"; stays {dwell:,} slots at least" if dwell > 1 else ""
        facts[f"link {link.name}"] = f"may use {usable.sum()} of {len(usable)} channels{stay}"
    return facts
