"""The files that a release leaves with its users, and what a cradio makes of them."""

import csv
import json
import shutil

from cradio import policies
from tests.released.parts import in_turn, install_plugin
from tests.support import write_toml

_SLOTS_BEFORE, _SLOTS_LOGGED, _SLOTS_AFTER = 777, 40, 400
_QUIET = {"node": "lab", "seed": 3, "slot": {"duration": 0}, "metrics": {"listen": "off"}}
_PATTERN = {"kind": "pattern", "step": "10ms", "first": "433.1M", "names": ["a", "=b", "c, d"]}


def write(release, folder):
    """Fills the release's stored/ with checkpoints, a state file, decision logs and traces."""
    stored = release / "stored"
    stored.mkdir()
    plugin = install_plugin(release, folder)
    runs = {name: {"policy": {"name": name}} for name in policies.names()}
    runs["retuning"] = {"policy": {"name": "random"}, "slot": {"duration": 0, "switch_cost": 4}}
    runs["replay"] = {"source": {"kind": "replay", "path": "states.csv", "loop": True}}
    runs["plugin"] = {"policy": {"name": "patient", "patience": 2}, "source": _PATTERN}
    runs["plugin"] |= {"tally": {"path": "tally.txt"}, "decisions": {"path": "decisions.csv"}}
    runs["chosen"] = {"policy": {"name": "forecast", "sees": "chosen"}}
    runs["links"] = {"links": [{"name": "ab"}, {"name": "cd", "channels": ["ch0", "ch2"]}]}
    runs["links"] |= {"decisions": {"path": "links.log"}}
    runs["hooks"] = {"links": runs["links"]["links"], "policy": {"name": "listener"}, "echo": {}}
    runs["rules"] = {"links": [{"name": "ab", "retune": "1ms"}], "policy": {"name": "reactive"}}
    runs["rules"] |= {"rules": [{"hold_off": "20ms", "duty_cycle": "50%", "window": "20s"}]}
    write_toml(folder / "record.toml", {**_QUIET, "source": _PATTERN})
    record = ["record", folder / "record.toml", "--slots", 60]
    commands = [[*record, "states.csv"], [*record, "levels.csv", "--levels"]]
    for name, tables in runs.items():
        path = write_toml(
            stored / f"{name}.toml", {**_QUIET, **tables, "checkpoint": {"path": f"{name}.json"}}
        )
        slots = _SLOTS_LOGGED if "decisions" in tables else _SLOTS_BEFORE
        commands.append(["run", path, "--slots", slots])
    in_turn(commands, stored, **plugin)
    for litter in (*stored.glob("*.lock"), stored / "tally.txt"):
        litter.unlink()


def carry_on(release, folder):
    """Resumes every run and reads every trace, in a copy. Returns the outcomes by name."""
    shutil.copytree(release / "stored", folder, dirs_exist_ok=True)
    runs = sorted(path.stem for path in folder.glob("*.toml"))
    logs = {name: "decisions.csv" if name == "plugin" else f"{name}.log" for name in runs}
    commands = {name: ["run", f"{name}.toml", "--slots", _SLOTS_AFTER] for name in runs}
    for name, reading in (("states.csv", []), ("levels.csv", ["--threshold", -70])):
        commands[f"inspect {name}"] = ["inspect", name, *reading]
        commands[f"replay {name}"] = ["replay", name, *reading, "--policy", "patient"]
        logs[f"replay {name}"] = f"{name}.log"
    commands["compare"] = ["compare", "five", "--policy", "patient:patience=3", "--slots", 300]
    for name, log in logs.items():
        commands[name] += ["--decisions", log]
    asked = [[*words, "--json"] for words in commands.values()]
    printed = in_turn(asked, folder, **install_plugin(release, folder))
    outcomes = dict(zip(commands, map(json.loads, printed), strict=True))
    outcomes["compare"] = {"results": outcomes["compare"]["results"]}
    for name, log in logs.items():
        del outcomes[name]["node"]
        outcomes[name]["log"] = _stretches(folder / log)
    for outcome in outcomes.values():
        outcome.pop("notices", None)  # their words are for people
    outcomes["plugin"]["tally"] = json.loads((folder / "tally.txt").read_text())
    return outcomes


def _stretches(path):
    """A decision log in short: each stay on a channel, with a letter for each slot's state."""
    text, channel = "", None
    for row in csv.DictReader(path.read_text().splitlines()):
        if row["channel"] != channel:
            channel = row["channel"]
            text += f" {row['slot']}:{channel}:"
        text += row["state"][0]
    return text.strip()
