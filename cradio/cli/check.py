from typing import TYPE_CHECKING

from cradio.cli import options

if TYPE_CHECKING:
    from rich.table import Table

    from cradio.daemon.check import Findings


def check(path: options.Config) -> None:
    """Check a settings file and sense each channel once."""
    from cradio.background.signals import run_until_stopped
    from cradio.cli import output
    from cradio.daemon import config, logs
    from cradio.daemon.check import examine

    loaded = config.load(path)
    with logs.configured(loaded.settings.log):
        findings = run_until_stopped(examine(loaded))
    if findings is None:
        return
    console = output.console()
    console.print(output.facts(findings.facts), "", _channels(findings), "")
    output.print_notices(findings.notices)
    console.print(f"{path} is ready to run", style="green", soft_wrap=True)


def _channels(findings: "Findings") -> "Table":
    from cradio.cli import output
    from cradio.settings.units import format_si
    from cradio.slot.channels import UNKNOWN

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
        columns["state"] = [
            "unknown" if state == UNKNOWN else "idle" if findings.spectrum.idle[state] else "busy"
            for state in sweep.states
        ]
    table = output.table("channel", *columns)
    for channel, *cells in zip(channels, *columns.values(), strict=True):
        table.add_row(channel.name, *cells)
    return table
