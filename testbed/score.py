"""Scores a run by what was on the air and what the receivers counted."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed import scene
from testbed.plan import PAYLOAD_BYTES, Plan
from testbed.scene import Scene

_STEPS_A_SLOT = 100


def on_air(bursts: Iterable[Sequence[float]], slots: float) -> NDArray[np.bool_]:
    """By channel and hundredth of a slot."""
    grid = np.zeros((len(scene.CHANNELS), round(slots * _STEPS_A_SLOT)), np.bool_)
    for start, end, channel in bursts:
        grid[int(channel), round(max(start, 0) * _STEPS_A_SLOT) : round(end * _STEPS_A_SLOT)] = True
    return grid


def best_fixed(script: Scene) -> tuple[int, ...]:
    """In hindsight, the channel for each link that leaves them the most clear air together."""
    clear = 1 - on_air(script.incumbents + script.jammer, script.slots).mean(axis=1)
    by_link = np.tile(clear, (len(scene.LINKS), 1))
    by_link[scene.LINKS.index(scene.HIDDEN_FROM), scene.HIDDEN_CHANNEL] = 0
    return max(
        permutations(range(len(clear)), len(by_link)),
        key=lambda channels: sum(row[each] for row, each in zip(by_link, channels, strict=True)),
    )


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

    def figures(self) -> dict[str, Any]:
        plan = self.plan
        incumbents = on_air(Scene(plan.seed, plan.slots).incumbents, plan.slots)
        packets = [burst for each in self.bursts for burst in each]
        links = on_air(packets, plan.slots)
        delivered = sum(map(len, self.arrivals))
        return {
            "sent": len(packets),
            "sent_late": sum(int(start) != int(end) for start, end, _ in packets),
            "delivered": delivered,
            "delivered_by_cradio": sum(link["delivered"] for link in self.summary["links"]),
            "goodput_bps": 8 * PAYLOAD_BYTES * delivered / (plan.slots * plan.slot_seconds),
            "stepped_on": float((incumbents & links).sum() / max(incumbents.sum(), 1)),
            "missed_slots": self.summary["missed"],
            "worst_lag_seconds": self.worst_lag,
            "notices": self.summary["notices"],
        }
