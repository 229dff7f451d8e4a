"""Forecasts channels that are heard in most slots, by a logistic regression for each channel.

A slot costs one look-up of the inputs and one product with their weights. The weights are fitted
in batches, and the search for periods and predictors runs more rarely still. Both take the
channels a group at a time, so that no single slot bears much of the work.
"""

from collections.abc import Mapping
from typing import Any, Final, Self

import numpy as np

from cradio.policies.base import Problem
from cradio.policies.forecast.calibration import Calibration
from cradio.policies.forecast.checkpointing import Checkpointed, KeptChannels
from cradio.policies.forecast.events import log_changes, log_periods
from cradio.policies.forecast.full import search
from cradio.policies.forecast.full.features import BIAS, LEVEL, LagFeatures
from cradio.policies.forecast.full.history import Codes, History, decoded, guessed_codes
from cradio.policies.forecast.full.regression import Regression, logistic
from cradio.policies.forecast.switching import Intervals, Outlook
from cradio.sensing import periods
from cradio.slot.arrays import Integers, Mask, Series

BATCH: Final = 96
GROUP: Final = 64
"""The most channels that are fitted in the same slot."""
SEARCH_EVERY: Final = 4096
"""Slots between searches of a channel, once the run is old and while nothing changes."""
_SEARCH_CELLS: Final = 2**14
"""Channels x slots in one search."""
_PERIOD_SLOTS: Final = 4096
_FIT_SLOTS: Final = 2048
_GUESSED_SLOTS: Final = 64
_CHANGED: Final = 0.05
"""A channel has changed if the regression keeps less than this share of its past after a batch."""


class FullLearner(Checkpointed):
    CHANNEL_KEYS = {
        "learned_to": "learned_to",
        "level": "level",
        "moments": "moments",
        "search_at": "search_at",
        "changed_at": "changed_at",
        "periodic": "periodic",
    }
    OTHER_KEYS = {
        "heard": "slots_heard",
        "next_batch": "next_batch",
        "next_search": "next_search",
        "turn": "last_group",
        "restarts": "restarts",
    }
    PART_KEYS = {"history": "history", "taps": "lagged", "regression": "regression"}

    def __init__(self, problem: Problem, calibration: Calibration) -> None:
        self._problem, self._calibration, count = problem, calibration, problem.channels
        self.history = History(count)
        self.lagged = LagFeatures(self.history)
        self.regression = Regression(count, self.lagged.precisions, self.lagged.predictor_features)
        self._groups = np.array_split(np.arange(count), -(-count // GROUP))
        self.slots_heard = self.last_group = self.restarts = 0
        self.next_batch, self.next_search = 2, 32
        """These two, `search_at` and `changed_at` count heard slots, as `slots_heard` does."""
        self.learned_to = np.zeros(count, np.int64)
        """The last slot that each channel's regression has learned from."""
        self.search_at = np.zeros(count, np.int64)
        self.changed_at = np.zeros(count, np.int64)
        self.periodic = np.zeros(count, np.bool_)
        self.level = np.zeros(count, np.float32)
        """The feature LEVEL at the last batch."""
        self.moments = np.zeros((count, 4), np.float32)
        """Decaying sums over pairs of successive states: 1, x, x², and x times the x before."""
        self._input_weights = np.zeros(self.lagged.offsets.shape, np.float32)
        self._bias, self.mean, self._memory = np.zeros((3, count), np.float32)

    @property
    def periods(self) -> Integers:
        """Each channel's period, if the last search still found it, and otherwise 0."""
        periods: Integers = self.lagged.periods[:, 0] * self.periodic
        return periods

    def log_odds(self, slot: int) -> Series:
        if slot > self.history.last + 1:
            self.skip_to(slot - 1)
        return self._log_odds(self.lagged.inputs(slot))

    def _log_odds(self, inputs: Codes) -> Series:
        log_odds: Series = np.vecdot(inputs.astype(np.float32), self._input_weights)
        log_odds += self._bias
        return log_odds

    def chances(self, slot: int) -> Series:
        return logistic(self.log_odds(slot))

    def next_chances(self, slot: int, codes: Codes, known: Mask) -> Series:
        """The chances for the slot after `slot`, given that slot's `codes`. It changes nothing."""
        codes = np.where(known, codes, self._guesses(1)[:, 0])
        return logistic(self._log_odds(self.lagged.next_inputs(slot, codes)))

    def outlook(self, slot: int, intervals: Intervals) -> Outlook:
        """Each chance tends from this slot's to the usual one for its phase, as memory decays."""
        history, periods = self.history, self.periods.astype(np.int64)
        now, mean, memory = self.chances(slot), self.mean / 2 + 0.5, self._memory
        usual = np.repeat(mean[:, None], len(intervals.ahead), axis=1)
        runs = 1 / ((1 - mean) * (1 - memory) + 1e-6)
        if (rows := np.flatnonzero(periods)).size:
            back = periods[rows, None, None] * np.arange(1, 7)[:, None]
            lags = np.where(back < history.slots, back, back[:, :1])
            columns = history.column(slot) - lags + (intervals.ahead % periods[rows, None])[:, None]
            folded = decoded(history.cells[rows[:, None, None], columns])[0].mean(axis=1) / 2 + 0.5
            usual[rows] = np.where(intervals.resolve(periods[rows]), folded, usual[rows])
            memory, runs[rows] = np.where(periods, memory / 2, memory), 0
        chances = usual + (now - usual[:, 0])[:, None] * memory[:, None] ** intervals.ahead
        return Outlook(chances.clip(0, 1), mean, runs)

    def report(self, slot: int) -> Series:
        """Each channel's chance in this slot, its mean, and its period. It changes nothing."""
        chances = self.chances(min(slot, self.history.last + 1))
        return np.array([chances, self.mean / 2 + 0.5, self.periods])

    def skip_to(self, slot: int) -> None:
        """Nothing was heard up to `slot`, so guess that each channel tended to its mean."""
        self.history.skip_to(slot, self._guesses(min(slot - self.history.last, _GUESSED_SLOTS)))

    def _guesses(self, slots: int) -> Codes:
        mean, (last, _) = self.mean[:, None], decoded(self.history.recent(1))
        left = self._memory[:, None] ** np.arange(1, slots + 1, dtype=np.float32)
        return guessed_codes((mean + (last - mean) * left).clip(-1, 1))

    def hear(self, slot: int, codes: Codes, known: Mask | None) -> None:
        """`known` is None if every channel was heard."""
        if slot > self.history.last + 1:
            self.skip_to(slot - 1)
        if known is not None:
            codes = np.where(known, codes, self._guesses(1)[:, 0])
        self.history.write(slot, codes)
        self._count(slot, 1)

    @property
    def slots_until_refit(self) -> int:
        """How many slots can be heard before the weights may change."""
        return max(min(self.next_batch, self.next_search) - self.slots_heard, 1)

    def hear_many(self, slot: int, codes: Codes) -> Series:
        """Hear up to `slots_until_refit` complete rows. Returns what `log_odds` was before each.

        Every input has a lag of at least one slot, so writing all the rows first reveals nothing.
        """
        if slot > self.history.last + 1:
            self.skip_to(slot - 1)
        self.history.write_many(slot, codes)
        log_odds = self._log_odds(self.lagged.past_inputs(len(codes)))
        self._count(slot + len(codes) - 1, len(codes))
        return log_odds

    def _count(self, slot: int, heard: int) -> None:
        self.slots_heard += heard
        if self.slots_heard >= self.next_batch:
            self._learn(slot)
        elif self.slots_heard >= self.next_search:
            self._search(slot)

    def _learn(self, slot: int) -> None:
        groups, history = self._groups, self.history
        self.last_group = (self.last_group + 1) % len(groups)
        channels = groups[self.last_group]
        batch = min(max(self.slots_heard // 12, 4), BATCH)
        self.next_batch = self.slots_heard + max(
            batch // len(groups), 2 if self.slots_heard > BATCH else 1
        )
        slots = min(
            slot - int(self.learned_to[channels].min()), history.slots, self.lagged.max_lag, 512
        )
        values, known = decoded(history.recent(slots + 1)[channels])
        new = known[:, 1:] & (np.arange(slot - slots, slot) >= self.learned_to[channels, None])
        outcomes = values[:, 1:] / 2 + 0.5
        features = self.lagged.features(channels, slots)
        chances, kept = self.regression.learn(channels, features, outcomes, new)
        self._calibration.add(slot, chances[new], outcomes[new])
        self.learned_to[channels] = slot

        pairs = new & known[:, :-1]
        after = values[:, 1:] * pairs
        sums = pairs.sum(1), after.sum(1), np.vecdot(after, after), np.vecdot(after, values[:, :-1])
        decay = kept * np.exp(sums[0] / -2000)
        self.moments[channels] = self.moments[channels] * decay[:, None] + np.array(sums).T
        self.level[channels] = features[:, LEVEL, -1]
        self._prepare(channels)
        if kept.min() < _CHANGED:
            self._note_change(slot, channels[kept < _CHANGED])

    def _note_change(self, slot: int, channels: Integers) -> None:
        settled = channels[self.slots_heard - self.changed_at[channels] > 8 * BATCH]
        self.changed_at[settled] = self.slots_heard
        self.search_at[settled] = np.minimum(self.search_at[settled], self.slots_heard + 2 * BATCH)
        self.next_search = min(self.next_search, self.slots_heard + 2 * BATCH)
        self.restarts += len(settled)
        log_changes(self._problem, slot, settled)

    def _prepare(self, channels: Integers) -> None:
        """Derive the inputs' weights from the features', and each channel's mean and memory."""
        weights = self.regression.weights[channels]
        # The rounding of a matrix product could depend on how many channels it is given.
        blended = np.vecdot(weights[:, None], self.lagged.blend.T)
        self._input_weights[channels] = blended * self.lagged.scales[channels]
        self._bias[channels] = weights[:, BIAS] + weights[:, LEVEL] * self.level[channels]
        count, total, squares, products = self.moments[channels].T
        self.mean[channels] = mean = total / (count + 1)
        self._memory[channels] = ((products - total * mean) / (squares - total * mean + 1)).clip(
            -1, 1
        )

    def _search(self, slot: int) -> None:
        history, lagged = self.history, self.lagged
        span = min(history.slots, _PERIOD_SLOTS)
        due = np.argsort(self.search_at, kind="stable")[: min(_SEARCH_CELLS // span, GROUP // 2)]
        channels = np.sort(due[self.search_at[due] <= self.slots_heard])
        if len(channels):
            slots = min(history.slots, lagged.max_lag, _FIT_SLOTS)
            changed = self._find_periods(slot, channels, span)
            self._refit(changed, slots)
            predicted = self._find_predictors(slot, channels, slots)
            self._refit(predicted, slots)
            wait = np.clip((self.slots_heard - self.changed_at[channels]) // 2, 24, SEARCH_EVERY)
            wait[np.isin(channels, predicted)] //= 2
            self.search_at[channels] = self.slots_heard + wait
        rest = 2 if len(self._groups) == 1 else min(self.slots_heard // 32, 32)
        self.next_search = max(int(self.search_at.min()), self.slots_heard + rest)

    def _find_periods(self, slot: int, channels: Integers, span: int) -> Integers:
        values, known = decoded(self.history.recent(span)[channels])
        found = periods.peaks(periods.surprises(values, known), known).periods()
        former, self.periodic[channels] = self.lagged.periods[channels, 0], found > 0
        # A period that no longer shows is kept. Its weight tends to 0, and it may come back.
        new = (found > 0) & (found != former)
        log_periods(self._problem, slot, channels[new], found[new])
        self.lagged.periods[channels[new], 0] = found[new]
        return channels.compress(new)

    def _find_predictors(self, slot: int, channels: Integers, slots: int) -> Integers:
        lagged = self.lagged
        values, known = decoded(self.history.recent(slots)[channels])
        chances = self.regression.chances(channels, lagged.features(channels, slots))
        errors = periods.centred(values / 2 + 0.5 - chances, known)
        changed = set()
        if (
            lagged.periods.shape[1] > 1
            and (rows := np.flatnonzero(lagged.periods[channels, 0])).size
        ):
            second = periods.peaks(errors[rows], known[rows]).periods()
            new = (second > 0) & (second[:, None] != lagged.periods[channels[rows]]).all(axis=1)
            lagged.periods[channels[rows[new]], 1] = second[new]
            changed.update(channels[rows[new]].tolist())
        for score, channel, source, lag in search.predictors(
            self.history, channels, errors, lagged.max_lag
        ):
            if ((lagged.sources[channel] == source) & (lagged.lags[channel] == lag)).any():
                changed.add(channel)  # its weight is out of date
                continue
            held = self.regression.significance(channel, lagged.predictor_features) * (
                lagged.lags[channel] > 0
            )
            if score > held[place := held.argmin()]:
                lagged.sources[channel, place], lagged.lags[channel, place] = source, lag
                changed.add(channel)
        return np.array(sorted(changed), np.int64)

    def _refit(self, channels: Integers, slots: int) -> None:
        if len(channels):
            self.lagged.place(channels)
            values, known = decoded(self.history.recent(slots)[channels])
            features = self.lagged.features(channels, slots)
            self.regression.refit(channels, features, values / 2 + 0.5, known)
            self.learned_to[channels] = self.history.last
            self._prepare(channels)

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        super().restore(snapshot)
        self._rebuild()

    def adopt(self, former: Self, kept: KeptChannels) -> None:
        self.changed_at[:] = (
            former.slots_heard
        )  # new channels are searched as often as in a new run
        super().adopt(former, kept)
        self.next_search = 0
        self._rebuild()

    def _rebuild(self) -> None:
        every = np.arange(self._problem.channels)
        self.lagged.place(every)
        self._prepare(every)
