"""All that each release offered to programs is still there. See freeze.py."""

import json
import shutil

import pytest

from tests.released.freeze import SIDES
from tests.released.parts import RELEASES
from tests.released.surface import broken
from tests.support import cradio


@pytest.mark.parametrize("side", SIDES)
def test_nothing_is_gone_and_nothing_more_is_required(side, tmp_path):
    now = set(SIDES[side](tmp_path))
    releases = [each for each in RELEASES if (each / "surface" / f"{side}.txt").exists()]
    assert RELEASES[-1] in releases
    for release in releases:
        then = (release / "surface" / f"{side}.txt").read_text().splitlines()
        assert then
        assert not (faults := broken(then, now)), "\n".join([f"since {release.name}:", *faults])


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_its_settings_and_variables_still_take_effect(release, tmp_path, monkeypatch):
    monkeypatch.setenv("CRADIO_NODE", "bench-2")
    monkeypatch.setenv("CRADIO_SLOT__DURATION", "0")
    result = cradio(
        "run", shutil.copy(release / "settings.toml", tmp_path), "--slots", 99, "--json"
    )
    found = json.loads(result.stdout)
    assert (found["node"], found["seed"], found["policy"]) == ("bench-2", 7, "asr:L=0.25")
    assert found["missed"] == found["missed_by_reason"]["retuning"] == found["switches"] > 0
    a, b = found["channels"]
    assert (a["name"], a["center_hz"], b["name"]) == ("a", 433.1e6, "b")
    bits = (a["idle"] * 50e3 + b["idle"] * 1e6) * 0.01
    assert found["throughput_bytes"] == pytest.approx(bits / 8)
    assert len((tmp_path / "decisions.csv").read_text().splitlines()) == 100
    assert (tmp_path / "state.json").exists()
    assert "started" in [json.loads(line)["event"] for line in result.stderr.splitlines()]


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda release: release.name)
def test_so_do_those_of_links(release, tmp_path):
    path = shutil.copy(release / "settings-links.toml", tmp_path)
    found = json.loads(cradio("run", path, "--slots", 50, "--json").stdout)
    (link,) = found["links"]
    assert (link["name"], link["channel"], link["granted"]) == ("ab", "ch2", 50)
    assert found["throughput_bytes"] == pytest.approx(50 * 0.008 * 1e6 / 8)


def test_what_counts_as_a_break():
    then = ["f", "f takes x", "f requires x"]
    assert not broken(then, ["f", "f takes x", "f takes y", "g", "g requires z"])
    assert broken(then, ["f", "f requires y"]) == ["gone: f takes x", "new: f requires y"]


@pytest.mark.parametrize("release", RELEASES[2:], ids=lambda release: release.name)
def test_so_do_those_of_rules(release, tmp_path):
    path = shutil.copy(release / "settings-rules.toml", tmp_path)
    found = json.loads(cradio("run", path, "--slots", 50, "--json").stdout)
    assert (found["links"][0]["granted"], found["refused"]) == (10, {"duty_cycle": 40})
