"""What tests of every part need: real programs, real recordings and the installed command."""

import contextlib
import json
import os
import random
import shutil
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

ROOT = Path(__file__).parent.parent
CRADIO = str(Path(sys.executable).with_name("cradio"))


def missing(package):
    """Skip for want of a Debian package. In CI, which installs them all, fail."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs the Debian package {package}")


def program(name, package=None):
    """The path of a system program."""
    search = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])
    return shutil.which(name, path=search) or missing(package or name)


def recording(name):
    folder = os.environ.get("CRADIO_RECORDINGS")
    if not folder:
        pytest.skip("set CRADIO_RECORDINGS to the folder of real recordings")
    return Path(folder, name)


def _ports():
    """This worker's share of some ports below those that the kernel gives to clients."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    ports = list(
        range(12_000 + worker, 32_000, int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1)))
    )
    random.Random().shuffle(ports)  # or two runs at once would want the same ones
    return iter(ports)


_PORTS = _ports()


def free_port():
    """No other test gets it, so it stays free until the caller's server has started."""
    for port in _PORTS:
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    pytest.fail("no port on loopback is free")


def wait_for(condition, seconds=30):
    """Poll until `condition()` is true, and return its value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s: {condition}"
        time.sleep(0.02)
    return value


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def running(*command, **options):
    """A process that is gone when the block ends."""
    with subprocess.Popen([str(word) for word in command], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def cradio(*arguments, status=0, **options):
    """Run the command to its end. It must exit with `status` and show no traceback."""
    options.setdefault("text", True)
    command = [CRADIO, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, timeout=150, **options)
    assert "Traceback" not in str(result.stderr), result.stderr
    assert result.returncode == status, result.stderr
    return result


def cradio_json(*arguments, **options):
    return json.loads(cradio(*arguments, "--json", **options).stdout)


def http_get(port, path):
    """(status, body) from a server on loopback; status 0 if it does not answer."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://127.0.0.1:{port}{path}", timeout=10) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return 0, ""


def scrape(port):
    """A daemon's samples, as {"cradio_slots_total": 7.0, "cradio_regret{exact}": 1.5, ...}."""
    status, body = http_get(port, "/metrics")
    return {
        sample.name + (f"{{{','.join(sample.labels.values())}}}" if sample.labels else ""): (
            sample.value
        )
        for family in text_string_to_metric_families(body if status == 200 else "")
        for sample in family.samples
    }


def write_toml(path, settings):
    """JSON spells numbers and text as TOML does."""

    def spell(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {spell(each)}" for key, each in value.items()) + "}"
        if isinstance(value, list):
            return "[" + ", ".join(map(spell, value)) + "]"
        return json.dumps(value, default=str)

    path.write_text("".join(f"{key} = {spell(value)}\n" for key, value in settings.items()))
    return path
