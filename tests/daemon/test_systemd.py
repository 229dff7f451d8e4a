import asyncio
import os
import socket
from subprocess import DEVNULL

import pytest

from cradio.daemon import systemd
from cradio.errors import InputError
from tests.daemon.parts import controller, write_settings
from tests.daemon.steering.parts import steered, tables
from tests.support import CRADIO, cradio, running


@pytest.fixture(params=["path", "abstract"])
def manager(request, tmp_path_factory, monkeypatch):
    """The service manager's end of a real notify socket."""
    address = str(tmp_path_factory.mktemp("run") / "notify")
    abstract = request.param == "abstract"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind("\0" * abstract + address)
        listener.settimeout(30)
        monkeypatch.setenv("NOTIFY_SOCKET", "@" * abstract + address)
        monkeypatch.setenv("WATCHDOG_USEC", "80000")
        yield listener


def pending(manager):
    manager.setblocking(False)
    messages = []
    try:
        while True:
            messages.append(manager.recv(100))
    except BlockingIOError:
        return messages


def test_ready_then_fed_even_between_long_slots_then_stopping(manager, tmp_path):
    settings = write_settings(tmp_path, duration="1h")
    with running(CRADIO, "run", settings, stdout=DEVNULL, stderr=DEVNULL) as daemon:
        assert [manager.recv(100) for _ in range(4)] == [b"READY=1", *[b"WATCHDOG=1"] * 3]
        daemon.terminate()
        while (message := manager.recv(100)) == b"WATCHDOG=1":
            pass
        assert (message, daemon.wait()) == (b"STOPPING=1", 0)


def test_a_failed_start_is_never_ready(manager, tmp_path):
    cradio("run", write_settings(tmp_path, source='kind = "replay"\npath = "absent"'), status=2)
    assert pending(manager) == []


async def test_a_stalled_slot_loop_starves_the_watchdog(manager):
    stuck = controller(lambda _: asyncio.sleep(100), timed=False, period=0.01)
    tasks = asyncio.gather(stuck.run(), systemd.feed_watchdog(lambda: stuck.stalled))
    fed = []
    while not stuck.stalled:
        await asyncio.sleep(0.05)
        fed += pending(manager)
    await asyncio.sleep(0.1)
    tasks.cancel()
    assert set(fed) == {b"WATCHDOG=1"}
    assert pending(manager) == []


async def test_another_process_s_watchdog_is_not_fed(manager, monkeypatch):
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid() + 1))
    await systemd.feed_watchdog(lambda: False)
    assert pending(manager) == []


async def test_a_reload_ends_in_ready_even_if_it_is_refused(manager, tmp_path, monkeypatch):
    monkeypatch.delenv("WATCHDOG_USEC")
    async with steered(tmp_path, tables()) as node:
        with pytest.raises(InputError):
            await node.reload(tables(duration="soon"))
        assert pending(manager) == [b"READY=1", b"RELOADING=1", b"READY=1"]
