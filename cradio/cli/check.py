import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cradio.cli import options

if TYPE_CHECKING:
    from rich.table import Table

    from cradio.daemon.check import Findings


Plot = Annotated[
    Path | None,
    typer.Option(
        "--plot",
        metavar="FILE",
        help="Draw the spectrum that a radio hears, with the channels and thresholds over it.",
    ),
]


def check(path: options.Config, plot: Plot = None, as_json: options.Json = False) -> None:
    """Check a settings file and sense each channel once."""
    from cradio.background.signals import run_until_stopped
    from cradio.cli import output
    from cradio.daemon import config, logs
    from cradio.daemon.check import examine
    from cradio.errors import CradioError, InputError
    from cradio.plots.spectrum import SpectrumPlot
    from cradio.sensing.survey import Surveyor

    loaded = config.load(path)
    if plot and not issubclass(loaded.source.kind, Surveyor):
        raise InputError(
            f"--plot draws a radio's spectrum, and a source of kind {loaded.source.name!r} has none"
        )
    picture = SpectrumPlot(plot, path) if plot else None
    with logs.configured(loaded.settings.log):
        findings = run_until_stopped(examine(loaded))
    if findings is None:
        return
    if as_json:
        output.print_json(_as_json(findings))
    else:
        output.console().print(output.facts(findings.facts), "", _channels(findings), "")
        output.print_notices(findings.notices)
    if findings.problem:
        raise CradioError(f"{path} is not ready to run: {findings.problem}")
    if picture and isinstance(findings.source, Surveyor):
        picture.draw(findings.source.surveys(), findings.spectrum.channels, _states(findings))
    if not as_json:
        output.console().print(f"{path} is ready to run", style="green", soft_wrap=True)


def _states(findings: "Findings") -> list[str]:
    from cradio.slot.channels import UNKNOWN

    spectrum, sweep = findings.spectrum, findings.sweep
    return [
        "unknown" if state == UNKNOWN else "idle" if spectrum.idle[state] else "busy"
        for state in (sweep.states if sweep else [UNKNOWN] * len(spectrum.channels))
    ]


def _as_json(findings: "Findings") -> dict[str, object]:
    """Every channel has the same keys. A number that is not known is null."""
    channels, sweep = findings.spectrum.channels, findings.sweep
    figures = {"level_db": sweep.levels_db if sweep else None}
    stats = {each.name: each.value for each in findings.source.stats()}
    for name in ("noise_floor_db", "threshold_db"):
        figures[name] = values if isinstance(values := stats.get(name), Sequence) else None

    def figures_of(index: int) -> dict[str, float | None]:
        return {
            name: float(values[index])
            if values is not None and math.isfinite(values[index])
            else None
            for name, values in figures.items()
        }

    return {
        "ready": findings.problem is None,
        "problem": findings.problem,
        "facts": findings.facts,
        "channels": [
            {
                "name": channel.name,
                "center_hz": channel.center_hz,
                "width_hz": channel.width_hz,
                "bitrate": channel.capacity,
                "state": state,
                **figures_of(index),
            }
            for index, (channel, state) in enumerate(zip(channels, _states(findings), strict=True))
        ],
        "notices": findings.notices,
    }


def _channels(findings: "Findings") -> "Table":
    from cradio.cli import output
    from cradio.settings.units import format_si

    channels, sweep = findings.spectrum.channels, findings.sweep
    columns = {"bitrate": [format_si(each.capacity, "bit/s", 4) for each in channels]}
    if any(each.center_hz for each in channels):
        columns = {
            "centre": [format_si(c.center_hz, "Hz") if c.center_hz else "-" for c in channels],
            "width": [format_si(c.width_hz, "Hz") if c.width_hz else "-" for c in channels],
            **columns,
        }
    if sweep and sweep.levels_db is not None:
        columns["level, dB"] = [output.number(level, ".1f") for level in sweep.levels_db]
    if sweep:
        columns["state"] = _states(findings)
    table = output.table("channel", *columns)
    for channel, *cells in zip(channels, *columns.values(), strict=True):
        table.add_row(channel.name, *cells)
    return table
