"""`cradio sensor` and `cradio run` together, through a real broker."""

import asyncio
import contextlib
import csv
import json
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from structlog.testing import capture_logs

from cradio.daemon import config
from cradio.slot.channels import BUSY, IDLE
from cradio.slot.messages import NO_DATA, RETUNING, SOURCE_DOWN, TIMEOUT
from cradio_adapters.mqtt.sensor import serve
from cradio_adapters.simulated import SimulatedSource
from tests.adapters.mqtt.parts import CHANNELS, ROOT, node, started, tables, until
from tests.support import cradio, cradio_json, free_port, program, scrape, wait_for, write_toml

NAMES = [{"name": name} for name in "abc"]
AS_ANSWERED = {"duration": 0, "timeout": "30s"}
SLOTS = 1500


@pytest.fixture
def trace(tmp_path):
    """Three channels, of which the last is best, with a few cells missing."""
    random = np.random.default_rng(5)
    cells = (random.random((SLOTS, 3)) < [0.3, 0.55, 0.7]).astype(int).astype(str)
    cells[random.random((SLOTS, 3)) < 0.02] = ""
    path = tmp_path / "trace.csv"
    path.write_text("a,b,c\n" + "".join(",".join(row) + "\n" for row in cells))
    return {"kind": "replay", "path": path, "one_means": "idle"}


@pytest.fixture
def short_trace(tmp_path):
    path = tmp_path / "short.csv"
    path.write_text("a,b\n1,0\n0,1\n1,1\n0,0\n")
    return {"kind": "replay", "path": path, "one_means": "idle"}


@contextlib.asynccontextmanager
async def sensing(logged, settings, **options):
    logged.clear()
    task = asyncio.create_task(serve(config.build(settings), **options))
    await until(lambda: any(line["event"] == "serving as a sensor" for line in logged))
    try:
        yield task
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


@pytest.fixture
def logged():
    with capture_logs() as lines:
        yield lines


def decisions(path):
    with path.open() as file:
        columns = ("slot", "channel", "state", "reward", "phase")
        return [[row[column] for column in columns] for row in csv.DictReader(file)]


@pytest.mark.parametrize(("qos", "switch_cost"), [(0, 0), (1, 2)])
def test_asr_decides_as_on_a_direct_replay(broker, trace, tmp_path, qos, switch_cost):
    slot = AS_ANSWERED | {"switch_cost": switch_cost}
    direct = ["--one-means", "idle", "--switch-cost", switch_cost, "--seed", 1]
    cradio("replay", trace["path"], *direct, "--decisions", tmp_path / "direct.csv")
    expected = decisions(tmp_path / "direct.csv")
    assert {row[2] for row in expected} == {"idle", "busy", "missed"}

    settings = tables(broker.port, mqtt={"qos": qos}, channels=NAMES, slot=slot)
    controller = write_toml(tmp_path / "lab.toml", settings)
    settings = tables(broker.port, trace, {"qos": qos}, slot=slot)
    with started("sensor", tmp_path / "sensor.toml", settings) as sensor:
        for slots in SLOTS, 200:  # the second controller starts from the first row again
            log = tmp_path / f"{slots}.csv"
            summary = cradio_json("run", controller, "--slots", slots, "--decisions", log)
            assert decisions(log) == expected[:slots]
            assert summary["regret_basis"] == "estimated"
        sensor.send_signal(signal.SIGTERM)
        assert sensor.wait(30) == 0


def test_both_carry_on_across_a_broker_restart(broker, trace, tmp_path):
    metrics = free_port()
    lab = tables(broker.port, channels=NAMES, slot={"duration": 0}, metrics={"listen": metrics})
    sensor = tables(broker.port, trace | {"loop": True})

    def observed(samples):
        return sum(samples[f"cradio_channel_selected_total{{{name}}}"] for name in "abc")

    with (
        started("sensor", tmp_path / "sensor.toml", sensor),
        started("run", tmp_path / "lab.toml", lab, "--json") as process,
    ):
        wait_for(lambda: observed(scrape(metrics)) > 500)
        broker.stop()
        wait_for(lambda: scrape(metrics).get("cradio_missed_slots_total{source_down}"))
        down = scrape(metrics)
        assert down["cradio_source_up"] == down["cradio_mqtt_connected"] == 0
        broker.start()
        wait_for(lambda: observed(scrape(metrics)) > observed(down) + 500)
        back = scrape(metrics)
        assert back["cradio_source_up"] == back["cradio_mqtt_reconnects_total"] == 1
        assert back["cradio_mqtt_dropped_decisions_total"] > 0
        process.send_signal(signal.SIGINT)
        summary = json.loads(process.communicate(timeout=30)[0])
    assert process.returncode == 0
    assert max(summary["channels"], key=lambda channel: channel["selected"])["name"] == "c"


def resident_bytes(process):
    return int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * 4096


def test_a_flood_of_junk_leaves_the_slots_running(broker, tmp_path):
    metrics = free_port()
    simulated = {"kind": "simulated"}
    five = [{"name": name} for name in "abcde"]
    lab = tables(broker.port, channels=five, slot={"duration": "20ms"}, metrics={"listen": metrics})
    flood = [program("mosquitto_pub", "mosquitto-clients"), "-h", "127.0.0.1", "-p", broker.port]
    junk = "".join(f'{{"slot": {n}, "padding": "{"x" * 2000}\n' for n in range(900)).encode()

    def malformed():
        return scrape(metrics)["cradio_mqtt_rejected_messages_total{malformed}"]

    with (
        started("sensor", tmp_path / "sensor.toml", tables(broker.port, simulated, channels=five)),
        started("run", tmp_path / "lab.toml", lab) as process,
    ):
        before, memory = scrape(metrics), resident_bytes(process)
        command = [*map(str, flood), "-t", f"{ROOT}/sense", "-l"]
        with subprocess.Popen(command, stdin=subprocess.PIPE) as sender:
            while malformed() < 20_000:  # 40 MB
                sender.stdin.write(junk)
            during = scrape(metrics)
            sender.stdin.close()
        assert during["cradio_slots_total"] > before["cradio_slots_total"]
        wait_for(lambda: scrape(metrics)["cradio_reward_total"] > during["cradio_reward_total"])
        assert resident_bytes(process) < memory + 15 * 2**20
        assert process.log().count('"malformed"') <= 6


async def test_the_sensor_leaves_the_nodes_status_and_connection_alone(
    broker, bystander, short_trace, logged
):
    shared = {"client_id": "one-for-both"}
    async with node(broker.port, mqtt=shared) as lab:
        async with sensing(logged, tables(broker.port, short_trace, shared)):
            assert (await lab.play(1, 0)).state == IDLE
        await lab.play(2, 0, 0.1)
        assert lab.stat("reconnects_total") == 0
        await until(lambda: len(bystander.texts("decision")) == 2)
        assert bystander.texts("status") == ["online"]


async def test_the_sensor_says_why_it_has_no_state(broker, short_trace, logged):
    settings = tables(broker.port, short_trace, slot={"switch_cost": 1})
    async with node(broker.port, channels=NAMES) as lab, sensing(logged, settings):
        assert (await lab.play(1, 0)).state == IDLE
        assert await lab.play(2, 1) == RETUNING
        assert await lab.play(3, 2) == NO_DATA
        assert (await lab.play(4, 1)).state == BUSY
        assert await lab.play(5, 1) == SOURCE_DOWN


async def test_a_channel_of_the_same_name_at_another_frequency_is_not_sensed(broker, logged):
    channels = [{"name": name, "center": "868M"} for name in "abcde"]
    settings = tables(broker.port, {"kind": "simulated"}, channels=channels)
    async with node(broker.port, channels=CHANNELS) as lab, sensing(logged, settings):
        assert await lab.play(1, 0) == NO_DATA
        assert any("868000000 Hz here" in line.get("detail", "") for line in logged)


async def test_partial_sensors_share_the_channels(broker, short_trace, logged):
    only = [tables(broker.port, short_trace | {"channels": name}) for name in "ab"]
    async with node(broker.port) as lab, sensing(logged, only[0], partial=True):
        assert await lab.play(1, 1, 0.2) == TIMEOUT
        async with sensing(logged, only[1], partial=True):
            assert [(await lab.play(2, 1)).state, (await lab.play(4, 0)).state] == [IDLE, BUSY]


async def test_a_slow_or_failing_source_costs_only_its_own_slot(broker, logged, monkeypatch):
    asked, sense = [], SimulatedSource.sense

    async def unreliable(source, decision):
        asked.append(decision.slot)
        if decision.slot == 1:
            await asyncio.Event().wait()
        if decision.slot == 2:
            raise OSError("the radio fell out")
        return await sense(source, decision)

    monkeypatch.setattr(SimulatedSource, "sense", unreliable)
    five = [{"name": name} for name in "abcde"]
    settings = tables(broker.port, {"kind": "simulated"}, channels=five)
    async with node(broker.port, channels=five) as lab, sensing(logged, settings):
        lab.decide(1, 0)
        await until(lambda: asked)
        assert (await lab.play(2, 0)).reason == "error"
        assert (await lab.play(3, 0)).state in (IDLE, BUSY)


async def test_a_streaming_sensor_publishes_each_row_and_ends(broker, bystander, short_trace):
    await serve(config.build(tables(broker.port, short_trace)), mode="stream")
    wait_for(lambda: len(bystander.texts("sense")) == 4)
    rows = ["".join(s[0] for s in each["states"].values()) for each in bystander.objects("sense")]
    assert rows == ["ib", "bi", "ii", "bb"]


def test_asr_learns_from_a_stream(broker, trace, tmp_path):
    sensor = tables(broker.port, trace | {"loop": True}, slot={"duration": "1ms"})
    lab = tables(broker.port, {"kind": "mqtt", "mode": "stream"}, channels=NAMES, slot=AS_ANSWERED)
    path = write_toml(tmp_path / "lab.toml", lab)
    with started("sensor", tmp_path / "sensor.toml", sensor, "--mode", "stream"):
        summary = cradio_json("run", path, "--slots", 600)
        assert any(word in cradio("check", path).stdout for word in ("idle", "busy"))
    assert summary["missed"] < 60
    assert summary["idle_share"] > 0.4
