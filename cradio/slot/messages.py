"""What passes between the controller, its source and its sinks in one slot.

These are tuples rather than frozen dataclasses because several are made in every slot.
"""

from typing import Final, NamedTuple

from cradio.slot.channels import States


class Decision(NamedTuple):
    slot: int
    channel: int
    """An index into the spectrum's channels."""
    time: float
    """When the decision was made, in seconds since the Unix epoch."""
    phase: str = ""


class Observation(NamedTuple):
    state: int
    """The state of the chosen channel. It is never UNKNOWN."""
    states: States | None = None
    """Every channel's state, from a source that sees several. It must not change afterwards."""
    overhead_seconds: float = 0.0
    """The part of the slot spent on retuning and sensing, which carries no traffic."""
    best_mean: float | None = None
    """The highest mean reward of any channel in this slot, where the model is known."""
    level_db: float | None = None
    true_state: int | None = None
    """Where a simulation adds sensing errors: the policy learns `state`, and this is scored."""

    @property
    def scored_state(self) -> int:
        return self.state if self.true_state is None else self.true_state

    def of_channel(self, channel: int) -> "Observation":
        """What its `states` say of another channel, which must be known there."""
        assert self.states is not None
        return Observation(
            int(self.states[channel]), self.states, self.overhead_seconds, self.best_mean
        )


class Missed(NamedTuple):
    """A slot with no trustworthy observation."""

    reason: str
    """A metric label: one of those below where it fits, and never users' text."""


LATE: Final = Missed("late")
"""The slot was over before the controller got to it."""
TIMEOUT: Final = Missed("timeout")
"""The source did not answer within the slot."""
ERROR: Final = Missed("error")
"""The source raised an unexpected exception."""
SOURCE_DOWN: Final = Missed("source_down")
"""The radio or the broker is away."""
RETUNING: Final = Missed("retuning")
"""The source is on its way to the channel. The engine keeps that channel until it arrives."""
NO_DATA: Final = Missed("no_data")
"""The source works, but has nothing on this channel for this slot."""
STALE: Final = Missed("stale")
"""The source's newest data is older than the slot, or its age is in doubt."""
UNHEARD: Final = Missed("unheard")
"""The source was listening elsewhere, for another link."""
BLOCKED: Final = Missed("blocked")
"""No channel that could be used is open."""
WAITING: Final = Missed("waiting")
"""A link has no channel in this slot, since other links hold those that it could use."""

NO_CHANNEL: Final = -1
"""The channel of a link that has none. Only the hooks for links are ever given it."""
PROBE: Final = "probe"
"""The phase of a decision that only asks whether a channel can be heard. No sink is told of it."""
