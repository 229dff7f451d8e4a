"""Radios that serve links, which send by their grants into the very samples that are sensed."""

import asyncio
import contextlib
import itertools
import re
import threading
import time
from dataclasses import replace

import numpy as np
import pytest
import zmq
from hypothesis import assume, given
from hypothesis import strategies as st

from cradio.control.context import Context
from cradio.control.sink import Sink
from cradio.daemon import check, config
from cradio.daemon import run as daemon
from cradio.settings.units import parse_duration
from cradio.slot.links import Grant
from cradio.slot.messages import Decision, Observation
from cradio_adapters.sdr.link_timing import LinkTiming
from tests.adapters.mqtt import parts as mqtt
from tests.adapters.sdr.air import on_air
from tests.support import free_port

RATE, CENTER, OFFSETS = 256_000, 433e6, (-60e3, 60e3, 20e3)
CHANNELS = [
    {"name": f"c{n}", "center": CENTER + hz, "width": "40k"} for n, hz in enumerate(OFFSETS[:2])
]
LINKS = [{"name": "ab", "channels": ["c0"]}, {"name": "cd", "channels": ["c1"]}]

HEARD = ("", "busy")


class Links(Sink):
    """Transmitters that use each grant to its end, and `lag` beyond."""

    def __init__(self, lag=0.0):
        super().__init__(None, Context())
        self.lag, self.bursts, self.grants = lag, [], []

    def granted(self, grant):
        self.grants.append(grant)
        if grant.send:
            now = time.monotonic()
            self.bursts.append((now, now + grant.until - time.time() + self.lag, grant.channel))

    def whys(self, link):
        return [each.why or "send" for each in self.grants if each.link == link]


@contextlib.contextmanager
def flowgraph(bursts, block=0.002, latency=0.0, wide=False, amplitude=0.1):
    """Noise and the bursts, each sample sent `latency` after the end of its block."""
    done, port, size = threading.Event(), free_port(), round(block * RATE)

    def send():
        with zmq.Context() as context, context.socket(zmq.PUB) as socket:
            socket.linger = 0
            socket.bind(f"tcp://127.0.0.1:{port}")
            draw, began, count = np.random.default_rng(0), time.monotonic(), 0
            while not done.wait(max(0, began + (count + size) / RATE + latency - time.monotonic())):
                times = np.arange(count, count := count + size) / RATE
                samples = draw.normal(0, 0.001, 2 * size).view(np.complex128)
                for start, end, channel in bursts[-40:]:
                    if start - began <= times[-1] and end - began > times[0]:
                        on = (start - began <= times) & (times < end - began)
                        samples[on] *= 10 if wide else 1
                        samples[on] += amplitude * np.exp(2j * np.pi * OFFSETS[channel] * times[on])
                socket.send(samples.astype(np.complex64).tobytes())

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield {
            "kind": "zmq",
            "address": f"tcp://127.0.0.1:{port}",
            "center": CENTER,
            "sample_rate": RATE,
            "false_alarm": 1e-9,
        }
    finally:
        done.set()
        thread.join()


def settings(source, channels=CHANNELS, **slot):
    tables = {"channels": channels, "links": LINKS, "source": source, "slot": slot}
    return config.build(tables | {"metrics": {"listen": "off"}})


async def play_until(loaded, links, condition):
    """Returns the summary."""

    async def watch(monitor):
        with contextlib.suppress(AssertionError):
            await mqtt.until(lambda: condition(monitor), 60)
            met.append(True)
        task.cancel()

    met = []
    task = asyncio.create_task(daemon.run(loaded, sinks=[links], watcher=watch))
    summary = await task
    assert met, f"the condition never held: {summary.notices}"
    return summary


async def states_in(source, slot, channel=0):
    """What one link is told of every channel; None if its slot is missed."""
    outcomes = []
    await source.sense_links([Decision(slot, channel, slot)], lambda _, o: outcomes.append(o))
    return outcomes[0].states.tolist() if isinstance(outcomes[0], Observation) else None


def advice(notice):
    duration, quiet = re.search(r'duration = "(.*?)" and slot.quiet = "(.*?)"', notice).groups()
    return {"duration": parse_duration(duration), "quiet": parse_duration(quiet)}


async def test_links_that_fill_the_band_are_neither_heard_nor_learned():
    links, floors = Links(lag=0.003), []

    def recalibrated(monitor):
        source = monitor.controller.source
        if len(links.bursts) >= (60, 120)[len(floors)]:
            floors.append(next(s.value for s in source.stats() if s.name == "noise_floor_db"))
            source.recalibrate()
        return len(floors) == 2

    with flowgraph(links.bursts, block=0.005, wide=True) as source:
        loaded = settings(source, duration="30ms", quiet="5ms")
        summary = await play_until(loaded, links, recalibrated)
    assert "busy" not in links.whys(0) + links.whys(1)
    noise_db = 10 * np.log10(2 * 0.001**2 * 40e3 / RATE)
    assert np.array(floors) == pytest.approx(np.full((2, 2), noise_db), abs=0.5)
    assert not [each for each in summary.notices if "whole band" in each]


async def test_a_grant_rests_on_its_own_slot_even_when_it_is_asked_about_twice():
    bursts = []

    with flowgraph(bursts, block=0.02) as table:
        async with daemon.open_source(settings(table, duration="1s", quiet="5ms")) as (source, _):
            slot = heard = 0
            async with asyncio.timeout(30):
                while heard < 12:
                    busy, slot = slot % 2, slot + 1
                    for channel in (0, 1):  # so that the time before the slot is not judged
                        source.granted(Grant(slot - 1, channel, channel, True, 1, 0))
                    bursts[:] = [(time.monotonic() - 0.005, np.inf, busy)]
                    if (states := await states_in(source, slot)) is not None:
                        assert states == [busy, 1 - busy]
                        heard += 1
            bursts.append((time.monotonic(), np.inf, 1 - busy))
            await asyncio.sleep(0.05)
            assert await states_in(source, slot, 1) == states


async def test_channels_away_from_a_link_are_heard_while_it_transmits():
    """The link is on `c0`, whose mirror is `c1`. A pulse comes in every second grant."""
    bursts, far = [], {"name": "far", "center": CENTER + OFFSETS[2], "width": "16k"}
    with flowgraph(bursts) as table:
        loaded = settings(table, [*CHANNELS, far], duration="100ms", quiet="5ms")
        async with daemon.open_source(loaded) as (source, _), asyncio.timeout(30):
            slot = checked = 0
            while checked < 10:
                before = await states_in(source, slot := slot + 1)
                source.granted(Grant(slot, 0, 0, True, 0.04, 0))
                now, pulsed = time.monotonic(), checked % 2
                bursts.append((now + 0.005, now + 0.03, 0))
                bursts.extend([(now + 0.015, now + 0.016, 2)] * pulsed)
                await asyncio.sleep(0.04)
                states = await states_in(source, slot := slot + 1)
                if before and states and time.monotonic() - now < 0.15:
                    assert states == [1, 1, 1 - pulsed]
                    checked += 1


async def test_a_pulse_that_overloads_the_radio_is_heard_where_no_link_was_granted():
    with flowgraph(bursts := [], amplitude=1.5) as table:
        loaded = settings(table, duration="100ms", quiet="5ms")
        async with daemon.open_source(loaded) as (source, _), asyncio.timeout(30):
            for slot in itertools.count(1, 2):
                before, now = await states_in(source, slot), time.monotonic()
                bursts.append((now + 0.02, now + 0.0201, 0))
                await asyncio.sleep(0.04)
                states = await states_in(source, slot + 1)
                if before and states and time.monotonic() - now < 0.15:
                    break
    assert states[0] == 0


async def test_a_granted_channel_is_heard_in_the_quiet_time_but_for_late_packets():
    bursts = []
    with flowgraph(bursts) as table:
        loaded = settings(table, duration="100ms", quiet="50ms")
        async with daemon.open_source(loaded) as (source, _), asyncio.timeout(30):
            slot = checked = 0
            while checked < 6:
                before = await states_in(source, slot := slot + 1)
                source.granted(Grant(slot, 0, 0, True, 0.01, 0))
                now, pulsed = time.monotonic(), checked % 2
                bursts.extend([(now + 0.002, now + 0.012, 0), (now + 0.02, now + 0.025, 0)])
                bursts.extend([(now + 0.045, now + 0.0451, 0)] * pulsed)
                await asyncio.sleep(0.06)
                states = await states_in(source, slot := slot + 1)
                if before and states and time.monotonic() - now < 0.15:
                    assert states[0] == 1 - pulsed
                    checked += 1


async def test_a_slot_that_is_too_short_is_named_with_one_that_works():
    links = Links()
    with flowgraph(links.bursts, block=0.04) as source:
        findings = await check.examine(settings(source, duration="10ms", quiet="2ms"))
        (notice,) = [each for each in findings.notices if "10 ms is too short for links" in each]
        assert "leaves no time" in findings.facts["grants"]
        await play_until(settings(source, **advice(notice)), links, lambda _: len(links.bursts) > 9)
    assert advice(notice)["duration"] >= 0.1
    assert len(links.bursts) > 9
    assert "busy" not in links.whys(0) + links.whys(1)


async def test_a_latency_that_cannot_be_measured_is_found_by_the_links_own_signal():
    def warnings(summary):
        return [each for each in summary.notices if "hear the links themselves" in each]

    links = Links()
    with flowgraph(links.bursts, latency=0.02) as source:
        loaded = settings(source, duration="40ms", quiet="2ms")
        summary = await play_until(loaded, links, lambda monitor: warnings(monitor.summary()))
    assert advice(warnings(summary)[0])["quiet"] > 0.02


async def test_behind_a_sensor_the_links_are_not_heard_either(tmp_path):
    links = Links(lag=0.003)
    with mqtt.Broker(tmp_path) as broker, flowgraph(links.bursts, block=0.005) as source:
        sensor = mqtt.tables(broker.port, source, channels=CHANNELS)
        slot = {"duration": "40ms", "quiet": "4ms"}
        node = mqtt.tables(broker.port, channels=CHANNELS, links=LINKS, slot=slot)
        with mqtt.started("sensor", tmp_path / "sensor.toml", sensor):
            await play_until(config.build(node), links, lambda _: len(links.bursts) >= 40)
    assert len(links.bursts) >= 40
    assert "busy" not in links.whys(0) + links.whys(1)


@pytest.mark.parametrize("slot", ["20ms", "300ms"])
async def test_a_hopping_radio_grants_what_it_heard_and_takes_turns(slot, tmp_path, monkeypatch):
    monkeypatch.setenv("STANDIN_AIR", str(tmp_path))
    links = Links()

    def heard(link):
        return {each.slot for each in links.grants if each.link == link and each.why in HEARD}

    def enough(_):
        if slot == "300ms":
            return len(heard(0) & heard(1)) > 1
        return min(len(heard(0)), len(heard(1))) > 15

    with on_air("soapy", tmp_path) as air:
        air.play([433e6, 868e6], p01=[0, 1], p10=[1, 0], snr_db=20)
        tables = air.tables(slot, false_alarm=1e-9, settle="30ms") | {"links": LINKS}
        tables["slot"]["quiet"] = "2ms"
        summary = await play_until(config.build(tables), links, enough)
    assert ("send" in links.whys(0), "busy" in links.whys(1)) == (False, False)
    if slot == "300ms":
        assert len(heard(0) & heard(1)) > 1
    else:
        assert min(len(heard(0)), len(heard(1))) > 15
        assert not heard(0) & heard(1)
        assert "unheard" in links.whys(0)
        assert any("take turns" in each for each in summary.notices)


seconds = st.floats(1e-4, 1)


@given(seconds, st.none() | st.just(0.0) | seconds, seconds, seconds, seconds, st.integers(1, 4))
def test_the_advised_settings_end_the_complaint(slot, quiet, window, delay, retune, tunings):
    timing = LinkTiming(slot, quiet, window, delay, retune, tunings, 0)
    notices = {cause: text for cause, text in timing.notices().items() if cause != "quiet"}
    assume(notices)
    for cause, notice in notices.items():
        advised = advice(notice)
        own_quiet = None if quiet is None else advised["quiet"]
        assert cause not in replace(timing, slot=advised["duration"], quiet=own_quiet).notices()


def test_links_without_quiet_are_told_of_it():
    timing = LinkTiming(0.1, 0.0, 0.001, 0.004, 0, 1, 0)
    assert "slot.quiet is not set" in timing.notices()["quiet"]
    assert timing.fact() == "up to 8 ms into a slot, which leaves 92 ms to send in"
    assert replace(timing, quiet=0.002).notices() == {}
