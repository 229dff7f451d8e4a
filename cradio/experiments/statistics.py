"""One policy's figures over many runs. It keeps one number a run, and never a run's slots."""

import math
from array import array
from collections import Counter
from typing import Literal, TypeAlias

import numpy as np

from cradio.experiments.scoring import Outcome
from cradio.slot.arrays import Floats

Sight: TypeAlias = Literal["all", "chosen"]


class Result:
    def __init__(self, policy: str, marks: int, sees: Sight = "chosen") -> None:
        self.policy = policy
        self.sees = sees
        self.curve = np.zeros(marks)
        """The mean regret at each marked slot. The last is the end of the run."""
        self._squares = np.zeros(marks)  # about the running mean, by Welford's method
        self._regrets = array("d")
        self._totals: Counter[str] = Counter()
        self._reward = 0.0

    def add(self, outcome: Outcome) -> None:
        self._regrets.append(outcome.regret)
        step = outcome.curve - self.curve
        self.curve += step / self.runs
        self._squares += step * (outcome.curve - self.curve)
        self._reward += outcome.reward
        for key in ("slots", "missed", "lost", "idle", "on_best", "switches"):
            self._totals[key] += getattr(outcome, key)
        if outcome.collisions is not None:
            self._totals["collisions"] += outcome.collisions

    @property
    def runs(self) -> int:
        return len(self._regrets)

    @property
    def regrets(self) -> Floats:
        """At the end of each run, in the order of the runs."""
        return np.array(self._regrets)

    @property
    def curve_se(self) -> Floats:
        """The standard error of each mean in `curve`; NaN after one run alone."""
        return np.sqrt(self._squares / ((self.runs - 1) * self.runs or math.nan))

    @property
    def regret_mean(self) -> float:
        return self.curve.item(-1)

    @property
    def regret_se(self) -> float | None:
        return self.curve_se.item(-1) if self.runs > 1 else None

    def as_json(self) -> dict[str, str | float | None]:
        totals = self._totals
        counted = totals["slots"] - totals["missed"]
        links = (
            {"collisions_mean": totals["collisions"] / self.runs} if "collisions" in totals else {}
        )
        return {
            "policy": self.policy,
            "sees": self.sees,
            "regret_mean": self.regret_mean,
            "regret_se": self.regret_se,
            "regret_p99": float(np.percentile(self._regrets, 99)),
            "idle_share": totals["idle"] / counted if counted else None,
            "switches_mean": totals["switches"] / self.runs,
            "best_channel_share": totals["on_best"] / totals["slots"],
            "reward_mean": self._reward / self.runs,
            "lost_mean": totals["lost"] / self.runs,
            "missed_mean": totals["missed"] / self.runs,
            **links,
        }


def t_95(freedom: int) -> float:
    """Standard errors on each side of a mean that give 95% confidence: Student's t, within 0.1%."""
    if freedom <= 3:
        return (math.nan, 12.706, 4.303, 3.182)[freedom]
    # Fisher's expansion about the normal quantile.
    terms = (1.959964, 2.372271, 2.822499, 2.555850, 1.589534)
    return sum(term / freedom**power for power, term in enumerate(terms))
