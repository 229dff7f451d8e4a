"""A planner played against channels that are idle by chance, and deliver by chance."""

import random

import numpy as np

from cradio import policies
from cradio.links.planner import Planner
from cradio.policies import Policy, Problem
from cradio.slot.channels import Channel
from cradio.slot.links import Ack, Link
from cradio.slot.messages import NO_CHANNEL

LEARNERS = [name for name in policies.names() if name not in ("fixed", "random", "oracle")]


class Restless(Policy):
    """A plug-in that knows nothing of links, and insists on the released contract."""

    def __init__(self, problem, options):
        super().__init__(problem, options)
        self.values = [0.0] * problem.channels  # a name that bandit code is fond of
        self.channel, self.selected = 0, None

    def select(self, slot):
        self.selected = self.channel
        return self.channel

    def update(self, slot, channel, state):
        assert channel == self.selected
        self.selected, self.channel = None, (channel + (not state)) % self.problem.channels

    def snapshot(self):
        return {"channel": self.channel, "selected": self.selected}

    def restore(self, snapshot):
        self.channel, self.selected = snapshot["channel"], snapshot["selected"]


def policy(name, channels, **more):
    if name == "plug-in":
        return Restless(Problem(channels, **more), None)
    return policies.create(name, channels=channels, **more)


def planner(name, channels, links=1, coin=0, switch_cost=0, **options):
    if isinstance(channels, int):
        channels = [Channel(f"c{n}") for n in range(channels)]
    if isinstance(links, int):
        links = [Link(f"l{n}") for n in range(links)]
    made = policy(name, len(channels), switch_cost=switch_cost)
    return Planner(
        made, channels, links, coin=random.Random(coin), retune_slots=switch_cost, **options
    )


def play(node, idle, slots, delivery=None, first=1, delay=0, packets=10):
    """Channels and grants, by slot and link. `delivery(slot, link, channel)` is a chance."""
    chosen, granted, acks = [], [], {}
    for slot in range(first, first + slots):
        luck = np.random.default_rng(slot)
        states = (luck.random(len(idle)) < idle).astype(np.int8)
        chosen.append(channels := list(node.plan(slot)))
        granted.append([False] * len(channels))
        for link, channel in enumerate(channels):
            if channel == NO_CHANNEL or node.retuning(slot, link):
                continue
            node.scores.learn(slot, channel, int(states[channel]))
            if states[channel]:
                node.granted(slot, link)
                granted[-1][link] = True
                if delivery:
                    arrived = int(luck.binomial(packets, delivery(slot, link, channel)))
                    acks.setdefault(slot + delay, []).append((link, Ack(slot, packets, arrived)))
        if node.scores.policy.hears:
            node.scores.policy.hear(slot, states)
        for link, ack in acks.pop(slot, ()):
            node.acknowledge(slot, link, ack)
    return np.array(chosen), np.array(granted)
