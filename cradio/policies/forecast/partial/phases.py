"""Finds the periods of channels that are seldom observed, and learns a chance for each phase."""

import math
from collections.abc import Mapping
from typing import Any, Final, Self

import numpy as np

from cradio.policies.forecast.checkpointing import Checkpointed, KeptChannels
from cradio.policies.forecast.partial.observations import Observations
from cradio.policies.forecast.partial.table import MAX_EVIDENCE, MIN_EVIDENCE, Table
from cradio.sensing import periods
from cradio.slot.arrays import Floats, Integers, Mask, Series

MAX_CELLS: Final = 2**14
SLIP_EVIDENCE: Final = 6.0
"""The phase slips once the cells of a nearby phase have predicted better by this many nats."""
MAX_SHORTFALL: Final = 8.0
"""A channel's cells are learned anew once they have predicted this many idle slots too many."""
INFORMATIVE_SHARE: Final = 0.1, 0.9
"""Bounds on the share of cells that are assumed to have a chance of their own."""
SIGNIFICANCE: Final = 6.5
"""Standard errors that a period needs. That is more than under full observation, because the first
observations of a stay have the largest errors."""
MAX_HARM: Final = 10.0
"""A period is dropped once it has predicted worse than the chain alone by this many nats."""
CONFIRMING_EVIDENCE: Final = 5.0
"""A period is confirmed once one of its cells has this many nats of evidence."""
ERROR_DECAY_PER_OBSERVATION: Final = 0.6
ERROR_DECAY_PER_CYCLE: Final = 0.97
_SLIPS: Final = np.array([0, -1, 1, -2, 2])[:, None]
_SEARCH_CELLS: Final = 2**15
"""Channels x slots in one search."""


class Phases(Checkpointed):
    """Cell 0 of the table never changes a chance. It serves every channel that has no period."""

    CHANNEL_KEYS = {
        "periods": "periods",
        "shifts": "shifts",
        "shortfall": "shortfall",
        "proven": "confirmed",
        "harm": "harm",
    }
    OTHER_KEYS = {"recent": "recent_errors", "recent_sums": "error_sums", "slips": "slips"}
    PART_KEYS = {"table": "table", "looks": "observations"}

    def __init__(self, channels: int) -> None:
        self.periods: Integers = np.zeros(channels, np.int16)
        self.shifts = np.zeros(channels, np.int16)
        """The slots by which each channel's phase has slipped."""
        self.shortfall = np.zeros(channels, np.float32)
        self.confirmed = np.zeros(channels, np.bool_)
        self.harm = np.zeros(channels, np.float32)
        """Nats by which each channel's cells have lately predicted worse than its chain alone."""
        self.table, self.observations = Table(1, *INFORMATIVE_SHARE), Observations()
        self.recent_errors = np.zeros(1)
        """A decaying sum of each cell's errors, since a sender in one phase may start or stop."""
        self.error_sums = [0.0, 0.0]
        """The numerator and denominator of a regression of new errors on `recent_errors`."""
        self.slips: dict[str, list[float]] = {}
        """By period, the evidence for each of the slips in `_SLIPS`."""
        self._lay_out()

    def _lay_out(self) -> None:
        self.active = bool(self.periods.any())
        """Whether any channel has a period."""
        self._starts = (self.periods.cumsum() - self.periods + 1) * (self.periods > 0)
        self._lengths = np.maximum(self.periods, 1).astype(np.int64)
        self._owners = np.arange(len(self.periods)).repeat(self.periods)
        self._prepare()

    def _prepare(self) -> None:
        self.table.cells[0] = 0
        self.table.prior_weight[0], self.table.optimistic_part[0] = 1, 0
        self._shifts = self.shifts.astype(np.int64)
        slope = self.error_sums[0] / (self.error_sums[1] + 10)
        self._gain = min(max(slope, 0), 1 - ERROR_DECAY_PER_OBSERVATION)

    @property
    def harmful(self) -> bool:
        return self.active and bool(self.harm.max(initial=0, where=self.periods > 0) > MAX_HARM)

    def cells(self, slots: int | Integers, channels: Integers | slice = slice(None)) -> Integers:
        """The table's cell for each channel at its phase in these slots."""
        phases: Integers = (slots + self._shifts[channels]) % self._lengths[channels]
        cells: Integers = self._starts[channels] + phases
        return cells

    def cell(self, slot: int, channel: int) -> int:
        phase = (slot + self._shifts.item(channel)) % self._lengths.item(channel)
        return int(self._starts.item(channel) + phase)

    def optimistic(self, cells: Integers, prior: Floats) -> Floats:
        chances = self.table.optimistic(cells, prior)
        return chances + self._gain * self.recent_errors[cells] if self._gain else chances

    def chances(self, cells: Integers, prior: Floats, recent: Floats | None = None) -> Floats:
        recent = self.recent_errors[cells] if recent is None else recent
        return (self.table.chances(cells, prior) + self._gain * recent).clip(1e-4, 1 - 1e-4)

    def means(self, prior: Floats) -> Floats:
        """Each channel's chance over a whole cycle."""
        chances = self.table.chances(np.arange(len(self._owners)) + 1, prior[self._owners])
        return np.where(
            self.periods, np.bincount(self._owners, chances, len(prior)) / self._lengths, prior
        )

    def observe_one(self, cell: int, prior: float, outcome: float) -> float:
        recent: float = self.recent_errors.item(cell)
        error = outcome - self.table.chance(cell, prior)
        self.recent_errors[cell] = (ERROR_DECAY_PER_OBSERVATION * recent + error) * (cell > 0)
        return recent

    def observe_many(self, cells: Integers, prior: Floats, outcomes: Floats) -> Floats:
        """Add to the cells' recent errors, and return what those were before."""
        recent = self.recent_errors[cells]
        errors = outcomes - self.table.chances(cells, prior)
        self.recent_errors[cells] = (ERROR_DECAY_PER_OBSERVATION * recent + errors) * (cells > 0)
        return recent

    def learn(
        self,
        slots: Integers,
        channels: Integers,
        prior: Floats,
        recent: Floats,
        outcomes: Floats,
        weights: Floats,
        decay: float,
    ) -> Floats:
        """Learn from a batch. Returns the chances that the table had made of the `prior` ones.

        `weights` are the shares of the forecasts that the cross-channel table did not replace. A
        period gets no credit for the rest, since channels that take turns only seem to have one.
        """
        table, count = self.table, len(self.periods)
        cells = self.cells(slots + _SLIPS, channels)
        at_slips = table.chances(cells, prior).clip(0.02, 0.98)
        cells, chances = cells[0], self.chances(cells[0], prior, recent)
        kept = math.exp(-len(slots) / 3000)
        self.error_sums = [
            kept * self.error_sums[0] + float(recent @ (outcomes - at_slips[0])),
            kept * self.error_sums[1] + float(recent @ recent),
        ]
        cycles = (slots[-1] - slots[0] + 1) / self._lengths
        self.recent_errors[1:] *= (ERROR_DECAY_PER_CYCLE**cycles)[self._owners]
        self.recent_errors[np.abs(self.recent_errors) < 1e-6] = 0

        fits = outcomes * np.log(at_slips) + (1 - outcomes) * np.log1p(-at_slips)
        steady = ~self._follow_slips(channels, fits[1:] - fits[0])
        plain = prior.clip(0.02, 0.98)
        worse = outcomes * np.log(plain) + (1 - outcomes) * np.log1p(-plain) - fits[0]
        self.harm[:] = np.maximum(
            self.harm + np.bincount(channels, worse * weights * (cells > 0), count), -MAX_HARM
        )
        missed = (at_slips[0] - outcomes - 0.2) * (1 - table.prior_weight[cells]) * steady
        self.shortfall[:] = np.maximum(self.shortfall + np.bincount(channels, missed, count), 0)
        if (lost := self.shortfall > MAX_SHORTFALL).any():
            self.shortfall[lost] = self.confirmed[lost] = 0
            table.cells[1:][lost[self._owners]] = 0
        table.learn(cells[steady], prior[steady], outcomes[steady], decay)
        self.confirmed[self._owners[table.cells[1:, 2] > CONFIRMING_EVIDENCE]] = True
        self._prepare()
        return chances

    def _follow_slips(self, channels: Integers, better: Floats) -> Mask:
        """Channels of one period slip together. Returns which observations came after a slip."""
        periods, late = self.periods[channels], np.zeros(len(channels), np.bool_)
        for period in sorted(set(periods[periods > 4].tolist()))[:8]:
            rows = np.flatnonzero(periods == period)
            since = better[:, rows[::-1]].cumsum(axis=1)
            since[:, -1] += self.slips.get(str(period), 0.0)
            evidence = since.max(axis=1).clip(0)
            if evidence[best := evidence.argmax()] > SLIP_EVIDENCE:
                alike = self.periods == period
                self.shifts[alike] = (self.shifts[alike] + _SLIPS[best + 1]) % period
                late[rows[-1 - since[best].argmax() :]] = True
                evidence[:] = 0
            self.slips[str(period)] = evidence.tolist()
        return late

    def search(self) -> None:
        """Look for periods in the errors of the most observed channels, singly and pooled."""
        span, count = self.observations.span, len(self.periods)
        counts = np.bincount(self.observations.rows["channel"], minlength=count)
        order = np.argsort(-counts, kind="stable")
        channels = order[: min(_SEARCH_CELLS // span, 64)]
        channels = channels[counts[channels] > counts.max() / 16]
        errors, known = self.observations.errors(channels, count)
        peaks = periods.peaks(periods.centred(errors, known), known)
        own = peaks.periods(SIGNIFICANCE)
        found = np.where(counts > 0, peaks.pooled().periods(SIGNIFICANCE), 0)
        found[channels[own > 0]] = own[own > 0]
        wanted = self.periods.copy()
        for channel in np.flatnonzero((found > 0) & (found != self.periods)).tolist():
            # A period that works leaves no errors, so one that shows now is an additional period.
            former = int(self.periods[channel]) if self.confirmed[channel] else 1
            if (both := math.lcm(int(found[channel]), former)) <= min(span // 8, periods.LONGEST):
                wanted[channel] = both
            elif former == 1 or own[channels == channel].any():
                wanted[channel] = found[channel]
        # A period that no channel has confirmed, and that no longer shows, was found by chance.
        wanted[(found == 0) & ~np.isin(self.periods, self.periods[self.confirmed])] = 0
        wanted[self.harm > MAX_HARM] = 0
        self.harm[self.periods == 0] = 0
        wanted[order[wanted[order].cumsum() > MAX_CELLS]] = 0
        if (changed := wanted != self.periods).any():
            blocks = [
                self._fold(each, int(wanted[each])) if changed[each] else self._cells_of(each)
                for each in np.flatnonzero(wanted).tolist()
            ]
            self.shifts[changed] = self.shortfall[changed] = self.confirmed[changed] = 0
            self._replace(wanted, blocks)

    def _replace(self, periods: Integers, blocks: list[Series]) -> None:
        self.periods, self.slips = periods, {}
        self.table.cells = np.concatenate([np.zeros((1, 3)), *blocks], dtype=np.float32)
        self.recent_errors = np.zeros(len(self.table.cells))
        self.table.prepare()
        self._lay_out()

    def _cells_of(self, channel: int) -> Series:
        return self.table.cells[self._starts[channel] :][: self.periods[channel]]

    def _fold(self, channel: int, period: int) -> Floats:
        """Cells for a new period, from the channel's last few cycles of it."""
        rows = self.observations.rows
        rows = rows[rows["slot"].searchsorted(rows["slot"][-1] - max(32 * period, 256)) :]
        rows = rows[rows["channel"] == channel]
        phases = rows["slot"] % period
        count, total = (np.bincount(phases, each, period) for each in (None, rows["outcome"]))
        own, usual = (total + 0.5) / (count + 1), (total.sum() + 0.5) / (count.sum() + 1)
        better = total * np.log(own / usual) + (count - total) * np.log((1 - own) / (1 - usual))
        evidence = (better - np.log1p(count) / 2).clip(MIN_EVIDENCE, MAX_EVIDENCE)
        return np.array([count, total, evidence]).T

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        super().restore(snapshot)
        self._lay_out()

    def adopt(self, former: Self, kept: KeptChannels) -> None:
        super().adopt(former, kept)
        self._replace(self.periods, [former._cells_of(each) for each in kept.old.tolist()])
