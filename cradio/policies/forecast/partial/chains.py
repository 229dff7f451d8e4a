"""Each channel's two-state Markov chain and its recent trend, learned from scattered observations.

The model is that of the policy `markov`, but held in arrays and fitted in batches. p01 is the
chance that idle follows busy, p10 the chance that busy follows idle, and a chain's memory is
1 - p01 - p10. A trend is a shift of the log-odds of idle, for spells that a chain cannot express.

The formulas that run in every slot are at the end of this file. They use arithmetic alone, so that
each serves both one channel's plain numbers, which are faster, and arrays over many channels.
"""

import math
from collections.abc import Sequence
from typing import Final, Generic, NamedTuple, TypeVar

import numpy as np

from cradio.policies.forecast.checkpointing import Checkpointed
from cradio.slot.arrays import Floats, Integers

Number = TypeVar("Number", float, Floats)
"""One channel's number, or an array with a number for each of several channels."""

NEVER: Final = -(10**6)
"""The `last_slot` of a channel that was never observed."""
MAX_COUNTS: Final = 8000
PRIOR: Final = 0.4
"""Added to the count of each of the four transitions."""
SHARE_OPTIMISM: Final = 1.5
RUN_OPTIMISM: Final = 1.05
TREND_OPTIMISM: Final = 0.5
"""Standard errors by which the idle share, the chance of staying idle and a trend are raised."""
MATURE_COUNTS: Final = 100
"""A channel needs about this many observations before it counts towards `trend_gain`."""
GAIN_PRIOR: Final = 15
STALE_SHARE: Final = 0.1
"""A fit is stale once new busy observations reach this share of those that it was made from."""
_FEW_CHANNELS: Final = 12
"""Up to this many channels, plain numbers are faster than arrays."""
_MAX_SHIFT: Final = 6
_TREND_DECAY_PER_SLOT: Final = 1 - 1 / 500
_TREND_DECAY_PER_OBSERVATION: Final = 1 - 1 / 20
_RESTART_EVIDENCE: Final = 12.0
_COUNTS_AFTER_RESTART: Final = 16


class Predictions(NamedTuple, Generic[Number]):
    """What the chain had predicted of an observation. `Chains.learn` needs it later."""

    belief: Number
    """The chance of idle."""
    shift: Number
    """The trend's shift of its log-odds."""
    gap: Number
    """Slots since the observation before."""
    previous: Number
    """The outcome of the observation before."""


class Chains(Checkpointed):
    CHANNEL_KEYS = {
        "seen": "last_slot",
        "last": "last_outcome",
        "excess": "trend_excess",
        "spread": "trend_variance",
        "evidence": "trend_evidence",
        "counts": "counts",
        "moves": "transitions",
        "plan": "index_terms",
        "patience": "busy_until_stale",
    }
    OTHER_KEYS = {"sums": "sums", "best_share": "best_share"}

    def __init__(self, channels: int) -> None:
        self.last_slot = np.full(channels, NEVER)
        self.last_outcome = np.full(channels, 0.5)
        self.trend_excess = np.zeros(channels)
        """A decaying sum of the outcomes less those that the chain expected."""
        self.trend_variance = np.zeros(channels)
        self.trend_evidence = np.zeros(channels)
        """A CUSUM, in nats, of how much better the trend has predicted than the chain alone."""
        self.counts = np.zeros((channels, 3, 2), np.float32)
        """Busy and idle outcomes after a busy slot, after an idle slot, and after a long gap."""
        self.transitions = np.full((channels, 4), 0.5)
        """The fitted p01 and p10, then the optimistic ones. Acting on those is what explores."""
        self.index_terms = np.zeros((channels, 6))
        """What `_index_terms` gave for each channel at its last observation or fit."""
        self.busy_until_stale = np.zeros(channels, np.float32)
        self.sums = [0.0] * 4
        self.best_share = 0.5
        """The highest idle share of any channel that has been observed."""
        self._fit()
        self._refresh_index_terms(np.zeros(channels))

    @property
    def sums(self) -> list[float]:
        """Decaying sums over all observations: two for `trend_gain`, then two for `noise`."""
        return self._sums

    @sums.setter
    def sums(self, sums: list[float]) -> None:
        self._sums = sums
        agreement, shift_power, outcome_spread, coin_variance = sums
        self.trend_gain = min(max(agreement / (shift_power + GAIN_PRIOR), 0.0), 1.0)
        """How far trends have come true: 0 on Markov traffic, and at most 1."""
        self.noise = max(1 - outcome_spread / (coin_variance + 1), 0.05)
        """The outcomes' variance relative to a coin's: 1 with two rewards, and less with more."""
        self._premium_weight = self.noise * (1 - self.trend_gain)

    # Forecasting

    @property
    def means(self) -> Floats:
        p01, p10 = self.transitions.T[:2]
        means: Floats = p01 / (p01 + p10)
        return means

    @property
    def stay_chances(self) -> Floats:
        p10: Floats = self.transitions[:, 1]
        return 1 - p10

    @property
    def idle_runs(self) -> Floats:
        """The optimistic mean length of each channel's idle runs."""
        return 1 / self.index_terms[:, 3]

    def values(self, slot: int) -> Floats:
        """Each channel's `_index`."""
        weight = self._premium_weight
        if len(self.last_slot) > _FEW_CHANNELS:
            columns: list[Floats] = list(self.index_terms.T)
            return _index(columns, self._gaps(slot), weight)
        channels = zip(self.index_terms.tolist(), self.last_slot.tolist(), strict=True)
        return np.array([_index(terms, slot - last, weight) for terms, last in channels])

    def outlook(self, slots: Integers) -> Floats:
        """The optimistic chance of idle, by channel and slot."""
        share, memory, offset = self.index_terms.T[:3, :, None]
        chances: Floats = share + offset * memory ** (slots - 1 - self.last_slot[:, None])
        return chances

    def expect(self, slot: int) -> tuple[Floats, Floats]:
        """Each chain's chance of idle, without optimism, and its trend's shift of the log-odds."""
        p01, p10 = self.transitions.T[:2]
        trend = self.trend_excess, self.trend_variance
        return _expected(self._gaps(slot), self.last_outcome, *trend, p01, p10)

    def chances(self, belief: Floats, shift: Floats) -> Floats:
        """Combines the two results of `expect`."""
        return _shifted(belief, np.exp(self.trend_gain * shift.clip(-_MAX_SHIFT, _MAX_SHIFT)))

    def _gaps(self, slot: int) -> Floats:
        return np.array(slot - self.last_slot, np.float64)

    # Learning

    def observe_one(
        self, slot: int, channel: int, outcome: float, weight: float
    ) -> tuple[float, float, float, float]:
        """`observe_many` for one channel. It returns the fields of `Predictions`."""
        gap, previous = slot - self.last_slot.item(channel), self.last_outcome.item(channel)
        excess, variance = self.trend_excess.item(channel), self.trend_variance.item(channel)
        p01, p10, optimistic_p01, optimistic_p10 = self.transitions[channel].tolist()
        belief, shift = _expected(gap, previous, excess, variance, p01, p10)
        excess, variance = _next_trend(excess, variance, gap, belief, outcome, weight)
        self.trend_excess[channel], self.trend_variance[channel] = excess, variance
        self.last_slot[channel], self.last_outcome[channel] = slot, outcome
        self.index_terms[channel] = self._index_terms(
            outcome, excess, variance, optimistic_p01, optimistic_p10
        )
        return belief, shift, gap, previous

    def observe_many(
        self, slot: int, channels: Integers, outcomes: Floats, weights: Floats
    ) -> Predictions[Floats]:
        """Update the channels' last observations and trends. Their chains wait for `learn`."""
        gap, previous = self._gaps(slot)[channels], self.last_outcome[channels]
        excess, variance = self.trend_excess[channels], self.trend_variance[channels]
        p01, p10, optimistic_p01, optimistic_p10 = self.transitions[channels].T
        belief, shift = _expected(gap, previous, excess, variance, p01, p10)
        excess, variance = _next_trend(excess, variance, gap, belief, outcomes, weights)
        self.trend_excess[channels], self.trend_variance[channels] = excess, variance
        self.last_slot[channels], self.last_outcome[channels] = slot, outcomes
        self.index_terms[channels] = np.transpose(
            self._index_terms(outcomes, excess, variance, optimistic_p01, optimistic_p10)
        )
        return Predictions(belief, shift, gap, previous)

    def count_busy(self, channel: int) -> bool:
        """Count a busy observation, and return whether the channel's fit is now stale."""
        self.busy_until_stale[channel] = left = self.busy_until_stale.item(channel) - 1
        return bool(left <= 0)

    def learn(
        self,
        slot: int,
        channels: Integers,
        outcomes: Floats,
        weights: Floats,
        predictions: Predictions[Floats],
        decay: float,
    ) -> Integers:
        """Fit to a batch of observations. Returns the channels that no longer fit their chains."""
        self._count_transitions(channels, outcomes, weights, predictions)
        self._weigh_trends(channels, outcomes, weights, predictions)
        changed = self.trend_evidence > _RESTART_EVIDENCE
        self.trend_evidence[changed] = self.trend_excess[changed] = 0
        limit = np.where(changed, _COUNTS_AFTER_RESTART, MAX_COUNTS)
        scale = np.minimum(decay, limit / (self.counts.sum(axis=(1, 2)) + 1e-9))
        self.counts *= scale[:, None, None]
        self.counts[self.counts < 1e-9] = 0
        self._fit()
        self._refresh_index_terms(_TREND_DECAY_PER_SLOT ** self._gaps(slot))
        return np.flatnonzero(changed)

    def _count_transitions(
        self,
        channels: Integers,
        outcomes: Floats,
        weights: Floats,
        predictions: Predictions[Floats],
    ) -> None:
        """After a gap, a channel has either made one step from its previous state, or been drawn
        afresh from its stationary law. An observation is shared between the two (online EM)."""
        count, (belief, _, gap, previous) = len(self.last_slot), predictions
        p01, p10 = self.transitions[channels, :2].T
        memory = 1 - p01 - p10
        step, remembered = p01 + memory * previous, memory ** (gap - 1)
        likelihood_ratio = outcomes * step / belief + (1 - outcomes) * (1 - step) / (1 - belief)
        stepped = np.where(gap == 1, 1, (remembered * likelihood_ratio * (memory > 0)).clip(0, 1))
        fresh = 1 - np.where(memory > 0, stepped, np.abs(remembered))
        origins = np.array([stepped * (1 - previous), stepped * previous, fresh]) * weights
        cells = 6 * channels + np.arange(6)[:, None]
        added = origins[:, None] * np.array([1 - outcomes, outcomes])
        self.counts += np.bincount(cells.ravel(), added.ravel(), 6 * count).reshape(count, 3, 2)

    def _weigh_trends(
        self,
        channels: Integers,
        outcomes: Floats,
        weights: Floats,
        predictions: Predictions[Floats],
    ) -> None:
        belief, shift = predictions.belief, predictions.shift.clip(-_MAX_SHIFT, _MAX_SHIFT)
        # The trend of a young chain only makes up for observations that are not yet fitted.
        totals = self.counts.sum(axis=(1, 2))
        mature = weights * (totals / (totals + MATURE_COUNTS))[channels] ** 2
        sums = (
            shift * (outcomes - belief) @ mature,
            shift**2 * belief * (1 - belief) @ mature,
            outcomes @ (1 - outcomes),
            belief @ (1 - belief),
        )
        decay = math.exp(-len(channels) / max(5000, len(channels)))
        self.sums = [decay * old + float(new) for old, new in zip(self.sums, sums, strict=True)]
        better = (shift * outcomes - np.log1p(belief * np.expm1(shift))) * weights
        evidence = self.trend_evidence + np.bincount(channels, better, len(totals))
        self.trend_evidence = np.maximum(evidence, 0)

    def _fit(self) -> None:
        (n00, n01), (n10, n11), (busy, idle) = self.counts.transpose(1, 2, 0).astype(float)
        fresh, (p01, p10) = busy + idle, self.transitions.T[:2]
        for _ in range(2):  # two steps towards the most likely chain; later fits continue from here
            p01 = _likeliest(n01 + idle + PRIOR, n00 + PRIOR, fresh / (p01 + p10))
            p10 = _likeliest(n10 + busy + PRIOR, n11 + PRIOR, fresh / (p01 + p10))
        share = p01 / (p01 + p10)
        after_busy, after_idle = n00 + n01 + 2 * PRIOR, n10 + n11 + 2 * PRIOR
        # The steps tell as much about the idle share as this many independent samples would.
        log_odds_variance = (1 - p01) / (p01 * after_busy) + (1 - p10) / (p10 * after_idle)
        samples = fresh + 1 / (log_odds_variance * share * (1 - share))
        optimism = np.array([[SHARE_OPTIMISM], [SHARE_OPTIMISM], [RUN_OPTIMISM]]) ** 2 * self.noise
        high_share, high_p01, high_p11 = upper_bound(
            np.array([share, p01, 1 - p10]), optimism / np.array([samples, after_busy, after_idle])
        )
        odds = high_share / (1 - high_share)
        high_p01 = np.minimum(high_p01, (1 - high_p11) * odds)
        self.transitions[:] = np.array([p01, p10, high_p01, high_p01 / odds]).T
        fitted_from = np.minimum(after_busy + fresh, after_idle + fresh)
        self.busy_until_stale[:] = 1 + STALE_SHARE * fitted_from
        self.best_share = float(share.max(initial=0, where=self.last_slot != NEVER))

    def _refresh_index_terms(self, trend_decay: Floats) -> None:
        trend = self.trend_excess * trend_decay, self.trend_variance * trend_decay
        p01, p10 = self.transitions.T[2:]
        self.index_terms.T[:] = self._index_terms(self.last_outcome, *trend, p01, p10)

    def _index_terms(
        self, outcome: Number, excess: Number, variance: Number, p01: Number, p10: Number
    ) -> tuple[Number, ...]:
        """The parts of `_index` that stay the same until the channel is observed or fitted again.

        They describe the optimistic chain, shifted by its trend:

        - `share`, `memory` and `p10`.
        - `offset`: by how much the belief exceeds `share` in the slot after the observation.
        - `rise`: by how much that belief then rises in one slot, or 0 if it does not rise.
        - `run_gain`: what an idle run earns above the best fixed channel.
        """
        p11 = 1 - p10
        if gain := self.trend_gain:
            uncertainty = 1 / (1 + variance)
            shift = excess * uncertainty + TREND_OPTIMISM * uncertainty**0.5
            shift = (shift + _MAX_SHIFT - abs(shift - _MAX_SHIFT)) / 2  # the lesser of the two
            odds = math.e ** (gain * shift)
            p01, p11 = _shifted(p01, odds), _shifted(p11, odds)
        memory, p10 = p11 - p01, 1 - p11
        share = p01 / (p01 + p10)
        offset = memory * (outcome - share)
        rise = (memory - 1) * offset * (offset < 0) * (memory > 0)
        run_gain = (p11 - self.best_share) / p10 * (p11 > self.best_share) * (memory > 0)
        return share, memory, offset, p10, rise, run_gain


def _index(terms: Sequence[Number], gap: Number, premium_weight: float) -> Number:
    """The optimistic chance of idle, plus Whittle's premium for what an observation would teach.

    One formula gives Whittle's index after a busy slot and after an idle one, where `rise` is 0.
    The premium is capped at what an idle run can earn above the best fixed channel.
    """
    share, memory, offset, p10, rise, run_gain = terms
    remembered = memory ** (gap - 1)
    belief, rise = share + offset * remembered, rise * remembered
    gained = belief - rise * gap
    premium, cap = abs(gained / (gained + rise + p10) - belief), run_gain * belief
    # This takes the lesser of the premium and the cap.
    index: Number = belief + premium_weight * (premium + cap - abs(premium - cap)) / 2
    return index


def _expected(
    gap: Number, previous: Number, excess: Number, variance: Number, p01: Number, p10: Number
) -> tuple[Number, Number]:
    """The chance of idle `gap` slots after the `previous` outcome, and the trend's shift."""
    share, decay = p01 / (p01 + p10), _TREND_DECAY_PER_SLOT**gap
    belief = share + (previous - share) * (1 - p01 - p10) ** gap
    return belief, excess * decay / (1 + variance * decay)


def _next_trend(
    excess: Number, variance: Number, gap: Number, belief: Number, outcome: Number, weight: Number
) -> tuple[Number, Number]:
    decay = _TREND_DECAY_PER_SLOT**gap * _TREND_DECAY_PER_OBSERVATION
    return excess * decay + (outcome - belief) * weight, variance * decay + belief * (
        1 - belief
    ) * weight


def _shifted(chance: Number, odds_factor: Number) -> Number:
    return chance * odds_factor / (1 - chance + chance * odds_factor)


def upper_bound(chance: Floats, weight: Floats) -> Floats:
    """Wilson's upper bound, kept below 1. `weight` is the standard errors squared, per sample."""
    high = chance + weight / 2 + np.sqrt(weight * (chance * (1 - chance) + weight / 4))
    return np.minimum(high / (1 + weight), 1 - 1e-6)


def _likeliest(moves: Floats, stays: Floats, exposure: Floats) -> Floats:
    """The p that maximises moves ln p + stays ln(1 - p) - exposure p."""
    total = moves + stays + exposure
    root: Floats = 2 * moves / (total + np.sqrt(total * total - 4 * exposure * moves))
    return root
