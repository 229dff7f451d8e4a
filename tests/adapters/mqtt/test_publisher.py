import asyncio
import json
import signal
import socket

import pytest

from cradio.daemon import config
from cradio.daemon import run as daemon
from cradio.slot.messages import SOURCE_DOWN
from tests.adapters.mqtt.parts import Broker, Bystander, node, retained, started, tables, until
from tests.support import cradio, wait_for

SIMULATED = {"kind": "simulated"}


@pytest.mark.parametrize("qos", [0, 1, 2])
async def test_every_decision_of_a_run_at_full_speed_is_published(broker, qos):
    with Bystander(broker.port) as bystander:
        settings = tables(broker.port, SIMULATED, {"qos": qos}, slot={"duration": 0})
        summary = await daemon.run(config.build(settings), slots=600)
        wait_for(lambda: "offline" in bystander.texts("status"))
        wait_for(lambda: len(bystander.texts("decision")) == 600)
        wait_for(lambda: len(bystander.texts("channel")) == summary.switches + 1)
    decisions = bystander.objects("decision")
    assert [each["slot"] for each in decisions] == list(range(1, 601))
    before = [None, *(each["channel"] for each in decisions)]
    changes = [each for each, was in zip(decisions, before, strict=False) if each["channel"] != was]
    assert bystander.objects("channel") == changes
    assert bystander.texts("status") == ["online", "offline"]
    assert {m.qos for m in bystander.messages if m.topic.endswith("decision")} == {qos}
    with Bystander(broker.port) as late_comer:
        late_comer.send("end", "")
        wait_for(lambda: late_comer.texts("end") and late_comer.texts("channel"))
    assert late_comer.objects("channel") == changes[-1:]
    assert late_comer.texts("status") == ["offline"]
    assert late_comer.texts("decision") == []


def test_status_turns_offline_after_sigkill_and_a_check_leaves_it_alone(
    broker, bystander, tmp_path
):
    with started("run", tmp_path / "lab.toml", tables(broker.port)) as process:
        assert "cradio/lab/#" in cradio("check", tmp_path / "lab.toml").stdout
        assert bystander.texts("status") == ["online"]
        process.kill()
        wait_for(lambda: bystander.texts("status") == ["online", "offline"])
    assert retained(broker.port, "status") == "offline"


async def test_nodes_share_a_broker_whatever_their_names(broker, bystander):
    roots = {
        ("cradio", "x/y"): "cradio/x%2Fy",
        ("cradio/x/", "y"): "cradio/x/y",
        ("cradio", "+ \uffff#"): "cradio/%2B %EF%BF%BF%23",
    }
    nodes = [
        tables(broker.port, SIMULATED, {"prefix": prefix}, node=name, slot={"duration": "5ms"})
        for prefix, name in roots
    ]
    await asyncio.gather(*(daemon.run(config.build(each), slots=40) for each in nodes))
    for root in roots.values():
        wait_for(lambda root=root: bystander.texts("status", root) == ["online", "offline"])
        assert bystander.objects("decision", root)


@pytest.mark.parametrize("qos", [0, 1])
async def test_what_was_decided_offline_is_never_sent(tmp_path, qos):
    broker = Broker(tmp_path)
    async with node(broker.port, mqtt={"qos": qos}) as lab:
        assert await lab.play(1, 0) == SOURCE_DOWN
        with broker:
            await until(lambda: lab.source.up)
            open_slot = await lab.begin(2, 0)
            await lab.publisher.catch_up()
        lab.decide(3, 0)  # into a connection that is dead, but not yet known to be
        assert await open_slot == SOURCE_DOWN
        assert await lab.play(4, 1) == SOURCE_DOWN
        # The node cannot reconnect before the next await, so the bystander misses nothing.
        with broker, Bystander(broker.port) as bystander:
            await until(lambda: lab.source.up)
            lab.decide(5, 1)
            await until(lambda: bystander.texts("decision"))
            assert [each["slot"] for each in bystander.objects("decision")] == [5]
            assert json.loads(retained(broker.port, "channel"))["channel"] == "b"
            assert retained(broker.port, "status") == "online"
            assert lab.stat("reconnects_total") == 1
            # At QoS 0 nobody can know that the write of slot 3 went nowhere.
            assert lab.stat("dropped_decisions_total") in ((2, 3), (3,))[qos]
    assert "decisions not published" in lab.publisher.notices[0]


async def test_nothing_piles_up_for_a_broker_that_has_frozen(broker, bystander):
    async with node(broker.port) as lab:
        broker.process.send_signal(signal.SIGSTOP)
        await until(lambda: not lab.stat("connected"))
        assert await lab.play(1, 1) == SOURCE_DOWN
        broker.process.send_signal(signal.SIGCONT)
        await until(lambda: lab.stat("connected") and bystander.texts("channel"))
        lab.decide(2, 1)
        await until(lambda: bystander.texts("decision"))
        assert [each["slot"] for each in bystander.objects("decision")] == [2]


async def test_a_port_that_never_answers_costs_only_a_brief_wait(monkeypatch):
    monkeypatch.setattr("cradio_adapters.mqtt.connection.START_SECONDS", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        settings = tables(mute.getsockname()[1], SIMULATED, slot={"duration": 0})
        summary = await daemon.run(config.build(settings), slots=1000)
    assert (summary.slots, summary.missed) == (1000, 0)
    assert any("decisions not published: 1000" in notice for notice in summary.notices)
