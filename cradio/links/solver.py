"""Solves the linear assignment problem: one column for each row, at the least total cost.

The `lap` library does this in compiled code, but it has no wheel for 32-bit ARM. Without it, the
same algorithm (Jonker and Volgenant, Computing 38, 1987) runs here in NumPy. Channels of equal
gain are common, so the NumPy version breaks every tie as `lap` does, and a seed gives the same
decisions with either. The costs must be exact in floating point, such as whole numbers.
"""

import numpy as np
from numpy.typing import NDArray

from cradio.slot.arrays import Floats

try:
    import lap
except ImportError:
    lap = None

_FREE = -1


def solve(costs: Floats) -> list[int]:
    """The column of each row of a square matrix that has at least two rows."""
    if lap is None:
        return _JonkerVolgenant(costs).solve()
    columns: list[int] = lap.lapjv(costs, return_cost=False)[0].tolist()
    return columns


class _JonkerVolgenant:
    """Invariant: a row that holds a column has none with a lower cost less that column's dual."""

    def __init__(self, costs: Floats) -> None:
        self._costs, self._size = costs, len(costs)
        self._duals = costs.min(axis=0)
        self._column_of = [_FREE] * self._size
        self._row_of = [_FREE] * self._size

    def solve(self) -> list[int]:
        for row in self._bid(self._bid(self._reduce_columns())):
            self._augment(row)
        return self._column_of

    def _take(self, row: int, column: int) -> None:
        self._column_of[row], self._row_of[column] = column, row

    def _reduce_columns(self) -> list[int]:
        """Offers each column to its cheapest row, and returns the rows that got none."""
        cheapest = self._costs.argmin(axis=0)
        for row, column in {row: column for column, row in enumerate(cheapest.tolist())}.items():
            self._take(row, column)
        offers = np.bincount(cheapest, minlength=self._size)
        for row in np.flatnonzero(offers == 1).tolist():
            reduced = self._costs[row] - self._duals
            reduced[self._column_of[row]] = np.inf
            self._duals[self._column_of[row]] -= reduced.min()
        return [row for row, column in enumerate(self._column_of) if column == _FREE]

    def _bid(self, rows: list[int]) -> list[int]:
        """The paper's augmenting row reduction. Returns the rows that are left without a column."""
        unassigned, bids = [], 0
        for number, row in enumerate(rows, 1):
            while row != _FREE:
                reduced = self._costs[row] - self._duals
                best = int(reduced.argmin())
                least, reduced[best] = reduced.item(best), np.inf
                second = int(reduced.argmin())
                margin, bids = reduced.item(second) - least, bids + 1
                may_bid = bids < number * self._size  # this limit ends a long series of small bids
                if may_bid and margin:
                    self._duals[best] -= margin
                elif may_bid and self._row_of[best] != _FREE:
                    best = second
                displaced = self._row_of[best]
                self._take(row, best)
                row = displaced
                if row != _FREE and not (may_bid and margin):
                    unassigned.append(row)
                    break
        return unassigned

    def _augment(self, start: int) -> None:
        """Gives a row a column, by moving other rows along the shortest path to a free column."""
        reached_from = np.full(self._size, start)
        column, row = self._nearest_free_column(start, reached_from), _FREE
        while row != start:
            row = reached_from.item(column)
            vacated = self._column_of[row]
            self._take(row, column)
            column = vacated

    def _nearest_free_column(self, start: int, reached_from: NDArray[np.intp]) -> int:
        """Dijkstra's search, which also updates the duals and fills in `reached_from`.

        `order` holds the columns that were scanned, then those at the distance `nearest` (up to
        the position `queued`), and then the rest. The order of its swaps decides the ties.
        """
        distances, order = self._costs[start] - self._duals, np.arange(self._size)
        scanned = queued = 0
        found, nearest = _FREE, 0.0
        while found == _FREE:
            if scanned == queued:
                rest = distances[order[scanned:]]
                nearest = np.inf
                for offset in np.flatnonzero(rest == np.minimum.accumulate(rest)).tolist():
                    if rest.item(offset) < nearest:
                        nearest, queued = rest.item(offset), scanned
                    place = scanned + offset
                    order[queued], order[place] = order[place], order[queued]
                    queued += 1
                free = [each for each in order[scanned:queued] if self._row_of[each] == _FREE]
                if free:
                    found = int(free[-1])
                    break
            row = self._row_of[order[scanned]]
            through = self._costs[row] - self._duals
            through += nearest - through[order[scanned]]
            scanned += 1
            shorter = through < distances
            distances[shorter], reached_from[shorter] = through[shorter], row
            for place in np.flatnonzero((shorter & (through == nearest))[order]).tolist():
                if self._row_of[order[place]] == _FREE:
                    found = order.item(place)
                    break
                order[queued], order[place] = order[place], order[queued]
                queued += 1
        self._duals += np.minimum(distances - nearest, 0)
        return found
