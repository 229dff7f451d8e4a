"""Debian's Prometheus scrapes real daemons, and answers every query of the dashboard."""

import contextlib
import json
import re
import subprocess
import sys
from functools import partial
from urllib.parse import urlencode

import pytest

from cradio.daemon.steering.wire import ask
from tests.adapters.mqtt.parts import Broker
from tests.adapters.sdr.air import APART, on_air
from tests.support import (
    CRADIO,
    ROOT,
    free_port,
    http_get,
    program,
    running,
    scrape,
    wait_for,
    write_toml,
)

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
ODD_NAME = 'a "b" \\ {c}'


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """The ports of Prometheus and of each daemon."""
    folder, prometheus = tmp_path_factory.mktemp("fleet"), program("prometheus")
    with contextlib.ExitStack() as stack:
        air = stack.enter_context(on_air("rtl_tcp", folder))
        air.play(APART, [0.2, 0.6], [0.3, 0.1])
        broker = stack.enter_context(Broker(folder))
        channels = [{"name": name} for name in (ODD_NAME, *"bcde")]
        remote = {"node": "remote", "channels": channels, "mqtt": {"port": broker.port}}
        sensor = write_toml(folder / "sensor.toml", remote | {"source": {"kind": "simulated"}})
        stack.enter_context(running(CRADIO, "sensor", sensor, **QUIET))
        transmitter = (ROOT / "deploy/transmitter.py", "127.0.0.1", broker.port, "remote", "ab")
        stack.enter_context(running(sys.executable, *transmitter, **QUIET))
        daemons = {
            "asr": {
                "checkpoint": {"path": "s.json", "interval": 1},
                "decisions": {"path": "d.csv"},
            },
            "markov": {"policy": {"name": "markov"}, "control": {}},
            "remote": remote
            | {
                "source": {"kind": "mqtt"},
                "links": [{"name": "ab"}],
                "rules": [
                    {"hold_off": "20ms", "duty_cycle": "90%", "until": "2099-01-01T00:00:00Z"}
                ],
                "policy": {"name": "forecast"},
            },
            "radio": air.tables(),
        }
        ports = {name: free_port() for name in ("prometheus", *daemons)}
        for name, tables in daemons.items():
            tables |= {"node": name, "metrics": {"listen": ports[name]}}
            path = write_toml(folder / f"{name}.toml", tables)
            stack.enter_context(running(CRADIO, "run", path, **QUIET))
        job = {
            "job_name": "cradio",
            "scrape_interval": "500ms",
            "static_configs": [{"targets": [f"127.0.0.1:{ports[name]}" for name in daemons]}],
        }
        rules = [str(ROOT / "deploy/prometheus/alerts.yml")]
        (folder / "p.yml").write_text(json.dumps({"scrape_configs": [job], "rule_files": rules}))
        flags = (f"--config.file={folder}/p.yml", f"--storage.tsdb.path={folder}/data")
        listen = f"--web.listen-address=127.0.0.1:{ports['prometheus']}"
        stack.enter_context(running(prometheus, *flags, listen, **QUIET))
        wait_for(lambda: len(query(ports, "rate(cradio_reward_total[4s]) > 0")) == len(daemons), 60)
        ask(folder / "cradio.sock", {"command": "pin", "channel": "ch0"})
        yield ports


def query(ports, expression):
    status, body = http_get(
        ports["prometheus"], "/api/v1/query?" + urlencode({"query": expression})
    )
    assert status != 400, (expression, body)
    return json.loads(body)["data"]["result"] if status == 200 else []


def test_it_returns_regret_and_throughput(fleet):
    regrets = {each["metric"]["instance"]: each for each in query(fleet, "cradio_regret")}
    bases = [regrets[f"127.0.0.1:{fleet[name]}"]["metric"]["basis"] for name in ("asr", "radio")]
    assert bases == ["exact", "estimated"]
    # The scenario's channels carry 1 Mbit/s while idle.
    rate = f'8 * rate(cradio_throughput_bytes_total{{instance="127.0.0.1:{fleet["asr"]}"}}[4s])'
    assert 0 < float(query(fleet, rate)[0]["value"][1]) <= 1.1e6
    names = {each["metric"]["channel"] for each in query(fleet, "cradio_channel_idle_total")}
    assert ODD_NAME in names


@pytest.mark.parametrize("name", ["asr", "markov", "remote", "radio"])
def test_promtool_finds_no_fault_and_the_manual_lists_every_metric(fleet, name):
    text = http_get(fleet[name], "/metrics")[1]
    command = [program("promtool", "prometheus"), "check", "metrics"]
    checked = subprocess.run(command, input=text, capture_output=True, text=True)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")
    assert scrape(fleet[name])["cradio_slots_total"] > 0
    manual = (ROOT / "docs/metrics.md").read_text()
    assert not [each for each in re.findall(r"# TYPE (cradio_\w+)", text) if each not in manual]


def test_every_query_of_the_dashboard_returns_data(fleet):
    dashboard = json.loads((ROOT / "deploy/grafana/cradio.json").read_text())
    queries = [target["expr"] for each in dashboard["panels"] for target in each.get("targets", [])]
    nodes = dashboard["templating"]["list"][1]
    series, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", nodes["query"]).groups()
    assert {each["metric"][label] for each in query(fleet, series)} == set(fleet) - {"prometheus"}
    assert len(queries) > 30
    for expression in queries:
        filled = expression.replace("$__rate_interval", "4s").replace("$node", nodes["allValue"])
        wait_for(partial(query, fleet, filled), 15)


def test_every_metric_that_an_alert_reads_exists(fleet):
    names = set(re.findall(r"\bcradio_\w+", (ROOT / "deploy/prometheus/alerts.yml").read_text()))
    assert len(names) > 5
    assert not [name for name in names if not query(fleet, name)]
