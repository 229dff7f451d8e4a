"""The score of several links in one run, in link-slots, against the best fixed channels.

A link earns its channel's reward where it is alone there. It earns nothing in a collision, in a
retune, or while it waits for its turn. A link-slot with no data is left out.
"""

import math
from collections.abc import Sequence

import numpy as np

from cradio.experiments.link_player import LinkChoices
from cradio.experiments.scoring import COUNTS, Outcome
from cradio.links.assignment import Spans
from cradio.policies.base import Problem
from cradio.slot.arrays import Floats, Integers
from cradio.slot.blocks import Block
from cradio.slot.channels import UNKNOWN
from cradio.slot.messages import NO_CHANNEL


class LinkScore:
    def __init__(
        self, problem: Problem, spans: Spans, idle: Sequence[bool], links: int, marks: Sequence[int]
    ) -> None:
        self._model, self._spans = problem.model, spans
        self._rewards = np.array([*problem.rewards, 0.0])  # UNKNOWN is -1, and picks the last
        self._idle = np.array([*idle, False])
        self._best = min(links, problem.channels)
        self._marks = np.array(marks, np.int64)
        self._tuned = np.full(links, NO_CHANNEL)
        self._counts = dict.fromkeys((*COUNTS, "collisions"), 0)
        self._reward = self._regret = 0.0
        self._curve: list[float] = []
        # Regret in hindsight compares a channel with the links only in slots where both have data.
        # By channel, these are its reward in those slots, and that of all the links.
        self._fixed_reward, self._links_reward = np.zeros((2, problem.channels))
        # By channel, its reward in all slots, and the link-slots spent on it.
        self._earned, self._selected = np.zeros((2, problem.channels))

    def add(self, block: Block, choices: LinkChoices) -> None:
        truth = block.states if block.truth is None else block.truth
        channels, counts = choices.channels.astype(np.intp), self._counts
        met = np.take_along_axis(truth, channels, axis=1)
        unused = (channels == NO_CHANNEL) | choices.lost | choices.collided
        missed = (met == UNKNOWN) & ~unused
        met[unused] = UNKNOWN
        earned = self._rewards[met].sum(axis=1)
        counts["slots"] += met.size
        counts["missed"] += int(missed.sum())
        counts["lost"] += int(choices.lost.sum())
        counts["idle"] += int(self._idle[met].sum())
        counts["collisions"] += int(choices.collided.sum())
        counts["moves"] += int(choices.moved.sum())
        counts["granted"] += choices.granted
        self._reward += math.fsum(earned)
        visited = np.stack([choices.planned, channels], axis=1)  # a move is a switch too
        for link in range(len(self._tuned)):
            path = np.append(self._tuned[link], visited[:, :, link])
            if len(path := path[path != NO_CHANNEL]):
                counts["switches"] += int(np.count_nonzero(np.diff(path)))
                self._tuned[link] = path[-1]

        ends = self._marks - block.first_slot + 1
        ends = np.append(ends[(ends > 0) & (ends <= len(met))], len(met))
        selected = np.bincount(channels[channels != NO_CHANNEL], minlength=truth.shape[1])
        if self._model:
            best = np.argsort(self._model.means_at(block.first_slot), kind="stable")[-self._best :]
            counts["on_best"] += int(selected[best].sum())
            gaps = self._rewards[truth[:, best]].sum(axis=1) - earned
            regrets = (self._regret + gaps.cumsum()[ends - 1]).tolist()
        else:
            regrets, with_data = [], 1 - missed.mean(axis=1)
            for start, end in zip([0, *ends], ends, strict=False):
                rewards = self._rewards[truth[start:end]]
                self._earned += rewards.sum(axis=0)
                self._fixed_reward += with_data[start:end] @ rewards
                self._links_reward += earned[start:end] @ (truth[start:end] != UNKNOWN)
                regrets.append(self._regret_in_hindsight())
            self._selected += selected
            counts["on_best"] = int(self._selected[self._best_channels(self._earned)].sum())
        *marked, self._regret = regrets
        self._curve += marked

    def _best_channels(self, worth: Floats) -> Integers:
        """The channels that the links can have together with the most `worth`, which is >= 0."""
        if self._spans.overlap:
            return np.flatnonzero(self._spans.best_apart(worth + 1e-6, self._best))
        return worth.argsort()[-self._best :]

    def _regret_in_hindsight(self) -> float:
        fixed, links = self._fixed_reward, self._links_reward
        best = self._best_channels(fixed - (links - links.max()) / self._best)
        return float(fixed[best].sum() - links[best].mean())

    def outcome(self) -> Outcome:
        return Outcome(
            **self._counts,
            reward=self._reward,
            regret=self._regret,
            curve=np.array(self._curve),
            sensing_bound=None,
        )
