"""A logistic regression for each channel, learned by one Newton step for each batch of slots.

Of past batches it keeps only the Hessian and the gradient of their log-likelihood at the present
weights. Both decay slowly, or at once if a batch contradicts them. The prior is centred on the
channels' mean weights, so that what holds for most channels is soon learned for all.
"""

from functools import cache
from typing import Final

import numpy as np
from numpy.typing import NDArray

from cradio.policies.forecast.checkpointing import Checkpointed
from cradio.slot.arrays import Integers, Mask, Series

MEMORY: Final = 12_000
"""The weight of a channel's past falls by a factor of e in this many observations."""
SURPRISE: Final = 16.0
"""The past decays faster once a batch's gradient exceeds this many squared standard errors."""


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


class Regression(Checkpointed):
    CHANNEL_KEYS = {"weights": "weights", "slope": "gradient", "curvature": "hessian"}
    OTHER_KEYS = {"centre": "centre"}

    def __init__(self, channels: int, precisions: NDArray[np.float64], own: Integers) -> None:
        """The features `own` mean something else for each channel, so their prior mean is 0."""
        size = len(precisions)
        self._precisions, self._prior = precisions, np.diag(precisions)
        self._common = ~np.isin(np.arange(size), own)
        self._pack, self._unpack = _triangle(size)
        self.weights = np.zeros((channels, size), np.float32)
        self.gradient = np.zeros_like(self.weights)
        self.hessian = np.zeros((channels, len(self._pack)), np.float32)
        self.centre = np.zeros(size)

    def chances(self, channels: Integers, features: Series) -> Series:
        return logistic((self.weights[channels, None] @ features)[:, 0])

    def learn(
        self, channels: Integers, features: Series, outcomes: Series, known: Mask
    ) -> tuple[Series, Series]:
        """Returns the chances from before the batch, and the share kept of each channel's past."""
        chances = self.chances(channels, features)
        gradient, hessian = _derivatives(features, chances, outcomes, known)
        surprise = (gradient * gradient / (hessian.diagonal(0, 1, 2) + 1)).max(axis=1)
        kept = np.exp(np.minimum(SURPRISE - surprise, 0) / 8 - known.sum(axis=1) / MEMORY)
        gradient = gradient + kept[:, None] * self.gradient[channels]
        past = self.hessian[channels] * kept[:, None]
        self._step(channels, gradient, hessian + past.take(self._unpack, 1))
        share = len(channels) / len(self.weights)
        self.centre += share * (self.weights[channels].mean(axis=0) * self._common - self.centre)
        return chances, kept

    def refit(self, channels: Integers, features: Series, outcomes: Series, known: Mask) -> None:
        """Forget the channels' past, and learn them from these slots alone."""
        self.weights[channels] = 0
        for _ in range(5):
            chances = self.chances(channels, features)
            self._step(channels, *_derivatives(features, chances, outcomes, known))

    def significance(self, channel: int, features: Integers) -> Series:
        """Roughly, the squared standard errors by which these weights differ from 0."""
        hessian = self.hessian[channel].take(self._unpack) + self._prior
        scores: Series = self.weights[channel] ** 2 / np.linalg.inv(hessian).diagonal()
        return scores[features]

    def _step(self, channels: Integers, gradient: Series, hessian: Series) -> None:
        weights = self.weights[channels]
        pull = gradient - self._precisions * (weights - self.centre)
        weights = weights + np.linalg.solve(hessian + self._prior, pull[:, :, None])[:, :, 0]
        self.weights[channels] = weights
        self.gradient[channels] = self._precisions * (
            weights - self.centre
        )  # it balances the prior
        self.hessian[channels] = hessian.reshape(len(channels), -1).take(self._pack, 1)


def _derivatives(
    features: Series, chances: Series, outcomes: Series, known: Mask
) -> tuple[Series, Series]:
    errors = (outcomes - chances) * known
    # A confident forecast that fails adds almost nothing to the Hessian, and so would
    # throw the weights far off.
    variance = np.maximum(chances * (1 - chances) * known, np.abs(errors) / 4)
    gradient = (features @ errors[:, :, None])[:, :, 0]
    return gradient, (features * variance[:, None]) @ features.transpose(0, 2, 1)
