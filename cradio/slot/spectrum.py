"""The channels of a run, and what their states are worth."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from cradio.slot.channels import Channel

Basis: TypeAlias = Literal["exact", "hindsight", "estimated"]


@dataclass(frozen=True, slots=True)
class Spectrum:
    """What an open source senses."""

    channels: tuple[Channel, ...]
    basis: Basis = "estimated"
    """The basis of regret. `exact` needs `Observation.best_mean`, and `hindsight` its `states`."""
    rewards: tuple[float, ...] = (0.0, 1.0)
    idle: tuple[bool, ...] = (False, True)
    """Which states count as idle."""
    slot_seconds: float | None = None
    """The source's own slot: the time that a recording's row covers, or the pace that suits a
    radio. It sets the pace where the settings give none, and the airtime at full speed."""
    switch_cost: float = 0.0
    """Slots lost at each change of channel."""
    model: Any = None
    """A simulation's true model. It is only handed on, as the policy's `Problem.model`."""
    policy_rewards: tuple[float, ...] | None = None
    """The rewards that the policy is told, if they are not those scored, as in a recorded run."""
