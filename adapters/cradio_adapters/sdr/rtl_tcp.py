"""An RTL-SDR behind an `rtl_tcp` server.

The server greets with "RTL0" and two big-endian u32, the tuner's type and its number of gains.
It then streams unsigned 8-bit I and Q in blocks of 131,072 samples, and queues up to 500 blocks
for a slow client. A command is a u8 and a big-endian u32. Nothing is ever acknowledged, so an
impossible value must be refused here: the server would carry on with the old one. It opens
its dongle once, and goes on greeting clients after that has been unplugged.
"""

import socket
import struct
from enum import IntEnum
from typing import Annotated, Literal

from pydantic import Field, field_validator

from cradio.errors import InputError
from cradio.sensing.iq import CU8
from cradio.sensing.tuning import Ranges, describe, within
from cradio.settings.section import Port
from cradio_adapters.sdr.receiver import (
    NO_SAMPLES,
    RTL_SDR_RATES,
    RadioLostError,
    Receiver,
    Samples,
)
from cradio_adapters.sdr.settings import Gain, Ppm, RadioSettings, Rate
from cradio_adapters.sdr.source import RadioSource

_GREETING = struct.Struct(">4sII")
_BLOCK_BYTES = 2 * 131_072
_CONNECT_SECONDS = 2.5
_TUNERS: dict[int, tuple[str, Ranges]] = {
    1: ("E4000", ((52e6, 2200e6),)),
    2: ("FC0012", ((22e6, 948.6e6),)),
    3: ("FC0013", ((22e6, 1100e6),)),
    4: ("FC2580", ((146e6, 308e6), (438e6, 924e6))),
    5: ("R820T", ((24e6, 1766e6),)),
    6: ("R828D", ((0.5e6, 1766e6),)),  # the RTL-SDR Blog V4 puts an upconverter before it
}
_LOWEST_DIRECT_HZ, _HIGHEST_DIRECT_HZ = 100e3, 28.8e6
_DIRECT_INPUTS = {"off": 0, "i": 1, "q": 2}
_ANY_TUNER = ("unknown", ((0, 2**32 - 1),))


class _Command(IntEnum):
    FREQUENCY = 1
    SAMPLE_RATE = 2
    MANUAL_GAIN = 3
    GAIN = 4
    PPM = 5
    DIGITAL_AGC = 8
    DIRECT_SAMPLING = 9


class RtlTcpSource(RadioSource):
    class Settings(RadioSettings):
        host: Annotated[str, Field(min_length=1)] = "127.0.0.1"
        port: Port = 1234
        sample_rate: Rate = 2_048_000
        gain: Annotated[Gain, Field(ge=-10, le=50)] = 30
        ppm: Ppm | None = None
        direct_sampling: Literal["q", "i", "off"] = "q"
        """The converter's input that takes what is below the tuner's range."""

        @field_validator("sample_rate")
        @classmethod
        def _possible(cls, rate: float) -> float:
            if not within(rate, RTL_SDR_RATES):
                rates = describe(RTL_SDR_RATES, "S/s")
                raise InputError(f"an RTL-SDR samples {rates}; choose such a rate, like 2.048M")
            return rate

    def receiver(self) -> Receiver:
        return RtlTcpReceiver(self.settings)


class RtlTcpReceiver(Receiver):
    block_samples = _BLOCK_BYTES // 2
    settle_seconds = 0.1
    if_no_samples = (
        "check its dongle, and restart rtl_tcp if that was unplugged: it never opens one again"
    )

    def __init__(self, settings: RtlTcpSource.Settings) -> None:
        self._settings = settings
        self._socket: socket.socket | None = None
        self.name = self._server = f"rtl_tcp at {settings.host}:{settings.port}"
        self.sample_rate = round(settings.sample_rate)
        self.gain = f"{settings.gain:g} dB, or the tuner's nearest step"

    def open(self) -> None:
        settings = self._settings
        try:
            self._socket = socket.create_connection(
                (settings.host, settings.port), _CONNECT_SECONDS
            )
        except UnicodeError:
            raise InputError(f"source.host: {settings.host!r} is not a host name") from None
        except OSError as error:
            raise RadioLostError(
                f"cannot reach {self._server}: {error.strerror or error}; start rtl_tcp, "
                "or check source.host and source.port"
            ) from error
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._received = 0
        self._odd_byte = b""

        greeting = b""
        while len(greeting) < _GREETING.size:
            more = self._receive(_GREETING.size - len(greeting), _CONNECT_SECONDS)
            if not more:
                raise RadioLostError(
                    f"{self._server} does not greet; it serves one client at a time, so stop "
                    "the other, or check source.port, or restart it if its dongle was unplugged"
                )
            greeting += more
        magic, tuner_type, _ = _GREETING.unpack(greeting)
        if magic != b"RTL0":
            raise InputError(
                f"the server at {settings.host}:{settings.port} is not rtl_tcp; check source.port"
            )
        tuner, self.reach = _TUNERS.get(tuner_type, _ANY_TUNER)
        self.name = f"{self._server} ({tuner} tuner)"
        lowest = self.reach[0][0]
        self.bypass_below_hz = 0.0
        if settings.direct_sampling != "off" and lowest > 1e6:
            self.bypass_below_hz = min(lowest, _HIGHEST_DIRECT_HZ)
            self.reach = ((_LOWEST_DIRECT_HZ, self.bypass_below_hz), *self.reach)
        self._direct: bool | None = None  # the server keeps what its last client chose

        self._send(_Command.SAMPLE_RATE, round(self.sample_rate))
        if settings.ppm is not None:
            self._send(_Command.PPM, round(settings.ppm))
        self._send(_Command.DIGITAL_AGC, 0)

    def tune(self, center_hz: float) -> None:
        if (direct := center_hz < self.bypass_below_hz) != self._direct:
            self._direct, branch = direct, _DIRECT_INPUTS[self._settings.direct_sampling]
            self._send(_Command.DIRECT_SAMPLING, branch * direct)
            # That starts the tuner afresh, so its gain must follow.
            self._send(_Command.MANUAL_GAIN, 1)
            self._send(_Command.GAIN, round(10 * self._settings.gain))
        self._send(_Command.FREQUENCY, round(center_hz))

    def read(self, timeout: float) -> Samples:
        # Never past a block's end, so that `at_rest` sees each one.
        raw = self._receive(_BLOCK_BYTES - self._received % _BLOCK_BYTES, timeout)
        if not raw:
            return NO_SAMPLES
        self._received += len(raw)
        raw = self._odd_byte + raw
        self._odd_byte = raw[len(raw) & ~1 :]
        return CU8.decode(raw)

    @property
    def at_rest(self) -> bool:
        """A wait within a block is the network's, and more blocks may be queued behind it."""
        return self._received % _BLOCK_BYTES == 0

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def _send(self, command: _Command, value: int) -> None:
        assert self._socket is not None
        try:
            self._socket.sendall(struct.pack(">BI", command, value % 2**32))
        except OSError as error:
            raise self._dropped(error.strerror or str(error)) from error

    def _receive(self, most: int, timeout: float) -> bytes:
        assert self._socket is not None
        self._socket.settimeout(timeout)
        try:
            raw = self._socket.recv(most)
        except TimeoutError:
            return b""
        except OSError as error:
            raise self._dropped(error.strerror or str(error)) from error
        if not raw:
            raise self._dropped("the server closed it")
        return raw

    def _dropped(self, why: str) -> RadioLostError:
        return RadioLostError(
            f"the connection to {self._server} has ended: {why}; {self.if_no_samples}"
        )
