import contextlib
import csv
import json
import os
import random
import signal
import sys
import time

import numpy as np
import pytest

from cradio.daemon import config
from cradio.daemon import run as daemon
from cradio.errors import InputError
from tests.adapters.mqtt.parts import ROOT, Broker, Bystander, retained, started, tables
from tests.support import ROOT as CHECKOUT
from tests.support import free_port, http_get, running, scrape, wait_for

NAMES = [{"name": name, "center": 433e6 + 1e6 * n} for n, name in enumerate("abcd")]
LINKS = [{"name": "ab"}, {"name": "c/d"}]
SLOT = {"duration": "20ms", "quiet": "2ms"}


def simulated(port, channels=NAMES, **more):
    source = {"kind": "simulated", "p01": [0.5] * len(channels), "p10": [0.2] * len(channels)}
    return tables(port, source, channels=channels, **more)


def summary_of(process):
    process.terminate()
    return json.loads(process.stdout.read())


def test_the_shipped_transmitter_follows_grants_and_the_node_counts_what_it_delivers(
    broker, bystander, tmp_path
):
    port = free_port()
    settings = tables(broker.port, channels=NAMES, links=LINKS, slot=SLOT, metrics={"listen": port})
    script = (sys.executable, CHECKOUT / "deploy/transmitter.py", "127.0.0.1", broker.port)
    log = tmp_path / "log.csv"
    with (
        started("sensor", tmp_path / "sensor.toml", simulated(broker.port)),
        started("run", tmp_path / "lab.toml", settings, "--json", "--decisions", log) as node,
    ):
        with running(*script, "lab", "ab"):
            wait_for(lambda: scrape(port)["cradio_link_delivered_total{ab}"] > 300)
        time.sleep(0.1)
        acks = bystander.objects("ack/ab")
        sent = sum(each["sent"] for each in acks)
        wait_for(lambda: scrape(port)["cradio_link_sent_total{ab}"] == sent)
        assert json.loads(retained(broker.port, "channel/c%2Fd"))["link"] == "c/d"
        assert json.loads(retained(broker.port, "channel"))["link"] == "ab"
        summary = summary_of(node)
    wait_for(lambda: "offline" in bystander.texts("status"))
    first, second = summary["links"]
    assert (first["sent"], first["delivered"], second["sent"]) == (sent, sent, 0)
    assert first["goodput_bps"] == pytest.approx(800 * sent / (0.02 * summary["slots"]))
    granted = [each["slot"] for each in bystander.objects("grant/ab") if each["send"]]
    assert {each["slot"] for each in acks} <= set(granted)
    assert len(granted) - first["granted"] in (0, 1)  # the stop may cut the last slot short
    rows = list(csv.DictReader(log.read_text().splitlines()))
    assert [row["link"] for row in rows] == ["ab", "c/d"] * summary["slots"]
    idle = {int(row["slot"]) for row in rows[::2] if row["state"] == "idle"}
    assert set(granted[:-1]) <= idle


def test_bad_acknowledgements_are_counted_and_cost_the_good_ones_nothing(
    broker, bystander, tmp_path
):
    settings = simulated(
        broker.port, links=LINKS, slot=SLOT, metrics={"listen": (port := free_port())}
    )
    bystander.send("ack/ab", {"slot": 1, "sent": 1, "delivered": 1}, retain=True)
    with started("run", tmp_path / "lab.toml", settings, "--json") as node:
        wait_for(lambda: sum(each["send"] for each in bystander.objects("grant/ab")) > 2)
        slots = [each["slot"] for each in bystander.objects("grant/ab") if each["send"]]
        good = [{"slot": slot, "sent": 10, "delivered": 9} for slot in slots[:2]]
        third = {"slot": slots[2], "sent": 1, "delivered": 1}
        bad = [7, third | {"sent": True}, third | {"delivered": 2}, third | {"slot": 10**9}]
        bystander.send("ack/ab", json.dumps([*bad, *good, good[0]]))
        for junk in ("{", "[" * 100_000, b"\xff", " " * 300_000):
            bystander.send("ack/ab", junk)
        bystander.send("ack/zz", third)
        expected = {"malformed": 5, "impossible": 1, "unasked": 1, "duplicate": 1}
        expected |= {"oversized": 1, "unknown_link": 1, "retained": 1}
        wait_for(lambda: scrape(port)["cradio_mqtt_rejected_messages_total{unknown_link}"])
        seen = scrape(port)
        assert {
            k: seen[f"cradio_mqtt_rejected_messages_total{{{k}}}"] for k in expected
        } == expected
        link = summary_of(node)["links"][0]
    assert (link["sent"], link["delivered"], link["goodput_bps"]) == (20, 18, None)


@pytest.mark.parametrize("mode", ["request", "stream"])
def test_grants_hold_through_stalls_and_deaths_of_sensor_node_and_broker(tmp_path, mode):
    luck, heard = random.Random(mode), []
    with contextlib.ExitStack() as stack:
        broker = stack.enter_context(Broker(tmp_path))
        sensing = simulated(broker.port, slot={"duration": "7ms"})
        settings = tables(
            broker.port,
            {"kind": "mqtt", "mode": mode},
            {"qos": 1},
            channels=NAMES,
            links=LINKS,
            slot=SLOT,
        )
        sensor = stack.enter_context(
            started("sensor", tmp_path / "s.toml", sensing, "--mode", mode)
        )
        log = tmp_path / "log.csv"
        node = stack.enter_context(
            started("run", tmp_path / "lab.toml", settings, "--decisions", log)
        )
        for _ in range(2):
            with Bystander(broker.port) as watcher:
                for victim in luck.sample([sensor, node, broker.process], 3):
                    seen = len(watcher.objects("grant/ab"))
                    wait_for(
                        lambda n=seen, w=watcher: (
                            sum(g["send"] for g in w.objects("grant/ab")[n:]) > 3
                        )
                    )
                    os.kill(victim.pid, signal.SIGSTOP)
                    time.sleep(luck.uniform(0.03, 0.2))
                    os.kill(victim.pid, signal.SIGCONT)
                broker.stop()
                heard.append((time.time(), list(watcher.messages)))
            broker.start()
        node.terminate()
        node.wait()
    rows = {(int(r["slot"]), r["link"]): r for r in csv.DictReader(log.read_text().splitlines())}
    # No slot is decided before it begins, so the earliest decision fixes the clock.
    start = min(float(r["time"]) - 0.02 * s for (s, _), r in rows.items() if r["state"] != "missed")
    for restart, (_, messages) in zip([0, heard[0][0]], heard, strict=True):
        grants = [m for m in messages if m.topic.startswith(f"{ROOT}/grant/")]
        assert {(m.qos, m.retain) for m in grants} == {(0, False)}
        for grant in filter(lambda each: each["send"], (json.loads(m.payload) for m in grants)):
            row = rows[grant["slot"], grant["link"]]
            assert (row["state"], row["channel"]) == ("idle", grant["channel"])
            assert restart < grant["until"] <= start + 0.02 * (grant["slot"] + 1) - 0.0019


def test_a_deaf_node_says_so_holds_its_channel_and_finds_a_sensor_of_other_channels(
    broker, bystander, tmp_path
):
    slot, port = {"duration": "20ms", "deaf_after": "0.5s"}, free_port()
    settings = tables(broker.port, channels=NAMES, slot=slot, metrics={"listen": port})
    with started("run", tmp_path / "lab.toml", settings, "--policy", "thompson", "--json") as node:
        wait_for(lambda: "deaf" in bystander.texts("sensing"))
        before = scrape(port)
        wait_for(lambda: scrape(port)["cradio_slots_total"] > before["cradio_slots_total"] + 30)
        now = scrape(port)
        assert (now["cradio_source_up"], now["cradio_deaf"]) == (0, 1)
        assert now["cradio_switches_total"] <= before["cradio_switches_total"] + 1
        assert (http_get(port, "/readyz")[0], http_get(port, "/healthz")[0]) == (503, 200)
        assert (retained(broker.port, "sensing"), retained(broker.port, "status")) == (
            "deaf",
            "online",
        )
        other = next(each for each in NAMES if not now[f"cradio_current_channel{{{each['name']}}}"])
        with started("sensor", tmp_path / "s.toml", simulated(broker.port, [other]), "--partial"):
            wait_for(lambda: scrape(port)[f"cradio_channel_selected_total{{{other['name']}}}"] > 20)
            wait_for(lambda: http_get(port, "/readyz")[0] == 200)
            wait_for(lambda: bystander.texts("sensing")[-1] == "ok")
            assert any("went deaf" in each for each in summary_of(node)["notices"])


@pytest.mark.parametrize("mode", ["request", "stream"])
async def test_forecast_hears_every_channel_that_the_sensor_knows(broker, tmp_path, mode):
    """Whether b or c is idle is told by the slot before of a, which is itself a coin."""
    idle = np.random.default_rng(0).integers(0, 2, 3000)
    rows = np.column_stack([idle, np.roll(idle, 1), 1 - np.roll(idle, 1), 0 * idle])
    np.savetxt(tmp_path / "t.csv", rows, "%d", ",", header="a,b,c,d", comments="")
    source = {"kind": "replay", "path": tmp_path / "t.csv", "loop": True}
    sensing = tables(broker.port, source, slot={"duration": "8ms"})
    channels = [{"name": name} for name in "abcd"]
    settings = tables(
        broker.port, {"kind": "mqtt", "mode": mode}, channels=channels, slot={"duration": 0}
    )
    with started("sensor", tmp_path / "s.toml", sensing, "--mode", mode):
        loaded = config.build(settings | {"policy": {"name": "forecast"}})
        summary = await daemon.run(loaded, slots=400)
    assert summary.idle_share > 0.8  # 0.75 at best from the chosen alone


@pytest.mark.parametrize(
    ("line", "lacks"), [("retain_available false", "retained messages,"), ("max_qos 0", "QoS 1,")]
)
async def test_a_broker_that_lacks_what_the_node_needs_is_named(tmp_path, line, lacks):
    refused = pytest.raises(InputError, match=f"refuses {lacks}")
    with Broker(tmp_path, "allow_anonymous true", line) as broker, refused:
        await daemon.run(config.build(simulated(broker.port)), slots=5)
