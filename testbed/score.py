"""Scores a run by what was on the air and what the receivers counted."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed import scene
from testbed.plan import PAYLOAD_BYTES, Plan
from testbed.scene import Burst, Scene

_STEPS_A_SLOT = 100
_SENSED_BY = 15  # the step by which a slot has been sensed


def on_air(bursts: Iterable[Sequence[float]], slots: float) -> NDArray[np.bool_]:
    """Whether any of the bursts is on, by channel and hundredth of a slot."""
    grid = np.zeros((len(scene.CHANNELS), round(slots * _STEPS_A_SLOT)), np.bool_)
    for start, end, channel in bursts:
        first, last = (round(max(each, 0) * _STEPS_A_SLOT) for each in (start, end))
        grid[int(channel), first:last] = True
    return grid


def _busy(script: Scene) -> NDArray[np.bool_]:
    """The gaps between a radar's pulses count as busy."""
    radar = [Burst(start, start + 1, each) for start, _, each in script.emitters.get("radar", ())]
    return on_air(script.incumbents + script.jammer + radar, script.slots)[: script.channels]


def best_fixed(script: Scene) -> tuple[int, ...]:
    """In hindsight, the channel for each link that leaves them the most idle time together."""
    by_link = np.tile(1 - _busy(script).mean(axis=1), (len(scene.LINKS), 1))
    if script.has_hidden:
        by_link[scene.LINKS.index(scene.HIDDEN_FROM), scene.HIDDEN_CHANNEL] = 0
    return max(
        permutations(range(script.channels), len(by_link)),
        key=lambda channels: sum(row[each] for row, each in zip(by_link, channels, strict=True)),
    )


def bound(script: Scene) -> float:
    """The bound of sensing first: the share of link-slots for which some channel is idle.

    A channel counts if it is idle at any moment while its slot is sensed, so a node can exceed the
    bound only by missing a signal.
    """
    slots = _busy(script).reshape(script.channels, -1, _STEPS_A_SLOT)
    idle = ~slots[:, :, :_SENSED_BY].all(axis=2)
    return float(np.minimum(idle.sum(axis=0) / len(scene.LINKS), 1).mean())


@dataclass(frozen=True)
class Run:
    title: str
    plan: Plan
    summary: dict[str, Any]
    """What `cradio run --json` printed."""
    bursts: list[list[list[float]]]
    """By link: each packet's start, end and channel."""
    arrivals: list[list[float]]
    """By link: when each of its packets passed its receiver's CRC."""
    worst_lag: float
    realtime: bool = False
    """Whether the flowgraph had real-time priority."""

    def figures(self) -> dict[str, Any]:
        plan, script = self.plan, self.plan.script()
        packets = [burst for each in self.bursts for burst in each]
        links = on_air(packets, plan.slots)

        def stepped_on(bursts: Iterable[Burst]) -> float:
            airtime = on_air(bursts, plan.slots)
            return float((airtime & links).sum() / max(airtime.sum(), 1))

        def total(key: str) -> int:
            return sum(link[key] for link in self.summary["links"])

        delivered = sum(map(len, self.arrivals))
        return {
            "sent": len(packets),
            "sent_late": sum(int(start) != int(end) for start, end, _ in packets),
            "delivered": delivered,
            "delivered_by_cradio": total("delivered"),
            "goodput_bps": 8 * PAYLOAD_BYTES * delivered / (plan.slots * plan.slot_seconds),
            "granted_share": total("granted") / (len(scene.LINKS) * plan.cradio_slots),
            "bound": bound(plan.script(plan.cradio_slots)),
            "stepped_on": stepped_on(script.incumbents),
            **{
                f"stepped_on_{kind}": stepped_on(script.emitters[kind])
                for kind in ("narrow", "radar")
                if kind in script.emitters
            },
            "missed_slots": self.summary["missed"],
            "worst_lag_seconds": self.worst_lag,
            "realtime": self.realtime,
            "notices": self.summary["notices"],
        }
