"""How a source that senses one channel at a time serves several links."""

from collections.abc import Sequence

from cradio.slot.channels import UNKNOWN
from cradio.slot.messages import RETUNING, SOURCE_DOWN, UNHEARD, Decision, Missed, Observation


class SensingSchedule:
    """Picks the channel that has gone unsensed for longest, and stays to make up for the retune."""

    _SLOTS_A_RETUNE = 4

    def __init__(self) -> None:
        self.heard_in: dict[int, int] = {}
        """By channel: the slot in which it was last sensed."""
        self._channel = self._left = self._retunes = 0

    def lead(self, decisions: Sequence[Decision]) -> int:
        """The index of the decision to sense in this slot."""
        channels = [each.channel for each in decisions]
        if self._left <= 0 or self._channel not in channels:
            self._channel = min(channels, key=lambda each: self.heard_in.get(each, 0))
            self._left, self._retunes = 1, 0
        self.heard_in[self._channel] = decisions[0].slot
        return channels.index(self._channel)

    def note(self, outcome: Observation | Missed) -> None:
        if outcome == RETUNING:
            self._retunes += 1
            self._left = self._SLOTS_A_RETUNE * self._retunes
        else:
            self._left -= 1


def outcome_for(channel: int, sensed: Observation | Missed) -> Observation | Missed:
    """What the outcome for the sensed channel says of another."""
    if isinstance(sensed, Missed):
        return sensed if sensed == SOURCE_DOWN else UNHEARD
    if sensed.states is None or sensed.states[channel] == UNKNOWN:
        return UNHEARD
    return sensed.of_channel(channel)
