"""What the page says of a node in numbers. It is read on the event loop, so it must be quick."""

import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cradio.background.log import log
from cradio.control.clock import now
from cradio.control.controller import Controller
from cradio.control.source import Source
from cradio.daemon.monitor import describe_hold, link_scores, notable_hold
from cradio.settings.hooks import hook
from cradio.slot.messages import NO_CHANNEL

_POLICY_STATS = (
    ("forecast_chance", "chance"),
    ("markov_belief", "chance"),
    ("policy_mean", "mean"),
)
_SHARE_OF_A_SLOT = 0.5
_ALWAYS_AFFORDABLE_SECONDS = 0.002
_AFFORDABLE_AT_FULL_SPEED_SECONDS = 0.05
_MOST_SLOW_ANSWERS = 3  # one slow answer may be the garbage collector's


def totals(controller: Controller) -> dict[str, Any]:
    """JSON data, which may hold NaN. A link has its channel's name; other channels are indices."""
    board, engine = controller.scoreboard, controller.engine
    overrides, health = engine.overrides, engine.health
    hold, source = notable_hold(controller), controller.source
    rules = engine.rules.status(engine.rule_time(now())) if engine.rules else []
    return {
        "slots": board.slots,
        "seconds": board.seconds,
        "missed": {reason: count for reason, count in board.missed.items() if count},
        "why_missed": health.why_missed and health.why_missed.reason,
        "switches": board.switches,
        "bits": board.bits,
        "regret": board.regret(),
        "regret_basis": board.spectrum.basis,
        "phase": engine.phase,
        "channel": next(iter(board.in_use()), NO_CHANNEL),
        "deaf": health.deaf,
        "source_up": source.up,
        "why_down": None if source.up else hook(source, Source.why_down)(),
        "hold": hold and describe_hold(hold),
        "rules": [asdict(each) for each in rules],
        "sensors": [asdict(each) for each in hook(source, Source.sensor_health)()],
        "stalled": controller.stalled,
        "blocked": list(overrides.blocked),
        "why_silent": overrides.why_silent(),
        "pinned": dict(overrides.pins),
        "silent": health.set_aside,
        "links": [
            {
                "channel": each.channel,
                "granted": each.granted,
                "sent": each.sent,
                "delivered": each.delivered,
                "bytes": each.delivered_bytes,
                "harm": each.harm,
            }
            for each in link_scores(controller)
        ],
    }


@dataclass(frozen=True, slots=True)
class Bars:
    """A figure for each channel, NaN where it is not known."""

    kind: str
    """`chance` of being idle next, the policy's `mean` reward, or the observed idle `share`."""
    values: NDArray[np.float32]
    range: Sequence[float] = (0, 1)


class BarFigures:
    """Gives the best figure that the policy has, unless asking for it would make slots late."""

    def __init__(self) -> None:
        self._asked: object = None
        self._slow_answers = 0

    def bars(self, controller: Controller) -> Bars:
        if controller.engine.policy is not self._asked:
            self._asked, self._slow_answers = controller.engine.policy, 0
        spectrum = controller.scoreboard.spectrum
        stats = self._stats(controller) if self._slow_answers < _MOST_SLOW_ANSWERS else {}
        for name, kind in _POLICY_STATS:
            values = stats.get(name)
            if isinstance(values, Sequence | np.ndarray) and len(values) == len(spectrum.channels):
                span = spectrum.rewards if kind == "mean" else (0, 1)
                return Bars(kind, np.array(values, np.float32), (min(0, *span), max(span)))
        counts = controller.scoreboard.samples()
        with np.errstate(invalid="ignore"):
            shares = counts @ np.array(spectrum.idle) / counts.sum(axis=1)
        return Bars("share", shares.astype(np.float32))

    def _stats(self, controller: Controller) -> dict[str, Any]:
        began, period = time.thread_time(), controller.period
        try:
            stats = {stat.name: stat.value for stat in controller.engine.policy.stats()}
        except Exception as error:
            log.error("the policy's stats failed", error=repr(error))
            self._slow_answers = _MOST_SLOW_ANSWERS
            return {}
        took = time.thread_time() - began
        affordable = max(_SHARE_OF_A_SLOT * period, _ALWAYS_AFFORDABLE_SECONDS)
        slow = took > (affordable if period else _AFFORDABLE_AT_FULL_SPEED_SECONDS)
        self._slow_answers = self._slow_answers + 1 if slow else 0
        if self._slow_answers == _MOST_SLOW_ANSWERS:
            log.info("the page shows idle shares, as the policy's stats are slow", seconds=took)
        return stats
