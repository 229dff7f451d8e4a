"""The inputs of each channel's regression, and the features that are made of them.

An input is the state of a source channel at some lag. A channel's inputs are, in this order: its
own last slots, its two neighbours' last slot, its own states at multiples of its periods, and a few
predictors. A predictor is a lagged state of any channel, which a search selected because it
correlates with this channel's errors. A feature is a fixed weighted sum of inputs.
"""

from typing import Final, Self

import numpy as np
from numpy.lib.stride_tricks import as_strided

from cradio.policies.forecast.checkpointing import Checkpointed, KeptChannels
from cradio.policies.forecast.full.history import FULL_SCALE, Codes, History
from cradio.slot.arrays import Integers, Series

MANY_CHANNELS: Final = 256
"""Above this, each channel gets only the first features, to save time and checkpoint space."""
BIAS, LEVEL = 0, 1
"""The features that are not sums of inputs: 1, and the channel's mean over LEVEL_SLOTS."""
LEVEL_SLOTS: Final = 256
WEAK, MEDIUM, STRONG = 0.5, 6.0, 30.0
"""Precisions of the prior: how strongly a weight is pulled to its mean over the channels."""
_CHUNK_SLOTS: Final = 1024
"""Channels x slots whose inputs are expanded to floats at a time, so that they stay in cache."""


class LagFeatures(Checkpointed):
    CHANNEL_KEYS = {"periods": "periods", "sources": "sources", "lags": "lags"}

    def __init__(self, history: History) -> None:
        self._history = history
        channels = len(history.cells)
        reduced = channels > MANY_CHANNELS
        self.max_lag = history.length // 2
        """The longest lag."""
        self._own_lags, self._multiples = (12, 4) if reduced else (32, 10)
        self.periods = np.zeros((channels, 1 if reduced else 2), np.int16)
        self.sources = np.zeros((channels, 2 if reduced else 6), np.int16)
        self.lags = np.zeros_like(self.sources)
        """With `sources`, each channel's predictors. The lag of an unused one is 0."""
        self._lay_out(11 if reduced else None)
        self.offsets = np.zeros((channels, self.blend.shape[1]), np.int64)
        """Each input's place in the flat history, from `max_lag` before the slot to forecast."""
        self.scales = np.zeros(self.offsets.shape, np.float32)
        self.place(np.arange(channels))

    def _lay_out(self, max_features: int | None) -> None:
        own, multiples = self._own_lags, self._multiples
        # The first input of each period, and the first predictor.
        periodic = [own + 2 + multiples * each for each in range(2)]
        predictors = own + 2 + multiples * self.periods.shape[1]

        def decaying(first: int, count: int, ratio: float, step: int = 1) -> dict[int, float]:
            weights = ratio ** np.arange(count)
            return {first + step * n: each / weights.sum() for n, each in enumerate(weights)}

        features: list[tuple[dict[int, float], float]] = [
            ({}, WEAK),  # BIAS
            ({}, MEDIUM),  # LEVEL
            ({0: 1}, 2 * WEAK),
            ({1: 1}, MEDIUM),
            (decaying(2, own - 2, 0.7), MEDIUM),
            (decaying(2, own - 2, 0.93), MEDIUM),
            ({own: 0.5, own + 1: 0.5}, STRONG),
            ({periodic[0]: 1}, 2 * WEAK),
            (decaying(periodic[0] + 1, multiples - 1, 0.9), WEAK),
            ({predictors: 1}, WEAK),
            ({predictors + 1: 1}, WEAK),
            ({2: 1}, STRONG),
            ({3: 1}, STRONG),
            (decaying(3, own // 2 - 1, 0.75, 2), MEDIUM),
            (decaying(periodic[0] + 1, multiples - 1, 0.5), MEDIUM),
            ({periodic[1]: 1}, 2 * WEAK),
            (decaying(periodic[1] + 1, multiples - 1, 0.9), WEAK),
            *(({predictors + each: 1.0}, WEAK) for each in range(2, self.lags.shape[1])),
        ]
        features = features[:max_features]
        self.precisions = np.array([precision for _, precision in features])
        self.blend = np.zeros((len(features), predictors + self.lags.shape[1]), np.float32)
        """The weight of each input (across) in each feature (down)."""
        for feature, (weights, _) in enumerate(features):
            self.blend[feature, list(weights)] = list(weights.values())
        self.predictor_features: Integers = self.blend[:, predictors:].argmax(axis=0)
        """The index of each predictor's feature."""

    def place(self, channels: Integers) -> None:
        """Point the channels' inputs at their present periods and predictors."""
        count, width = self._history.cells.shape
        own = channels[:, None]
        multiples = self.periods[channels, :, None] * np.arange(1, self._multiples + 1)
        multiples = multiples.reshape(len(channels), -1)
        beside = own + np.array([-1, 1])
        inside = (beside >= 0) & (beside < count)
        recent = np.tile(np.arange(1, self._own_lags + 1), (len(channels), 1))
        lags = np.hstack([recent, inside, multiples, self.lags[channels]])
        sources = np.hstack(
            [own + 0 * recent, beside * inside, own + 0 * multiples, self.sources[channels]]
        )
        used = (lags > 0) & (lags <= self.max_lag)
        self.offsets[channels] = sources * width + self.max_lag - np.where(used, lags, 1)
        self.scales[channels] = used / FULL_SCALE

    def inputs(self, slot: int) -> Codes:
        """Every channel's inputs for `slot`."""
        history = self._history
        return history.flat[history.column(slot) - self.max_lag :].take(self.offsets)

    def next_inputs(self, slot: int, codes: Codes) -> Codes:
        """What `inputs(slot + 1)` would be if `codes` were written to the history for `slot`."""
        sources, places = np.divmod(self.offsets, self._history.cells.shape[1])
        return np.where(places == self.max_lag - 1, codes[sources], self.inputs(slot + 1))

    def past_inputs(self, slots: int) -> Codes:
        """What `inputs` was for each of the last `slots` slots."""
        return np.ascontiguousarray(self._stretches(slice(None), slots).transpose(2, 0, 1))

    def _stretches(self, channels: Integers | slice, slots: int) -> Codes:
        """The inputs by channel, input and slot, for the last `slots` slots."""
        history = self._history
        start = history.column(history.last) + 1 - slots - self.max_lag
        stretches = as_strided(history.flat, (len(history.flat) - slots + 1, slots), (1, 1))
        cells: Codes = stretches[self.offsets[channels] + start]
        return cells

    def level(self, channels: Integers, slots: int) -> Series:
        """The feature LEVEL in each of the last `slots` slots, and in the next."""
        span = min(LEVEL_SLOTS, self.max_lag)
        codes = self._history.recent(slots + span)[channels]
        sums = np.empty((len(codes), slots + 1), np.float32)
        sums[:, 0] = codes[:, :span].sum(axis=1, dtype=np.int32)
        np.subtract(codes[:, span:], codes[:, :slots], out=sums[:, 1:], dtype=np.float32)
        level: Series = sums.cumsum(axis=1) / np.float32(span * FULL_SCALE)
        return level

    def features(self, channels: Integers, slots: int) -> Series:
        """By channel, feature and slot, for the last `slots` slots: at most `max_lag` of them."""
        features = np.empty((len(channels), len(self.blend), slots), np.float32)
        blends, step = self.blend * self.scales[channels, None], max(_CHUNK_SLOTS // slots, 1)
        for first in range(0, len(channels), step):
            rows = slice(first, first + step)
            inputs = self._stretches(channels[rows], slots).astype(np.float32)
            np.matmul(blends[rows], inputs, out=features[rows])
        features[:, BIAS] = 1
        features[:, LEVEL] = self.level(channels, slots)[:, :-1]
        return features

    def adopt(self, former: Self, kept: KeptChannels) -> None:
        super().adopt(former, kept)
        moved = np.full(len(former.lags), -1)
        moved[kept.old] = kept.new
        sources = moved[self.sources]
        self.lags[sources < 0] = 0
        self.sources[:] = sources.clip(0)
