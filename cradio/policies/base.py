"""What a policy is given, and what it must do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

from cradio.errors import InputError
from cradio.settings.hooks import optional_hook, overrides
from cradio.settings.section import Section
from cradio.slot.channels import States
from cradio.slot.stats import Stat

if TYPE_CHECKING:
    from cradio.simulation.scenarios import Scenario
    from cradio.slot.arrays import Floats

LEAST_COST = 0.1
"""A switch that loses less than this share of a slot counts as free."""


@dataclass(frozen=True, slots=True)
class Event:
    """A decision that deserves a log line: a fixed message, and the numbers that were compared.

    A field named `channel`, or ending in `_channel`, is an index; the log shows its name.
    """

    message: str
    slot: int
    fields: Mapping[str, object] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Problem:
    """All that a policy knows before its first slot."""

    channels: int
    rewards: tuple[float, ...] = (0.0, 1.0)
    """The reward of each state."""
    seed: int = 0
    switch_cost: float = 0.0
    """Slots lost at each change of channel."""
    channel_names: tuple[str, ...] = ()
    """Empty where the channels have no names."""
    model: "Scenario | None" = None
    """The true model, in a simulation. A policy that claims to learn must not look at it."""
    explain: Callable[[Event], None] | None = None
    """Call it to log a rare decision, such as the start of an epoch, but never in every slot."""


class Policy(ABC):
    """Picks one channel a slot and learns that channel's state alone.

    Slot numbers start at 1 and only rise, but may have gaps. `update` is for the channel that was
    selected last. It is not called for a missed slot, and after a retune it comes some slots after
    the `select`. Only these two methods are required.

    A policy does no I/O, reads no clock, and draws random numbers from `problem.seed` alone.
    """

    class Options(Section):
        """What follows the colon in `name:key=value`. A policy with options overrides this."""

    bulk: ClassVar[bool] = False
    """Whether `update_many` is worth calling."""

    hears: bool = False
    """Whether it wants `hear` called. It may depend on the options."""

    phase: str = "select"
    """A word for why the last `select` chose as it did."""

    def __init__(self, problem: Problem, options: Any) -> None:
        self.problem = problem
        self.options = options

    @abstractmethod
    def select(self, slot: int) -> int:
        """The index of the channel to use in this slot."""

    @abstractmethod
    def update(self, slot: int, channel: int, state: int) -> None:
        """Learn that `channel` was in `state` in this slot."""

    def update_many(self, slot: int, channel: int, states: States) -> int:
        """Learn from the channel's `states` from `slot` on, none of them UNKNOWN.

        Takes at least one, stops no later than the policy would leave the channel, and returns
        how many it took. Its decisions are those of `select` and `update`, slot by slot.
        """
        self.update(slot, channel, int(states[0]))
        return 1

    @optional_hook
    def hear(self, slot: int, states: States) -> None:
        """Learn every channel's state in this slot, UNKNOWN where the source did not hear it.

        It is called only if `hears` is set and the source knows more than it was asked. It follows
        the slot's `update`, whose state it repeats, or comes alone if the slot was missed.
        """

    @optional_hook
    def play_many(self, slot: int, states: States) -> Sequence[int]:
        """Do `select`, `update` and `hear` for each slot from `slot` on, if the policy `hears`.

        `states` has a row for each slot, with no UNKNOWN, and a switch costs nothing. The policy
        may play only the first few rows, or none, and returns the channel of each that it played.
        Each must be what `select` would have given before that row was known.
        """
        return ()

    @optional_hook
    def values(self, slot: int) -> "Floats | None":
        """Each channel's expected reward in this slot, with any bonus for exploring it.

        It replaces `select` when the node has links, or may not use every channel. The node
        then picks by these, and calls `update` for each channel that it picked and observed: none,
        one or several in a slot. A policy that returns None is asked to `select`.
        """
        return None

    @optional_hook
    def move_values(self, slot: int, states: States) -> "Floats | None":
        """Each channel's value to a link that must move within this slot, on the scale of `values`.

        `states` are this slot's, which the policy has not learned from yet. The link takes the idle
        channel of the highest value, so the best is the one that is likeliest to stay idle. This
        must change nothing in the policy. With None, the node ranks by this slot's `values`.
        """
        return None

    def no_data(self, slot: int, channel: int) -> None:
        """The source works but had nothing on `channel`, so a policy may stop waiting for it.

        It is also called if the node will not use the channel, for example because it is blocked.
        """

    @optional_hook
    def data_again(self, slot: int, channel: int) -> None:
        """A channel that the node had answered with `no_data` is back in use. `select` follows."""

    def stats(self) -> Sequence[Stat]:
        """What an operator needs to see why a channel is chosen. It changes nothing."""
        return ()

    def snapshot(self) -> dict[str, Any]:
        """A copy of all that was learned, random generators included, as strict JSON data.

        Only a checkpoint needs this method and `restore`.
        """
        raise cannot_checkpoint(type(self).__name__)

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Continue from a `snapshot` of a policy with the same problem and options."""
        raise cannot_checkpoint(type(self).__name__)

    @optional_hook
    def adopt(self, former: Self, origins: Sequence[int | None]) -> None:
        """Take over what `former` learned on another list of channels. Called on a fresh policy.

        `origins` has each channel's index there, or None for a new one. `select` follows. A policy
        without this method starts afresh, and practises on states drawn from the node's counts.
        """


def hears(policy: Policy) -> bool:
    """Whether to call `hear`. An older plug-in may use either name for something else."""
    return overrides(policy, Policy.hear) and bool(policy.hears)


def cannot_checkpoint(name: str) -> InputError:
    return InputError(
        f"the policy {name} cannot be checkpointed: add the methods snapshot(self), which returns "
        "what it has learned as a dict of JSON data, and restore(self, snapshot); or remove "
        "[checkpoint] from the settings"
    )
