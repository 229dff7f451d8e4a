"""A logistic regression for each channel, learned by one Newton step for each batch of slots.

All that is kept of past batches is their curvature and their slope at the present weights. Both
fade, slowly as a rule and at once when a batch contradicts them. The prior is centred on the
channels' mean weights, so that what holds for most is soon known of all.
"""

from functools import cache
from typing import Final

import numpy as np
from numpy.typing import NDArray

from cradio.policies.forecast.stored import Stored
from cradio.slot.arrays import Integers, Mask, Series

MEMORY: Final = 12_000
"""Observations of a channel in which its past fades by a factor of e."""
SURPRISE: Final = 16.0
"""The squared standard errors of a batch's slope from which the past fades faster."""


def logistic(log_odds: Series) -> Series:
    chances: Series = np.tanh(log_odds * 0.5) * 0.5 + 0.5
    return chances


@cache
def _triangle(size: int) -> tuple[Integers, Integers]:
    """Flat indices that pack a symmetric matrix into its lower half, and that unpack it."""
    rows, columns = np.tril_indices(size)
    square = np.zeros((size, size), np.int64)
    square[rows, columns] = square[columns, rows] = np.arange(len(rows))
    return rows * size + columns, square


class Regression(Stored):
    by_channel = ("weights", "slope", "curvature")
    shared = ("centre",)

    def __init__(self, channels: int, precisions: NDArray[np.float64], own: Integers) -> None:
        """The features `own` mean another thing for each channel, and so share no prior."""
        size = len(precisions)
        self._precisions, self._prior = precisions, np.diag(precisions)
        self._common = ~np.isin(np.arange(size), own)
        self._pack, self._unpack = _triangle(size)
        self.weights = np.zeros((channels, size), np.float32)
        self.slope = np.zeros_like(self.weights)
        self.curvature = np.zeros((channels, len(self._pack)), np.float32)
        self.centre = np.zeros(size)

    def chances(self, channels: Integers, features: Series) -> Series:
        return logistic((self.weights[channels, None] @ features)[:, 0])

    def learn(
        self, channels: Integers, features: Series, outcomes: Series, known: Mask
    ) -> tuple[Series, Series]:
        """Returns the chances from before the batch, and the share kept of each channel's past."""
        chances = self.chances(channels, features)
        slope, curvature = _derivatives(features, chances, outcomes, known)
        surprise = (slope * slope / (curvature.diagonal(0, 1, 2) + 1)).max(axis=1)
        kept = np.exp(np.minimum(SURPRISE - surprise, 0) / 8 - known.sum(axis=1) / MEMORY)
        slope = slope + kept[:, None] * self.slope[channels]
        past = self.curvature[channels] * kept[:, None]
        self._step(channels, slope, curvature + past.take(self._unpack, 1))
        share = len(channels) / len(self.weights)
        self.centre += share * (self.weights[channels].mean(axis=0) * self._common - self.centre)
        return chances, kept

    def refit(self, channels: Integers, features: Series, outcomes: Series, known: Mask) -> None:
        """Forget the channels' past, and learn them from these slots alone."""
        self.weights[channels] = 0
        for _ in range(5):
            chances = self.chances(channels, features)
            self._step(channels, *_derivatives(features, chances, outcomes, known))

    def worth(self, channel: int, features: Integers) -> Series:
        """Roughly, the squared standard errors by which these weights differ from 0."""
        curvature = self.curvature[channel].take(self._unpack) + self._prior
        worth: Series = (self.weights[channel] ** 2 / np.linalg.inv(curvature).diagonal())[features]
        return worth

    def _step(self, channels: Integers, slope: Series, curvature: Series) -> None:
        weights = self.weights[channels]
        pull = slope - self._precisions * (weights - self.centre)
        weights = weights + np.linalg.solve(curvature + self._prior, pull[:, :, None])[:, :, 0]
        self.weights[channels] = weights
        self.slope[channels] = self._precisions * (weights - self.centre)  # the two now balance
        self.curvature[channels] = curvature.reshape(len(channels), -1).take(self._pack, 1)


def _derivatives(
    features: Series, chances: Series, outcomes: Series, known: Mask
) -> tuple[Series, Series]:
    errors = (outcomes - chances) * known
    # A sure forecast that fails has next to no curvature, and would throw the weights far off.
    spread = np.maximum(chances * (1 - chances) * known, np.abs(errors) / 4)
    slope = (features @ errors[:, :, None])[:, :, 0]
    return slope, (features * spread[:, None]) @ features.transpose(0, 2, 1)
