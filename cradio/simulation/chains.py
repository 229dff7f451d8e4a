"""The Markov chain of one channel: its distributions, and its sample paths."""

import math
from bisect import bisect_right
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cradio.errors import InputError
from cradio.slot.arrays import Floats
from cradio.slot.channels import MAX_STATES, States

ROW_TOLERANCE = 1e-3
"""How far from 1 a row may sum, so that thirds can be typed as 0.333. Rows are then rescaled."""
SMALLEST_PROBABILITY = 1e-12
"""The smallest apart from 0. A rarer transition would be lost in the rounding of the others."""


class Chain:
    """An irreducible chain, or a constant one: every state leads straight to the same state."""

    def __init__(self, matrix: ArrayLike) -> None:
        self.matrix: Floats = _stochastic(matrix)
        """The probability of going from the row's state to the column's in one slot."""
        self.matrix.flags.writeable = False
        self.constant = bool(np.count_nonzero(self.matrix.any(axis=0)) == 1)
        if not self.constant:
            _check_irreducible(self.matrix)

    @classmethod
    def gilbert_elliott(cls, p01: float, p10: float) -> Self:
        """Two states; `p01` is the chance of going from busy to idle, and `p10` of going back."""
        for name, chance in (("p01", p01), ("p10", p10)):
            if not 0 <= chance <= 1:
                raise InputError(f"{name} is {chance:g}; give a probability from 0 to 1")
        return cls([[1 - p01, p01], [p10, 1 - p10]])

    def __repr__(self) -> str:
        return f"Chain({self.matrix.tolist()})"

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.matrix)

    @cached_property
    def stationary(self) -> Floats:
        """The long-run share of each state."""
        law = self.matrix[0].copy() if self.constant else _stationary(self.matrix)
        law.flags.writeable = False
        return law

    def mean(self, rewards: ArrayLike) -> float:
        """The long-run reward per slot."""
        return math.fsum(self.stationary * np.asarray(rewards))

    @property
    def reversible(self) -> bool:
        flow = self.stationary[:, None] * self.matrix
        return bool(np.allclose(flow, flow.T, rtol=1e-6, atol=0))

    @property
    def aperiodic(self) -> bool:
        return bool(np.count_nonzero(np.abs(np.linalg.eigvals(self.matrix)) > 1 - 1e-13) <= 1)

    @property
    def eigenvalue_gap(self) -> float:
        """1 minus the second largest eigenvalue; of real parts, if the chain is not reversible."""
        return 1 - float(np.sort(np.linalg.eigvals(self.matrix).real)[-2])

    @property
    def hitting_times(self) -> Floats:
        """Mean slots from the row's state to the column's, and 0 on the diagonal.

        They are undefined for a constant chain, which never reaches its other states.
        """
        fundamental = np.linalg.inv(np.eye(self.size) - self.matrix + self.stationary)
        times: Floats = (np.diag(fundamental) - fundamental) / self.stationary
        return times

    def first_state(self, draw: float) -> int:
        """A state from the stationary law, given a uniform `draw` from [0, 1)."""
        return bisect_right(_cuts(self.stationary), draw)

    def walk(self, state: int, draws: Floats) -> States:
        """The states that follow `state`, one for each uniform draw from [0, 1)."""
        if self.size == 2:
            return self._walk_two_states(state, draws)
        cuts = self._row_cuts
        path = [state := bisect_right(cuts[state], draw) for draw in draws.tolist()]
        return np.frombuffer(bytes(path), np.int8)

    @cached_property
    def _row_cuts(self) -> list[list[float]]:
        return [_cuts(row) for row in self.matrix]

    def _walk_two_states(self, state: int, draws: Floats) -> States:
        # A draw sets the state, clears it, or keeps it. That is how a carry runs through a binary
        # sum, so one addition of two long integers walks the whole path, a bit a slot.
        count = len(draws)
        (cut_if_busy,), (cut_if_idle,) = self._row_cuts
        if_busy, if_idle = _to_bits(draws >= cut_if_busy), _to_bits(draws >= cut_if_idle)
        flips = 0
        if cut_if_idle > cut_if_busy:
            # Here a draw inverts the state instead. With every other slot inverted, it keeps it.
            flips = int.from_bytes(b"\x55" * (count // 8 + 1), "little")
            swapped = (if_busy ^ if_idle) & ~flips
            if_busy, if_idle = if_busy ^ swapped ^ flips, if_idle ^ swapped ^ flips
        carries = ((if_busy + if_idle + state) ^ if_busy ^ if_idle) >> 1
        packed = np.frombuffer((carries ^ flips).to_bytes(count // 8 + 1, "little"), np.uint8)
        return np.unpackbits(packed, count=count, bitorder="little").view(np.int8)


def _to_bits(flags: NDArray[np.bool_]) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


def _cuts(law: Floats) -> list[float]:
    """The thresholds that map a uniform draw to a state: the cumulative distribution."""
    total = np.cumsum(law)
    # Dividing by the last sum keeps rounding from giving a chance to an impossible last state.
    cuts: list[float] = (total[:-1] / total[-1]).tolist()
    return cuts


def _stochastic(rows: ArrayLike) -> Floats:
    not_square = InputError(
        f"the matrix must be square, with a row for each of 2 to {MAX_STATES} states"
    )
    try:
        matrix = np.array(rows, dtype=np.float64)
    except (TypeError, ValueError):
        raise not_square from None
    if matrix.ndim != 2 or not 2 <= matrix.shape[0] == matrix.shape[1] <= MAX_STATES:
        raise not_square
    fit = (matrix == 0) | ((matrix >= SMALLEST_PROBABILITY) & (matrix <= 1))
    for source, target in np.argwhere(~fit):
        raise InputError(
            f"the chain is not stochastic: the chance from state {source} to state {target} is "
            f"{matrix[source, target]:g}; give 0, or from {SMALLEST_PROBABILITY:g} to 1"
        )
    sums = matrix.sum(axis=1)
    for source in np.flatnonzero(np.abs(sums - 1).round(12) > ROW_TOLERANCE):
        raise InputError(
            f"the chain is not stochastic: the row of state {source} sums to {sums[source]:g}; "
            "a row holds the chances of moving from one state, and must sum to 1"
        )
    rescaled: Floats = matrix / sums[:, None]
    return rescaled


def _check_irreducible(matrix: Floats) -> None:
    reach = np.sign(matrix + np.eye(len(matrix)))
    for _ in range((len(matrix) - 2).bit_length()):
        reach = np.sign(reach @ reach)
    for source, target in np.argwhere(reach == 0):
        constant = (
            "p01 = 0 and p10 = 1 is always busy, and p01 = 1 and p10 = 0 always idle"
            if len(matrix) == 2
            else "for a constant channel, put the 1 of every row in the same column"
        )
        raise InputError(
            f"the chain is not irreducible: state {source} never leads to state {target}; "
            f"give it a chance to ({constant})"
        )


def _stationary(matrix: Floats) -> Floats:
    # State reduction (Grassmann, Taksar and Heyman) never subtracts, so it stays exact for the
    # sticky chains of bursty traffic, where a linear solver loses most of its digits.
    work = matrix.copy()
    for last in range(len(work) - 1, 0, -1):
        work[:last, last] /= work[last, :last].sum()
        work[:last, :last] += np.outer(work[:last, last], work[last, :last])
    law = np.ones(len(work))
    for state in range(1, len(work)):
        law[state] = law[:state] @ work[:state, state]
        law[: state + 1] /= law[: state + 1].sum()
    return law
