"""Policies as plug-ins write them, with nothing but the released hooks."""

from types import SimpleNamespace

import pytest

from cradio import policies
from cradio.policies import Policy
from cradio.settings import registry


class Greedy(Policy):
    """Tries each channel 30 times, holds the node to the contract, and ignores `no_data`.

    It gives its own meanings to the names of later hooks.
    """

    def __init__(self, problem, options):
        super().__init__(problem, options)
        self.values = [[0, 0] for _ in range(problem.channels)]
        self.hears, self.data_again, self.chosen, self.slot = 1, None, None, 0

    def adopt(self, channel, slot):
        self.chosen, self.slot = channel, slot
        return channel

    def hear(self, rumour):
        raise AssertionError("this is not the hook")

    def select(self, slot):
        assert slot >= self.slot
        worth = [idle / seen if seen >= 30 else 99 - seen for seen, idle in self.values]
        return self.adopt(worth.index(max(worth)), slot)

    def update(self, slot, channel, state):
        assert channel == self.chosen
        self.values[channel][0] += 1
        self.values[channel][1] += state

    def snapshot(self):
        return {"values": [list(each) for each in self.values], "chosen": self.chosen}

    def restore(self, snapshot):
        self.values, self.chosen = [list(each) for each in snapshot["values"]], snapshot["chosen"]


EVERY_POLICY = [*policies.names(), "asr:guard=false", "greedy"]


@pytest.fixture(autouse=True)
def greedy_installed(monkeypatch):
    point = SimpleNamespace(load=lambda: Greedy)
    monkeypatch.setitem(registry.registered("policies"), "greedy", point)
