"""The Whittle index of a two-state channel under average reward (Liu and Zhao, 2010)."""

from typing import Any

import numpy as np

from cradio.policies.markov.records import ARRAYS, FLOATS, Math
from cradio.slot.arrays import Floats

_NEARLY = 1 - 1e-9
"""The count of steps in `_rising` has no bound as the belief nears the stationary share."""


def whittle_index(belief: float, p01: float, p10: float) -> float:
    """The subsidy for not playing that equals the value of playing, at this chance of idle.

    It is the belief itself plus what the observation will be worth in later slots.

    >>> round(whittle_index(0.5, p01=0.1, p10=0.1), 4)
    0.8333
    """
    p11, share = 1.0 - p10, p01 / (p01 + p10)
    if p01 < belief < p11:
        if belief >= share * _NEARLY:
            return belief / (p10 + belief)
        return _rising(belief, p01, p10, share, FLOATS)
    if p11 < belief < p01:
        return _alternating(belief, p01, p10, share, FLOATS)
    return belief


def whittle_indices(belief: Floats, p01: Floats, p10: Floats) -> Floats:
    """`whittle_index` for many channels at once."""
    p11, share = 1 - p10, p01 / (p01 + p10)
    between = (p01 < belief) & (belief < p11)
    indices = np.where(between, belief / (p10 + belief), belief)
    for case, chosen in (
        (_rising, between & (belief < share * _NEARLY)),
        (_alternating, (p11 < belief) & (belief < p01)),
    ):
        if len(at := chosen.nonzero()[0]):
            indices[at] = case(belief[at], p01[at], p10[at], share[at], ARRAYS)
    return indices


def _rising(belief: Any, p01: Any, p10: Any, share: Any, ops: Math) -> float:
    """The index for a chain with positive memory, at a belief below the stationary share."""
    memory = 1 - p10 - p01
    steps = ops.floor(ops.log((share - belief) / (share - p01)) / ops.log(memory)) + 1
    reached = share + (p01 - share) * ops.power(memory, steps)
    drift = (p01 + p10) * belief - p01
    index: float = (drift * (steps + 1) + reached) / (p10 + drift * steps + reached)
    return index


def _alternating(belief: Any, p01: Any, p10: Any, share: Any, ops: Math) -> float:
    """The index for a chain with negative memory."""
    p11 = 1 - p10
    after_idle, following = p01 + (p11 - p01) * p11, p01 + (p11 - p01) * belief
    return ops.where(
        belief >= share,
        p01 / (1 + p01 - ops.maximum(belief, after_idle)),
        (belief + p01 - following) / (1 + p01 - after_idle + following - belief),
    )
