import json

import numpy as np
import pytest

from cradio.daemon import config
from cradio.daemon import run as daemon
from cradio.errors import InputError
from cradio.simulation import scenarios
from cradio.slot.messages import RETUNING, Decision
from tests.support import cradio_json


def opened(source, seed=1, folder=None, **tables):
    tables["source"] = {"kind": "simulated", **source}
    return daemon.open_source(
        config.build(tables, seed=seed, **({"folder": folder} if folder else {}))
    )


async def sense(source, slots, channel=0):
    return [await source.sense(Decision(slot, channel, 0.0)) for slot in slots]


async def test_the_default_is_five_on_the_path_of_the_seed():
    expected = next(scenarios.load("five").blocks(1)).states
    slots = [*range(1, 50), *range(9000, 9050)]
    async with opened({}) as (source, spectrum):
        seen = await sense(source, slots, channel=2)
    assert (spectrum.basis, spectrum.rewards, spectrum.model.name) == ("exact", (0.1, 1), "five")
    assert [each.state for each in seen] == expected[np.array(slots) - 1, 2].tolist()
    assert seen[0].best_mean == pytest.approx(0.85)


async def test_inline_chains_take_their_names_and_bitrates_from_the_channels():
    chains = {"p01": [1, 0], "p10": [0, 1]}
    change = {"slot": 3, "channel": "b", "p01": 1, "p10": 0}
    channels = [{"name": "a", "bitrate": "50k"}, {"name": "b"}]
    async with opened(chains | {"changes": [change]}, channels=channels) as (source, spectrum):
        assert [each.state for each in await sense(source, range(1, 5), 1)] == [0, 0, 1, 1]
    assert [(each.name, each.capacity) for each in spectrum.channels] == [("a", 5e4), ("b", 1e6)]


async def test_channels_must_match_the_chains():
    with pytest.raises(InputError, match="1 entries for 5 channels"):
        async with opened({}, channels=[{"name": "a"}]):
            pass


async def test_a_scenario_file_is_found_beside_the_settings(tmp_path):
    (tmp_path / "lab.toml").write_text("p01 = 0.3\np10 = 0.1\n")
    async with opened({"scenario": "lab.toml"}, folder=tmp_path) as (source, _):
        assert source.facts()["best channel"] == "ch0, with a mean reward of 0.75"


async def test_it_charges_the_switching_cost():
    async with opened({}, slot={"switch_cost": 2}) as (source, spectrum):
        seen = await sense(source, [1], 0) + await sense(source, [2, 3, 4], 1)
    assert [each == RETUNING for each in seen] == [False, True, True, False]
    assert spectrum.switch_cost == 2


async def test_it_resumes_its_own_path_and_refuses_another_model():
    async with opened({"scenario": "bursty"}) as (source, _):
        await sense(source, [10_000])
        snapshot = json.loads(json.dumps(source.snapshot()))
        expected = [each.state for each in await sense(source, range(10_001, 14_000))]
    async with opened({"scenario": "bursty"}) as (source, _):
        source.restore(snapshot)
        assert [each.state for each in await sense(source, range(10_001, 14_000))] == expected
    async with opened({"scenario": "five"}) as (source, _):
        with pytest.raises(InputError, match="another scenario"):
            source.restore(snapshot)


def test_with_sensing_errors_a_live_run_scores_the_truth(tmp_path):
    settings = tmp_path / "run.toml"
    settings.write_text(
        '[slot]\nduration = 0\n[metrics]\nlisten = "off"\n'
        '[source]\nkind = "simulated"\np01 = [1]\np10 = [0]\nfalse_alarm = 0.5\n'
    )
    summary = cradio_json("run", settings, "--slots", 500)
    assert (summary["idle_share"], summary["regret"]) == (1, 0)
