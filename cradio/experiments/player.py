"""The fast path of `compare` for a node without links: plays a policy a block at a time.

It makes the same decisions as the engine, and a property test holds it to that.
"""

from bisect import bisect_left
from dataclasses import dataclass
from operator import ne

import numpy as np
from numpy.typing import NDArray

from cradio.errors import CradioError
from cradio.policies.base import Policy, hears
from cradio.settings.hooks import overrides
from cradio.slot.blocks import Block
from cradio.slot.channels import UNKNOWN, States

_INTEGERS = (int, np.integer)


@dataclass(frozen=True, slots=True)
class Choices:
    """What a policy did in each slot of a block."""

    channels: NDArray[np.int16]
    lost: NDArray[np.bool_]
    """The slots spent on retuning."""
    switches: int


class Player:
    """Plays one policy through consecutive blocks.

    A change of channel loses `switch_cost` slots. In those, and in the first one after them, the
    channel is held without asking the policy. The first channel of a run costs nothing. A policy
    that sets `hears` is given the states of every slot, including the lost ones.
    """

    def __init__(self, policy: Policy, switch_cost: int = 0) -> None:
        self._policy = policy
        self._switch_cost = switch_cost
        self._channel: int | None = None
        self._arrives_in_slot = 0

    def play(self, block: Block) -> Choices:
        """Play the block that follows the last one."""
        policy, channel, cost = self._policy, self._channel, self._switch_cost
        hearing = hears(policy)
        select, update, bulk = policy.select, policy.update, policy.bulk and not hearing
        heard = _by_row(block.states) if hearing else block.states
        first, rows = block.first_slot, len(block.states)
        columns = _Columns(block.states)
        lost = np.zeros(rows, np.bool_)
        arrival = self._arrives_in_slot - first
        row = max(arrival, 0)
        lost[:row] = True
        if hearing:
            self._hear(first, heard[:row])
        # A stay is a stretch of rows on one channel.
        stay_starts, stay_channels, switches = [0], [channel or 0], 0
        column, cells, holes = columns[channel or 0]
        incomplete = []  # the rows that play_many must stop at; empty if it cannot be used
        if hearing and not cost and overrides(policy, Policy.play_many):
            incomplete = [*np.flatnonzero((block.states == UNKNOWN).any(axis=1)).tolist(), rows]
        while row < rows:
            stop = incomplete[bisect_left(incomplete, row)] if incomplete else row
            if stop > row and (chosen := self._play_many(first + row, heard[row:stop])):
                stay_starts += range(row, row + len(chosen))
                stay_channels += chosen
                before = chosen[0] if channel is None else channel
                switches += sum(map(ne, chosen, [before, *chosen]))
                row, channel = row + len(chosen), chosen[-1]
                column, cells, holes = columns[channel]
                continue
            if row != arrival and ((choice := select(first + row)) != channel or choice is None):
                column, cells, holes = columns[self._checked(choice)]
                stay_starts.append(row)
                stay_channels.append(choice)
                moved, channel = channel is not None, choice
                switches += moved
                if moved and cost:
                    lost[row : row + cost] = True
                    if hearing:
                        self._hear(first + row, heard[row : row + cost])
                    row = arrival = row + cost
                    continue
            assert channel is not None
            state = cells[row]
            if state == UNKNOWN:
                policy.no_data(first + row, channel)
                row += 1
            elif bulk:
                known = column[row : holes[bisect_left(holes, row)]]
                taken = policy.update_many(first + row, channel, known)
                if not 1 <= taken <= len(known):
                    raise self._fault(f"took {taken} of {len(known)} slots in update_many")
                row += taken
            else:
                update(first + row, channel, state)
                row += 1
            if hearing:
                policy.hear(first + row - 1, heard[row - 1])
        self._channel, self._arrives_in_slot = channel, first + arrival
        lengths = np.diff([*stay_starts, rows])
        return Choices(np.repeat(np.array(stay_channels, np.int16), lengths), lost, switches)

    def _play_many(self, slot: int, rows: States) -> list[int]:
        chosen = list(self._policy.play_many(slot, rows))
        if len(chosen) > len(rows):
            raise self._fault(f"took {len(chosen)} of {len(rows)} slots in play_many")
        for choice in set(chosen):
            self._checked(choice)
        return chosen

    def _hear(self, first_slot: int, rows: States) -> None:
        for slot, states in enumerate(rows, first_slot):
            self._policy.hear(slot, states)

    def _checked(self, choice: object) -> int:
        channels = self._policy.problem.channels
        if not isinstance(choice, _INTEGERS) or not 0 <= int(choice) < channels:
            raise self._fault(f"selected {choice!r}, not an index from 0 to {channels - 1}")
        return int(choice)

    def _fault(self, what: str) -> CradioError:
        return CradioError(f"the policy {type(self._policy).__name__} {what}; correct the policy")


def _by_row(states: States) -> States:
    rows = np.ascontiguousarray(states).view()
    rows.flags.writeable = False  # other policies play the same array
    return rows


class _Columns(dict[int, tuple[States, memoryview, list[int]]]):
    """For each channel: its states as an array, the same as plain integers, and its unknown rows.

    An entry is made when it is first needed, since most channels are never visited in a block.
    """

    def __init__(self, states: States) -> None:
        self._states = states

    def __missing__(self, channel: int) -> tuple[States, memoryview, list[int]]:
        column = np.ascontiguousarray(self._states[:, channel]).view()
        column.flags.writeable = False  # other policies play the same array
        holes = [*np.flatnonzero(column == UNKNOWN).tolist(), len(column)]
        self[channel] = made = (column, column.data, holes)
        return made
