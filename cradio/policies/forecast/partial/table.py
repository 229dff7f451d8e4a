"""A table of contexts, such as a channel at one phase of its period, each with its own idle share.

A cell blends a prior chance, which an earlier stage gives it, with its own mean. The blend is the
posterior probability that the cell has a chance of its own. That follows from the evidence that
its mean has predicted better, and from the share of all cells for which this has proved true.
So where there is no pattern, the table leaves the prior chances almost unchanged.
"""

from collections.abc import Mapping
from typing import Any, Final

import numpy as np

from cradio.policies.forecast.checkpointing import Checkpointed
from cradio.policies.forecast.partial.chains import upper_bound
from cradio.slot.arrays import Floats, Integers

OPTIMISM: Final = 0.8
"""Standard errors by which a cell's mean is raised for exploring."""
MAX_COUNTS: Final = 60
MIN_EVIDENCE: Final = -3.0
MAX_EVIDENCE: Final = 10.0
"""In nats. The evidence is bounded so that new observations can reverse it."""


class Table(Checkpointed):
    OTHER_KEYS = {"cells": "cells", "trusted": "informative_share"}

    def __init__(self, size: int, min_informative: float, max_informative: float) -> None:
        self._min_informative, self._max_informative = min_informative, max_informative
        self.informative_share = min_informative
        """The estimated share of cells that have a chance of their own."""
        self.cells = np.zeros((size, 3), np.float32)
        """For each cell: its count of observations, the sum of their outcomes, and its evidence."""
        self.prepare()

    def prepare(self) -> None:
        """A cell's optimistic chance is `prior_weight` x the prior chance + `optimistic_part`."""
        count, total, evidence = self.cells.T.astype(float)
        self._mean = (total + 0.5) / (count + 1)
        prior_odds = self.informative_share / (1 - self.informative_share)
        self.prior_weight = 1 / (1 + np.exp(evidence) * prior_odds)
        high = upper_bound(self._mean, OPTIMISM**2 / (count + 1))
        self.optimistic_part = (1 - self.prior_weight) * high

    def optimistic(self, cells: Integers | slice, prior: Floats) -> Floats:
        chances: Floats = prior * self.prior_weight[cells] + self.optimistic_part[cells]
        return chances

    def chances(self, cells: Integers, prior: Floats) -> Floats:
        """Without optimism."""
        mean = self._mean[cells]
        chances: Floats = mean + self.prior_weight[cells] * (prior - mean)
        return chances

    def chance(self, cell: int, prior: float) -> float:
        mean: float = self._mean.item(cell)
        weight: float = self.prior_weight.item(cell)
        return mean + weight * (prior - mean)

    def learn(self, cells: Integers, prior: Floats, outcomes: Floats, decay: float) -> None:
        mean, prior, size = self._mean[cells], prior.clip(1e-3, 1 - 1e-3), len(self.cells)
        better = outcomes * np.log(mean / prior) + (1 - outcomes) * np.log((1 - mean) / (1 - prior))
        count, total, evidence = self.cells.T
        count += np.bincount(cells, None, size)
        total += np.bincount(cells, outcomes, size)
        evidence += np.bincount(cells, better, size)
        np.clip(evidence * decay, MIN_EVIDENCE, MAX_EVIDENCE, out=evidence)
        self.cells[:, :2] *= np.minimum(decay, MAX_COUNTS / (count + 1e-9))[:, None]
        self.cells[count < 1e-3] = 0
        tried = np.minimum(count, 1)
        share = float((1 - self.prior_weight) @ tried / (tried.sum() + 2))
        self.informative_share = min(max(share, self._min_informative), self._max_informative)
        self.prepare()

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        super().restore(snapshot)
        self.prepare()
