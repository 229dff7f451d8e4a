"""The periods of channels that are seen only now and then, and a cell for each phase of each."""

import math
from collections.abc import Mapping
from typing import Any, Final, Self

import numpy as np

from cradio.policies.forecast.history import History, decoded
from cradio.policies.forecast.stored import Kept, Stored
from cradio.policies.forecast.table import LEAST_EVIDENCE, MOST_EVIDENCE, PROVEN, Table
from cradio.sensing import periods
from cradio.sensing.periods import Integers
from cradio.simulation.chains import Floats

MOST_CELLS: Final = 2**14
_SEARCH_CELLS: Final = 2**15
_SEARCH_SLOTS: Final = 4096
_SHORTFALL: Final = 5.0
"""Idle slots, promised by a channel's cells and not met, from which its phase has slipped."""


class Phases(Stored):
    """Cell 0 of the table says nothing, and stands for every channel that has no period."""

    by_channel = ("periods", "shortfall")
    parts = ("table",)

    def __init__(self, history: History) -> None:
        self._history = history
        self.periods: Integers = np.zeros(len(history.cells), np.int64)
        self.shortfall = np.zeros(len(history.cells), np.float32)
        self.table = Table(1, 0.1)
        self._lay_out()

    def _lay_out(self) -> None:
        self.any = bool(self.periods.any())
        self._starts = (self.periods.cumsum() - self.periods + 1) * (self.periods > 0)
        self._lengths = np.maximum(self.periods, 1)
        self._owners = np.arange(len(self.periods)).repeat(self.periods)
        self._silence_first()

    def _silence_first(self) -> None:
        self.table.cells[0] = 0
        self.table.keep[0], self.table.add[0] = 1, 0

    def cells(self, slot: Any, channels: Any = slice(None)) -> Any:
        return self._starts[channels] + slot % self._lengths[channels]

    @property
    def proven(self) -> Integers:
        """Each channel's period where its cells have borne it out, and otherwise 0."""
        sure = self._owners[self.table.cells[1:, 2] > PROVEN]
        return self.periods * (np.bincount(sure, minlength=len(self.periods)) > 0)

    def learn(
        self, slots: Integers, channels: Integers, given: Floats, outcomes: Floats, fade: float
    ) -> Floats:
        """Returns the chances that it made of those `given`."""
        table, cells, count = self.table, self.cells(slots, channels), len(self.periods)
        chances = table.chances(cells, given)
        missed = (chances - outcomes - 0.2) * (1 - table.keep[cells])
        self.shortfall[:] = np.maximum(self.shortfall + np.bincount(channels, missed, count), 0)
        if (slipped := self.shortfall > _SHORTFALL).any():
            self.shortfall[slipped] = 0
            table.cells[1:][slipped[self._owners]] = 0
        table.learn(cells, given, outcomes, fade)
        self._silence_first()
        return chances

    def search(self) -> None:
        """Try the channels seen most, each by itself and all together."""
        history = self._history
        span = min(history.slots, _SEARCH_SLOTS)
        looks = (history.recent(span) & 1).sum(axis=1, dtype=np.int16)
        channels = np.argsort(-looks, kind="stable")[: min(_SEARCH_CELLS // span, 64)]
        values, known = decoded(history.recent(span)[channels])
        peaks = periods.peaks(periods.surprises(values, known), known)
        own = peaks.periods()
        found = np.where(looks > 0, peaks.pooled().periods(), 0)
        found[channels[own > 0]] = own[own > 0]
        proven, wanted = self.proven, self.periods.copy()
        for channel in np.flatnonzero((found > 0) & (found != self.periods)).tolist():
            # A period that is in use hides itself, so what shows now has come on top of it.
            both = math.lcm(int(found[channel]), int(proven[channel]) or 1)
            if both <= span // 3:
                wanted[channel] = both
        order = np.argsort(-looks, kind="stable")
        wanted[order[wanted[order].cumsum() > MOST_CELLS]] = 0
        if (wanted != self.periods).any():
            self._change(wanted, span)

    def _change(self, wanted: Integers, span: int) -> None:
        blocks: list[Any] = [self.table.cells[:1]]
        for channel in np.flatnonzero(wanted).tolist():
            same = wanted[channel] == self.periods[channel]
            blocks.append(
                self._own(channel) if same else self._fold(channel, wanted[channel], span)
            )
        self.periods, self.table.cells = wanted, np.concatenate(blocks, dtype=np.float32)
        self.table.prepare()
        self._lay_out()

    def _own(self, channel: int) -> Any:
        return self.table.cells[self._starts[channel] :][: self.periods[channel]]

    def _fold(self, channel: int, period: int, span: int) -> Floats:
        """Cells for a new period, from the channel's last few rounds of it."""
        span = min(span, max(32 * period, 256))
        values, known = decoded(self._history.recent(span)[channel])
        phases = (np.flatnonzero(known) + self._history.last + 1 - span) % period
        count = np.bincount(phases, None, period)
        total = np.bincount(phases, values[known] / 2 + 0.5, period)
        own, usual = (total + 0.5) / (count + 1), (total.sum() + 0.5) / (count.sum() + 1)
        better = total * np.log(own / usual) + (count - total) * np.log((1 - own) / (1 - usual))
        evidence = (better - np.log1p(count) / 2).clip(LEAST_EVIDENCE, MOST_EVIDENCE)
        return np.array([count, total, evidence]).T

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        super().restore(snapshot)
        self._lay_out()

    def adopt(self, former: Self, kept: Kept) -> None:
        self.periods[kept.new] = former.periods[kept.old]
        blocks = [self.table.cells, *map(former._own, kept.old.tolist())]
        self.table.cells, self.table.trusted = np.concatenate(blocks), former.table.trusted
        self.table.prepare()
        self._lay_out()
