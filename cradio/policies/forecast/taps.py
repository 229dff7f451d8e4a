"""What a channel's forecast is made from: cells of the past, and features that blend them.

A tap is a channel and a lag. Each channel taps its own last slots, its neighbours' last, the
multiples of its periods, and a few cells that a search has found to tell of it.
"""

from typing import Final, Self

import numpy as np
from numpy.lib.stride_tricks import as_strided

from cradio.policies.forecast.history import FULL, Codes, History
from cradio.policies.forecast.stored import Kept, Stored
from cradio.slot.arrays import Integers, Series

MANY_CHANNELS: Final = 256
"""Past this, channels get only the first features, which keeps slots and checkpoints short."""
BIAS, LEVEL = 0, 1
"""The features that are no blend of taps: 1, and the channel's mean over `LEVEL_SLOTS`."""
LEVEL_SLOTS: Final = 256
FREE, ALIKE, CLOSE = 0.5, 6.0, 30.0
"""Precisions of the prior: how firmly a channel's weight is held to that of the others."""


class Taps(Stored):
    by_channel = ("periods", "sources", "lags")

    def __init__(self, history: History) -> None:
        self._history = history
        channels = len(history.cells)
        lean = channels > MANY_CHANNELS
        self.reach = history.length // 2
        """The longest lag."""
        self._own, self._teeth = (12, 4) if lean else (32, 10)
        self.periods = np.zeros((channels, 1 if lean else 2), np.int16)
        self.sources = np.zeros((channels, 2 if lean else 6), np.int16)
        self.lags = np.zeros_like(self.sources)
        """Of the found taps; 0 for one that is not in use."""
        self._lay_out(11 if lean else None)
        self.offsets = np.zeros((channels, self.blend.shape[1]), np.int64)
        """Into the flat history, from the column of the slot to forecast less `reach`."""
        self.scales = np.zeros(self.offsets.shape, np.float32)
        self.place(np.arange(channels))

    def _lay_out(self, most: int | None) -> None:
        own, teeth = self._own, self._teeth
        combs = [own + 2 + teeth * each for each in range(2)]
        found = own + 2 + teeth * self.periods.shape[1]

        def fading(first: int, count: int, kept: float, step: int = 1) -> dict[int, float]:
            weights = kept ** np.arange(count)
            return {first + step * n: each / weights.sum() for n, each in enumerate(weights)}

        features: list[tuple[dict[int, float], float]] = [
            ({}, FREE),
            ({}, ALIKE),
            ({0: 1}, 2 * FREE),
            ({1: 1}, ALIKE),
            (fading(2, own - 2, 0.7), ALIKE),
            (fading(2, own - 2, 0.93), ALIKE),
            ({own: 0.5, own + 1: 0.5}, CLOSE),
            ({combs[0]: 1}, 2 * FREE),
            (fading(combs[0] + 1, teeth - 1, 0.9), FREE),
            ({found: 1}, FREE),
            ({found + 1: 1}, FREE),
            ({2: 1}, CLOSE),
            ({3: 1}, CLOSE),
            (fading(3, own // 2 - 1, 0.75, 2), ALIKE),
            (fading(combs[0] + 1, teeth - 1, 0.5), ALIKE),
            ({combs[1]: 1}, 2 * FREE),
            (fading(combs[1] + 1, teeth - 1, 0.9), FREE),
            *(({found + each: 1.0}, FREE) for each in range(2, self.lags.shape[1])),
        ]
        features = features[:most]
        self.precisions = np.array([precision for _, precision in features])
        self.blend = np.zeros((len(features), found + self.lags.shape[1]), np.float32)
        """Features down, taps across."""
        for feature, (weights, _) in enumerate(features):
            self.blend[feature, list(weights)] = list(weights.values())
        self.found: Integers = self.blend[:, found:].argmax(axis=0)
        """The feature of each found tap."""

    def place(self, channels: Integers) -> None:
        """Point the channels' taps at their periods and found cells."""
        count, width = self._history.cells.shape
        own = channels[:, None]
        multiples = self.periods[channels, :, None] * np.arange(1, self._teeth + 1)
        multiples = multiples.reshape(len(channels), -1)
        beside = own + np.array([-1, 1])
        inside = (beside >= 0) & (beside < count)
        recent = np.tile(np.arange(1, self._own + 1), (len(channels), 1))
        lags = np.hstack([recent, inside, multiples, self.lags[channels]])
        sources = np.hstack(
            [own + 0 * recent, beside * inside, own + 0 * multiples, self.sources[channels]]
        )
        used = (lags > 0) & (lags <= self.reach)
        self.offsets[channels] = sources * width + self.reach - np.where(used, lags, 1)
        self.scales[channels] = used / FULL

    def cells(self, slot: int) -> Codes:
        """Every channel's taps for `slot`."""
        history = self._history
        return history.flat[history.column(slot) - self.reach :].take(self.offsets)

    def last_cells(self, slots: int) -> Codes:
        """What `cells` was for each of the last `slots` slots."""
        cells = self._stretches(slice(None), slots)
        return np.ascontiguousarray(cells.transpose(2, 0, 1))

    def _stretches(self, channels: Integers | slice, slots: int) -> Codes:
        """By channel, tap and slot, for the last `slots` slots."""
        history = self._history
        start = history.column(history.last) + 1 - slots - self.reach
        stretches = as_strided(history.flat, (len(history.flat) - slots + 1, slots), (1, 1))
        cells: Codes = stretches[self.offsets[channels] + start]
        return cells

    def level(self, channels: Integers, slots: int) -> Series:
        """The feature LEVEL in each of the last `slots` slots, and in the next."""
        span = min(LEVEL_SLOTS, self.reach)
        codes = self._history.recent(slots + span)[channels]
        sums = np.empty((len(codes), slots + 1), np.float32)
        sums[:, 0] = codes[:, :span].sum(axis=1, dtype=np.int32)
        np.subtract(codes[:, span:], codes[:, :slots], out=sums[:, 1:], dtype=np.float32)
        level: Series = sums.cumsum(axis=1) / np.float32(span * FULL)
        return level

    def features(self, channels: Integers, slots: int) -> Series:
        """By channel, feature and slot, for the last `slots` slots: at most `reach` of them."""
        taps = self._stretches(channels, slots).astype(np.float32)
        features: Series = (self.blend * self.scales[channels, None]) @ taps
        features[:, BIAS] = 1
        features[:, LEVEL] = self.level(channels, slots)[:, :-1]
        return features

    def adopt(self, former: Self, kept: Kept) -> None:
        super().adopt(former, kept)
        moved = np.full(len(former.lags), -1)
        moved[kept.old] = kept.new
        sources = moved[self.sources]
        self.lags[sources < 0] = 0
        self.sources[:] = sources.clip(0)
