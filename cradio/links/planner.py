"""Gives each link its channel for a slot, and learns from what was sensed and delivered.

A link's gain on a channel is the policy's value for it, times its bitrate and the share that the
link delivers there. The links get the channels of the highest total gain, under these invariants:

- No two links are on one channel, or on two that overlap.
- A link is only ever on one of its own channels, and never on a blocked one.
- A link stays for its dwell, and through a retune, unless an operator moves it.
- A link moves only for a gain beyond its margin, or when it is another's turn.
"""

import math
import random
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError, unknown
from cradio.links.assignment import Spans, assign
from cradio.links.delivery import Delivery
from cradio.links.ledger import Ledger, Totals
from cradio.links.scores import PolicyScores
from cradio.links.turns import TURN_SLOTS, Turns
from cradio.policies.base import Policy
from cradio.slot.arrays import Floats, Mask
from cradio.slot.channels import Channel, States
from cradio.slot.links import Ack, Link, Objective
from cradio.slot.messages import NO_CHANNEL

MARGIN: Final = 0.03
"""The share by which another channel must be better than a link's own, where a move is free."""
_COSTLY_MARGIN = 0.12  # added to the margin if a move loses a slot
_TIE = 1e-5
_ROOM = 4.0  # more than any gain
_MOST_PACKED = 8  # moving links that are looked ahead for; more would take too long
_RULED_OUT = 1e-3  # the scale of a gain where the link may not send; any other gain is at least 1


def dwell_slots(link: Link, slot_seconds: float) -> int:
    return math.ceil(round(link.dwell_seconds / slot_seconds, 6))


class Planner:
    def __init__(
        self,
        policy: Policy,
        channels: Sequence[Channel],
        links: Sequence[Link],
        *,
        objective: Objective = "goodput",
        slot_seconds: float = 1.0,
        retune_slots: int = 0,
        coin: random.Random | None = None,
    ) -> None:
        """`coin` must be seeded differently on each node, to separate nodes that collide.

        A link loses `retune_slots` at each change of channel.
        """
        self.spans = Spans(channels)
        self.usable = _usable(links, channels)
        """By link and channel: whether the link may use the channel."""
        self.ledger = Ledger(len(links))
        self.delivery = Delivery(len(links), len(channels), coin or random.Random())
        self.channels = [NO_CHANNEL] * len(links)
        """Each link's channel in the slot that was planned last."""
        self._slot = 0
        self._retune_slots = retune_slots
        self._tuned = [NO_CHANNEL] * len(links)  # the latest channel that each has had
        self._arrives = [0] * len(links)
        self._by_goodput = objective == "goodput"
        capacities = np.array([each.capacity if self._by_goodput else 1 for each in channels])
        self._relative_rates: list[float] = (capacities / capacities.max()).tolist()
        self._weights = self.usable * np.array(self._relative_rates)
        self._unusable = None if self.usable.all() else ~self.usable
        self.dwells = [dwell_slots(link, slot_seconds) for link in links]
        self._free_from = [0] * len(links)
        cost = policy.problem.switch_cost
        self._stay = 1 + MARGIN + _COSTLY_MARGIN * min(cost, 1)
        self.scores = PolicyScores(policy, lead=self._stay + 0.01)
        # If a move takes time, values are averaged over a few times as long.
        self._smoothing = 1 / (1 + 2 * cost) if cost >= 0.1 else 1.0
        self._values: Floats | None = None
        self._turns = Turns(len(links), max(TURN_SLOTS, math.ceil(20 * cost)))

    def plan(
        self,
        slot: int,
        blocked: Collection[int] = (),
        pins: Mapping[int, int] | None = None,
        avoided: Collection[int] = (),
        ruled_out: Mask | None = None,
    ) -> list[int]:
        """Each link's channel, or NO_CHANNEL.

        A link leaves an `avoided` channel once its dwell is over. It leaves one that is `ruled_out`
        for it only if there is another to go to, so that it goes on sensing meanwhile.
        """
        if slot == self._slot and not blocked and not pins:
            return self.channels  # the slot was abandoned, and has begun again
        self._slot, before = slot, self.channels
        gains = self._gains(slot)
        last_resort = None if ruled_out is None else _RULED_OUT * (1 + gains[ruled_out])
        fixed = self._fixed(slot, blocked, pins or {})
        if len(before) > 1:
            self._turns.begin(slot, before)
            gains = self._turns.weigh(gains)
        else:
            gains += 1
        if last_resort is not None:
            gains[ruled_out] = last_resort
        if self._unusable is not None:
            gains[self._unusable] = 0
        if blocked or avoided:
            gains[:, [*blocked, *avoided]] = 0
        for link, channel in fixed.items():
            gains[link] = 0
            if channel != NO_CHANNEL:
                gains[:, self.spans.touching(channel) if self.spans.overlap else channel] = 0
        chosen = assign(gains, self.spans) if len(fixed) < len(before) else list(before)
        for link, channel in fixed.items():
            chosen[link] = channel
        if chosen != before:
            for link, channel in enumerate(chosen):
                if channel != before[link]:
                    self._move(slot, link, channel)
        # If blocks leave no channel, the policy keeps its pick, since no other would do better.
        if len(fixed) < len(before) and not (blocked and {*chosen} == {NO_CHANNEL}):
            self.scores.chosen(slot, chosen)
        self.channels = chosen
        return chosen

    def _move(self, slot: int, link: int, channel: int) -> None:
        self._free_from[link] = slot + self.dwells[link]
        if channel not in (NO_CHANNEL, self._tuned[link]):
            if self._tuned[link] != NO_CHANNEL and self._retune_slots:
                self._arrives[link] = slot + self._retune_slots
                self.hold(link, self._arrives[link] + 1)
            self._tuned[link] = channel

    def alternatives(
        self, slot: int, link: int, idle: Mask, states: States, ungranted: Collection[int] = ()
    ) -> list[int]:
        """The idle channels that the link may move to within this slot, the best first.

        `ungranted` are other links that cannot send where they are. If they are free to move, the
        link may take a channel that overlaps theirs.
        """
        if slot < self._free_from[link]:
            return []
        yielding = {link, *(each for each in ungranted if slot >= self._free_from[each])}
        free = idle & self.usable[link]
        channels = np.array(self.channels)
        free[channels[channels != NO_CHANNEL]] = False
        if self.spans.overlap:
            channels[list(yielding)] = NO_CHANNEL
            free &= ~self._overlaps[channels[channels != NO_CHANNEL]].any(axis=0)
        found = np.flatnonzero(free)
        if len(found) > 1:
            gains = self._weights[link] * (self.scores.for_moves(slot, states) + _TIE)
            if self._by_goodput and self.delivery.informed:
                gains *= self.delivery.expected(slot)[link]
            if self.spans.overlap and len(yielding) > 1:  # leave room for the others that must move
                most = min(len(yielding), _MOST_PACKED)
                room = self.spans.best_apart(free * (_ROOM * most + gains), most)
                gains += _ROOM * room
            found = found[np.argsort(-gains[found], kind="stable")]
        best_first: list[int] = found.tolist()
        return best_first

    @cached_property
    def _overlaps(self) -> Mask:
        """By channel and channel."""
        return np.array([self.spans.touching(each) for each in range(self.usable.shape[1])])

    def move_within_slot(self, slot: int, link: int, channel: int) -> list[int]:
        """Returns the links that have lost their channel, because it overlaps this one."""
        self.channels = list(self.channels)
        displaced = []
        if self.spans.overlap:
            for other in np.flatnonzero(self._overlaps[channel, self.channels]).tolist():
                if other != link and self.channels[other] != NO_CHANNEL:
                    self.channels[other] = NO_CHANNEL
                    displaced.append(other)
        self.channels[link] = self._tuned[link] = channel
        if dwell := self.dwells[link]:  # part of this slot has passed, so it does not count
            self._free_from[link] = slot + 1 + dwell
        return displaced

    def best_fixed(self, values: Floats) -> list[int] | None:
        """The channels of the highest total value that the links can have at the same time.

        It is None if any channels will do. A value of -inf marks a channel to leave out.
        """
        if self._unusable is None and not self.spans.overlap:
            return None
        known = values[np.isfinite(values)]
        shares = (values - known.min()) / (np.ptp(known) or 1)
        gains = np.where(self.usable & np.isfinite(values), len(self.usable) + shares, 0.0)
        return [each for each in assign(gains, self.spans) if each != NO_CHANNEL]

    def most_served(self) -> int:
        """How many links can have a channel in one slot."""
        return sum(each != NO_CHANNEL for each in assign(self.usable.astype(float), self.spans))

    def retuning(self, slot: int, link: int) -> bool:
        return slot < self._arrives[link] and self.channels[link] != NO_CHANNEL

    def _gains(self, slot: int) -> Floats:
        values = self.scores.values(slot)
        if self._smoothing < 1:
            if self._values is not None:
                values = self._values + self._smoothing * (values - self._values)
            self._values = values
        gains: Floats = self._weights * values
        if self._by_goodput and self.delivery.informed:
            gains *= self.delivery.expected(slot)
        for link, channel in enumerate(self.channels):
            if channel != NO_CHANNEL:
                gains[link, channel] = gains.item(link, channel) * self._stay + _TIE
        return gains

    def _fixed(
        self, slot: int, blocked: Collection[int], pins: Mapping[int, int]
    ) -> dict[int, int]:
        """The links that are not free to move, and their channels. Pins come first."""
        if not pins and slot >= max(self._free_from):
            return {}
        wanted = dict(pins)
        for link, channel in enumerate(self.channels):
            if slot < self._free_from[link] and channel != NO_CHANNEL and channel not in blocked:
                wanted.setdefault(link, channel)
        fixed: dict[int, int] = {}
        taken = np.zeros(len(self._relative_rates), np.bool_)
        for link, channel in wanted.items():
            if channel not in blocked and not taken[channel] and self.usable[link, channel]:
                fixed[link] = channel
                if pins:  # links that merely stay were apart already
                    taken |= self.spans.touching(channel)
            elif link in pins:
                fixed[link] = NO_CHANNEL
        return fixed

    def hold(self, link: int, until_slot: int) -> None:
        """Keep the link on its channel before that slot."""
        self._free_from[link] = max(self._free_from[link], until_slot)

    def granted(self, slot: int, link: int) -> None:
        """The link may send on its channel."""
        channel = self.channels[link]
        self.ledger.granted(slot, link, channel)
        self.delivery.granted(slot, link, channel)
        self._turns.granted[link] += self._relative_rates[channel]

    def busy_at_receiver(self, slot: int, link: int, channel: int) -> None:
        """It counts as a slot in which the link delivered nothing there."""
        self.delivery.granted(slot, link, channel)
        self.delivery.add(slot, link, channel, 0.0)

    def acknowledge(self, now: int, link: int, ack: Ack) -> None:
        """Raises AckError. `now` is the latest slot that has begun."""
        if (channel := self.ledger.settle(now, link, ack)) is not None:
            self.delivery.add(ack.slot, link, channel, ack.delivered / ack.sent)

    def snapshot(self) -> dict[str, Any]:
        """All but the policy and the grants, which are thus unknown after a restart."""
        return {
            "slot": self._slot,
            "channels": list(self.channels),
            "free_from": list(self._free_from),
            "tuned": list(self._tuned),
            "arrives": list(self._arrives),
            "values": None if self._values is None else self._values.tolist(),
            "adviser": self.scores.snapshot(),
            "turns": self._turns.snapshot(),
            "delivery": self.delivery.snapshot(),
            "totals": [asdict(each) for each in self.ledger.totals],
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._slot, self._free_from = snapshot["slot"], list(snapshot["free_from"])
        self.channels = list(snapshot["channels"])
        self._tuned, self._arrives = list(snapshot["tuned"]), list(snapshot["arrives"])
        # New settings may have shortened a dwell, taken a link's channel or widened it.
        for link, dwell in enumerate(self.dwells):
            longest = max(dwell + 1, self._retune_slots + 2)
            self._free_from[link] = min(self._free_from[link], self._slot + longest)
        clashing = self.spans.clashing(self.channels)
        for link, channel in enumerate(self.channels):
            if channel != NO_CHANNEL and (link in clashing or not self.usable[link, channel]):
                self._slot, self.channels[link] = 0, NO_CHANNEL
        self._values = None if snapshot["values"] is None else np.array(snapshot["values"])
        self.scores.restore(snapshot["adviser"])
        self._turns.restore(snapshot["turns"])
        self.delivery.restore(snapshot["delivery"])
        self.ledger.totals = [Totals(**each) for each in snapshot["totals"]]


def _usable(links: Sequence[Link], channels: Sequence[Channel]) -> NDArray[np.bool_]:
    indices = {channel.name: index for index, channel in enumerate(channels)}
    usable = np.zeros((len(links), len(channels)), np.bool_)
    for row, link in zip(usable, links, strict=True):
        for name in link.channels:
            if name not in indices:
                raise InputError(f"the link {link.name!r}: {unknown('channel', name, indices)}")
        row[[indices[name] for name in link.channels] or slice(None)] = True
    return usable
