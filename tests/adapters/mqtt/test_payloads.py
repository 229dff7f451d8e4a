import contextlib
import json
import math
from urllib.parse import unquote

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from cradio.control.source import Sweep
from cradio.engine.sensors.messages import Answer, Reading, RejectedError
from cradio.slot.channels import BUSY, IDLE, MAX_CHANNELS, MAX_NAME_LENGTH, UNKNOWN, Channel
from cradio.slot.links import Grant, Link, MovedGrant
from cradio.slot.messages import NO_DATA, RETUNING, Decision, Missed, Observation
from cradio.slot.spectrum import Spectrum
from cradio_adapters.mqtt.payloads import Reader, Writer
from cradio_adapters.mqtt.topics import Topics, level

CHANNELS = (Channel("a", 433.1e6), Channel("11"))
READER = Reader(CHANNELS, threshold_db=-70)


def answer(rest):
    return b'{"slot": 4, "channel": "a", ' + rest + b"}"


@pytest.mark.parametrize(
    ("payload", "reading", "more"),
    [
        (answer(b'"state": "idle"'), Reading(IDLE), {}),
        (answer(b'"state": " Busy "'), Reading(BUSY), {}),
        (answer(b'"state": 1, "rssi": []'), Reading(IDLE), {}),
        (answer(b'"state": "0"'), Reading(BUSY), {}),
        (b"\xef\xbb\xbf" + answer(b'"state": 1.0') + b"\r\n\0", Reading(IDLE), {}),
        (answer(b'"power_db": -69.9'), Reading(None, -69.9), {}),
        (answer(b'"state": "idle", "power_db": -9'), Reading(IDLE, -9), {}),
        (answer(b'"state": 1, "overhead_seconds": 0.5'), Reading(IDLE), {"overhead_seconds": 0.5}),
        (answer(b'"state": null, "center_hz": 5e8'), Reading(None, None, 5e8), {}),
        (answer(b'"missed": "retuning"'), Reading(), {"missed": RETUNING}),
        (answer(b'"state": 1, "sensor": 7, "run": "r"'), Reading(1), {"sensor": "7", "run": "r"}),
        (answer(b'"state": 1, "sensor": "a\\n"'), Reading(IDLE), {"sensor": "a\\n"}),
        # Older sensors were free to use these keys in any way.
        (answer(b'"state": 1, "sensor": {}, "run": 3, "center_hz": "x"'), Reading(IDLE), {}),
    ],
)
def test_answers(payload, reading, more):
    assert READER.answer(payload) == Answer(4, 0, reading, **more)


def test_a_numeric_name_is_a_name_and_never_an_index():
    assert READER.answer(b'{"slot": 4.0, "channel": 11, "state": 1}')[:2] == (4, 1)
    with pytest.raises(RejectedError, match="unknown_channel"):
        READER.answer(b'{"slot": 4, "channel": 0, "state": 1}')


@pytest.mark.parametrize(
    "payload",
    [
        b"",
        b"idle",
        b"[]",
        b"\xff\xfe",
        pytest.param(b"[" * 60_000, id="deep"),
        pytest.param(answer(b'"power_db": ' + b"9" * 400), id="beyond a float"),
        pytest.param(answer(b'"power_db": ' + b"9" * 9000), id="beyond an int"),
        answer(b'"state": true'),
        answer(b'"state": 2'),
        answer(b'"state": "free"'),
        answer(b'"state": "idle", "state": "busy"'),
        answer(b'"power_db": NaN'),
        answer(b'"power_db": -Infinity'),
        answer(b'"power_db": "-80"'),
        answer(b'"power_db": false'),
        answer(b'"missed": "my own label"'),
        answer(b'"state": 1, "overhead_seconds": -1'),
        answer(b'"stat": 1'),
        b'{"slot": true, "channel": "a", "state": 1}',
        b'{"slot": 4.5, "channel": "a", "state": 1}',
        b'{"slot": 0, "channel": "a", "state": 1}',
        b'{"slot": 4, "state": 1}',
        b'{"states": {"a": "idle"}}',
    ],
)
def test_malformed_answers(payload):
    with pytest.raises(RejectedError) as caught:
        READER.answer(payload)
    assert caught.value.reason == "malformed"
    assert len(caught.value.detail) < 120


def test_a_power_is_not_guessed_at_without_a_threshold():
    with pytest.raises(RejectedError, match="no_threshold"):
        Reader(CHANNELS).answer(answer(b'"power_db": -80'))


def test_a_report_keeps_the_known_channels_but_falls_whole_with_a_bad_value():
    report = READER.report(b'{"states": {"a": "idle", "z": "busy"}, "power_db": {"11": -20}}')
    assert report.readings == {0: Reading(IDLE), 1: Reading(None, -20)}
    assert READER.unknown_name == "z"
    with pytest.raises(RejectedError, match="malformed"):
        READER.report(b'{"states": {"a": "idle", "11": "maybe"}}')


values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["a", "idle", "?"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("az"), inner),
    max_leaves=3,
)
keys = ["slot", "channel", "state", "states", "power_db", "missed", "overhead_seconds", "time"]
keys += ["sensor", "seq", "run", "center_hz"]


@given(st.dictionaries(st.sampled_from(keys), values, max_size=3), st.binary())
def test_whatever_comes_is_read_or_rejected(changes, noise):
    sound = {"slot": 1, "channel": "a", "state": 1, "states": {"a": 1}}
    for payload in (json.dumps(sound | changes).encode(), noise):
        for read in (READER.answer, READER.report, READER.request, lambda p: READER.bare(0, p)):
            with contextlib.suppress(RejectedError):
                assert isinstance(read(payload), tuple)


def test_a_decision_is_the_documented_object():
    written = Writer(Spectrum(CHANNELS)).decision(Decision(41, 0, 1797850000.25))
    assert json.loads(written) == {
        "slot": 41,
        "channel": "a",
        "center_hz": 433100000,
        "time": 1797850000.25,
    }
    assert b"433100000," in written


@given(st.text(min_size=1), st.sampled_from([Observation(IDLE, None, 0.25, None, -3.5), RETUNING]))
def test_any_name_survives_the_round_trip(name, outcome):
    channels = (Channel(name),)
    writer, reader, decision = Writer(Spectrum(channels)), Reader(channels), Decision(7, 0, 1.5)
    assert reader.request(writer.decision(decision)) == (7, name, None, 1.5, None, False, None)
    told = (Reading(), RETUNING) if outcome == RETUNING else (Reading(IDLE, -3.5), None, 0.25)
    assert reader.answer(writer.answer(decision, outcome, run=name)) == Answer(
        7, 0, *told, run=name
    )


def test_a_moved_grant_never_grows_in_the_writing():
    grant = MovedGrant.of(Grant(4, 0, 0, True, 0.0070009, 1797850000.2580009), 1797850000.2510001)
    written = json.loads(Writer(Spectrum(CHANNELS), [Link("ab")], run="r").grant(grant))
    assert grant.start <= written["from"] <= grant.start + 2e-6
    assert (written["seconds"], written["until"], written["run"]) == (0.007, 1797850000.258, "r")


def test_many_states_and_foreign_reasons_are_put_in_the_protocols_words():
    writer = Writer(Spectrum(CHANNELS, rewards=(0, 0.2, 1), idle=(False, False, True)))
    outcomes = [Observation(1), Observation(2), Missed("overflow")]
    told = [READER.answer(writer.answer(Decision(1, 0, 0), each))[2:4] for each in outcomes]
    assert told == [(Reading(BUSY), None), (Reading(IDLE), None), (Reading(), NO_DATA)]
    report = READER.report(writer.report(Sweep([2, UNKNOWN], [math.nan, -99.0]), seq=1, time=0))
    assert report.readings == {0: Reading(IDLE, None, 433.1e6), 1: Reading()}


def test_the_largest_sweep_is_not_oversized():
    channels = tuple(
        Channel(f"{n:\N{SATELLITE}>{MAX_NAME_LENGTH}}", 1e9 / 3) for n in range(MAX_CHANNELS)
    )
    sweep = Sweep([BUSY] * MAX_CHANNELS, [-100.123456] * MAX_CHANNELS)
    assert len(Writer(Spectrum(channels)).report(sweep, 2**60, 0)) <= Reader(channels).max_bytes


names = st.text(st.sampled_from("a/+#%2F$ \0\uffff") | st.characters(), min_size=1)


@given(names, names)
def test_a_name_is_one_level_and_no_two_share_it(name, other):
    assert not set(level(name)) & set("/+#\0\uffff")
    assert unquote(level(name), errors="surrogatepass") == name
    assume(name != other)
    assert Topics("cradio", name).client_id != Topics("cradio", other).client_id
