"""The protocol of a sink: whatever is told of each decision and its outcome."""

from collections.abc import Sequence
from typing import Any

from cradio.control.context import Context
from cradio.settings.section import Section
from cradio.slot.messages import Decision, Missed, Observation
from cradio.slot.spectrum import Spectrum
from cradio.slot.stats import Stat


class Sink:
    """Registered under the entry point group `cradio.sinks`, by the name of its settings table.

    `decided`, `sensed` and `skipped` run inside the slot. They only hand work to a bounded queue,
    which a task or thread of the sink drains. An exception from them is logged and counted.
    """

    class Settings(Section):
        """The keys of its table. A sink with keys overrides this."""

    def __init__(self, settings: Any, context: Context) -> None:
        self.settings = settings
        self.context = context
        self.notices: list[str] = []
        """What was lost or assumed, for the summary. Keep it bounded."""

    async def open(self, spectrum: Spectrum) -> None:
        """Get ready, after the source has opened. `close` is called even if this fails."""

    def decided(self, decision: Decision) -> None:
        """A channel was chosen. The source is asked right afterwards."""

    def sensed(self, decision: Decision, outcome: Observation | Missed) -> None:
        """The slot is over."""

    def skipped(self, first: Decision, count: int, seconds: float) -> None:
        """`count` slots of `seconds` each, from `first.slot` on, were missed as late."""

    async def catch_up(self) -> None:
        """Called now and then in a run at full speed, where waiting costs no slot.

        A sink that would rather not drop anything may wait here, for a bounded time.
        """

    async def close(self) -> None:
        """Deliver what is queued, in a bounded time, and release what `open` took."""

    def stats(self) -> Sequence[Stat]:
        """Its own metrics. Called on the event loop, so it must be quick."""
        return ()
