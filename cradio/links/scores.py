"""Gets a score for every channel from any policy, and teaches the policy only what it can take.

A policy with `values` gives the scores itself, and learns from every channel that a link observed.
Any other policy only picks one channel, so it leads: its pick is scored above the rest, which are
ranked by the node's own counts. It learns from its pick alone. If no link can follow the pick, the
policy is told `no_data`, and later `data_again` once the channel is back in use.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any, Final

import numpy as np

from cradio.policies.base import Policy
from cradio.settings.hooks import hook
from cradio.slot.arrays import Floats
from cradio.slot.channels import States

NEXT_BEST: Final = "next_best"
"""The phase of a choice that the node's own counts made."""
TALLIES: Final = ("samples", "earned", "shortfall")
"""The keys of a snapshot that have a number for each channel."""
_UNTRIED = 2.0
_MOST_SAMPLES = 2048
_BACK_IN_USE = 8
_LOST = 16.0
"""A channel counts as taken when its reward is this far behind half of its mean. Most of its counts
are then forgotten."""


class PolicyScores:
    def __init__(self, policy: Policy, lead: float) -> None:
        """`lead` is the factor by which a pick is valued above the best of the rest."""
        self._lead = lead
        self.policy = policy
        self._own_values = hook(policy, Policy.values)
        rewards, channels = policy.problem.rewards, policy.problem.channels
        self._low = min(rewards)
        self._span = max(rewards) - self._low or 1.0
        self._leads = False
        self._pick: int | None = None  # until it has been observed or passed over
        self._passed: dict[int, int] = {}  # observations since each was last passed over
        self._samples = [0.0] * channels
        self._earned = [0.0] * channels
        self._shortfall = [0.0] * channels
        self._bounds = np.full(channels, _UNTRIED)
        self._latest: Floats | None = None

    def values(self, slot: int) -> Floats:
        """From 0 for the lowest reward to 1 for the highest, and above that only to explore."""
        if not self._leads and (own := self._own_values(slot)) is not None:
            self._latest = self._scaled(own)
            return self._latest
        self._leads = True
        if self._pick is None:
            self._pick = self.policy.select(slot)
        values = self._bounds.copy()
        rivals = values
        if self._passed:
            rivals = values.copy()
            rivals[[each for each in self._passed if each != self._pick]] = 0
        values[self._pick] = self._lead * rivals[rivals.argmax()] + 1e-3
        return values

    def _scaled(self, rewards: Floats) -> Floats:
        scaled: Floats = (np.asarray(rewards) - self._low) / self._span
        return np.fmin(np.fmax(scaled, 0.0), _UNTRIED)

    def for_moves(self, slot: int, states: States) -> Floats:
        """How likely each channel is to stay idle, for a link that moves within the slot."""
        if (own := hook(self.policy, Policy.move_values)(slot, states)) is not None:
            return self._scaled(own)
        return self._bounds if self._latest is None else self._latest

    def phase(self, channel: int) -> str:
        return NEXT_BEST if self._leads and channel != self._pick else self.policy.phase

    def chosen(self, slot: int, channels: Collection[int]) -> None:
        """Note the channels that the links got, in a slot in which one was free to move."""
        if self._pick is not None and self._pick not in channels:
            self._passed[self._pick] = 0
            self.no_data(slot, self._pick)

    def no_data(self, slot: int, channel: int) -> None:
        if not self._leads or channel == self._pick:
            self._pick = None
            self.policy.no_data(slot, channel)

    def release(self, slot: int, channel: int) -> None:
        """A channel that was excluded can be used again."""
        if self._passed.pop(channel, None) is not None:
            self._pick = None
            hook(self.policy, Policy.data_again)(slot, channel)

    def forget_pick(self) -> None:
        """The policy is about to be asked directly."""
        self._pick = None

    def learn(self, slot: int, channel: int, state: int) -> None:
        if not self._leads:
            self.policy.update(slot, channel, state)
            return
        if channel == self._pick:
            self._pick = None
            self._passed.pop(channel, None)
            self.policy.update(slot, channel, state)
        elif channel in self._passed:
            self._passed[channel] += 1
            if self._passed[channel] >= _BACK_IN_USE:
                self.release(slot, channel)
        self._tally(channel, (self.policy.problem.rewards[state] - self._low) / self._span)

    def _tally(self, channel: int, reward: float) -> None:
        self._samples[channel] += 1
        self._earned[channel] += reward
        half_usual = self._earned[channel] / self._samples[channel] / 2
        self._shortfall[channel] = max(self._shortfall[channel] + half_usual - reward, 0.0)
        if self._shortfall[channel] > _LOST:
            self._shortfall[channel] = 0.0
            self._samples[channel] /= 4
            self._earned[channel] /= 4
        # All counts fade together, so that a channel that was left alone is tried again.
        if self._samples[channel] >= _MOST_SAMPLES:
            self._samples = [0.75 * each for each in self._samples]
            self._earned = [0.75 * each for each in self._earned]
            self._bound_all()
        else:
            self._bounds[channel] = self._bound(channel)

    def _bound(self, channel: int) -> float:
        """Wilson's upper bound on the channel's mean, at two and a half standard errors."""
        if not (samples := self._samples[channel]):
            return _UNTRIED
        mean, weight = self._earned[channel] / samples, 6.25 / samples
        spread = math.sqrt(weight * abs(mean * (1 - mean)) + weight * weight / 4)
        return (mean + weight / 2 + spread) / (1 + weight)

    def _bound_all(self) -> None:
        self._bounds = np.array([self._bound(each) for each in range(len(self._samples))])

    def snapshot(self) -> dict[str, Any] | None:
        """Of its own state, not the policy's; None while it has none."""
        if not self._leads:
            return None
        return {
            "pick": self._pick,
            "passed": [list(pair) for pair in self._passed.items()],
            "samples": list(self._samples),
            "earned": list(self._earned),
            "shortfall": list(self._shortfall),
        }

    def restore(self, snapshot: Mapping[str, Any] | None) -> None:
        if snapshot is not None:
            self._leads, self._pick, self._passed = True, snapshot["pick"], dict(snapshot["passed"])
            self._samples, self._earned = list(snapshot["samples"]), list(snapshot["earned"])
            self._shortfall = list(snapshot["shortfall"])
            self._bound_all()
