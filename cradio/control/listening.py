"""How a source that senses one channel at a time serves several links."""

from collections.abc import Sequence

from cradio.slot.channels import UNKNOWN
from cradio.slot.messages import RETUNING, SOURCE_DOWN, UNHEARD, Decision, Missed, Observation


class Rota:
    """Which link's channel to ask for: the one unheard for longest, for as long as pays."""

    _SLOTS_A_RETUNE = 4

    def __init__(self) -> None:
        self.heard_in: dict[int, int] = {}
        self._channel = self._left = self._retunes = 0

    def lead(self, decisions: Sequence[Decision]) -> int:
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


def beside(outcome: Observation | Missed, channel: int) -> Observation | Missed:
    """What the outcome for one channel tells of another."""
    if isinstance(outcome, Missed):
        return outcome if outcome == SOURCE_DOWN else UNHEARD
    if outcome.states is None or (state := int(outcome.states[channel])) == UNKNOWN:
        return UNHEARD
    return Observation(state, outcome.states, outcome.overhead_seconds, outcome.best_mean)
