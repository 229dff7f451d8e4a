"""The protocol of a source: whatever tells the controller a channel's state."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cradio.control.context import Context
from cradio.control.schedule import SensingSchedule, outcome_for
from cradio.settings.hooks import optional_hook
from cradio.settings.section import Section
from cradio.slot.arrays import Mask
from cradio.slot.channels import States
from cradio.slot.links import Grant
from cradio.slot.messages import ERROR, NO_DATA, TIMEOUT, UNHEARD, Decision, Missed, Observation
from cradio.slot.spectrum import Spectrum
from cradio.slot.stats import SensorHealth, Stat


@dataclass(frozen=True, slots=True)
class Sweep:
    """One observation of every channel."""

    states: Sequence[int]
    """UNKNOWN where the channel could not be sensed."""
    levels_db: Sequence[float] | None = None


class SourceEnded(Exception):  # noqa: N818 (an ordinary end, like StopIteration)
    """There are no more slots, as at the end of a recording."""


Answer: TypeAlias = Callable[[int, Observation | Missed], None]


class Source(ABC):
    """Registered under the entry point group `cradio.sources`, by its `kind`."""

    class Settings(Section):
        """The keys of `[source]` other than `kind`. A source with keys overrides this."""

    timed: ClassVar[bool] = True
    """Whether an answer must come within its slot. A recording's is as good however late."""

    wants_all = False
    """Set after `open`: whether the node has a use for channels that it did not ask for."""

    has_link_sensors = False
    """Whether some sensors speak for certain links alone. `overheard` must then leave those out."""

    wants_every_busy = False
    """Set after `open`: whether a hold-off needs `on_busy` for every busy, however late it is."""

    on_busy: Callable[[int, Collection[int] | None], None] | None = None
    """Set by a node with links. Call it on the event loop when a channel is found busy after the
    links were answered in this slot, with that channel and the links that the finding applies to
    (None for all). Their grants on that channel are withdrawn."""

    _schedule: SensingSchedule | None = None

    def __init__(self, settings: Any, context: Context) -> None:
        self.settings = settings
        self.context = context
        self.notices: list[str] = []
        """What was skipped or assumed, for the summary. Keep it bounded."""

    @property
    def up(self) -> bool:
        """Whether observations can be had now."""
        return True

    @abstractmethod
    async def open(self) -> Spectrum:
        """Get ready, or raise an InputError. `close` is called even if this fails."""

    @optional_hook
    async def prepare(self, first_slot: int) -> None:
        """Do what would make the first slot late. The clock starts afterwards."""

    @abstractmethod
    async def sense(self, decision: Decision) -> Observation | Missed:
        """The chosen channel's state in this slot.

        Never block the event loop. Slots rise, with gaps. A timed source is cancelled at the end
        of the slot, so keep slow work, such as reconnecting, in a task or thread of its own.
        SourceEnded and CradioError end the run; any other exception costs the slot.
        """

    async def sense_links(self, decisions: Sequence[Decision], answer: Answer) -> None:
        """Sense the channels of a node's links, in place of `sense` and under its rules.

        Call `answer(place, outcome)` for each decision as soon as it is known: a grant follows at
        once. So use nothing that was sensed before this slot's quiet time, while links could send.
        That holds for an observation's `states` too: a link whose channel is busy may be moved to
        any channel that is idle there, so leave UNKNOWN whatever could not earn this link a grant.

        By default it calls `sense` once, and takes the other links' channels from the
        observation's `states`. Those that are not in there are unheard, and take turns.
        """
        schedule = self._schedule = self._schedule or SensingSchedule()
        lead = schedule.lead(decisions)
        outcome: Observation | Missed = UNHEARD
        try:
            outcome = await self.sense(decisions[lead])
            answer(lead, outcome)
        finally:
            schedule.note(outcome)
            for place, decision in enumerate(decisions):
                if place != lead:
                    answer(place, other := outcome_for(decision.channel, outcome))
                    if isinstance(other, Observation):
                        schedule.heard_in[decision.channel] = decision.slot

    @optional_hook
    def granted(self, grant: Grant) -> None:
        """A grant was issued or withdrawn. After a move its channel is not the decision's."""

    @optional_hook
    def why_down(self) -> str | None:
        """While `up` is false: the cause in words, for `/readyz` and `ctl status`."""
        return None

    @optional_hook
    def sensor_health(self) -> Sequence[SensorHealth]:
        """The sensors behind this source, if it has several. It must be quick."""
        return ()

    @optional_hook
    def overheard(self, slot: int) -> States | None:
        """What it knows of every channel, after a slot that was missed or had no `states`."""
        return None

    def unsensed(self) -> Mask | None:
        """With `has_link_sensors`, by link and channel: where that link's own sensor has failed.

        There the link picks last, so that it does not keep a good channel from the others.
        """
        return None

    def levels_heard(self, slot: int) -> NDArray[np.float32] | None:
        """Every channel's level in the slot just observed, NaN for none. The live page draws it."""
        return None

    @optional_hook
    def silences(self) -> Collection[Missed]:
        """The misses that may be the fault of one channel, which is then set aside."""
        return TIMEOUT, NO_DATA, ERROR

    @optional_hook
    def recalibrate(self) -> bool:
        """Learn the noise floor and the lag anew. False if this source has neither."""
        return False

    async def sweep(self) -> Sweep | None:
        """Sense every channel once, outside the slot loop; None if this source cannot."""
        return None

    async def close(self) -> None:
        """Release whatever `open` took."""

    def facts(self) -> Mapping[str, str]:
        """What `cradio check` prints about the open source, such as its threshold."""
        return {}

    @optional_hook
    async def inspect(self) -> Mapping[str, str]:
        """More facts for `cradio check`, which calls this once the source is open.

        It may listen briefly and add notices, but must not disturb a running daemon.
        """
        return {}

    def stats(self) -> Sequence[Stat]:
        """Its own metrics. Called on the event loop, so it must be quick."""
        return ()

    def snapshot(self) -> Any:
        """Its position, as JSON data for the checkpoint. It is None for a live source."""
        return None

    def restore(self, snapshot: Any) -> None:
        """Continue from a `snapshot`, after `open`. An InputError says that it does not fit."""

    @optional_hook
    def adopt(self, snapshot: Any) -> None:
        """Like `restore`, but from a source of this kind that had other channels or settings."""
