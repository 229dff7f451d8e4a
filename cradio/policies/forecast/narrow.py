"""Forecasts channels that are seen only when they are chosen, and explores them.

A channel's chain gives a first chance. Tables may then replace it: by the phase of the channel's
period, by what the slot before showed, and by the channel that was idle a few slots ago. The chain
learns only from what the tables leave to it, or it would take their hits for the channel's nature.
"""

import math
from typing import Final, Self

import numpy as np

from cradio.policies.base import Problem
from cradio.policies.forecast.calibration import Calibration
from cradio.policies.forecast.chains import NEVER, Chains, Some
from cradio.policies.forecast.history import History
from cradio.policies.forecast.phases import Phases
from cradio.policies.forecast.stored import Kept, Stored
from cradio.policies.forecast.table import Table
from cradio.policies.reporting import explain
from cradio.sensing.periods import Integers
from cradio.simulation.chains import Floats

BATCH: Final = 96
LINKED_CHANNELS: Final = 64
"""With more, a look a slot cannot find which channel tells of which."""
MEMORY_PER_CHANNEL: Final = 2500
"""What was learned fades by a factor of e in this many slots seen, times the channels."""
_RECENTLY: Final = 4
"""Slots for which the channel last found idle is a clue."""
_MOST_LOOKS: Final = 1024
_COLUMNS: Final = 10


class Narrow(Stored):
    by_channel = ("told",)
    shared = ("log", "seen", "reviewed", "next_search", "before", "found_idle", "restarts")
    parts = ("chains", "phases", "links")

    def __init__(self, problem: Problem, history: History, calibration: Calibration) -> None:
        self._problem, self._calibration = problem, calibration
        self._count = count = problem.channels
        self._linked = 1 < count <= LINKED_CHANNELS
        self.chains, self.phases = Chains(count), Phases(history)
        self.links = Table(3 * count * count * self._linked, 0.01)
        """By clue and channel. The clues: a channel busy in the slot before, idle in it, and
        the last one found idle, a little earlier."""
        self.log = np.zeros((0, _COLUMNS))
        self.seen = self.reviewed = self.restarts = 0
        self.next_search = 48
        self.before = [NEVER, 0]
        self.found_idle = [NEVER, 0]
        """Each a slot, and where the row of its clue starts in `links`."""
        self.told = np.zeros(count, np.int64)
        """The period that was last logged."""

    @property
    def log(self) -> Floats:
        """The looks since the last batch."""
        return self._log[: self._logged]

    @log.setter
    def log(self, rows: Floats) -> None:
        self._log = np.concatenate([rows, np.zeros((_MOST_LOOKS + self._count, _COLUMNS))])
        self._logged = len(rows)

    def _clues(self, slot: int) -> tuple[int, int]:
        """Where their rows start, or -1."""
        return (
            self.before[1] if slot - self.before[0] == 1 else -1,
            self.found_idle[1] if 1 < slot - self.found_idle[0] <= _RECENTLY else -1,
        )

    def values(self, slot: int) -> Floats:
        """Each channel's chance, with hope and with a premium for what a look would tell."""
        return self._corrected(slot, self.chains.values(slot))

    def _corrected(self, slot: int, values: Floats) -> Floats:
        if self.phases.any:
            cells, table = self.phases.cells(slot), self.phases.table
            values = values * table.keep[cells] + table.add[cells]
        for start in self._clues(slot):
            if start >= 0:
                end = start + self._count
                values = values * self.links.keep[start:end] + self.links.add[start:end]
        return values

    def chances(self, slot: int) -> Floats:
        chances = self.chains.chances(*self.chains.expect(slot, slice(None)))
        chances = self.phases.table.chances(self.phases.cells(slot), chances)
        for start in self._clues(slot):
            if start >= 0:
                chances = self.links.chances(start + np.arange(self._count), chances)
        return chances

    def outlook(self, slot: int, ahead: Integers) -> Floats:
        chances = self.chains.outlook(slot + ahead)
        if self.phases.any:
            cells, table = self.phases.cells((slot + ahead)[:, None]).T, self.phases.table
            chances = chances * table.keep[cells] + table.add[cells]
        return chances

    def see(
        self, slot: int, channels: Some, outcomes: Some, clue: tuple[int, float] | None
    ) -> None:
        """Of one channel or an array of them. `clue` is the chosen one, and its outcome."""
        clues = self._clues(slot)
        left: Some = 1.0
        if self.phases.any:
            left = self.phases.table.keep[self.phases.cells(slot, channels)]
        for start in clues:
            if start >= 0:
                left = left * self.links.keep[start + channels]
        row = (
            slot,
            channels,
            outcomes,
            left,
            *clues,
            *self.chains.look(slot, channels, outcomes, left),
        )
        if isinstance(channels, int):
            self._log[self._logged] = row
            self._logged += 1
        else:
            for column, each in enumerate(row):
                self._log[self._logged : self._logged + len(channels), column] = each
            self._logged += len(channels)
        if clue and self._linked:
            count, idle = self._count, clue[1] > 0.5
            self.before = [slot, (idle * count + clue[0]) * count]
            if idle:
                self.found_idle = [slot, (2 * count + clue[0]) * count]
        self.seen += 1
        if self.seen - self.reviewed > min(self.seen // 24, BATCH) or self._logged >= _MOST_LOOKS:
            self._learn(slot)
        elif self.seen >= self.next_search:
            self.phases.search()
            self.next_search = self.seen + min(self.seen // 4, 2048)

    def _learn(self, slot: int) -> None:
        columns, count = self.log.T, self._count
        outcomes, left, looks = columns[2], columns[3], columns[6:]
        slots, channels, *clues = columns[[0, 1, 4, 5]].astype(np.int64)
        # By slots seen, so that an outage wipes nothing. Early counts fade fast, lest a good
        # channel's unlucky start keep it out for long.
        lifetime = min(MEMORY_PER_CHANNEL * max(count, 5), 3 * (self.seen + 20 * count))
        fade = math.exp((self.reviewed - self.seen) / lifetime)
        chances = self.chains.chances(*looks[:2])
        if self.phases.any:
            chances = self.phases.learn(slots, channels, chances, outcomes, fade)
            self._tell_periods(slot)
        if self._linked:
            lessons = []
            for starts in clues:
                # That an idle channel stays idle is for its chain to learn.
                rows = np.flatnonzero((starts >= 0) & (starts != (count + channels) * count))
                lessons.append(
                    (cells := starts[rows] + channels[rows], chances[rows], outcomes[rows])
                )
                chances[rows] = self.links.chances(cells, chances[rows])
            cells, given, came = map(np.concatenate, zip(*lessons, strict=True))
            self.links.learn(cells, given, came, fade)
        self._calibration.add(slot, chances, outcomes)
        changed = self.chains.learn(slot, channels, outcomes, left, looks, fade)
        self.reviewed, self._logged = self.seen, 0
        if len(changed):
            self.restarts += len(changed)
            message = "relearning: the channel no longer follows its forecast"
            explain(self._problem, message, slot, channel=int(changed[0]), others=len(changed) - 1)

    def _tell_periods(self, slot: int) -> None:
        proven = self.phases.proven
        for channel in np.flatnonzero((proven > 0) & (proven != self.told)).tolist():
            self.told[channel] = period = int(proven[channel])
            explain(self._problem, "found a period", slot, channel=channel, slots=period)

    def adopt(self, former: Self, kept: Kept) -> None:
        """The last few looks, which no batch has learned from yet, are left behind."""
        self.chains.adopt(former.chains, kept)
        self.phases.adopt(former.phases, kept)
        self.told[kept.new] = former.told[kept.old]
        self.seen = self.reviewed = self.next_search = former.seen
        self.restarts = former.restarts
        if self._linked and former._linked:
            mine, theirs = (
                each.links.cells.reshape(3, each._count, -1, 3) for each in (self, former)
            )
            mine[:, kept.new[:, None], kept.new] = theirs[:, kept.old[:, None], kept.old]
            self.links.trusted = former.links.trusted
            self.links.prepare()
