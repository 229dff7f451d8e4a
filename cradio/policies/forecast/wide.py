"""Forecasts channels that are heard in most slots.

A slot costs one look-up of the taps and one product with their weights. Learning comes in batches,
and the search for periods and leaders more rarely still. Both take the channels a group at a time,
so that no single slot bears much of the work.
"""

from collections.abc import Mapping
from typing import Any, Final, Self

import numpy as np

from cradio.policies.base import Problem
from cradio.policies.forecast import search
from cradio.policies.forecast.calibration import Calibration
from cradio.policies.forecast.history import Codes, History, decoded, guessed_codes
from cradio.policies.forecast.mover import Outlook, Steps
from cradio.policies.forecast.regression import Regression, logistic
from cradio.policies.forecast.reports import tell_changes, tell_period
from cradio.policies.forecast.stored import Kept, Stored
from cradio.policies.forecast.taps import BIAS, LEVEL, Taps
from cradio.sensing import periods
from cradio.slot.arrays import Integers, Mask, Series

BATCH: Final = 96
GROUP: Final = 64
"""Channels that learn in the same slot."""
SEARCH_EVERY: Final = 4096
"""Slots between searches of a channel, once the run is old and while nothing changes."""
_SEARCH_CELLS: Final = 2**14
_PERIOD_SLOTS: Final = 4096
_FIT_SLOTS: Final = 2048
_GUESSED_SLOTS: Final = 64
_CHANGED: Final = 0.05
"""A channel has changed if a batch leaves less than this of its past."""


class Wide(Stored):
    by_channel = ("learned_to", "level", "moments", "search_at", "changed_at", "periodic")
    shared = ("heard", "next_batch", "next_search", "turn", "restarts")
    parts = ("history", "taps", "regression")

    def __init__(self, problem: Problem, calibration: Calibration) -> None:
        self._problem, self._calibration, count = problem, calibration, problem.channels
        self.history = History(count)
        self.taps = Taps(self.history)
        self.regression = Regression(count, self.taps.precisions, self.taps.found)
        self._groups = np.array_split(np.arange(count), -(-count // GROUP))
        self.heard = self.turn = self.restarts = 0
        self.next_batch, self.next_search = 2, 32
        """These two, `search_at` and `changed_at` count the slots heard, not those gone by."""
        self.learned_to = np.zeros(count, np.int64)
        self.search_at = np.zeros(count, np.int64)
        self.changed_at = np.zeros(count, np.int64)
        self.periodic = np.zeros(count, np.bool_)
        self.level = np.zeros(count, np.float32)
        self.moments = np.zeros((count, 4), np.float32)
        """Fading sums over pairs of successive slots: 1, x, x squared, and x times the x before."""
        self._tap_weights = np.zeros(self.taps.offsets.shape, np.float32)
        self._bias, self.mean, self._memory = np.zeros((3, count), np.float32)

    @property
    def periods(self) -> Integers:
        """Each channel's period, if the last search still found it, and otherwise 0."""
        periods: Integers = self.taps.periods[:, 0] * self.periodic
        return periods

    def log_odds(self, slot: int) -> Series:
        if slot > self.history.last + 1:
            self.pass_over(slot - 1)
        return self._weighed(self.taps.cells(slot))

    def _weighed(self, cells: Codes) -> Series:
        log_odds: Series = np.vecdot(cells.astype(np.float32), self._tap_weights)
        log_odds += self._bias
        return log_odds

    def chances(self, slot: int) -> Series:
        return logistic(self.log_odds(slot))

    def outlook(self, slot: int, steps: Steps) -> Outlook:
        """What this slot has over the usual for its phase dies away, by the channel's memory."""
        history, periods = self.history, self.periods.astype(np.int64)
        now, mean, memory = self.chances(slot), self.mean / 2 + 0.5, self._memory
        usual = np.repeat(mean[:, None], len(steps.ahead), axis=1)
        runs = 1 / ((1 - mean) * (1 - memory) + 1e-6)
        if (rows := np.flatnonzero(periods)).size:
            back = periods[rows, None, None] * np.arange(1, 7)[:, None]
            lags = np.where(back < history.slots, back, back[:, :1])
            columns = history.column(slot) - lags + (steps.ahead % periods[rows, None])[:, None]
            folded = decoded(history.cells[rows[:, None, None], columns])[0].mean(axis=1) / 2 + 0.5
            usual[rows] = np.where(steps.resolve(periods[rows]), folded, usual[rows])
            memory, runs[rows] = np.where(periods, memory / 2, memory), 0
        chances = usual + (now - usual[:, 0])[:, None] * memory[:, None] ** steps.ahead
        return Outlook(chances.clip(0, 1), mean, runs)

    def report(self, slot: int) -> Series:
        """Each channel's chance in this slot, its mean, and its period. It changes nothing."""
        chances = self.chances(min(slot, self.history.last + 1))
        return np.array([chances, self.mean / 2 + 0.5, self.periods])

    def pass_over(self, slot: int) -> None:
        """Nothing was heard up to `slot`: guess that each channel fell back towards its mean."""
        self.history.skip_to(slot, self._guesses(min(slot - self.history.last, _GUESSED_SLOTS)))

    def _guesses(self, slots: int) -> Codes:
        mean, (last, _) = self.mean[:, None], decoded(self.history.recent(1))
        left = self._memory[:, None] ** np.arange(1, slots + 1, dtype=np.float32)
        return guessed_codes((mean + (last - mean) * left).clip(-1, 1))

    def hear(self, slot: int, codes: Codes, known: Mask | None) -> None:
        """`known` is None where all of them are."""
        if slot > self.history.last + 1:
            self.pass_over(slot - 1)
        if known is not None:
            codes = np.where(known, codes, self._guesses(1)[:, 0])
        self.history.write(slot, codes)
        self._count(slot, 1)

    @property
    def quiet_slots(self) -> int:
        """How many can be heard before the weights may change."""
        return max(min(self.next_batch, self.next_search) - self.heard, 1)

    def hear_many(self, slot: int, codes: Codes) -> Series:
        """Up to `quiet_slots` whole rows. Returns what `log_odds` was before each.

        Every tap lies at least a slot back, so rows that are written early cannot be seen early.
        """
        if slot > self.history.last + 1:
            self.pass_over(slot - 1)
        self.history.write_many(slot, codes)
        log_odds = self._weighed(self.taps.last_cells(len(codes)))
        self._count(slot + len(codes) - 1, len(codes))
        return log_odds

    def _count(self, slot: int, heard: int) -> None:
        self.heard += heard
        if self.heard >= self.next_batch:
            self._learn(slot)
        elif self.heard >= self.next_search:
            self._search(slot)

    def _learn(self, slot: int) -> None:
        groups, history = self._groups, self.history
        self.turn = (self.turn + 1) % len(groups)
        channels = groups[self.turn]
        batch = min(max(self.heard // 12, 4), BATCH)
        self.next_batch = self.heard + max(batch // len(groups), 2 if self.heard > BATCH else 1)
        slots = min(
            slot - int(self.learned_to[channels].min()), history.slots, self.taps.reach, 512
        )
        values, known = decoded(history.recent(slots + 1)[channels])
        new = known[:, 1:] & (np.arange(slot - slots, slot) >= self.learned_to[channels, None])
        outcomes = values[:, 1:] / 2 + 0.5
        features = self.taps.features(channels, slots)
        chances, kept = self.regression.learn(channels, features, outcomes, new)
        self._calibration.add(slot, chances[new], outcomes[new])
        self.learned_to[channels] = slot

        pairs = new & known[:, :-1]
        after = values[:, 1:] * pairs
        sums = pairs.sum(1), after.sum(1), np.vecdot(after, after), np.vecdot(after, values[:, :-1])
        fade = kept * np.exp(sums[0] / -2000)
        self.moments[channels] = self.moments[channels] * fade[:, None] + np.array(sums).T
        self.level[channels] = features[:, LEVEL, -1]
        self._prepare(channels)
        if kept.min() < _CHANGED:
            self._note_change(slot, channels[kept < _CHANGED])

    def _note_change(self, slot: int, channels: Integers) -> None:
        settled = channels[self.heard - self.changed_at[channels] > 8 * BATCH]
        self.changed_at[settled] = self.heard
        self.search_at[settled] = np.minimum(self.search_at[settled], self.heard + 2 * BATCH)
        self.next_search = min(self.next_search, self.heard + 2 * BATCH)
        self.restarts += len(settled)
        tell_changes(self._problem, slot, settled)

    def _prepare(self, channels: Integers) -> None:
        """Work out what a slot needs from what was learned."""
        weights = self.regression.weights[channels]
        # Not a matrix product, whose rounding may depend on how many channels it is given.
        blended = np.vecdot(weights[:, None], self.taps.blend.T)
        self._tap_weights[channels] = blended * self.taps.scales[channels]
        self._bias[channels] = weights[:, BIAS] + weights[:, LEVEL] * self.level[channels]
        count, total, squares, products = self.moments[channels].T
        self.mean[channels] = mean = total / (count + 1)
        self._memory[channels] = ((products - total * mean) / (squares - total * mean + 1)).clip(
            -1, 1
        )

    def _search(self, slot: int) -> None:
        history, taps = self.history, self.taps
        span = min(history.slots, _PERIOD_SLOTS)
        due = np.argsort(self.search_at, kind="stable")[: min(_SEARCH_CELLS // span, GROUP // 2)]
        channels = np.sort(due[self.search_at[due] <= self.heard])
        if len(channels):
            slots = min(history.slots, taps.reach, _FIT_SLOTS)
            changed = self._find_periods(slot, channels, span)
            self._refit(changed, slots)
            linked = self._find_leads(slot, channels, slots)
            self._refit(linked, slots)
            wait = np.clip((self.heard - self.changed_at[channels]) // 2, 24, SEARCH_EVERY)
            wait[np.isin(channels, linked)] //= 2
            self.search_at[channels] = self.heard + wait
        rest = 2 if len(self._groups) == 1 else min(self.heard // 32, 32)
        self.next_search = max(int(self.search_at.min()), self.heard + rest)

    def _find_periods(self, slot: int, channels: Integers, span: int) -> Integers:
        values, known = decoded(self.history.recent(span)[channels])
        found = periods.peaks(periods.surprises(values, known), known).periods()
        former, self.periodic[channels] = self.taps.periods[channels, 0], found > 0
        # A period that has faded costs nothing but a weight near 0, and may well come back.
        new = (found > 0) & (found != former)
        tell_period(self._problem, slot, channels[new], found[new])
        self.taps.periods[channels[new], 0] = found[new]
        return channels.compress(new)

    def _find_leads(self, slot: int, channels: Integers, slots: int) -> Integers:
        taps = self.taps
        values, known = decoded(self.history.recent(slots)[channels])
        chances = self.regression.chances(channels, taps.features(channels, slots))
        errors = periods.centred(values / 2 + 0.5 - chances, known)
        changed = set()
        if taps.periods.shape[1] > 1 and (rows := np.flatnonzero(taps.periods[channels, 0])).size:
            second = periods.peaks(errors[rows], known[rows]).periods()
            new = (second > 0) & (second[:, None] != taps.periods[channels[rows]]).all(axis=1)
            taps.periods[channels[rows[new]], 1] = second[new]
            changed.update(channels[rows[new]].tolist())
        for score, channel, source, lag in search.leads(self.history, channels, errors, taps.reach):
            if ((taps.sources[channel] == source) & (taps.lags[channel] == lag)).any():
                changed.add(channel)  # its weight is out of date
                continue
            worth = self.regression.worth(channel, taps.found) * (taps.lags[channel] > 0)
            if score > worth[place := worth.argmin()]:
                taps.sources[channel, place], taps.lags[channel, place] = source, lag
                changed.add(channel)
        return np.array(sorted(changed), np.int64)

    def _refit(self, channels: Integers, slots: int) -> None:
        if len(channels):
            self.taps.place(channels)
            values, known = decoded(self.history.recent(slots)[channels])
            features = self.taps.features(channels, slots)
            self.regression.refit(channels, features, values / 2 + 0.5, known)
            self.learned_to[channels] = self.history.last
            self._prepare(channels)

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        super().restore(snapshot)
        self._rebuild()

    def adopt(self, former: Self, kept: Kept) -> None:
        self.changed_at[:] = former.heard  # new channels are searched as often as in a new run
        super().adopt(former, kept)
        self.next_search = 0
        self._rebuild()

    def _rebuild(self) -> None:
        every = np.arange(self._problem.channels)
        self.taps.place(every)
        self._prepare(every)
