"""Decides which channels are not heard, so that a dead sensor costs only its own channels.

A channel that goes unanswered becomes unresponsive. It is tried again after a back-off equal to the
time that it has been unresponsive. When all channels are unresponsive, the node keeps its links
where they are, and probes the other channels without retuning the transmitters. A node that has
observed no slot for `deaf_after` seconds, for whatever reason, is deaf.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import Final

from cradio.engine.setup import Log, Setup
from cradio.slot.backoff import SHORT_PATIENCE, Backoff
from cradio.slot.messages import RETUNING, UNHEARD, Missed, Observation

LONGEST_BACKOFF: Final = 512
_MISSES_IN_AN_OUTAGE = 2
_MISSES_BEFORE_WARNING = 100
_SLOTS_BETWEEN_PROBES = 4


class Health:
    def __init__(self, names: Sequence[str], setup: Setup, log: Log, retry_slots: int = 1) -> None:
        """Back-offs are multiplied by `retry_slots`, since a link's dwell lengthens a retry."""
        self._names, self._log, self._live = names, log, setup.live
        self._patience = max(setup.patience, SHORT_PATIENCE)
        self._retry_slots = retry_slots
        self._backoff = Backoff(LONGEST_BACKOFF)
        self.unresponsive = self._backoff.unresponsive
        """By channel: the slot in which it became unresponsive, and the slot of its next retry."""
        self._last_heard_slot = 0
        self._all_were_unresponsive = False
        self.troubled = False
        """Whether any channel has gone unanswered. While it is false, `heard` may be skipped."""

        self.why_missed: Missed | None = None
        """The reason for the latest missed slot."""
        self._misses_in_a_row = 0
        self.deaf_after = setup.deaf_after
        self.deaf = False
        self.deaf_periods = 0
        self.heard_at = 0.0
        """The steady time of the latest observed slot, or of the start of the slots."""
        self._probed = 0
        self._probe_is_retuning = False

    # Single channels

    @property
    def all_unresponsive(self) -> bool:
        return len(self.unresponsive) == len(self._names)

    @property
    def set_aside(self) -> list[int]:
        """The unresponsive channels, unless the fault is the whole source's."""
        return [] if self.all_unresponsive else sorted(self.unresponsive)

    def unanswered(self, slot: int, channel: int) -> None:
        self.troubled = True
        if channel not in self.unresponsive:
            first = self._backoff.streaks.get(channel, (slot, 0))[0]
            # If other channels are heard or known to be dead, the fault is this channel's own.
            own_fault = bool(self.unresponsive) or self._last_heard_slot >= first
            if not self._backoff.count(
                channel, first, SHORT_PATIENCE if own_fault else self._patience
            ):
                return
            self._log.warning("a channel is not heard", slot=slot, channel=self._names[channel])
        self._back_off(slot, channel)

    def _back_off(self, slot: int, channel: int) -> None:
        # The retries of many unresponsive channels together must stay a small share of the slots.
        shortest = 16 * len(self.unresponsive)
        self._backoff.set_aside(slot, channel, at_least=shortest, stretch=self._retry_slots)
        self._all_were_unresponsive |= self.all_unresponsive

    def heard(self, slot: int, channel: int) -> None:
        self._backoff.streaks.pop(channel, None)
        if self._all_were_unresponsive:
            # Channels that failed together with all the others are assumed to be back with them.
            for each, (since, _) in list(self.unresponsive.items()):
                if since > self._last_heard_slot:
                    del self.unresponsive[each]
            self._backoff.streaks.clear()
            self._all_were_unresponsive = False
        if self.unresponsive.pop(channel, None):
            self._log.info("a channel is heard again", slot=slot, channel=self._names[channel])
        self._last_heard_slot = slot
        self.troubled = bool(self.unresponsive or self._backoff.streaks)

    def heard_elsewhere(self, channels: Iterable[int]) -> None:
        """The source knows the state of these channels, although no link is on them."""
        for channel in channels:
            self.unresponsive.pop(channel, None)

    def due(self, slot: int) -> list[int]:
        """The unresponsive channels whose back-off is over."""
        return self._backoff.due(slot)

    # Whole slots

    @property
    def in_outage(self) -> bool:
        """Whether a live source has missed several slots in a row."""
        return self._live and self._misses_in_a_row >= _MISSES_IN_AN_OUTAGE

    def slot_observed(self, slot: int, steady: float) -> None:
        self.heard_at = steady
        if self.deaf:
            self._log.info("the node hears again", slot=slot, missed=self._misses_in_a_row)
        elif self._misses_in_a_row >= _MISSES_BEFORE_WARNING:
            self._log.info("observations are back", slot=slot, missed=self._misses_in_a_row)
        self._misses_in_a_row = 0
        self.deaf = self._probe_is_retuning = False

    def slot_missed(self, slot: int, why: Missed) -> None:
        if why != UNHEARD or not self.all_unresponsive:  # else it was a successful probe
            self.why_missed = why
        if why != RETUNING:
            self._misses_in_a_row += 1
            if self._misses_in_a_row == _MISSES_BEFORE_WARNING:
                self._log.warning(
                    "slots are being missed",
                    slot=slot,
                    in_a_row=self._misses_in_a_row,
                    reason=why.reason,
                )

    def check_deafness(self, slot: int, steady: float) -> bool:
        """Returns whether the node has just become deaf. `slot` is the latest one that is over."""
        if self.deaf or steady < self.heard_at + self.deaf_after:
            return False
        self.deaf_periods += 1
        self.become_deaf(slot)
        reason = self.why_missed.reason if self.why_missed else "the source hangs"
        self._log.warning(
            "the node is deaf, and holds its channels",
            slot=slot,
            seconds=self.deaf_after,
            reason=reason,
        )
        return True

    def become_deaf(self, slot: int) -> None:
        self.deaf = True
        if self._live:  # the decisions on a recording must not depend on how fast it is read
            self.troubled = True
            for channel in range(len(self._names)):
                self._back_off(slot + 1, channel)

    # Probes

    def next_probe(
        self, slot: int, blocked: Collection[int], channel_faults: Collection[Missed]
    ) -> int | None:
        """The channel to sense in place of the links' own, if this slot is spent on a probe."""
        count = len(self._names)
        if not (
            self.all_unresponsive
            and self.why_missed in (*channel_faults, RETUNING)
            and count - len(blocked) > 1
            and (self._probe_is_retuning or not slot % _SLOTS_BETWEEN_PROBES)
        ):
            return None
        if not self._probe_is_retuning:
            self._probed = (self._probed + 1) % count
        while self._probed in blocked:
            self._probed = (self._probed + 1) % count
        self._probe_is_retuning = False
        return self._probed

    def probe_answered(self, outcome: Observation | Missed) -> Missed:
        """Returns the reason for which the links miss the slot."""
        if isinstance(outcome, Observation):
            self.heard_elsewhere([self._probed])
            return UNHEARD
        self._probe_is_retuning = outcome == RETUNING
        return outcome
