"""One run, in which all the policies play the same sample path."""

from collections.abc import Callable, Iterable, Sequence

from cradio.experiments.player import Player
from cradio.experiments.scoring import ExactScore, HindsightScore, Outcome, Score
from cradio.policies.base import Policy, Problem
from cradio.slot.blocks import Block


def play(policy: Policy, blocks: Iterable[Block], switch_cost: int = 0) -> Outcome:
    """Play to the end of `blocks`. Regret is exact if the policy's problem has a model."""
    return play_together([policy], blocks, switch_cost)[0]


def play_together(
    policies: Sequence[Policy],
    blocks: Iterable[Block],
    switch_cost: int = 0,
    marks: Sequence[int] = (),
    played: Callable[[int], None] = lambda slots: None,
) -> list[Outcome]:
    """Regret is also recorded at the slots `marks`, which must be in ascending order.

    `played` is called with the length of each block, once for each policy.
    """
    entrants = [(Player(policy, switch_cost), _score(policy.problem, marks)) for policy in policies]
    for block in blocks:
        for player, score in entrants:
            score.add(block, player.play(block))
            played(len(block.states))
    return [score.outcome() for _, score in entrants]


def _score(problem: Problem, marks: Sequence[int]) -> Score:
    if problem.model:
        return ExactScore(problem.model, marks)
    return HindsightScore(problem.channels, problem.rewards, marks)
