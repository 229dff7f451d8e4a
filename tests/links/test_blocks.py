from unittest.mock import Mock

from cradio import policies
from cradio.links.planner import Planner
from cradio.slot.channels import Channel
from cradio.slot.links import Link
from cradio.slot.messages import NO_CHANNEL


def test_a_leading_policy_waits_while_every_channel_is_blocked():
    policy = policies.create("asr", channels=2)
    policy.select = Mock(wraps=policy.select)
    planner = Planner(policy, [Channel("a"), Channel("b")], [Link("x")])
    assert {planner.plan(slot, blocked=[0, 1])[0] for slot in range(1, 50)} == {NO_CHANNEL}
    assert policy.select.call_count == 1
    assert planner.plan(50, blocked=[0]) == [1]
