"""The base of sources whose states come in blocks: simulations and recordings."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cradio.background.readahead import ReadAhead
from cradio.control.context import Context
from cradio.control.source import Answer, Source, SourceEnded, Sweep
from cradio.errors import CradioError
from cradio.slot.blocks import Block
from cradio.slot.channels import UNKNOWN, States
from cradio.slot.messages import NO_DATA, RETUNING, Decision, Missed, Observation


class _NoisyObservation(Observation):
    """Under simulated sensing errors, a link that moves is scored by the truth there too."""

    truth: States

    def of_channel(self, channel: int) -> Observation:
        return super().of_channel(channel)._replace(true_state=self.truth.item(channel))


class Playback(Source):
    """Slot n is row n, whether or not the slots before it were sensed.

    It charges the switching cost: that many slots are missed after each change of channel.
    """

    timed = False

    def __init__(self, settings: Any, context: Context) -> None:
        super().__init__(settings, context)
        self.switch_cost = context.switch_cost or 0
        self._reader: ReadAhead[Block] | None = None
        self._block: Block | None = None
        self._bookmark: Any = None
        self._slot = 0
        self._channel: int | None = None
        self._tuned_from_slot = 0

    @property
    def doubts(self) -> Sequence[str]:
        """Why a recording may have been misread. The notices start with these."""
        return ()

    @abstractmethod
    def blocks(self, bookmark: Any) -> Iterator[Block]:
        """Consecutive blocks, from the one that had this `bookmark`, or from slot 1 for None.

        They may start earlier than the bookmark. The iterator runs in a thread of its own.
        """

    async def prepare(self, first_slot: int) -> None:
        await self._find(first_slot)

    async def sense(self, decision: Decision) -> Observation | Missed:
        slot, channel = decision.slot, decision.channel
        block = self._block
        if block is None or not 0 <= slot - block.first_slot < len(block.states):
            block = await self._find(slot)
        if (
            slot <= self._slot
        ):  # a remote controller has restarted; its first channel costs no retune
            self._channel, self._tuned_from_slot = None, 0
        self._slot = slot
        if channel != self._channel:
            if self._channel is not None:
                self._tuned_from_slot = slot + self.switch_cost
            self._channel = channel
        if slot < self._tuned_from_slot:
            return RETUNING
        return self._observe(block, slot - block.first_slot, channel)

    async def sense_links(self, decisions: Sequence[Decision], answer: Answer) -> None:
        """Each link has a radio of its own, so the engine charges the retunes."""
        self._slot = slot = decisions[0].slot
        block = self._block
        if block is None or not 0 <= slot - block.first_slot < len(block.states):
            block = await self._find(slot)
        for place, decision in enumerate(decisions):
            answer(place, self._observe(block, slot - block.first_slot, decision.channel))

    def overheard(self, slot: int) -> States | None:
        block = self._block
        if block is None or not 0 <= slot - block.first_slot < len(block.states):
            return None
        states: States = block.states[slot - block.first_slot]
        return states

    def levels_heard(self, slot: int) -> NDArray[np.float32] | None:
        block = self._block
        if block is None or block.levels_db is None:
            return None
        levels: NDArray[np.float32] = block.levels_db[slot - block.first_slot]
        return levels

    @staticmethod
    def _observe(block: Block, row: int, channel: int) -> Observation | Missed:
        states = block.states[row]
        state = states.item(channel)
        if state == UNKNOWN:
            return NO_DATA
        level = None if block.levels_db is None else block.levels_db.item(row, channel)
        if level is not None and not math.isfinite(level):
            level = None
        if block.truth is None:
            return Observation(state, states, 0.0, block.best_mean, level)
        truth = block.truth[row]
        noisy = _NoisyObservation(state, states, 0.0, block.best_mean, level, truth.item(channel))
        noisy.truth = truth
        return noisy

    async def sweep(self) -> Sweep:
        block = await self._find(self._slot + 1)
        self._slot += 1
        row = self._slot - block.first_slot
        levels = None if block.levels_db is None else block.levels_db[row].tolist()
        return Sweep(block.states[row].tolist(), levels)

    async def _find(self, slot: int) -> Block:
        if self._block is not None and slot < self._block.first_slot:
            await self.close()
            self._block = self._bookmark = None
        if self._reader is None:
            self._reader = ReadAhead(self.blocks(self._bookmark))
        while self._block is None or slot >= self._block.first_slot + len(self._block.states):
            try:
                block = await self._reader.next()
            except CradioError:
                raise
            except Exception as error:  # no later slot could do better
                raise CradioError(f"cannot play on from slot {slot:,}: {error!r}") from error
            if block is None:
                raise SourceEnded
            self._block, self._bookmark = block, block.bookmark
        return self._block

    async def close(self) -> None:
        if self._reader is not None:
            self._reader.close()
            self._reader = None

    def snapshot(self) -> dict[str, Any]:
        return {
            "bookmark": self._bookmark,
            "channel": self._channel,
            "tuned_from_slot": self._tuned_from_slot,
        }

    def restore(self, snapshot: Any) -> None:
        self._bookmark = snapshot["bookmark"]
        self._channel = snapshot["channel"]
        self._tuned_from_slot = snapshot["tuned_from_slot"]
