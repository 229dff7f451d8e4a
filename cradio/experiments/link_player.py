"""Drives several links through blocks of states, on the engine that a live node runs.

If each link is a node of its own, a link with a grant sends a packet and acknowledges it before the
next slot. It arrives if the channel is truly idle and no other link is on the same frequencies.
"""

import random
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cradio.engine.engine import Engine
from cradio.engine.setup import Now, Setup
from cradio.links.assignment import Spans
from cradio.policies.base import Policy
from cradio.slot.blocks import Block
from cradio.slot.channels import UNKNOWN, Channel, States
from cradio.slot.links import Ack, Link
from cradio.slot.messages import NO_CHANNEL, NO_DATA, RETUNING, WAITING, Missed, Observation
from cradio.slot.spectrum import Spectrum

_NOW = Now(0.0, 0.0)  # no rule of these engines depends on the time


@dataclass(frozen=True, slots=True)
class LinkChoices:
    """By slot and link."""

    channels: NDArray[np.int16]
    """NO_CHANNEL for a link that waited for its turn."""
    lost: NDArray[np.bool_]
    """Spent on retuning."""
    collided: NDArray[np.bool_]
    """Another link was tuned to the same frequencies."""
    moved: NDArray[np.bool_]
    """It came to its channel within the slot."""
    planned: NDArray[np.int16]
    """The channel on which it began the slot."""
    granted: int = 0
    """How many of all these link-slots had a grant to send."""


class LinkPlayer:
    def __init__(
        self,
        policies: Sequence[Policy],
        channels: Sequence[Channel],
        idle: Sequence[bool],
        links: int,
        retune: bool = False,
    ) -> None:
        """One policy for a node that assigns all the links, or one for each link as its own node.

        With `retune`, a link moves within the slot when its channel is busy.
        """
        problem = policies[0].problem
        spectrum = Spectrum(tuple(channels), rewards=problem.rewards, idle=tuple(idle))
        own = [
            Link(str(n), retune_seconds=0.0 if retune else None)
            for n in range(links // len(policies))
        ]
        setup = Setup(tuple(own), "goodput", retune_slots=round(problem.switch_cost), scored=False)
        self._engines = [
            Engine(policy, spectrum, setup, coin=random.Random(f"{problem.seed} {node}"))
            for node, policy in enumerate(policies)
        ]
        self._links, self._idle, self._spans = links, idle, Spans(channels)

    def play(self, block: Block) -> LinkChoices:
        """Play the block that follows the last one."""
        shape = (len(block.states), self._links)
        chosen, planned = np.empty((2, *shape), np.int16)
        lost, collided, moved = np.zeros((3, *shape), np.bool_)
        truth = block.states if block.truth is None else block.truth
        granted = 0
        for row, states in enumerate(block.states):
            place = 0
            for engine in self._engines:
                for link, (slot, channel, _, _) in enumerate(engine.begin(_NOW)):
                    outcome: Observation | Missed = WAITING
                    if channel != NO_CHANNEL:
                        state = states.item(channel)
                        outcome = NO_DATA if state == UNKNOWN else Observation(state, states)
                    grant = engine.answer(slot, link, outcome, _NOW, states)
                    assert grant is not None
                    chosen[row, place], planned[row, place] = grant.channel, channel
                    granted += grant.send
                    if grant.channel != channel:
                        moved[row, place] = True
                    elif grant.why == RETUNING.reason:
                        lost[row, place] = True
                    place += 1
                engine.end(1.0, _NOW, states)
            if len(self._engines) > 1:
                collided[row, self._deliver(truth[row])] = True
        return LinkChoices(chosen, lost, collided, moved, planned, granted)

    def _deliver(self, truth: States) -> list[int]:
        """Acknowledge each node's packet. Returns the nodes that collided."""
        tuned = [
            NO_CHANNEL if engine.outcomes[0] == RETUNING else engine.decisions[0].channel
            for engine in self._engines
        ]
        clashing = (
            self._spans.clashing(tuned)
            if self._spans.overlap or len(set(tuned)) < len(tuned)
            else []
        )
        for node, engine in enumerate(self._engines):
            if engine.grants.airtimes[0] is not None:
                arrived = node not in clashing and self._idle[truth.item(tuned[node])]
                engine.acknowledge(0, Ack(engine.slot, 1, int(arrived)))
        return [node for node in clashing if self._engines[node].outcomes[0] != NO_DATA]
