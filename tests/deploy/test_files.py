"""The files in deploy/, through the checkers of the programs that will read them."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from cradio.daemon import config
from tests.support import CRADIO, ROOT, program

DEPLOY = ROOT / "deploy"
UNITS = ["cradio.service", "cradio@.service"]


def run(*command):
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    return result.returncode, result.stdout + result.stderr


def passes(*command):
    status, output = run(*command)
    assert status == 0, output


@pytest.mark.parametrize("name", UNITS)
def test_the_unit_is_valid_and_hardened(tmp_path, name):
    analyze = program("systemd-analyze", "systemd")
    unit = tmp_path / name.replace("@", "@north")
    text = (DEPLOY / "systemd" / name).read_text().replace("/opt/cradio/bin/cradio", CRADIO)
    unit.write_text(text)
    passes(analyze, "verify", "--recursive-errors=no", unit)
    passes(analyze, "security", "--offline=true", "--threshold=20", unit)
    unit.write_text(text.replace("ProtectHome", "ProtectHom"))
    assert run(analyze, "verify", "--recursive-errors=no", unit)[0] != 0


def test_the_template_differs_from_the_unit_in_names_alone():
    plain, template = (
        (DEPLOY / "systemd" / name).read_text().partition("[Service]")[2] for name in UNITS
    )
    assert template.replace("cradio-%i", "cradio").replace("%i", "cradio") == plain


def test_the_compose_file_is_valid_closed_to_the_network_and_complete():
    path = DEPLOY / "compose/compose.yaml"
    checker = Path(sys.executable).with_name("check-jsonschema")
    passes(checker, "--builtin-schema", "vendor.compose-spec", path)
    services = yaml.safe_load(path.read_text())["services"]
    assert set(services) == {"cradio", "mosquitto", "prometheus", "grafana"}
    for service in services.values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        assert not any("PASSWORD" in name for name in service.get("environment", {}))
        mounted = [each.split(":")[0] for each in service["volumes"] if each.startswith(".")]
        assert all((path.parent / each).exists() for each in mounted)


@pytest.mark.parametrize("folder", ["compose", "systemd"])
def test_the_settings_are_valid(folder):
    loaded = config.load(DEPLOY / folder / "cradio.toml")
    assert loaded.settings.checkpoint.path == Path("/var/lib/cradio/state.json")


def test_prometheus_accepts_its_configurations():
    promtool = program("promtool", "prometheus")
    passes(promtool, "check", "config", DEPLOY / "prometheus/prometheus.yml")
    passes(promtool, "check", "config", "--syntax-only", DEPLOY / "compose/prometheus.yml")


def test_each_alert_fires_stays_quiet_and_says_what_to_do():
    cases = DEPLOY / "prometheus/alerts.test.yml"
    passes(program("promtool", "prometheus"), "test", "rules", cases)
    (group,) = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"]
    alerts = {rule["alert"] for rule in group["rules"] if "action" in rule.get("annotations", {})}
    assert alerts == set(re.findall(r'alertname="(\w+)"', cases.read_text()))
    assert len(alerts) == sum("alert" in rule for rule in group["rules"])
