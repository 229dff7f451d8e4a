"""Twins and restarts, as the broker shows them. Each daemon runs in the test's own process."""

import asyncio
import contextlib
import json
import time
from itertools import pairwise

import pytest

from cradio.daemon import config
from cradio.daemon import run as daemon
from cradio.errors import InputError
from cradio_adapters.mqtt import ownership, runs
from cradio_adapters.mqtt.topics import Topics
from tests.adapters.mqtt.parts import ROOT, Amqtt, Broker, Bystander, retained, tables, until
from tests.support import cradio, write_toml

IDLE = {"kind": "simulated", "p01": [0.99, 0.99], "p10": [0.01, 0.01]}
TAKEN = "another cradio is running under this node name"
OLD_DECISION = {"slot": 7, "channel": "a", "center_hz": None, "time": 1.8e9}
ACL_OF_0_2 = """\
topic write cradio/lab/decision
topic write cradio/lab/channel/#
topic write cradio/lab/grant/+
topic write cradio/lab/status
topic write cradio/lab/sensing
topic read cradio/lab/sense/#
topic read cradio/lab/ack/+
user monitor
topic read cradio/#
"""


@pytest.fixture(autouse=True)
def _brief_waits(monkeypatch):
    monkeypatch.setattr(ownership, "ANSWER_SECONDS", 1.0)


def settings(port, slot="20ms", **mqtt):
    return tables(port, IDLE, mqtt, links=[{"name": "ab"}], slot={"duration": slot})


def start(loaded):
    return asyncio.create_task(daemon.run(loaded), name=loaded.run)


@contextlib.asynccontextmanager
async def running(port, slot="20ms", **mqtt):
    """The task of a daemon with one link. Its name is the run's id."""
    loaded = config.build(settings(port, slot, **mqtt))
    task = start(loaded)
    try:
        yield task
    finally:
        task.cancel()
        await asyncio.wait([task])


def grants(bystander, task=None):
    sent = (each for each in bystander.objects("grant/ab") if each["send"])
    return [each for each in sent if task is None or each["run"] == task.get_name()]


async def grants_more(bystander, task):
    seen = len(grants(bystander, task))
    await until(lambda: len(grants(bystander, task)) > seen + 2 or task.done())
    assert not task.done(), task.exception()


async def is_refused(task):
    with pytest.raises(InputError, match=TAKEN):
        await asyncio.wait_for(asyncio.shield(task), 30)


def assert_no_overlap(bystander):
    for before, after in pairwise(grants(bystander)):
        assert before["until"] <= after["until"] - after["seconds"] + 1e-3


@contextlib.asynccontextmanager
async def cable(port):
    """A relay to the broker. After `.cut()` nothing passes, but the broker's end stays open.

    `.drop()` closes both ends.
    """
    state, writers = {"cut": False}, []

    async def pump(reader, writer):
        with contextlib.suppress(OSError):
            while data := await reader.read(2**16):
                if not state["cut"]:
                    writer.write(data)
        if not state["cut"]:
            writer.close()

    async def relay(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        writers.extend([writer, far_writer])
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))

    server = await asyncio.start_server(relay, "127.0.0.1", 0)
    server.port, server.cut = server.sockets[0].getsockname()[1], lambda: state.update(cut=True)

    def drop():
        server.close()
        for writer in writers:
            writer.close()

    server.drop = drop
    try:
        yield server
    finally:
        drop()


@pytest.mark.parametrize(("slot", "mqtt"), [("20ms", {}), ("1h", {}), ("20ms", {"client_id": "b"})])
async def test_a_twin_exits_and_leaves_the_first_alone(broker, bystander, slot, mqtt):
    async with running(broker.port, slot) as first:
        await until(lambda: grants(bystander, first))
        async with running(broker.port, **mqtt) as twin:
            await is_refused(twin)
        await until(lambda: twin.get_name() in "".join(bystander.texts("run")))
        assert not first.done()
        assert json.loads(retained(broker.port, "run"))["run"] == first.get_name()
        assert bystander.texts("status") == ["online"]
    of_twin = [m.topic for m in bystander.messages if twin.get_name().encode() in m.payload]
    assert of_twin == [f"{ROOT}/run"]


@pytest.mark.parametrize("attempt", range(3))
async def test_of_two_that_start_together_one_runs(broker, bystander, attempt):
    async with running(broker.port) as one, running(broker.port) as other:
        await until(lambda: one.done() or other.done())
        loser, winner = (one, other) if one.done() else (other, one)
        await is_refused(loser)
        await grants_more(bystander, winner)
        assert not grants(bystander, loser)
        assert bystander.texts("status") == ["online"]


@pytest.mark.parametrize("ending", ["stops", "vanishes", "vanishes from another host"])
async def test_the_next_run_waits_for_a_long_grant(broker, bystander, monkeypatch, ending):
    async with cable(broker.port) as link:
        async with running(link.port, "2s") as first:
            await until(lambda: grants(bystander, first))
            if ending != "stops":
                link.cut()
                monkeypatch.setattr("cradio_adapters.mqtt.connection.DRAIN_SECONDS", 0.01)
        if ending.endswith("host"):  # whose clock, moreover, is ahead of the first's
            monkeypatch.setattr(runs, "_boot", lambda: "another")
            record = json.loads(retained(broker.port, "run"))
            bystander.send("run", record | {"until": record["until"] - 30}, retain=True)
        async with running(broker.port) as second:
            await grants_more(bystander, second)
            assert retained(broker.port, "status") == "online"
    assert_no_overlap(bystander)
    retuned = next(
        each for each in bystander.objects("channel/ab") if each["run"] == second.get_name()
    )
    assert retuned["time"] > grants(bystander, first)[-1]["until"]


async def test_a_clean_stop_with_short_slots_leaves_nothing_to_wait_for(broker, bystander):
    async with running(broker.port) as first:
        await grants_more(bystander, first)
    record = json.loads(retained(broker.port, "run"))
    assert record["state"] == "stopped"
    assert record["seconds"] <= 0.021


async def test_after_a_brokers_restart_the_first_keeps_its_name(broker):
    async with running(broker.port) as first:
        with Bystander(broker.port) as bystander:
            await grants_more(bystander, first)
        broker.stop()
        async with running(broker.port) as twin:
            await asyncio.sleep(0.3)
            broker.start()
            await is_refused(twin)
        with Bystander(broker.port) as bystander:
            await grants_more(bystander, first)


@pytest.mark.parametrize("slots", ["short", "long"])
async def test_a_twin_of_the_last_release_is_found_too(broker, bystander, monkeypatch, slots):
    monkeypatch.setattr(ownership, "_WILL_DELAY_SECONDS", 0)
    bystander.send("channel", OLD_DECISION, retain=True)
    bystander.send("status", "online", retain=True)
    async with running(broker.port, keepalive=1 if slots == "long" else 60) as twin:
        while slots == "short" and not twin.done():
            bystander.send("decision", OLD_DECISION)
            await asyncio.sleep(0.02)
        await is_refused(twin)
    assert (bystander.texts("status"), grants(bystander)) == (["online"], [])


async def test_the_last_release_is_gone_once_its_will_comes(broker, bystander):
    bystander.send("channel", OLD_DECISION, retain=True)
    bystander.send("status", "online", retain=True)
    async with running(broker.port, "0.5s") as node:
        await until(lambda: bystander.texts("run"))
        gone = time.time()
        bystander.send("status", "offline", retain=True)
        grant = (await until(lambda: grants(bystander, node)))[0]
    assert grant["until"] - grant["seconds"] > gone + 0.5


@pytest.mark.parametrize("client_id", [Topics("cradio", "lab").client_id, "another"])
async def test_the_first_stands_by_while_the_last_release_barges_in(broker, bystander, client_id):
    async with running(broker.port) as first:
        await grants_more(bystander, first)
        with Bystander(broker.port, "none", client_id=client_id) as old:
            old.send("channel", OLD_DECISION, retain=True)
            old.send("status", "online", retain=True)
            seen = None
            while sum('"returning"' in each for each in bystander.texts("run")) < 3:
                old.send("decision", OLD_DECISION)
                if seen is None and '"returning"' in bystander.texts("run")[-1]:
                    seen = len(grants(bystander))
                await asyncio.sleep(0.01)
            assert len(grants(bystander)) == seen
            old.send("status", "offline", retain=True)
        await grants_more(bystander, first)


async def test_the_last_releases_access_list_is_safe_and_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr(ownership, "TRIAL_SECONDS", 1.0)
    (tmp_path / "acl").write_text(ACL_OF_0_2)
    with (
        Broker(tmp_path, "allow_anonymous true", f"acl_file {tmp_path / 'acl'}") as broker,
        Bystander(broker.port, login=("monitor", "")) as bystander,
    ):
        async with running(broker.port) as first:
            await grants_more(bystander, first)
            async with running(broker.port) as twin:
                await is_refused(twin)
            await grants_more(bystander, first)
    assert not grants(bystander, twin)
    assert any("denies cradio/lab/run" in notice for notice in first.result().notices)


async def test_the_commands_name_a_twin(broker, bystander, tmp_path):
    path = write_toml(tmp_path / "lab.toml", settings(broker.port))
    async with running(broker.port) as first:
        await grants_more(bystander, first)
        checked, ran = await asyncio.gather(
            asyncio.to_thread(cradio, "check", path),
            asyncio.to_thread(cradio, "run", path, status=2),
        )
    assert f"in use (run '{first.get_name()}')" in checked.stdout
    assert TAKEN in ran.stderr
    assert bystander.texts("status")[0] == "online"


async def test_the_contract_holds_on_a_second_broker(tmp_path):
    """Requests, grants, acknowledgements, retained topics, the last will, a twin and a restart."""
    with Amqtt(tmp_path) as broker, Bystander(broker.port) as bystander:

        def respond(client, _, message):
            bystander.messages.append(message)
            if message.topic == f"{ROOT}/decision":
                client.publish(f"{ROOT}/sense", message.payload[:-1] + b', "state": "idle"}')
            elif message.topic == f"{ROOT}/grant/ab" and b'"send": true' in message.payload:
                ack = message.payload[:-1] + b', "sent": 2, "delivered": 1}'
                client.publish(f"{ROOT}/ack/ab", ack)

        bystander.client.on_message = respond
        for qos in 0, 1, 2:
            lab = tables(
                broker.port, mqtt={"qos": qos}, links=[{"name": "ab"}], slot={"duration": 0.2}
            )
            task = start(config.build(lab))
            await grants_more(bystander, task)
            async with running(broker.port) as twin:
                await is_refused(twin)
            assert json.loads(retained(broker.port, "channel/ab"))["run"] == task.get_name()
            task.cancel()
            assert (await task).links[0].delivered >= 2
        await until(lambda: bystander.texts("status") == ["online", "offline"] * 3)
        async with cable(broker.port) as link, running(link.port) as node:
            await grants_more(bystander, node)
            link.drop()
            await until(lambda: bystander.texts("status")[6:] == ["online", "offline"])
        assert_no_overlap(bystander)
