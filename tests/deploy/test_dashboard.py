import json
import subprocess
import sys

import pytest

from tests.support import ROOT, program

PATH = ROOT / "deploy/grafana/cradio.json"
SCHEMA_PACKAGES = ["@grafana/schema@11.6.0", "typescript@5.8.3"]
PANEL_SCHEMAS = {
    "timeseries": "TimeSeries",
    "stat": "Stat",
    "state-timeline": "StateTimeline",
    "bargauge": "BarGauge",
}


def panels(dashboard):
    return [panel for panel in dashboard["panels"] if panel["type"] != "row"]


def test_the_stored_dashboard_is_what_its_script_prints():
    printed = subprocess.check_output([sys.executable, PATH.with_name("dashboard.py")], text=True)
    assert printed == PATH.read_text(), "run `make dashboard`"


def test_every_panel_is_built_in_and_has_a_unit_and_a_description():
    for panel in panels(json.loads(PATH.read_text())):
        assert panel["type"] in PANEL_SCHEMAS
        assert panel["description"]
        assert panel["fieldConfig"]["defaults"]["unit"]
        assert panel["datasource"]["uid"] == "${datasource}"


@pytest.fixture
def type_errors(request):
    """Checks a dashboard, and each panel's options, against Grafana's TypeScript types."""
    folder = request.config.cache.mkdir("grafana-schema")
    tsc = folder / "node_modules/.bin/tsc"
    npm = program("npm")
    if not tsc.exists():
        install = [npm, "install", "--prefix", folder, "--ignore-scripts", "--no-audit"]
        subprocess.run([*install, *SCHEMA_PACKAGES], check=True)

    def check(dashboard):
        # JSON spells an enum by its value, where TypeScript wants its member.
        lines = [
            "type Json<T> = T extends string ? `${T}` : T extends object"
            " ? {[K in keyof T]: Json<T[K]>} : T;",
            f"const all: Json<import('@grafana/schema').Dashboard> = {json.dumps(dashboard)};",
        ]
        for panel in panels(dashboard):
            name = PANEL_SCHEMAS[panel["type"]]
            module = (
                "import('./node_modules/@grafana/schema/dist/esm/raw/composable/"
                f"{name.lower()}/panelcfg/x/{name}PanelCfg_types.gen')"
            )
            parts = {"Options": panel["options"]}
            if custom := panel["fieldConfig"]["defaults"].get("custom"):
                parts["FieldConfig"] = custom
            for kind, value in parts.items():
                lines.append(f"const _{len(lines)}: Json<{module}.{kind}> = {json.dumps(value)};")
        (folder / "dashboard.ts").write_text("\n".join(lines))
        command = [tsc, "--strict", "--noEmit", "--skipLibCheck", "dashboard.ts"]
        return subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout

    return check


def test_the_dashboard_passes_grafanas_schema(type_errors):
    assert type_errors(json.loads(PATH.read_text())) == ""
    spoilt = PATH.read_text().replace('"gridPos"', '"gridPoz"', 1).replace('"bottom"', '"botom"', 1)
    errors = type_errors(json.loads(spoilt))
    assert "gridPoz" in errors
    assert "botom" in errors
