import asyncio
import csv
import dataclasses

import numpy as np
import pytest

from cradio import InputError, api, compare
from cradio.daemon import config
from cradio.daemon import run as daemon
from cradio.experiments import workers
from cradio.experiments.experiment import Experiment
from cradio.experiments.recording import Recording
from cradio.simulation import scenarios
from cradio.slot.blocks import Block
from cradio.slot.channels import Channel
from tests.support import cradio_json


def results(spectrum, *policies, slots, runs=1, **options):
    experiment = Experiment(spectrum, policies, slots, runs, **options)
    return [each.as_json() for each in workers.run(experiment)]


def recording(rows):
    return Recording("r", tuple("abcde"[: rows.shape[1]]), (Block(1, rows.astype(np.int8)),))


def table(path, rows):
    cells = np.where(rows < 0, "", rows.astype(str))
    np.savetxt(path, cells, "%s", ",", header=",".join("abcde"[: rows.shape[1]]), comments="")
    return path


def replay(path, policy, links, cost=0, slots=None, **more):
    tables = {"source": {"kind": "replay", "path": path}, "metrics": {"listen": "off"}, **more}
    tables |= {"links": [{"name": f"l{n}"} for n in range(links)], "seed": 0}
    tables["slot"] = {"duration": 0, "switch_cost": cost}
    return asyncio.run(daemon.run(config.build(tables, policy=policy), slots=slots))


def test_a_link_that_asr_does_not_lead_leaves_a_lost_channel_too(tmp_path):
    rows = np.random.default_rng(1).random((3500, 4)) < [0.9, 0.8, 0.4, 0.3]
    rows[2000:, 1] = False
    path = table(tmp_path / "t.csv", rows.astype(int))
    before, after = (replay(path, "asr", 2, slots=slots) for slots in (2000, 3500))
    assert before.channels[1].selected > 1500
    assert after.channels[1].selected - before.channels[1].selected < 500


@pytest.mark.parametrize("policy", ["asr", "markov", "forecast", "thompson"])
@pytest.mark.parametrize(("links", "cost"), [(2, 0), (3, 2), (7, 0)])
def test_compare_replay_and_a_resumed_run_agree(tmp_path, policy, links, cost):
    rows = (np.random.default_rng(links).random((500, 5)) < [0.3, 0.8, 0.5, 0.7, 0.1]).astype(int)
    path = table(tmp_path / "t.csv", rows)
    (compared,) = results(recording(rows), policy, slots=500, links=links, switch_cost=cost)
    whole = replay(path, policy, links, cost)
    assert (compared["reward_mean"], compared["switches_mean"]) == (whole.reward, whole.switches)
    assert compared["collisions_mean"] == 0
    assert sum(link.granted for link in whole.links) == whole.reward
    if not cost:
        best = np.sort(rows.sum(axis=0))[-links:].sum()
        assert compared["regret_mean"] == pytest.approx(best - whole.reward, abs=1e-6)
        assert whole.regret == pytest.approx(best - whole.reward, abs=1e-6)
        assert compared["idle_share"] == whole.idle_share == whole.reward / (500 * links)
    for slots in (123, None):
        resumed = replay(path, policy, links, cost, slots, checkpoint={"path": tmp_path / "s.json"})
    assert (resumed.links, resumed.channels) == (whole.links, whole.channels)


@pytest.mark.parametrize("policy", ["asr", "forecast", "reactive", "thompson"])
@pytest.mark.parametrize("links", [None, 3])
def test_with_retune_both_commands_reach_the_bound_of_sensing_first(policy, links):
    rows = np.random.default_rng(5).random((300, 5)) < [0.3, 0.6, 0.5, 0.4, 0.1]
    found = api.compare(rows, policy, runs=1, links=links, retune=True)
    (compared,), replayed = found["results"], api.replay(rows, policy, links=links, retune=True)
    bound = rows.sum(axis=1).clip(max=links or 1).sum()
    assert found["sensing_first_bound"]["idle_mean"] == compared["idle_mean"] == bound
    assert sum(link["granted"] for link in replayed["links"]) == bound
    assert compared["moves_mean"] == replayed["moves"] > 0
    assert compared["switches_mean"] == replayed["switches"]
    assert compared["regret_mean"] == pytest.approx(replayed["regret"])


def test_regret_is_against_fixed_channels_that_do_not_overlap():
    rows = np.tile([[1, 1, 1], [1, 1, 0]], (100, 1))
    channels = (Channel("a", 100e6, 2e6), Channel("b", 101e6, 2e6), Channel("c", 110e6, 2e6))
    overlapping = dataclasses.replace(recording(rows), channels=channels)
    (result,) = results(overlapping, "thompson", slots=200, links=2)
    assert result["regret_mean"] == pytest.approx(300 - result["reward_mean"])


def test_two_links_on_one_channel_earn_nothing():
    (result,) = results(recording(np.ones((200, 1))), "asr", slots=200, links=2, apart=True)
    assert (result["idle_share"], result["collisions_mean"], result["regret_mean"]) == (0, 400, 200)


def test_thompson_shares_nine_channels_with_little_regret():
    means = np.arange(1, 10) / 10
    nine = scenarios.build(
        scenarios.Definition(p01=list(means), p10=list(1 - means), rewards=[0, 1])
    )
    together, apart = (
        results(nine, "thompson", slots=2500, runs=2, links=3, apart=each)[0] for each in (0, 1)
    )
    assert together["regret_mean"] < 100
    assert together["regret_mean"] < apart["regret_mean"] < 300
    assert together["collisions_mean"] == 0 < apart["collisions_mean"]


def test_the_commands_take_links(tmp_path):
    path = table(tmp_path / "t.csv", np.tile([[1, 1, 0], [1, -1, 0]], (100, 1)))
    result = cradio_json("compare", path, "--links", 2, "--apart", "--policy", "asr", "--runs", 1)
    assert result["command"].endswith("--links 2 --apart")
    with pytest.raises(InputError, match="add --links"):
        compare("five", apart=True)
    log, picture = tmp_path / "log.csv", tmp_path / "p.png"
    summary = cradio_json("replay", path, "--links", 4, "--decisions", log, "--plot", picture)
    assert "room for 3 of the 4 links" in summary["notices"][0]
    rows = list(csv.DictReader(log.read_text().splitlines()))
    assert [row["link"] for row in rows] == [link["name"] for link in summary["links"]] * 200
    waiting = [(row["state"], row["phase"]) for row in rows if not row["channel"]]
    assert waiting == [("missed", "waiting")] * 200
    assert picture.stat().st_size
