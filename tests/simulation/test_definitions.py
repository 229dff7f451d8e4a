import re

import pytest

from cradio.errors import InputError
from cradio.simulation import scenarios
from tests.support import ROOT

TWO = "p01 = [0.1, 0.5]\np10 = [0.2, 0.1]\n"
THREE_STATES = "matrices = [[[0.5, 0.5, 0], [0.25, 0.5, 0.25], [0, 0.5, 0.5]]]\n"
CHANGE = '[[changes]]\nslot = {}\nchannel = "{}"\np01 = 0\np10 = 1\n'


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "lab.toml").write_bytes(text.encode(encoding))
        return scenarios.load(str(tmp_path / "lab.toml"))

    return load


def test_the_least_that_a_file_needs(load):
    scenario = load(TWO)
    assert (scenario.name, scenario.channel_names) == ("lab", ("ch0", "ch1"))
    assert scenario.means_at(1) == pytest.approx([1 / 3, 5 / 6])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(load, encoding):
    scenario = load((TWO + 'names = ["café", "b"]\n').replace("\n", "\r\n"), encoding)
    assert scenario.channel_names == ("café", "b")
    assert scenario.fingerprint == load(TWO).fingerprint
    assert bool(scenario.notices) == (encoding == "cp1252")


def test_a_file_may_start_from_a_built_in_scenario(load):
    scenario = load('scenario = "Five"\n' + CHANGE.format(50_000, "ch2"))
    assert scenario.name == "lab"
    assert scenario.fingerprint == scenarios.load("five-taken").fingerprint


def test_every_built_in_scenario_has_a_fingerprint_of_its_own():
    prints = {scenarios.load(name).fingerprint for name in scenarios.BUILT_IN}
    assert len(prints) == len(scenarios.BUILT_IN)


def test_idle_states_are_the_upper_half_of_the_rewards_unless_listed(load):
    assert load(THREE_STATES + "rewards = [0, 0.5, 1]").idle == (False, False, True)
    assert load(THREE_STATES + "rewards = [0, 1, 2]\nidle_states = [1, 2]").idle == (0, 1, 1)


def test_changes_may_be_listed_in_any_order(load):
    back = '[[changes]]\nslot = 20\nchannel = "ch1"\nmatrix = [[0, 1], [0, 1]]\n'
    scenario = load(TWO + back + CHANGE.format(10, "ch1"))
    assert [scenario.means_at(slot)[1] for slot in (10, 19, 20)] == [0, 0, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "give the chains either as p01"),
        ("p01 = [0.1]", "give the chains either as p01"),
        (TWO + THREE_STATES, "give the chains either as p01"),
        ("p01 = [0.1, 0.2]\np10 = [0.1]", "p01 has 2 numbers and p10 1"),
        ("p01 = [0.1, 20]\np10 = [0.1, 0.1]", "p01[2]: should be less than or equal to 1"),
        ("p01 = [nan]\np10 = [0.1]", "p01[1]"),
        ("p01 = [true]\np10 = [0.1]", "not true or false"),
        ("p01 = [0.1, 0]\np10 = [0.1, 0]", "channel 'ch1': the chain is not irreducible"),
        ("matrices = [[[0.5, 0.6], [1, 0]]]", "channel 'ch0': the chain is not stochastic"),
        ("matrices = [[[0, 1], [1, 0]], [[0, 1, 0], [0, 0, 1], [1, 0, 0]]]", "the same states"),
        (THREE_STATES, "3 states; give `rewards` a number for each"),
        (THREE_STATES + "rewards = [0, 1, 2]\nfalse_alarm = 0.1", "two states"),
        (THREE_STATES + "rewards = [0, 1, 2]\nidle_states = [3]", "from 0 to 2"),
        (TWO + "rewards = [1, 0.1]", "0 is busy and 1 is idle"),
        (TWO + "reward = [0, 1]", "did you mean 'rewards'"),
        (TWO + 'names = ["a"]', "names has 1 entries for 2 channels"),
        (TWO + 'names = ["a", "a"]', "two channels are named 'a'"),
        (TWO + 'scenario = "five"', "not both"),
        ('scenario = "lab.toml"', "unknown built-in scenario"),
        (TWO + CHANGE.format(5, "ch7"), "changes[1]: unknown channel 'ch7'"),
        (TWO + CHANGE.format(0, "ch0"), "changes[1].slot"),
        (TWO + CHANGE.format(5, "ch0") + "over = 9\n" + CHANGE.format(13, "ch0"), "slot 14 or"),
        (TWO + '[[changes]]\nslot = 5\nchannel = "ch0"\np01 = 0.5', "either as p01 and p10"),
        ('[source]\nkind = "simulated"', "a daemon's settings file"),
        ("p01 = [0.1,", "not valid TOML"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(load, text, message):
    with pytest.raises(InputError, match=f"lab.toml.*{re.escape(message)}"):
        load(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [("fiev", "did you mean 'five'"), ("", "choose from"), ("no/such.toml", "cannot read")],
)
def test_an_unknown_scenario(text, message):
    with pytest.raises(InputError, match=message):
        scenarios.load(text)


def test_the_manuals_scenario_files_load_and_it_lists_every_built_in_one(load):
    page = (ROOT / "docs/scenarios.md").read_text()
    files = [
        text for text in re.findall(r"```toml\n(.*?)```", page, re.S) if "[source]" not in text
    ]
    assert files
    assert all(load(text).chains for text in files)
    assert all(f"`{name}`" in page for name in scenarios.BUILT_IN)
