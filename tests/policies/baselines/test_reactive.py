"""`reactive` follows its rule to the letter, by `select`, in bulk and by `values`."""

import numpy as np
import pytest

from cradio import policies
from cradio.slot.channels import UNKNOWN
from tests.policies import parts
from tests.policies.test_contract import drive, path, two_states


def by_the_rule(states):
    chosen, channel = [], 0
    for row in range(len(states)):
        if row and not states[row - 1, channel]:
            past = states[:row]
            last_idle = (past * np.arange(1, row + 1)[:, None]).max(axis=0)
            keys = list(zip(last_idle, past.sum(axis=0), strict=True))
            channel = channel if keys[channel] == max(keys) else keys.index(max(keys))
        chosen.append(channel)
    return chosen


@pytest.mark.parametrize("seed", range(4))
def test_it_follows_the_rule_slot_by_slot_and_in_bulk(seed):
    states = path(two_states([0.1, 0.3, 0.05, 0.2], [0.3, 0.5, 0.2, 0.6]), 400, seed)
    single, bulk = (policies.create("reactive", channels=4) for _ in range(2))
    assert drive(single, states) == by_the_rule(states) == list(bulk.play_many(1, states))
    assert bulk.snapshot() == single.snapshot()


def test_hearing_only_its_own_channel_it_tries_the_others_in_turn():
    policy = policies.create("reactive", channels=4)
    chosen = parts.drive(policy, lambda slot, channel: channel == 2 and slot > 4, 10)
    assert chosen == [0, 1, 2, 3, 0, 1, 2, 2, 2, 2]


def test_its_values_keep_links_on_idle_channels_and_rank_the_rest_by_the_rule():
    policy = policies.create("reactive", channels=5)
    policy.hear(1, np.int8([0, 0, 1, 1, 0]))
    policy.update(2, 1, 1)
    policy.update(2, 3, 0)
    policy.hear(2, np.int8([1, 1, 1, 0, 0]))
    assert np.argsort(-policy.values(3)).tolist() == [1, 2, 0, 3, 4]
    assert policy.move_values(3, np.int8([1, 0, 1, 1, UNKNOWN])).argmax() == 2


def test_it_keeps_what_it_knows_of_the_channels_that_remain():
    former, policy = (policies.create("reactive", channels=count) for count in (3, 2))
    drive(former, np.int8([[0, 0, 1]] * 5))
    policy.adopt(former, [None, 2])
    assert policy.select(6) == 1
    assert parts.stat(policy, "reactive_idle_share")[1] == 1
