import re
import shlex

import numpy as np
import pytest

from cradio.errors import InputError
from cradio.slot.channels import Channel
from cradio.traces import stream
from cradio.traces.tables import slots
from tests.traces.tables import labs
from tests.traces.tables.labs import HEAD, LEVELS, NUMBERS, PLAN, STATES, long, reading, timed, wide

pytestmark = pytest.mark.filterwarnings("error")
TRUTH = STATES.tolist()


@pytest.mark.parametrize("case", labs.WIDE)
def test_wide(load, case):
    assert load(labs.WIDE[case]).states == TRUTH


@pytest.mark.parametrize("case", labs.LONG)
def test_long(load, case):
    trace = load(labs.LONG[case])
    assert trace.states == TRUTH
    assert "a row was taken for one reading" in trace.notices


@pytest.mark.parametrize("case", labs.SWEPT)
def test_a_plan_applies_wherever_frequencies_are_known(load, case):
    trace = load(labs.SWEPT[case], **PLAN)
    assert trace.states == TRUTH
    np.testing.assert_allclose(trace.levels, LEVELS, atol=0.51)


@pytest.mark.parametrize("case", labs.ANALYSERS)
def test_an_analysers_trace_is_one_slot(load, case):
    np.testing.assert_allclose(load(labs.ANALYSERS[case], **PLAN).levels, LEVELS[1:2], atol=1e-3)


@pytest.mark.parametrize("case", ["plain", "melted", "shuffled", "OML", "hopping at random"])
def test_a_long_table_reads_the_same_in_small_chunks(load, monkeypatch, case):
    monkeypatch.setattr(stream, "CHUNK_BYTES", 211)
    monkeypatch.setattr(slots, "_HEAD_CELLS", 30)
    assert load(labs.LONG[case]).states == TRUTH


def test_what_was_left_out_is_named_and_can_be_asked_for(load):
    data = labs.WIDE["a mean in Polish"]
    assert "column 'średnia' left out, as it is made from" in load(data).notices
    assert load(data, channels="średnia,roof").names == ["średnia", "roof"]
    odd = wide(f"{HEAD},fine", lambda n, v: [*timed(n, v), 1], STATES)
    assert "column 'fine' was taken for a channel" in load(odd).notices


@pytest.mark.parametrize(
    ("data", "shapes"),
    [
        (long("time,channel,a,b", lambda n, c, v: [*reading(n, c, v), v - 1]), [4, 2]),
        (long("", lambda n, c, v: [NUMBERS[labs.SHUFFLED[(n + 9 * c) % 70] % 4], v]), [4, 1]),
        (labs.ANALYSERS["MHz with no header"], [20, 1]),
        (wide("time,where,x,y", lambda n, v: [n // 2, labs.NAMES[n % 2], *v[:2]]), [2, 2]),
        (
            labs.text("t,site,x", [[n % 300, "ab"[n // 300], -90 + n % 7] for n in range(600)]),
            [2, 1],
        ),
    ],
    ids=["two levels", "channels at random", "MHz or seconds", "two sensors", "sorted by channel"],
)
def test_a_refusal_gives_flags_for_each_reading_that_work(load, data, shapes):
    with pytest.raises(InputError) as refusal:
        load(data)
    found = []
    for flags in re.findall(r"(?:--\w+-column \w+ ?)+", str(refusal.value)):
        words = shlex.split(flags)
        keys = (word[2:].replace("-", "_") for word in words[::2])
        found.append(len(load(data, **dict(zip(keys, words[1::2], strict=True))).names))
    assert found == shapes


def test_columns_are_named_by_heading_or_number(load):
    data = long("a,b,c,d", lambda n, c, v: [v - 9, c, v, 5 * n])
    trace = load(data, time_column="D", channel_column=2, level_column="c")
    assert (trace.states, trace.levels[0, 0]) == (TRUTH, np.float32(LEVELS[0, 0]))
    with pytest.raises(InputError, match="--level-column: unknown column '9'"):
        load(data, level_column=9)


def test_channel_numbers_are_looked_up_in_a_preset(load):
    assert load(labs.LONG["plain"], channels="802.15.4").channels[1] == Channel("ch16", 2430e6, 2e6)


@pytest.mark.parametrize("case", [reading, lambda n, c, v: [n + c / 9, NUMBERS[c], v]])
def test_a_lost_reading_is_unknown_and_shifts_nothing(load, case):
    lost = {(0, 0), (7, 0), (8, 2), (30, 3)}
    data = long("time,ch,rssi", case, order=lambda pairs: [p for p in pairs if p not in lost])
    truth = STATES.copy()
    truth[tuple(zip(*lost, strict=True))] = -1
    assert load(data).states == truth.tolist()


@pytest.mark.parametrize(
    "placeholder", [-128, -999, -9999.9, -115, 0, -1, 1, 99, 32767, 9.91e37, -np.inf]
)
@pytest.mark.parametrize("write", [lambda v: wide(HEAD, timed, v), lambda v: long("", reading, v)])
def test_a_placeholder_for_no_reading_is_unknown(load, placeholder, write):
    levels, truth = LEVELS.copy(), STATES.copy()
    levels[3::4, 1], truth[3::4, 1] = placeholder, -1
    trace = load(write(levels))
    assert trace.states == truth.tolist()
    assert f"cells of {placeholder:g}, taken to mean unknown" in trace.notices


def test_placeholders_may_be_several_or_common_or_come_late(load, monkeypatch):
    levels = LEVELS.copy()
    levels[::2], levels[1::4, 0] = -200, -300
    assert load(wide(HEAD, timed, levels)).states == np.where(levels > -200, STATES, -1).tolist()
    monkeypatch.setattr(stream, "CHUNK_BYTES", 211)
    monkeypatch.setattr(slots, "_HEAD_CELLS", 30)
    late = load(wide(HEAD, timed, np.where(np.arange(70)[:, None] < 69, LEVELS, -250)))
    assert late.states == [*TRUTH[:69], [-1] * 4]
    assert "cells that can be no level" in late.notices


def test_255_among_raw_levels_is_a_placeholder_unless_it_is_the_busy_class(load):
    raw = (LEVELS + 110).round()
    clipped = np.where(STATES, raw, 255)
    assert load(wide(HEAD, timed, clipped)).states == TRUTH
    raw[3::4, 1] = 255
    assert load(wide(HEAD, timed, raw)).states == np.where(raw < 255, STATES, -1).tolist()


def test_a_floor_that_never_varies_is_no_placeholder(load):
    assert load(wide(HEAD, timed, np.where(STATES, -200, LEVELS))).states == TRUTH


def test_doubts_about_a_column_are_said(load):
    smooth = wide(f"{HEAD},x", lambda n, v: [*timed(n, v), -14 + n % 3 / 10])
    assert "column 'x' was taken for a channel" in load(smooth).notices
    assert "could not be read" in load(wide(HEAD, labs.stamped("%H.%M.%S"))).notices


def test_a_first_row_that_is_all_busy_is_no_header(load):
    assert load("time,a,b\n9:00,-61,-60\n9:01,-95,-94\n9:02,-94,-95\n").states[0] == [0, 0]


def test_two_channels_numbered_from_0(load):
    assert load(long("", lambda n, c, v: [n, c, v], LEVELS[:, :2])).states == STATES[:, :2].tolist()


def test_a_channel_of_nothing_but_placeholders_has_no_data(load):
    trace = load(wide(HEAD, timed, np.where(np.arange(4) == 2, -999, LEVELS)))
    assert trace.states == np.where(np.arange(4) == 2, -1, STATES).tolist()


def test_a_placeholder_among_the_levels_is_a_level_unless_told(load):
    data = wide("", lambda n, v: v, (LEVELS - 30).round())
    assert load(data).states == TRUTH
    assert (np.array(load(data, no_reading="-128").states) == -1).sum() > 10
    assert load("-128\n-90.5\n-91\n-60\n", no_reading="none").levels[0] == -128


def test_a_threshold_for_linear_power_is_in_either_unit(load):
    for threshold in (-110, 1e-11):
        assert load(labs.WIDE["watts"], threshold_db=threshold).states == TRUTH


def test_what_only_looks_like_a_table_is_refused(load):
    counts = [[f, *np.ravel([(-20 - 4 * n, f % 7 * n) for n in range(20)])] for f in labs.BINS_HZ]
    with pytest.raises(InputError, match="histogram"):
        load(labs.text("", counts))
    survey = "Survey of wlan1\n\tfrequency:\t5180 MHz\n\tnoise:\t-99 dBm\n\tbusy time:\t7 ms\n"
    with pytest.raises(InputError, match="report with a value a line"):
        load(survey * 20)
    with pytest.raises(InputError, match="IQ samples"):
        load(labs.text("I,Q", labs.NOISE[:, :2]))
    with pytest.raises(InputError, match="decimal commas"):
        load(wide(HEAD, timed, LEVELS + 120).replace(b".", b","))
