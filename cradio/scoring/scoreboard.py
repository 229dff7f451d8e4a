"""Counts what happened in each slot. It never asks the policy, so it scores all policies alike.

A slot is missed only if no link's channel was observed. Channels, reward, idle share and regret
count link-slots, and regret is against the best fixed channels, one for each link. A node without
links is scored as one link.
"""

import math
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from operator import sub
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cradio.scoring import regret
from cradio.scoring.summary import ChannelScores
from cradio.slot.channels import UNKNOWN, States
from cradio.slot.messages import (
    ERROR,
    LATE,
    NO_CHANNEL,
    NO_DATA,
    RETUNING,
    SOURCE_DOWN,
    TIMEOUT,
    UNHEARD,
    WAITING,
    Decision,
    Missed,
    Observation,
)
from cradio.slot.reindexing import Reindexing
from cradio.slot.spectrum import Spectrum


def share(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def _shares(part: NDArray[np.int64], whole: NDArray[np.int64]) -> NDArray[np.float64]:
    with np.errstate(invalid="ignore"):
        return part / whole


def _flat(rows: ArrayLike, like: "array[int]") -> "array[int]":
    return array("q", np.asarray(rows, np.int64).reshape(len(like)).tobytes())


@dataclass(slots=True)
class LinkTally:
    channel: int = NO_CHANNEL
    """Its channel in the latest slot."""
    tuned: int = NO_CHANNEL
    """The latest channel that it has had."""
    was_idle: bool | None = None
    """None unless its channel was observed in the latest slot."""
    granted: int = 0
    switches: int = 0
    missed: int = 0
    waited: int = 0
    since_seconds: float = 0.0
    """How long the node had run when the link was added."""
    moves: int = 0
    """The switches that it made within a slot."""
    rechecked: int = 0
    """The grants whose channel has been sensed again since."""
    busy_after: int = 0
    """Those of them whose channel was then busy."""


_ADDED_KEYS = ("moves", "rechecked", "busy_after")
"""A snapshot has these apart from the other keys of a tally, so that release 0.2.0 can read it."""


@dataclass(slots=True)
class _Earlier:
    """The slots before the channels or links last changed. Each period has its own best channel."""

    regret: float
    counts: NDArray[np.int64]
    """The observations that the present channels had by then."""
    gone: list[int]
    """By state: the observations of channels that were removed."""
    waited: int
    """The slots that removed links spent waiting."""

    def __post_init__(self) -> None:
        self.counts = np.asarray(self.counts, np.int64)

    def snapshot(self) -> dict[str, Any]:
        return asdict(self) | {"counts": self.counts.tolist()}


class Scoreboard:
    def __init__(self, spectrum: Spectrum, links: int = 0) -> None:
        self.spectrum = spectrum
        channels = len(spectrum.channels)
        self.slots = 0
        self.switches = 0
        self.links = [LinkTally() for _ in range(links or 1)]
        self._has_links = bool(links)
        # Each reason is there from the start, or Prometheus would not see its first increase.
        reasons = [LATE, TIMEOUT, ERROR, SOURCE_DOWN, RETUNING, NO_DATA] + [UNHEARD] * bool(links)
        self.missed = {each.reason: 0 for each in reasons}
        self.seconds = 0.0
        self.bits = 0.0
        # These flat arrays have a row for each channel. They are quick to add to and to copy.
        self._states = len(spectrum.rewards)
        self._counts = array("q", [0]) * (channels * self._states)
        # Adding this to the counts gives the states of the channels that the slots began on. Those
        # are fair samples, whereas a link moves to a channel only because that is idle.
        self._unmoved = array("q", self._counts)
        self._missed_on = array("q", [0]) * channels
        self._transitions = array("q", [0]) * (channels * 4)  # at 2 x was idle + is idle
        self._names = [channel.name for channel in spectrum.channels]
        self._centers = np.array([channel.center_hz for channel in spectrum.channels], float)
        self._idle = spectrum.idle
        self._capacity = [channel.capacity for channel in spectrum.channels]
        self._last_granted: dict[int, int] = {}  # by channel, the link; until it is sensed again
        self._left_in: dict[int, tuple[int, bool]] = {}  # by channel: the slot, and if it was idle
        self._rivals = min(len(self.links), channels)  # how many channels regret is against
        self._regret = regret.BY_BASIS[spectrum.basis](channels, spectrum.rewards, self._rivals)
        self._best_mean: float | None = None
        self._best_mean_until = 0.0 if links else math.inf
        self._earlier: _Earlier | None = None

    def compare_with(self, best_fixed: regret.Feasible) -> None:
        """Have regret respect the links' own channels, and overlaps. See `Planner.best_fixed`."""
        self._regret.feasible = best_fixed

    def advance(self, seconds: float, count: int = 1) -> None:
        self.slots += count
        self.seconds += count * seconds

    def played(
        self,
        decisions: Sequence[Decision],
        outcomes: Sequence[Observation | Missed],
        seconds: float,
        why_missed: Missed | None = None,
        airtimes: Sequence[float | None] | None = None,
        left: Mapping[int, tuple[int, Observation]] | None = None,
        states: States | None = None,
    ) -> None:
        """Count a slot that lasted `seconds`.

        `airtimes` has the seconds of each link's grant to send; without grants, the rest of an
        idle slot counts. `left` has the first channel and observation of each link that moved.
        """
        self.advance(seconds)
        if why_missed:
            self.missed[why_missed.reason] = self.missed.get(why_missed.reason, 0) + 1
        if self.slots >= self._best_mean_until:
            self._find_best_mean()
        if left:
            for index, (channel, observation) in left.items():
                self._tune(link := self.links[index], channel)
                link.moves += 1
                if observation.state != UNKNOWN:
                    self._note_state(link, self._idle[observation.scored_state])
                    self._unmoved[channel * self._states + observation.scored_state] += 1
                    self._left_in[channel] = self.slots, self._idle[observation.scored_state]
        for index, outcome in enumerate(outcomes):
            link, channel = self.links[index], decisions[index].channel
            if channel != link.channel:
                self._tune(link, channel)
            if isinstance(outcome, Missed):
                link.was_idle = None
                if outcome == WAITING and not why_missed:
                    link.waited += 1
                else:
                    self._miss(link, 1)
                continue
            state = outcome.scored_state
            self._counts[channel * self._states + state] += 1
            if moved := bool(left and index in left):
                self._unmoved[channel * self._states + state] -= 1
            self._note_state(link, idle := self._idle[state], fair=not moved)
            airtime = airtimes[index] if airtimes else max(seconds - outcome.overhead_seconds, 0)
            if airtime is not None:
                link.granted += 1
                self.bits += idle * self._capacity[channel] * airtime
            if self._best_mean is not None:
                outcome = Observation(state, best_mean=self._best_mean)
            self._regret.add(outcome)
        if airtimes:
            self._follow_grants(airtimes, states)

    def _note_state(self, link: LinkTally, idle: bool, *, fair: bool = True) -> None:
        """The state is not `fair` if the link came to the channel because that was idle."""
        if fair and link.was_idle is None and link.channel in self._left_in:
            slot, was_idle = self._left_in[link.channel]
            link.was_idle = was_idle if slot == self.slots - 1 else None
        if link.was_idle is not None:
            self._transitions[4 * link.channel + 2 * link.was_idle + idle] += 1
        link.was_idle = idle
        if link.channel in self._last_granted:
            self._recheck(link.channel, idle)

    def _recheck(self, channel: int, idle: bool) -> None:
        link = self.links[self._last_granted.pop(channel)]
        link.rechecked += 1
        link.busy_after += not idle

    def _follow_grants(self, airtimes: Sequence[float | None], states: States | None) -> None:
        """Harm is the share of grants after which the channel was next sensed busy."""
        if states is not None:
            for channel in list(self._last_granted):
                if (state := int(states[channel])) != UNKNOWN:
                    self._recheck(channel, self._idle[state])
        for index, airtime in enumerate(airtimes):
            if airtime is not None:
                self._last_granted[self.links[index].channel] = index

    def skipped(self, firsts: Sequence[Decision], seconds: float, count: int) -> None:
        """Count slots that were over before they began."""
        self.advance(seconds, count)
        self.missed[LATE.reason] += count
        for link, first in zip(self.links, firsts, strict=True):
            self._tune(link, first.channel)
            link.was_idle = None
            self._miss(link, count)

    def _miss(self, link: LinkTally, count: int) -> None:
        link.missed += count
        if link.channel != NO_CHANNEL:
            self._missed_on[link.channel] += count

    def _tune(self, link: LinkTally, channel: int) -> None:
        if channel != link.channel:
            link.channel, link.was_idle = channel, None
        if channel not in (link.tuned, NO_CHANNEL):
            switched = link.tuned != NO_CHANNEL
            link.switches += switched
            self.switches += switched
            link.tuned = channel

    def _find_best_mean(self) -> None:
        """The mean reward of the best fixed channels, if the model is known."""
        model = self.spectrum.model if self.spectrum.basis == "exact" else None
        self._best_mean_until = (model and model.next_change(self.slots)) or math.inf
        if model:
            means = np.array(model.means_at(self.slots))
            best = means[self._regret.best_channels(means)]
            self._best_mean = math.fsum(best) / len(best)

    @property
    def channel(self) -> int | None:
        """The first link's channel. Without links, it is the latest that the node has had."""
        channel = self.links[0].channel if self._has_links else self.links[0].tuned
        return None if channel == NO_CHANNEL else channel

    def in_use(self) -> list[int]:
        """The channels of the latest slot."""
        return [link.channel for link in self.links if link.channel != NO_CHANNEL]

    def chances(self) -> int:
        """The link-slots that the idle share is a share of: those observed or spent waiting."""
        waited = self._waited() + (self._earlier.waited if self._earlier else 0)
        return sum(self._by_state()) + waited

    def _waited(self) -> int:
        return sum(link.waited for link in self.links)

    def _by_state(self) -> list[int]:
        gone = self._earlier.gone if self._earlier else 0
        totals: list[int] = (self.counts().sum(axis=0) + gone).tolist()
        return totals

    def idle_slots(self) -> int:
        return sum(count for count, idle in zip(self._by_state(), self._idle, strict=True) if idle)

    def counts(self) -> NDArray[np.int64]:
        """Observations, by channel and then by state."""
        return self._table(self._counts)

    def samples(self) -> NDArray[np.int64]:
        """Like `counts`, but a link that moved counts on the channel that it left."""
        return self.counts() + self._table(self._unmoved)

    def _table(self, flat: "array[int]") -> NDArray[np.int64]:
        return np.array(flat, np.int64).reshape(len(self._names), -1)

    def reward(self) -> float:
        return regret.earned(self._by_state(), self.spectrum.rewards)

    def regret(self) -> float:
        counts, before = self.counts(), 0.0
        if self._earlier:
            counts, before = counts - self._earlier.counts, self._earlier.regret
        reward = regret.earned(counts.sum(axis=0).tolist(), self.spectrum.rewards)
        if self.spectrum.basis == "estimated" and any(link.moves for link in self.links):
            return before + self._regret.estimate(self.samples(), int(counts.sum())) - reward
        return before + self._regret.value(counts, reward)

    def channel_scores(self) -> ChannelScores:
        counts = self.counts()
        selected, idle = counts.sum(axis=1), counts @ np.array(self._idle, np.int64)
        samples = self.samples()
        stayed_busy, freed, taken, stayed_idle = self._table(self._transitions).T
        columns: dict[str, NDArray[Any]] = {
            "center_hz": self._centers,
            "selected": selected,
            "idle": idle,
            "missed": np.array(self._missed_on),
            "idle_share": _shares(samples @ np.array(self._idle, np.int64), samples.sum(axis=1)),
            "p01": _shares(freed, freed + stayed_busy),
            "p10": _shares(taken, taken + stayed_idle),
        }
        return ChannelScores(self._names, columns)

    def snapshot(self) -> dict[str, Any]:
        links: dict[str, Any] = {}
        if self._has_links:
            links["links"] = tallies = [asdict(link) for link in self.links]
            links["link_counts"] = [{key: each.pop(key) for key in _ADDED_KEYS} for each in tallies]
            links["unmoved"] = self._table(self._unmoved).tolist()
            links["left_in"] = [[channel, *each] for channel, each in sorted(self._left_in.items())]
            links["last_granted"] = sorted(map(list, self._last_granted.items()))
        return {
            "slots": self.slots,
            "switches": self.switches,
            "channel": self.channel,
            "missed": dict(self.missed),
            "seconds": self.seconds,
            "bits": self.bits,
            "counts": self.counts().tolist(),
            "missed_on": self._missed_on.tolist(),
            "transitions": self._table(self._transitions).tolist(),
            "was_idle": None if self._has_links else self.links[0].was_idle,
            "regret": self._regret.snapshot(),
            **({"earlier": self._earlier.snapshot()} if self._earlier else {}),
            **links,
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self.slots = snapshot["slots"]
        self.switches = snapshot["switches"]
        self.missed.update(snapshot["missed"])
        self.seconds = snapshot["seconds"]
        self.bits = snapshot["bits"]
        self._counts = _flat(snapshot["counts"], self._counts)
        self._missed_on = _flat(snapshot["missed_on"], self._missed_on)
        self._transitions = _flat(snapshot["transitions"], self._transitions)
        if self._has_links:
            added = snapshot.get("link_counts") or [{}] * len(self.links)
            pairs = zip(snapshot["links"], added, strict=True)
            self.links = [LinkTally(**tally, **more) for tally, more in pairs]
            self._unmoved = _flat(snapshot.get("unmoved", self._unmoved), self._unmoved)
            self._left_in = {c: (slot, idle) for c, slot, idle in snapshot.get("left_in", ())}
            self._last_granted = dict(snapshot.get("last_granted", ()))
        else:
            channel = NO_CHANNEL if snapshot["channel"] is None else snapshot["channel"]
            self.links = [LinkTally(channel, channel, snapshot["was_idle"])]
        self._regret.restore(snapshot["regret"])
        self._earlier = _Earlier(**snapshot["earlier"]) if "earlier" in snapshot else None

    def adopt(self, former: "Scoreboard", channels: Reindexing, links: Reindexing) -> None:
        """Continue from a scoreboard with other channels or links. No total changes."""
        old, fresh = former.snapshot(), self.snapshot()
        state = fresh | {
            key: old[key] for key in ("slots", "switches", "missed", "seconds", "bits")
        }
        for key in {"counts", "missed_on", "transitions", "unmoved"} & old.keys() & fresh.keys():
            state[key] = channels.rows(old[key], fresh[key])
        self.restore(state | {"channel": channels.index(former.channel)})
        if self._has_links:
            self._adopt_links(former, channels, links)

        gone = list(map(sub, former._by_state(), self._by_state()))
        waited = former.chances() - sum(former._by_state()) - self._waited()
        earlier = _Earlier(former.regret(), state["counts"], gone, waited)
        same_rivals = (self.spectrum.basis, self._rivals) == (former.spectrum.basis, former._rivals)
        if same_rivals and channels.keeps(len(old["counts"])):  # the period goes on
            self._regret.restore(old["regret"])
            self._regret.reorder(channels)
            earlier.regret, earlier.counts = 0.0, np.zeros_like(earlier.counts)
            if former._earlier:
                earlier.regret = former._earlier.regret
                earlier.counts = former._earlier.counts[np.array(channels.origins)]
        self._earlier = earlier

    def _adopt_links(self, former: "Scoreboard", channels: Reindexing, links: Reindexing) -> None:
        fresh = [LinkTally(since_seconds=self.seconds) for _ in self.links]
        self.links = links.rows(former.links, fresh) if former._has_links else fresh
        for link in self.links:
            link.channel = channels.to.get(link.channel, NO_CHANNEL)
            link.tuned, link.was_idle = channels.to.get(link.tuned, NO_CHANNEL), None
