"""Each channel's one-step memory and its recent trend, learned from looks with gaps between them.

The model is that of `markov`, held in arrays and fitted in batches. What is done in every slot uses
only arithmetic that serves one channel's plain numbers and arrays of them alike.
"""

import math
from typing import Any, Final, TypeAlias

import numpy as np

from cradio.policies.forecast.stored import Stored
from cradio.slot.arrays import Floats, Integers

Some: TypeAlias = Any
"""A number, or an array with one for each of some channels."""

NEVER: Final = -(10**6)
"""The slot in which a channel that was never seen was last seen."""
MOST_COUNTS: Final = 8000
PRIOR: Final = 0.4
SHARE_HOPE: Final = 1.5
RUN_HOPE: Final = 1.05
TREND_HOPE: Final = 0.5
"""Standard errors by which the idle share, a run of idle slots and a trend are taken as better."""
MATURE: Final = 100
"""Looks from which a channel counts towards the gain of trends."""
GAIN_PRIOR: Final = 15
STALE: Final = 0.1
"""Busy looks, as a share of those that a chain rests on, that make it stale."""
_FEW: Final = 12
"""Up to this many channels, plain numbers are quicker than arrays."""
_TREND_A_SLOT: Final = 1 - 1 / 500
_TREND_A_LOOK: Final = 1 - 1 / 20
_RESTART_EVIDENCE: Final = 12.0
_COUNTS_AFTER_RESTART: Final = 16


class Chains(Stored):
    by_channel = (
        "seen",
        "last",
        "excess",
        "spread",
        "evidence",
        "counts",
        "moves",
        "plan",
        "patience",
    )
    shared = ("sums", "best_share")

    def __init__(self, channels: int) -> None:
        self.seen = np.full(channels, NEVER)
        self.last = np.full(channels, 0.5)
        self.excess, self.spread, self.evidence = np.zeros((3, channels))
        """The trend: recent outcomes less those expected, their variance, and a CUSUM of how much
        better it has predicted than the chain alone."""
        self.counts = np.zeros((channels, 3, 2), np.float32)
        """Of busy and of idle: after a busy slot, after an idle one, and drawn afresh."""
        self.moves = np.full((channels, 4), 0.5)
        """p01 and p10 as fitted, and as hoped for. Acting on the hope is what explores."""
        self.plan = np.zeros((channels, 6))
        """The hoped-for chain under its trend: its idle share, its memory, what the slot after
        `seen` has over the share, p10, and two terms of the premium."""
        self.patience = np.zeros(channels, np.float32)
        """The busy looks that each chain can take before it should be fitted again."""
        self.sums = [0.0] * 4
        self.best_share = 0.5
        self._fit()
        self._aim_all(0)

    @property
    def sums(self) -> list[float]:
        """Fading sums over all looks: the two sides of `gain`, and the two of `noise`."""
        return self._sums

    @sums.setter
    def sums(self, sums: list[float]) -> None:
        self._sums = sums
        self.gain = min(max(sums[0] / (sums[1] + GAIN_PRIOR), 0.0), 1.0)
        """How far trends have come true: 0 on Markov traffic, and at most 1."""
        self.noise = max(1 - sums[2] / (sums[3] + 1), 0.05)
        """The variance of outcomes over that of a coin: 1 with two rewards, less with more."""
        self._premium_weight = self.noise * (1 - self.gain)

    @property
    def means(self) -> Floats:
        means: Floats = self.moves[:, 0] / (self.moves[:, 0] + self.moves[:, 1])
        return means

    def values(self, slot: int) -> Floats:
        """The hoped-for chance, plus Whittle's premium for what a look would tell.

        His index has one form after an idle slot, where `rise` is 0, and after a busy one. The
        premium is no more than a run of idle slots can earn above the best fixed channel.
        """
        few = len(self.seen) <= _FEW
        rows: Any = (
            zip(self.plan.tolist(), self.seen.tolist(), strict=True)
            if few
            else [(self.plan.T, self.seen)]
        )
        values, weight = [], self._premium_weight
        for (share, memory, ahead, p10, rise, most), seen in rows:
            left = memory ** (slot - 1 - seen)
            belief, rise = share + ahead * left, rise * left
            gained = belief - rise * (slot - seen)
            premium, cap = abs(gained / (gained + rise + p10) - belief), most * belief
            values.append(belief + weight * (premium + cap - abs(premium - cap)) / 2)
        return np.array(values if few else values[0])

    def outlook(self, slots: Integers) -> Floats:
        share, memory, ahead = self.plan.T[:3, :, None]
        chances: Floats = share + ahead * memory ** (slots - 1 - self.seen[:, None])
        return chances

    def expect(self, slot: int) -> tuple[Floats, Floats]:
        """The chain's chance of idle, without hope, and the trend's shift of its log-odds."""
        return _expected(slot - self.seen, self.last, self.excess, self.spread, *self.moves.T[:2])

    def chances(self, belief: Floats, shift: Floats) -> Floats:
        chances: Floats = _shifted(belief, np.exp(self.gain * shift.clip(-6, 6)))
        return chances

    def look(self, slot: int, channels: Some, outcomes: Some, weights: Some) -> tuple[Some, ...]:
        """Take in what was seen. Returns the columns that `learn` will want of it."""
        one = isinstance(channels, int)
        at: Any = np.ndarray.item if one else np.ndarray.take
        gap, before = slot - at(self.seen, channels), at(self.last, channels)
        excess, spread = at(self.excess, channels), at(self.spread, channels)
        p01, p10, up, down = self.moves[channels].tolist() if one else self.moves[channels].T
        belief, shift = _expected(gap, before, excess, spread, p01, p10)
        kept = _TREND_A_SLOT**gap * _TREND_A_LOOK
        self.excess[channels] = excess = excess * kept + (outcomes - belief) * weights
        self.spread[channels] = spread = spread * kept + belief * (1 - belief) * weights
        self.seen[channels], self.last[channels] = slot, outcomes
        plan = self._plan(outcomes, excess, spread, up, down)
        self.plan[channels] = plan if one else np.transpose(plan)
        return belief, shift, gap, before

    def doubt(self, channel: int) -> bool:
        """Count a busy look, and say whether the channel's chain is now stale."""
        self.patience[channel] = left = self.patience.item(channel) - 1
        return bool(left <= 0)

    def _aim_all(self, kept: Some) -> None:
        """With this share `kept` of their trends."""
        trend = self.excess * kept, self.spread * kept
        self.plan.T[:] = self._plan(self.last, *trend, *self.moves.T[2:])

    def _plan(
        self, last: Some, excess: Some, spread: Some, p01: Some, p10: Some
    ) -> tuple[Some, ...]:
        p11 = 1 - p10
        if gain := self.gain:
            doubt = 1 / (1 + spread)
            shift = excess * doubt + TREND_HOPE * doubt**0.5
            odds = math.e ** (gain * _least(shift, 6))
            p01, p11 = _shifted(p01, odds), _shifted(p11, odds)
        memory, p10 = p11 - p01, 1 - p11
        share = p01 / (p01 + p10)
        ahead = memory * (last - share)
        rise = (memory - 1) * ahead * (ahead < 0) * (memory > 0)
        most = (p11 - self.best_share) / p10 * (p11 > self.best_share) * (memory > 0)
        return share, memory, ahead, p10, rise, most

    def learn(
        self,
        slot: int,
        channels: Integers,
        outcomes: Floats,
        weights: Floats,
        looks: Floats,
        fade: float,
    ) -> Integers:
        """Learn from a batch of looks. Returns the channels that no longer follow their chains."""
        count = len(self.seen)
        belief, shift, gap, before = looks
        p01, p10 = self.moves[channels, :2].T
        memory = 1 - p01 - p10
        # After a gap, a channel has made one plain step from where it was, or been drawn afresh.
        step, reached = p01 + memory * before, memory ** (gap - 1)
        likelier = outcomes * step / belief + (1 - outcomes) * (1 - step) / (1 - belief)
        stepped = np.where(gap == 1, 1, (reached * likelier * (memory > 0)).clip(0, 1))
        fresh = 1 - np.where(memory > 0, stepped, np.abs(reached))
        origins = np.array([stepped * (1 - before), stepped * before, fresh]) * weights
        cells = 6 * channels + np.arange(6)[:, None]
        added = origins[:, None] * np.array([1 - outcomes, outcomes])
        self.counts += np.bincount(cells.ravel(), added.ravel(), 6 * count).reshape(count, 3, 2)

        shift = shift.clip(-6, 6)
        # Where a chain is young, a trend only makes up for the looks that it has yet to learn from.
        known = self.counts.sum(axis=(1, 2))
        mature = weights * (known / (known + MATURE))[channels] ** 2
        sums = (
            shift * (outcomes - belief) @ mature,
            shift**2 * belief * (1 - belief) @ mature,
            outcomes @ (1 - outcomes),
            belief @ (1 - belief),
        )
        kept = math.exp(-len(channels) / max(5000, len(channels)))
        self.sums = [kept * old + float(new) for old, new in zip(self.sums, sums, strict=True)]
        better = (shift * outcomes - np.log1p(belief * np.expm1(shift))) * weights
        self.evidence = np.maximum(self.evidence + np.bincount(channels, better, count), 0)
        changed = self.evidence > _RESTART_EVIDENCE
        self.evidence[changed] = self.excess[changed] = 0
        most = np.where(changed, _COUNTS_AFTER_RESTART, MOST_COUNTS)
        self.counts *= np.minimum(fade, most / (self.counts.sum(axis=(1, 2)) + 1e-9))[:, None, None]
        self.counts[self.counts < 1e-9] = 0
        self._fit()
        self._aim_all(_TREND_A_SLOT ** (slot - self.seen))
        return np.flatnonzero(changed)

    def _fit(self) -> None:
        (n00, n01), (n10, n11), (busy, idle) = self.counts.transpose(1, 2, 0).astype(float)
        fresh, (p01, p10) = busy + idle, self.moves.T[:2]
        for _ in range(2):  # towards the most likely chain; later fits carry on from here
            p01 = _root(n01 + idle + PRIOR, n00 + PRIOR, fresh / (p01 + p10))
            p10 = _root(n10 + busy + PRIOR, n11 + PRIOR, fresh / (p01 + p10))
        share = p01 / (p01 + p10)
        after_busy, after_idle = n00 + n01 + 2 * PRIOR, n10 + n11 + 2 * PRIOR
        doubt = (1 - p01) / (p01 * after_busy) + (1 - p10) / (p10 * after_idle)
        samples = fresh + 1 / (doubt * share * (1 - share))
        hopes = np.array([[SHARE_HOPE], [SHARE_HOPE], [RUN_HOPE]]) ** 2 * self.noise
        high, up, stay = hoped(
            np.array([share, p01, 1 - p10]), hopes / np.array([samples, after_busy, after_idle])
        )
        odds = high / (1 - high)
        up = np.minimum(up, (1 - stay) * odds)
        self.moves[:] = np.array([p01, p10, up, up / odds]).T
        self.patience[:] = 1 + STALE * np.minimum(after_busy + fresh, after_idle + fresh)
        self.best_share = float(share.max(initial=0, where=self.seen != NEVER))


def _expected(
    gap: Some, last: Some, excess: Some, spread: Some, p01: Some, p10: Some
) -> tuple[Some, Some]:
    share, kept = p01 / (p01 + p10), _TREND_A_SLOT**gap
    return share + (last - share) * (1 - p01 - p10) ** gap, excess * kept / (1 + spread * kept)


def hoped(chance: Floats, weight: Floats) -> Floats:
    """Wilson's upper bound, short of 1. `weight` is the errors squared, over the samples."""
    high = chance + weight / 2 + np.sqrt(weight * (chance * (1 - chance) + weight / 4))
    return np.minimum(high / (1 + weight), 1 - 1e-6)


def _root(moves: Floats, stays: Floats, exposure: Floats) -> Floats:
    """The p at which moves ln p + stays ln(1 - p) - exposure p is highest."""
    total = moves + stays + exposure
    root: Floats = 2 * moves / (total + np.sqrt(total * total - 4 * exposure * moves))
    return root


def _shifted(chance: Some, odds: Some) -> Some:
    return chance * odds / (1 - chance + chance * odds)


def _least(one: Some, other: Some) -> Some:
    return (one + other - abs(one - other)) / 2
