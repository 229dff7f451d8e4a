"""A dry run of the settings: all that `run` would refuse, and one look at the channels."""

import os
from dataclasses import dataclass

from cradio.control.source import SourceEnded, Sweep
from cradio.daemon import run as daemon
from cradio.daemon.config import Config
from cradio.daemon.resume import Keeper, with_saved_seed
from cradio.errors import InputError
from cradio.settings.units import format_duration
from cradio.slot.spectrum import Spectrum
from cradio.storage.checkpoint import CheckpointFile


@dataclass(frozen=True, slots=True)
class Findings:
    facts: dict[str, str]
    spectrum: Spectrum
    sweep: Sweep | None
    notices: list[str]


async def examine(config: Config) -> Findings:
    """It writes nothing and takes no port or lock, so it can run beside the daemon."""
    settings = config.settings
    for table in (settings.checkpoint, settings.decisions):
        if table and not os.access(table.path.parent, os.W_OK):
            raise InputError(
                f"cannot write {table.path}: its folder is missing or closed to this user"
            )
    file = CheckpointFile(settings.checkpoint.path) if settings.checkpoint else None
    saved = file.read() if file else None
    config = with_saved_seed(config, saved)
    async with daemon.open_source(config) as (source, spectrum):
        controller = daemon.make_controller(config, source, spectrum)
        if file and saved:
            Keeper(file, config, controller).resume(saved)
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
        if file:
            done = f"after slot {controller.scoreboard.slots:,}" if saved else "not written yet"
            facts["checkpoint"] = f"{file.path}, {done}"
        if config.sinks:
            facts["publishes to"] = ", ".join(config.sinks)
        facts |= {"source": config.source.name, **source.facts()}
        return Findings(facts, spectrum, sweep, [*config.notices, *source.notices])
