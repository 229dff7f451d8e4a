"""The `[gnuradio]` sink, against pyzmq. testbed/tests has it retune a real flowgraph."""

import contextlib
import socket
import struct

import pytest
import zmq
import zmq.asyncio

from cradio.daemon import config
from cradio.daemon import run as daemon
from cradio.errors import InputError
from cradio.slot.messages import NO_CHANNEL, Decision
from cradio.slot.spectrum import Spectrum
from cradio_adapters.gnuradio import retune
from tests.support import free_port

CHANNELS = [{"name": "a", "center": "433.1M"}, {"name": "b", "center": "433.5M"}]
LINKS = [{"name": "ab"}, {"name": "cd"}]
TRUE, FALSE = b"\x00", b"\x01"  # as GNU Radio serialises them


def address():
    return f"tcp://127.0.0.1:{free_port()}"


def settings(links=(), channels=CHANNELS, **keys):
    return config.build(
        {
            "metrics": {"listen": "off"},
            "slot": {"duration": 0},
            "source": {"kind": "simulated", "p01": [0.5, 0.5], "p10": [0.5, 0.5]},
            "channels": channels,
            "links": links,
            "gnuradio": keys,
        }
    )


@contextlib.asynccontextmanager
async def opened(loaded):
    sink = loaded.context().sinks["gnuradio"]
    try:
        await sink.open(Spectrum(loaded.channels))
        yield sink
    finally:
        await sink.close()


@pytest.fixture
def flowgraph():
    context = zmq.asyncio.Context()
    sockets = []

    def connect(where):
        sockets.append(listener := context.socket(zmq.SUB))
        listener.rcvtimeo = 30_000
        listener.subscribe(b"")
        listener.connect(where)

        async def receive(raw=False):
            (frame,) = await listener.recv_multipart()
            return frame if raw else struct.unpack(">d", frame[10:18])[0]

        return receive

    yield connect
    context.destroy(linger=0)


def test_a_command_is_what_gnu_radio_serialises():
    assert retune(915e6).hex(" ") == "09 07 02 00 04 66 72 65 71 04 41 cb 44 e5 60 00 00 00 06"


async def test_each_change_is_sent_once_and_a_latecomer_gets_the_present_channel(flowgraph):
    async with opened(settings(command=(where := address()))) as sink:
        sink.decided(Decision(1, 0, 0.0))
        first = flowgraph(where)
        assert await first() == 433.1e6
        for slot, channel in enumerate([0, 0, 1, 1, 0, 1], 2):
            sink.decided(Decision(slot, channel, 0.0))
        assert [await first() for _ in range(3)] == [433.5e6, 433.1e6, 433.5e6]
        assert await flowgraph(where)() == 433.5e6
        assert [stat.value for stat in sink.stats()] == [{"": 2}, {"": 4}]
    assert sink.notices == []


async def test_each_link_has_its_address_and_stays_put_without_a_channel(flowgraph):
    command = {"cd": address(), "ab": address()}
    async with opened(settings(LINKS, command=command, offset="433.3M")) as sink:
        sink.links_decided([Decision(1, 0, 0.0), Decision(1, 1, 0.0)])
        ab, cd = flowgraph(command["ab"]), flowgraph(command["cd"])
        assert (await ab(), await cd()) == (-200e3, 200e3)
        sink.links_decided([Decision(2, NO_CHANNEL, 0.0), Decision(2, 0, 0.0)])
        assert await cd() == -200e3
        assert sink.stats()[1].value == {"ab": 1, "cd": 2}


async def test_a_link_without_a_channel_is_muted_until_it_has_one(flowgraph):
    async with opened(settings(command=(where := address()), mute=(other := address()))) as sink:
        sink.decided(Decision(1, 0, 0.0))
        commands, mutes = flowgraph(where), flowgraph(other)
        assert (await commands(), await mutes(raw=True)) == (433.1e6, FALSE)
        for slot in (2, 3):
            sink.links_sensed([Decision(slot, NO_CHANNEL, 0.0)], [None])
        sink.decided(Decision(4, 0, 0.0))
        for value in (TRUE, FALSE):
            mute = b"\x09\x07\x02\x00\x04mute" + value + b"\x06"
            assert await commands(raw=True) == retune(433.1e6)[:-1] + mute
            assert await mutes(raw=True) == value


async def test_a_command_is_repeated_at_a_slots_start_and_a_move_is_sent_at_once(flowgraph):
    command = {"ab": address(), "cd": address()}
    async with opened(settings(LINKS, command=command)) as sink:
        sink.links_decided([Decision(1, 0, 0.0), Decision(1, 1, 0.0)])
        ab, cd = flowgraph(command["ab"]), flowgraph(command["cd"])
        assert (await ab(), await cd()) == (433.1e6, 433.5e6)
        for slot, moment in enumerate([0.5, 1.0, 1.5], 2):
            sink.links_decided([Decision(slot, 0, moment), Decision(slot, 1, moment)])
        sink.link_moved([Decision(4, 1, 9.0), Decision(4, 1, 9.0)], 0)
        sink.link_moved([Decision(4, 1, 9.0), Decision(4, 0, 9.0)], 1)
        assert [await ab(), await ab()] == [433.1e6, 433.5e6]
        assert [await cd(), await cd()] == [433.5e6, 433.1e6]
        assert sink.stats()[1].value == {"ab": 2, "cd": 2}


async def test_an_lo_offset_goes_with_each_retune(flowgraph):
    async with opened(settings(command=(where := address()), lo_offset="-2M")) as sink:
        sink.decided(Decision(1, 0, 0.0))
        entry = b"\x09\x07\x02\x00\x09lo_offset\x04" + struct.pack(">d", -2e6) + b"\x06"
        assert await flowgraph(where)(raw=True) == retune(433.1e6)[:-1] + entry


async def test_a_run_says_that_no_flowgraph_listened():
    summary = await daemon.run(settings(command=(where := address())), slots=50)
    assert any(f"no flowgraph connected to {where}" in each for each in summary.notices)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"command": "5556"}, "like tcp://"),
        ({"command": "tcp://127.0.0.1:70000"}, "like tcp://"),
        ({"command": {}, "links": LINKS}, "empty"),
        ({"command": "ipc://a", "links": LINKS}, "one address, for 2 links"),
        ({"command": {"ab": "ipc://a", "cd": "ipc://a"}, "links": LINKS}, "the same address"),
        ({"command": {"abb": "ipc://a"}, "links": LINKS}, "did you mean 'ab'"),
        ({"command": {"ab": "ipc://a"}}, "give one address"),
        ({"mute": {"ab": "ipc://a"}}, "gnuradio.mute is a table"),
        ({"channels": [{"name": "a"}, {"name": "b"}]}, "'a'; give it a center"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_bound(keys, said):
    with pytest.raises(InputError, match=said):
        settings(**keys).context()


async def test_a_taken_port_and_a_file_in_the_way_are_named(tmp_path):
    taken = socket.create_server(("127.0.0.1", port := free_port()))
    with taken, pytest.raises(InputError, match=f"cannot bind tcp://127.0.0.1:{port}: Address al"):
        await daemon.run(settings(command=f"tcp://localhost:{port}"), slots=1)
    (notes := tmp_path / "notes").write_text("kept")
    with pytest.raises(InputError, match="would delete"):
        await daemon.run(settings(command=f"ipc://{notes}"), slots=1)
    assert notes.read_text() == "kept"
