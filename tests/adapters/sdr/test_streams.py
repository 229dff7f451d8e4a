"""Streams that lag, lose samples or contradict the settings, and the commands that show them."""

import asyncio
import contextlib
import json
import signal
import struct
import threading
import time
from subprocess import PIPE

import numpy as np
import pytest
import zmq

from cradio.cli.calibrate import calibrate
from cradio.cli.check import check
from cradio.daemon import config
from cradio.daemon import run as daemon
from cradio.errors import CradioError, InputError
from cradio.slot.messages import SOURCE_DOWN, STALE, Decision, Observation
from tests.adapters.sdr.test_links import CENTER, CHANNELS, LINKS, RATE
from tests.support import free_port, missing, running, write_toml

FRAME = 1024
NOISE = np.random.default_rng(0).normal(0, 0.001, (500, 2 * FRAME)).astype("f4").view("c8")


def tag(offset, key, value):
    whole, fraction = divmod(value, 1)
    pmt = struct.pack(">Bd", 4, value)
    if key == "rx_time":
        pmt = struct.pack(">BIBQBd", 12, 2, 11, int(whole), 4, fraction)
    return struct.pack("<Q", offset) + struct.pack(">BH", 2, 7) + key.encode() + pmt + b"\1"


class Sender(threading.Thread):
    """A PUB sink of noise. A test sets its attributes, and sends tags with `tags.append`."""

    def __init__(self, *, headers=False, speed=1):
        super().__init__()
        self.headers, self.speed, self.port = headers, speed, free_port()
        self.lag, self.added, self.tags, self.offset = 0.0, 0, [], 0
        self.done = threading.Event()

    def run(self):
        with zmq.Context() as context, context.socket(zmq.PUB) as socket:
            socket.linger = 0
            socket.bind(f"tcp://127.0.0.1:{self.port}")
            began = time.monotonic()
            while not self.done.is_set():
                wait = began + self.offset / RATE / self.speed + self.lag - time.monotonic()
                if wait > 0:
                    time.sleep(min(wait, 0.004))
                    continue
                samples = NOISE[self.offset // FRAME % len(NOISE)] + self.added
                socket.send(self._header() + samples.astype("c8").tobytes())
                self.offset += FRAME

    def _header(self):
        if not self.headers:
            return b""
        tags = []
        while self.tags:
            key, value = self.tags.pop(0)
            if key == "rx_time":  # the value is how long an overflow lasted
                self.lag += value
                value = 1e9 + self.offset / RATE + self.lag
            tags.append(tag(self.offset, key, value))
        return struct.pack("<HBQQ", 0x5FF0, 1, self.offset, len(tags)) + b"".join(tags)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.done.set()
        self.join()


def tables(port, **keys):
    source = {"address": f"tcp://127.0.0.1:{port}", "center": CENTER, "sample_rate": RATE}
    return {
        "channels": CHANNELS,
        "links": LINKS,
        "slot": {"duration": "50ms", "quiet": "2ms"},
        "metrics": {"listen": "off"},
        "source": {"kind": "zmq", "false_alarm": 1e-9, **source, **keys},
    }


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr("cradio_adapters.sdr.reader._CALIBRATION_SECONDS", 0)
    monkeypatch.setattr("cradio_adapters.sdr.source._NOTICE_SECONDS", 0)
    monkeypatch.setattr("cradio_adapters.sdr.source._BASELINE_SECONDS", 0.5)


@contextlib.asynccontextmanager
async def opened(port, **keys):
    async with daemon.open_source(config.build(tables(port, **keys))) as (source, _):
        async with asyncio.timeout(40):
            yield source


async def outcome(source):
    """Of one slot; None if it times out."""
    outcomes = []
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(0.05):
            asked = [Decision(1, 0, time.time())]
            await source.sense_links(asked, lambda _, each: outcomes.append(each))
    await asyncio.sleep(0.01)
    return outcomes[0] if outcomes else None


async def until_observed(source):
    while not isinstance(await outcome(source), Observation):
        pass


async def until_down(source, words):
    while words not in (source.why_down() or ""):
        await outcome(source)
    await outcome(source)
    assert not source.up
    assert any(words in each for each in source.notices)


@pytest.mark.parametrize("lag", [0.2, 1.5])
async def test_a_stream_that_falls_behind_is_stale_until_its_lag_is_accepted(lag):
    with Sender() as sender:
        async with opened(sender.port) as source:
            await until_observed(source)
            sender.lag = lag
            await asyncio.sleep(0.05)
            began = time.monotonic()
            while time.monotonic() < began + lag + 1.5:
                assert not isinstance(await outcome(source), Observation)
            await until_down(source, "cradio ctl recalibrate")
            assert await outcome(source) == await source.sense(Decision(1, 0, 0)) == STALE
            assert not any("too short for links" in each for each in source.notices)
            source.recalibrate()
            await until_observed(source)


async def test_without_links_a_sudden_lag_is_stale_too():
    with Sender() as sender:
        loaded = config.build(tables(sender.port) | {"links": []})
        async with daemon.open_source(loaded) as (source, _), asyncio.timeout(40):
            await source.sense(Decision(1, 0, 0))
            sender.lag = 0.2
            while "stale" not in (source.why_down() or ""):
                await asyncio.sleep(0.01)
            assert await source.sense(Decision(1, 0, 0)) == STALE


async def test_a_lag_ends_when_the_stream_catches_up_or_the_setting_accepts_it():
    with Sender() as sender:
        async with opened(sender.port, accept_lag_after="2s") as source:
            sender.lag = 0.2
            await until_down(source, "stale")
            sender.lag = 0
            await until_observed(source)
            assert not any("has accepted" in each for each in source.notices)
            sender.lag = 0.2
            await until_down(source, "stale")
            await until_observed(source)
            assert any("has accepted: 1" in each for each in source.notices)


async def test_samples_that_are_reported_lost_are_no_lag_but_a_lag_after_them_is():
    def overflows():
        return next(each.value for each in source.stats() if each.name == "radio_overflows_total")

    def lose_frames():
        sender.offset += 75 * FRAME

    with Sender(headers=True) as sender:
        async with opened(sender.port) as source:
            for lose in [lambda: sender.tags.append(("rx_time", 0.3))] * 2 + [lose_frames]:
                before = overflows()
                lose()
                while overflows() == before:
                    await outcome(source)
                await until_observed(source)
            sender.lag += 0.2
            sender.tags.append(("rx_freq", CENTER))
            await until_down(source, "stale")


async def test_a_flowgraph_that_is_started_again_is_a_new_stream():
    with Sender() as first:
        async with opened(first.port) as source:
            first.done.set()
            first.join()
            await until_down(source, "the radio is lost")
            second = Sender()
            second.port = first.port
            with second:
                await until_observed(source)


@pytest.mark.parametrize(
    ("key", "right", "wrong", "words"),
    [("rx_freq", CENTER, 868e6, "868 MHz"), ("rx_rate", RATE, 2 * RATE, "512 kS/s")],
)
async def test_a_tag_that_contradicts_the_settings_stops_the_states(key, right, wrong, words):
    with Sender(headers=True) as sender:
        async with opened(sender.port) as source, opened(sender.port, check_tags=False) as other:
            sender.tags.append((key, wrong))
            await until_down(source, f"{key} tag says {words}")
            assert await outcome(source) == SOURCE_DOWN
            await until_observed(other)
            sender.tags.append((key, right))
            await until_observed(source)


@pytest.mark.parametrize("speed", [0.5, 2])
def test_check_measures_the_real_rate(speed, tmp_path, capsys):
    with Sender(speed=speed) as sender, pytest.raises(CradioError, match="not at 256 kS/s"):
        check(write_toml(tmp_path / "a.toml", tables(sender.port)), as_json=True)
    result = json.loads(capsys.readouterr().out)
    assert not result["ready"]
    assert {each["state"] for each in result["channels"]} == {"unknown"}


async def test_without_links_a_slow_stream_gives_states_but_nothing_to_grant_on():
    with Sender(speed=0.9) as sender:
        loaded = config.build(tables(sender.port) | {"links": []})
        async with daemon.open_source(loaded) as (source, _), asyncio.timeout(40):
            for _ in range(30):
                await asyncio.sleep(0.05)
                while not isinstance(await source.sense(Decision(1, 0, 0)), Observation):
                    await asyncio.sleep(0.01)
            assert any("a node with links would grant nothing" in each for each in source.notices)
            assert not isinstance(await outcome(source), Observation)
            assert not source.up


GNU_RADIO = """
import sys, pmt
from gnuradio import analog, blocks, gr, zeromq
port, rate, center = sys.argv[1], float(sys.argv[2]), float(sys.argv[3])
graph, noise = gr.top_block(), analog.fastnoise_source_c(analog.GR_GAUSSIAN, 0.01)
strobe = blocks.tags_strobe(8, pmt.from_double(center), 20000, pmt.intern("rx_freq"))
stamp = pmt.make_tuple(pmt.from_uint64(5), pmt.from_double(0.5))
other = blocks.tags_strobe(8, pmt.dict_add(pmt.make_dict(), pmt.intern("a"), stamp), 7000)
band = blocks.add_cc()
for number, block in enumerate((noise, strobe, other)):
    graph.connect(block, (band, number))
sink = zeromq.pub_sink(8, 1, f"tcp://127.0.0.1:{port}", pass_tags=True)
graph.connect(band, blocks.throttle(8, rate), sink)
graph.start()
print("started", flush=True)
graph.wait()
"""


async def test_the_tags_and_the_rate_of_the_real_gnu_radio_are_read():
    command = ("/usr/bin/python3", "-c", GNU_RADIO, port := free_port(), RATE, 434e6)
    with running(*command, stdout=PIPE) as process:
        if b"started" not in process.stdout.readline():
            missing("gnuradio")
        async with opened(port) as source:
            await until_down(source, "rx_freq tag says 434 MHz, but source.center is 433 MHz")
        async with opened(port, check_tags=False, sample_rate=RATE * 0.75) as source:
            await until_down(source, "not at 192 kS/s")
        async with opened(port, check_tags=False) as source:
            await until_observed(source)
            process.send_signal(signal.SIGSTOP)  # its throttle catches up after a pause
            await until_down(source, "no samples come")
            process.send_signal(signal.SIGCONT)
            await until_observed(source)


def test_a_spur_is_busy_until_a_baseline_or_ignore_names_it(tmp_path, capsys):
    def checked(**keys):
        capsys.readouterr()
        path = write_toml(tmp_path / "a.toml", tables(sender.port, **keys))
        check(path, tmp_path / "a.png", as_json=True)
        result = json.loads(capsys.readouterr().out)
        return [each["state"] for each in result["channels"]], " ".join(result["notices"])

    with Sender() as sender:
        sender.added = 0.002 * np.exp(2j * np.pi * 62e3 / RATE * np.arange(FRAME))
        states, notices = checked()
        assert (states, "narrow signal at 433.062 MHz" in notices) == (["idle", "busy"], True)
        assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
        assert checked(ignore=["433.062M/1k"])[0] == ["idle", "idle"]
        path = write_toml(tmp_path / "a.toml", tables(sender.port, baseline="noise.json"))
        calibrate(path, tmp_path / "noise.json")
        assert 'set baseline = "noise.json"' in capsys.readouterr().out
        assert checked(baseline="noise.json")[0] == ["idle", "idle"]
        with pytest.raises(InputError, match="center was 433000000 and is now 433001000"):
            checked(baseline="noise.json", center=CENTER + 1000)
        with pytest.raises(InputError, match="exists and is not a baseline"):
            calibrate(path, tmp_path / "a.png")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "write it with `cradio calibrate`"),
        (b'{"format": "cradio base', "not whole JSON"),
        (b"[" * 100_000, "not whole JSON"),
        (b"\xff\xfe\0", "not whole JSON"),
        (b'{"format": "cradio baseline", "version": 2}', "version: "),
        (b"[]", "its top level"),
    ],
    ids=range(6),
)
async def test_a_baseline_that_cannot_be_read_is_named(content, message, tmp_path):
    if content:
        (tmp_path / "noise.json").write_bytes(content)
    with pytest.raises(InputError, match=message):
        async with opened(free_port(), baseline=str(tmp_path / "noise.json")):
            pass


@pytest.mark.parametrize("ignore", [["433.92M"], ["a/b"], ["433M/-5k"], 5, [[1, 2]]])
def test_a_range_to_ignore_needs_a_centre_and_a_width(ignore):
    with pytest.raises(InputError, match=r"source\.ignore: "):
        config.build(tables(1, ignore=ignore))


def test_other_sources_have_json_but_no_plot_and_no_baseline(tmp_path, capsys):
    path = write_toml(tmp_path / "a.toml", {"source": {"kind": "simulated"}})
    check(path, as_json=True)
    result = json.loads(capsys.readouterr().out)
    assert (result["ready"], result["facts"]["source"]) == (True, "simulated")
    assert [each["threshold_db"] for each in result["channels"]] == [None] * 5
    with pytest.raises(InputError, match="has none"):
        check(path, tmp_path / "a.png")
    with pytest.raises(InputError, match="only a radio"):
        calibrate(path, tmp_path / "noise.json")
