"""As much of MQTT 3.1.1's wire format as a slot's own traffic needs. The rest is left to paho.

A packet is a byte for its type and flags, its remaining length in up to four bytes of seven bits
each, lowest first, and that many bytes. Those of a PUBLISH at QoS 0 are the topic's length in two
bytes, the topic and the payload.
"""

from functools import lru_cache
from typing import Final

PUBLISH: Final = 0x30
"""The first byte at QoS 0, to which RETAIN may be added."""
RETAIN: Final = 0x01
_MORE = 0x80
_LENGTH_BYTES = 4


class PacketError(Exception):
    """The peer does not speak MQTT."""


@lru_cache(4096)
def _heading(topic: str, size: int, retain: bool) -> bytes:
    name = topic.encode()
    heading, left = bytearray([PUBLISH | retain]), 2 + len(name) + size
    while left >= _MORE:
        left, low = divmod(left, _MORE)
        heading.append(low | _MORE)
    return bytes([*heading, left]) + len(name).to_bytes(2) + name


def publish(topic: str, payload: bytes, retain: bool) -> bytes:
    return _heading(topic, len(payload), retain) + payload


def message(packet: bytes) -> tuple[str, bytes, bool]:
    """The topic, payload and retain flag of a PUBLISH at QoS 0. Raises PacketError."""
    at = 2
    while packet[at - 1] >= _MORE:
        at += 1
    if (end := at + 2 + int.from_bytes(packet[at : at + 2])) > len(packet):
        raise PacketError("a topic is longer than its packet")
    return packet[at + 2 : end].decode(), packet[end:], bool(packet[0] & RETAIN)


class Splitter:
    """Cuts a stream into whole packets, wherever its pieces end."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []
        self.lacking = 0
        """The bytes that are known to be missing from the packet that has begun."""

    def feed(self, data: bytes) -> list[bytes]:
        """Raises PacketError at a length that is none."""
        if self._pieces:
            self._pieces.append(data)
            if len(data) < self.lacking:
                self.lacking -= len(data)
                return []
            data, self._pieces = b"".join(self._pieces), []
        packets, start, size = [], 0, len(data)
        while (end := _end(data, start)) <= size:
            packets.append(data[start:end])
            start = end
        self.lacking = end - size
        if start < size:
            self._pieces.append(data[start:])
        return packets


def _end(data: bytes, start: int) -> int:
    """Of the packet at `start`; just past the data while its length is incomplete."""
    length = shift = 0
    for byte in data[start + 1 : start + 1 + _LENGTH_BYTES]:
        length, shift = length | (byte & ~_MORE) << shift, shift + 7
        if byte < _MORE:
            return start + 1 + shift // 7 + length
    if shift == 7 * _LENGTH_BYTES:
        raise PacketError("a packet's length does not end")
    return len(data) + 1
