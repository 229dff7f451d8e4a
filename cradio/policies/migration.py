"""Migrates what a policy has learned to another list of channels."""

import json
import random
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Final

from cradio.policies.base import Policy, Problem
from cradio.policies.spec import PolicySpec
from cradio.settings.hooks import hook, overrides

MAX_PRACTICE_SLOTS: Final = 5000
_PATIENCE = 64
"""Practice ends after this many picks in a row of channels that the node has never observed."""


def migrate(
    spec: PolicySpec,
    snapshot: Mapping[str, Any],
    before: Problem,
    now: Problem,
    origins: Sequence[int | None],
    counts: Sequence[Sequence[int]],
    slots: int,
) -> tuple[Policy, str | None]:
    """Returns a policy for `now`, and a notice if some of the `snapshot` could not be kept.

    `counts` are the node's observations over `slots` slots, by present channel and by state.
    """
    now = replace(now, explain=None)
    policy, notice = spec.build(now), None
    try:
        if spec.can_checkpoint and overrides(policy, Policy.adopt):
            former = spec.build(replace(before, explain=None))
            former.restore(snapshot)
            hook(policy, Policy.adopt)(former, origins)
        else:
            played = _practise(
                policy, counts, min(slots, sum(map(sum, counts)), MAX_PRACTICE_SLOTS)
            )
            lacking = "adopt" if spec.can_checkpoint else "snapshot"
            notice = (
                f"the policy {spec.name} has no {lacking} method, so it began afresh on the new "
                f"channels, with {played:,} slots of practice drawn from their counts so far"
            )
        if spec.can_checkpoint:
            json.dumps(policy.snapshot(), allow_nan=False)
    except Exception as error:  # the node's totals and overrides can still be kept
        cause = f"it could not keep what it had learned ({type(error).__name__}: {error})"
        return spec.build(now), f"the policy {spec.name} began afresh on the new channels: {cause}"
    return policy, notice


def _practise(policy: Policy, counts: Sequence[Sequence[int]], slots: int) -> int:
    """Play the policy on states drawn from `counts`, and return how many slots it observed.

    A channel that was never observed yields no state, so nothing is made up about it.
    """
    draws, states = random.Random(policy.problem.seed), range(len(policy.problem.rewards))
    played = unanswered = 0
    for slot in range(1, slots + 1):
        if any(counts[channel := policy.select(slot)]):
            policy.update(slot, channel, draws.choices(states, counts[channel])[0])
            played, unanswered = played + 1, 0
        elif (unanswered := unanswered + 1) > _PATIENCE:
            break
    return played
