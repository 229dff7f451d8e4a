"""The protocol of a sink: whatever is told of each decision and its outcome."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from cradio.control.context import Context
from cradio.settings.hooks import optional_hook
from cradio.settings.section import Section
from cradio.slot.channels import States
from cradio.slot.links import Ack, Grant, Hold
from cradio.slot.messages import NO_CHANNEL, Decision, Missed, Observation
from cradio.slot.spectrum import Spectrum
from cradio.slot.stats import Stat


class Sink:
    """Registered under the entry point group `cradio.sinks`, by the name of its settings table.

    `decided`, `sensed` and `skipped` run inside the slot. They only hand work to a bounded queue,
    which a task or thread of the sink drains. An exception from them is logged and counted.
    """

    class Settings(Section):
        """The keys of its table. A sink with keys overrides this."""

    acknowledge: Callable[[int, Ack], None]
    """A node with links sets this before `open` and at each reload. Call it on the event loop
    with a link's index and what that link reports. It raises AckError for what it rejects."""

    def __init__(self, settings: Any, context: Context) -> None:
        self.settings = settings
        self.context = context
        self.notices: list[str] = []
        """What was lost or assumed, for the summary. Keep it bounded."""

    async def open(self, spectrum: Spectrum) -> None:
        """Get ready, after the source has opened. `close` is called even if this fails."""

    @optional_hook
    async def verify(self) -> None:
        """In a reload, before this sink replaces another: raise an InputError if it cannot work."""

    @optional_hook
    async def reopen(self, context: Context, spectrum: Spectrum) -> None:
        """Continue between two slots, after a reload has changed the channels, links or slot.

        A sink without this method is closed, and another is made and opened in its place.
        """

    def decided(self, decision: Decision) -> None:
        """A channel was chosen. The source is asked right afterwards."""

    def sensed(self, decision: Decision, outcome: Observation | Missed) -> None:
        """The slot is over."""

    def skipped(self, first: Decision, count: int, seconds: float) -> None:
        """`count` slots of `seconds` each, from `first.slot` on, were missed as late."""

    @optional_hook
    def heard(self, states: States | None) -> None:
        """Just before the slot is over: every channel's state, as far as the source knows them."""

    @optional_hook
    def deafened(self, deaf: bool) -> None:
        """The node has gone deaf, or hears again."""

    # With links these four are called instead, with an entry for each link. By default they pass
    # the first link to the three methods above, so a sink that ignores links follows that one.

    def links_decided(self, decisions: Sequence[Decision]) -> None:
        if decisions[0].channel != NO_CHANNEL:
            self.decided(decisions[0])

    @optional_hook
    def link_moved(self, decisions: Sequence[Decision], link: int) -> None:
        """The link has left a busy channel within the slot, for the one now in `decisions`.

        Retune it now. Its grant follows at once. The slot's sensing is not asked for again.
        """
        self.links_decided(decisions)

    def granted(self, grant: Grant) -> None:
        """Send it at once or drop it, since it is void after its `until`."""

    def links_sensed(
        self, decisions: Sequence[Decision], outcomes: Sequence[Observation | Missed]
    ) -> None:
        """A node without links also calls this, for a slot in which every channel is blocked."""
        if decisions[0].channel != NO_CHANNEL:
            self.sensed(decisions[0], outcomes[0])

    def links_skipped(self, firsts: Sequence[Decision], count: int, seconds: float) -> None:
        if firsts[0].channel != NO_CHANNEL:
            self.skipped(firsts[0], count, seconds)

    @optional_hook
    def hold(self) -> Hold | None:
        """Why no grant may be issued now, if this sink knows of a reason. Asked in every slot.

        A CradioError from it ends the run, as when another daemon has this node's name.
        """
        return None

    async def catch_up(self) -> None:
        """Called now and then in a run at full speed, where waiting costs no slot.

        A sink that would rather not drop anything may wait here, for a bounded time.
        """

    async def close(self) -> None:
        """Deliver what is queued, in a bounded time, and release what `open` took."""

    @optional_hook
    async def inspect(self) -> Mapping[str, str]:
        """More facts for `cradio check`, which calls this without opening the sink.

        It may listen briefly and add notices, but must not disturb a running daemon.
        """
        return {}

    def stats(self) -> Sequence[Stat]:
        """Its own metrics. Called on the event loop, so it must be quick."""
        return ()
