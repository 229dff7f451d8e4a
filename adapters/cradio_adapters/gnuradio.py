"""The sink of the `[gnuradio]` table: retunes flowgraphs through their ZMQ SUB message sources.

A command is one frame, with no topic: the dictionary `{freq: hertz}` as a serialised PMT, which
the command ports of the UHD, Soapy, signal source and frequency translating blocks all take.
It goes out at each change of channel, and again whenever a flowgraph connects.
"""

import asyncio
import re
import struct
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from cradio.control.context import Context
from cradio.control.sink import Sink
from cradio.errors import InputError, import_extra, unknown
from cradio.settings.section import Frequency, Section
from cradio.slot.channels import Channel
from cradio.slot.messages import NO_CHANNEL, Decision
from cradio.slot.spectrum import Spectrum
from cradio.slot.stats import Stat

_TCP = re.compile(r"tcp://([\w.*-]+|\[[0-9a-fA-F:.]+\]):(\d{1,5})", re.ASCII)
_IPC = re.compile(r"ipc://[^\0*]+")
_HEARTBEAT_MS = 1000
_SUBSCRIBED = b"\1"


def retune(hertz: float) -> bytes:
    """A dictionary's entry, a pair, the symbol `freq`, a double, and the dictionary's end."""
    return b"\x09\x07\x02\x00\x04freq\x04" + struct.pack(">d", hertz) + b"\x06"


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


def _check_centers(channels: Sequence[Channel]) -> None:
    for channel in channels:
        if channel.center_hz is None:
            raise InputError(
                f"[gnuradio] cannot tune to the channel {channel.name!r}; give it a center"
            )


class _Outlet:
    """One address. Its socket is an XPUB: a PUB that also tells of each subscriber."""

    def __init__(self, zmq: Any, context: Any, address: str) -> None:
        self.address = address
        self.listeners = self.retunes = 0
        self.ever_heard = False
        self._zmq = zmq
        self._command = b""
        path = Path(address.removeprefix("ipc://"))
        if address.startswith("ipc://") and path.exists() and not path.is_socket():
            raise InputError(f"gnuradio.command: binding would delete {path}; name another path")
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
                f"gnuradio.command: cannot bind {address}: {zmq.strerror(error.errno)}; give a "
                "free address of this computer, and set the flowgraph's source to connect to it"
            ) from error
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(socket.fileno(), self._greet)
        self._greet()

    def tune(self, command: bytes) -> None:
        if command != self._command:
            self._command = command
            self.retunes += 1
            self._socket.send(command)  # which never blocks
            self._greet()  # the socket signals only edges, and a send may swallow one

    def _greet(self) -> None:
        while self._socket.events & self._zmq.POLLIN:
            if self._socket.recv().startswith(_SUBSCRIBED):
                self.listeners += 1
                self.ever_heard = True
                if self._command:
                    self._socket.send(self._command)
            else:
                self.listeners = max(0, self.listeners - 1)

    def close(self) -> None:
        self._loop.remove_reader(self._socket.fileno())


class GnuRadioSink(Sink):
    class Settings(Section):
        command: Annotated[str | dict[str, str], BeforeValidator(_addresses)] = (
            "tcp://127.0.0.1:5556"
        )
        """Where to bind: an address, or a table of them by link."""
        offset: Frequency = 0.0
        """Taken off each centre, for a block that shifts within a stream centred there."""

    def __init__(self, settings: Settings, context: Context) -> None:
        super().__init__(settings, context)
        self._zmq = import_extra("zmq", "zmq")
        _check_centers(context.channels)
        self._addresses = _by_link(settings.command, [link.name for link in context.links])
        self._outlets: dict[int, _Outlet] = {}
        self._context: Any = None

    async def open(self, spectrum: Spectrum) -> None:
        _check_centers(spectrum.channels)
        self._commands = [
            retune((channel.center_hz or 0) - self.settings.offset) for channel in spectrum.channels
        ]
        self._context = self._zmq.Context()
        for link, address in self._addresses.items():
            self._outlets[link] = _Outlet(self._zmq, self._context, address)

    def decided(self, decision: Decision) -> None:
        self.links_decided([decision])

    def links_decided(self, decisions: Sequence[Decision]) -> None:
        for link, outlet in self._outlets.items():
            if (channel := decisions[link].channel) != NO_CHANNEL:
                outlet.tune(self._commands[channel])

    async def close(self) -> None:
        context, self._context = self._context, None
        if context is None:
            return
        for outlet in self._outlets.values():
            outlet.close()
            if outlet.retunes and not outlet.ever_heard:
                self.notices.append(
                    f"no flowgraph connected to {outlet.address}, so none was retuned; give it a "
                    "ZMQ SUB Message Source that connects there"
                )
        context.destroy(linger=200)

    def stats(self) -> Sequence[Stat]:
        names = [link.name for link in self.context.links] or [""]
        outlets = {names[link]: outlet for link, outlet in self._outlets.items()}
        return [
            Stat(
                "gnuradio_listeners",
                "Message sources of flowgraphs that are connected for retunes.",
                {name: outlet.listeners for name, outlet in outlets.items()},
                label="link",
            ),
            Stat(
                "gnuradio_retunes_total",
                "Changes of frequency sent to flowgraphs.",
                {name: outlet.retunes for name, outlet in outlets.items()},
                label="link",
            ),
        ]


def _by_link(command: str | Mapping[str, str], links: Sequence[str]) -> dict[int, str]:
    if isinstance(command, str):
        if len(links) > 1:
            raise InputError(
                f"gnuradio.command is one address, for {len(links)} links; give each its own, like "
                f'{{"{links[0]}" = "tcp://127.0.0.1:5556", "{links[1]}" = "tcp://127.0.0.1:5557"}}'
            )
        return {0: command}
    if not links:
        raise InputError("gnuradio.command is a table by link, with no [[links]]; give one address")
    for name in command:
        if name not in links:
            raise InputError(f"gnuradio.command: {unknown('link', name, links)}")
    return {links.index(name): address for name, address in command.items()}
