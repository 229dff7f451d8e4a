"""A run as a table: live on a terminal, and once more as the summary."""

import textwrap
from collections.abc import Mapping

from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from cradio.cli import output
from cradio.scoring.summary import ChannelScore, RuleStatus, Summary
from cradio.settings.units import format_duration, format_si, format_time
from cradio.slot.messages import RETUNING
from cradio.storage.terminal import printable, some

_BAR_WIDTH = 12
_LABEL_WIDTH = len("throughput  ")
_CHANNELS_BEFORE_NEWS = 8
_MAX_CHANNELS_IN_SUMMARY = 64
_MAX_RULES = _MAX_SENSORS = 8


def live(summary: Summary, news: Mapping[str, str], footer: str, console: Console) -> Group:
    """As many channels as fit. Each piece of news has a fixed height, so that nothing jumps.

    That is two lines, or one where the second would crowd out the channels.
    """
    count = len(summary.channels)
    for lines in (2, 1):
        rows = {label: _fitted(text, lines, console) for label, text in news.items()}
        below = Group(
            *_links(summary, max(1, console.height // 4)),
            _totals(summary, rows),
            Text(printable(footer), "dim"),
        )
        # Beside the channels: two lines of heading, a gap and the cursor.
        room = console.height - len(console.render_lines(below)) - 4
        if room >= min(count, _CHANNELS_BEFORE_NEWS):
            break
    return Group(_most_used(summary, count if room >= count else max(1, room - 1)), below)


def render(summary: Summary, max_channels: int) -> Group:
    return Group(
        _most_used(summary, max_channels), *_links(summary, max_channels), _totals(summary, {})
    )


def report(summary: Summary) -> None:
    output.print_doubts(summary.doubts)
    output.console().print(render(summary, _MAX_CHANNELS_IN_SUMMARY))
    output.print_notices([each for each in summary.notices if each not in summary.doubts])


def _fitted(text: str, height: int, console: Console) -> str:
    width = max(console.width - _LABEL_WIDTH, 10)
    lines = textwrap.wrap(printable(text), width, max_lines=height, placeholder=" ...")
    return "\n".join(lines + [" "] * (height - len(lines)))


def _most_used(summary: Summary, max_channels: int) -> Group:
    """Where there are more than `max_channels`, those most used and the present one are shown."""
    in_use = summary.in_use
    by_use = sorted(summary.channels, key=lambda c: (c.name not in in_use, -c.selected))
    shown = {channel.name for channel in by_use[:max_channels]}
    parts: list[Table | Text] = [
        _channels(summary, [each for each in summary.channels if each.name in shown])
    ]
    if hidden := len(summary.channels) - len(shown):
        parts.append(Text(f"  and {hidden} less used channels", "dim"))
    return Group(*parts, Text())


def _channels(summary: Summary, channels: list[ChannelScore]) -> Table:
    tuned = any(channel.center_hz for channel in channels)
    table = output.table("  channel", *["MHz"] * tuned, "slots", "idle", "p01", "p10")
    table.add_column("share of slots", no_wrap=True)
    observed = max(1, summary.slots - summary.missed)
    in_use = summary.in_use
    for channel in channels:
        current = channel.name in in_use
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


def _links(summary: Summary, most: int) -> list[Table | Text]:
    if not summary.links:
        return []
    acknowledged = any(link.sent for link in summary.links)
    traffic = ["sent", "delivered", "goodput"] * acknowledged
    takes_turns = any(link.missed + link.waited > summary.missed for link in summary.links)
    turns = ["missed"] * takes_turns
    moved, harmed = summary.moves > 0, summary.harm is not None
    more = ["switches", *["moves"] * moved, *["harm"] * harmed]
    table = output.table("  link", "channel", "granted", *turns, *traffic, *more)
    for link in summary.links[:most]:
        table.add_row(
            f"  {link.name}",
            link.channel or "-",
            f"{link.granted:,}",
            *[f"{link.missed + link.waited:,}"] * takes_turns,
            *[f"{link.sent:,}", f"{link.delivered:,}", _rate(link.goodput_bps)] * acknowledged,
            f"{link.switches:,}",
            *[f"{link.moves:,}"] * moved,
            *[output.number(link.harm, ".1%")] * harmed,
        )
    hidden = len(summary.links) - most
    return [table, *[Text(f"  and {hidden} more links", "dim")] * (hidden > 0), Text()]


def _rate(bps: float | None) -> str:
    return "-" if bps is None else format_si(bps, "bit/s", digits=3)


def _totals(summary: Summary, more: Mapping[str, str]) -> Table:
    reasons = ", ".join(f"{n:,} {reason}" for reason, n in summary.missed_by_reason.items() if n)
    down = "" if summary.source_up else "; THE SOURCE IS DOWN"
    if summary.hold:
        down = "; THE NODE IS WAITING"
    elif summary.all_blocked:
        down = "; EVERY CHANNEL IS BLOCKED"
    elif summary.deaf:
        down = "; THE NODE IS DEAF"
    elif summary.silent:
        down += f"; channels not heard: {len(summary.silent):,}"
    where = "" if summary.links else f", on {summary.channel or '-'}"
    phase = "" if summary.phase == summary.policy.partition(":")[0] else f", phase {summary.phase}"
    regret = f"{summary.regret:z,.1f} ({summary.regret_basis})"
    if lost := summary.missed_by_reason.get(RETUNING.reason):
        regret += f", without the {lost:,} {'slot' if lost == 1 else 'slots'} lost to retuning"
    return output.facts(
        {
            "policy": f"{summary.policy}{where}{phase}; seed {summary.seed}",
            "slots": f"{summary.slots:,}; missed: {reasons or 'none'}{down}",
            "reward": f"{summary.reward:,.1f}; idle share {output.number(summary.idle_share)}; "
            f"{summary.switches:,} {'switch' if summary.switches == 1 else 'switches'}",
            "regret": regret,
            "throughput": _rate(summary.throughput_bps),
            **_overrides(summary),
            **_refusals(summary),
            **{
                f"rule {n}": _allowances(rule)
                for n, rule in enumerate(summary.rules[:_MAX_RULES], 1)
            },
            **({"sensors": _sensors(summary)} if summary.sensors else {}),
            **more,
        }
    )


def _overrides(summary: Summary) -> dict[str, str]:
    ends = summary.blocked_until
    rows = {
        "blocked": [
            f"{c} (until {format_time(ends[c])})" if c in ends else c for c in summary.blocked
        ],
        "pinned": [f"{link} to {name}".lstrip() for link, name in summary.pinned.items()],
    }
    return {label: some(each) for label, each in rows.items() if each}


def _refusals(summary: Summary) -> dict[str, str]:
    """The reasons for missed slots are shown already."""
    counts = {why: n for why, n in summary.refused.items() if why not in summary.missed_by_reason}
    listed = ", ".join(f"{n:,} {why}" for why, n in counts.items())
    listed += f"; {summary.withdrawn:,} grants withdrawn" * bool(summary.withdrawn)
    return {"refused": listed.removeprefix("; ")} if listed else {}


def _allowances(rule: RuleStatus) -> str:
    def each(left: Mapping[str, float]) -> str:
        return some(
            [f"{name} {format_duration(s) if s else 'none'}".lstrip() for name, s in left.items()]
        )

    parts = []
    if rule.hold_off:
        parts.append(f"in hold-off: {each(rule.hold_off_left) or 'no channel'}")
    if rule.duty_cycle and rule.window:
        allowance = format_duration(rule.duty_cycle * rule.window)
        parts.append(f"airtime left of {allowance}: {each(rule.airtime_left)}")
    if rule.permit_left is not None:
        left = rule.permit_left
        parts.append(
            f"the permit ends in {format_duration(left)}" if left else "THE PERMIT HAS ENDED"
        )
    return "; ".join(parts)


def _sensors(summary: Summary) -> str:
    """One line for each, with those that are down first."""
    lines = []
    for sensor in sorted(summary.sensors, key=lambda each: each.up)[:_MAX_SENSORS]:
        line = f"{printable(sensor.name) or '(unnamed)'}: {'up' if sensor.up else 'DOWN'}"
        if sensor.observations:
            share = sensor.disagreements / sensor.observations
            line += f", disagrees in {share:.1%} of {sensor.observations:,} observations"
        lines.append(line)
    hidden = len(summary.sensors) - len(lines)
    return "\n".join(lines + [f"and {hidden} more"] * (hidden > 0))
