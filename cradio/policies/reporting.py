"""The log lines and metrics that the learning policies have in common."""

import math
from collections.abc import Sequence

from cradio.policies.base import Event, Problem
from cradio.slot.stats import Stat


def explain(problem: Problem, message: str, slot: int, **fields: object) -> None:
    """Log a decision. Numbers are rounded to six digits, and infinity becomes a word, for JSON."""
    if problem.explain:
        problem.explain(Event(message, slot, {key: _plain(each) for key, each in fields.items()}))


def _plain(value: object) -> object:
    if not isinstance(value, float):
        return value
    return float(f"{value:.6g}") if math.isfinite(value) else "unbounded"


def mean_stat(means: Sequence[float]) -> Stat:
    return Stat("policy_mean", "The policy's estimate of each channel's mean reward.", means)


def restarts_stat(restarts: int) -> Stat:
    about = "Times that the policy found a channel changed and learned it anew."
    return Stat("policy_restarts_total", about, restarts)
