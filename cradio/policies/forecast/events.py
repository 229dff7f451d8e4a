"""The log lines that both learners write. Channels that change together share one line."""

from cradio.policies.base import Problem
from cradio.policies.reporting import explain
from cradio.slot.arrays import Integers


def log_periods(problem: Problem, slot: int, channels: Integers, periods: Integers) -> None:
    for period in sorted(set(periods.tolist())):
        first, *others = channels[periods == period].tolist()
        explain(problem, "found a period", slot, channel=first, others=len(others), slots=period)


def log_changes(problem: Problem, slot: int, channels: Integers) -> None:
    if len(channels):
        message = "relearning: the channel no longer follows its forecast"
        explain(problem, message, slot, channel=int(channels[0]), others=len(channels) - 1)
