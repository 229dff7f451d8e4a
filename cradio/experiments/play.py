"""One run: policies side by side on one sample path."""

import math
from collections.abc import Iterable, Sequence

from cradio.blocks import Block
from cradio.experiments.player import Player
from cradio.experiments.scoring import Outcome, Score
from cradio.policies.base import Policy
from cradio.scenarios import Scenario

__all__ = ["Outcome", "Player", "play", "play_together"]


def play(policy: Policy, blocks: Iterable[Block], switch_cost: int = 0) -> Outcome:
    """Play to the end of `blocks`. Regret is exact if the policy's problem has a model."""
    return play_together([policy], blocks, switch_cost)[0]


def play_together(
    policies: Sequence[Policy],
    blocks: Iterable[Block],
    switch_cost: int = 0,
    marks: Sequence[int] = (),
) -> list[Outcome]:
    """The policies share one problem. Their regret is also noted at the rising slots `marks`."""
    problem = policies[0].problem
    seats = [(Player(policy, switch_cost), Score(problem, marks)) for policy in policies]
    for block in blocks:
        best = best_channels(problem.model, block.first_slot) if problem.model else ()
        for player, score in seats:
            score.add(block, player.play(block), best)
    return [score.outcome() for _, score in seats]


def best_channels(scenario: Scenario, slot: int) -> list[int]:
    means = scenario.means_at(slot)
    highest = max(means)
    return [channel for channel, mean in enumerate(means) if math.isclose(mean, highest)]
