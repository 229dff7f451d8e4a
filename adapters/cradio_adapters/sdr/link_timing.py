"""What a radio needs of a slot to serve links, and what it says where the slot is too short.

|- quiet -|- guard -|- window -|- delay -|------- the links send -------|- quiet -|
          ^ the slot begins              ^ the grants                             ^ it ends
"""

import math
from dataclasses import dataclass
from typing import Final

from cradio.settings.units import format_duration

LEAST_QUIET_SECONDS: Final = 0.002
"""For a transmitter's lag and the part of the stream's latency that is the same for all samples."""
HOPPING_SHARE: Final = 0.5
"""The share of a slot that may be spent on further tunings, while links wait for their grants."""
_WORK_SECONDS = 0.001
_LEAST_AIRTIME = 0.1


def guard_seconds(quiet: float) -> float:
    """What `slot.quiet` lacks is waited out at the start of the slot."""
    return max(LEAST_QUIET_SECONDS - quiet, 0.0)


@dataclass(frozen=True, slots=True)
class LinkTiming:
    """Times are in seconds."""

    slot: float
    quiet: float | None
    """None behind `cradio sensor`, which is not told it."""
    window: float
    delay: float
    """The longest that a sample usually takes to arrive."""
    retune: float
    tunings: int
    """The most that the links' channels can be spread over."""
    self_interference_slots: int
    """After how many slots the radio hears a grant's transmission; 0 if it does not."""

    @property
    def _sensing(self) -> float:
        return guard_seconds(self.quiet or 0) + self.window + self.delay + _WORK_SECONDS

    @property
    def _airtime(self) -> float:
        return self.slot - (self.quiet or 0) - self._sensing

    def _advice(self, quiet: float, sensing: float) -> str:
        slot, pause = format_duration(_slot_for(quiet, sensing)), format_duration(quiet)
        whose = "the controller's " if self.quiet is None else ""
        return f'set {whose}slot.duration = "{slot}" and slot.quiet = "{pause}"'

    def fact(self) -> str:
        left = format_roughly(self._airtime) if self._airtime > 0 else "no time"
        return f"up to {format_roughly(self._sensing)} into a slot, which leaves {left} to send in"

    def shortest_slot(self) -> str:
        quiet = max(self.quiet or 0, LEAST_QUIET_SECONDS)
        return f"{format_duration(_slot_for(quiet, self._sensing))}, for links to have half of it"

    def notices(self) -> dict[str, str]:
        """The notices, by their cause."""
        quiet, notices = max(self.quiet or 0, LEAST_QUIET_SECONDS), {}
        if self._airtime < _LEAST_AIRTIME * self.slot:
            notices["slot"] = (
                f"a slot of {format_roughly(self.slot)} is too short for links on this radio: a "
                "grant rests on samples of its own slot, which take up to "
                f"{format_roughly(self._sensing)} to come, so many slots or all get none; "
                f"{self._advice(quiet, self._sensing)}"
            )
        elif self.quiet == 0:
            notices["quiet"] = (
                f"slot.quiet is not set, so the radio waits {format_duration(quiet)} in each slot "
                "for the links to stop transmitting, and one that takes longer makes its own "
                "channel look busy; set it to the transmitters' lag plus the radio's latency"
            )
        everything = self._sensing + (self.tunings - 1) * (self.retune + self.delay)
        if self.tunings > 1 and everything > HOPPING_SHARE * self.slot:
            notices["turns"] = (
                "the radio cannot hear every link's channel in one slot, so links on different "
                f"tunings take turns; to serve all in each slot, {self._advice(quiet, everything)}"
            )
        if slots := self.self_interference_slots:
            longer = _round_up(slots * self.slot + guard_seconds(self.quiet or 0))
            when = "the slot" if slots == 1 else f"{slots} slots"
            notices["self-interference"] = (
                f"the radio seems to hear the links themselves, as a channel reads busy {when} "
                "after most grants; unless an incumbent has that period, the "
                "transmitters' lag and the radio's latency exceed slot.quiet: raise it, or to be "
                f"sure {self._advice(longer, self._sensing)}"
            )
        return notices


def _slot_for(quiet: float, sensing: float) -> float:
    """A slot that leaves the links at least half of it."""
    return _round_up(2 * (quiet + sensing))


def _round_up(seconds: float) -> float:
    scale = 10.0 ** math.floor(math.log10(seconds))
    return next(step * scale for step in (1, 2, 3, 5, 10) if step * scale >= seconds * 0.999999)


def format_roughly(seconds: float) -> str:
    """To two significant digits."""
    return format_duration(float(f"{seconds:.2g}"))
