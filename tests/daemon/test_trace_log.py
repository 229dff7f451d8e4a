"""`cradio run --record`."""

import asyncio
import csv
import dataclasses
import resource
import threading

import numpy as np
import pytest

import cradio
from cradio import policies
from cradio.daemon import config, trace_log
from cradio.daemon import run as daemon
from cradio.daemon.decision_log import DecisionLog
from cradio.daemon.trace_log import TraceLog
from cradio.plugin import Channel, Context, Observation, Source, Spectrum
from cradio.simulation import scenarios
from cradio.slot.messages import TIMEOUT, Decision
from tests.adapters.mqtt import parts as mqtt
from tests.daemon.parts import write_settings
from tests.support import cradio as command
from tests.support import cradio_json

PATH = next(scenarios.load("bursty").blocks(3, last_slot=400)).states
LEARNERS = [name for name in policies.names() if name != "oracle"]
TWO = Spectrum((Channel("a", 433.1e6, 2e5), Channel("b", 433.5e6, 2e5)))


class OneChannel(Source):
    """A live source that hears only the channel that it is asked for."""

    async def open(self):
        return Spectrum(tuple(Channel(f"ch{n}") for n in range(5)))

    async def sense(self, decision):
        return Observation(int(PATH[decision.slot - 1, decision.channel]))


def decisions(path):
    return [(row["slot"], row["channel"], row["state"]) for row in csv.DictReader(path.open())]


def record_and_replay(folder, tables, policy, source=None, slots=400, **flags):
    links = [
        {"name": f"link{n + 1}", **({"retune": 0} if flags.get("retune") else {})}
        for n in range(flags.get("links", 0))
    ]
    slot = {"duration": 0, "switch_cost": flags.get("switch_cost"), "timeout": 30}
    tables = {"seed": 3, "slot": slot, "links": links, "metrics": {"listen": "off"}} | tables
    loaded = config.build(tables, policy=policy)
    if source:
        loaded = dataclasses.replace(loaded, source=config.Part("test", source, None))
    trace, live, again = (folder / name for name in ("heard.csv", "live.csv", "again.csv"))
    names = [link["name"] for link in links]
    sinks = [TraceLog(trace, loaded), DecisionLog(live, append=False, links=names)]
    asyncio.run(daemon.run(loaded, slots=slots, sinks=sinks))
    cradio.replay(trace, policy, seed=loaded.seed, decisions=again, **flags)
    assert len(decisions(live)) == slots * max(len(links), 1)
    assert decisions(again) == decisions(live)
    band = cradio.read(trace)
    assert band.doubts == []
    return band


@pytest.mark.parametrize("policy", LEARNERS)
@pytest.mark.parametrize("flags", [{"switch_cost": 1}, {"links": 2}, {"links": 3, "retune": True}])
def test_a_replay_repeats_the_run(tmp_path, policy, flags):
    tables = {"source": {"kind": "simulated", "scenario": "bursty"}}
    assert np.array_equal(record_and_replay(tmp_path, tables, policy, **flags).states, PATH)


@pytest.mark.parametrize("policy", ["asr", "fixed", "forecast", "reactive"])
def test_it_does_so_where_the_source_hears_one_channel(tmp_path, policy):
    states = record_and_replay(tmp_path, {}, policy, OneChannel).states
    assert ((states == PATH).sum(axis=1) == 1).all()
    assert ((states == -1).sum(axis=1) == 4).all()
    assert "only 20% of the states" in cradio.compare(states, "ucb1", runs=1)["notices"][0]


@pytest.mark.parametrize(("policy", "flags"), [("thompson", {}), ("forecast", {"links": 2})])
def test_it_does_so_over_mqtt_where_it_asks_for_every_channel(tmp_path, policy, flags):
    channels = [{"name": f"ch{n}"} for n in range(5)]
    with mqtt.Broker(tmp_path) as broker:
        sensor = mqtt.tables(broker.port, {"kind": "simulated", "scenario": "bursty"}, seed=3)
        with mqtt.started("sensor", tmp_path / "sensor.toml", sensor):
            tables = mqtt.tables(broker.port, channels=channels)
            band = record_and_replay(tmp_path, tables, policy, slots=100, **flags)
    assert np.array_equal(band.states, PATH[:100])


async def opened(path, spectrum=TWO, seconds=0.25):
    loaded = config.build({"slot": {"duration": seconds}})
    live = dataclasses.replace(loaded, source=config.Part("test", OneChannel, None))
    sink = TraceLog(path, live)
    try:
        await sink.open(spectrum)
    except cradio.InputError:
        await sink.close()
        raise
    return sink


def play(sink, slots, start=1.8e9, late=lambda slot: 0):
    for slot in slots:
        sink.sensed(Decision(slot, slot % 2, start + slot / 4 + late(slot)), Observation(1))


async def test_missed_slots_keep_their_rows_and_late_ones_add_none(tmp_path):
    sink = await opened(tmp_path / "t.csv")
    sink.sensed(Decision(1, 0, 1.8e9 + 0.25), TIMEOUT)
    play(sink, range(2, 50), late=lambda slot: 0.24 * (slot == 20))
    sink.skipped(Decision(50, 0, 1.8e9 + 12.5), 10, 0.25)
    play(sink, range(60, 101))
    await sink.close()
    band = cradio.read(tmp_path / "t.csv")
    assert (np.flatnonzero((band.states == -1).all(axis=1)) + 1).tolist() == [1, *range(50, 60)]
    assert (len(band.states), band.slot_seconds, band.center_hz) == (100, 0.25, [433.1e6, 433.5e6])


@pytest.mark.parametrize("pause", [5, -3600])
async def test_a_restart_appends_after_a_cut_row_even_if_the_clock_went_back(tmp_path, pause):
    path = tmp_path / "t.csv"
    for start in (1.8e9, 1.8e9 + 10 + pause):
        sink = await opened(path)
        with pytest.raises(cradio.InputError, match="another cradio"):
            await opened(path)
        play(sink, range(1, 41), start)
        await sink.close()
        band = cradio.read(path)
        with path.open("a") as file:
            file.write("1800000099.000000,id")
    assert "appended" in sink.notices[0]
    assert "cut short" in sink.notices[0]
    assert (len(band.states), (band.states == 1).sum(), band.doubts) == (80, 80, [])


async def test_other_channels_go_to_the_next_file_which_a_restart_finds(tmp_path):
    three = Spectrum((*TWO.channels, Channel("c")))
    sink = await opened(tmp_path / "t.csv")
    play(sink, range(1, 11))
    await sink.reopen(Context(slot_seconds=0.25), TWO)
    play(sink, range(11, 21))
    await sink.reopen(Context(slot_seconds=0.25), three)
    play(sink, range(21, 31))
    await sink.close()
    assert "continues in" in sink.notices[0]
    sink = await opened(tmp_path / "t.csv", three)
    play(sink, range(31, 51))
    await sink.close()
    shapes = {path.name: cradio.read(path).states.shape for path in tmp_path.iterdir()}
    assert shapes == {"t.csv": (20, 2), "t-2.csv": (30, 3)}


async def test_a_file_of_another_kind_is_left_alone(tmp_path):
    (tmp_path / "t.csv").write_text("a,b\n1,0\n")
    with pytest.raises(cradio.InputError, match="left as it is"):
        await opened(tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "a,b\n1,0\n"


async def test_a_stalled_disk_holds_up_no_slot_and_the_loss_is_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(trace_log, "MAX_QUEUED_SLOTS", 50)
    sink = await opened(tmp_path / "t.csv")
    stalled, released, write = threading.Event(), threading.Event(), trace_log.write_whole

    def slow_write(fd, data):
        stalled.set()
        released.wait()
        write(fd, data)

    monkeypatch.setattr(trace_log, "write_whole", slow_write)
    play(sink, [1])
    assert stalled.wait(30)
    play(sink, range(2, 201))
    released.set()
    await mqtt.until(lambda: (tmp_path / "t.csv").read_text().count("idle") == 51)
    play(sink, [201])
    await sink.close()
    assert sink.stats()[0].value == 149
    assert "149 of 201 slots could not be written" in sink.notices[0]
    heard = (cradio.read(tmp_path / "t.csv").states == 1).any(axis=1)
    assert heard.tolist() == [True] * 51 + [False] * 149 + [True]


def test_on_a_full_disk_the_run_goes_on_and_says_what_was_lost(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    settings, out = write_settings(tmp_path), tmp_path / "out.csv"
    summary = cradio_json("run", settings, "--slots", 500, "--record", out, preexec_fn=limit)
    lost = 500 - sum(line[0].isdigit() for line in out.read_text().splitlines())
    assert summary["slots"] == 500
    assert any(f"{lost} of 500 slots could not be written" in each for each in summary["notices"])
    assert out.read_text().endswith("\n")
    both = ("run", settings, "--record", out, "--decisions", out)
    assert "named twice" in command(*both, status=2).stderr
