import asyncio

import pytest

from cradio.slot.channels import BUSY, IDLE, UNKNOWN
from cradio.slot.messages import NO_DATA, RETUNING, SOURCE_DOWN, TIMEOUT, Observation
from tests.adapters.mqtt.parts import node, until
from tests.support import wait_for

STREAM = {"kind": "mqtt", "mode": "stream", "max_age": "60s", "threshold_db": -70}
BRIEF = 0.05


def answer(slot, channel="a", **rest):
    return {"slot": slot, "channel": channel, **(rest or {"state": "idle"})}


@pytest.mark.parametrize("qos", [0, 1, 2])
async def test_a_slot_takes_only_the_answer_that_has_its_number_and_channel(broker, bystander, qos):
    bystander.send("sense", answer(1), retain=True)
    async with node(broker.port, mqtt={"qos": qos}) as lab:
        assert await lab.play(1, 0, BRIEF) == TIMEOUT
        slot = await lab.begin(2, 0)
        for wrong in (answer(1), answer(3), answer(2, "b"), answer(2, "z"), "{", b" " * 70_000):
            bystander.send("sense", wrong)
        bystander.send("sense", answer(2, power_db=-90))
        bystander.send("sense", answer(2, state="busy"))
        bystander.send("sense", answer(2, state="idle"))
        assert await slot == Observation(BUSY)
        await lab.has_read(10)
        assert lab.rejected() == {
            "retained": 1,
            "late": 1,
            "unasked": 2,
            "unknown_channel": 1,
            "malformed": 1,
            "oversized": 1,
            "no_threshold": 1,
            "duplicate": 1,
        }
    assert sum("rejected as" in notice for notice in lab.source.notices) == 8


async def test_a_sensor_can_say_why_it_has_no_state(broker, bystander):
    async with node(broker.port) as lab:
        for number, missed in enumerate([RETUNING, SOURCE_DOWN, NO_DATA], 1):
            slot = await lab.begin(number, 0)
            bystander.send("sense", answer(number, missed=missed.reason))
            assert await slot == missed
            assert lab.source.up == (missed != SOURCE_DOWN)


async def test_a_run_that_heard_no_sensor_says_where_it_listened(broker):
    async with node(broker.port) as lab:
        await lab.play(1, 0, BRIEF)
    assert "nothing usable came on cradio/lab/sense" in lab.source.notices[0]


async def test_the_newest_report_is_one_observation(broker, bystander):
    async with node(broker.port, STREAM) as lab:
        bystander.send("sense", {"states": {"a": "idle", "b": "idle"}})
        bystander.send("sense", {"power_db": {"a": -30, "b": -90, "z": -90}})
        await lab.has_read(2)
        assert await lab.play(1, 0) == Observation(BUSY, level_db=-30)
        assert await lab.play(2, 0, BRIEF) == TIMEOUT
        assert await lab.play(3, 1, BRIEF) == TIMEOUT
    assert "such as 'z'" in lab.source.notices[0]


async def test_what_was_overheard_can_be_asked_twice_but_is_of_one_slot(broker, bystander):
    async with node(broker.port, STREAM) as lab:
        bystander.send("sense/b", "busy")
        await lab.has_read(1)
        assert lab.source.overheard(1)[1] == lab.source.overheard(1)[1] == BUSY
        assert lab.source.overheard(2) is None


async def test_a_slot_waits_for_a_report_on_its_own_channel(broker, bystander):
    async with node(broker.port, STREAM) as lab:
        slot = await lab.begin(1, 0)
        bystander.send("sense/b", "0")
        bystander.send("sense/a", "Idle\n")
        assert await slot == Observation(IDLE)
        assert await lab.play(2, 0, BRIEF) == TIMEOUT
        assert await lab.play(3, 1) == Observation(BUSY)


async def test_an_old_report_is_late_once(broker, bystander):
    async with node(broker.port, STREAM | {"max_age": "20ms"}) as lab:
        bystander.send("sense/a", "idle")
        await lab.has_read(1)
        await asyncio.sleep(0.03)
        assert [await lab.play(slot, 0, BRIEF) for slot in (1, 2)] == [TIMEOUT, TIMEOUT]
        assert lab.rejected() == {"late": 1}


async def test_time_spent_in_a_backlog_counts_towards_a_reports_age(broker, bystander):
    async with node(broker.port, STREAM | {"max_age": "0.2s"}) as lab:
        # The report waits in the node's socket, while the node is too busy to read or to ping.
        await asyncio.sleep(0.01)
        bystander.send("sense/a", "idle")
        wait_for(lambda: lab.publisher.connection.backlog_seconds > 0.2)
        await lab.has_read(1)
        assert await lab.play(1, 0, BRIEF) in (TIMEOUT, SOURCE_DOWN)
        assert lab.rejected() == {"late": 1}


async def test_a_channel_that_working_sensors_leave_out_has_no_data(broker, bystander):
    async with node(broker.port, STREAM | {"max_age": "1s"}) as lab:
        slot = await lab.begin(1, 0)
        await asyncio.sleep(1.2)
        bystander.send("sense/b", "idle")
        assert await slot == NO_DATA


async def test_invalid_reports_never_become_observations(broker, bystander):
    bystander.send("sense/a", "idle", retain=True)
    async with node(broker.port, STREAM) as lab:
        numbered = {"seq": 1, "states": {"a": "busy"}}
        bystander.send("sense", numbered)
        assert await lab.play(1, 0) == Observation(BUSY)
        for leaf, payload in [
            ("sense", numbered),
            ("sense", answer(2)),
            ("sense", {"states": {"z": "idle"}}),
            ("sense/z", "idle"),
            ("sense/a", "-80"),
            ("sense/a", "true"),
        ]:
            bystander.send(leaf, payload)
        await lab.has_read(8)
        assert await lab.play(2, 0, BRIEF) == TIMEOUT
        assert lab.rejected() == {
            "retained": 1,
            "duplicate": 1,
            "malformed": 3,
            "unknown_channel": 2,
        }


async def test_an_awkward_channel_name_has_a_topic_of_its_own(broker, bystander):
    channels = [{"name": "a/#"}, {"name": "a%2F%23"}]
    async with node(broker.port, STREAM, channels=channels) as lab:
        bystander.send("sense/a%2F%23", "idle")
        bystander.send("sense/a%252F%2523", "busy")
        assert [(await lab.play(n + 1, n)).state for n in (0, 1)] == [IDLE, BUSY]


async def test_a_sweep_uses_each_report_once(broker, bystander, monkeypatch):
    monkeypatch.setattr("cradio_adapters.mqtt.source.SWEEP_SECONDS", BRIEF)
    async with node(broker.port, STREAM | {"max_age": "0.5s"}) as lab:
        bystander.send("sense", {"power_db": {"a": -30, "b": -90}})
        await until(lambda: lab.stat("accepted_messages_total"))
        sweep = await lab.source.sweep()
        assert (sweep.states, sweep.levels_db) == ([BUSY, IDLE], [-30, -90])
        assert (await lab.source.sweep()).states == [UNKNOWN, UNKNOWN]
