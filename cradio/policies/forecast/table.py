"""Cells, such as a channel at one phase of its period, that may each have a chance of their own.

A cell either says nothing, and leaves the chance that it is given, or replaces it by its own mean.
It is trusted by the evidence that its mean has predicted better, against the share of cells for
which that has proved so. Where there is no pattern, a table therefore changes next to nothing.
"""

from collections.abc import Mapping
from typing import Any, Final

import numpy as np

from cradio.policies.forecast.chains import hoped
from cradio.policies.forecast.stored import Stored
from cradio.slot.arrays import Floats, Integers

HOPE: Final = 0.8
"""Standard errors by which a cell's mean is taken as higher."""
MOST_COUNTS: Final = 60
LEAST_EVIDENCE: Final = -3.0
MOST_EVIDENCE: Final = 10.0
"""In nats. The bounds let a cell change its mind."""


class Table(Stored):
    shared = ("cells", "trusted")

    def __init__(self, size: int, least_trusted: float, most_trusted: float) -> None:
        self._least_trusted, self._most_trusted = least_trusted, most_trusted
        self.trusted = least_trusted
        """The share of cells that have a chance of their own."""
        self.cells = np.zeros((size, 3), np.float32)
        """The looks at each, the sum of their outcomes, and the evidence."""
        self.prepare()

    def prepare(self) -> None:
        """A cell turns a chance into `keep` times that, plus `add`."""
        count, total, evidence = self.cells.T.astype(float)
        self._mean = (total + 0.5) / (count + 1)
        self.keep = 1 / (1 + np.exp(evidence) * (self.trusted / (1 - self.trusted)))
        self.add = (1 - self.keep) * hoped(self._mean, HOPE**2 / (count + 1))

    def chances(self, cells: Integers, given: Floats) -> Floats:
        """Without hope."""
        mean = self._mean[cells]
        chances: Floats = mean + self.keep[cells] * (given - mean)
        return chances

    def learn(self, cells: Integers, given: Floats, outcomes: Floats, fade: float) -> None:
        mean, given, size = self._mean[cells], given.clip(1e-3, 1 - 1e-3), len(self.cells)
        better = outcomes * np.log(mean / given) + (1 - outcomes) * np.log((1 - mean) / (1 - given))
        count, total, evidence = self.cells.T
        count += np.bincount(cells, None, size)
        total += np.bincount(cells, outcomes, size)
        evidence += np.bincount(cells, better, size)
        np.clip(evidence * fade, LEAST_EVIDENCE, MOST_EVIDENCE, out=evidence)
        self.cells[:, :2] *= np.minimum(fade, MOST_COUNTS / (count + 1e-9))[:, None]
        self.cells[count < 1e-3] = 0
        tried = np.minimum(count, 1)
        share = float((1 - self.keep) @ tried / (tried.sum() + 2))
        self.trusted = min(max(share, self._least_trusted), self._most_trusted)
        self.prepare()

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        super().restore(snapshot)
        self.prepare()
