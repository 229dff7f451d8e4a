"""The sink of the `[gnuradio]` table: retunes flowgraphs through their ZMQ SUB message sources.

A command is one frame, with no topic: the dictionary `{freq: hertz}` as a serialised PMT, which
the command ports of the UHD, Soapy, signal source and frequency translating blocks all take.
It goes out at each change of channel, again whenever a flowgraph connects, and every `repeat`.

When a link loses its channel the command gains `mute: true`, and the next one has `mute: false`.
No stock block acts on that key, so the optional `mute` address carries the bare boolean, which is
what the port of a Mute block takes.
"""

import asyncio
import math
import re
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from cradio.control.context import Context
from cradio.control.sink import Sink
from cradio.errors import InputError, import_extra, unknown
from cradio.settings.section import Duration, Frequency, Section
from cradio.settings.units import parse_frequency
from cradio.slot.channels import Channel
from cradio.slot.messages import NO_CHANNEL, Decision, Missed, Observation
from cradio.slot.spectrum import Spectrum
from cradio.slot.stats import Stat

_TCP = re.compile(r"tcp://([\w.*-]+|\[[0-9a-fA-F:.]+\]):(\d{1,5})", re.ASCII)
_IPC = re.compile(r"ipc://[^\0*]+")
_HEARTBEAT_MS = 1000
_SUBSCRIBED = b"\1"
_REPEAT_SECONDS = 1.0


def _pmt(value: bool | float | Mapping[str, bool | float]) -> bytes:
    """A value as GNU Radio serialises it."""
    if isinstance(value, bool):
        return b"\x00" if value else b"\x01"
    if not isinstance(value, Mapping):
        return b"\x04" + struct.pack(">d", value)
    # Each entry is a dictionary node that holds a pair: a symbol, with its length, and the value.
    entries = (
        b"\x09\x07\x02" + struct.pack(">H", len(key)) + key.encode() + _pmt(each)
        for key, each in value.items()
    )
    return b"".join(entries) + b"\x06"


def retune(hertz: float) -> bytes:
    """The command `{freq: hertz}`."""
    return _pmt({"freq": hertz})


def _address(value: object) -> str:
    address = str(value).strip().replace("tcp://localhost:", "tcp://127.0.0.1:")
    tcp = _TCP.fullmatch(address)
    if not (0 < int(tcp[2]) <= 65535 if tcp else _IPC.fullmatch(address)):
        raise InputError("give an address to bind, like tcp://127.0.0.1:5556 or ipc:///run/tune")
    return address


def _addresses(value: object) -> str | dict[str, str]:
    if not isinstance(value, Mapping):
        return _address(value)
    table = {str(link): _address(each) for link, each in value.items()}
    if not table:
        raise InputError("the table is empty; give an address for each link to retune")
    if len(set(table.values())) < len(table):
        raise InputError("two links have the same address; give each its own")
    return table


def _signed_frequency(value: object) -> float:
    text = str(value).strip()
    return -parse_frequency(text[1:]) if text.startswith("-") else parse_frequency(value)


def _check_centers(channels: Sequence[Channel]) -> None:
    for channel in channels:
        if channel.center_hz is None:
            raise InputError(
                f"[gnuradio] cannot tune to the channel {channel.name!r}; give it a center"
            )


class _Publisher:
    """One address. Its socket is an XPUB, which reports each subscriber that comes or goes."""

    def __init__(self, zmq: Any, context: Any, key: str, address: str) -> None:
        self.address = address
        self.listeners = 0
        self.ever_connected = False
        self._zmq = zmq
        self._latest = b""
        path = Path(address.removeprefix("ipc://"))
        if address.startswith("ipc://") and path.exists() and not path.is_socket():
            raise InputError(f"gnuradio.{key}: binding would delete {path}; name another path")
        self._socket = socket = context.socket(zmq.XPUB)
        socket.xpub_verboser = True
        socket.maxmsgsize = 1024
        socket.ipv6 = "[" in address
        # A frozen flowgraph is cut off before its queue overflows, and is retuned when it returns.
        socket.heartbeat_ivl, socket.heartbeat_timeout = _HEARTBEAT_MS, 3 * _HEARTBEAT_MS
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            raise InputError(
                f"gnuradio.{key}: cannot bind {address}: {zmq.strerror(error.errno)}; give a "
                "free address of this computer, and set the flowgraph's source to connect to it"
            ) from error
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(socket.fileno(), self._serve_subscribers)
        self._serve_subscribers()

    def publish(self, frame: bytes) -> None:
        self._latest = frame
        self._socket.send(frame)  # which never blocks
        self._serve_subscribers()  # the socket signals only edges, and a send may swallow one

    def _serve_subscribers(self) -> None:
        """Count them, and send a new one the latest frame."""
        while self._socket.events & self._zmq.POLLIN:
            if self._socket.recv().startswith(_SUBSCRIBED):
                self.listeners += 1
                self.ever_connected = True
                if self._latest:
                    self._socket.send(self._latest)
            else:
                self.listeners = max(0, self.listeners - 1)

    def close(self) -> None:
        self._loop.remove_reader(self._socket.fileno())


@dataclass
class _Tuning:
    """What the flowgraphs of one link were last told."""

    hertz: float | None = None
    muted: bool = False
    told_at: float = 0.0
    retunes: int = 0


class GnuRadioSink(Sink):
    class Settings(Section):
        command: Annotated[str | dict[str, str], BeforeValidator(_addresses)] = (
            "tcp://127.0.0.1:5556"
        )
        """Where to bind: an address, or a table of them by link."""
        mute: Annotated[str | dict[str, str] | None, BeforeValidator(_addresses)] = None
        """Where to bind for a Mute block, which is told true while the link has no channel."""
        offset: Frequency = 0.0
        """Subtracted from each centre, for a block that shifts within a stream centred there."""
        lo_offset: Annotated[float, BeforeValidator(_signed_frequency)] = 0.0
        """Sent with each retune, for a UHD block, whose LO offset a bare retune resets to 0."""
        repeat: Duration | None = None
        """How often a command is sent again, in case it was missed. 0 is never. The default is
        1 s with links. Without them it is 0, since a retune disturbs a radio that is sending."""

    def __init__(self, settings: Settings, context: Context) -> None:
        super().__init__(settings, context)
        self._zmq = import_extra("zmq", "zmq")
        _check_centers(context.channels)
        names = [link.name for link in context.links]
        self._command_addresses = _by_link("command", settings.command, names)
        self._mute_addresses = _by_link("mute", settings.mute, names) if settings.mute else {}
        default = _REPEAT_SECONDS if names else 0.0
        self._repeat = (default if settings.repeat is None else settings.repeat) or math.inf
        self._tunings = {
            link: _Tuning() for link in (*self._command_addresses, *self._mute_addresses)
        }
        self._commands: dict[int, _Publisher] = {}
        self._mutes: dict[int, _Publisher] = {}
        self._context: Any = None

    async def open(self, spectrum: Spectrum) -> None:
        _check_centers(spectrum.channels)
        self._hertz = [(each.center_hz or 0.0) - self.settings.offset for each in spectrum.channels]
        self._context = self._zmq.Context()
        for link, address in self._command_addresses.items():
            self._commands[link] = _Publisher(self._zmq, self._context, "command", address)
        for link, address in self._mute_addresses.items():
            self._mutes[link] = _Publisher(self._zmq, self._context, "mute", address)

    def decided(self, decision: Decision) -> None:
        self.links_decided([decision])

    def links_decided(self, decisions: Sequence[Decision]) -> None:
        for link in self._tunings:
            self._tell(link, decisions[link])

    def link_moved(self, decisions: Sequence[Decision], link: int) -> None:
        # The other links may be sending by now, so no command of theirs is repeated.
        if link in self._tunings:
            self._tell(link, decisions[link])

    def links_sensed(
        self, decisions: Sequence[Decision], outcomes: Sequence[Observation | Missed]
    ) -> None:
        # A node without links reports only here that every channel is blocked.
        if decisions[0].channel == NO_CHANNEL and 0 in self._tunings:
            self._tell(0, decisions[0])

    def _tell(self, link: int, decision: Decision) -> None:
        tuning, muted = self._tunings[link], decision.channel == NO_CHANNEL
        hertz = tuning.hertz if muted else self._hertz[decision.channel]
        changed = (hertz, muted) != (tuning.hertz, tuning.muted)
        if not changed and (muted or abs(decision.time - tuning.told_at) < self._repeat):
            return
        command: dict[str, bool | float] = {} if hertz is None else {"freq": hertz}
        if command and self.settings.lo_offset:
            command["lo_offset"] = self.settings.lo_offset
        if muted or tuning.muted:
            command["mute"] = muted
        if link in self._commands:
            self._commands[link].publish(_pmt(command))
        if link in self._mutes:
            self._mutes[link].publish(_pmt(muted))
        tuning.retunes += hertz != tuning.hertz
        tuning.hertz, tuning.muted, tuning.told_at = hertz, muted, decision.time

    async def close(self) -> None:
        context, self._context = self._context, None
        if context is None:
            return
        for publisher in (*self._commands.values(), *self._mutes.values()):
            publisher.close()
        for link, publisher in self._commands.items():
            if self._tunings[link].retunes and not publisher.ever_connected:
                self.notices.append(
                    f"no flowgraph connected to {publisher.address}, so none was retuned; give it "
                    "a ZMQ SUB Message Source that connects there"
                )
        context.destroy(linger=200)

    def stats(self) -> Sequence[Stat]:
        names = [link.name for link in self.context.links] or [""]
        return [
            Stat(
                "gnuradio_listeners",
                "Message sources of flowgraphs that are connected for retunes.",
                {names[link]: each.listeners for link, each in self._commands.items()},
                label="link",
            ),
            Stat(
                "gnuradio_retunes_total",
                "Changes of frequency sent to flowgraphs.",
                {names[link]: self._tunings[link].retunes for link in self._commands},
                label="link",
            ),
        ]


def _by_link(key: str, addresses: str | Mapping[str, str], links: Sequence[str]) -> dict[int, str]:
    if isinstance(addresses, str):
        if len(links) > 1:
            raise InputError(
                f"gnuradio.{key} is one address, for {len(links)} links; give each its own, like "
                f'{{"{links[0]}" = "tcp://127.0.0.1:5556", "{links[1]}" = "tcp://127.0.0.1:5557"}}'
            )
        return {0: addresses}
    if not links:
        raise InputError(f"gnuradio.{key} is a table by link, with no [[links]]; give one address")
    for name in addresses:
        if name not in links:
            raise InputError(f"gnuradio.{key}: {unknown('link', name, links)}")
    return {links.index(name): address for name, address in addresses.items()}
