"""Searches the history for the lagged state that correlates best with a channel's errors."""

import math
from typing import Final, NamedTuple

import numpy as np
from numpy import fft  # NumPy would otherwise load it within the slot of the first search

from cradio.policies.forecast.full.history import History, decoded
from cradio.slot.arrays import Integers, Series

MAX_CROSS_LAG: Final = 32
"""The longest lag at which one channel is tried as a predictor of another."""
_SEARCH_CELLS: Final = 2**19
"""Channels x lags x slots in one search. With many channels it tries fewer lags and slots."""
_MARGIN: Final = 6.0
"""A score must exceed the highest that chance would give by this much."""


class Predictor(NamedTuple):
    score: float
    """In squared standard errors."""
    channel: int
    source: int
    lag: int


def predictors(
    history: History, channels: Integers, errors: Series, max_lag: int
) -> list[Predictor]:
    """The best predictor of each channel, where one is significant.

    `errors` are those of the last slots, centred, and 0 where unknown.
    """
    best: dict[int, Predictor] = {}
    for scores, sources, lags, past, own_errors in (
        _other_channels(history, errors),
        _own_past(history, channels, errors, max_lag),
    ):
        needed = 2 * math.log(scores.shape[1]) + _MARGIN
        for row in np.flatnonzero(scores.max(axis=1) > needed).tolist():
            place, channel = int(scores[row].argmax()), int(channels[row])
            source, lag = (channel, place + 1) if sources is None else (sources[place], lags[place])
            series = past[row if sources is None else source]
            products = series[-lag - own_errors.shape[1] : -lag] * own_errors[row]
            # Rare bursts that coincide score high on very few products, so discount those.
            plain = products.sum() ** 2 / scores[row, place]
            score = float(products.sum() ** 2 / (0.75 * plain + 0.25 * products @ products + 1e-9))
            if score > max(needed, best[channel].score if channel in best else 0):
                best[channel] = Predictor(score, channel, int(source), int(lag))
    return list(best.values())


class _Scored(NamedTuple):
    scores: Series
    """By channel and candidate."""
    sources: Integers | None
    """Of each candidate; None where it is the channel itself."""
    lags: Integers
    past: Series
    errors: Series


def _past(history: History, channels: Integers | slice, slots: int) -> tuple[Series, Series]:
    """The channels' last states less their means, and each channel's variance."""
    held = min(slots, history.slots)
    values, _ = decoded(history.recent(slots)[channels])
    values[:, -held:] -= values[:, -held:].mean(axis=1, keepdims=True)
    return values, np.vecdot(values, values) / held + 1e-3


def _other_channels(history: History, errors: Series) -> _Scored:
    count = len(history.cells)
    errors = errors[:, -max(_SEARCH_CELLS // (4 * count), 64) :]
    slots = errors.shape[1]
    lags = min(max(_SEARCH_CELLS // (count * slots), 1), MAX_CROSS_LAG, slots // 16 + 1)
    past, variance = _past(history, slice(None), slots + lags)
    sums = np.stack([errors @ past[:, -lag - slots : -lag].T for lag in range(1, lags + 1)], 1)
    scores = sums**2 / (np.vecdot(errors, errors)[:, None, None] + 1e-3) / variance
    tried, sources = np.divmod(np.arange(lags * count), count)
    return _Scored(scores.reshape(len(errors), -1), sources, tried + 1, past, errors)


def _own_past(history: History, channels: Integers, errors: Series, max_lag: int) -> _Scored:
    slots = errors.shape[1]
    lags = max(min(max_lag, history.slots // 2), 1)
    past, variance = _past(history, channels, slots + lags)
    size = -(-(slots + lags) // 256) * 256
    spectrum = fft.rfft(past, size) * fft.rfft(errors, size).conj()
    sums = fft.irfft(spectrum, size)[:, lags - 1 :: -1]
    scores = sums**2 / ((np.vecdot(errors, errors) + 1e-3) * variance)[:, None]
    return _Scored(scores, None, np.arange(1, lags + 1), past, errors)
