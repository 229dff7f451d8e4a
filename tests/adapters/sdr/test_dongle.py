"""The daemon on an RTL-SDR, through the real rtl_tcp and the real SoapySDR."""

import asyncio
import json
import re
import signal
import time
from subprocess import DEVNULL, PIPE

import numpy as np
import pytest

from cradio.daemon import run as daemon
from cradio.engine.lag import LagMonitor
from cradio.errors import CradioError, InputError
from cradio.plugin import Decision, Observation
from cradio.sensing.criteria import Criteria
from cradio.sensing.timeline import SampleClock
from cradio.slot.channels import UNKNOWN
from cradio_adapters.sdr import stream
from cradio_adapters.sdr.history import History
from tests.adapters.sdr.air import APART, NOISE, RATE, WIDEBAND, WIDTH
from tests.adapters.sdr.test_links import play_until
from tests.daemon.parts import Recorder
from tests.support import CRADIO, cradio, free_port, running, scrape, wait_for, write_toml
from tests.traces.writers import read

BUSY_AND_IDLE = {"p01": [0, 1], "p10": [1, 0]}


def observed(recorder):
    return [(each.channel, seen) for each, seen in recorder.played if isinstance(seen, Observation)]


async def test_it_finds_the_best_channel_and_senses_the_truth_at_10_db(air, monkeypatch):
    # A window's true time follows from its position in the stream, whatever the reader made of it.
    ends, observe, judge, add = {}, LagMonitor.observe, Criteria.judge, History.add
    streamed, true_ends = [0.0], {}

    def observing(monitor, position, now):
        lag = observe(monitor, position, now)
        streamed[1:] = [air.began + streamed[0] - (now - lag)]  # the error of the reader's times
        return lag

    def counting(clock, samples, *times, arrived=SampleClock.arrived):
        clock.seconds = getattr(clock, "seconds", 0) + samples / RATE
        streamed[1] += clock.seconds - streamed[0]
        streamed[0] = clock.seconds
        return arrived(clock, samples, *times)

    def adding(history, band, windows, extra=None):
        true_ends.update({each.powers[0]: each.began + 0.001 + streamed[1] for each in windows})
        add(history, band, windows, extra)

    def judging(criteria, windows):
        reading = judge(criteria, windows)
        times = [true_ends.get(power, np.nan) for power in windows[:, 0]]
        ends[id(reading.states)] = min(times), max(times)
        return reading

    monkeypatch.setattr(LagMonitor, "observe", observing)
    monkeypatch.setattr(SampleClock, "arrived", counting)
    monkeypatch.setattr(History, "add", adding)
    monkeypatch.setattr(Criteria, "judge", judging)
    air.play(WIDEBAND, p01=[0.2, 0.2, 0.7, 0.2], p10=[0.5, 0.6, 0.05, 0.7])
    recorder = Recorder()
    summary = await daemon.run(air.config("5ms"), slots=1200, sinks=[recorder])
    assert max(summary.channels, key=lambda each: each.selected).name == "c2"
    assert summary.regret_basis == "hindsight"
    matches, ages, offset = [], [], time.time() - time.monotonic()
    for decision, seen in recorder.played:
        if isinstance(seen, Observation):
            first, end = ends[id(seen.states)]
            before, after = air.truth_at(first - 0.0011), air.truth_at(end)  # a window is 1 ms
            matches += (seen.states == after)[before == after].tolist()
            ages.append(decision.time - offset - end)
    print(f"{np.mean(matches):.2%} of {len(matches)}; {summary.missed} missed; {np.median(ages)} s")
    assert len(matches) > 2000
    assert np.mean(matches) >= 0.99
    assert max(ages) < 0.5
    assert len({id(seen.states) for _, seen in observed(recorder)}) == len(observed(recorder))


async def hop(air, enough, **keys):
    air.play(APART, **BUSY_AND_IDLE)
    recorder = Recorder()

    def wrong():
        return [channel != seen.state for channel, seen in observed(recorder)]

    loaded = air.config("5ms", "random", **keys)
    summary = await play_until(loaded, recorder, lambda node: enough(node.summary(), wrong()))
    for channel, seen in observed(recorder):
        assert (seen.states[channel], seen.states[1 - channel]) == (seen.state, UNKNOWN)
    return summary, wrong()


async def test_no_state_is_credited_to_the_channel_before(air):
    summary, wrong = await hop(air, lambda run, _: run.switches >= 14, false_alarm=1e-9)
    print(f"{sum(wrong)} wrong of {len(wrong)}, over {summary.switches} switches")
    assert not any(wrong)
    assert all(each.selected for each in summary.channels)
    assert summary.missed_by_reason["retuning"] > summary.switches
    assert summary.regret_basis == "estimated"


async def test_that_check_fails_where_old_samples_are_let_through(air, monkeypatch):
    def everything(self, samples, captured, now):
        self.healthy = True
        return stream.Chunk(samples, captured, False)

    monkeypatch.setattr(stream.Stream, "_settled_part", everything)
    assert any((await hop(air, lambda _, wrong: any(wrong), threshold_db=-29))[1])


async def test_it_resumes_after_the_server_is_killed_or_the_dongle_is_pulled(air):
    air.play(WIDEBAND[:2], **BUSY_AND_IDLE)
    recorder, stats = Recorder(), {}

    async def outage(monitor):
        source = monitor.controller.source
        for step, up in ((air.disconnect, False), (air.connect, True)):
            await asyncio.sleep(0.5)
            step()
            while source.up != up:
                await asyncio.sleep(0.01)
        before = len(observed(recorder))
        while len(observed(recorder)) < before + 30:
            await asyncio.sleep(0.01)
        stats.update({each.name: each.value for each in source.stats()})
        run.cancel()

    loaded = air.config(false_alarm=1e-9)
    run = asyncio.create_task(daemon.run(loaded, slots=3000, sinks=[recorder], watcher=outage))
    summary = await run
    assert stats["radio_reconnects_total"] >= 1
    assert summary.missed_by_reason["source_down"] > 20
    assert all(channel == seen.state for channel, seen in observed(recorder))
    assert [each.phase for each, seen in recorder.played if isinstance(seen, Observation)].count(
        "init"
    ) == 2


async def test_on_noise_the_false_alarm_rate_is_the_one_asked_for(air):
    air.play(WIDEBAND, p01=[1] * 4, p10=[0] * 4)
    recorder = Recorder()
    await daemon.run(air.config("2ms", false_alarm=0.05), slots=2000, sinks=[recorder])
    busy = np.array([seen.states for _, seen in observed(recorder)]) == 0
    print(f"{busy.mean():.4f} of {busy.size}")
    assert busy.size > 2000
    assert busy.mean() == pytest.approx(0.05, abs=0.0125)


def test_check_and_record_show_each_channel_and_release_the_radio(air, tmp_path):
    air.play(APART, **BUSY_AND_IDLE)
    settings = write_toml(tmp_path / "radio.toml", air.tables(false_alarm=1e-9, ppm=42))
    shown = cradio("check", settings, env=air.environment).stdout
    assert re.search(r"c0 .* -2\d\.\d +busy\s+c1 .* -3\d\.\d +idle", shown)
    assert all(fact in shown for fact in ("hopping", "threshold", "shortest workable slot"))
    cradio("record", settings, tmp_path / "a.csv", "--slots", 3, "--levels", env=air.environment)
    trace = read(tmp_path / "a.csv")
    assert trace.states == [[0, 1]] * 3
    noise_db = 10 * np.log10(2 * NOISE**2 / 127.5**2 * WIDTH / RATE)
    assert trace.levels.mean(axis=0) == pytest.approx([noise_db + 10.4, noise_db], abs=1)
    assert [call for call in air.calls if "gain" in call][-1] == "manual gain"
    assert [call for call in air.calls if "ppm" in call][-1] == "ppm 42"
    assert air.calls.count("open") == air.calls.count("close") + (air.kind == "rtl_tcp")


def test_a_pause_of_the_process_is_an_overflow_and_its_backlog_is_not_used(air, tmp_path):
    air.play(APART, **BUSY_AND_IDLE)
    tables = air.tables("10ms", "random", false_alarm=1e-9) | {"metrics": {"listen": free_port()}}
    command = (CRADIO, "run", write_toml(tmp_path / "radio.toml", tables), "--json")

    def figure(name):
        return scrape(tables["metrics"]["listen"]).get(f"cradio_{name}", 0)

    def both_channels_are_sensed_again():
        # Switches would not show that: the policy also switches while the radio is down.
        names = [f"channel_selected_total{{c{n}}}" for n in range(2)]
        before = {name: figure(name) for name in names}
        wait_for(lambda: all(figure(name) > before[name] for name in names))

    with running(*command, env=air.environment, stdout=PIPE, stderr=DEVNULL) as process:
        both_channels_are_sensed_again()
        overflows = figure("radio_overflows_total")
        process.send_signal(signal.SIGSTOP)
        time.sleep(1)
        process.send_signal(signal.SIGCONT)
        wait_for(lambda: figure("radio_overflows_total") > overflows)
        both_channels_are_sensed_again()
        assert figure("noise_floor_db{c1}") < figure("threshold_db{c1}") < 0
        process.terminate()
        summary = json.loads(process.stdout.read())
    assert [each["idle_share"] for each in summary["channels"]] == [0, 1]


@pytest.mark.parametrize("air", ["rtl_tcp"], indirect=True)
async def test_hf_is_sampled_directly_and_the_tuner_comes_back_with_its_gain(air):
    air.play([7.1e6, 7.3e6, 433e6], p01=[0, 1, 1], p10=[1, 0, 0])
    async with daemon.open_source(air.config(false_alarm=1e-9)) as (source, _):
        assert (await source.sweep()).states == [0, 1, 1]
        assert any("'c0', 'c1': below the tuner's range" in each for each in source.notices)
    assert [call for call in air.calls if "gain" in call][-1] == "manual gain"


@pytest.mark.parametrize("air", ["rtl_tcp"], indirect=True)
async def test_a_server_that_outlives_its_dongle_is_named_as_the_cause(air):
    air.play(WIDEBAND[:2], **BUSY_AND_IDLE)
    async with daemon.open_source(air.config()) as (source, _), asyncio.timeout(30):
        (air.folder / "unplugged").touch()
        while not any("restart rtl_tcp" in each for each in source.notices):
            await source.sense(Decision(1, 0, 0))
            await asyncio.sleep(0.01)


async def test_clipping_is_said(air):
    air.play(WIDEBAND[:2], **BUSY_AND_IDLE, snr_db=40)
    assert "lower its gain" in " ".join((await daemon.run(air.config(), slots=5)).notices)


async def test_what_cannot_work_is_named_at_start_up(air):
    air.play([2400e6], [0.5], [0.5])
    with pytest.raises(InputError, match=r"'c0' is at 2\.4 GHz, but the radio tunes from"):
        await daemon.run(air.config(), slots=1)
    for keys, message in [({"sample_rate": "500k"}, "900.001 kS/s"), ({"gain": "auto"}, "in dB")]:
        with pytest.raises(InputError, match=message):
            await daemon.run(air.config(**keys), slots=1)
    air.disconnect()
    with pytest.raises(CradioError, match=r"start rtl_tcp|plugged in"):
        await daemon.run(air.config(), slots=1)
    if air.kind == "soapy":
        for device, message in [("serial=1", "name the driver"), ("driver=none", "no driver")]:
            with pytest.raises(InputError, match=message):
                await daemon.run(air.config(device=device), slots=1)
