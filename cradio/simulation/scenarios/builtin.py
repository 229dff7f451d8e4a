"""The scenarios that ship with cradio, each as the tables that its file would hold."""

import math
import random
from typing import Any

_FIVE = {
    "rewards": [0.1, 1.0],
    "p01": [0.1, 0.1, 0.5, 0.1, 0.1],
    "p10": [0.2, 0.3, 0.1, 0.4, 0.5],
}
_BURSTY = _FIVE | {
    "p01": [0.04, 0.05, 0.36, 0.05, 0.06],
    "p10": [0.08, 0.15, 0.09, 0.05, 0.18],
}
_BEST_TAKEN = {"changes": [{"slot": 50_000, "channel": "ch2", "p01": 0, "p10": 1}]}


def _scheduled(order: list[int], other_traffic: float, **schedule: object) -> dict[str, Any]:
    """The channels come in a shuffled order, so that no policy gains by their numbers."""
    return {
        "rewards": [0.1, 1.0],
        "p01": [1 - other_traffic] * len(order),
        "p10": [other_traffic] * len(order),
        "interferers": [{"channels": [f"ch{index}" for index in order], **schedule}],
    }


def _twenty() -> dict[str, Any]:
    """A stand-in: the paper gives the size of this scenario but not its matrices.

    Each channel is a random walk on symmetric weights, which makes it reversible. Near states
    weigh more than far ones, and a tilt towards high or low states sets the channel's mean.
    """
    draw = random.Random(20).random
    states = range(20)
    matrices = []
    for tilt in (0.0, -0.03, 0.06, -0.06, 0.02):
        noise = [[0.5 + draw() for _ in states] for _ in states]
        weights = [
            [
                noise[min(x, y)][max(x, y)] * math.exp(tilt * (x + y) - abs(x - y) / 4)
                for y in states
            ]
            for x in states
        ]
        matrices.append([[weight / sum(row) for weight in row] for row in weights])
    return {"rewards": [(state + 1) / 20 for state in states], "matrices": matrices}


BUILT_IN: dict[str, dict[str, Any]] = {
    # The scenarios of Gafni and Cohen's paper.
    "five": _FIVE,
    "ten": {
        "rewards": [0.1, 1.0],
        "p01": [0.1, 0.1, 0.5, 0.1, 0.1, 0.2, 0.1, 0.2, 0.15, 0.25],
        "p10": [0.2, 0.3, 0.1, 0.4, 0.5, 0.45, 0.35, 0.3, 0.5, 0.4],
    },
    "close": _FIVE | {"p01": [0.1, 0.8, 0.5, 0.1, 0.1], "p10": [0.2, 0.2, 0.1, 0.4, 0.5]},
    "bursty": _BURSTY,
    "twenty": _twenty(),
    # Changes and sensing errors, which the paper leaves out.
    "five-taken": _FIVE | _BEST_TAKEN,
    "bursty-taken": _BURSTY | _BEST_TAKEN,
    "five-freed": _FIVE
    | {"changes": [{"slot": 50_000, "channel": "ch4", "p01": 0.5, "p10": 0.025}]},
    "five-drift": _FIVE
    | {
        "changes": [
            {"slot": 20_000, "over": 60_000, "channel": "ch0", "p01": 0.5, "p10": 0.1},
            {"slot": 20_000, "over": 60_000, "channel": "ch2", "p01": 0.1, "p10": 0.2},
        ]
    },
    "five-noisy": _FIVE | {"false_alarm": 0.1, "missed_detection": 0.1},
    "bursty-noisy": _BURSTY | {"false_alarm": 0.1, "missed_detection": 0.1},
    # Interferers that keep a schedule. The last is Wang, Liu, Gomes and Krishnamachari's (2018).
    "sweeper": _scheduled([5, 0, 3, 7, 1, 4, 6, 2], 0.05, period=16, busy=6, step=2),
    "frames": _scheduled([3, 0, 5, 2, 4, 1], 0.05, period=10, busy=6, start=[0, 2, 3, 5, 7, 8]),
    "handover": _scheduled(
        [11, 4, 14, 1, 8, 13, 6, 0, 10, 3, 15, 7, 2, 12, 5, 9],
        0.0,
        period=16,
        busy=15,
        step=1,
        advance=0.9,
    ),
}
