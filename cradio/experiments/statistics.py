"""One policy's figures over many runs. It keeps one number for each run, not the run's slots."""

import math
from array import array
from collections import Counter
from typing import Literal, TypeAlias

import numpy as np

from cradio.experiments.scoring import COUNTS, Outcome
from cradio.slot.arrays import Floats

Observability: TypeAlias = Literal["all", "chosen"]
"""Whether a policy learns from every channel's past slots, or only from the chosen channel's."""


class Result:
    def __init__(self, policy: str, marks: int, sees: Observability = "chosen") -> None:
        self.policy = policy
        self.sees = sees
        self.curve = np.zeros(marks)
        """The mean regret at each marked slot. The last is the end of the run."""
        self._squares = np.zeros(marks)
        """The squared deviations from the running mean, summed by Welford's method."""
        self._regrets = array("d")
        self._totals: Counter[str] = Counter()
        self._bound: Counter[str] = Counter()
        self._reward = 0.0

    def add(self, outcome: Outcome) -> None:
        self._regrets.append(outcome.regret)
        step = outcome.curve - self.curve
        self.curve += step / self.runs
        self._squares += step * (outcome.curve - self.curve)
        self._reward += outcome.reward
        for key in COUNTS:
            self._totals[key] += getattr(outcome, key)
        if outcome.collisions is not None:
            self._totals["collisions"] += outcome.collisions
        self._bound.update(outcome.sensing_bound)

    @property
    def sensing_bound(self) -> dict[str, float] | None:
        """The bound of sensing first on these runs. Only an experiment's first result has it."""
        if not (bound := self._bound)["link_slots"]:
            return None
        return {
            "idle_share": bound["idle"] / bound["link_slots"],
            "idle_mean": bound["idle"] / self.runs,
            "granted_mean": bound["granted"] / self.runs,
        }

    @property
    def moves_mean(self) -> float:
        return self._totals["moves"] / self.runs

    @property
    def runs(self) -> int:
        return len(self._regrets)

    @property
    def regrets(self) -> Floats:
        """The regret at the end of each run, in the order of the runs."""
        return np.array(self._regrets)

    @property
    def curve_se(self) -> Floats:
        """The standard error of each mean in `curve`; NaN if there was only one run."""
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
        links = {
            "collisions_mean": totals["collisions"] / self.runs,
            "moves_mean": self.moves_mean,
            "idle_mean": totals["idle"] / self.runs,
            "granted_mean": totals["granted"] / self.runs,
        }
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
            **(links if "collisions" in totals else {}),
        }


def t_95(freedom: int) -> float:
    """Student's t for a two-sided 95% confidence interval, accurate to 0.1%."""
    if freedom <= 3:
        return (math.nan, 12.706, 4.303, 3.182)[freedom]
    # Fisher's expansion about the normal quantile.
    terms = (1.959964, 2.372271, 2.822499, 2.555850, 1.589534)
    return sum(term / freedom**power for power, term in enumerate(terms))
