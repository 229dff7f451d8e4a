"""The manual's links lead somewhere, and its examples run."""

import os
import re

import pytest

from tests.support import ROOT, cradio_json

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), (path, anchor)


def test_the_readme_leads_to_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@pytest.mark.parametrize(
    ("flags", "idle", "missed"), [({"a": "busy", "b": "idle\n"}, 19, 0), ({}, 0, 20)]
)
def test_the_example_policy_and_source_run_as_a_plug_in(tmp_path, flags, idle, missed):
    code = next(each for each in examples("architecture.md", "python") if "lab_radio.py" in each)
    (tmp_path / "lab_radio.py").write_text(code)
    entry_points = next(each for each in examples("architecture.md", "toml") if "lab_radio" in each)
    installed = tmp_path / "lab_radio-1.dist-info"
    installed.mkdir()
    (installed / "METADATA").write_text("Name: lab-radio\nVersion: 1\n")
    (installed / "entry_points.txt").write_text(
        re.sub(r'project.entry-points.|"', "", entry_points)
    )
    for name, word in flags.items():
        (tmp_path / name).write_text(word)
    settings = tmp_path / "lab.toml"
    settings.write_text(
        'channels = [{name = "a"}, {name = "b"}]\nsource = {kind = "flags", folder = "."}\n'
        'slot = {duration = 0, timeout = "30s"}\nmetrics.listen = "off"\npolicy.name = "restless"\n'
    )

    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    summary = cradio_json("run", settings, "--slots", "20", env=environment)

    assert (summary["reward"], summary["missed_by_reason"].get("no_data", 0)) == (idle, missed)


def test_the_example_rules_do_what_their_page_says(tmp_path):
    statuses = []
    for number, text in enumerate(examples("rules.md", "toml")):
        path = tmp_path / f"{number}.toml"
        path.write_text(f'seed = 1\nslot.duration = 0\nmetrics.listen = "off"\n{text}')
        statuses.append(cradio_json("run", path, "--slots", 9000)["rules"][0])
    sub_band, radar = statuses
    assert sub_band["airtime_left"] == {"ab": pytest.approx(0, abs=0.001)}
    assert radar["hold_off_left"].keys() == {"ch3", "ch4"}
