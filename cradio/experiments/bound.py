"""Whittle's Lagrangian bound, for policies that see only the chosen one of two-state channels.

Let a policy use one channel a slot on average, not in every slot, and charge a price for each use.
The channels can then be optimised separately, and for any price

    idle share <= price + the sum over channels of the most that each can gain at that price.

Alone, a channel is best used by one of few rules (Liu and Zhao, 2010): stay while it is idle and
come back k slots after a busy one; stay while it is busy and skip a slot after an idle one; or
never use it. The bound is a long-run average, at the price that makes it least.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cradio.simulation.chains import Chain
from cradio.simulation.scenarios import Scenario
from cradio.slot.arrays import Floats
from cradio.slot.channels import BUSY, IDLE

_MAX_WAITS = 2000
"""The values of k tried: every one at first, and evenly on a logarithmic scale after that."""
_MAX_CHAINS = 20_000
"""The most channels x stretches between changes. More would take longer than the runs."""


@dataclass(frozen=True, slots=True)
class Bound:
    idle_share: float
    """No policy has a higher one, on average."""
    regret: float
    """No policy has a lower one, on average."""


def lagrangian_bound(scenario: Scenario, slots: int) -> Bound | None:
    """None unless channels are two-state chains, with no interferers.

    Each stretch between changes counts by its length. Sensing errors and a switching cost are
    left out, which makes it looser.
    """
    if len(scenario.rewards) != 2 or scenario.interferers:
        return None
    starts = [1]
    while (change := scenario.next_change(starts[-1])) and change <= slots:
        starts.append(change)
        if len(starts) * len(scenario.chains) > _MAX_CHAINS:
            return None
    idle = best_idle = 0.0
    for start, end in zip(starts, [*starts[1:], slots + 1], strict=True):
        chains = scenario.chains_at(start)
        idle += (end - start) * highest_idle_share(chains)
        best_idle += (end - start) * max(chain.stationary.item(IDLE) for chain in chains)
    worth = scenario.rewards[IDLE] - scenario.rewards[BUSY]
    return Bound(idle / slots, worth * (best_idle - idle))


def highest_idle_share(chains: Sequence[Chain]) -> float:
    rules = [_rules(chain) for chain in chains]
    starts = np.cumsum([0, *(len(use) for use, _ in rules[:-1])])
    use, idle = (np.concatenate(each) for each in zip(*rules, strict=True))

    def bound_at(price: float) -> float:
        return price + float(np.maximum.reduceat(idle - price * use, starts).clip(0).sum())

    low, high = 0.0, 1.0  # the bound is convex in the price
    while high - low > 1e-11:
        middle, step = (low + high) / 2, (high - low) / 20
        if bound_at(middle - step) < bound_at(middle + step):
            high = middle + step
        else:
            low = middle - step
    return min(bound_at(low), 1.0)


def _rules(chain: Chain) -> tuple[Floats, Floats]:
    """For each rule, the share of all slots that it uses, and that it uses and finds idle."""
    p01, p10 = chain.matrix.item(BUSY, IDLE), chain.matrix.item(IDLE, BUSY)
    memory = 1 - p01 - p10
    longest = math.ceil(40 / (p01 + p10))  # by then the chain has mixed
    waits = np.unique(np.geomspace(1, longest, min(8 * longest, _MAX_WAITS)).round())
    after_busy, after_idle = np.append(waits, 1), np.append(np.ones_like(waits), 2)
    # The states found at successive observations form a chain of their own.
    to_idle = p01 * (1 - memory**after_busy) / (p01 + p10)
    to_busy = p10 * (1 - memory**after_idle) / (p01 + p10)
    found_idle = to_idle / (to_idle + to_busy)
    use = 1 / (found_idle * after_idle + (1 - found_idle) * after_busy)
    return use, use * found_idle
