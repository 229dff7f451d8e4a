"""Where to tune a radio so that it sees the channels, clear of its band's edges and centre."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.sensing.detector import places
from cradio.settings.units import format_si
from cradio.slot.channels import Channel

Ranges: TypeAlias = Sequence[tuple[float, float]]
"""Pairs of a lowest and a highest value, both included. An empty list sets no limit."""

FLAT_SHARE: Final = 0.8
"""The share of the sample rate in which a radio's filters neither droop much nor let aliases in."""

_FLAT_FILTER_SHARE = 0.9  # an analog filter is 3 dB down at its nominal width
_DC_GUARD_SHARE = 0.01  # of the sample rate: over two bins of the shortest FFT
_CANDIDATES = 513


@dataclass(frozen=True, slots=True)
class Tuning:
    center_hz: float
    channels: tuple[int, ...]
    """The indices of the channels that are sensed from here."""


def flat_hz(sample_rate: float, filter_hz: float | None) -> float:
    """The width in which noise is even, behind an analog filter of this width if there is one."""
    return min(FLAT_SHARE * sample_rate, _FLAT_FILTER_SHARE * (filter_hz or sample_rate))


def plan(
    channels: Sequence[Channel],
    sample_rate: float,
    reach: Ranges = (),
    filter_hz: float | None = None,
) -> list[Tuning]:
    """One tuning if all channels fit the sample rate and filter; else several, by frequency.

    `reach` is where the radio can tune.
    """
    centers, widths = places(channels)
    band = _Layout(centers, widths, sample_rate, reach, filter_hz)
    for index, channel in enumerate(channels):
        if widths[index] > sample_rate:
            raise InputError(
                f"the channel {channel.name!r} is {format_si(widths[index], 'Hz')} wide, more than "
                f"the sample rate of {format_si(sample_rate, 'S/s')}; raise source.sample_rate, "
                "or give the width of a part of it and keep its bitrate"
            )
        if filter_hz and widths[index] > filter_hz:
            raise InputError(
                f"the channel {channel.name!r} is {format_si(widths[index], 'Hz')} wide, more than "
                f"the radio's filter of {format_si(filter_hz, 'Hz')}; raise source.bandwidth and "
                "source.sample_rate, or give the width of a part of it and keep its bitrate"
            )
        if not within(centers[index], reach):
            raise InputError(
                f"the channel {channel.name!r} is at {format_si(centers[index], 'Hz')}, but the "
                f"radio tunes {describe(reach, 'Hz')}; check its center and the unit"
            )
    everything = np.arange(len(channels))
    if (center := band.best_center(everything)) is not None:
        return [Tuning(center, tuple(everything.tolist()))]

    tunings = []
    left = np.argsort(band.lows, kind="stable")
    while len(left):
        group, center = band.next_group(left)
        seen = np.union1d(group, np.flatnonzero(band.seen_well(center)))
        tunings.append(Tuning(center, tuple(seen.tolist())))
        left = left[~np.isin(left, seen)]
    return tunings


def fixed(
    channels: Sequence[Channel],
    sample_rate: float,
    center_hz: float,
    filter_hz: float | None = None,
) -> list[Tuning]:
    """The plan for a stream that cannot be tuned."""
    centers, widths = places(channels)
    half = min(sample_rate, filter_hz or sample_rate) / 2
    outside = np.abs(centers - center_hz) + widths / 2 > half
    if outside.any():
        band = [(center_hz - half, center_hz + half)]
        raise InputError(
            f"the channel {channels[int(outside.argmax())].name!r} is not wholly in the stream, "
            f"which covers {describe(band, 'Hz')}; check the channel, source.center and "
            + ("source.bandwidth" if half < sample_rate / 2 else "source.sample_rate")
        )
    return [Tuning(center_hz, tuple(range(len(channels))))]


def within(value: float, ranges: Ranges) -> bool:
    return not ranges or any(low <= value <= high for low, high in ranges)


def describe(ranges: Ranges, unit: str) -> str:
    return " or ".join(
        f"from {format_si(low, unit)} to {format_si(high, unit)}"
        if low < high
        else format_si(low, unit)
        for low, high in ranges
    )


class _Layout:
    def __init__(
        self,
        centers: NDArray[np.float64],
        widths: NDArray[np.float64],
        rate: float,
        reach: Ranges,
        filter_hz: float | None,
    ) -> None:
        self.lows, self.highs = centers - widths / 2, centers + widths / 2
        self._centers, self._widths, self._reach = centers, widths, reach
        self._heard = min(rate, filter_hz or rate)
        self._flat = flat_hz(rate, filter_hz) / 2
        self._guard = _DC_GUARD_SHARE * rate

    def seen_well(self, center: float) -> NDArray[np.bool_]:
        """Which channels lie in the flat part of this band, and clear of its centre."""
        gaps = np.abs(self._centers - center) - self._widths / 2
        return (gaps >= self._guard - 1) & (gaps + self._widths <= self._flat + 1)

    def next_group(self, left: NDArray[np.intp]) -> tuple[NDArray[np.intp], float]:
        """The lowest channel that is left, with as many as are seen well beside it."""
        low = self.lows[left[0]]
        for span in (2 * self._flat, self._flat - 2 * self._guard):
            group = left[self.highs[left] - low <= span]
            center = self.best_center(group) if left[0] in group else None
            if center is not None and self.seen_well(center)[group].all():
                return group, center
        center = self.best_center(left[:1])
        return left[:1], float(self._centers[left[0]]) if center is None else center

    def best_center(self, group: NDArray[np.intp]) -> float | None:
        """In whole hertz; None if the group does not fit one band that the radio can reach."""
        low, high = self.lows[group].min(), self.highs[group].max()
        middle, leeway = (low + high) / 2, (self._heard - (high - low)) / 2
        if leeway < 0:
            return None
        tried = np.round(middle + np.linspace(-leeway, leeway, _CANDIDATES))
        tried = tried[[each > 0 and within(each, self._reach) for each in tried]]
        if not len(tried):
            return None
        # How deep the spike lies in a channel: 0 is clear of all, and 1 is on a channel's centre.
        distance = np.abs(tried[:, None] - self._centers[group])
        depth = (1 - distance / (self._widths[group] / 2 + self._guard)).max(axis=1).clip(0)
        droop = (np.maximum(high - tried, tried - low) - self._flat).clip(0)
        # `lexsort` sorts by its last key first.
        # A carrier sits at a channel's centre, where a notch hides it.
        order = np.lexsort((np.abs(tried - middle), droop, depth.round(2), droop > 0, depth > 0.7))
        return float(tried[order[0]])
