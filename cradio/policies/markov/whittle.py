"""The Whittle index of a two-state channel under average reward (Liu and Zhao, 2010)."""

import math


def whittle_index(belief: float, p01: float, p10: float) -> float:
    """The subsidy for resting at which playing a channel that is idle with chance `belief` ties.

    It is the belief itself plus what the observation will be worth in later slots.

    >>> round(whittle_index(0.5, p01=0.1, p10=0.1), 4)
    0.8333
    """
    p11 = 1 - p10
    if p01 < belief < p11:
        share = p01 / (p01 + p10)
        # The count of steps below has no bound as the belief nears the stationary share.
        if belief >= share * (1 - 1e-9):
            return belief / (p10 + belief)
        memory = p11 - p01
        steps = int(math.log((share - belief) / (share - p01)) / math.log(memory)) + 1
        reached = share + (p01 - share) * memory**steps
        drift = (p01 + p10) * belief - p01
        return (drift * (steps + 1) + reached) / (p10 + drift * steps + reached)
    if p11 < belief < p01:
        after_idle = p01 + (p11 - p01) * p11
        if belief >= p01 / (p01 + p10):
            return p01 / (1 + p01 - max(belief, after_idle))
        following = p01 + (p11 - p01) * belief
        return (belief + p01 - following) / (1 + p01 - after_idle + following - belief)
    return belief
