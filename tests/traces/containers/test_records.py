import json

import numpy as np
import pytest

from cradio.errors import InputError
from cradio.traces import stream
from tests.traces.tables.labs import (
    BINS,
    BINS_HZ,
    LEVELS,
    MHZ,
    NAMES,
    NUMBERS,
    PLAN,
    SLOTS,
    STATES,
    TIMES,
    UNIX,
)

pytestmark = pytest.mark.filterwarnings("error")
TRUTH, SECONDS = STATES.tolist(), UNIX.tolist()
READINGS = [(n, c, LEVELS[n, c].item()) for n in range(SLOTS) for c in range(4)]


def named(values):
    return dict(zip(NAMES, values.tolist(), strict=True))


def report(n):
    states = named(np.where(STATES[n], "idle", "busy"))
    return {"seq": n, "sensor": "roof", "time": SECONDS[n], "center_hz": named(MHZ * 1e6)} | {
        "states": states
    }


def each_slot(record, before=lambda n: ""):
    return "".join(f"{before(n)}{json.dumps(record(n))}\n" for n in range(SLOTS))


def each_reading(line):
    return "".join(f"{line(*each)}\n" for each in READINGS)


LONG = [{"ts": SECONDS[n], "channel": NUMBERS[c], "rssi": v} for n, c, v in READINGS]
FILES = {
    "a sensor's levels": each_slot(lambda n: {"time": SECONDS[n], "power_db": named(LEVELS[n])}),
    "a sensor's states": each_slot(report),
    "among other topics": each_slot(
        report, lambda n: f'cradio/a/decision {{"slot": {n}, "channel": "yard"}}\ncradio/a/sense '
    ),
    "a time before each": each_slot(lambda n: named(LEVELS[n]), lambda n: f"info {TIMES[n]}: "),
    "a topic for each channel": each_reading(
        lambda n, c, v: f'{SECONDS[n]} cradio/a/sense/{NAMES[c]} {{"power_db": {v}}}'
    ),
    "a list of levels": each_slot(lambda n: {"t": str(TIMES[n]), "rssi": LEVELS[n].tolist()}),
    "bare lists": each_slot(lambda n: [SECONDS[n], *LEVELS[n].tolist()]),
    "paired lists": each_slot(
        lambda n: {"time": SECONDS[n], "channels": NUMBERS, "rssi": LEVELS[n].tolist()}
    ),
    "a list of pairs": each_slot(
        lambda n: {"time": SECONDS[n], "bins": np.c_[MHZ, LEVELS[n]].tolist()}
    ),
    "a quoted payload": each_slot(lambda n: {"tst": SECONDS[n], "payload": json.dumps(report(n))}),
    "a list of readings": each_slot(lambda n: {"gain": 3, "scan": LONG[4 * n : 4 * n + 4]}),
    "a document of readings": json.dumps(LONG),
    "an indented document": json.dumps({"site": "lab", "data": LONG}, indent=2),
    "indented records": "\n".join(json.dumps(each, indent=1) for each in LONG),
    "a document of columns": json.dumps({"time": SECONDS} | named(LEVELS.T)),
    "pandas' columns": json.dumps(
        {name: dict(zip(SECONDS, each, strict=True)) for name, each in named(LEVELS.T).items()}
    ),
    "pandas' rows": json.dumps({SECONDS[n]: named(LEVELS[n]) for n in range(SLOTS)}),
    "key value": each_reading(
        lambda n, c, v: f"{TIMES[n]} freq {MHZ[c]} MHz power_db {v + 99:.1f} noise_floor_db -99"
    ),
    "key=value": each_reading(lambda n, c, v: f"ts={SECONDS[n]} ch={NAMES[c]} rssi={v}dBm"),
    "key: value": "".join(
        f"[{TIMES[n]:%T}] INFO: "
        + ", ".join(f"ch{a}: {b}" for a, b in zip(NUMBERS, LEVELS[n], strict=True))
        + "\n"
        for n in range(SLOTS)
    ),
}


@pytest.mark.parametrize("case", FILES)
@pytest.mark.parametrize("chunk", [301, 1 << 19])
def test_records_of_any_shape_are_rows(load, monkeypatch, case, chunk):
    monkeypatch.setattr(stream, "CHUNK_BYTES", chunk)
    trace = load(FILES[case])
    assert (trace.states, trace.slot, trace.doubts) == (TRUTH, 2, [])


def test_a_document_of_arrays_has_its_axes(load):
    data = json.dumps({"freqs": BINS_HZ.tolist(), "time": SECONDS, "power": BINS.tolist()})
    assert load(data, **PLAN).states == TRUTH


def test_the_states_of_a_report_count_unless_its_levels_are_asked_for(load):
    data = each_slot(lambda n: {"power_db": named(LEVELS[n])} | report(n))
    assert load(data).levels is None
    for options in ({"array": "power_db"}, {"threshold_db": -80}):
        np.testing.assert_allclose(load(data, **options).levels, LEVELS)


def test_null_and_a_damaged_line_are_unknown(load):
    lines = FILES["a sensor's levels"].splitlines()
    lines[9], lines[3] = lines[9][:30], lines[3].replace(f'"roof": {LEVELS[3, 0]}', '"roof": null')
    truth = STATES.copy()
    truth[9] = truth[3, 0] = -1
    trace = load("\n".join(lines))
    assert trace.states == truth.tolist()
    assert "no whole record, skipped: 1 (line 10" in trace.notices


def test_the_reports_of_two_sensors_are_doubted(load):
    data = each_slot(lambda n: report(n) | {"sensor": "ab"[n % 2]})
    assert "'sensor'" in load(data).doubts[0]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (json.dumps(LONG, indent=1)[:900], r"JSON .*line \d+"),
        ("[" * 100_000, "JSON"),
        ('{"name": "cradio", "version": "1"}', "no table"),
        (json.dumps({"a": [0] * 5000, "b": [{"rssi": -90}] * 5000}), "too many keys"),
    ],
    ids=["cut", "deep", "no recording", "too large"],
)
def test_bad_json_is_refused_with_its_cause(load, data, cause):
    with pytest.raises(InputError, match=cause):
        load(data)
