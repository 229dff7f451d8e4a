"""A policy in a user's own file, or a class of the user's own."""

import importlib
import json
import pickle
import shutil
import subprocess
import sys
import textwrap

import numpy as np
import pytest

from cradio.errors import CradioError, InputError
from cradio.policies import Policy, Problem, Section
from cradio.policies.base import hears
from cradio.policies.baselines.reactive import Reactive
from cradio.policies.migration import migrate
from cradio.policies.spec import PolicySpec
from cradio.settings.hooks import hook, overrides
from tests.policies.parts import drive
from tests.policies.plugins import Greedy

PLAIN = """\
class Mine:
    def __init__(self, channels, step=1):
        self.channels, self.step, self.channel = channels, step, 0
    def select(self, slot):
        return self.channel
    def update(self, slot, channel, state):
        self.channel = (channel + self.step * (1 - state)) % self.channels
"""
DERIVED = """\
from __future__ import annotations
from dataclasses import dataclass
from cradio.policies import Policy, Section

@dataclass
class Place:
    channel: int = 0

class Mine(Policy):
    class Options(Section):
        step: int = 1
    def select(self, t):
        return (t - 1) * self.options.step % self.problem.channels + Place().channel
    def update(self, t, c, s): pass

if __name__ == "__main__":
    raise SystemExit("only as a script")
"""
FIVE = Problem(5)


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def load(source, text="Mine.py:Mine", **options):
        data = source if isinstance(source, bytes) else textwrap.dedent(source).encode()
        (tmp_path / "Mine.py").write_bytes(data)
        return PolicySpec.parse(text, options, load_files=True, folder=tmp_path)

    return load


def on_busy_channels(spec):
    return drive(spec.build(FIVE), lambda slot, channel: 0, 4)


@pytest.mark.parametrize(
    "source",
    [
        PLAIN,
        DERIVED,
        "from cradio.policies import Policy\n" + PLAIN.replace("Mine", "Mine(Policy)"),
    ],
)
def test_select_and_update_are_enough_and_only_a_checkpoint_needs_more(load, source):
    spec = load(source, "Mine.py:Mine:step=2")
    assert (str(spec), spec.notices) == ("Mine.py:Mine:step=2", ())
    assert on_busy_channels(spec) == on_busy_channels(load(source, step=2)) == [0, 2, 4, 1]
    assert not spec.can_checkpoint
    with pytest.raises(InputError, match=r"snapshot\(self\).*restore\(self, snapshot\)"):
        spec.require_checkpoints()
    with pytest.raises(InputError, match="did you mean 'step'"):
        load(source, steps=2)


@pytest.mark.parametrize(
    "saved",
    [
        b"\xef\xbb\xbf" + PLAIN.encode(),
        PLAIN.replace("\n", "\r\n").encode(),
        PLAIN.rstrip().replace("    ", "\t").encode(),
        f"# coding: latin-1\n# caf\xe9\n{PLAIN}".encode("latin-1"),
    ],
)
def test_a_file_loads_however_it_was_saved(load, saved):
    assert on_busy_channels(load(saved)) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("source", "text", "message"),
    [
        (PLAIN, "Mine.py:mine", "did you mean 'Mine'"),
        (PLAIN, "Mine.py", r"as in .*Mine\.py:Mine"),
        (PLAIN, "other.py:Mine", "cannot read the policy file"),
        ("", "Mine.py:Mine", "defines no class"),
        ("x = 1\ndef f(:\n", "Mine.py:Mine", r"Mine\.py:2: .*SyntaxError"),
        ("\n\nimport not_installed", "Mine.py:Mine", r"Mine\.py:3: .*No module named"),
        ("import sys\nsys.exit(3)", "Mine.py:Mine", r"Mine\.py:2: .*SystemExit"),
        (PLAIN.encode("utf-16"), "Mine.py:Mine", r"Mine\.py.*cannot load"),
        ("class Mine: pass", "Mine.py:Mine", r"needs the method select\(self, slot\)"),
        (PLAIN.replace("slot, channel,", "channel,"), "Mine.py:Mine", r"Mine\.py:6: .*update\("),
        (PLAIN.replace("channel, state):", "state, channel):"), "Mine.py:Mine", "must define"),
        (PLAIN.replace("step=1", "step"), "Mine.py:Mine", "step: this key is required"),
    ],
)
def test_a_file_that_cannot_serve_is_refused_with_the_place(load, source, text, message):
    with pytest.raises(InputError, match=message):
        load(source, text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "self.channel\n",
            "1 // self.channel\n",
            r"py:5: Mine.select raised Zero.*\n +return 1 //",
        ),
        ("(1 - state)", "{}[state]", r"py:7: Mine.update raised KeyError: 0"),
        ("step, 0", "step, int('x')", r"py:3: Mine.__init__ raised ValueError"),
        ("self.channel\n", "5\n", r"py:5: Mine.select returned 5; .* from 0 to 4"),
        ("self.channel\n", "-1\n", r"py:5: Mine.select returned -1"),
        ("self.channel\n", "1.0\n", r"py:5: Mine.select returned 1.0"),
        ("return self.channel\n", "self.channel\n", r"py:5: Mine.select returned None"),
    ],
)
def test_an_exception_or_a_bad_channel_shows_the_users_line(load, old, new, message):
    spec = load(PLAIN.replace(old, new))
    with pytest.raises(CradioError, match=message):
        on_busy_channels(spec)


def test_a_plain_class_may_have_any_hook_and_its_values_are_checked():
    class Mine:
        def __init__(self, worth=None):
            self.worth, self.stats, self.phase = worth, {}, 3

        def select(self, slot):
            return np.int64(self.problem.channels - 1)

        def update(self, slot, channel, state): ...
        def hear(self, slot, states):
            states[:] = 1

        def values(self, slot):
            return self.worth

    spec = PolicySpec.parse(Mine, {"worth": np.arange(5)})
    policy = spec.build(FIVE)
    assert (str(spec), policy.phase, policy.stats()) == ("Mine:worth=...", "select", ())
    assert type(policy.select(1)) is int
    assert hears(policy)
    policy.hear(1, states := np.zeros(5, np.int8))
    assert not states.any()
    assert not overrides(policy, Policy.adopt)
    assert hook(policy, Policy.values)(1).tolist() == [0, 1, 2, 3, 4]
    with pytest.raises(CradioError, match="each of the 4 channels"):
        spec.build(Problem(4)).values(1)


def test_a_subclass_of_a_built_in_policy_is_not_bypassed_by_its_bulk_methods():
    class Contrary(Reactive):
        def select(self, slot):
            return 4 - super().select(slot)

    spec = PolicySpec.parse(Contrary)
    policy, former = spec.build(FIVE), spec.build(FIVE)
    assert not overrides(policy, Policy.play_many)
    on = drive(former, lambda slot, channel: 1, 3)
    policy.adopt(former, range(5))
    assert spec.can_checkpoint
    assert (on, policy.snapshot()) == ([4] * 3, former.snapshot())
    assert str(PolicySpec.parse(Reactive)) == "reactive"


def test_a_method_that_only_looks_like_a_hook_gets_a_notice():
    class Mine(Policy):
        def select(self, slot): ...
        def update(self, slot, channel, state): ...
        def hear(self, slot, states): ...
        def values(self, t): ...

    misnamed, unheard = PolicySpec.parse(Mine).notices
    assert f"{__file__}:{Mine.values.__code__.co_firstlineno}: Mine.values" in misnamed
    assert "(self, slot)" in misnamed
    assert "hears = True" in unheard
    assert len(PolicySpec.parse(Greedy).notices) == 2  # its list of `values` is no method


def test_no_code_is_loaded_without_asking_nor_to_compare_a_stored_text(load, tmp_path):
    spec, trap = load(PLAIN, "./Mine.py:Mine:step=2"), tmp_path / "elsewhere" / "Mine.py"
    trap.parent.mkdir()
    trap.write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()\n{PLAIN}")
    with pytest.raises(InputError, match="only from the command line or the settings"):
        PolicySpec.parse(f"{trap}:Mine")
    assert spec.absolute() == f"{tmp_path}/Mine.py:Mine:step=2"
    assert spec.matches(f"{trap}:Mine:STEP=2")
    for other in (f"{trap}:Mine", "Mine.py:Other:step=2", "a.py:Mine:step=2", "asr", "a:b", None):
        assert not spec.matches(other)
    assert not (tmp_path / "ran").exists()
    asr = PolicySpec.parse("asr:L=0.25")
    assert asr.matches("ASR:l=.250,guard=true")
    assert not asr.matches("asr")
    assert not asr.matches("asr.py:asr:L=0.25")


def test_an_option_that_ends_in_py_does_not_make_a_name_a_file():
    assert PolicySpec.parse("fixed:channel=a.py").options.channel == "a.py"


def test_a_spec_reaches_a_process_that_has_neither_the_file_nor_the_class(
    load, tmp_path, monkeypatch
):
    class Local(Policy):
        class Options(Section):
            channel: int = 0

        def select(self, slot):
            return self.options.channel

        def update(self, slot, channel, state): ...

    broken = load(PLAIN.replace("return self.channel", "return self.chanel"))
    specs = [
        load(DERIVED, step=2),
        PolicySpec.parse(Local, {"channel": 3}),
        PolicySpec.parse("asr"),
        broken,
    ]
    monkeypatch.syspath_prepend(tmp_path)
    specs.insert(0, PolicySpec.parse(importlib.import_module("Mine").Mine))
    packed = pickle.dumps(specs)
    del sys.modules["Mine"]
    (tmp_path / "Mine.py").unlink()
    worker = (
        "import pickle, sys; from cradio.policies import Problem\n"
        "for spec in pickle.load(sys.stdin.buffer): print(spec.build(Problem(5)).select(2))"
    )
    done = subprocess.run([sys.executable, "-c", worker], input=packed, capture_output=True)
    assert done.stdout.split() == [b"1", b"2", b"3", b"0"]
    assert b"Mine.py:5: Mine.select raised AttributeError" in done.stderr
    assert done.stderr.endswith(b"    return self.chanel\n")


def test_each_file_has_the_modules_beside_it_as_they_are_now_and_takes_them_along(load, tmp_path):
    def from_folder(name, first):
        (folder := tmp_path / name).mkdir(exist_ok=True)
        (folder / "first_channel.py").write_text(f"FIRST = {first}")
        source = PLAIN.replace("step, 0", "step, FIRST")
        (folder / "mine.py").write_text(f"from first_channel import FIRST\n{source}")
        return load("", f"{name}/mine.py:Mine")

    specs = [from_folder("a", 1), from_folder("b", 2), from_folder("a", 3)]
    with pytest.raises(InputError, match=r"first_channel\.py:1: .*ZeroDivisionError"):
        from_folder("b", "1 / 0")
    assert specs[0].code != specs[2].code == from_folder("a", 3).code
    for name in "ab":
        shutil.rmtree(tmp_path / name)
    specs += pickle.loads(pickle.dumps(specs))
    assert [spec.build(FIVE).select(1) for spec in specs] == [1, 2, 3] * 2


def test_a_snapshot_may_hold_numpy_values_and_is_a_copy(load):
    stored = "    def snapshot(self):\n        return {'learned': self.step}\n"
    counts = [np.int64(2), np.eye(1)]
    snapshot = load(PLAIN + stored, step=counts).build(FIVE).snapshot()
    counts.clear()
    assert json.dumps(snapshot) == '{"learned": [2, [[1.0]]]}'
    for unfit in ({1}, np.array([np.inf])):
        with pytest.raises(CradioError, match=r"py:9: Mine.snapshot returned data that cannot"):
            load(PLAIN + stored, step=unfit).build(FIVE).snapshot()


def test_the_seed_of_every_run_fits_numpys_older_generator(load):
    spec = load(PLAIN.replace("step=1", "seed").replace("step, 0", "seed, 0"))
    seeds = [spec.build(Problem(5, seed=7 + run * 2**64)).inner.step for run in range(9)]
    assert (seeds[0], len(set(seeds))) == (7, 9)
    assert max(seeds) < 2**32


def test_a_policy_without_snapshots_practises_on_new_channels(load):
    counts = [[9, 0], [0, 9], [9, 0]]
    policy, notice = migrate(load(PLAIN), {}, FIVE, Problem(3), [0, 1, 2], counts, 27)
    assert policy.select(28) == 1
    assert "has no snapshot method" in notice
