"""Passes each slot's observations to the two learners, and picks the better one for each channel.

What the source has lately heard puts the router in one of three modes:

- Full: every channel is heard in most slots. Only `FullLearner` runs.
- Partial: nothing but the chosen channels is heard. Only `PartialLearner` runs.
- Mixed: anything between. Both run, and a channel is forecast by `FullLearner` if it is heard
  often enough and that learner has not done worse on it.
"""

from collections.abc import Mapping
from typing import Any, Final, Self

import numpy as np

from cradio.policies.base import Problem
from cradio.policies.forecast.calibration import Calibration
from cradio.policies.forecast.checkpointing import Checkpointed, KeptChannels
from cradio.policies.forecast.full.history import observed_codes
from cradio.policies.forecast.full.learner import FullLearner
from cradio.policies.forecast.partial.learner import PartialLearner
from cradio.policies.forecast.switching import Intervals, Outlook
from cradio.policies.reporting import explain
from cradio.slot.arrays import Floats, Integers, Mask, Series
from cradio.slot.channels import UNKNOWN, States

MODE_SLOTS: Final = 32
"""Slots in a row that must suit the full or the partial mode before the router enters it."""
COMPLETE_SLOTS: Final = 2 * MODE_SLOTS
"""After a `full_streak` this long, coverage is taken as 1 and is no longer tracked."""
CHANNEL_COVERAGE: Final = 0.45
"""The coverage that a channel needs for `FullLearner` to forecast it in the mixed mode."""
FULL_COVERAGE: Final = 0.55
"""The coverage that every channel needs for the full mode."""
_COVERAGE_RATE: Final = 1 / 12
_ADVANTAGE_DECAY: Final = 1 - 1 / 1000
_UNKNOWN_BYTE: Final = np.int8(UNKNOWN).tobytes()


class Router(Checkpointed):
    CHANNEL_KEYS = {"cover": "coverage", "edge": "full_advantage"}
    OTHER_KEYS = {
        "slot": "slot",
        "pending": "pending",
        "whole": "full_streak",
        "alone": "partial_streak",
        "seen": "slots_learned",
        "next_report": "next_report",
    }
    PART_KEYS = {"calibration": "calibration"}

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        rewards = np.array(problem.rewards)
        self._outcomes = (rewards - rewards.min()) / (np.ptp(rewards) or 1)
        # UNKNOWN is -1, and so indexes the last code.
        self._codes = np.append(observed_codes(self._outcomes), np.int8(0))
        self.calibration = Calibration()
        # A learner is made when it is first needed, so that a checkpoint holds only what is in use.
        self._full: FullLearner | None = None
        self._partial: PartialLearner | None = None
        self.slot = 0
        """The last slot that was learned from."""
        self.pending: list[list[int]] = []
        """This slot's updates, as [slot, channel, state]. They wait, as `hear` may repeat them."""
        self.full_streak = 0
        """Slots in a row in which every channel had FULL_COVERAGE. It counts past MODE_SLOTS only
        while every channel is heard in every slot."""
        self.partial_streak = MODE_SLOTS
        """Slots in a row in which only the chosen channels were heard, up to MODE_SLOTS."""
        self.slots_learned = 0
        self.next_report = 1000
        self.coverage = np.zeros(problem.channels)
        """The share of recent slots in which each channel was heard."""
        self.full_advantage = np.zeros(problem.channels)
        """A decaying sum of the squared errors of `PartialLearner` less those of `FullLearner`."""

    @property
    def full(self) -> FullLearner:
        self._full = self._full or FullLearner(self._problem, self.calibration)
        return self._full

    @property
    def partial(self) -> PartialLearner:
        self._partial = self._partial or PartialLearner(self._problem, self.calibration)
        return self._partial

    @property
    def _full_mode(self) -> bool:
        return self.full_streak >= MODE_SLOTS

    @property
    def _partial_mode(self) -> bool:
        return self.partial_streak >= MODE_SLOTS

    # Learning

    def begin(self, slot: int) -> int:
        """Learn from the updates of earlier slots. Returns the slot to forecast."""
        if self.pending and self.pending[0][0] < slot:
            self._learn_pending()
        return slot if slot > self.slot else self.slot + 1

    def update(self, slot: int, channel: int, state: int) -> None:
        if self.begin(slot) == slot:
            self.pending.append([slot, channel, state])

    def hear(self, slot: int, states: States) -> None:
        if self.begin(slot) != slot:
            return
        if _UNKNOWN_BYTE in states.tobytes():
            states = self._with_pending(states.copy())
            if np.count_nonzero(states != UNKNOWN) > len(self.pending):
                self._learn(slot, states, only_chosen=False)
        elif self.full_streak >= COMPLETE_SLOTS or not self.slots_learned:
            self.full_streak, self.partial_streak = COMPLETE_SLOTS, 0
            self.full.hear(slot, self._codes.take(states), None)
            self._end(slot)
        else:
            self._learn(slot, states, only_chosen=False)

    def hear_many(self, slot: int, states: States) -> Series:
        """Learn from the first few rows, or none. Returns what `ranks` was before each of them."""
        if self.begin(slot) != slot or self.pending or self.full_streak < COMPLETE_SLOTS:
            return np.zeros((0, self._problem.channels), np.float32)
        count = min(self.full.slots_until_refit, self.next_report - self.slots_learned)
        ranks = self.full.hear_many(slot, self._codes.take(states[:count]))
        self.partial_streak = 0
        self.slots_learned += len(ranks) - 1
        self._end(slot + len(ranks) - 1)
        return ranks

    def _with_pending(self, states: States) -> States:
        for _, channel, state in self.pending:
            states[channel] = state
        return states

    def _learn_pending(self) -> None:
        """Learn from a slot in which `hear` added nothing to the updates."""
        slot, channel, state = self.pending[0]
        if self._partial_mode and len(self.pending) == 1:
            self.partial.observe_one(slot, channel, self._outcomes.item(state))
            self._end(slot)
        else:
            nothing = np.full(self._problem.channels, UNKNOWN, np.int8)
            self._learn(slot, self._with_pending(nothing), only_chosen=True)

    def _learn(self, slot: int, states: States, *, only_chosen: bool) -> None:
        known = states != UNKNOWN
        self._follow_mode(known, only_chosen)
        if self._full_mode:
            self.full.hear(slot, self._codes.take(states), known)
        else:
            channels = np.flatnonzero(known)
            outcomes = self._outcomes[states[channels]]
            if not self._partial_mode:
                if self.slots_learned % 4 == 0:  # a sample of the slots is enough for this
                    self._compare_learners(slot, channels, outcomes)
                self.full.hear(slot, self._codes.take(states), known)
            chosen = [(channel, self._outcomes.item(state)) for _, channel, state in self.pending]
            best_chosen = max(chosen, key=lambda each: each[1], default=None)
            self.partial.observe_many(slot, channels, outcomes, best_chosen)
        self._end(slot)

    def _follow_mode(self, known: Mask, only_chosen: bool) -> None:
        if self.full_streak >= COMPLETE_SLOTS:
            self.coverage[:] = 1
        self.coverage += _COVERAGE_RATE * (known - self.coverage)
        self.partial_streak = min(self.partial_streak + 1, MODE_SLOTS) if only_chosen else 0
        if self.coverage.min() < FULL_COVERAGE or self._partial_mode:
            self.full_streak = 0
        elif known.all():
            self.full_streak += 1
        else:
            self.full_streak = min(self.full_streak + 1, MODE_SLOTS)

    def _compare_learners(self, slot: int, channels: Integers, outcomes: Floats) -> None:
        full, partial = self.full.chances(slot)[channels], self.partial.chances(slot)[channels]
        advantage = (partial - outcomes) ** 2 - (full - outcomes) ** 2
        self.full_advantage *= _ADVANTAGE_DECAY
        self.full_advantage[channels] += advantage * (self.coverage[channels] > CHANNEL_COVERAGE)

    def _end(self, slot: int) -> None:
        self.slot, self.pending = slot, []
        self.slots_learned += 1
        if self.slots_learned >= self.next_report:
            self.next_report += min(self.next_report * 9, 10**6)
            explain(
                self._problem,
                "checked its chances against what came",
                slot,
                calibration_error=self.calibration.error,
                brier_score=self.calibration.brier,
                heard_channels=self.heard_channels,
            )

    # Forecasting

    def _uses_full(self) -> Mask:
        """The channels that `FullLearner` forecasts."""
        if self._full_mode or self._partial_mode:
            return np.full(self._problem.channels, self._full_mode)
        return (self.coverage > CHANNEL_COVERAGE) & (self.full_advantage > -1)

    def keeps_lead(self, slot: int, channel: int) -> bool:
        """Whether the present channel is sure to rank first again, without a call to `ranks`."""
        return self._partial_mode and self.partial.keeps_lead(slot, channel)

    def note_choice(self, slot: int, channel: int, ranks: Series) -> None:
        if self._partial_mode:
            self.partial.note_choice(slot, channel, ranks)

    def ranks(self, slot: int) -> Series:
        """Numbers in the same order as `values`, which may be cheaper to compute."""
        return self.full.log_odds(slot) if self._full_mode else self.values(slot)

    def values(self, slot: int) -> Floats:
        if self._full_mode:
            return self.full.chances(slot).astype(np.float64)
        values = self.partial.values(slot)
        if not self._partial_mode:
            np.copyto(values, self.full.chances(slot), where=self._uses_full())
        return values

    def next_chances(self, slot: int, states: States) -> Floats | None:
        """For the channels that are idle in `states`, the chance of idle in the slot after `slot`.

        It changes nothing, and so returns None if no learner is ready for `slot`.
        """
        partial = None
        if self._partial and not self._full_mode:
            partial = self._partial.chances_after_idle(slot)
        if self._partial_mode or not self._full or self._full.history.last != slot - 1:
            return partial
        full = self._full.next_chances(slot, self._codes.take(states), states != UNKNOWN)
        if partial is None:
            return full.astype(np.float64)
        return np.where(self._uses_full(), full, partial)

    def outlook(self, slot: int, intervals: Intervals) -> Outlook:
        if self._partial_mode:
            return self.partial.outlook(slot, intervals)
        full = self.full.outlook(slot, intervals)
        if self._full_mode:
            return full
        partial, uses_full = self.partial.outlook(slot, intervals), self._uses_full()
        return Outlook(
            np.where(uses_full[:, None], full.chances, partial.chances),
            np.where(uses_full, full.means, partial.means),
            np.where(uses_full, full.runs, partial.runs),
        )

    def last_heard(self, channel: int) -> int:
        """The last slot in which the channel was heard, or 0 if it never was."""
        if self._full_mode:
            return self.slot
        return max(int(self.partial.chains.last_slot[channel]), int(self.coverage[channel] > 0))

    @property
    def heard_channels(self) -> int:
        return int(self._uses_full().sum())

    @property
    def restarts(self) -> int:
        return sum(each.restarts for each in (self._full, self._partial) if each)

    def report(self) -> Floats:
        """Each channel's chance in the next slot, its mean, and its period; NaN if never heard."""
        report = np.full((3, self._problem.channels), np.nan)
        if self._partial:
            report[:] = self._partial.report(self.slot + 1)
        if self._full:
            np.copyto(report, self._full.report(self.slot + 1), where=self._uses_full())
        return report

    # Checkpoints

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {
            "wide": self._full.snapshot() if self._full else None,
            "narrow": self._partial.snapshot() if self._partial else None,
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        super().restore(snapshot)
        self._full = self._partial = None
        if snapshot["wide"]:
            self.full.restore(snapshot["wide"])
        if snapshot["narrow"]:
            self.partial.restore(snapshot["narrow"])

    def adopt(self, former: Self, kept: KeptChannels) -> None:
        if former.pending:
            former._learn_pending()
        super().adopt(former, kept)
        if former._full:
            self.full.adopt(former._full, kept)
        if former._partial:
            self.partial.adopt(former._partial, kept)
