"""Issues and withdraws the grants of the open slot. No other code makes a grant to send.

The engine calls `issue` only for a channel that was sensed idle for that link in this slot. A grant
is then issued unless one of the guards in `_allowed` forbids it.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, Final

from cradio.engine.overrides import Overrides
from cradio.engine.rules import Rules
from cradio.engine.setup import Now, Setup
from cradio.slot.links import Grant, Hold, MovedGrant
from cradio.slot.messages import BLOCKED, LATE

BUSY: Final = "busy"
HELD: Final = "held"
EARLIER_GRANTS: Final = "earlier grants have not ended"
UNRECORDED: Final = "the node's state file is not up to date"


class Grants:
    def __init__(
        self,
        setup: Setup,
        overrides: Overrides,
        rules: Rules | None,
        rule_time: Callable[[Now], Now],
    ) -> None:
        self._rule_time = rule_time
        self._setup, self._overrides, self._rules = setup, overrides, rules
        self.free_at = -math.inf
        """The steady time at which the grants of earlier slots, settings and runs have ended."""
        self.granted_until = -math.inf
        """The steady time at which all grants have ended, those of the open slot included."""
        self.recorded_until = math.inf
        """No grant may last past this steady time, because a later run would not know of it."""
        self.outside_hold: Hold | None = None
        """A reason to grant nothing that a sink has given."""
        self.refused: Counter[str] = Counter()
        """The grants that were refused, by their `why`."""
        self.withdrawn = 0
        self.airtimes: list[float | None] = []
        """By link: the seconds for which it may send in the open slot."""
        self.ends_at = -math.inf
        """The steady time at which the open slot ends."""
        self._slot = 0
        self._in_force: dict[int, tuple[int, float]] = {}  # by link: the channel, and the end
        self._found_busy: list[tuple[int, Collection[int] | None]] = []

    def begin(self, slot: int, ends_at: float) -> None:
        self._slot, self.ends_at = slot, ends_at
        self.airtimes = [None] * (len(self._setup.links) or 1)
        self._in_force, self._found_busy = {}, []
        self.wait_until(self.granted_until)

    def stop(self) -> None:
        """The open slot is abandoned. The next begins once its grants have ended."""
        self.ends_at = -math.inf
        self.wait_until(self.granted_until)

    def wait_until(self, steady: float) -> None:
        self.free_at = max(self.free_at, steady)
        self.granted_until = max(self.granted_until, steady)

    def hold(self, now: Now) -> Hold | None:
        """Why no link may be granted anything now, if that is so."""
        if now.steady < self.free_at:
            return Hold(EARLIER_GRANTS, self.free_at - now.steady)
        if self.ends_at > self.recorded_until:
            return Hold(UNRECORDED)
        return self.outside_hold

    def _allowed(
        self, link: int, channel: int, delay: float, overhead: float, now: Now
    ) -> tuple[float, str]:
        """The airtime that the link may have after `delay`, or else the reason for a refusal."""
        setup = self._setup
        if self._found_busy and self._was_found_busy(link, channel):
            return 0.0, BUSY
        if self._overrides.forbid(link, channel):
            return 0.0, BLOCKED.reason
        if self.hold(now):
            return 0.0, HELD
        usable = self.ends_at - now.steady if setup.paced else setup.slot_seconds - overhead
        airtime = usable - setup.quiet - delay
        if airtime <= 0 and (setup.paced or delay):
            return 0.0, LATE.reason
        if self._rules:
            longest, why = self._rules.limit(link, channel, delay, self._rule_time(now))
            return min(max(airtime, 0.0), longest), why
        return max(airtime, 0.0), ""

    def _was_found_busy(self, link: int, channel: int) -> bool:
        return any(
            c == channel and (links is None or link in links) for c, links in self._found_busy
        )

    def issue(
        self, link: int, channel: int, overhead: float, now: Now, retune: float | None = None
    ) -> Grant | str:
        """A grant to send, or the reason for a refusal. `retune` is given for a link that moves."""
        delay = retune or 0.0
        airtime, why = self._allowed(link, channel, delay, overhead, now)
        if why:
            return why
        self.airtimes[link] = airtime
        if self._rules:
            end = self._rule_time(now).steady + delay + airtime
            self._rules.granted(self._slot, link, channel, end, airtime)
        seconds = 0.0  # at full speed a slot is over once it has been sensed
        if self._setup.paced:
            seconds = delay + airtime
            end = min(now.steady + seconds, self.ends_at)
            self._in_force[link] = channel, end
            self.granted_until = max(self.granted_until, end)
        grant = Grant(self._slot, link, channel, True, seconds, now.unix + seconds)
        return grant if retune is None else MovedGrant.of(grant, now.unix + min(delay, seconds))

    def refuse(self, link: int, channel: int, why: str, now: Now) -> Grant:
        self.refused[why] += 1
        return Grant(self._slot, link, channel, False, 0.0, now.unix, why)

    def found_busy(self, channel: int, links: Collection[int] | None, now: Now) -> list[Grant]:
        if (channel, links) not in self._found_busy:
            self._found_busy.append((channel, links))
        on_it = [link for link, (used, _) in self._in_force.items() if used == channel]
        return self.withdraw([link for link in on_it if links is None or link in links], BUSY, now)

    def withdraw(self, links: Iterable[int], why: str, now: Now) -> list[Grant]:
        """A transmitter may miss a withdrawal, so the grant still counts until its end."""
        withdrawals = []
        for link in links:
            channel, end = self._in_force.pop(link, (0, -math.inf))
            if now.steady < end:
                withdrawals.append(Grant(self._slot, link, channel, False, 0.0, now.unix, why))
        self.withdrawn += len(withdrawals)
        return withdrawals

    def snapshot(self) -> dict[str, Any]:
        return {"refused": dict(self.refused), "withdrawn": self.withdrawn}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self.refused = Counter(snapshot.get("refused", {}))
        self.withdrawn = snapshot.get("withdrawn", 0)
