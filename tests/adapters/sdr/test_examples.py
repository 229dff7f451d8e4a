"""The settings that `cradio init` writes for radios, and what they need installed."""

import asyncio
import contextlib
import tomllib

import numpy as np
import pytest

from cradio.cli import examples
from cradio.daemon import config
from cradio.daemon import run as daemon
from cradio.daemon.assembly import open_source
from cradio.errors import InputError
from cradio.sensing import tuning
from cradio.slot.messages import Decision, Missed
from cradio_adapters.sdr import libsoapy
from cradio_adapters.sdr.soapy import SoapyReceiver
from tests.support import ROOT

FOLDER = ROOT / "cradio/cli/examples"
RADIOS = sorted({*examples.RADIOS} - {"mqtt", "simulated"})


@pytest.mark.parametrize("name", RADIOS)
def test_each_is_valid_has_a_plan_and_is_in_the_manual(name):
    loaded = config.load(FOLDER / f"{name}.toml")
    assert tuning.plan(loaded.channels, loaded.source.settings.sample_rate)
    assert f"`{name}`" in (ROOT / "docs/radios.md").read_text()


async def test_those_for_an_rtl_sdr_run(air):
    air.play([433.9e6], [0.5], [0.5])
    name = {"soapy": "rtl-sdr.toml", "rtl_tcp": "rtl_tcp.toml"}[air.kind]
    tables = tomllib.loads((FOLDER / name).read_text()) | {"metrics": {"listen": "off"}}
    if air.kind == "rtl_tcp":
        tables["source"]["port"] = air.port
    summary = await daemon.run(config.build(tables), slots=60)
    assert all(each.selected for each in summary.channels)


@pytest.mark.parametrize("air", ["soapy"], indirect=True)
async def test_a_radio_gives_the_page_the_level_of_every_channel_that_it_heard(air):
    air.play([433.9e6], [0.5], [0.5])
    tables = tomllib.loads((FOLDER / "rtl-sdr.toml").read_text())
    async with open_source(config.build(tables)) as (source, _):
        while isinstance(seen := await source.sense(Decision(1, 1, 0)), Missed):
            await asyncio.sleep(0.01)
        alone = seen, source.levels_heard(1)
        outcomes = []
        while not outcomes or isinstance(outcomes[-1], Missed):
            await asyncio.sleep(0.01)
            await source.sense_links([Decision(2, 1, 0)], lambda _, each: outcomes.append(each))
        for seen, levels in (alone, (outcomes[-1], source.levels_heard(2))):
            assert levels[1] == seen.level_db
            assert np.isfinite(levels[1:]).all()


@pytest.mark.parametrize("name", ["hackrf", "limesdr", "pluto", "usrp"])
def test_the_others_keep_their_channels_off_the_spike_and_the_edges(bench, name):
    loaded = config.load(FOLDER / f"{name}.toml")
    with contextlib.closing(SoapyReceiver(loaded.source.settings)) as radio:
        libsoapy.reload_driver("plutosdr")
        radio.open()
    plan = tuning.plan(loaded.channels, radio.sample_rate, radio.reach, radio.filter_hz)
    assert sum(len(each.channels) for each in plan) >= len(loaded.channels)
    for each in plan:
        for channel in (loaded.channels[index] for index in each.channels):
            apart, half = abs(channel.center_hz - each.center_hz), channel.width_hz / 2
            assert half < apart <= tuning.flat_hz(radio.sample_rate, radio.filter_hz) / 2 - half


def test_a_missing_library_is_named_with_its_package(monkeypatch):
    monkeypatch.setattr(libsoapy, "LIBRARY_NAMES", ("libNoSuchThing.so",))
    monkeypatch.setattr("ctypes.util.find_library", lambda name: None)
    with pytest.raises(InputError, match=r"apt install libsoapysdr0\.8"):
        libsoapy.library.__wrapped__()
