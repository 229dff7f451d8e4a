"""Drives several links through blocks of states, with the very decisions of live nodes.

Where the links are nodes apart, one that is granted sends a packet and acknowledges it before the
next slot. It arrives if the channel is truly idle and no other link is on the same frequencies.
"""

import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cradio.links.planner import Planner
from cradio.policies.base import Policy, hears
from cradio.slot.blocks import Block
from cradio.slot.channels import UNKNOWN, Channel
from cradio.slot.links import Ack, Link
from cradio.slot.messages import NO_CHANNEL


@dataclass(frozen=True, slots=True)
class LinkChoices:
    """By slot and link."""

    channels: NDArray[np.int16]
    """NO_CHANNEL for a link that waited for its turn."""
    lost: NDArray[np.bool_]
    """Spent on retuning."""
    collided: NDArray[np.bool_]
    """Another link was tuned to the same frequencies."""


class LinkPlayer:
    def __init__(
        self,
        policies: Sequence[Policy],
        channels: Sequence[Channel],
        idle: Sequence[bool],
        links: int,
    ) -> None:
        """One policy for a node that assigns all the links, or one a link for nodes apart."""
        problem, share = policies[0].problem, links // len(policies)
        self._switch_cost = round(problem.switch_cost)
        self._nodes = [
            Planner(
                policy,
                channels,
                [Link(str(link)) for link in range(share)],
                retune_slots=self._switch_cost,
                coin=random.Random(f"{problem.seed} {node}"),
            )
            for node, policy in enumerate(policies)
        ]
        self._seats = [(node, link) for node in self._nodes for link in range(share)]
        self._hearers = [policy for policy in policies if hears(policy)]
        self._idle = idle

    def play(self, block: Block) -> LinkChoices:
        """Play the block that follows the last one."""
        shape = (len(block.states), len(self._seats))
        chosen = np.empty(shape, np.int16)
        lost, collided = np.zeros(shape, np.bool_), np.zeros(shape, np.bool_)
        truth = block.states if block.truth is None else block.truth
        apart, idle = len(self._nodes) > 1, self._idle
        for row, states in enumerate(block.states):
            slot = block.first_slot + row
            chosen[row] = channels = [each for node in self._nodes for each in node.plan(slot)]
            if self._switch_cost:
                lost[row] = away = [node.retuning(slot, link) for node, link in self._seats]
                channels = [
                    NO_CHANNEL if gone else c for c, gone in zip(channels, away, strict=True)
                ]
            clashing = self._clashing(channels) if apart else ()
            for seat, channel in enumerate(channels):
                if channel == NO_CHANNEL:
                    continue
                (node, link), state = self._seats[seat], states.item(channel)
                if state == UNKNOWN:
                    node.adviser.no_data(slot, channel)
                    continue
                node.adviser.learn(slot, channel, state)
                if seat in clashing:
                    collided[row, seat] = True
                if idle[state]:
                    node.granted(slot, link)
                    if apart:
                        arrived = seat not in clashing and idle[truth.item(row, channel)]
                        node.acknowledge(slot, link, Ack(slot, 1, int(arrived)))
            for policy in self._hearers:
                policy.hear(slot, states)
        return LinkChoices(chosen, lost, collided)

    def _clashing(self, channels: Sequence[int]) -> Sequence[int]:
        spans = self._nodes[0].spans
        if spans.overlap:
            return spans.clashing(channels)
        if len(set(channels)) == len(channels):
            return ()
        counts = Counter(channels)
        return [seat for seat, channel in enumerate(channels) if counts[channel] > 1]
