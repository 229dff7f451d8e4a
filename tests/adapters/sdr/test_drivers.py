"""The habits of SoapySDR's drivers, on the stand-in module."""

import asyncio
import contextlib
import time

import pytest

from cradio.daemon import run as daemon
from cradio.errors import CradioError, InputError
from cradio.plugin import RETUNING, Decision, Observation
from cradio_adapters.sdr import libsoapy, stream
from cradio_adapters.sdr.soapy import SoapyReceiver
from tests.support import wait_for


@contextlib.contextmanager
def opened(bench, driver, **keys):
    receiver = SoapyReceiver(bench.config(driver, **keys).source.settings)
    with contextlib.closing(receiver):
        receiver.open()
        yield receiver


async def until_observed(source, channel):
    """The observation, and what was missed before it."""
    missed = set()
    async with asyncio.timeout(30):
        while not isinstance(seen := await source.sense(Decision(1, channel, 0)), Observation):
            missed.add(seen)
            await asyncio.sleep(0.002)
    return seen, missed


@pytest.mark.parametrize(
    ("driver", "keys", "width"),
    [
        ("hackrf", {"sample_rate": "4M"}, 3.5e6),
        ("hackrf", {"sample_rate": "8M"}, 7e6),
        ("hackrf", {"sample_rate": "10M"}, 9e6),
        ("hackrf", {"sample_rate": "4M", "bandwidth": "3M"}, 2.5e6),
        ("sdrplay", {"sample_rate": "2.048M"}, 1.536e6),
    ],
)
def test_the_filter_is_widened_where_it_can_be_and_known_as_it_is(bench, driver, keys, width):
    with opened(bench, driver, **keys) as receiver:
        assert receiver.filter_hz == bench.settings["filter"] == width


@pytest.mark.parametrize(
    ("driver", "keys"),
    [("hackrf", {"sample_rate": "4M", "bandwidth": "1.75M"}), ("sdrplay", {"bandwidth": "600k"})],
)
async def test_behind_a_narrow_filter_every_channel_is_heard_and_right(bench, driver, keys):
    centers = [433.0e6, 433.3e6, 434.6e6, 434.9e6]
    bench.write("carriers", centers[0], centers[3])
    async with daemon.open_source(bench.config(driver, centers, **keys)) as (source, _):
        assert [(await until_observed(source, n))[0].state for n in range(4)] == [0, 1, 1, 0]
        assert "hopping" in source.facts()["mode"]


def test_a_tune_keeps_the_ppm(bench):
    with opened(bench, "sdrplay", ppm=-900, sample_rate="250k") as receiver:
        receiver.tune(433e6)
    assert bench.settings["ppm"] == -900


@pytest.mark.parametrize(
    ("driver", "keys", "message"),
    [
        ("airspy", {"sample_rate": "6M"}, r"2\.5 MS/s or 10 MS/s"),
        ("uhd", {"sample_rate": "7.7M"}, "took 8 MS/s instead"),
        ("uhd", {"sample_rate": "8M", "gain": 70}, "took 62 dB instead"),
        ("hackrf", {"gain": {"LNA": 20}}, r"gain\.LNA.*took 16 dB instead"),
        ("hackrf", {"gain": {"AMP": 6}}, "took 14 dB instead"),
        ("hackrf", {"gain": 130}, "from 0 to 116"),
    ],
)
def test_a_value_that_the_device_does_not_take_is_refused(bench, driver, keys, message):
    with pytest.raises(InputError, match=message), opened(bench, driver, **keys):
        pass


@pytest.mark.parametrize("call", ["setSampleRate", "setGain", "setFrequency"])
def test_a_value_whose_failure_is_only_logged_is_refused(bench, call):
    bench.write("refuse", call)
    with pytest.raises(CradioError, match=f"{call} returned"), opened(bench, "hackrf") as receiver:
        receiver.tune(433e6)


def test_a_hackrf_takes_any_rate_and_its_amplifier_stays_off_unless_it_is_needed(bench):
    with opened(bench, "hackrf", sample_rate="2.4M") as receiver:
        assert receiver.gain == "40 dB: AMP 0 dB, LNA 24 dB, VGA 16 dB"
    for gain in range(117):
        with opened(bench, "hackrf", gain=gain):
            taken = bench.settings
        assert taken["AMP"] + taken["LNA"] + taken["VGA"] == pytest.approx(gain, abs=1)
        assert (taken["AMP"] > 0, taken["LNA"] % 8) == (gain > 102, 0)


@pytest.mark.parametrize("driver", ["uhd", "bladerf"])
def test_small_buffers_are_widened(bench, driver):
    with opened(bench, driver, sample_rate="8M"):
        assert bench.settings["buffer_seconds"] > 0.2


def test_a_plutos_buffer_is_shortened_to_a_few_milliseconds(bench):
    libsoapy.reload_driver("plutosdr")
    with opened(bench, "plutosdr", sample_rate="4M") as receiver:
        assert receiver.block_samples == bench.settings["bufflen"] == 16384


def test_samples_that_only_a_timestamp_shows_as_lost_are_a_gap_and_no_lag(bench):
    radio = stream.Stream(SoapyReceiver(bench.config("lime", sample_rate="1M").source.settings), 0)
    with contextlib.closing(radio):
        radio.open()
        radio.tune(433e6)
        wait_for(lambda: any(radio.read() for _ in range(50)))
        bench.write("dropout")
        assert wait_for(radio.read).after_gap
        assert radio.overflows >= 1
        wait_for(lambda: any(radio.read() and radio.lag.lag < 0.02 for _ in range(50)))


def test_an_overflow_is_counted_and_costs_no_settling(bench):
    radio = stream.Stream(SoapyReceiver(bench.config("uhd", sample_rate="1M").source.settings), 0)
    with contextlib.closing(radio):
        radio.open()
        radio.tune(433e6)
        while not radio.read():
            pass
        radio._settle = radio._discard = 10  # as if it had just waited that long
        bench.write("overflow")
        began = time.monotonic()
        while not (chunk := radio.read()):
            pass
    assert (radio.overflows, chunk.after_gap) == (1, True)
    assert time.monotonic() - began < 10


@pytest.mark.parametrize("frames", ["", ",num_recv_frames=100"], ids=["backlog", "overflow"])
async def test_a_slow_tune_is_a_retune_and_nothing_worse(bench, frames):
    bench.write("carriers", 433e6)
    loaded = bench.config("uhd" + frames, [433e6, 868e6], sample_rate="1M", settle="10ms")
    async with daemon.open_source(loaded) as (source, _):
        await until_observed(source, 0)
        for channel in (1, 0):
            seen, missed = await until_observed(source, channel)
            assert (seen.state, missed) == (channel, {RETUNING})
        figures = {each.name: each.value for each in source.stats()}
    assert figures["radio_reconnects_total"] == figures["radio_overflows_total"] == 0


async def test_a_rise_that_a_far_tuning_shares_is_followed(bench, monkeypatch):
    monkeypatch.setattr("cradio.sensing.steps._HOLD_SECONDS", 0.1)
    monkeypatch.setattr("cradio_adapters.sdr.source._NOTICE_SECONDS", 0)
    loaded = bench.config("lime", [433e6, 868e6], sample_rate="1M", settle="10ms")
    async with daemon.open_source(loaded) as (source, _), asyncio.timeout(30):
        bench.write("louder")
        while not any("as it does with more gain" in each for each in source.notices):
            await until_observed(source, 0)
        assert (await until_observed(source, 0))[0].state == 1


def test_a_replugged_pluto_is_found_at_its_new_address(bench):
    def opens():
        with contextlib.suppress(CradioError), opened(bench, "plutosdr"):
            return True

    wait_for(opens)
    bench.write("address", "usb:2")
    assert not opens()
    wait_for(opens)
