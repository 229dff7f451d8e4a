import hashlib

import numpy as np
import pytest
import sigmf

from cradio.errors import InputError
from tests.traces.writers import (
    CENTER,
    RATE,
    SAMPLED,
    SLOT_SAMPLES,
    encode,
    iq,
    metadata,
    npy,
    occupancy,
    read,
)

STATES = occupancy(7)
SAMPLES = iq(STATES)


@pytest.fixture
def pair(tmp_path):
    def pair(meta, data=SAMPLES, data_name="x.sigmf-data", **options):
        (tmp_path / "x.sigmf-meta").write_bytes(meta)
        (tmp_path / data_name).write_bytes(bytes(data))
        return read(tmp_path / "x.sigmf-meta", **SAMPLED | options)

    return pair


@pytest.mark.parametrize("datatype", ["cu8", "ci8", "ci16_be", "ci32_le", "cf64_be"])
def test_every_datatype_gives_the_same_dbfs(pair, datatype):
    levels = pair(metadata(datatype), encode(SAMPLES, datatype)).levels
    np.testing.assert_allclose(levels[STATES == 0], 20 * np.log10(0.15), atol=0.4)


def test_what_the_sigmf_package_writes_reads_alike_by_every_name(tmp_path):
    SAMPLES.tofile(tmp_path / "x.sigmf-data")
    whole = {"core:datatype": "cf32_le", "core:sample_rate": RATE}
    recording = sigmf.SigMFFile(data_file=tmp_path / "x.sigmf-data", global_info=whole)
    recording.add_capture(0, {"core:frequency": CENTER})
    recording.add_annotation(0, 100, {"core:label": "not occupancy"})
    recording.tofile(tmp_path / "x")
    recording.archive(tmp_path / "all.sigmf")
    for name in ("x", "x.sigmf-meta", "x.sigmf-data", "all.sigmf"):
        trace = read(tmp_path / name, **SAMPLED)
        assert trace.states == STATES.tolist()
        assert "sha512" not in trace.notices


def test_a_capture_may_count_its_samples(pair):
    captures = [{"sample_start": 0, "frequency": CENTER, "sample_count": len(SAMPLES)}]
    assert pair(metadata(captures=captures)).states == STATES.tolist()


def test_captures_retune_and_take_nothing_over(pair):
    captures = [
        {"sample_start": 0, "frequency": CENTER},
        {"sample_start": 100, "frequency": CENTER},
        {"sample_start": 10 * SLOT_SAMPLES, "frequency": CENTER + 64_000},
        {"sample_start": 20 * SLOT_SAMPLES},
    ]
    expected = np.full_like(STATES, -1)
    expected[:10], expected[10:20, 1:] = STATES[:10], STATES[10:20, :3]
    assert pair(metadata(captures=captures)).states == expected.tolist()


def test_header_and_trailing_bytes_are_not_samples(pair):
    data, half = SAMPLES.tobytes(), 15 * SLOT_SAMPLES
    captures = [
        {"sample_start": 1000 + start, "frequency": CENTER, "header_bytes": 3}
        for start in (0, half)
    ]
    data = b"hdr" + data[: 8 * half] + b"hdr" + data[8 * half :] + b"\xff" * 5000
    meta = metadata(captures=captures, trailing_bytes=5000, offset=1000, dataset="y.dat")
    assert pair(meta, data, "y.dat").states == STATES.tolist()


def test_interleaved_streams(pair):
    both = np.column_stack([SAMPLES, iq(1 - STATES)])
    first = pair(metadata(num_channels=2), both)
    assert first.states == STATES.tolist()
    assert "--stream" in first.notices
    assert pair(metadata(num_channels=2), both, stream=1).states == (1 - STATES).tolist()


def test_a_real_tone_has_its_whole_power(pair):
    tone = np.cos(2 * np.pi * 32_000 / RATE * np.arange(4096)).astype("<f4")
    trace = pair(metadata("rf32_le", [{"sample_start": 0}]), tone, channels="32k/8k")
    np.testing.assert_allclose(trace.levels, 10 * np.log10(0.5), atol=0.01)


def test_samples_under_another_name_and_a_wrong_checksum_are_said(pair):
    notices = pair(metadata(sha512=hashlib.sha512(b"other").hexdigest()), SAMPLES, "x.iq").notices
    assert "x.iq" in notices
    assert "core:sha512" in notices


@pytest.mark.parametrize(
    ("meta", "message"),
    [
        (metadata(dataset="../x.sigmf-data"), "bare file name"),
        (metadata(dataset="gone.bin"), "gone.bin, are not beside it"),
        (metadata(sample_rate=0), "--sample-rate"),
        (metadata("cf16_le"), "not a type of sample"),
        (metadata(num_channels="two"), "core:num_channels"),
        (metadata(captures=[{"sample_start": 5}, {"sample_start": 2}]), "not in order"),
        (metadata()[:-9], "line 1 column"),
        (b"[" * 100_000, "damaged or cut as SigMF.s JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_metadata_are_named(pair, meta, message):
    with pytest.raises(InputError, match=message):
        pair(meta)


def test_raw_samples_need_a_rate_and_options_beat_the_name(load):
    data = encode(SAMPLES, "cu8")
    with pytest.raises(InputError, match="--sample-rate"):
        load(data, "x.cu8")
    assert "256 kS/s, was taken from the file's name" in load(data, "a_433M_256k.cu8").notices
    told = {"center": CENTER, "sample_rate": RATE, **SAMPLED}
    assert load(data, "a_868M_1024k.bin", format="cu8", **told).states == STATES.tolist()
    assert load(npy(SAMPLES), "x.npy", **told).states == STATES.tolist()


def test_clipping_a_dc_spike_and_nan_are_said_only_where_they_are(load):
    def notices(samples, datatype="cu8"):
        name = "a_433M_256k." + datatype.removesuffix("_le")
        return load(encode(samples, datatype), name, **SAMPLED).notices

    assert not any(word in notices(SAMPLES) for word in ("clipping", "DC spike", "not numbers"))
    assert "clipping" in notices(SAMPLES * 9)
    assert "DC spike of -20 dBFS" in notices(SAMPLES + np.complex64(0.1))
    holed = SAMPLES.copy()
    holed[SLOT_SAMPLES + 200] = np.nan
    assert "(check the format): 1 (slot 2)" in notices(holed, "cf32_le")


def test_a_wide_channel_is_not_busy_for_holding_more_noise(load):
    quiet = iq(np.ones((40, 4), int))
    trace = load(quiet.tobytes(), "a_433M_256k.cf32", channels="432.9M/16k,433.05M/128k")
    assert set(np.ravel(trace.states)) == {1}


@pytest.mark.parametrize("value", [0, 0.25 - 0.5j])
def test_samples_that_no_radio_gives_are_missed_slots(load, value):
    states = occupancy(7, 60)
    samples = iq(states)
    samples[10 * SLOT_SAMPLES : 30 * SLOT_SAMPLES] = value
    states[10:30] = -1
    trace = load(samples.tobytes(), "x_433M_256k.cf32", **SAMPLED)
    assert trace.states == states.tolist()
    assert "give --no-reading none): 20 (first: slot 11)" in trace.notices
    kept = load(samples.tobytes(), "x_433M_256k.cf32", no_reading="none", **SAMPLED)
    assert -1 not in np.ravel(kept.states)


def centred(load, samples, **options):
    """One channel of 100 kHz around the centre, in slots of 2 ms."""
    name = "x_433M_256k.cf32"
    return load(samples.astype("c8").tobytes(), name, channels="433M/100k", slot="2ms", **options)


def test_a_dc_spike_is_left_out_but_a_keyed_carrier_at_the_centre_is_not(load):
    states = occupancy(7, 60)[:, :1]
    keyed, quiet = iq(states), iq(np.ones_like(states))
    assert centred(load, keyed, threshold_db=-35).states == states.tolist()
    assert centred(load, keyed + 0.03, threshold_db=-35).states == states.tolist()
    assert set(np.ravel(centred(load, quiet + 0.03, threshold_db=-35, keep_dc=True).states)) == {0}


def test_a_narrow_or_a_short_signal_is_busy_unless_a_threshold_is_given(load):
    samples = iq(np.ones((60, 1), int)).reshape(60, -1)
    samples[10:20] += 0.007 * np.exp(2j * np.pi * 0.1 * np.arange(SLOT_SAMPLES))
    assert np.flatnonzero(np.ravel(centred(load, samples).states) == 0).tolist() == [*range(10, 20)]
    assert set(np.ravel(centred(load, samples, threshold_db=-37).states)) == {1}
    assert "spur" not in centred(load, samples).notices
    assert "if it is a spur" in centred(load, samples[10:20]).notices
    samples = iq(np.ones((400, 1), int)).reshape(40, -1)
    samples[5, 2000:2020] += 0.07 * np.exp(2j * np.pi * 0.1 * np.arange(20))
    trace = load(samples.tobytes(), "x_433M_256k.cf32", channels="433M/100k", slot="20ms")
    assert np.flatnonzero(np.ravel(trace.states) == 0).tolist() == [5]


def test_a_name_from_universal_radio_hacker_gives_the_centre_and_the_rate(load):
    name = "RTL-SDR-20260314_090000-433_000MHz-0_256MSps-1MHz.cf32"
    assert load(SAMPLES.tobytes(), name, **SAMPLED).states == STATES.tolist()
