"""The real libSoapySDR, with the module that stands in for radios other than the RTL-SDR."""

import functools
import os
import subprocess
import tempfile
from pathlib import Path

from cradio.daemon import config
from cradio_adapters.sdr import libsoapy
from tests.adapters.sdr.air import stand_in
from tests.support import missing, program

DRIVERS = {"hackrf", "sdrplay", "airspy", "uhd", "bladerf", "lime", "plutosdr"}


@functools.cache
def module():
    if not any(Path(each, "include/SoapySDR").exists() for each in ("/usr", "/usr/local")):
        missing("libsoapysdr-dev")
    stand_in()  # which must be loaded before SoapySDR's RTL-SDR module is
    library = libsoapy.library()
    for path in {path for path, name, _ in libsoapy.registered() if name in DRIVERS}:
        library.SoapySDR_free(library.SoapySDR_unloadModule(path))  # or it would answer instead
    folder = tempfile.TemporaryDirectory()
    build = [program("g++"), "-O1", "-fcx-limited-range", "-fno-gnu-unique", "-shared", "-fPIC"]
    source = Path(__file__).with_name("standin.cpp")
    subprocess.run([*build, source, "-lSoapySDR", "-o", f"{folder.name}/standin.so"], check=True)
    os.environ["SOAPY_SDR_PLUGIN_PATH"] = folder.name
    library.SoapySDR_free(library.SoapySDR_loadModule(f"{folder.name}/standin.so".encode()))
    libsoapy.drivers.cache_clear()
    return folder


class Bench:
    def __init__(self, folder):
        self.folder = folder
        module()
        self.write("address", "usb:1")

    def write(self, name, *words):
        (self.folder / "next").write_text(" ".join(map(str, words)))
        (self.folder / "next").replace(self.folder / name)

    @property
    def settings(self):
        """The last value of each."""
        calls = (self.folder / "calls").read_text().splitlines()
        return {name: float(value) for name, value in map(str.split, calls)}

    def config(self, driver, centers=(433e6,), width="100k", **keys):
        # SoapySDR keeps a search's result for a second, by its arguments.
        device = f"driver={driver},serial={self.folder.name}"
        return config.build(
            {
                "metrics": {"listen": "off"},
                "channels": [
                    {"name": f"c{n}", "center": each, "width": width}
                    for n, each in enumerate(centers)
                ],
                "source": {"kind": "soapy", "device": device, "false_alarm": 1e-9, **keys},
            }
        )
