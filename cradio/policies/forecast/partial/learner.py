"""Forecasts channels that are observed only when they are chosen, and explores them.

A forecast passes through three stages. The channel's Markov chain gives a first chance. The table
for the phase of its period may replace that, and then the cross-channel table may replace the
result. The chain weighs an observation by the share of the forecast that the tables left to it.
Otherwise it would credit the channel with the idle slots that only the tables had found.

Observations are logged as they come, and all three stages are fitted to them in batches.
"""

import math
from typing import Final, NamedTuple, Self

import numpy as np

from cradio.policies.base import Problem
from cradio.policies.forecast.calibration import Calibration
from cradio.policies.forecast.checkpointing import Checkpointed, KeptChannels
from cradio.policies.forecast.events import log_changes, log_periods
from cradio.policies.forecast.partial.chains import NEVER, Chains, Predictions
from cradio.policies.forecast.partial.cross_channel import CrossChannel
from cradio.policies.forecast.partial.phases import Phases
from cradio.policies.forecast.switching import Intervals, Outlook
from cradio.slot.arrays import Floats, Integers, Series

BATCH_SLOTS: Final = 128
"""Slots between batches. It doubles after MATURE_SLOTS, when each batch changes little."""
MATURE_SLOTS: Final = 20_000
STALE_BATCH_SLOTS: Final = 4
"""Slots between batches once busy observations have made a young chain's fit stale."""
EARLY_GROWTH: Final = 24
"""A young run has a batch whenever it has grown by one part in this many."""
MEMORY_PER_CHANNEL: Final = 2500
"""Counts decay by a factor of e in this many observed slots, times the number of channels."""
MEMORY_PER_AGE: Final = 3
"""That time is also at most this many times the run's age."""
CLEAR_LEAD: Final = 0.1
MAX_LEAD_SLOTS: Final = 32
"""A channel that leads by CLEAR_LEAD is kept without ranking for at most this many idle slots."""
_MAX_LOGGED: Final = 1024
_LOG_COLUMNS: Final = 13


class _Batch(NamedTuple):
    """The columns of the log, in the order in which a checkpoint stores them."""

    slots: Integers
    channels: Integers
    contexts: Integers
    """Three columns: what `CrossChannel.contexts` gave."""
    outcomes: Floats
    chain_weights: Floats
    """The share of each forecast that both tables left to the chain."""
    phase_weights: Floats
    """The share that the cross-channel table left to the two stages before it."""
    recent_errors: Floats
    """Those of the phase's cell, before the observation."""
    predictions: Predictions[Floats]
    """Four columns."""

    @classmethod
    def of(cls, log: Floats) -> "_Batch":
        slots, channels, *contexts = log.T[:5].astype(np.int64)
        outcomes, chain_weights, phase_weights, recent_errors, *predictions = log.T[5:]
        numbers = outcomes, chain_weights, phase_weights, recent_errors
        return cls(slots, channels, np.array(contexts), *numbers, Predictions(*predictions))


class PartialLearner(Checkpointed):
    CHANNEL_KEYS = {"told": "logged_periods"}
    OTHER_KEYS = {
        "log": "log",
        "seen": "slots_observed",
        "reviewed": "last_batch",
        "next_search": "next_search",
        "restarts": "restarts",
        "stay": "stay",
    }
    PART_KEYS = {"chains": "chains", "phases": "phases", "clues": "cross_channel"}

    def __init__(self, problem: Problem, calibration: Calibration) -> None:
        self._problem, self._calibration = problem, calibration
        self.chains = Chains(problem.channels)
        self.phases = Phases(problem.channels)
        self.cross_channel = CrossChannel(problem.channels)
        self.log = np.zeros((0, _LOG_COLUMNS))
        self.slots_observed = self.restarts = 0
        self.last_batch, self.next_search = 0, 64
        """Both count observed slots, as `slots_observed` does."""
        self.stay = [-1, 0, 0]
        """The present channel, its first slot, and the last slot for which it `keeps_lead`."""
        self.logged_periods = np.zeros(problem.channels, np.int16)
        """The period of each channel that was last written to the log."""

    @property
    def log(self) -> Floats:
        """A row for each observation since the last batch. `_Batch` names the columns."""
        return self._log[: self._logged]

    @log.setter
    def log(self, rows: Floats) -> None:
        room = np.zeros((_MAX_LOGGED + self._problem.channels, _LOG_COLUMNS))
        self._log, self._logged = np.concatenate([rows, room]), len(rows)

    @property
    def periods(self) -> Integers:
        return np.where(self.phases.confirmed, self.phases.periods, 0)

    # Forecasting

    def values(self, slot: int) -> Floats:
        """Each channel's optimistic chance, plus a premium for what observing it would teach."""
        values = self.chains.values(slot)
        if self.phases.active:
            values = self.phases.optimistic(self.phases.cells(slot), values)
        return self.cross_channel.optimistic(slot, values, (1 - self.chains.best_share) ** 2)

    def chances(self, slot: int) -> Floats:
        """Each channel's chance, without optimism."""
        chances = self.chains.chances(*self.chains.expect(slot))
        if self.phases.active:
            chances = self.phases.chances(self.phases.cells(slot), chances)
        return self.cross_channel.chances(slot, chances)

    def chances_after_idle(self, slot: int) -> Floats:
        """Each channel's chance in the slot after `slot`, given that it is idle in `slot`."""
        chances = self.chains.stay_chances
        if self.phases.active:
            chances = self.phases.chances(self.phases.cells(slot + 1), chances)
        return chances

    def outlook(self, slot: int, intervals: Intervals) -> Outlook:
        slots = slot + intervals.ahead
        chances, means, runs = self.chains.outlook(slots), self.chains.means, self.chains.idle_runs
        if self.phases.active:
            periods, means = self.periods, self.phases.means(means)
            phased = self.phases.optimistic(self.phases.cells(slots[:, None]).T, chances)
            phased = np.where(intervals.resolve(periods), phased, means[:, None])
            chances, runs = np.where(periods[:, None], phased, chances), runs * (periods == 0)
        return Outlook(chances, means * (self.chains.last_slot != NEVER), runs)

    def report(self, slot: int) -> Floats:
        """Each channel's chance in this slot, its mean, and its period; NaN if never observed."""
        figures = self.chances(slot), self.phases.means(self.chains.means), self.periods
        return np.where(self.chains.last_slot == NEVER, np.nan, figures)

    def keeps_lead(self, slot: int, channel: int) -> bool:
        return slot <= self.stay[2] and channel == self.stay[0] and self._was_idle(slot, channel)

    def note_choice(self, slot: int, channel: int, values: Series) -> None:
        """If a channel leads clearly after an idle slot, assume that it will after the next few.

        Without periods, the other channels' values only converge, and ever more slowly.
        """
        if channel != self.stay[0]:
            self.stay = [channel, slot, 0]
        elif (slots := min((slot - self.stay[1]) // 2, MAX_LEAD_SLOTS)) > 3 and (
            self._was_idle(slot, channel)
            and np.count_nonzero(values > values[channel] - CLEAR_LEAD) == 1
        ):
            self.stay[2] = slot + slots

    def _was_idle(self, slot: int, channel: int) -> bool:
        """Whether the channel was idle in the slot before, and no period can change the ranking."""
        chains = self.chains
        just_observed = chains.last_slot.item(channel) == slot - 1
        return just_observed and chains.last_outcome.item(channel) == 1 and not self.phases.active

    # Learning

    def observe_one(self, slot: int, channel: int, outcome: float) -> None:
        """`observe_many` for the chosen channel alone, on plain numbers, which are faster."""
        phases, contexts, recent = self.phases, self.cross_channel.contexts(slot), 0.0
        chain_weight = phase_weight = self.cross_channel.weight_left(contexts, channel)
        self.cross_channel.observe(slot, channel, (channel, outcome))
        if phases.active:
            cell = phases.cell(slot, channel)
            chain_weight *= phases.table.prior_weight.item(cell)
        predicted = self.chains.observe_one(slot, channel, outcome, chain_weight)
        if phases.active:
            recent = phases.observe_one(cell, predicted[0], outcome)
        row = slot, channel, *contexts, outcome, chain_weight, phase_weight, recent, *predicted
        self._log[self._logged] = row
        self._logged += 1
        self._end_slot(slot, stale=outcome < 0.5 and self.chains.count_busy(channel))

    def observe_many(
        self, slot: int, channels: Integers, outcomes: Floats, chosen: tuple[int, float] | None
    ) -> None:
        """`chosen` is the channel that the policy chose in this slot, and its outcome."""
        phases, contexts = self.phases, self.cross_channel.contexts(slot)
        recent: Floats | float = 0.0
        chain_weights = phase_weights = self.cross_channel.weights_left(contexts, channels)
        self.cross_channel.observe(slot, channels, chosen)
        if phases.active:
            cells = phases.cells(slot, channels)
            chain_weights = chain_weights * phases.table.prior_weight[cells]
        predicted = self.chains.observe_many(slot, channels, outcomes, chain_weights)
        if phases.active:
            recent = phases.observe_many(cells, predicted.belief, outcomes)
        row = slot, channels, *contexts, outcomes, chain_weights, phase_weights, recent, *predicted
        for column, each in enumerate(row):
            self._log[self._logged : self._logged + len(channels), column] = each
        self._logged += len(channels)
        self._end_slot(slot, stale=False)

    def _end_slot(self, slot: int, *, stale: bool) -> None:
        self.slots_observed = observed = self.slots_observed + 1
        usual = BATCH_SLOTS if observed < MATURE_SLOTS else 2 * BATCH_SLOTS
        wait = min(observed // EARLY_GROWTH, STALE_BATCH_SLOTS if stale else usual)
        if observed - self.last_batch > wait or self._logged >= _MAX_LOGGED:
            self._learn_batch(slot)
            if observed >= self.next_search or self.phases.harmful:
                self.phases.search()
                self.next_search = observed + min(observed // 3, 2048)

    def _learn_batch(self, slot: int) -> None:
        batch, count = _Batch.of(self.log), self._problem.channels
        slots, channels, outcomes = batch.slots, batch.channels, batch.outcomes
        # Counts decay by observed slots, so that an outage erases nothing. Early counts decay fast,
        # so that a good channel with an unlucky start is soon tried again.
        age = self.slots_observed + 20 * count
        lifetime = min(MEMORY_PER_CHANNEL * max(count, 5), MEMORY_PER_AGE * age)
        decay = math.exp((self.last_batch - self.slots_observed) / lifetime)
        chances = self.chains.chances(batch.predictions.belief, batch.predictions.shift)
        if self.phases.active:
            chances = self.phases.learn(
                slots, channels, chances, batch.recent_errors, outcomes, batch.phase_weights, decay
            )
            periods = self.periods
            new = np.flatnonzero((periods > 0) & (periods != self.logged_periods))
            self.logged_periods[new] = periods[new]
            log_periods(self._problem, slot, new, periods[new])
        chances = self.cross_channel.learn(batch.contexts, channels, chances, outcomes, decay)
        self.phases.observations.add(slots, channels, outcomes, outcomes - chances)
        self._calibration.add(slot, chances, outcomes)
        changed = self.chains.learn(
            slot, channels, outcomes, batch.chain_weights, batch.predictions, decay
        )
        self.last_batch, self._logged = self.slots_observed, 0
        self.restarts += len(changed)
        log_changes(self._problem, slot, changed)

    def adopt(self, former: Self, kept: KeptChannels) -> None:
        if former._logged:
            former._learn_batch(int(former.log[-1, 0]))
        super().adopt(former, kept)
        self.stay = [-1, 0, 0]
