"""Starts a broker, daemons, sensors and clients on loopback, each in a process of its own."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import urllib.request
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import CRADIO, ROOT
from tests.support import free_port, http_get, listening, running, wait_for, write_toml

HOST = "127.0.0.1"
NODE = "bench"
PAGE_SECONDS = 0.2
"""The live page's own pause between two frames."""

_TOTAL = re.compile(rb"\n((?:cradio_(?!channel_)|process_)\w+_(?:total|bytes))(?:\{.*\})? (\S+)")
_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))

Settings = dict[str, Any]


def simulated(channels: int) -> Settings:
    """Bursty channels, from 20% to 67% idle."""
    p01 = np.linspace(0.05, 0.4, channels).tolist()
    return {"kind": "simulated", "p01": p01, "p10": [0.2] * channels}


def named(prefix: str, count: int) -> list[Settings]:
    return [{"name": f"{prefix}{number}"} for number in range(count)]


class Daemon:
    def __init__(self, process: subprocess.Popen[bytes], path: Path, port: int) -> None:
        self.process, self.path, self.port = process, path, port

    def get(self, route: str) -> bytes:
        with _OPENER.open(f"http://{HOST}:{self.port}{route}", timeout=30) as response:
            return response.read()

    def totals(self) -> Counter[str]:
        """The counters of one scrape, summed over their labels.

        A full parser would load the machine that is being measured.
        """
        totals: Counter[str] = Counter()
        for name, value in _TOTAL.findall(self.get("/metrics")):
            totals[name.decode().removeprefix("cradio_")] += float(value)
        return totals


def cpu_seconds_of(process: subprocess.Popen[bytes]) -> float:
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class Rig(contextlib.ExitStack):
    """Every process that it starts is stopped when its `with` block ends."""

    def __init__(self) -> None:
        super().__init__()
        for name in [name for name in os.environ if name.startswith("CRADIO_")]:
            del os.environ[name]  # they could point the run at a real broker
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self._log = self.enter_context((self.folder / "log").open("ab"))
        self.cores: set[int] = os.sched_getaffinity(0)
        """The CPU cores of the processes that are started from now on."""

    def start(self, *command: object) -> subprocess.Popen[bytes]:
        cores = ",".join(map(str, self.cores))
        quiet = {"cwd": ROOT, "stdout": self._log, "stderr": self._log}
        return self.enter_context(running("taskset", "--cpu-list", cores, *command, **quiet))

    def module(self, name: str, *arguments: object) -> subprocess.Popen[bytes]:
        return self.start(sys.executable, "-m", f"benchmarks.{name}", *arguments)

    def broker(self) -> int:
        """Start mosquitto, and return its port."""
        program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
        if program is None:
            sys.exit("this benchmark needs the Debian package mosquitto")
        port = free_port()
        path = self.folder / "mosquitto.conf"
        path.write_text(f"listener {port} {HOST}\nallow_anonymous true\nset_tcp_nodelay true\n")
        self.start(program, "-c", path)
        wait_for(lambda: listening(port), 10)
        return port

    def sensor(self, settings: Settings) -> subprocess.Popen[bytes]:
        path = write_toml(self.folder / "sensor.toml", {"node": NODE, "seed": 1, **settings})
        return self.start(CRADIO, "sensor", path)

    def daemon(self, settings: Settings, policy: str = "asr") -> Daemon:
        """Start a daemon in a folder of its own, and wait until it is ready."""
        port = free_port()
        path = Path(tempfile.mkdtemp(dir=self.folder), "node.toml")
        write_toml(path, {"node": NODE, "seed": 1, "metrics": {"listen": port}, **settings})
        process = self.start(CRADIO, "run", path, "--policy", policy)
        wait_for(lambda: process.poll() is not None or http_get(port, "/readyz")[0] == 200, 30)
        if process.poll() is not None:
            sys.exit(f"the daemon has ended:\n{(self.folder / 'log').read_text()[-2000:]}")
        return Daemon(process, path, port)


@contextlib.contextmanager
def repeating(pause: float, work: Callable[[], object]) -> Iterator[None]:
    """Do `work` in a thread while the block runs. Its failure fails the block."""
    ended, failures = threading.Event(), []

    def repeat() -> None:
        try:
            while not ended.wait(pause):
                work()
        except Exception as error:
            failures.append(error)

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
    if failures:
        raise failures[0]
