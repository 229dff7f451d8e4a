"""A stream of samples from a GNU Radio ZMQ PUB or PUSH sink. The flowgraph does the tuning."""

import contextlib
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import field_validator

from cradio.errors import InputError, import_extra
from cradio.sensing.iq import CF32
from cradio.sensing.timeline import Timestamps
from cradio.settings.section import Frequency
from cradio.settings.units import format_si
from cradio_adapters.sdr import gr_frames
from cradio_adapters.sdr.receiver import (
    NO_SAMPLES,
    RadioLostError,
    Receiver,
    Samples,
    SamplesLostError,
)
from cradio_adapters.sdr.settings import Bandwidth, RadioSettings, Rate
from cradio_adapters.sdr.source import RadioSource

_FIRST_FRAME_SECONDS = 2.5
_WATCH_SECONDS = 0.25
_MAX_FRAME_BYTES = 1 << 26
_QUEUED_FRAMES = 64
_LONGEST_READ_SAMPLES = 1 << 20
_KEEPALIVE_SECONDS = 2
# How far a tag may differ from the settings, as a share of the sample rate.
_TAG_ERROR = {"rx_freq": 0.002, "rx_rate": 0.004}


class ZmqSource(RadioSource):
    class Settings(RadioSettings):
        address: str = "tcp://127.0.0.1:5555"
        center: Frequency
        sample_rate: Rate
        bandwidth: Bandwidth | None = None
        """Of the filter that the samples have passed, where it is narrower than their rate."""
        key: str | None = None
        """Of a PUB sink, where several streams share the address."""
        noiseless: bool = False
        """The stream is made up and holds no noise, so zeros mean idle and not a dead radio."""
        check_tags: bool = True
        """Whether `rx_freq` and `rx_rate` tags must agree with `center` and `sample_rate`."""

        @field_validator("address")
        @classmethod
        def _can_be_connected_to(cls, address: str) -> str:
            if not address.startswith(("tcp://", "ipc://")) or "*" in address:
                raise InputError(
                    "give the address to connect to, like tcp://127.0.0.1:5555 or ipc:///run/iq"
                )
            return address

    def receiver(self) -> Receiver:
        return ZmqReceiver(self.settings)


class ZmqReceiver(Receiver):
    if_no_samples = "it is still connected, so check that the flowgraph and its radio are running"

    def __init__(self, settings: ZmqSource.Settings) -> None:
        self._zmq = import_extra("zmq", "zmq")
        self._settings = settings
        self._context: Any = None
        self.name = f"the ZMQ sink at {settings.address}"
        self.sample_rate = settings.sample_rate
        self.fixed_center_hz = settings.center
        self.filter_hz = settings.bandwidth
        self.noiseless = settings.noiseless

    def open(self) -> None:
        zmq = self._zmq
        self._context = zmq.Context()
        self._key = None if self._settings.key is None else self._settings.key.encode()
        self._last: tuple[int, int] | None = None
        """The offset of the frame before, and how many samples it had."""
        self._item_samples = 1
        self._unreturned = 0
        """How many samples the present `read` has received."""
        self._timestamps = Timestamps()
        self._contradictions: dict[str, str] = {}
        self.contradiction = None
        # A sink completes the handshake only with its own kind of peer, so both are tried.
        sockets = [self._connect(zmq.SUB), self._connect(zmq.PULL)]
        sockets[0].subscribe(self._key or b"")
        ready, _, _ = zmq.select(sockets, [], [], _FIRST_FRAME_SECONDS)
        if not ready:
            raise RadioLostError(
                f"no samples come from {self.name}; start the flowgraph, and check that it has a "
                "PUB or PUSH sink with this address" + (" and source.key" if self._key else "")
            )
        self._socket = ready[0]
        sockets.remove(self._socket)
        sockets[0].close()
        self._disconnections = self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self.block_samples = self._measure_blocks()

    def _connect(self, kind: int) -> Any:
        socket = self._context.socket(kind)
        socket.linger = 0
        socket.rcvhwm = _QUEUED_FRAMES
        socket.maxmsgsize = _MAX_FRAME_BYTES
        socket.tcp_keepalive = 1  # so that a host that was switched off counts as disconnected
        socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = _KEEPALIVE_SECONDS
        socket.ipv6 = "[" in self._settings.address
        try:
            socket.connect(self._settings.address)
        except self._zmq.ZMQError as error:
            socket.close()
            raise InputError(
                f"source.address: {error}; write it like tcp://127.0.0.1:5555"
            ) from error
        return socket

    def _measure_blocks(self) -> int:
        """Measure how long the radio's blocks are, which a flowgraph passes on in bursts.

        This also empties the queue that a PUSH sink built up while nobody listened.
        """
        began = last = time.monotonic()
        longest = 0.0
        while last - began < _WATCH_SECONDS:
            if not self._socket.poll(1000 * _FIRST_FRAME_SECONDS):
                raise RadioLostError(f"{self.name} has stopped; check the flowgraph")
            with contextlib.suppress(SamplesLostError):
                self._receive()
            now = time.monotonic()
            longest, last = max(longest, now - last), now
        return max(1, round(longest * self.sample_rate))

    def tune(self, center_hz: float) -> None:
        """Never called, since the centre is fixed."""

    def read(self, timeout: float) -> Samples:
        frames: list[Samples] = []
        count = self._unreturned = 0
        while count < _LONGEST_READ_SAMPLES and self._socket.poll(0 if frames else 1000 * timeout):
            frames.append(self._receive())
            count += max(len(frames[-1]), 256)  # a flood of empty frames must end the read too
        if not frames and self._disconnections.poll(0):
            # A flowgraph that is started again is a new stream, with its own lag and tags.
            raise RadioLostError(f"{self.name} has closed the connection; start the flowgraph")
        return np.concatenate(frames) if frames else NO_SAMPLES

    def _receive(self) -> Samples:
        *keys, frame = self._socket.recv_multipart()
        key = b"".join(keys)
        if self._key is None:
            self._key = key
        if key != self._key:
            if self._settings.key is not None:
                return NO_SAMPLES  # a subscription matches every key that starts like it
            raise InputError(f"{self.name} sends several streams; choose one with source.key")
        try:
            offset, raw, tags = gr_frames.split(memoryview(frame))
        except ValueError as error:
            raise InputError(
                f"{self.name} does not send complex samples: {error}; set its type to Complex"
            ) from error
        samples = CF32.decode(raw)
        self._unreturned += len(samples)
        if offset is not None:
            self._check_tags(tags)
            lost = self._lost_frames(offset, len(samples)) + self._lost_at_radio(tags)
            if lost:
                raise SamplesLostError(lost + self._unreturned / self.sample_rate)
        return samples

    def _lost_frames(self, offset: int, samples: int) -> float:
        """The seconds that were lost between the sink and here."""
        last, self._last = self._last, (offset, samples)
        if last is None:
            return 0.0
        # Offsets count items, which are vectors where the sink's `vlen` is over 1. A lost frame
        # can only make an item seem shorter, so the longest is the true one.
        items, count = offset - last[0], last[1]
        if items > 0 and count % items == 0:
            self._item_samples = max(self._item_samples, count // items)
        if items * self._item_samples < count:
            raise RadioLostError(f"the flowgraph behind {self.name} was started again")
        return (items * self._item_samples - count) / self.sample_rate

    def _lost_at_radio(self, tags: Sequence[gr_frames.Tag]) -> float:
        """The seconds that were lost before the sink. UHD sets `rx_time` after each overflow."""
        lost = 0.0
        for tag in tags:
            if tag.key == "rx_time":
                known, counted = self._timestamps.known, tag.offset * self._item_samples
                lost += self._timestamps.lost_seconds(tag.value, counted / self.sample_rate)
                if not known:  # a subscriber that joined late has missed the stream's first tag
                    raise SamplesLostError
        return lost

    def _check_tags(self, tags: Sequence[gr_frames.Tag]) -> None:
        settings = self._settings
        expected = {
            "rx_freq": ("center", settings.center, "Hz"),
            "rx_rate": ("sample_rate", settings.sample_rate, "S/s"),
        }
        for tag in tags:
            if settings.check_tags and tag.key in expected:
                key, value, unit = expected[tag.key]
                self._contradictions.pop(tag.key, None)
                if not abs(tag.value - value) <= _TAG_ERROR[tag.key] * self.sample_rate:
                    self._contradictions[tag.key] = (
                        f"the stream's {tag.key} tag says {format_si(tag.value, unit)}, but "
                        f"source.{key} is {format_si(value, unit)}; make them agree, or set "
                        "source.check_tags = false if the flowgraph shifts or resamples the samples"
                    )
                self.contradiction = next(iter(self._contradictions.values()), None)

    def close(self) -> None:
        context, self._context = self._context, None
        if context is not None:
            context.destroy(linger=0)
