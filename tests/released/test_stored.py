"""What each release stored opens whole, and carries on as it did there. See freeze.py."""

import csv
import json

import pytest

from cradio import policies
from tests.released import stored
from tests.released.parts import RELEASES, leaves

OUTCOMES = {each: json.loads((each / "outcomes.json").read_text()) for each in RELEASES}
CREATED = set(policies.names()) - {"oracle"}  # only a simulation can tell it the model


def cases(wanted):
    return [
        pytest.param(release, name, id=f"{release.name}-{name}")
        for release, outcomes in OUTCOMES.items()
        for name in outcomes
        if wanted(name)
    ]


@pytest.fixture(scope="module")
def carried_on(tmp_path_factory):
    folders = {release: tmp_path_factory.mktemp("released") for release in RELEASES}
    return {each: (folder, stored.carry_on(each, folder)) for each, folder in folders.items()}


def assert_holds(now, then):
    """Keys may be added, and a list that was empty may be filled."""
    found = leaves(now)
    for path, value in leaves(then).items():
        if value not in ([], {}):
            expected = pytest.approx(value, rel=1e-9) if isinstance(value, float) else value
            assert found.get(path, "absent") == expected, path


@pytest.mark.parametrize(("release", "name"), cases(bool))
def test_checkpoints_traces_and_the_plugin_give_what_they_gave(carried_on, release, name):
    assert_holds(carried_on[release][1][name], OUTCOMES[release][name])


@pytest.mark.parametrize(("release", "name"), cases(lambda name: name in CREATED))
def test_a_policy_keeps_all_that_it_had_learned(release, name):
    saved = json.loads((release / "stored" / f"{name}.json").read_text())
    run, learned = saved["run"], saved["state"]["policy"]
    policy = policies.create(
        name, channels=len(run["channels"]), rewards=run["rewards"], seed=run["seed"]
    )
    policy.restore(learned)
    assert_holds(json.loads(json.dumps(policy.snapshot())), learned)


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_a_decision_log_keeps_its_rows_and_grows_in_its_own_columns(carried_on, release):
    before = (release / "stored/decisions.csv").read_text()
    after = (carried_on[release][0] / "decisions.csv").read_text()
    assert after.startswith(before)
    header, *rows = csv.reader(after.splitlines())
    assert len(rows) > before.count("\n")
    assert [int(row[0]) for row in rows] == list(range(1, len(rows) + 1))
    assert {len(row) for row in rows} == {len(header)}
    assert {tuple(row[3:5]) for row in rows} == {("idle", "1"), ("busy", "0"), ("missed", "")}
