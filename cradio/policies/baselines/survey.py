"""Measure every channel once, then stay on the best for good, as access points do.

>>> from cradio import policies
>>> survey = policies.create("survey:slots=1", channels=3)
>>> for slot, state in enumerate([0, 1, 0], start=1):
...     survey.update(slot, survey.select(slot), state)
>>> survey.select(4), survey.phase
(1, 'stay')
"""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from pydantic import Field

from cradio.policies.base import Event, Problem
from cradio.policies.baselines.baseline import Baseline
from cradio.settings.section import Section
from cradio.slot.channels import States


class Survey(Baseline):
    class Options(Section):
        slots: int = Field(20, ge=1, le=10**12)
        """The length of each channel's measurement."""

    bulk = True

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self.phase = "survey"
        self._channel, self._left = 0, options.slots

    def select(self, slot: int) -> int:
        if self.phase == "survey" and not self._left:
            self._move_on(slot)
        return self._channel

    def update(self, slot: int, channel: int, state: int) -> None:
        Baseline.update(self, slot, channel, state)
        self._left = max(self._left - 1, 0)

    def update_many(self, slot: int, channel: int, states: States) -> int:
        taken = self._update_all(channel, states[: self._left or None])
        self._left = max(self._left - taken, 0)
        return taken

    def _give_up(self, channel: int) -> None:
        self._left = 0

    def _move_on(self, slot: int) -> None:
        later = range(self._channel + 1, self.problem.channels)
        due = next((each for each in later if sum(self._seen[each]) < self.options.slots), None)
        if due is not None or not self._observations:  # with no data at all, survey again
            self._channel, self._left = due or 0, self.options.slots
            return
        self._gaps.unresponsive.clear()
        self.phase, self._channel = "stay", self._highest_mean(slot)
        if self.problem.explain:
            fields = {"channel": self._channel, "mean": round(self._means().item(self._channel), 4)}
            self.problem.explain(Event("staying: this mean was the survey's highest", slot, fields))

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"stay": [self._channel, self._left]}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        super().restore(snapshot)
        self._channel, self._left = snapshot["stay"]

    def adopt(self, former: Self, origins: Sequence[int | None]) -> None:
        """Only the channels that lack a measurement are surveyed."""
        super().adopt(former, origins)
        self._channel, self._left = -1, 0
