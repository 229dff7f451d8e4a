"""Looks through the past for the cell that best explains what a channel's forecast gets wrong."""

import math
from typing import Final, NamedTuple

import numpy as np

from cradio.policies.forecast.history import History, decoded
from cradio.slot.arrays import Integers, Series

LINK_LAGS: Final = 32
"""The longest lag at which one channel is tried as the leader of another."""
_LINK_CELLS: Final = 2**19
"""Channels x lags x slots in one search: with many channels it tries fewer lags and slots."""
_MARGIN: Final = 6.0


class Lead(NamedTuple):
    score: float
    """In squared standard errors."""
    channel: int
    source: int
    lag: int


def leads(history: History, channels: Integers, errors: Series, reach: int) -> list[Lead]:
    """The best cell for each channel, where chance does not explain it.

    `errors` are those of the last slots, centred, and 0 where unknown.
    """
    best: dict[int, Lead] = {}
    for scores, sources, lags, past, own_errors in (
        _other_channels(history, errors),
        _own_past(history, channels, errors, reach),
    ):
        needed = 2 * math.log(scores.shape[1]) + _MARGIN
        for row in np.flatnonzero(scores.max(axis=1) > needed).tolist():
            place, channel = int(scores[row].argmax()), int(channels[row])
            source, lag = (channel, place + 1) if sources is None else (sources[place], lags[place])
            series = past[row if sources is None else source]
            products = series[-lag - own_errors.shape[1] : -lag] * own_errors[row]
            # Rare bursts that meet by chance score high, but on very few products.
            plain = products.sum() ** 2 / scores[row, place]
            score = float(products.sum() ** 2 / (0.75 * plain + 0.25 * products @ products + 1e-9))
            if score > max(needed, best[channel].score if channel in best else 0):
                best[channel] = Lead(score, channel, int(source), int(lag))
    return list(best.values())


_Scored = tuple[Series, Integers | None, Integers, Series, Series]


def _past(history: History, channels: Integers | slice, slots: int) -> tuple[Series, Series]:
    """Centred, and each channel's variance."""
    held = min(slots, history.slots)
    values, _ = decoded(history.recent(slots)[channels])
    values[:, -held:] -= values[:, -held:].mean(axis=1, keepdims=True)
    return values, np.vecdot(values, values) / held + 1e-3


def _other_channels(history: History, errors: Series) -> _Scored:
    count = len(history.cells)
    errors = errors[:, -max(_LINK_CELLS // (4 * count), 64) :]
    slots = errors.shape[1]
    lags = min(max(_LINK_CELLS // (count * slots), 1), LINK_LAGS, slots // 16 + 1)
    past, variance = _past(history, slice(None), slots + lags)
    sums = np.stack([errors @ past[:, -lag - slots : -lag].T for lag in range(1, lags + 1)], 1)
    scores = sums**2 / (np.vecdot(errors, errors)[:, None, None] + 1e-3) / variance
    tried, sources = np.divmod(np.arange(lags * count), count)
    return scores.reshape(len(errors), -1), sources, tried + 1, past, errors


def _own_past(history: History, channels: Integers, errors: Series, reach: int) -> _Scored:
    slots = errors.shape[1]
    lags = max(min(reach, history.slots // 2), 1)
    past, variance = _past(history, channels, slots + lags)
    size = -(-(slots + lags) // 256) * 256
    spectrum = np.fft.rfft(past, size) * np.fft.rfft(errors, size).conj()
    sums = np.fft.irfft(spectrum, size)[:, lags - 1 :: -1]
    scores = sums**2 / ((np.vecdot(errors, errors) + 1e-3) * variance)[:, None]
    return scores, None, np.arange(1, lags + 1), past, errors
