"""Matches acknowledgements to the grants that they answer, and keeps each link's totals."""

from array import array
from dataclasses import dataclass
from typing import Final, Self

from cradio.slot.links import Ack, AckError
from cradio.slot.reindexing import Reindexing

LATEST: Final = 1000
"""How many slots late an acknowledgement may be."""
MOST_IN_A_SLOT: Final = 10**12
LONGEST_AIRTIME: Final = 86400
_KEPT = LATEST + 2
_ANSWERED = -1
_GONE = -2


@dataclass(slots=True)
class Totals:
    sent: int = 0
    delivered: int = 0
    bytes: int | None = None
    """None until an acknowledgement has given any."""


class Ledger:
    def __init__(self, links: int) -> None:
        self.totals = [Totals() for _ in range(links)]
        # For each link, a ring of its latest grants to send.
        self._slots = [array("q", [0]) * _KEPT for _ in range(links)]
        self._channels = [array("h", [0]) * _KEPT for _ in range(links)]

    def granted(self, slot: int, link: int, channel: int) -> None:
        self._slots[link][slot % _KEPT] = slot
        self._channels[link][slot % _KEPT] = channel

    def settle(self, now: int, link: int, ack: Ack) -> int | None:
        """Count the acknowledgement, and return its channel if it says how that delivers.

        `now` is the latest slot that has begun.
        """
        slot, sent, delivered, size, airtime = ack
        if not 0 <= delivered <= sent <= MOST_IN_A_SLOT:
            raise AckError("impossible", f"{delivered} of {sent} packets cannot be delivered")
        if size and not (delivered and 0 < size <= MOST_IN_A_SLOT):
            raise AckError("impossible", f"{delivered} packets cannot hold {size} bytes")
        if airtime is not None and not 0 <= airtime <= LONGEST_AIRTIME:
            raise AckError("impossible", f"a link cannot transmit for {airtime} s in one slot")
        if slot > now:
            raise AckError("unasked", f"slot {slot} has not begun")
        if slot < now - LATEST - 1:
            raise AckError("late", f"slot {slot} is over {LATEST} slots ago")
        if not sent:
            return None
        place = slot % _KEPT
        if self._slots[link][place] != slot:
            raise AckError("unasked", f"the link had no grant to send in slot {slot}")
        if (channel := self._channels[link][place]) == _ANSWERED:
            raise AckError("duplicate", f"slot {slot} has had its acknowledgement")
        self._channels[link][place] = _ANSWERED
        totals = self.totals[link]
        totals.sent += sent
        totals.delivered += delivered
        if size is not None:
            totals.bytes = (totals.bytes or 0) + size
        return None if channel == _GONE else channel

    def adopt(self, former: Self, channels: Reindexing, links: Reindexing) -> None:
        """Take over the former ledger's grants, which may still be acknowledged."""
        moved = {_ANSWERED: _ANSWERED, **channels.to}
        for old, new in links.to.items():
            self._slots[new] = former._slots[old]
            self._channels[new] = array("h", [moved.get(c, _GONE) for c in former._channels[old]])
