"""A scenario: the chain of each channel in each slot, and the sample path of each seed."""

import hashlib
import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cradio.errors import InputError
from cradio.simulation.chains import Chain
from cradio.simulation.interferers import Interferer, free_shares
from cradio.slot.arrays import Floats
from cradio.slot.blocks import Block
from cradio.slot.channels import States

DRIFT_STEPS = 100
"""A drift is made of this many equal steps, so that the model is constant between them."""

_STATES_REMEMBERED = 4096
_BLOCK_CELLS = 2**21
_MIN_BLOCK_ROWS, _MAX_BLOCK_ROWS = 1024, 2**15
# These keep the path's random streams apart from those that a policy makes of the same seed.
_MOVES, _ERRORS, _CLOCKS = 0x70617468, 0x73656E73, 0x636C6F63


@dataclass(frozen=True, slots=True)
class Change:
    """A channel takes another chain from `slot` on, at once or by a drift `over` some slots."""

    slot: int
    channel: int
    chain: Chain
    over: int = 0

    @property
    def steps(self) -> Sequence[int]:
        """The slots in which the channel's chain changes. From the last on, it is the new one."""
        count = min(DRIFT_STEPS, self.over)
        return [self.slot + self.over * step // count for step in range(count)] or [self.slot]


class _Era(NamedTuple):
    """What holds from one change to the next."""

    chains: tuple[Chain, ...]
    means: tuple[float, ...]
    best: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Scenario:
    """Chains start in their stationary law, and all move in every slot, played or not."""

    name: str
    channel_names: tuple[str, ...]
    chains: tuple[Chain, ...]
    """The chains before any change."""
    rewards: tuple[float, ...] = (0.0, 1.0)
    idle: tuple[bool, ...] = (False, True)
    changes: tuple[Change, ...] = ()
    """In the order of their slots. The changes of one channel do not overlap."""
    false_alarm: float = 0.0
    """The chance that an idle slot is sensed busy."""
    missed_detection: float = 0.0
    """The chance that a busy slot is sensed idle."""
    notices: tuple[str, ...] = ()
    """What had to be assumed to read its file."""
    interferers: tuple[Interferer, ...] = ()
    """Where one is on a channel, the channel is in `taken_state` whatever its chain does."""

    @property
    def taken_state(self) -> int:
        return self.rewards.index(min(self.rewards))

    @cached_property
    def free_shares(self) -> Floats:
        """The long-run share of each channel's slots that no interferer takes."""
        return free_shares(self.interferers, len(self.chains))

    @property
    def stationary(self) -> bool:
        """Whether the chains never change."""
        return not self.changes

    @property
    def sensing_errors(self) -> bool:
        return bool(self.false_alarm or self.missed_detection)

    def describe_errors(self) -> str:
        return f"false alarm {self.false_alarm:g}, missed detection {self.missed_detection:g}"

    @cached_property
    def fingerprint(self) -> str:
        """The same for scenarios that give the same paths and rewards, whatever their names."""
        timing = [(each.slot, each.channel, each.over) for each in self.changes]
        errors = float(self.false_alarm), float(self.missed_detection)
        digest = hashlib.sha256(repr((self.rewards, self.idle, timing, errors)).encode())
        for chain in (*self.chains, *(each.chain for each in self.changes)):
            digest.update(chain.matrix.round(13).astype("<f8").tobytes())
        for each in self.interferers:
            digest.update(repr(astuple(each)).encode())
        return digest.hexdigest()[:16]

    def chains_at(self, slot: int) -> tuple[Chain, ...]:
        """The chains that lead into this slot."""
        return self._era(slot).chains

    def plain_chains(self) -> tuple[Chain, ...]:
        """The chains of slot 1, for theory that holds only where the channels are Markov chains."""
        if self.interferers:
            raise InputError("the paper's constants need Markov channels, with no interferers")
        return self.chains_at(1)

    def means_at(self, slot: int) -> list[float]:
        """The stationary mean reward of each channel, under the chains of this slot."""
        return list(self._era(slot).means)

    def idle_share_at(self, slot: int, channel: int) -> float:
        """The channel's stationary idle share, under the chains of this slot."""
        return self._mean(channel, self.chains_at(slot)[channel], self.idle)

    def _mean(self, channel: int, chain: Chain, values: Sequence[float]) -> float:
        free = self.free_shares.item(channel)
        return free * chain.mean(values) + (1 - free) * values[self.taken_state]

    def best_at(self, slot: int) -> tuple[int, ...]:
        """The channels that share the highest mean in this slot."""
        return self._era(slot).best

    def next_change(self, slot: int) -> int | None:
        """The first later slot whose chains differ from this one's, if any."""
        index = bisect_right(self._steps, slot)
        return self._steps[index] if index < len(self._steps) else None

    def _era(self, slot: int) -> _Era:
        number = bisect_right(self._steps, slot)
        if (era := self._eras.get(number)) is None:
            chains = list(self.chains)
            for channel, history in self._histories.items():
                if begun := bisect_right(history, slot, key=lambda change: change.slot):
                    before = history[begun - 2].chain if begun > 1 else self.chains[channel]
                    chains[channel] = _part_way(before, history[begun - 1], slot)
            means = tuple(self._mean(*each, self.rewards) for each in enumerate(chains))
            highest = max(means)
            best = tuple(i for i, mean in enumerate(means) if math.isclose(mean, highest))
            if len(self._eras) * len(chains) * len(self.rewards) > _STATES_REMEMBERED:
                self._eras.clear()
            era = self._eras[number] = _Era(tuple(chains), means, best)
        return era

    @cached_property
    def _eras(self) -> dict[int, _Era]:
        return {}

    @cached_property
    def _steps(self) -> list[int]:
        return sorted({slot for change in self.changes for slot in change.steps})

    @cached_property
    def _histories(self) -> dict[int, list[Change]]:
        histories: dict[int, list[Change]] = {}
        for change in self.changes:
            histories.setdefault(change.channel, []).append(change)
        return histories

    def blocks(
        self,
        seed: int,
        bookmark: Any = None,
        *,
        rows: int | None = None,
        last_slot: int | None = None,
    ) -> Iterator[Block]:
        """The seed's sample path from the block that had `bookmark`, to `last_slot` or for ever.

        Each channel has a random stream of its own and takes one draw a slot. So its path does not
        depend on the other channels or on `rows`, the most slots in a block, and a bookmark is
        reached by a jump. A block never spans a change. Each channel is contiguous in memory.
        """
        count = len(self.chains)
        rows = rows or min(max(_BLOCK_CELLS // count, _MIN_BLOCK_ROWS), _MAX_BLOCK_ROWS)
        slot = 1 if bookmark is None else bookmark["slot"]
        # Draw 0 gives the state before slot 1, and draw n the move into slot n.
        moves = _streams(seed, _MOVES, count, 0 if bookmark is None else slot)
        errors = _streams(seed, _ERRORS, count if self.sensing_errors else 0, slot)
        ticking = _streams(seed, _CLOCKS, len(self.interferers), slot)
        clocks = (bookmark or {}).get("clocks", [0] * len(self.interferers))
        if bookmark is None:
            before = [
                chain.first_state(stream.random())
                for chain, stream in zip(self.chains_at(1), moves, strict=True)
            ]
        else:
            before = bookmark["before"]
        while last_slot is None or slot <= last_slot:
            chains, best_mean = self.chains_at(slot), max(self.means_at(slot))
            ends = [self.next_change(slot), None if last_slot is None else last_slot + 1]
            end = min((each for each in ends if each is not None), default=None)
            while slot != end:
                length = rows if end is None else min(rows, end - slot)
                truth = np.empty((count, length), np.int8)
                for channel, (chain, stream) in enumerate(zip(chains, moves, strict=True)):
                    truth[channel] = chain.walk(before[channel], stream.random(length))
                mark = {"slot": slot, "before": before} | ({"clocks": clocks} if clocks else {})
                before = truth[:, -1].tolist()
                clocks = self._interfere(truth, clocks, ticking)
                yield Block(
                    slot,
                    states=(self._sense(truth, errors) if errors else truth).T,
                    truth=truth.T if errors else None,
                    best_mean=best_mean,
                    bookmark=mark,
                )
                slot += length

    def _interfere(
        self, truth: States, clocks: Sequence[int], streams: Sequence[np.random.Generator]
    ) -> list[int]:
        """Lay the schedules over `truth`. Returns the clocks of the slot after it."""
        after = []
        for each, clock, stream in zip(self.interferers, clocks, streams, strict=True):
            readings = np.append(clock, stream.random(truth.shape[1]) < each.advance).cumsum()
            for place, channel in enumerate(each.channels):
                truth[channel, each.takes(readings[:-1], place)] = self.taken_state
            after.append(int(readings[-1]) % each.cycle)
        return after

    def _sense(self, truth: States, streams: Sequence[np.random.Generator]) -> States:
        sensed = np.empty_like(truth)
        for channel, stream in enumerate(streams):
            draws = stream.random(truth.shape[1])
            idle = truth[channel].view(np.bool_)
            sensed[channel] = idle & (draws >= self.false_alarm) | (
                ~idle & (draws < self.missed_detection)
            )
        return sensed


def _part_way(before: Chain, change: Change, slot: int) -> Chain:
    steps = change.steps
    if slot >= steps[-1]:
        return change.chain
    done = bisect_right(steps, slot) / len(steps)
    return Chain((1 - done) * before.matrix + done * change.chain.matrix)


def _streams(seed: int, purpose: int, count: int, skip: int) -> list[np.random.Generator]:
    seeds = (np.random.SeedSequence(seed, spawn_key=(purpose, channel)) for channel in range(count))
    return [np.random.Generator(np.random.PCG64(each).advance(skip)) for each in seeds]
