"""The log lines that both learners write. Channels that change together share one line."""

import numpy as np

from cradio.policies.base import Problem
from cradio.policies.reporting import explain
from cradio.slot.arrays import Integers


def tell_period(problem: Problem, slot: int, channels: Integers, periods: Integers) -> None:
    for period in np.unique(periods).tolist() if len(periods) else ():
        first, *others = channels[periods == period].tolist()
        explain(problem, "found a period", slot, channel=first, others=len(others), slots=period)


def tell_changes(problem: Problem, slot: int, channels: Integers) -> None:
    if len(channels):
        message = "relearning: the channel no longer follows its forecast"
        explain(problem, message, slot, channel=int(channels[0]), others=len(channels) - 1)
