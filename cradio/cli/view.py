"""A run as a table: live on a terminal, and once more as the summary."""

from rich.console import Group
from rich.table import Table
from rich.text import Text

from cradio.cli import output
from cradio.scoring.summary import ChannelScore, Summary
from cradio.settings.units import format_si

_BAR_WIDTH = 12


def render(summary: Summary, max_channels: int, footer: str = "") -> Group:
    """Where there are more than `max_channels`, those most used and the present one are shown."""
    by_use = sorted(summary.channels, key=lambda c: (c.name != summary.channel, -c.selected))
    shown = {channel.name for channel in by_use[:max_channels]}
    parts: list[Table | Text] = [
        _channels(summary, [each for each in summary.channels if each.name in shown])
    ]
    if hidden := len(summary.channels) - len(shown):
        parts.append(Text(f"  and {hidden} less used channels", "dim"))
    parts += [Text(), _totals(summary)]
    if footer:
        parts.append(Text(footer, "dim"))
    return Group(*parts)


def _channels(summary: Summary, channels: list[ChannelScore]) -> Table:
    tuned = any(channel.center_hz for channel in channels)
    table = output.table("  channel", *["MHz"] * tuned, "slots", "idle", "p01", "p10")
    table.add_column("share of slots", no_wrap=True)
    observed = max(1, summary.slots - summary.missed)
    for channel in channels:
        current = channel.name == summary.channel
        part = channel.selected / observed
        table.add_row(
            f"{'>' if current else ' '} {channel.name}",
            *[f"{(channel.center_hz or 0) / 1e6:.3f}"] * tuned,
            f"{channel.selected:,}",
            output.number(channel.idle_share),
            output.number(channel.p01, ".2f"),
            output.number(channel.p10, ".2f"),
            f"{part:6.1%} {'#' * round(part * _BAR_WIDTH):{_BAR_WIDTH}}",
            style="bold green" if current else None,
        )
    return table


def _totals(summary: Summary) -> Table:
    reasons = ", ".join(f"{n:,} {reason}" for reason, n in summary.missed_by_reason.items() if n)
    rate = summary.throughput_bps
    down = "" if summary.source_up else "; THE SOURCE IS DOWN"
    return output.facts(
        {
            "policy": f"{summary.policy}, on {summary.channel or '-'}, phase {summary.phase}",
            "slots": f"{summary.slots:,}; missed: {reasons or 'none'}{down}",
            "reward": f"{summary.reward:,.1f}; idle share {output.number(summary.idle_share)}; "
            f"{summary.switches:,} {'switch' if summary.switches == 1 else 'switches'}",
            "regret": f"{summary.regret:z,.1f} ({summary.regret_basis})",
            "throughput": "-" if rate is None else format_si(rate, "bit/s", digits=3),
        }
    )
