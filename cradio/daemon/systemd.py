"""Readiness and the watchdog of a systemd service of `Type=notify`. Elsewhere it does nothing."""

import asyncio
import os
import socket
from collections.abc import Callable

from cradio.background.log import log, muted


def notify(message: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address or muted.get():
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)
    except OSError as error:
        log.warning("cannot notify systemd", error=str(error))


async def feed_watchdog(stalled: Callable[[], bool]) -> None:
    """Feed it for as long as the slots keep coming, however long each one is."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    while ours and microseconds.isdecimal() and int(microseconds):
        if not stalled():
            notify("WATCHDOG=1")
        await asyncio.sleep(int(microseconds) / 4e6)
