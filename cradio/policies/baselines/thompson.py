"""Thompson sampling (Thompson, 1933), which takes slots to be independent.

Each channel's mean has a Beta posterior, uniform at first. In each slot, draw from every posterior
and take the highest. Rewards are scaled to [0, 1], and one in between counts as part of a success.

A posterior moves only when its channel is played. So draws are made for many slots at once, and
only the channels played since then are drawn again in each slot. Choices keep their distribution.

In a long stay, bulk play draws many such rounds in one call, as if the stay went on. Where the
draws say that it ends, the generator is rewound to that round, so no decision changes.

>>> from cradio import policies
>>> thompson = policies.create("thompson", channels=2, seed=1)
>>> for slot in range(1, 101):
...     channel = thompson.select(slot)
...     thompson.update(slot, channel, state=channel)  # 0 is always busy, 1 always idle
>>> thompson.select(101)
1
"""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from cradio.policies.base import Problem
from cradio.policies.baselines.baseline import Baseline
from cradio.slot.arrays import Floats
from cradio.slot.channels import States
from cradio.slot.reindexing import Reindexing

_MAX_SLOTS_AHEAD = 64
_MAX_DRAWS_AHEAD = 4096
_STALE = -1.0
_MAX_DRAWS_AT_ONCE = 2**13


class Thompson(Baseline):
    bulk = True

    def __init__(self, problem: Problem, options: Any) -> None:
        super().__init__(problem, options)
        low, high = min(problem.rewards), max(problem.rewards)
        self._success = [(reward - low) / (high - low or 1) for reward in problem.rewards]
        self._alpha, self._beta = [1.0] * problem.channels, [1.0] * problem.channels
        self._random = np.random.Generator(np.random.PCG64(problem.seed))
        self._slots_ahead = max(min(_MAX_DRAWS_AHEAD // problem.channels, _MAX_SLOTS_AHEAD), 1)
        self._draws = np.empty((0, problem.channels))  # a row for each slot, the last used first
        self._highest: list[float] = []  # the highest draw of each unused row
        self._played: list[int] = []  # the channels played since the rows were drawn
        self._steps = np.array([self._success, [1 - success for success in self._success]])
        self._next: int | None = None  # the choice that ended `update_many`
        self._stays = [0.0] * problem.channels  # mean lengths of stays; they affect only speed

    def select(self, slot: int) -> int:
        if (choice := self._next) is not None:
            self._next = None
            return choice
        if not self._highest:
            shape = (self._slots_ahead, self.problem.channels)
            self._draws = self._random.beta(self._alpha, self._beta, shape)
            self._played = []
            self._rank(self._slots_ahead)
        highest, played = self._highest.pop(), self._played
        if self._gaps.unresponsive:
            excluded, row = self._excluded(slot), self._draws[len(self._highest)]
            row[excluded] = _STALE
            highest = row.max()
            played = [channel for channel in played if channel not in excluded]
        for channel in played:
            draw = self._random.beta(self._alpha[channel], self._beta[channel])
            if draw > highest:
                highest, choice = draw, channel
        return int(self._draws[len(self._highest)].argmax()) if choice is None else choice

    def values(self, slot: int) -> Floats:
        self._highest, self._next = [], None
        low, high = min(self.problem.rewards), max(self.problem.rewards)
        return low + (high - low) * self._random.beta(self._alpha, self._beta)

    def update(self, slot: int, channel: int, state: int) -> None:
        Baseline.update(self, slot, channel, state)
        success = self._success[state]
        self._alpha[channel] += success
        self._beta[channel] += 1 - success
        if channel not in self._played and self._highest:
            self._played.append(int(channel))
            self._draws[:, channel] = _STALE
            self._rank(len(self._highest))

    def update_many(self, slot: int, channel: int, states: States) -> int:
        taken = 0
        while self._next is None and taken < len(states):
            if taken and (choice := self.select(slot + taken)) != channel:
                self._next = choice
                break
            self.update(slot + taken, channel, states.item(taken))
            taken += 1
            rest = states[taken : taken + len(self._highest)]
            taken += self._stay_in_round(slot + taken, channel, rest)
            won = not self._highest and self._next is None and not self._gaps.unresponsive
            while won and (slots := self._slots_to_draw(channel, taken, len(states) - taken)):
                count = self._stay_for_rounds(channel, states[taken : taken + slots])
                taken, won = taken + count, count == slots
        self._stays[channel] += (taken - self._stays[channel]) / 4
        return taken

    def _slots_to_draw(self, channel: int, stayed: int, offered: int) -> int:
        """How many slots to draw at once: whole rounds, and half of what the stay may last."""
        expected = int(max(self._stays[channel], stayed)) // 2
        slots = min(offered, expected, _MAX_DRAWS_AT_ONCE // (self.problem.channels + 1))
        return slots - slots % self._slots_ahead

    def _stay_in_round(self, slot: int, channel: int, states: States) -> int:
        """Keep playing a channel whose draws in the rows are stale, while it is selected."""
        alpha, beta, taken = self._alpha, self._beta, 0
        for state in states.data:
            if (choice := self.select(slot + taken)) != channel:
                self._next = choice
                break
            success = self._success[state]
            alpha[channel] += success
            beta[channel] += 1.0 - success
            taken += 1
        return taken and self._update_all(channel, states[:taken])

    def _stay_for_rounds(self, channel: int, states: States) -> int:
        """Play the whole rounds in `states` before the first in which another channel wins."""
        ahead, channels = self._slots_ahead, self.problem.channels
        now, cells = [[self._alpha[channel]], [self._beta[channel]]], ahead * channels
        posteriors = np.concatenate([now, self._steps.take(states, 1)], axis=1).cumsum(axis=1)
        # A round draws its rows, and then this channel again for each slot but the first.
        by_round = posteriors[:, :-1].reshape(2, -1, ahead)
        parameters = np.empty((2, by_round.shape[1], cells + ahead - 1))
        parameters[:, :, :cells] = np.tile([self._alpha, self._beta], ahead)[:, None]
        parameters[:, :, channel:cells:channels] = by_round[:, :, :1]
        parameters[:, :, cells:] = by_round[:, :, 1:]
        before = self._random.bit_generator.state
        draws = self._random.beta(parameters[0], parameters[1])
        rows = draws[:, :cells].reshape(-1, ahead, channels)[:, ::-1]
        own = np.hstack([rows[:, :1, channel], draws[:, cells:]])
        rows[:, :, channel] = _STALE
        lost = np.flatnonzero(own[:, :, None] <= rows)
        rounds = int(lost[0]) // cells if len(lost) else len(rows)
        if rounds < len(rows):
            self._random.bit_generator.state = before
            self._random.beta(*parameters[:, :rounds])
        self._played = [channel] if rounds else self._played
        self._alpha[channel], self._beta[channel] = posteriors[:, rounds * ahead].tolist()
        return self._update_all(channel, states[: rounds * ahead])

    def _rank(self, rows: int) -> None:
        self._highest = self._draws[:rows].max(axis=1).tolist()

    def snapshot(self) -> dict[str, Any]:
        generator = self._random.bit_generator.state["state"]
        return super().snapshot() | {
            "alpha": list(self._alpha),
            "beta": list(self._beta),
            "draws": self._draws[: len(self._highest)].tolist(),
            "played": list(self._played),
            "next": self._next,
            # As text, since many readers of JSON would round numbers of 128 bits.
            "random": {key: hex(number) for key, number in generator.items()},
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        super().restore(snapshot)
        self._alpha, self._beta = list(snapshot["alpha"]), list(snapshot["beta"])
        self._draws = np.array(snapshot["draws"], np.float64).reshape(-1, self.problem.channels)
        self._played, self._next = list(snapshot["played"]), snapshot.get("next")
        self._rank(len(self._draws))
        generator = {key: int(text, 16) for key, text in snapshot["random"].items()}
        bits = self._random.bit_generator
        bits.state = {**bits.state, "state": generator}

    def adopt(self, former: Self, origins: Sequence[int | None]) -> None:
        super().adopt(former, origins)
        reindexing, self._random = Reindexing(origins), former._random
        self._alpha = reindexing.rows(former._alpha, self._alpha)
        self._beta = reindexing.rows(former._beta, self._beta)
