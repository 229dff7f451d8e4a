"""The periods of channels that are seen only now and then, and a cell for each phase of each."""

import math
from collections.abc import Mapping
from typing import Any, Final, Self

import numpy as np

from cradio.policies.forecast.chains import Some
from cradio.policies.forecast.looks import Looks
from cradio.policies.forecast.stored import Kept, Stored
from cradio.policies.forecast.table import LEAST_EVIDENCE, MOST_EVIDENCE, Table
from cradio.sensing import periods
from cradio.slot.arrays import Floats, Integers

MOST_CELLS: Final = 2**14
SLIP_EVIDENCE: Final = 6.0
"""Nats by which the cells of other phases must have predicted better, for the phase to move."""
SHORTFALL: Final = 8.0
"""Idle slots, promised by a channel's cells and not met, after which they are learned anew."""
TRUSTED: Final = 0.1, 0.9
"""The least and the most share of cells that are taken to have a chance of their own."""
SURE: Final = 6.5
"""Standard errors that a period needs: more than in full sight, as first looks err the most."""
HARM: Final = 10.0
"""Nats by which a period may predict worse than none, before it is dropped."""
PROVEN: Final = 5.0
"""Nats of evidence in one cell that bear a period out."""
RECENT_KEPT: Final = 0.6
RECENT_FADE: Final = 0.97
"""What stays of a cell's recent errors at a look, and in a round without one."""
_SLIPS: Final = np.array([0, -1, 1, -2, 2])[:, None]
_SEARCH_CELLS: Final = 2**15


class Phases(Stored):
    """Cell 0 of the table says nothing, and stands for every channel that has no period."""

    by_channel = ("periods", "shifts", "shortfall", "proven", "harm")
    shared = ("recent", "recent_sums", "slips")
    parts = ("table", "looks")

    def __init__(self, channels: int) -> None:
        self.periods: Integers = np.zeros(channels, np.int16)
        self.shifts = np.zeros(channels, np.int16)
        self.shortfall = np.zeros(channels, np.float32)
        self.proven = np.zeros(channels, np.bool_)
        """Whether the channel's cells have borne its period out."""
        self.harm = np.zeros(channels, np.float32)
        """Nats by which they have lately predicted worse than the chain alone."""
        self.table, self.looks = Table(1, *TRUSTED), Looks()
        self.recent = np.zeros(1)
        """Each cell's last few errors: a sender that keeps to a phase comes and goes, too."""
        self.recent_sums = [0.0, 0.0]
        self.slips: dict[str, list[float]] = {}
        """By period, the evidence for each slip."""
        self._lay_out()

    def _lay_out(self) -> None:
        self.any = bool(self.periods.any())
        self._starts = (self.periods.cumsum() - self.periods + 1) * (self.periods > 0)
        self._lengths = np.maximum(self.periods, 1).astype(np.int64)
        self._owners = np.arange(len(self.periods)).repeat(self.periods)
        self._prepare()

    def _prepare(self) -> None:
        self.table.cells[0] = 0
        self.table.keep[0], self.table.add[0] = 1, 0
        self._shifts = self.shifts.astype(np.int64)
        self._gain = min(max(self.recent_sums[0] / (self.recent_sums[1] + 10), 0), 1 - RECENT_KEPT)

    @property
    def harmful(self) -> bool:
        return self.any and bool(self.harm.max(initial=0, where=self.periods > 0) > HARM)

    def cells(self, slot: Any, channels: Any = slice(None)) -> Any:
        return self._starts[channels] + (slot + self._shifts[channels]) % self._lengths[channels]

    def hoped(self, cells: Integers, given: Floats) -> Floats:
        hoped: Floats = given * self.table.keep[cells] + self.table.add[cells]
        return hoped + self._gain * self.recent[cells] if self._gain else hoped

    def chances(self, cells: Integers, given: Floats, recent: Floats | None = None) -> Floats:
        recent = self.recent[cells] if recent is None else recent
        return (self.table.chances(cells, given) + self._gain * recent).clip(1e-4, 1 - 1e-4)

    def means(self, given: Floats) -> Floats:
        """Each channel's chance over a whole round."""
        chances = self.table.chances(np.arange(len(self._owners)) + 1, given[self._owners])
        return np.where(
            self.periods, np.bincount(self._owners, chances, len(given)) / self._lengths, given
        )

    def look(self, cells: Some, given: Some, outcomes: Some) -> Some:
        """Returns the cells' recent errors from before it."""
        recent = self.recent[cells]
        error = outcomes - self.table.chances(cells, given)
        self.recent[cells] = (RECENT_KEPT * recent + error) * (cells > 0)
        return recent

    def learn(
        self,
        slots: Integers,
        channels: Integers,
        given: Floats,
        recent: Floats,
        outcomes: Floats,
        unclued: Floats,
        fade: float,
    ) -> Floats:
        """Returns the chances that it made of those `given`.

        `unclued` is the share of each forecast that no clue replaced. A period gets no credit for
        the rest: a sender that hands over at random only seems to keep one.
        """
        table, count = self.table, len(self.periods)
        cells = self.cells(slots + _SLIPS, channels)
        tried = table.chances(cells, given).clip(0.02, 0.98)
        cells, chances = cells[0], self.chances(cells[0], given, recent)
        kept = math.exp(-len(slots) / 3000)
        self.recent_sums = [
            kept * self.recent_sums[0] + float(recent @ (outcomes - tried[0])),
            kept * self.recent_sums[1] + float(recent @ recent),
        ]
        self.recent[1:] *= (RECENT_FADE ** ((slots[-1] - slots[0] + 1) / self._lengths))[
            self._owners
        ]
        self.recent[np.abs(self.recent) < 1e-6] = 0

        fits = outcomes * np.log(tried) + (1 - outcomes) * np.log1p(-tried)
        steady = ~self._follow_slips(channels, fits[1:] - fits[0])
        plain = given.clip(0.02, 0.98)
        worse = outcomes * np.log(plain) + (1 - outcomes) * np.log1p(-plain) - fits[0]
        self.harm[:] = np.maximum(
            self.harm + np.bincount(channels, worse * unclued * (cells > 0), count), -HARM
        )
        missed = (tried[0] - outcomes - 0.2) * (1 - table.keep[cells]) * steady
        self.shortfall[:] = np.maximum(self.shortfall + np.bincount(channels, missed, count), 0)
        if (lost := self.shortfall > SHORTFALL).any():
            self.shortfall[lost] = self.proven[lost] = 0
            table.cells[1:][lost[self._owners]] = 0
        table.learn(cells[steady], given[steady], outcomes[steady], fade)
        self.proven[self._owners[table.cells[1:, 2] > PROVEN]] = True
        self._prepare()
        return chances

    def _follow_slips(self, channels: Integers, better: Floats) -> Any:
        """Channels of one period slip together. Returns the looks that came after a slip."""
        periods, late = self.periods[channels], np.zeros(len(channels), np.bool_)
        for period in np.unique(periods[periods > 4]).tolist()[:8]:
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
        """In the errors of the channels seen most, each by itself and all together."""
        span, count = self.looks.span, len(self.periods)
        looks = np.bincount(self.looks.rows["channel"], minlength=count)
        order = np.argsort(-looks, kind="stable")
        channels = order[: min(_SEARCH_CELLS // span, 64)]
        channels = channels[looks[channels] > looks.max() / 16]
        errors, known = self.looks.errors(channels, count)
        peaks = periods.peaks(periods.centred(errors, known), known)
        own = peaks.periods(SURE)
        found = np.where(looks > 0, peaks.pooled().periods(SURE), 0)
        found[channels[own > 0]] = own[own > 0]
        wanted = self.periods.copy()
        for channel in np.flatnonzero((found > 0) & (found != self.periods)).tolist():
            # A period that works leaves no errors, so what shows now has come on top of it.
            former = int(self.periods[channel]) if self.proven[channel] else 1
            if (both := math.lcm(int(found[channel]), former)) <= min(span // 8, periods.LONGEST):
                wanted[channel] = both
            elif former == 1 or own[channels == channel].any():
                wanted[channel] = found[channel]
        # One that no channel has borne out, and that shows no more, was luck.
        wanted[(found == 0) & ~np.isin(self.periods, self.periods[self.proven])] = 0
        wanted[self.harm > HARM] = 0
        self.harm[self.periods == 0] = 0
        wanted[order[wanted[order].cumsum() > MOST_CELLS]] = 0
        if (changed := wanted != self.periods).any():
            blocks = [
                self._fold(each, int(wanted[each])) if changed[each] else self._own(each)
                for each in np.flatnonzero(wanted).tolist()
            ]
            self.shifts[changed] = self.shortfall[changed] = self.proven[changed] = 0
            self._replace(wanted, blocks)

    def _replace(self, periods: Integers, blocks: list[Any]) -> None:
        self.periods, self.slips = periods, {}
        self.table.cells = np.concatenate([np.zeros((1, 3)), *blocks], dtype=np.float32)
        self.recent = np.zeros(len(self.table.cells))
        self.table.prepare()
        self._lay_out()

    def _own(self, channel: int) -> Any:
        return self.table.cells[self._starts[channel] :][: self.periods[channel]]

    def _fold(self, channel: int, period: int) -> Floats:
        """Cells for a new period, from the channel's last few rounds of it."""
        rows = self.looks.rows
        rows = rows[rows["slot"].searchsorted(rows["slot"][-1] - max(32 * period, 256)) :]
        rows = rows[rows["channel"] == channel]
        phases = rows["slot"] % period
        count, total = (np.bincount(phases, each, period) for each in (None, rows["outcome"]))
        own, usual = (total + 0.5) / (count + 1), (total.sum() + 0.5) / (count.sum() + 1)
        better = total * np.log(own / usual) + (count - total) * np.log((1 - own) / (1 - usual))
        evidence = (better - np.log1p(count) / 2).clip(LEAST_EVIDENCE, MOST_EVIDENCE)
        return np.array([count, total, evidence]).T

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        super().restore(snapshot)
        self._lay_out()

    def adopt(self, former: Self, kept: Kept) -> None:
        super().adopt(former, kept)
        self._replace(self.periods, [former._own(each) for each in kept.old.tolist()])
