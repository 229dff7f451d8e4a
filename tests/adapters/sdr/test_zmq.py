"""The `zmq` source, against pyzmq sending what GNU Radio's sinks send."""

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
from cradio_adapters.sdr import gr_frames
from tests.support import free_port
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
                size = int(random.integers(200, 3000))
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
    ],
    ids=["pub", "pub with a key and tags", "push with tags"],
)
async def test_states_come_from_every_kind_of_sink(kind, frames):
    with flowgraph(port := free_port(), kind, frames):
        summary = await daemon.run(settings(port), slots=60)
    assert [each.idle_share for each in summary.channels] == [0, 1, 1]
    assert summary.regret_basis == "hindsight"


async def test_a_wrong_stream_is_named():
    floats = flowgraph(port := free_port(), frames=lambda offset, data: [data[:-4]])
    with floats, pytest.raises(InputError, match="Complex"):
        await daemon.run(settings(port), slots=1)
    with flowgraph(port), pytest.raises(InputError, match="'c0' is not wholly in the stream"):
        await daemon.run(settings(port, center=CENTER + 100e3), slots=1)
    with pytest.raises(CradioError, match="start the flowgraph"):
        await daemon.run(settings(port), slots=1)


def test_a_header_gives_the_offset_and_is_not_taken_for_samples():
    offset, samples = gr_frames.split(memoryview(tagged(77, bytes(range(16)))))
    assert (offset, bytes(samples)) == (77, bytes(range(16)))
