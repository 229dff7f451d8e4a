"""What every command owes to its standard output and error."""

import subprocess

import pytest

from tests.support import CRADIO, write_toml

NAME = "a\x1b]0;title\x07\x9b2J\u202e"
COMMANDS = {
    "compare": ("compare", f"{NAME}.csv", "--policy", "ucb1", "--workers", "1"),
    "check": ("check", f"{NAME}.toml"),
    "record": ("record", f"{NAME}.toml", f"{NAME}-new.csv", "--slots", "2"),
    "absent": ("inspect", f"{NAME}-absent.csv"),
    "usage": ("inspect", "t.csv", NAME),
    "log": ("run", f"{NAME}.toml", "--slots", "2"),
    "json": ("replay", f"{NAME}.csv", "--json"),
    "help": ("--help",),
}


@pytest.fixture
def run(tmp_path):
    (tmp_path / f"{NAME}.csv").write_text("a,b\nidle,busy\nbusy,idle\n")
    settings = {"slot": {"duration": 0}, "metrics": {"listen": "off"}, "log": {"format": "console"}}
    write_toml(tmp_path / f"{NAME}.toml", settings)
    return lambda command, **streams: subprocess.run(
        [CRADIO, *COMMANDS[command]], cwd=tmp_path, text=True, timeout=90, check=False, **streams
    )


@pytest.mark.parametrize("command", ["compare", "check", "record", "absent", "usage", "log"])
def test_control_characters_in_a_name_are_spelled_out(run, command):
    shown = run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT).stdout
    assert "]0;title" in shown
    assert not set(shown) & set("\x1b\x07\x9b\u202e")


@pytest.mark.parametrize("command", ["check", "json", "help"])
def test_a_full_standard_output_is_an_error_with_a_message(run, command):
    with open("/dev/full", "w") as full:  # noqa: PTH123
        result = run(command, stdout=full, stderr=subprocess.PIPE)
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    assert result.stderr.splitlines()[-1].startswith("cradio: cannot write to standard output: No")
