"""What the live page's viewers cost a daemon with 4,096 channels of levels and 10 ms slots."""

import asyncio
import contextlib
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from urllib.parse import urlsplit

import numpy as np

from benchmarks.harness import ROOT, Row
from cradio.background.signals import run_until_stopped
from cradio.daemon import config, logs
from cradio.daemon.monitor import Monitor
from cradio.daemon.run import run
from cradio.plugin import Channel, Context, Decision, Observation, Source, Spectrum

CHANNELS, ROUNDS, SECONDS = 4096, 4, 4
AUDIENCES = {"nobody": (0, 0), "1 viewer": (1, 0), "40 viewers and 20 that never read": (40, 20)}
_REQUEST = b"GET /page/frame HTTP/1.0\r\n\r\n"


class _Band(Source):
    """A wideband source that costs nothing itself, so that the page's cost stands out."""

    timed = False

    def __init__(self, settings: None, context: Context) -> None:
        super().__init__(settings, context)
        random, shape = np.random.default_rng(0), (101, CHANNELS)
        self._states = (random.random(shape) < 0.6).astype(np.int8)
        self._levels = (random.normal(-65, 1, shape) - 30 * self._states).astype(np.float32)

    async def open(self) -> Spectrum:
        return Spectrum(tuple(Channel(f"c{n}") for n in range(CHANNELS)), basis="hindsight")

    async def sense(self, decision: Decision) -> Observation:
        states = self._states[decision.slot % len(self._states)]
        return Observation(states.item(decision.channel), states)

    def levels_heard(self, slot: int) -> np.ndarray:
        return self._levels[slot % len(self._levels)]


def _view(port: int, reads: bool) -> None:
    """As the page does, but with none of a browser's own load."""
    while True:
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)) as line:
            line.sendall(_REQUEST)
            while reads and line.recv(2**20):
                pass
            time.sleep(0.2 if reads else SECONDS)


def _counts(monitor: Monitor) -> np.ndarray:
    board, late = monitor.controller.scoreboard, monitor.controller.lateness
    over = sum(n for bound, n in zip(late.bounds, late.counts, strict=True) if bound > 1e-3)
    return np.array([board.slots, board.missed["late"], over, time.process_time()])


def _measure() -> dict[str, np.ndarray]:
    totals = {name: np.zeros(4) for name in AUDIENCES}
    loaded = config.build(
        {
            "slot": {"duration": "10ms"},
            "metrics": {"listen": "127.0.0.1:0"},
            "log": {"level": "error"},
        }
    )
    loaded = replace(loaded, source=config.Part("band", _Band, None))

    async def watch(monitor: Monitor) -> None:
        asyncio.current_task().add_done_callback(lambda _: playing.cancel())
        port = urlsplit(monitor.page_url).port
        for name, sizes in [*AUDIENCES.items()] * ROUNDS:
            command = [sys.executable, "-m", "benchmarks.page", *map(str, (port, *sizes))]
            viewers = await asyncio.create_subprocess_exec(
                *command, cwd=ROOT, stdout=subprocess.PIPE
            )
            await viewers.stdout.readline()
            before = _counts(monitor)
            await asyncio.sleep(SECONDS)
            totals[name] += _counts(monitor) - before
            viewers.kill()
            await viewers.wait()
            await asyncio.sleep(
                3.5 if sum(sizes) > 1 else 0.3
            )  # the requests that were waiting have had their turns

    async def play() -> None:
        nonlocal playing
        playing = asyncio.current_task()
        await run(loaded, watcher=watch)

    playing = None
    with logs.configured(loaded.settings.log):
        run_until_stopped(play())
    return totals


def rows() -> Iterator[Row]:
    for name, (slots, missed, over, cpu) in _measure().items():
        yield Row(f"Page, {name}: slots missed as late", missed, f"of {slots:,.0f}")
        yield Row(f"Page, {name}: slots begun over 1 ms late", 100 * over / slots, "%")
        yield Row(f"Page, {name}: the daemon's load", 100 * cpu / (ROUNDS * SECONDS), "% of a core")


if __name__ == "__main__":
    port, readers, idlers = map(int, sys.argv[1:])
    for reads in [True] * readers + [False] * idlers:
        threading.Thread(target=_view, args=(port, reads)).start()
    print(flush=True)
    threading.Event().wait()
