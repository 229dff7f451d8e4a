"""The `zmq` source, against pyzmq sending what GNU Radio's sinks send."""

import asyncio
import contextlib
import struct
import threading
import time

import numpy as np
import pytest
import zmq

from cradio.daemon import config
from cradio.daemon import run as daemon
from cradio.errors import CradioError, InputError
from cradio.plugin import SOURCE_DOWN, Decision, Observation
from cradio.sensing import steps
from cradio_adapters.sdr import gr_frames
from cradio_adapters.sdr.receiver import SamplesLostError
from cradio_adapters.sdr.zmq import ZmqReceiver
from tests.support import free_port, wait_for
from tests.traces.writers import CENTER, RATE, iq

SAMPLES = iq(np.tile([0, 1, 1, 0], (500, 1)))
# A tag as GNU Radio 3.10 serialises it: offset, the symbol "rx_freq", a double, and false.
TAG = struct.pack("<Q", 0) + b"\2\0\7rx_freq" + struct.pack(">Bd", 4, CENTER) + b"\1"


def tagged(offset, data):
    return struct.pack("<HBQQ", 0x5FF0, 1, offset, 1) + TAG + data


@contextlib.contextmanager
def flowgraph(port, kind=zmq.PUB, frames=lambda offset, data: [data]):
    done = threading.Event()

    def send():
        with zmq.Context() as context, context.socket(kind) as socket:
            socket.linger = 0
            socket.bind(f"tcp://127.0.0.1:{port}")
            began, offset, random = time.monotonic(), 0, np.random.default_rng(0)
            while not done.wait(max(0, began + offset / RATE - time.monotonic())):
                size = 8 * int(random.integers(25, 375))
                data = SAMPLES.take(np.arange(offset, offset + size), mode="wrap").tobytes()
                with contextlib.suppress(zmq.Again):
                    socket.send_multipart(frames(offset, data), zmq.NOBLOCK)
                offset += size

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@pytest.fixture(autouse=True)
def short_start(monkeypatch):
    monkeypatch.setattr("cradio_adapters.sdr.reader._CALIBRATION_SECONDS", 0)


def settings(port, **keys):
    source = {"address": f"tcp://127.0.0.1:{port}", "center": CENTER, "sample_rate": RATE}
    offsets = (-96e3, -32e3, 32e3)
    return config.build(
        {
            "metrics": {"listen": "off"},
            "channels": [
                {"name": f"c{n}", "center": CENTER + each, "width": "10k"}
                for n, each in enumerate(offsets)
            ],
            "source": {"kind": "zmq", "false_alarm": 1e-9, **source, **keys},
        }
    )


@pytest.mark.parametrize(
    ("kind", "frames"),
    [
        (zmq.PUB, lambda offset, data: [data]),
        (zmq.PUB, lambda offset, data: [b"key", tagged(offset, data)]),
        (zmq.PUSH, lambda offset, data: [tagged(offset, data)]),
        (zmq.PUB, lambda offset, data: [tagged(offset // 8, data)]),
    ],
    ids=["pub", "pub with a key and tags", "push with tags", "vectors with tags"],
)
async def test_states_come_from_every_kind_of_sink(kind, frames):
    with flowgraph(port := free_port(), kind, frames):
        summary = await daemon.run(settings(port), slots=30)
    assert [each.idle_share for each in summary.channels] == [0, 1, 1]
    assert summary.regret_basis == "hindsight"


class Cable:
    """Changes the samples on their way."""

    def __init__(self):
        self.change = lambda samples: samples

    def __call__(self, offset, data):
        return [self.change(np.frombuffer(data, "c8")).astype("c8").tobytes()]


async def sense_until(source, condition):
    """The busy channel never reads idle on the way. `condition` gets the states, or None."""
    async with asyncio.timeout(30):
        while True:
            seen = await source.sense(Decision(1, 0, 0))
            states = seen.states.tolist() if isinstance(seen, Observation) else None
            assert not states or states[0] == 0
            if condition(states):
                return
            await asyncio.sleep(0.002)


def noticed(source, words):
    return lambda states: any(words in notice for notice in source.notices)


@pytest.fixture
def cable(monkeypatch):
    monkeypatch.setattr(steps, "_HOLD_SECONDS", 0.3)
    monkeypatch.setattr("cradio_adapters.sdr.source._NOTICE_SECONDS", 0)
    return Cable()


async def test_zeros_are_missed_and_the_states_come_back_after_a_dip(cable):
    with flowgraph(port := free_port(), frames=cable):
        async with daemon.open_source(settings(port)) as (source, _):
            for gain, words in [(0, "were zeros"), (0.1, "fell by"), (1, "to where it had been")]:
                cable.change = lambda samples, gain=gain: samples * gain
                await sense_until(source, noticed(source, words))
                await sense_until(
                    source, lambda states, gain=gain: states == ([0, 1, 1] if gain else None)
                )


async def test_a_rise_in_doubt_stays_busy_until_it_is_recalibrated(cable):
    random, sigma = np.random.default_rng(0), SAMPLES.std() / 3

    def in_doubt():
        return {each.name: each.value for each in source.stats()}["radio_floor_in_doubt"]

    with flowgraph(port := free_port(), frames=cable):
        async with daemon.open_source(settings(port)) as (source, _):
            cable.change = lambda each: each + random.normal(0, sigma, 2 * len(each)).view("c16")
            await sense_until(source, noticed(source, "cannot be told from more noise"))
            await sense_until(source, lambda states: states == [0, 0, 0])
            assert in_doubt()
            assert source.recalibrate()
            assert await source.sense(Decision(1, 0, 0)) == SOURCE_DOWN
            await sense_until(source, lambda states: states == [0, 1, 1])
            await sense_until(source, noticed(source, "learned anew"))
            assert not in_doubt()


async def test_zeros_are_idle_in_a_stream_that_is_said_to_have_no_noise():
    with flowgraph(port := free_port(), frames=lambda offset, data: [bytes(len(data))]):
        summary = await daemon.run(settings(port, noiseless=True, threshold_db=-50), slots=20)
        assert {each.idle_share for each in summary.channels if each.selected} == {1}
        with pytest.raises(InputError, match="nothing to calibrate on"):
            await daemon.run(settings(port, noiseless=True), slots=1)


def test_a_lost_frame_of_vectors_is_still_noticed():
    drop = threading.Event()

    def frames(offset, data):
        return [tagged(offset // 8 + 100 * drop.is_set(), data)]

    receiver = ZmqReceiver(settings(port := free_port()).source.settings)
    with flowgraph(port, frames=frames), contextlib.closing(receiver):
        receiver.open()
        drop.set()
        with pytest.raises(SamplesLostError):
            wait_for(lambda: receiver.read(0.01) is None)


async def test_a_wrong_stream_is_named(monkeypatch):
    floats = flowgraph(port := free_port(), frames=lambda offset, data: [data[:-4]])
    with floats, pytest.raises(InputError, match="Complex"):
        await daemon.run(settings(port), slots=1)
    with flowgraph(port), pytest.raises(InputError, match="'c0' is not wholly in the stream"):
        await daemon.run(settings(port, center=CENTER + 100e3), slots=1)
    monkeypatch.setattr("cradio_adapters.sdr.zmq._FIRST_FRAME_SECONDS", 0.1)
    monkeypatch.setattr("cradio_adapters.sdr.reader._START_PATIENCE_SECONDS", 0)
    with pytest.raises(CradioError, match="start the flowgraph"):
        await daemon.run(settings(port), slots=1)


def test_a_header_gives_the_offset_and_is_not_taken_for_samples():
    offset, samples, tags = gr_frames.split(memoryview(tagged(77, bytes(range(16)))))
    assert (offset, bytes(samples)) == (77, bytes(range(16)))
    assert tags == [(0, "rx_freq", CENTER)]


@pytest.mark.parametrize(("item", "floats"), [(8, 1), (10, 2)], ids=["f32", "c32"])
@pytest.mark.parametrize("length", [1, 2, 5])
@pytest.mark.parametrize(
    ("pair", "float_code"), [(b"\7", "d"), (b"\x09", "f")], ids=["3.8", "3.10"]
)
def test_tags_are_read_in_the_old_layout_and_the_new(item, floats, length, pair, float_code):
    count = floats * length
    vector = struct.pack(f">BBIBx{count}{float_code}", 10, item, length, 1, *[0.0] * count)
    mapping = pair + b"\7\2\0\4taps" + vector + b"\6"
    other = struct.pack("<Q", 0) + b"\2\0\4info" + mapping + b"\1"
    last = struct.pack("<Q", 0) + b"\2\0\4taps" + vector + b"\1"
    frame = struct.pack("<HBQQ", 0x5FF0, 1, 77, 3) + other + TAG + last + SAMPLES[:4].tobytes()
    offset, samples, tags = gr_frames.split(memoryview(frame))
    assert (offset, tags) == (77, [(0, "rx_freq", CENTER)])
    assert bytes(samples) == SAMPLES[:4].tobytes()
