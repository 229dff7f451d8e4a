"""Estimates the channel prices (the dual variables) at which all links prefer different channels.

A link's gain is close to its level plus its slope times the channel's quality. In that model the
steepest link gets the best channel, the next link the next channel, and so on, which fixes the
prices. They only give the solver a start: a poor estimate costs time, and never gain.
"""

import numpy as np

from cradio.slot.arrays import Floats

_SAMPLE = 15  # links, or pairs of channels, over which a median is taken
_REFINEMENTS = 4
_TINY = 1e-9
_ATTACHED = 0.02  # an excess of this share of the range of qualities keeps a link on a channel


def estimate_prices(gains: Floats) -> Floats:
    links, channels = gains.shape
    levels, slopes, quality = _fit(gains)
    by_level = levels.argsort()
    served, unserved = by_level[-channels:], by_level[:-channels]
    prices = _ladder(slopes[served], quality, quality)
    # A link that gains more than the model says on its favourite channel, such as the one that it
    # is on, will keep that channel. The two then take no part in setting the other prices.
    for _ in range(_REFINEMENTS):
        favourite = (gains - prices).argmax(axis=1)[served]
        excess = gains[served, favourite] - levels[served] - slopes[served] * quality[favourite]
        attached = np.flatnonzero(excess > _ATTACHED * slopes[served])
        taken, first = np.unique(favourite[attached], return_index=True)
        if len(taken) < len(served):
            rest = np.delete(slopes[served], attached[first])
            prices += _ladder(rest, np.delete(quality, taken), quality)
            prices /= 2  # without this damping the estimates can oscillate
    if links > channels:  # the prices must also keep out the links that get no channel
        prices += (gains[unserved] - prices).max()
    return np.clip(prices, 0, gains.max())  # a wild estimate must not cost the solver precision


def _fit(gains: Floats) -> tuple[Floats, Floats, Floats]:
    """Each link's level and slope, and each channel's quality. Medians ignore outlying gains."""
    quality = gains.mean(axis=0)
    spread = np.linspace(0, len(quality) - 1, 2 * _SAMPLE).astype(np.intp)
    for _ in range(2):
        quality = (quality - quality.min()) / (np.ptp(quality) + _TINY)
        columns = quality.argsort()[spread]
        sample, at = gains[:, columns], quality[columns]
        rises = sample[:, _SAMPLE:] - sample[:, :_SAMPLE]
        slopes = np.maximum(_median(rises / (at[_SAMPLE:] - at[:_SAMPLE] + _TINY)), _TINY)
        levels = _median(sample - slopes[:, None] * at)
        steepest = slopes.argsort()[-_SAMPLE:]
        quality = _median((gains[steepest].T - levels[steepest]) / slopes[steepest])
    return levels, slopes, quality


def _median(rows: Floats) -> Floats:
    """Of each row. On short rows this is several times faster than `np.median`."""
    return np.sort(rows, axis=1)[:, rows.shape[1] // 2]


def _ladder(slopes: Floats, offered: Floats, quality: Floats) -> Floats:
    """The price of each `quality`, when links of these slopes share the qualities `offered`."""
    offered, bidders = np.sort(offered), np.zeros(len(offered))
    bidders[-len(slopes) :] = np.sort(slopes)
    steps = np.diff(offered) * (bidders[1:] + bidders[:-1]) / 2
    prices: Floats = np.interp(quality, offered, np.append(0, steps.cumsum()))
    prices += np.maximum(quality - offered[-1], 0) * bidders[-1]
    return prices
