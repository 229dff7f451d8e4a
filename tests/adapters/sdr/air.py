"""Debian's rtl_tcp and SoapySDR's RTL-SDR module, over the stand-in for librtlsdr."""

import contextlib
import ctypes
import functools
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from cradio.daemon import config
from cradio.errors import InputError
from cradio.simulation import scenarios
from cradio_adapters.sdr import libsoapy
from tests.support import free_port, missing, program

RATE, WIDTH, NOISE = 1_024_000, 100_000, 6.0
STEP_SECONDS, STEPS = 0.02, 6000
WIDEBAND = [433.6e6, 433.8e6, 434.0e6, 434.2e6]
APART = [433.0e6, 868.0e6]


@functools.cache
def stand_in():
    """Built once, and loaded here too, so that SoapySDR's module finds it before the real one."""
    folder = tempfile.TemporaryDirectory()
    path = Path(folder.name, "standin.so")
    source = Path(__file__).with_name("standin.c")
    build = [program("gcc"), "-O2", "-fcx-limited-range", "-shared", "-fPIC", source, "-lm"]
    subprocess.run([*build, "-o", path], check=True)
    ctypes.CDLL(str(path), ctypes.RTLD_GLOBAL)
    return path, folder


class Air:
    def __init__(self, kind, folder):
        self.kind, self.folder, self.port, self._server = kind, folder, free_port(), None
        self.environment = os.environ | {"STANDIN_AIR": str(folder)}
        self.environment["LD_PRELOAD"] = str(stand_in()[0])
        if kind == "soapy":
            try:
                if "rtlsdr" not in libsoapy.drivers():
                    missing("soapysdr0.8-module-rtlsdr")
            except InputError:
                missing("libsoapysdr0.8")

    def play(self, centers, p01, p10, snr_db=10):
        """A Gilbert-Elliott transmitter in each channel, so far above the channel's noise."""
        self.centers, self.origin = centers, time.monotonic()
        model = scenarios.build(scenarios.Definition(p01=p01, p10=p10))
        self.truth = next(model.blocks(1, last_slot=STEPS)).states
        amplitude = np.sqrt(2 * NOISE**2 * WIDTH / RATE * 10 ** (snr_db / 10))
        scene = [self.origin, STEP_SECONDS, STEPS, NOISE, len(centers)]
        scene += [value for center in centers for value in (center + 11e3, amplitude)]
        (self.folder / "scene").write_text(" ".join(map(str, scene)))
        (self.folder / "on").write_bytes((1 - self.truth).tobytes())
        self.connect()

    def truth_at(self, moment):
        return self.truth[int((moment - self.origin) / STEP_SECONDS) % STEPS]

    def connect(self):
        (self.folder / "unplugged").unlink(missing_ok=True)
        if self.kind == "rtl_tcp":
            command = [program("rtl_tcp", "rtl-sdr"), "-a", "127.0.0.1", "-p", str(self.port)]
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            self._server = subprocess.Popen(command, env=self.environment, **quiet)

    def disconnect(self):
        """Kill the server, or pull the dongle."""
        (self.folder / "unplugged").touch()
        if self._server:
            self._server.kill()
            self._server.wait()

    @property
    def calls(self):
        return (self.folder / "calls").read_text().splitlines()

    @property
    def began(self):
        """When the latest stream's first sample was captured."""
        return float([call for call in self.calls if call.startswith("began")][-1].split()[1])

    def tables(self, slot="10ms", policy="asr", **keys):
        place = {"port": self.port} if self.kind == "rtl_tcp" else {"device": "driver=rtlsdr"}
        return {
            "seed": 1,
            "slot": {"duration": slot},
            "policy": {"name": policy},
            "metrics": {"listen": "off"},
            "channels": [
                {"name": f"c{n}", "center": each, "width": WIDTH}
                for n, each in enumerate(self.centers)
            ],
            "source": {"kind": self.kind, "sample_rate": RATE, "gain": 30, **place, **keys},
        }

    def config(self, *arguments, **keys):
        return config.build(self.tables(*arguments, **keys))


@contextlib.contextmanager
def on_air(kind, folder):
    air = Air(kind, folder)
    try:
        yield air
    finally:
        air.disconnect()
