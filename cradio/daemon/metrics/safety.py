"""The metrics that say why grants are refused: holds and rules."""

import math
from collections.abc import Iterator, Sequence

from cradio.daemon.metrics import text
from cradio.engine.grants import BUSY, HELD
from cradio.engine.rules import DUTY_CYCLE, EXPIRED, HOLD_OFF
from cradio.scoring.summary import Summary
from cradio.slot.stats import Stat


def stats(run: Summary, channels: Sequence[str]) -> Iterator[Stat]:
    yield Stat("held", "1 while the node waits and may grant nothing.", run.hold is not None)
    until = math.nan if run.hold_until is None else run.hold_until
    yield Stat("held_until_timestamp_seconds", "When that wait ends, if it is known.", until)
    if run.links or run.rules:
        # The usual reasons are there from the start, or Prometheus would miss their first increase.
        usual = [BUSY, HELD] + [HOLD_OFF, DUTY_CYCLE, EXPIRED] * bool(run.rules)
        refused = dict.fromkeys(usual, 0) | run.refused
        yield Stat("refused_grants_total", "Link-slots without a grant to send.", refused, "why")
        yield Stat("withdrawn_grants_total", "Grants withdrawn before their end.", run.withdrawn)
    if run.rules:
        yield from _rules(run, channels)


def _rules(run: Summary, channels: Sequence[str]) -> Iterator[Stat]:
    numbered = {str(number): rule for number, rule in enumerate(run.rules, 1)}
    waits: dict[str, float] = {}
    for rule in run.rules:
        if rule.hold_off:
            for name in rule.channels or channels:
                waits[name] = max(waits.get(name, 0.0), rule.hold_off_left.get(name, 0.0))
    yield Stat("channel_hold_off_left_seconds", "Time until the channel's hold-off ends.", waits)
    allowances = {
        number: rule.duty_cycle * rule.window
        for number, rule in numbered.items()
        if rule.duty_cycle and rule.window
    }
    about = "The airtime that a duty cycle allows each link in its window."
    yield Stat("rule_airtime_allowance_seconds", about, allowances, "rule")
    permits = {n: rule.permit_left for n, rule in numbered.items() if rule.permit_left is not None}
    yield Stat("rule_permit_left_seconds", "Time until the rule's permit ends.", permits, "rule")


def airtime_left(run: Summary) -> Iterator[bytes]:
    samples = (
        (link, str(number), seconds)
        for number, rule in enumerate(run.rules, 1)
        for link, seconds in rule.airtime_left.items()
    )
    about = "The airtime that a link has left under a duty cycle."
    return text.by_link_and("rule", "rule_airtime_left_seconds", about, samples)
