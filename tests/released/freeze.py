"""Freezes the installed cradio as a release: `python -m tests.released.freeze`.

It writes a folder named for the version, which then stands for users' programs and files and is
never changed. Only plugin/ and settings*.toml in it are written by hand. They start as copies of
the release before; to make them use what is new, put them there first.
"""

import json
import re
import shutil
import sys
import tempfile
import tomllib
from importlib.metadata import entry_points
from pathlib import Path

from tests.released import stored, surface, wire
from tests.released.parts import HERE, RELEASES
from tests.support import cradio, write_toml

SIDES = {
    "python": surface.python,
    "commands": surface.commands,
    "json": surface.json_keys,
    "settings": surface.settings,
    "http": wire.http_side,
    "mqtt": wire.mqtt_side,
    "links": wire.links_side,
}


def unused_keys(files, folder):
    """The core's keys that the files lack. The error for an unknown key lists those there are."""
    used = {"": set(entry_points(group="cradio.sinks").names)}
    trials = {"": {"0": 0}}
    for name, table in (each for path in files for each in tomllib.loads(path.read_text()).items()):
        used[""].add(name)
        if isinstance(table, dict | list) and name not in ("policy", "source"):
            listed = isinstance(table, list)
            used.setdefault(name, set()).update(*table if listed else [table])
            trials[name] = {name: [{"0": 0}] if listed else {"0": 0}}
    for name, trial in trials.items():
        error = cradio("check", write_toml(folder / "trial.toml", trial), status=2).stderr
        known = re.search(r"choose from (.*)", error)[1].split(", ")
        yield from (f"{name}.{key}".lstrip(".") for key in known if key not in used[name])


def freeze(scratch):
    release = HERE / cradio("--version").stdout.split()[-1]
    if (release / "outcomes.json").exists():
        sys.exit(f"{release.name} is frozen already; raise the version first")
    if not release.exists():
        shutil.copytree(RELEASES[-1] / "plugin", release / "plugin")
        for path in RELEASES[-1].glob("settings*.toml"):
            shutil.copy(path, release)
    if unused := list(unused_keys(release.glob("settings*.toml"), scratch())):
        sys.exit(f"add {', '.join(unused)} to a settings*.toml in {release}")
    for unfinished in ("surface", "stored"):
        shutil.rmtree(release / unfinished, ignore_errors=True)
    (release / "surface").mkdir()
    for name, look in SIDES.items():
        facts = sorted(set(look(scratch())))
        (release / "surface" / f"{name}.txt").write_text("".join(f"{fact}\n" for fact in facts))
    stored.write(release, scratch())
    outcomes = stored.carry_on(release, scratch())
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in outcomes.items())
    (release / "outcomes.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    print(f"froze {release}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as root:
        freeze(lambda: Path(tempfile.mkdtemp(dir=root)))
