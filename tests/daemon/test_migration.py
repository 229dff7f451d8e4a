"""What a checkpoint keeps when the channels or links are others."""

import asyncio
import json
from collections import Counter

import numpy as np
import pytest

from cradio.control.clock import now
from cradio.daemon import config
from cradio.daemon import run as daemon
from cradio.daemon.assembly import make_controller, open_source
from cradio.engine import record
from cradio.plugin import Ack
from cradio.storage.checkpoint import Checkpoint
from tests.daemon.parts import Witness, simulation
from tests.policies.plugins import EVERY_POLICY, Greedy, greedy_installed  # noqa: F401

BEFORE = {"a": 0.1, "b": 0.9, "c": 0.3}
CHANGES = {
    "reordered": {"b": 0.9, "c": 0.3, "a": 0.1},
    "removed": {"b": 0.9, "c": 0.3},
    "added": {"a": 0.1, "c": 0.3, "d": 0.2, "b": 0.9},
}
TOTALS = ("slots", "missed", "reward", "idle_share", "switches", "throughput_bytes")


def play(folder, shares, slots, policy="asr", **tables):
    """The summary, the channels that were used, and the policy's means by name."""
    witness, seen = Witness(), []

    async def watch(monitor):
        seen.append(monitor.controller)

    tables = simulation(shares, checkpoint={"path": folder / "s.json"}, **tables)
    settings = config.build(tables, policy=policy)
    summary = asyncio.run(daemon.run(settings, slots=slots, sinks=[witness], watcher=watch))
    means = [each.value for each in seen[0].engine.policy.stats() if each.name == "policy_mean"]
    by_name = dict(zip(witness.names, means[0], strict=True)) if means else {}
    return summary, Counter(witness.used), by_name


def assert_same_totals(after, before):
    assert [getattr(after, key) for key in TOTALS] == [getattr(before, key) for key in TOTALS]
    assert after.regret == pytest.approx(before.regret)


@pytest.mark.parametrize(
    ("change", "links"), [("reordered", []), ("removed", [{"name": "x"}]), ("added", [])]
)
@pytest.mark.parametrize("policy", EVERY_POLICY)
def test_what_was_learned_stays_with_its_channel(tmp_path, policy, change, links):
    before, _, means = play(tmp_path, BEFORE, 400, policy, links=links)
    after, _, kept = play(tmp_path, CHANGES[change], 0, policy, links=links)
    assert_same_totals(after, before)
    assert {*after.channels} - {*before.channels} == {c for c in after.channels if c.name == "d"}
    for name in kept.keys() & means.keys():
        assert kept[name] == pytest.approx(means[name], abs=0.02, nan_ok=True)
    assert ("began afresh" in " ".join(after.notices)) == (policy == "greedy")
    if policy not in ("random", "fixed") and change != "added":
        assert play(tmp_path, CHANGES[change], 40, policy, links=links)[1]["b"] > 25


@pytest.mark.parametrize("policy", sorted(set(EVERY_POLICY) - {"random", "fixed"}))
def test_a_new_channel_that_is_better_takes_over(tmp_path, policy):
    play(tmp_path, {"a": 0.1, "b": 0.4}, 800, policy)
    assert play(tmp_path, {"d": 0.95, "a": 0.1, "b": 0.4}, 1500, policy)[1]["d"] > 750


def test_a_hook_that_fails_costs_the_policy_alone(tmp_path, monkeypatch):
    class Broken(Greedy):
        def adopt(self, former, origins):
            raise KeyError("oops")

        def select(self, slot):
            self.chosen = 0
            return 0

    monkeypatch.setattr("tests.policies.plugins.Greedy", Broken)
    before = play(tmp_path, BEFORE, 50, "greedy")[0]
    after = play(tmp_path, CHANGES["removed"], 0, "greedy")[0]
    assert_same_totals(after, before)
    assert "could not keep what it had learned (KeyError" in " ".join(after.notices)


def test_a_channel_on_another_frequency_is_a_new_one(tmp_path):
    before = play(tmp_path, BEFORE, 300)[0]
    channels = simulation(BEFORE)["channels"]
    channels[1]["center"] += 1e3
    after, _, means = play(tmp_path, BEFORE, 0, channels=channels)
    assert_same_totals(after, before)
    assert after.channels[1].selected == 0
    assert np.isnan(means["b"])
    assert "changed: a new centre, and so a new start, for b;" in " ".join(after.notices)


def test_regret_is_the_sum_over_each_list_of_channels(tmp_path):
    first = play(tmp_path, BEFORE, 400)[0]
    second = play(tmp_path, {"a": 0.1, "c": 0.3}, 400)[0]
    third = play(tmp_path, {"c": 0.3, "a": 0.1}, 400)[0]
    assert second.regret == pytest.approx(400 * 0.9 + 400 * 0.3 - second.reward)
    assert third.regret == pytest.approx(400 * 0.9 + 800 * 0.3 - third.reward)
    assert third.idle_share == third.reward / 1200 > first.reward / 1200


def test_a_recording_goes_on_at_its_row_with_its_columns_reordered(tmp_path):
    rows = np.random.default_rng(0).random((300, 3)) < [*BEFORE.values()]
    source = {"kind": "replay", "path": tmp_path / "trace.csv", "loop": True}

    def replay(order, slots):
        names = ",".join("abc"[each] for each in order)
        np.savetxt(source["path"], rows[:, order], "%d", ",", header=names, comments="")
        return play(tmp_path, {}, slots, "fixed:channel=c", source=source)[0]

    replay([0, 1, 2], 450)
    summary = replay([2, 0, 1], 450)
    assert summary.reward == 3 * rows[:, 2].sum()
    assert summary.regret == 3 * (rows[:, 1].sum() - rows[:, 2].sum())


def test_links_come_and_go_with_a_released_checkpoint(tmp_path):
    before = play(tmp_path, BEFORE, 300)[0]
    saved = json.loads((tmp_path / "s.json").read_text())
    assert saved["version"] == 2
    del saved["run"]["links"]
    saved |= {"version": 1, "sha256": Checkpoint(saved["run"], saved["state"]).digest()}
    (tmp_path / "s.json").write_text(json.dumps(saved))
    x, y, z = ({"name": name} for name in "xyz")
    for links in ([x, y], [y, x], [z, x], []):
        after = play(tmp_path, BEFORE, 0, links=links)[0]
        assert_same_totals(after, before)
        granted = {link.name: link.granted for link in before.links}
        assert [link.granted for link in after.links] == [granted.get(k["name"], 0) for k in links]
        before = play(tmp_path, BEFORE, 100, links=links)[0]


async def migrated(old, new, prepare):
    """The controller of the new settings, and the notices, after `prepare` has used the old one."""
    former = None
    for settings in map(config.build, (old, new)):
        async with open_source(settings) as (source, spectrum):
            made = make_controller(settings, source, spectrum, [Witness()])
            if former is None:
                await prepare(former := made)
    return made, " ".join(record.succeed(made.engine, former.engine, settings.policy, now()))


async def test_deliveries_stay_with_their_link_and_channel():
    async def deliver(made):
        made.engine.overrides.pins = {0: 1, 1: 2}
        await made.run(60)
        for grant in filter(lambda each: each.send, made.sinks[0].grants):
            made.engine.acknowledge(grant.link, Ack(grant.slot, 10, 2 + 5 * grant.link))

    old = simulation(BEFORE, links=[{"name": "x"}, {"name": "y"}])
    new = simulation(CHANGES["added"], links=[{"name": "z"}, {"name": "y"}, {"name": "x"}])
    made, _ = await migrated(old, new, deliver)
    expected = np.full((3, 4), np.nan)
    expected[2, 3], expected[1, 1] = 0.2, 0.7
    np.testing.assert_allclose(made.engine.chooser.planner.delivery.measured(), expected)
    assert made.engine.overrides.snapshot()["pins"] == {"y": "c", "x": "b"}


async def test_a_block_outlasts_a_new_name_or_centre_and_a_pin_that_cannot_hold_goes():
    async def order(made):
        made.engine.overrides.blocked, made.engine.overrides.pins = (
            {0: None, 1: 4e9, 2: None},
            {0: 3, 1: 4},
        )

    old = simulation(dict.fromkeys("abcde", 0.5), links=[{"name": "x"}, {"name": "y"}])
    links = [{"name": "x", "channels": ["e"]}, {"name": "y"}]
    new = simulation(dict.fromkeys(["e", "a2", "b", "d"], 0.5), links=links)
    new["channels"][2]["center"] += 5e3
    made, notices = await migrated(old, new, order)
    assert made.engine.overrides.snapshot() == {
        "blocked": {"a2": None, "b": 4e9},
        "pins": {"y": "e"},
    }
    for notice in ("'a' now holds for a2", "'c' went with its channel", "pin to 'd' was dropped"):
        assert notice in notices


async def test_a_dwell_outlasts_neither_its_setting_nor_a_new_overlap():
    links = [{"name": "x", "dwell": "1h"}, {"name": "y", "dwell": "1h"}]
    old, new = (simulation({"a": 0.5, "b": 0.5}, links=links) for _ in range(2))
    for channel in new["channels"]:
        channel["width"] = 3e6
    made, _ = await migrated(old, new, lambda made: made.run(5))
    assert made.engine.chooser.planner.plan(6).count(-1) == 1
    new = simulation({"a": 0.5, "b": 0.5}, links=[{"name": "x"}, {"name": "y"}])
    made, _ = await migrated(old, new, lambda made: made.run(5))
    assert max(made.engine.chooser.planner.snapshot()["free_from"]) < 10


async def test_a_block_passes_to_a_new_channel_on_its_frequencies():
    async def block(made):
        made.engine.overrides.blocked[0] = None

    old, new = simulation({"a": 0.5, "b": 0.5}), simulation({"z": 0.5, "b": 0.5})
    new["channels"][0] |= {"center": old["channels"][0]["center"] + 5e3, "width": 2e4}
    made, _ = await migrated(old, new, block)
    assert made.engine.overrides.snapshot()["blocked"] == {"z": None}
