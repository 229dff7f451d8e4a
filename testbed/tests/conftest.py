import subprocess
from pathlib import Path

import pytest

from cradio.errors import CradioError
from testbed import runs
from tests.conftest import _default_signals  # noqa: F401
from tests.support import missing, program


@pytest.fixture(scope="session")
def tools():
    try:
        return runs.find_tools()
    except CradioError:
        missing("gnuradio and mosquitto")


@pytest.fixture(scope="session")
def standin(tmp_path_factory):
    """The stand-in for libhackrf, to be preloaded."""
    if not list(Path("/usr/lib").glob("*/SoapySDR/modules*/libHackRFSupport.so")):
        missing("soapysdr0.8-module-hackrf")
    path = tmp_path_factory.mktemp("hackrf") / "standin.so"
    source = Path(__file__).with_name("hackrf_standin.c")
    build = [program("gcc"), "-O2", "-shared", "-fPIC", "-pthread", source]
    subprocess.run([*build, "-o", path], check=True)
    return path
