"""Forecasts channels that are seen only when they are chosen, and explores them.

A channel's chain gives a first chance. The phase of its period, and then the clues of the last
looks, may replace it. The chain learns only from what those leave to it, or it would take their
hits for the channel's nature.
"""

import math
from typing import Final, Self

import numpy as np

from cradio.policies.base import Problem
from cradio.policies.forecast.calibration import Calibration
from cradio.policies.forecast.chains import NEVER, Chains, Some
from cradio.policies.forecast.clues import Clues
from cradio.policies.forecast.mover import Outlook, Steps
from cradio.policies.forecast.phases import Phases
from cradio.policies.forecast.reports import tell_changes, tell_period
from cradio.policies.forecast.stored import Kept, Stored
from cradio.slot.arrays import Floats, Integers

BATCH: Final = 128
"""Slots between batches. Twice as many once a run is `OLD`, when each changes little."""
OLD: Final = 20_000
SOON: Final = 4
"""The fewest slots between batches, when a look has made a young chain stale."""
EARLY: Final = 24
"""A young run has a batch whenever it has grown by one part in this many."""
MEMORY_PER_CHANNEL: Final = 2500
"""What was learned fades by a factor of e in this many slots seen, times the channels."""
YOUTH: Final = 3
"""Nor does what was learned last longer than this many times the run's age."""
CLEAR_LEAD: Final = 0.1
MOST_HELD: Final = 32
_MOST_LOOKS: Final = 1024
_COLUMNS: Final = 13


class Narrow(Stored):
    by_channel = ("told",)
    shared = ("log", "seen", "reviewed", "next_search", "restarts", "stay")
    parts = ("chains", "phases", "clues")

    def __init__(self, problem: Problem, calibration: Calibration) -> None:
        self._problem, self._calibration = problem, calibration
        count = problem.channels
        self.chains, self.phases, self.clues = Chains(count), Phases(count), Clues(count)
        self.log = np.zeros((0, _COLUMNS))
        self.seen = self.reviewed = self.restarts = 0
        self.next_search = 64
        self.stay = [-1, 0, 0]
        """The channel in use, its first slot, and the last for which it `holds`."""
        self.told = np.zeros(count, np.int16)
        """The period that was last logged."""

    @property
    def log(self) -> Floats:
        """The looks since the last batch."""
        return self._log[: self._logged]

    @log.setter
    def log(self, rows: Floats) -> None:
        room = np.zeros((_MOST_LOOKS + self._problem.channels, _COLUMNS))
        self._log, self._logged = np.concatenate([rows, room]), len(rows)

    @property
    def periods(self) -> Integers:
        return np.where(self.phases.proven, self.phases.periods, 0)

    def values(self, slot: int) -> Floats:
        """Each channel's chance, with hope and with a premium for what a look would tell."""
        values = self.chains.values(slot)
        if self.phases.any:
            values = self.phases.hoped(self.phases.cells(slot), values)
        return self.clues.hoped(slot, values, (1 - self.chains.best_share) ** 2)

    def holds(self, slot: int, channel: int) -> bool:
        return slot <= self.stay[2] and channel == self.stay[0] and self._was_idle(slot, channel)

    def chose(self, slot: int, channel: int, values: Floats) -> None:
        """A clear lead after an idle slot is taken to recur after the next few.

        Without periods, the others' values only settle, ever more slowly as the stay goes on.
        """
        if channel != self.stay[0]:
            self.stay = [channel, slot, 0]
        elif (slots := min((slot - self.stay[1]) // 2, MOST_HELD)) > 3 and (
            self._was_idle(slot, channel)
            and np.count_nonzero(values > values[channel] - CLEAR_LEAD) == 1
        ):
            self.stay[2] = slot + slots

    def _was_idle(self, slot: int, channel: int) -> bool:
        chains = self.chains
        idle = chains.seen.item(channel) == slot - 1 and chains.last.item(channel) == 1
        return idle and not self.phases.any

    def chances(self, slot: int) -> Floats:
        chances = self.chains.chances(*self.chains.expect(slot))
        if self.phases.any:
            chances = self.phases.chances(self.phases.cells(slot), chances)
        return self.clues.chances(slot, chances)

    def outlook(self, slot: int, steps: Steps) -> Outlook:
        chances, means = self.chains.outlook(slot + steps.ahead), self.chains.means
        runs = 1 / self.chains.plan[:, 3]
        if self.phases.any:
            periods, means = self.periods, self.phases.means(means)
            phased = self.phases.hoped(self.phases.cells((slot + steps.ahead)[:, None]).T, chances)
            phased = np.where(steps.resolve(periods), phased, means[:, None])
            chances, runs = np.where(periods[:, None], phased, chances), runs * (periods == 0)
        return Outlook(chances, means * (self.chains.seen != NEVER), runs)

    def report(self, slot: int) -> Floats:
        """Each channel's chance in this slot, its mean, and its period; NaN if never seen."""
        figures = self.chances(slot), self.phases.means(self.chains.means), self.periods
        return np.where(self.chains.seen == NEVER, np.nan, figures)

    def see(
        self, slot: int, channels: Some, outcomes: Some, clue: tuple[int, float] | None
    ) -> None:
        """Of one channel or an array of them. `clue` is the chosen one, and its outcome."""
        phases, recent = self.phases, 0.0
        unclued, rows = self.clues.look(slot, channels, clue)
        left = unclued
        if phases.any:
            cells = phases.cells(slot, channels)
            left = left * phases.table.keep[cells]
        look = self.chains.look(slot, channels, outcomes, left)
        if phases.any:
            recent = phases.look(cells, look[0], outcomes)
        row = slot, channels, *rows, outcomes, left, unclued, recent, *look
        if isinstance(channels, int):
            self._log[self._logged] = row
            self._logged += 1
            stale = outcomes < 0.5 and self.chains.doubt(channels)
        else:
            for column, each in enumerate(row):
                self._log[self._logged : self._logged + len(channels), column] = each
            self._logged += len(channels)
            stale = False
        self.seen += 1
        wait = SOON if stale else BATCH if self.seen < OLD else 2 * BATCH
        if self.seen - self.reviewed > min(self.seen // EARLY, wait) or self._logged >= _MOST_LOOKS:
            self._learn(slot)
            if self.seen >= self.next_search or phases.harmful:
                phases.search()
                self.next_search = self.seen + min(self.seen // 3, 2048)

    def _learn(self, slot: int) -> None:
        columns, count = self.log.T, self._problem.channels
        indices = columns[:5].astype(np.int64)
        (outcomes, left, unclued, recent), looks = columns[5:9], columns[9:]
        slots, channels = indices[:2]
        # By slots seen, so that an outage wipes nothing. Early counts fade fast, lest a good
        # channel's unlucky start keep it out for long.
        lifetime = min(MEMORY_PER_CHANNEL * max(count, 5), YOUTH * (self.seen + 20 * count))
        fade = math.exp((self.reviewed - self.seen) / lifetime)
        chances = self.chains.chances(*looks[:2])
        if self.phases.any:
            chances = self.phases.learn(slots, channels, chances, recent, outcomes, unclued, fade)
            periods = self.periods
            new = np.flatnonzero((periods > 0) & (periods != self.told))
            self.told[new] = periods[new]
            tell_period(self._problem, slot, new, periods[new])
        chances = self.clues.learn(indices[2:], channels, chances, outcomes, fade)
        self.phases.looks.add(slots, channels, outcomes, outcomes - chances)
        self._calibration.add(slot, chances, outcomes)
        changed = self.chains.learn(slot, channels, outcomes, left, looks, fade)
        self.reviewed, self._logged = self.seen, 0
        self.restarts += len(changed)
        tell_changes(self._problem, slot, changed)

    def adopt(self, former: Self, kept: Kept) -> None:
        if former._logged:
            former._learn(int(former.log[-1, 0]))
        super().adopt(former, kept)
        self.stay = [-1, 0, 0]
