"""Uses the installed cradio as a stranger would, so that all of this runs on any release."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

HERE = Path(__file__).parent
RELEASES = sorted(
    (each for each in HERE.glob("[0-9]*") if each.is_dir()),
    key=lambda folder: [int(number) for number in folder.name.split(".")],
)

_IN_TURN = """
import contextlib, io, json, sys
from importlib.metadata import entry_points
(script,) = entry_points(group="console_scripts", name="cradio")
results = []
for words in json.loads(sys.argv[1]):
    sys.argv, status = ["cradio", *words], 0
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            script.load()()
        except SystemExit as end:
            status = end.code
    if status:
        sys.exit(f"cradio {' '.join(words)} ended with status {status}")
    results.append(printed.getvalue())
print(json.dumps(results))
"""


def in_turn(commands, folder, **variables):
    """What each command prints. They share an interpreter, whose start is most of their time."""
    listed = json.dumps([[str(word) for word in words] for words in commands])
    result = subprocess.run(
        [sys.executable, "-c", _IN_TURN, listed],
        cwd=folder,
        env={**os.environ, "CRADIO_LOG__LEVEL": "error", **variables},
        capture_output=True,
        text=True,
        timeout=150,
    )
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def install_plugin(release, folder):
    """Leaves in `folder` what pip would, and returns the variable that makes Python find it."""
    project = tomllib.loads((release / "plugin/pyproject.toml").read_text())["project"]
    info = folder / "site" / f"{project['name'].replace('-', '_')}-{project['version']}.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text(f"Name: {project['name']}\nVersion: {project['version']}\n")
    lines = []
    for group, points in project["entry-points"].items():
        lines += [f"[{group}]", *(f"{name} = {target}" for name, target in points.items())]
    (info / "entry_points.txt").write_text("\n".join(lines))
    return {"PYTHONPATH": os.pathsep.join(map(str, [info.parent, release / "plugin"]))}


def leaves(value, path=""):
    """Every plain value in some JSON data, by its path."""
    if isinstance(value, dict):
        inner = [(f"{path}.{key}", each) for key, each in value.items()]
    elif isinstance(value, list):
        inner = [(f"{path}[{index}]", each) for index, each in enumerate(value)]
    else:
        return {path: value}
    found = {} if inner else {path: value}
    for place, each in inner:
        found |= leaves(each, place)
    return found
