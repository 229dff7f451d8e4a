"""Hands what the node hears to the learners, and each channel to the learner that suits it."""

from collections.abc import Mapping
from typing import Any, Final, Self

import numpy as np
from numpy.typing import NDArray

from cradio.policies.base import Problem
from cradio.policies.forecast.calibration import Calibration
from cradio.policies.forecast.history import heard_codes
from cradio.policies.forecast.mover import Outlook, Steps
from cradio.policies.forecast.narrow import Narrow
from cradio.policies.forecast.stored import Kept, Stored
from cradio.policies.forecast.wide import Wide
from cradio.policies.reporting import explain
from cradio.slot.arrays import Floats, Mask, Series
from cradio.slot.channels import UNKNOWN, States

SETTLED: Final = 32
"""Slots in a row with all channels well heard, or only the chosen, after which a learner rests."""
COVERED: Final = 0.45
"""The share of its recent slots in which a channel must be heard for `Wide` to forecast it."""
WELL_COVERED: Final = 0.55
"""The share that all channels need for `Narrow` to rest."""
_COVER_RATE: Final = 1 / 12
_EDGE_KEPT: Final = 1 - 1 / 1000
_UNKNOWN: Final = np.int8(UNKNOWN).tobytes()


class Sight(Stored):
    by_channel = ("cover", "edge")
    shared = ("slot", "pending", "whole", "alone", "seen", "next_report")
    parts = ("calibration",)

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        rewards = np.array(problem.rewards)
        self._outcomes = (rewards - rewards.min()) / (np.ptp(rewards) or 1)
        self._codes = np.append(heard_codes(self._outcomes), np.int8(0))  # UNKNOWN picks the last
        self.calibration = Calibration()
        self._wide: Wide | None = None
        self._narrow: Narrow | None = None
        """Each is made when it is first needed, so that a checkpoint holds only what is in use."""
        self.slot = 0
        """The last that was learned from."""
        self.pending: list[list[int]] = []
        """A slot's updates, as slot, channel and state. They wait, since `hear` may repeat them."""
        self.whole, self.alone = 0, SETTLED
        """Slots in a row in which all channels were well covered, and none but the chosen heard.
        `whole` passes SETTLED only while no cell is unknown; at twice that, `cover` is all 1."""
        self.seen, self.next_report = 0, 1000
        self.cover = np.zeros(problem.channels)
        self.edge = np.zeros(problem.channels)
        """By how much the squared errors of `Wide` have lately been less than those of `Narrow`."""

    @property
    def wide(self) -> Wide:
        self._wide = self._wide or Wide(self._problem, self.calibration)
        return self._wide

    @property
    def narrow(self) -> Narrow:
        self._narrow = self._narrow or Narrow(self._problem, self.calibration)
        return self._narrow

    def begin(self, slot: int) -> int:
        """Learn what earlier slots left. Returns the slot to forecast: never a past one."""
        if self.pending and self.pending[0][0] < slot:
            self._learn_pending()
        return slot if slot > self.slot else self.slot + 1

    def update(self, slot: int, channel: int, state: int) -> None:
        if self.begin(slot) == slot:
            self.pending.append([slot, channel, state])

    def hear(self, slot: int, states: States) -> None:
        if self.begin(slot) != slot:
            return
        if _UNKNOWN in states.tobytes():
            states = states.copy()
            for _, channel, state in self.pending:
                states[channel] = state
            if np.count_nonzero(known := states != UNKNOWN) > len(self.pending):
                self._hear_some(slot, states, known)
        elif self.whole >= 2 * SETTLED or not self.seen:
            self.whole, self.alone = 2 * SETTLED, 0
            self.wide.hear(slot, self._codes.take(states), None)
            self._end(slot)
        else:
            self._hear_some(slot, states, states != UNKNOWN)

    def hear_many(self, slot: int, states: States) -> Series:
        """Hear the first few of these whole rows, or none. Returns each one's `ranks` before it."""
        if self.begin(slot) != slot or self.pending or self.whole < 2 * SETTLED:
            return np.zeros((0, len(self.cover)), np.float32)
        count = min(self.wide.quiet_slots, self.next_report - self.seen)
        ranks = self.wide.hear_many(slot, self._codes.take(states[:count]))
        self.alone = 0
        self.seen += len(ranks) - 1
        self._end(slot + len(ranks) - 1)
        return ranks

    def _learn_pending(self) -> None:
        slot, channel, state = self.pending[0]
        if self.alone < SETTLED or len(self.pending) > 1:
            states = np.full(self._problem.channels, UNKNOWN, np.int8)
            for _, channel, state in self.pending:
                states[channel] = state
            self._hear_some(slot, states, states != UNKNOWN, more=False)
        else:
            outcome = self._outcomes.item(state)
            self.narrow.see(slot, channel, outcome, (channel, outcome))
            self._end(slot)

    def _hear_some(self, slot: int, states: States, known: Mask, *, more: bool = True) -> None:
        """`more` says whether it heard more than it chose."""
        if self.whole >= 2 * SETTLED:
            self.cover[:] = 1
        self.cover += _COVER_RATE * (known - self.cover)
        self.alone = 0 if more else min(self.alone + 1, SETTLED)
        if self.cover.min() < WELL_COVERED or self.alone == SETTLED:
            self.whole = 0
        else:
            self.whole = self.whole + 1 if known.all() else min(self.whole + 1, SETTLED)
        if self.whole >= SETTLED:
            self.wide.hear(slot, self._codes.take(states), known)
            self._end(slot)
            return
        channels = np.flatnonzero(known)
        outcomes = self._outcomes[states[channels]]
        if self.alone < SETTLED:
            if self.seen % 4 == 0:  # a sample of the slots is enough to tell the better learner
                wide, narrow = (each.chances(slot)[channels] for each in (self.wide, self.narrow))
                lead = (narrow - outcomes) ** 2 - (wide - outcomes) ** 2
                self.edge *= _EDGE_KEPT
                self.edge[channels] += lead * (self.cover[channels] > COVERED)
            self.wide.hear(slot, self._codes.take(states), known)
        clues = [(channel, self._outcomes.item(state)) for _, channel, state in self.pending]
        self.narrow.see(
            slot, channels, outcomes, max(clues, key=lambda each: each[1], default=None)
        )
        self._end(slot)

    def _end(self, slot: int) -> None:
        self.slot, self.pending = slot, []
        self.seen += 1
        if self.seen >= self.next_report:
            self.next_report += min(self.next_report * 9, 10**6)
            explain(
                self._problem,
                "checked its chances against what came",
                slot,
                calibration_error=self.calibration.error,
                brier_score=self.calibration.brier,
                heard_channels=self.covered,
            )

    def _by_wide(self) -> Mask:
        if self.whole >= SETTLED:
            return np.ones(len(self.cover), np.bool_)
        suited: Mask = (self.cover > COVERED) & (self.edge > -1) & (self.alone < SETTLED)
        return suited

    def holds(self, slot: int, channel: int) -> bool:
        """Whether the channel in use is sure to lead again, so that `ranks` can be spared."""
        return self.alone >= SETTLED and self.narrow.holds(slot, channel)

    def chose(self, slot: int, channel: int, ranks: NDArray[Any]) -> None:
        if self.alone >= SETTLED:
            self.narrow.chose(slot, channel, ranks)

    def ranks(self, slot: int) -> NDArray[Any]:
        """In the order of `values`, at less cost."""
        return self.wide.log_odds(slot) if self.whole >= SETTLED else self.values(slot)

    def values(self, slot: int) -> Floats:
        if self.whole >= SETTLED:
            return self.wide.chances(slot).astype(np.float64)
        values = self.narrow.values(slot)
        if self.alone < SETTLED:
            np.copyto(values, self.wide.chances(slot), where=self._by_wide())
        return values

    def outlook(self, slot: int, steps: Steps) -> Outlook:
        if self.alone >= SETTLED:
            return self.narrow.outlook(slot, steps)
        wide = self.wide.outlook(slot, steps)
        if self.whole >= SETTLED:
            return wide
        pairs = zip(wide, self.narrow.outlook(slot, steps), strict=True)
        return Outlook(*(np.where(self._by_wide(), one.T, other.T).T for one, other in pairs))

    def last_seen(self, channel: int) -> int:
        """The slot, or 0."""
        if self.whole >= SETTLED:
            return self.slot
        return max(int(self.narrow.chains.seen[channel]), int(self.cover[channel] > 0))

    @property
    def covered(self) -> int:
        return int(self._by_wide().sum())

    @property
    def restarts(self) -> int:
        return sum(each.restarts for each in (self._wide, self._narrow) if each)

    def report(self) -> Floats:
        """Each channel's chance in the next slot, its mean, and its period; NaN if never seen."""
        report = np.full((3, self._problem.channels), np.nan)
        if self._narrow:
            report[:] = self._narrow.report(self.slot + 1)
        if self._wide:
            np.copyto(report, self._wide.report(self.slot + 1), where=self._by_wide())
        return report

    def snapshot(self) -> dict[str, Any]:
        learners = {"wide": self._wide, "narrow": self._narrow}
        return super().snapshot() | {
            name: each and each.snapshot() for name, each in learners.items()
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        super().restore(snapshot)
        self._wide = self._narrow = None
        for name in ("wide", "narrow"):
            if snapshot[name]:
                getattr(self, name).restore(snapshot[name])

    def adopt(self, former: Self, kept: Kept) -> None:
        former.begin(former.pending[0][0] + 1 if former.pending else 0)
        super().adopt(former, kept)
        if former._wide:
            self.wide.adopt(former._wide, kept)
        if former._narrow:
            self.narrow.adopt(former._narrow, kept)
