"""Samples in files that describe them: WAV, and GNU Radio's with metadata."""

import io
import struct

import numpy as np
import pytest
import soundfile

from cradio.errors import InputError
from tests.traces.writers import CENTER, RATE, SAMPLED, iq, occupancy

STATES = occupancy(8, 40)
SAMPLES = iq(STATES)


def wav(form="WAV", subtype="PCM_16", samples=SAMPLES, channels=2):
    file = io.BytesIO()
    parts = samples.view(np.float32).reshape(-1, channels)
    soundfile.write(file, parts, RATE, subtype, format=form)
    return file.getvalue()


@pytest.mark.parametrize("form", ["WAV", "WAVEX", "RF64"])
@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "FLOAT"])
def test_wav_with_its_centre_in_the_name(load, form, subtype):
    trace = load(wav(form, subtype), "HDSDR_20260102_030405Z_433000kHz_RF.wav", **SAMPLED)
    assert (trace.format, trace.states) == ("wav", STATES.tolist())


@pytest.mark.parametrize(
    "body",
    [
        bytes(32) + struct.pack("<II", CENTER, RATE) + bytes(28),
        f'<?xml version="1.0"?><Definition RadioCenterFreq="{CENTER}"/>'.encode("utf-16-le"),
    ],
)
def test_wav_with_its_centre_in_a_chunk(load, body):
    data = wav()
    data = data[:36] + b"auxi" + struct.pack("<I", len(body)) + body + data[36:]
    assert load(data, "x_100MHz.wav", **SAMPLED).states == STATES.tolist()


def test_a_wav_whose_recorder_was_killed(load):
    data = wav()
    for unfinished in (data[:-3000], data[:4] + bytes(4) + data[8:40] + bytes(4) + data[44:-3000]):
        assert load(unfinished, center=CENTER, **SAMPLED).states == STATES[:38].tolist()


def test_audio_is_refused_and_clipping_is_said(load):
    with pytest.raises(InputError, match="audio"):
        load(wav(channels=1))
    loud = (9 * SAMPLES.view(np.float32)).clip(-1, 1).view(np.complex64)
    assert "clipping" in load(wav(samples=loud)).notices


def segment(samples, center=CENTER):
    def entry(key, value):
        return b"\t\x07\x02\0%c%b%b" % (len(key), key, value)

    extra = entry(b"rx_freq", struct.pack(">Bd", 4, center)) + b"\x06"
    fixed = {
        b"strt": struct.pack(">BQ", 11, 149 + len(extra)),
        b"bytes": struct.pack(">BQ", 11, samples.nbytes),
        b"cplx": b"\0",
        b"type": struct.pack(">Bi", 3, 5),
        b"size": struct.pack(">Bi", 3, 8),
        b"rx_time": struct.pack(">BIBQBd", 12, 2, 11, 0, 4, 0),
        b"rx_rate": struct.pack(">Bd", 4, RATE),
        b"version": struct.pack(">Bi", 3, 0),
    }
    return b"".join(map(entry, fixed, fixed.values())) + b"\x06" + extra + samples.tobytes()


def test_gnu_radios_headers_are_taken_out_from_between_the_samples(load):
    data = b"".join(map(segment, np.array_split(SAMPLES, 7)))
    assert load(data, "x.cf32", **SAMPLED).states == STATES.tolist()
    with pytest.raises(InputError, match="changes the rate or the frequency"):
        load(data + segment(SAMPLES, 1e9), "x.cf32", **SAMPLED)
