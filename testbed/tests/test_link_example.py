"""`cradio init gnuradio-link`, compiled by grcc and run against the daemon as a user would."""

import contextlib
import os
import subprocess

import pytest
import yaml

from testbed import runs
from testbed.tests.bench import Bench
from tests.support import cradio, free_port, missing, program, scrape, wait_for


def compile_flowgraph(folder):
    environment = os.environ | {"GRC_BLOCKS_PATH": ".", "HOME": str(folder)}
    subprocess.run(
        [program("grcc", "gnuradio"), "link.grc"], cwd=folder, env=environment, check=True
    )


@pytest.fixture
def folder(tools, tmp_path):
    if subprocess.run([tools.python, "-c", "import paho.mqtt"], capture_output=True).returncode:
        missing("python3-paho-mqtt")
    cradio("init", "gnuradio-link", tmp_path / "cradio.toml")
    return tmp_path


def test_the_link_delivers_packets_as_written(tools, folder):
    compile_flowgraph(folder)
    with contextlib.ExitStack() as stack:
        bench = Bench(stack, tools, folder)
        samples, metrics = f"tcp://127.0.0.1:{free_port()}", free_port()
        ports = ("--broker-port", bench.port, "--commands", bench.address, "--samples", samples)
        bench.launch(folder / "link.py", *ports, ready=False, PYTHONPATH="")
        environment = os.environ | {
            "CRADIO_MQTT__PORT": str(bench.port),
            "CRADIO_GNURADIO__COMMAND": bench.address,
            "CRADIO_SOURCE__ADDRESS": samples,
            "CRADIO_METRICS__LISTEN": str(metrics),
        }
        wait_for(lambda: "set_min_output_buffer" in bench.errors.read_text())
        stack.enter_context(
            runs.child(*runs.CRADIO, "run", folder / "cradio.toml", env=environment)
        )
        wait_for(lambda: scrape(metrics).get("cradio_link_delivered_total{ab}", 0) > 100, 90)
    assert all(each["bytes"] == 32 * each["delivered"] and each["run"] for each in bench.acks)


def test_each_radio_block_compiles_and_is_refused_while_the_band_is_simulated(
    tools, folder, standin
):
    def enable(**states):
        for block in graph["blocks"]:
            if block["name"] in states:
                block["states"]["state"] = "enabled" if states[block["name"]] else "disabled"
        (folder / "link.grc").write_text(yaml.safe_dump(graph))
        compile_flowgraph(folder)
        return (folder / "link.py").read_text()

    graph = yaml.safe_load((folder / "link.grc").read_text())
    enable(hackrf_sink=True)
    environment = os.environ | {"LD_PRELOAD": str(standin), "STANDIN_LOG": str(folder / "log")}
    addresses = ("--commands", f"ipc://{folder}/tune", "--samples", f"ipc://{folder}/samples")
    command = [tools.python, folder / "link.py", *addresses, "--broker-port", str(free_port())]
    refused = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)
    assert "set the variable radio to 'hackrf'" in refused.stderr

    code = enable(air=False, band=False, pluto_sink=True, uhd_sink=True, uhd_source=True)
    for port in ("hackrf_sink, 'cmd'", "pluto_sink, 'cmd'", "uhd_sink, 'command'"):
        assert f"self.msg_connect((self.gate, 'tune'), (self.{port}))" in code
    assert "self.msg_connect((self.retunes, 'out'), (self.uhd_source, 'command'))" in code
