"""Finds the period in a channel's states, even with gaps in them and under other traffic.

The dependence of each slot on the one before is removed first. A period then shows as peaks of the
autocorrelation at its multiples. Each peak is measured against the lags around it, so that slow
changes in traffic do not count. Only the first few multiples are used, so a period whose phase
drifts or slips is still found.
"""

from functools import lru_cache
from typing import Final, NamedTuple

import numpy as np

from cradio.slot.arrays import Integers, Mask, Series

LONGEST: Final = 1024
SURE: Final = 5.0
"""How many standard errors above chance a period must lie."""
_MULTIPLES: Final = 10
_TINY: Final = 1e-3


class Peaks(NamedTuple):
    """For each channel and each period from 2 up, sums over the period's multiples."""

    total: Series
    variance: Series
    """The variance that `total` would have if there were no period."""
    most: Series
    """What `total` would be if the channel repeated exactly."""

    def pooled(self) -> "Peaks":
        """Sums the channels into one, to find a period that they share."""
        return Peaks(*(each.sum(axis=0, keepdims=True) for each in self))

    def periods(self, sure: float = SURE, least: float = 0.01) -> Integers:
        """Each channel's period, or 0: the shortest that explains about as much as any.

        `least` is the share of the channel's variance that it must explain.
        """
        if not self.total.size:
            return np.zeros(len(self.total), np.int64)
        error = np.sqrt(self.variance + _TINY)
        score = self.total / error
        height, slack = self.total / (self.most + _TINY), error / (self.most + _TINY)
        best = score.max(axis=1, keepdims=True)
        fit = (score >= np.maximum(0.8 * sure, best / 2)) & (height >= least) & (best >= sure)
        top = np.where(fit, height - 2 * slack, 0).max(axis=1, keepdims=True)
        fit &= height + slack >= 0.9 * top
        # A broad peak lets a period's neighbours pass too: take the highest of the first run.
        begun = np.logical_or.accumulate(fit, axis=1)
        first = fit & ~np.logical_or.accumulate(begun & ~fit, axis=1)
        return np.where(fit.any(axis=1), np.where(first, score, 0).argmax(axis=1) + 2, 0)


def centred(values: Series, known: Mask) -> Series:
    """Subtracts each channel's mean, and gives 0 where the state is unknown."""
    count = np.maximum(known.sum(axis=1, keepdims=True, dtype=np.float32), 1)
    result: Series = (values - (values * known).sum(axis=1, keepdims=True) / count) * known
    return result


def surprises(values: Series, known: Mask) -> Series:
    """The residuals of a first-order autoregression of each channel; 0 where unknown."""
    series = centred(values, known)
    before = series[:, :-1] * known[:, 1:]
    coefficient = np.vecdot(before, series[:, 1:]) / (np.vecdot(before, before) + _TINY)
    # The coefficient stops short of -1, or a channel that alternates would lose its period.
    series[:, 1:] -= coefficient.clip(-0.8, 0.95)[:, None] * before
    return series


def lagged_sums(series: Series, lags: int) -> Series:
    """The sums of x[t] x[t + lag], for each lag below `lags`."""
    size = -(-(series.shape[1] + lags) // 256) * 256
    spectrum = np.fft.rfft(series, size)
    sums: Series = np.fft.irfft(spectrum * spectrum.conj(), size)[:, :lags]
    return sums


def peaks(series: Series, known: Mask, longest: int = LONGEST) -> Peaks:
    """`series` holds `surprises`, or any forecast's errors. A period must fit in it three times."""
    slots = series.shape[1]
    longest = min(longest, slots // 3)
    if longest < 2:
        return Peaks(*np.zeros((3, len(series), 0), np.float32))
    lags, widths, firsts = _multiples(slots, longest)
    squares = series * series
    sums = lagged_sums(series, slots)
    if known.all():
        pairs = np.arange(slots, 0, -1, dtype=np.float32)[None]
    else:
        pairs = lagged_sums(known.astype(np.float32), slots).round()

    def around(each: Series) -> Series:
        area = 2 * each.cumsum(axis=1) - each  # twice the integral, by trapezoids
        last, first = lags + widths // 2, lags - (widths + 1) // 2
        between: Series = area.take(last, 1) - area.take(first, 1)
        return between

    power = (squares.sum(axis=1) / np.maximum(pairs[:, 0], 1))[:, None]
    # Compare per pair of known slots, since gaps may leave a lag far fewer than its neighbours.
    heights = sums.take(lags, 1) - around(sums) * (pairs.take(lags, 1) / (around(pairs) + _TINY))
    total, observed, counted = (
        np.add.reduceat(each, firsts, axis=1)
        for each in (heights, lagged_sums(squares, slots).take(lags, 1), pairs.take(lags, 1))
    )
    # Half of the variance is from the observed products, or two rare bursts would make a period.
    variance = (np.maximum(observed, 0) + counted * power**2) / 2
    return Peaks(total, variance, counted * power * (1 - 1 / widths[firsts]).astype(np.float32))


@lru_cache(maxsize=4)
def _multiples(slots: int, longest: int) -> tuple[Integers, Integers, Integers]:
    """The lags of all periods in a row, the period of each, and where each period's lags begin."""
    periods = np.arange(2, longest + 1)
    counts = np.minimum((slots - 1 - periods // 2) // periods, _MULTIPLES)
    firsts = counts.cumsum() - counts
    widths = periods.repeat(counts)
    return widths * (np.arange(len(widths)) - firsts.repeat(counts) + 1), widths, firsts
