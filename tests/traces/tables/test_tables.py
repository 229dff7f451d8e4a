import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cradio.errors import InputError
from cradio.slot.channels import Channel
from cradio.traces.text.cells import Cells
from cradio.traces.text.values import parse_cell
from tests.traces.writers import levels_of, lines, npy, occupancy

STATES = [[1, 0], [0, 0], [1, 1], [0, 1]]


@pytest.mark.parametrize(
    ("text", "names", "slot"),
    [
        ("1,0\n0,0\n1,1\n0,1\n", ["ch0", "ch1"], None),
        ("a,b\n1.0,0.0\n0.0,0.0\n1.0,1.0\n0.0,1.0\n", ["a", "b"], None),
        ("# a b\n1e+00 0e+00\n0 0\n1 1\n0 1\n", ["a", "b"], None),
        ("# a,b\n1,0\n0,0\n1,1\n0,1\n", ["a", "b"], None),
        (",0,1\n0,1,0\n1,0,0\n2,1,1\n3,0,1\n", ["0", "1"], None),
        ("#,a,b\n1,1,0\n2,0,0\n3,1,1\n4,0,1\n", ["a", "b"], None),
        ('"a","b"\n"1",1,0\n"2",0,0\n"3",1,1\n"4",0,1\n', ["a", "b"], None),
        ("1,1,0\n2,0,0\n3,1,1\n4,0,1\n", ["ch0", "ch1"], None),
        ("11,12\n1,0\n0,0\n1,1\n0,1\n", ["11", "12"], None),
        ("slot,11,12\n1,1,0\n2,0,0\n3,1,1\n4,0,1\n", ["11", "12"], None),
        ("t,n\n1,0\n0,0\n1,1\n0,1\n", ["t", "n"], None),
        ("a,b,\n1,0,\n0,0,\n1,1,\n0,1,\n,,\n", ["a", "b"], None),
        ("Survey,\ngain,30\n\na,b\n1,0\n0,0\n1,1\n0,1\n", ["a", "b"], None),
        ("a;b\nIdle;BUSY\nbad;occupied\nfree;good\nfalse;TRUE\n", ["a", "b"], None),
        ("a,b,note\n1,0,start\n0,0,rain\n1,1,sun\n0,1,end\n", ["a", "b"], None),
        ("a,b\n1,0\n0,0\na,b\n1,1\n0,1\n", ["a", "b"], None),
        ('"x, y",\'=z\n1,0\n0,0\n1,1\n0,1\n', ["x, y", "=z"], None),
        ("Time (ms),a,b\n0,1,0\n5,0,0\n10,1,1\n15,0,1\n", ["a", "b"], 0.005),
        ("a,b,time\n1,0,0.0\n0,0,0.5\n1,1,1.0\n0,1,1.5\n", ["a", "b"], 0.5),
        (
            "1797850000,1,0\n1797850002,0,0\n1797850004,1,1\n1797850006,0,1\n",
            ["ch0", "ch1"],
            2,
        ),
        (
            "date,time,a,b\n1.2.2026,9:00:01,1,0\n1.2.2026,9:00:02,0,0\n"
            "1.2.2026,9:00:03,1,1\n1.2.2026,9:00:04,0,1\n",
            ["a", "b"],
            1,
        ),
        (
            "when,a,b\n2026-01-02T23:59:58Z,1,0\n2026-01-02T23:59:59Z,0,0\n"
            "2026-01-03T00:00:00Z,1,1\n2026-01-03T00:00:01Z,0,1\n",
            ["a", "b"],
            1,
        ),
        ("a,b\ndBm,dBm\n-90,-40\n-41,-40\n-91,-90\n-40,-90\n", ["a", "b"], None),
        ("2412,2417\n-90,-40\n-41,-40\n-91,-90\n-40,-90\n", ["2412", "2417"], None),
        ("index,a,b\n,-,-\n1,1,0\n2,0,0\n3,1,1\n4,0,1\nTotal,2,2\n", ["a", "b"], None),
        ("a,b,note\n1,0,start\n0,0,\n1,1,\n0,1,\n", ["a", "b"], None),
        (
            "time,a,b\n46085.5,1,0\n46085.5001,0,0\n46085.5002,1,1\n46085.5003,0,1\n",
            ["a", "b"],
            8.64,
        ),
        ("-90,-40\n-41,-40\n-91,-90\n-40,-90\n", ["ch0", "ch1"], None),
    ],
)
def test_headers_and_columns_of_times_or_row_numbers(load, text, names, slot):
    trace = load(text)
    assert (trace.states, trace.names, trace.slot) == (STATES, names, slot)


def test_what_one_means_is_said_and_does_not_touch_words(load):
    assert "--one-means busy" in load("1,0\n0,0\n").notices
    told = load("1,idle\n0,busy\ntrue,\n", one_means="busy")
    assert told.states == [[0, 1], [1, 0], [0, -1]]
    assert "one-means" not in told.notices + load("idle\nbusy\n").notices


@pytest.mark.parametrize("hole", ["", "NA", "nan", "#N/A", "-1"])
def test_missing_data_is_unknown_and_counted(load, hole):
    trace = load(f"i,a,b\n1,1,0\n2,{hole},{hole}\n3,0,{hole}\n")
    assert trace.states == [[1, 0], [-1, -1], [0, -1]]
    assert "neither idle nor busy: 3 (first: slot 2)" in trace.notices


def test_a_first_row_with_no_data_is_a_slot(load):
    assert load("NA,NA\n1,0\n").states == load("a,b\nNA,NA\n1,0\n").states == [[-1, -1], [1, 0]]


def test_a_level_on_the_threshold_is_idle_and_nan_and_no_power_are_unknown(load):
    trace = load("-85.1\n-85.0\nnan\n-inf\ninf\n", threshold_db=-85.1)
    assert trace.states == [[1], [0], [-1], [-1], [0]]


def test_one_column_with_decimal_commas(load):
    for header in ("", "level\n"):
        assert load(f"{header}-85,5\n-40\n-91,25\n").levels.tolist() == [[-85.5], [-40], [-91.25]]


def test_a_jump_in_the_row_numbers_is_said(load):
    assert "jumps in the row numbers" in load("index,a\n1,1\n2,0\n3,1\n7,1\n8,0\n").notices


@pytest.mark.parametrize("before", [0, 1, 3000])
@pytest.mark.parametrize(
    "line",
    ["1,0", "1,0,1,1", "1,O,1", "1,2,1"],
    ids=["short", "long", "word", "2"],
)
def test_a_damaged_row_is_named_by_its_line(load, before, line):
    with pytest.raises(InputError, match=rf"line {before + 2}\b"):
        load("a,b,c\n" + "1,0,1\n" * before + line + "\n" + "0,1,1\n" * 20)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,c\n1,0,1\nc,a,b\n1,0,1\n", "line 3 is a header with other columns"),
        ("Date,Time,868.1,868.3,868.5,868.7\n", "a header, line 1, but no rows"),
        ("a,a\n1,0\n", "several columns are headed 'a'"),
        ("a,b,c\n1,0\n1,1\n", "names 3 columns"),
        ("1,-1\n-1,1\n", "busy or unknown"),
        ("a\nidle\nidel\nbusy\n", "line 3: 'idel'"),
        ("a,b\ncalm,busy\nbusy,idle\ncalm,idle\n", "line 2: 'calm'"),
        ("north,1,0,1\nsouth,0,0,1\n", "--transpose"),
        ("# cradio trace 2\ntime,a\n1,idle\n", "newer cradio"),
    ],
)
def test_what_is_ambiguous_is_refused(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize("separator", [",", ";", " ", "\t"])
@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("timed", [False, True])
def test_a_row_for_each_channel(load, separator, named, timed):
    states = occupancy(4, 50, 3)
    rows = [[f"{433 + n}MHz"] * named + list(row) for n, row in enumerate(levels_of(states).T)]
    rows[:0] = [["frequency"] * named + list(range(50))] * timed
    trace = load(b"My survey\n" + lines(rows, separator), transpose=True)
    assert trace.states == states.tolist()
    assert trace.channels[1].center_hz == (434e6 if named else None)


@pytest.mark.parametrize("order", ["C", "F"])
def test_an_array_either_way_round(load, order):
    states = occupancy(5, 700, 300)
    assert load(npy(np.array(states, ">i2", order=order))).states == states.tolist()
    assert load(npy(np.array(states.T, order=order)), transpose=True).states == states.tolist()


def test_the_fields_of_an_array_are_columns_and_pickles_are_never_loaded(load):
    rows = np.array([(0.5 * n, *row) for n, row in enumerate(STATES)], "f8,i1,?")
    rows.dtype.names = ("time", "a", "b")
    trace = load(npy(rows))
    assert (trace.states, trace.names, trace.slot) == (STATES, ["a", "b"], 0.5)
    with pytest.raises(InputError, match="array of object"):
        load(npy(np.array([{}, 1])))


def test_columns_are_chosen_by_name_or_labelled_by_a_plan(load):
    text = "a,B,c\n1,0,1\n0,0,1\n0,1,1\n"
    assert load(text, channels="c, b").states == [[1, 0], [1, 0], [1, 1]]
    assert load(text, channels="wifi-2.4-1-6-11").channels[1] == Channel("ch6", 2437e6, 20e6)
    with pytest.raises(InputError, match="unknown column 'd'"):
        load(text, channels="d")
    with pytest.raises(InputError, match="16 channels and the table 3"):
        load(text, channels="802.15.4")


def test_columns_of_frequencies_are_bins_of_a_plan(load):
    text = "1000000,1100000,1200000,1300000\n-10,-20,-30,-30\n-30,-30,,-30\n"
    levels = load(text, channels="1M:1.4M:200k").levels
    np.testing.assert_allclose(levels, [[10 * np.log10(0.055), -30], [-30, np.nan]], rtol=1e-6)


def test_an_option_that_does_not_apply_is_said(load):
    assert "--threshold does not apply" in load("1,0\n0,1\n", threshold_db=-50).notices


@given(st.lists(st.text("0123456789.-+e naif#", max_size=12) | st.floats().map(repr), min_size=1))
def test_cells_in_bulk_read_as_one_by_one(texts):
    expected = [parse_cell(text.encode()) for text in texts]
    for cache in (None, *[[]] * 2):
        cells = Cells(",".join(texts).encode() + b"\n", b",", cache)
        kinds, values = cells.parse(np.arange(len(texts)))
        assert kinds.tolist() == [kind for kind, _ in expected]
        np.testing.assert_allclose(values, [value for _, value in expected], rtol=1e-14)


def test_more_different_cells_than_the_cache_holds(load):
    levels = np.random.default_rng(0).integers(-999_999, 0, (50_000, 8)) / 1000
    np.testing.assert_array_equal(load(lines(levels)).levels, levels.astype(np.float32))


@pytest.mark.parametrize(("idle", "threshold"), [("idle", None), ("-90.5", -80)])
def test_every_row_and_column_of_a_recorded_trace_counts(load, idle, threshold):
    head = "# cradio trace 1\n# center_hz: - - -\n# width_hz: - - -\n# bitrate: - - -\n"
    rows = "".join(f"{1797850000 + n // 2}.5,,{idle * (n > 300 and n % 2)},\n" for n in range(400))
    head += "# every slot of a run, each of 0.25 s\n# rewards: 0.1 1\ntime,gain,total,index\n"
    trace = load(head + rows, threshold_db=threshold)
    assert trace.slot == 0.25
    assert trace.states == [[-1, 1 if n > 300 and n % 2 else -1, -1] for n in range(400)]
    assert (trace.names, trace.rewards, trace.doubts) == (["gain", "total", "index"], (0.1, 1), [])
