"""The scoreboard of a node with links.

A slot is missed only if no link's channel was observed. Channels, reward, idle share and regret
count link-slots, and regret is against the best fixed channels, one a link.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from cradio.scoring import regret
from cradio.scoring.scoreboard import Scoreboard
from cradio.slot.messages import LATE, NO_CHANNEL, UNHEARD, WAITING, Decision, Missed, Observation
from cradio.slot.moves import Moves
from cradio.slot.spectrum import Spectrum


@dataclass(slots=True)
class LinkTally:
    channel: int = NO_CHANNEL
    """In the latest slot."""
    tuned: int = NO_CHANNEL
    """The latest that it has had."""
    was_idle: bool | None = None
    granted: int = 0
    switches: int = 0
    missed: int = 0
    waited: int = 0
    since_seconds: float = 0.0
    """How long the node had run when the link was added."""


class LinkScoreboard(Scoreboard):
    def __init__(self, spectrum: Spectrum, links: int) -> None:
        super().__init__(spectrum)
        self.links = [LinkTally() for _ in range(links)]
        self.missed[UNHEARD.reason] = 0
        channels = len(spectrum.channels)
        self._best = min(links, channels)
        self._regret = regret.BY_BASIS[spectrum.basis](channels, spectrum.rewards, self._best)
        self._best_mean: float | None = None
        self._best_mean_until = 0.0

    def played(
        self,
        decisions: Sequence[Decision],
        outcomes: Sequence[Observation | Missed],
        airtimes: Sequence[float | None],
        why_missed: Missed | None,
        seconds: float,
    ) -> None:
        """`airtimes` are the seconds of the grants to send."""
        self.slots += 1
        self.seconds += seconds
        if why_missed:
            self.missed[why_missed.reason] = self.missed.get(why_missed.reason, 0) + 1
        if self.slots >= self._best_mean_until:
            self._find_best_mean()
        for link, (_, channel, _, _), outcome, airtime in zip(
            self.links, decisions, outcomes, airtimes, strict=True
        ):
            if channel != link.channel:
                self._move(link, channel)
            if isinstance(outcome, Missed):
                link.was_idle = None
                if outcome == WAITING and not why_missed:
                    link.waited += 1
                else:
                    self._miss(link, 1)
                continue
            state = outcome.scored_state
            self._counts[channel * self._states + state] += 1
            idle = self._idle[state]
            if airtime is not None:
                link.granted += 1
                self.bits += idle * self._capacity[channel] * airtime
            if link.was_idle is not None:
                self._transitions[4 * channel + 2 * link.was_idle + idle] += 1
            link.was_idle = idle
            if self._best_mean is not None:
                outcome = Observation(state, best_mean=self._best_mean)
            self._regret.add(outcome)

    def skipped(self, firsts: Sequence[Decision], seconds: float, count: int) -> None:
        self.slots += count
        self.seconds += count * seconds
        self.missed[LATE.reason] += count
        for link, first in zip(self.links, firsts, strict=True):
            if first.channel != link.channel:
                self._move(link, first.channel)
            link.was_idle = None
            self._miss(link, count)

    def _miss(self, link: LinkTally, count: int) -> None:
        link.missed += count
        if link.channel != NO_CHANNEL:
            self._missed_on[link.channel] += count

    def _move(self, link: LinkTally, channel: int) -> None:
        link.channel, link.was_idle = channel, None
        if channel not in (link.tuned, NO_CHANNEL):
            moved = link.tuned != NO_CHANNEL
            link.switches += moved
            self.switches += moved
            link.tuned = channel
        if link is self.links[0]:
            self.channel = None if channel == NO_CHANNEL else channel

    def _find_best_mean(self) -> None:
        """Of the best channels together, where the model is known."""
        model = self.spectrum.model if self.spectrum.basis == "exact" else None
        self._best_mean_until = (model and model.next_change(self.slots)) or math.inf
        if model:
            self._best_mean = (
                math.fsum(sorted(model.means_at(self.slots))[-self._best :]) / self._best
            )

    def in_use(self) -> list[int]:
        return [link.channel for link in self.links if link.channel != NO_CHANNEL]

    def _waited(self) -> int:
        return sum(link.waited for link in self.links)

    def _adopt_links(self, former: Scoreboard, channels: Moves, links: Moves) -> None:
        self.links = [LinkTally(since_seconds=self.seconds) for _ in self.links]
        if isinstance(former, LinkScoreboard):
            self.links = links.rows(former.links, self.links)
        for link in self.links:
            link.channel = channels.to.get(link.channel, NO_CHANNEL)
            link.tuned, link.was_idle = channels.to.get(link.tuned, NO_CHANNEL), None
        self.channel = None if self.links[0].channel == NO_CHANNEL else self.links[0].channel

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"links": [asdict(link) for link in self.links]}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        super().restore(snapshot)
        self.links = [LinkTally(**each) for each in snapshot["links"]]
