"""Chooses each link's channel for a slot, among the channels that the engine leaves open.

A node with links always asks the planner. A node without links asks its policy directly, so that
the policy runs as its paper describes, and turns to the planner only while the choice is limited.
"""

import random
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cradio.engine.health import Health
from cradio.engine.overrides import Overrides
from cradio.engine.setup import Setup
from cradio.links.planner import Planner
from cradio.policies import Policy
from cradio.scoring.scoreboard import Scoreboard
from cradio.slot.arrays import Mask
from cradio.slot.links import Link
from cradio.slot.messages import BLOCKED, NO_CHANNEL, WAITING


class Chooser(ABC):
    def __init__(
        self,
        policy: Policy,
        setup: Setup,
        scoreboard: Scoreboard,
        overrides: Overrides,
        health: Health,
        coin: random.Random | None,
    ) -> None:
        self._policy, self._setup, self._scoreboard = policy, setup, scoreboard
        self._overrides, self._health, self._coin = overrides, health, coin
        self._channel_count = len(scoreboard.spectrum.channels)
        self.excluded: set[int] = set()
        """The channels that were blocked, unresponsive or ruled out in the latest plan."""

    @cached_property
    def planner(self) -> Planner:
        setup = self._setup
        return Planner(
            self._policy,
            self._scoreboard.spectrum.channels,
            setup.links or [Link("")],
            objective=setup.objective,
            slot_seconds=setup.slot_seconds,
            retune_slots=setup.retune_slots if setup.links else 0,  # else the source charges them
            coin=self._coin,
        )

    @abstractmethod
    def choose(self, slot: int, ruled_out: Mask | None) -> Sequence[int]:
        """Each link's channel, or NO_CHANNEL.

        `ruled_out` marks, by link and channel, where a rule would refuse a grant.
        """

    @abstractmethod
    def unchanged(self, slot: int) -> Sequence[int]:
        """Each link's channel in a slot that is skipped."""

    @abstractmethod
    def phase(self, link: int, channel: int) -> str:
        """A word for why the link has this channel, or has none."""

    @abstractmethod
    def keep(self, link: int, slot: int) -> None:
        """Leave the link on its channel in this slot, unless an operator moves it."""

    @abstractmethod
    def observed(self, slot: int, channel: int, state: int) -> None: ...

    @abstractmethod
    def missed(self, slot: int, channel: int, *, no_data: bool) -> None: ...

    def _review_exclusions(self, slot: int, ruled_out: Mask | None) -> bool:
        """Tell the policy of channels that it may use again. Returns whether any is usable."""
        unusable = self._overrides.blocked.keys() | self._health.unresponsive.keys()
        excluded = unusable
        if ruled_out is not None:
            excluded = unusable.union(np.flatnonzero(ruled_out.all(axis=0)).tolist())
        for channel in self.excluded - excluded:
            self.planner.scores.release(slot, channel)
        self.excluded = excluded
        return len(unusable) < self._channel_count

    def snapshot(self) -> dict[str, Any]:
        return {"planner": self.planner.snapshot()} if "planner" in vars(self) else {}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        if "planner" in snapshot:
            self.planner.restore(snapshot["planner"])


class LinkChooser(Chooser):
    def choose(self, slot: int, ruled_out: Mask | None) -> Sequence[int]:
        overrides, health = self._overrides, self._health
        avoided: list[int] = []
        limited = self.excluded or overrides.blocked or health.unresponsive or ruled_out is not None
        if limited and self._review_exclusions(slot, ruled_out):
            avoided = [*health.unresponsive.keys() - health.due(slot)]
        if health.all_unresponsive:
            for link in range(len(self._setup.links)):
                self.keep(link, slot)
        return self.planner.plan(slot, overrides.blocked, overrides.pins, avoided, ruled_out)

    def unchanged(self, slot: int) -> Sequence[int]:
        forbid, channels = self._overrides.forbid, enumerate(self.planner.channels)
        return [NO_CHANNEL if forbid(link, channel) else channel for link, channel in channels]

    def phase(self, link: int, channel: int) -> str:
        pinned = link in self._overrides.pins
        if channel != NO_CHANNEL:
            return "pinned" if pinned else self.planner.scores.phase(channel)
        blocked, usable = list(self._overrides.blocked), self.planner.usable[link]
        only_blocked = blocked and (pinned or usable[blocked].sum() == usable.sum())
        return BLOCKED.reason if only_blocked else WAITING.reason

    def keep(self, link: int, slot: int) -> None:
        self.planner.hold(link, slot + 1)

    def observed(self, slot: int, channel: int, state: int) -> None:
        self.planner.scores.learn(slot, channel, state)

    def missed(self, slot: int, channel: int, *, no_data: bool) -> None:
        if no_data:
            self.planner.scores.no_data(slot, channel)


class SingleChooser(Chooser):
    """For a node without links. The policy is not asked again until its choice has been sensed."""

    _choice: int | None = None  # it is None once the policy has been told the outcome
    _kept = False  # whether the choice holds in the next slot
    _planned = False  # whether the planner made the latest choice
    _last_observed: int | None = None

    @cached_property
    def _weighs_bitrates(self) -> bool:
        capacities = {each.capacity for each in self._scoreboard.spectrum.channels}
        return self._setup.objective == "goodput" and len(capacities) > 1

    def choose(self, slot: int, ruled_out: Mask | None) -> Sequence[int]:
        overrides = self._overrides
        if self._kept and self._choice is not None and not overrides.forbid(0, self._choice):
            return (self._choice,)
        if (
            self.excluded
            or overrides.blocked
            or overrides.pins
            or self._health.unresponsive
            or self._weighs_bitrates
            or ruled_out is not None
        ):
            channel, self._planned = self._plan(slot, ruled_out), True
            self._choice = None if channel == NO_CHANNEL else channel
        else:
            if self._planned:
                self._planned = False
                self.planner.scores.forget_pick()
            self._choice = channel = self._policy.select(slot)
        self._kept = True
        return (channel,)

    def _plan(self, slot: int, ruled_out: Mask | None) -> int:
        blocked, pins = self._overrides.blocked, self._overrides.pins
        any_usable = self._review_exclusions(slot, ruled_out)
        avoided, current = list(self._health.unresponsive), self._scoreboard.channel
        if avoided and not pins:
            # The node is pinned for one slot: to retry an unresponsive channel, or, if no channel
            # is usable, to wait on the one that it last heard.
            wanted: Sequence[int | None] = self._health.due(slot)
            if not any_usable:
                wanted, avoided = [self._last_observed, current], []
            first = next((c for c in wanted if c is not None and c not in blocked), None)
            pins = {} if first is None else {0: first}
        self.planner.channels = [NO_CHANNEL if current is None else current]
        return self.planner.plan(slot, blocked, pins, avoided, ruled_out)[0]

    def unchanged(self, slot: int) -> Sequence[int]:
        channel = self._scoreboard.channel
        if channel is None or self._overrides.forbid(0, channel):
            return self.choose(slot, None)
        return (channel,)

    def phase(self, link: int, channel: int) -> str:
        if not self._planned:
            return self._policy.phase
        if channel == NO_CHANNEL:
            return BLOCKED.reason
        return "pinned" if self._overrides.pins else self.planner.scores.phase(channel)

    def keep(self, link: int, slot: int) -> None:
        self._kept = True

    def observed(self, slot: int, channel: int, state: int) -> None:
        self._choice, self._last_observed = None, channel
        if self._planned:
            self.planner.scores.learn(slot, channel, state)
        else:
            self._policy.update(slot, channel, state)

    def missed(self, slot: int, channel: int, *, no_data: bool) -> None:
        self._kept = False
        if no_data:
            self._choice = None
            (self.planner.scores if self._planned else self._policy).no_data(slot, channel)

    def snapshot(self) -> dict[str, Any]:
        planned = {"planned": True} if self._planned else {}
        held = self._choice if self._kept else None
        return {"held_channel": held, **planned, **super().snapshot()}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._choice, self._kept = snapshot["held_channel"], True
        self._planned = "planned" in snapshot
        super().restore(snapshot)
