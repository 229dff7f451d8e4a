"""The wire format, against paho's own."""

import random

import paho.mqtt.client as paho
import pytest

from cradio_adapters.mqtt import packets

SIZES = [0, 1, 118, 119, 120, 16_374, 16_375, 16_376, 2_097_143, 2_097_144]
TOPIC = "ä/b/é"  # with it, SIZES lie around each length that takes one more byte


def by_paho(topic, payload, retain):
    client, written = paho.Client(paho.CallbackAPIVersion.VERSION2), []
    client._sock, client._packet_queue = True, lambda _, packet, *__: written.append(packet)
    client.publish(topic, payload, 0, retain)
    client._sock = None
    return bytes(written[0])


@pytest.mark.parametrize("retain", [False, True])
@pytest.mark.parametrize("size", SIZES)
def test_a_message_is_written_as_paho_does_and_read_back(size, retain):
    payload = random.Random(size).randbytes(size)
    packet = packets.publish(TOPIC, payload, retain)
    assert packet == by_paho(TOPIC, payload, retain)
    assert packets.Splitter().feed(packet) == [packet]
    assert packets.message(packet) == (TOPIC, payload, retain)


@pytest.mark.parametrize("seed", range(20))
def test_a_stream_gives_the_same_packets_wherever_it_is_cut(seed):
    draw = random.Random(seed)
    sent = [
        packets.publish(TOPIC, draw.randbytes(draw.choice(SIZES[:8])), False)
        if draw.random() < 0.7
        else b"\xd0\x00"
        for _ in range(30)
    ]
    stream, splitter, got, at = b"".join(sent), packets.Splitter(), [], 0
    while at < len(stream):
        assert splitter.lacking <= len(stream) - at
        size = draw.choice([1, 1, 2, 3, 100, 5000, splitter.lacking or 1])
        got += splitter.feed(stream[at : at + size])
        at += size
    assert got == sent


def test_what_is_no_packet_is_refused():
    with pytest.raises(packets.PacketError, match="length"):
        packets.Splitter().feed(b"\x30\xff\xff\xff\xff\x01")
    for packet in (b"\x30\x00", b"\x30\x03\x00\x02a"):
        with pytest.raises(packets.PacketError, match="topic"):
            packets.message(packet)
