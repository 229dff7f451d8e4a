"""What all sweep formats share: hops are gathered into sweeps, and bins into channels.

A sweep is a slot. A channel's level is the mean linear power of the bins whose centres lie in it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import Final

import numpy as np

from cradio.errors import InputError
from cradio.slot.arrays import Floats
from cradio.slot.channels import Channel
from cradio.traces import plans
from cradio.traces.reading import Band, Index, Levels, Notes, Reading, Request, listed
from cradio.traces.text.cells import ranges

MAX_BINS: Final = 1 << 22
"""In one sweep."""
MAX_HOPS: Final = 1 << 16
MAX_HZ: Final = 1e12

_HEAD_SWEEPS = 3
_WHOLE = 0.99  # of a channel's bandwidth; with less of it present, its level is unknown
_BATCH_CELLS = 1 << 19


@dataclass(frozen=True, slots=True)
class Hops:
    """Consecutive hops, at least one. A hop is a run of evenly spaced bins."""

    low: Floats
    high: Floats
    first_center: Floats
    step: Floats
    counts: Index
    values: Levels
    """The bins of all the hops, end to end: NaN if not known, infinite if too strong to measure."""
    times: Callable[[Index], Floats] | None = None
    """When these hops were taken, in seconds."""


def read_sweeps(
    form: str, batches: Iterator[Hops], request: Request, *, may_be_linear: bool = True
) -> Reading:
    """The band, the order of hops and the unit are learned from the first sweeps."""
    head, hops = _read_head(batches)
    bands = plans.merged(set(hops))
    channels = plans.choose_plan(request, bands, float(head[0].step[0]))
    notes = request.notes
    if partial := [each.name for each in channels if 0 < plans.overlap(each, bands) < 0.9]:
        notes.add(f"the sweep covers only a part of {listed(partial)}; that part gives the level")
    unit = request.options.level_unit
    linear = unit == "linear" or (unit != "db" and may_be_linear and _seems_linear(head[0].values))
    if linear:
        notes.add("the values are linear power, not dB, and were converted to dB")
    span = (bands[0][0], bands[-1][1])
    times: list[float] = []  # of the sweeps that have begun, and have not been handed on
    splitter, binner = _Splitter(hops), _Binner(channels, linear)

    def sums() -> Iterator[Floats]:
        for batch in chain((head.pop(0) for _ in range(len(head))), batches):
            starts = splitter.starts(batch)
            if batch.times and starts:
                times.extend(batch.times(np.array(starts)).tolist())
            outside = (batch.low >= span[1]) | (batch.high <= span[0])
            notes.count("hops outside the band of the first sweeps", int(outside.sum()))
            yield from binner.add(_without_dead_hops(batch, linear, notes), starts)
        yield binner.open_sweep

    def rows() -> Iterator[tuple[Levels, Floats | None]]:
        for levels in _levels(sums(), notes):
            own, times[: len(levels)] = np.array(times[: len(levels)]), []
            yield levels, own if len(own) == len(levels) else None

    heeded = ("time_column", "level_unit") if unit in ("db", "linear") else ("time_column",)
    return Reading(form, channels, rows(), times="sweeps", span_hz=span, options_used=heeded)


def _read_head(batches: Iterator[Hops]) -> tuple[list[Hops], list[Band]]:
    head: list[Hops] = []
    hops: list[Band] = []
    seen: set[float] = set()
    sweeps = bins = 0
    for batch in batches:
        head.append(batch)
        columns = (batch.low.tolist(), batch.high.tolist(), batch.counts.tolist())
        for low, high, count in zip(*columns, strict=True):
            if low in seen:
                sweeps, bins, seen = sweeps + 1, 0, set()
                if sweeps == _HEAD_SWEEPS:
                    return head, hops
            seen.add(low)
            hops.append((low, high))
            _check_size(len(seen), bins := bins + count)
    if not hops:
        raise InputError("it holds no whole hop of a sweep; record for longer")
    return head, hops


def _check_size(hops: int, bins: int) -> None:
    if hops > MAX_HOPS or bins > MAX_BINS:
        raise InputError(
            f"a sweep has over {MAX_BINS:,} bins or {MAX_HOPS:,} hops; "
            "record a narrower band, or wider bins"
        )


def _seems_linear(values: Levels) -> bool:
    """Levels in dB can all be positive too, but then they are moderate and have two decimals."""
    finite = values[np.isfinite(values)].astype(np.float64)
    if not len(finite) or finite.min() < 0 or finite.max() == 0:
        return False
    two_decimals = np.abs(finite * 100 - np.round(finite * 100)).max() < 0.01
    return bool(finite.max() > 200 or np.median(finite) < 1 or not two_decimals)


def _without_dead_hops(hops: Hops, linear: bool, notes: Notes) -> Hops:
    """A lone bin may have no power, but where most of a hop has none, no samples came."""
    if not (empty := hops.values == (0 if linear else -np.inf)).any():
        return hops
    starts = np.cumsum(hops.counts) - hops.counts
    dead = 2 * np.add.reduceat(empty, starts, dtype=np.intp) > hops.counts
    what = "hops of no power (-inf), as from a radio that gave no samples, which are unknown"
    notes.count(what, np.count_nonzero(dead))
    return replace(hops, values=np.where(np.repeat(dead, hops.counts), np.nan, hops.values))


class _Splitter:
    """A sweep starts when a hop repeats.

    Where sweeps rise in frequency, a fall starts one too. That keeps them in step when the file
    starts in mid-sweep, or a sweep's first hop was dropped. hackrf_sweep's order, +0, +10, +5 and
    +15 MHz, falls by one hop within a sweep.
    """

    def __init__(self, hops: Sequence[Band]) -> None:
        lows = [low for low, _ in hops]
        steps = np.diff(lows)
        interleaved = hops[0][1] - hops[0][0] == 5e6 and ((steps == 10e6) | (steps < -5e6)).any()
        self._slack = 5e6 if interleaved else 0.0
        falls = np.count_nonzero(steps < -self._slack)
        sweeps = max(np.unique(lows, return_counts=True)[1])
        if falls > sweeps:
            self._slack = math.inf
        self._open: dict[float, None] = {}  # the hops of the present sweep, in order
        self._whole: Floats = np.zeros(0)  # and those of the one before

    def starts(self, hops: Hops) -> list[int]:
        done, size = len(self._open), len(self._whole)
        if 0 < done <= size <= len(hops.low):
            lows = np.concatenate([list(self._open), hops.low])
            if np.array_equal(lows, np.resize(self._whole, len(lows))):  # as it nearly always is
                self._open = dict.fromkeys(lows[(len(lows) - 1) // size * size :].tolist())
                return list(range(size - done, len(hops.low), size))
        starts, seen, whole = [], self._open, None
        floor = next(reversed(seen)) - self._slack if seen else math.inf
        for row, low in enumerate(hops.low.tolist()):
            if low < floor or low in seen:
                starts.append(row)
                whole, seen = seen, {}
            seen[low] = None
            floor = low - self._slack
        self._open = seen
        if whole:
            self._whole = np.array(list(whole))
        _check_size(len(seen), 0)
        return starts


class _Binner:
    """Sums each channel's power, bins and bandwidth, as arrays of (3, sweeps, channels)."""

    def __init__(self, channels: Sequence[Channel], linear: bool) -> None:
        bounds = np.array([plans.edges(each) for each in channels]).round(3)
        # Channels may overlap, so bins are first summed between each edge and the next.
        self._edges = np.unique(bounds)
        self._pairs = np.searchsorted(self._edges, bounds).ravel() + 1
        self._linear = linear
        self.open_sweep: Floats = np.zeros((3, 0, len(channels)))

    def add(self, hops: Hops, starts: list[int]) -> Iterator[Floats]:
        """The sweeps that these hops end. The last one stays open."""
        sweep = np.bincount(np.array(starts, np.intp), minlength=len(hops.low)).cumsum()
        offsets = np.concatenate([[0], np.cumsum(hops.counts)])
        power = self._power(hops.values)
        most = max(1, _BATCH_CELLS // max(len(self._pairs), len(self._edges)))
        cuts = [0, *starts[most::most], len(sweep)]
        for a, b in pairwise(cuts):
            sums = self._sums(hops, slice(a, b), sweep[a:b] - sweep[a], power[offsets[a] :])
            if a == 0 and sweep[0] == 0:
                sums[:, :1] += self.open_sweep
            else:
                yield self.open_sweep
            self.open_sweep = sums[:, -1:]
            yield sums[:, :-1]

    def _power(self, values: Levels) -> Floats:
        if not self._linear:
            return np.asarray(np.exp(values * np.float32(math.log(10) / 10)), np.float64)
        if (values < 0).any():
            raise InputError(
                "it starts in linear power and goes on in dB; split it where the recordings join"
            )
        return values.astype(np.float64)

    def _sums(self, hops: Hops, rows: slice, sweep: Index, power: Floats) -> Floats:
        counts, step = hops.counts[rows], hops.step[rows]
        # The nudge keeps a centre that lies on an edge from being rounded below it.
        origin = hops.first_center[rows] + 1e-4 * step
        ends = [origin, origin + (counts - 1) * step]
        lowest, highest = np.searchsorted(self._edges, ends, "right")
        # Each hop is cut into pieces at the edges that lie within it.
        pieces = highest - lowest + 1
        hop, column = np.repeat(np.arange(len(counts)), pieces), ranges(lowest, pieces)
        below = np.ceil((self._edges[column - 1] - origin[hop]) / step[hop]).astype(np.intp)
        skipped = (below * (column > lowest[hop])).clip(0, counts[hop] - 1)
        starts = (np.cumsum(counts) - counts)[hop] + skipped
        power = power[: counts.sum()]
        sizes = np.diff(starts, append=len(power))
        hop, column, starts, bins = (each[sizes > 0] for each in (hop, column, starts, sizes))
        if (missing := np.isnan(power)).any():
            power = np.where(missing, 0, power)
            bins -= np.add.reduceat(missing, starts, dtype=np.intp)
        totals = np.add.reduceat(power, starts)
        columns = len(self._edges) + 1
        cell, size = sweep[hop] * columns + column, (sweep[-1] + 1) * columns
        sums = np.stack([np.bincount(cell, x, size) for x in (totals, bins, bins * step[hop])])
        return np.add.reduceat(sums.reshape(3, -1, columns), self._pairs, axis=2)[:, :, ::2]


def _levels(batches: Iterator[Floats], notes: Notes) -> Iterator[Levels]:
    """A channel is unknown in a sweep that lacks bins which the sweeps so far have had."""
    first = next(batches)
    while first.shape[1] < _HEAD_SWEEPS - 1 and (sums := next(batches, None)) is not None:
        first = np.concatenate([first, sums], axis=1)
    most = first[2, : _HEAD_SWEEPS - 1].max(axis=0)
    slot = 1
    for power, bins, covered in chain([first], batches):
        if not len(power):
            continue
        expected = np.maximum(np.maximum.accumulate(covered), most)
        most = expected[-1]
        lacking = covered < _WHOLE * expected
        # Rounding takes off the error of single precision, so a lone bin keeps its value.
        levels = (10 * np.log10(power / bins)).round(4).astype(np.float32)
        levels[lacking] = np.nan
        if len(short := np.flatnonzero(lacking.any(axis=1))):
            what = "sweeps that lack hops or bins, whose channels are unknown there"
            notes.count(what, len(short), f"slot {slot + short[0]}")
        slot += len(levels)
        yield levels
