from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cradio.errors import InputError
from cradio.traces import stream
from cradio.traces.tables import slots
from cradio.traces.text.times import Clock
from tests.traces.tables.labs import (
    HEAD,
    SHUFFLED,
    SLOTS,
    STATES,
    UNIX,
    long,
    reading,
    timed,
    wide,
)


@pytest.mark.parametrize("lost", [[9], [9, 10, 50], range(20, 45)])
@pytest.mark.parametrize("layout", ["wide", "long", "newest first"])
def test_a_gap_is_missed_slots(load, monkeypatch, lost, layout):
    monkeypatch.setattr(stream, "CHUNK_BYTES", 307)
    kept = [n for n in range(SLOTS) if n not in lost]
    if layout == "long":
        data = long("", reading, order=lambda pairs: [each for each in pairs if each[0] in kept])
    else:
        data = wide(HEAD, timed, order=kept if layout == "wide" else kept[::-1])
    truth = STATES.copy()
    truth[lost] = -1
    trace = load(data)
    assert (trace.states, trace.slot) == (truth.tolist(), 2)
    assert "gaps in time, filled with missed slots" in trace.notices


def test_a_long_gap_is_doubted_and_leaves_the_threshold_alone(load):
    data = wide(HEAD, lambda n, v: [UNIX[n] + 120_000 * (n > 0), *v])
    trace = load(data)
    assert trace.states[:1] + trace.states[60_001:] == STATES.tolist()
    assert "--time-column none" in trace.doubts[0]
    assert load(data, time_column="time").states == trace.states
    for settled in ("time", "none"):
        assert not load(data, time_column=settled).doubts


def test_a_long_table_that_was_sorted_by_states_is_put_back(load, monkeypatch):
    monkeypatch.setattr(stream, "CHUNK_BYTES", 101)
    monkeypatch.setattr(slots, "_HEAD_CELLS", 80)
    data = wide(HEAD, timed, STATES, np.argsort(STATES[:, 2], kind="stable"))
    assert load(data).states == STATES.tolist()


def test_the_times_can_be_set_aside(load):
    trace = load(wide(HEAD, timed, order=SHUFFLED), time_column="none")
    assert trace.states == STATES[SHUFFLED].tolist()


def test_a_table_too_long_to_sort_is_refused(load, monkeypatch):
    monkeypatch.setattr(slots, "MAX_HELD_BYTES", 1000)
    with pytest.raises(InputError, match="save it oldest first"):
        load(wide(HEAD, timed, order=range(SLOTS)[::-1]))


@given(
    st.sampled_from(
        [
            "%Y-%m-%d %H:%M:%S.%f",
            "%Y%m%dT%H%M%S",
            "%d.%m.%y %H:%M:%S",
            "%-d/%-m/%Y %-H:%M:%S",
            "%-m/%-d/%Y %-I:%M:%S %p",
            "%a %b %e %H:%M:%S %Y",
            "%d %B %Y, %H:%M:%S",
            "%H:%M:%S",
        ]
    ),
    st.integers(0, 10**8),
    st.integers(1, 20_000),
)
def test_steps_in_time_come_out_however_it_is_written(form, start, step):
    times = [datetime(2024, 1, 1) + timedelta(seconds=start + n * step) for n in range(30)]
    cells, clock = np.array([each.strftime(form).encode() for each in times]), Clock()
    seconds = np.concatenate([clock.read([part]) for part in np.split(cells, 3)])
    assert np.diff(seconds).tolist() == [step] * 29
