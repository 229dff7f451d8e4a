"""Channel-selection policies. The names in `__all__` are public.

>>> policy = create("asr", channels=5, rewards=(0.1, 1.0), seed=0)
>>> channel = policy.select(1)
>>> policy.update(1, channel, 1)
>>> policy.select(2)
1
"""

import math
from collections.abc import Sequence

from cradio.errors import InputError
from cradio.policies.base import Event, Policy, Problem
from cradio.policies.spec import PolicySpec
from cradio.settings import registry
from cradio.settings.section import Section
from cradio.slot.channels import MAX_CHANNELS, MAX_STATES
from cradio.slot.stats import Stat

__all__ = ["Event", "Policy", "Problem", "Section", "Stat", "create", "names"]


def names() -> list[str]:
    """Every policy that is registered under the entry point group `cradio.policies`."""
    return sorted(registry.registered("policies"))


def create(
    spec: str,
    /,
    *,
    channels: int,
    rewards: Sequence[float] = (0.0, 1.0),
    seed: int = 0,
    switch_cost: float = 0.0,
    **options: object,
) -> Policy:
    """Make the policy `name` or `name:key=value,...`. Options may also come as keywords.

    `rewards` has a number for each state, and `switch_cost` is in slots. Bad arguments raise a
    ValueError.
    """
    if not 1 <= channels <= MAX_CHANNELS:
        raise InputError(f"channels is {channels}; give from 1 to {MAX_CHANNELS}")
    if not 1 <= len(rewards) <= MAX_STATES or not all(map(math.isfinite, rewards)):
        raise InputError(f"rewards needs one finite number a state, for 1 to {MAX_STATES} states")
    if seed < 0 or not 0 <= switch_cost < math.inf:
        raise InputError("seed and switch_cost must be finite and not negative")
    problem = Problem(channels, tuple(map(float, rewards)), seed, switch_cost)
    return PolicySpec.parse(spec, options).build(problem)
