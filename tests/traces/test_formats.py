"""Every format is written and read back: clean, as people save it, and damaged."""

import bz2
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cradio.errors import InputError
from cradio.traces import Trace, TraceOptions, stream
from tests.traces import writers
from tests.traces.writers import BETWEEN, FORMATS, TEXTS, occupancy, tar

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("form", FORMATS)
@settings(max_examples=10)
@given(
    seed=st.integers(0, 999), slots=st.integers(8, 60), chunk=st.sampled_from([97, 701, 1 << 18])
)
def test_what_is_written_is_read_back_however_it_is_cut_into_chunks(load, form, seed, slots, chunk):
    name, write, options, expected = FORMATS[form]
    states = occupancy(seed, slots)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stream, "CHUNK_BYTES", chunk)
        trace = load(write(states), name, **options)
    assert trace.format == expected
    assert trace.states == states.tolist()


@pytest.mark.parametrize("form", ["levels", "rtl_power", "cf32"])
def test_the_threshold_follows_a_gain_that_drifts(load, monkeypatch, form):
    name, write, options, _ = FORMATS[form]
    states, gain_db = occupancy(4, 400), np.linspace(0, 24, 400)[:, None]
    levels_of, iq = writers.levels_of, writers.iq
    amplitude = np.repeat(10 ** (gain_db / 20), writers.SLOT_SAMPLES).astype(np.float32)
    monkeypatch.setattr(writers, "levels_of", lambda each: levels_of(each) + gain_db)
    monkeypatch.setattr(writers, "iq", lambda each: iq(each) * amplitude)
    trace = load(write(states), name, **options)
    assert trace.states == states.tolist()
    assert "the threshold followed it" in trace.notices


def zipped(data):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/x.csv", data)
        archive.writestr("__MACOSX/folder/._x.csv", b"\0\5")
    return file.getvalue()


def each_line(change):
    return lambda data: b"".join(change(n, line) for n, line in enumerate(data.splitlines(True)))


def european(data):
    data = re.sub(rb"(?m)^([^#\n]*)$", lambda m: re.sub(rb", ?| ", b";", m[1]), data)
    return re.sub(rb"(\d)\.(\d)", rb"\1,\2", data)


SAVINGS = {
    "bom": lambda data: b"\xef\xbb\xbf" + data,
    "utf-16": lambda data: data.decode().encode("utf-16"),
    "utf-16-unmarked": lambda data: data.decode().encode("utf-16-be"),
    "code page": lambda data: "Messung für Büro\n".encode("cp1252") + data,
    "crlf": lambda data: data.replace(b"\n", b"\r\n"),
    "cr": lambda data: data.replace(b"\n", b"\r"),
    "no last newline": lambda data: data.rstrip(),
    "upper case": lambda data: data.upper(),
    "tabs": lambda data: re.sub(rb", ?", b"\t", data),
    "semicolons and decimal commas": european,
    "sep line": lambda data: b"sep=;\n" + european(data),
    "dates": lambda data: re.sub(rb"2026-03-(\d\d)", rb"\1/03/2026", data),
    "blank rows": each_line(lambda n, line: line + b"\n" * (n % 7 == 3)),
    "title": lambda data: b"Survey of lab 2, second floor\n\n# gain: 30\n" + data,
    "log lines": each_line(lambda n, line: line + b"[R82XX] PLL not locked!\n" * (n == 20)),
    "gzip": gzip.compress,
    "gzip in parts": lambda data: gzip.compress(data[:100]) + gzip.compress(data[100:]),
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zip": zipped,
    "tar.gz": lambda data: gzip.compress(tar({"x.csv": data})),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("form", TEXTS)
def test_a_file_reads_the_same_however_it_was_saved(load, form, saving):
    name, write, options, _ = FORMATS[form]
    data = write(occupancy(1))
    clean, saved = load(data, name, **options), load(SAVINGS[saving](data), name, **options)
    assert (saved.states, saved.slot, saved.threshold) == (
        clean.states,
        clean.slot,
        clean.threshold,
    )
    assert [each.lower() for each in saved.names] == [each.lower() for each in clean.names]
    np.testing.assert_array_equal(saved.levels, clean.levels)
    if saving == "log lines":
        assert re.search(r"skipped.*: 1 \(line 22", saved.notices)


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("form", FORMATS)
@settings(max_examples=25)
@given(part=st.floats(0.3, 1))
def test_a_cut_file_gives_the_start_of_the_truth_and_nothing_else(load, form, packed, part):
    name, write, options, _ = FORMATS[form]
    states = occupancy(2)
    data = gzip.compress(write(states)) if packed else write(states)
    threshold = -30 if "slot" in options else BETWEEN
    try:
        trace = load(data[: int(part * len(data))], name, threshold_db=threshold, **options)
    except InputError:
        assert form in ("sigmf", "npy", "npy-levels") or (packed and part < 0.7)
        return
    found = np.array(trace.states)
    assert ((found == states[: len(found)]) | (found == -1)).all()
    assert (found[:-1] != -1).all()


DAMAGE = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.integers(0, 40),
        st.binary(max_size=12)
        | st.sampled_from(
            [
                b"\n",
                b",",
                b'"',
                b"-",
                b"e999",
                b"nan",
                b"#",
                b"\xff" * 8,
                b"\0" * 8,
                b"9" * 30,
                b"inf",
            ]
        ),
    ),
    min_size=1,
    max_size=3,
)


@pytest.mark.parametrize("form", FORMATS)
@settings(max_examples=80)
@given(damage=DAMAGE, near_start=st.booleans(), transpose=st.booleans())
def test_damaged_bytes_give_a_result_or_a_clear_error(load, form, damage, near_start, transpose):
    name, write, options, _ = FORMATS[form]
    data = write(occupancy(3, 10))
    for where, removed, added in damage:
        at = int(where * (min(len(data), 150) if near_start else len(data)))
        data = data[:at] + added + data[at + removed :]
    try:
        states = load(data, name, transpose=transpose, **options).states
    except InputError as error:
        message = str(error)
    else:
        assert set(np.ravel(states)) <= {-1, 0, 1}
        return
    assert re.search(rf"{re.escape(name)}: \S+", message)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n", "git lfs pull"),
        (b"\n<!DOCTYPE html>\n<html>1,0\n", "web page"),
        (bytes(range(256)) * 8, "--format"),
        (b"just some words\nand more\n", "no rows"),
        (b"slot,time,channel,state,reward,phase\n1,2.5,a,idle,1,init\n", "decision log"),
        (tar({"a.csv": b"1\n", "b.csv": b"1\n"}), "name one recording"),
        (b"1" * (9 << 20), "line 1 is over 8 MiB"),
        (b"1," * 70_000 + b"1\n", "65,536 cells"),
        ((b"1," * 5000 + b"1\n") * 2, "4,096 channels"),
        (gzip.compress(gzip.compress(gzip.compress(b"1\n"))), "compressed over and over"),
        (gzip.compress(b"1,0\n" * 999)[:-8] + bytes(8), "gzip data are damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_recording_or_past_a_limit_is_named(load, data, message):
    with pytest.raises(InputError, match=message):
        load(data)


def test_compressed_data_may_not_expand_without_end(load, monkeypatch):
    monkeypatch.setattr(stream, "FREE_EXPANSION_BYTES", 1 << 20)
    for pack in (bz2.compress, zipped):
        with pytest.raises(InputError, match="over 500 times"):
            load(pack(b"1,1\n" * (1 << 20)))


@pytest.mark.parametrize("form", ["npy", "levels", "cu8"])
def test_a_file_too_large_to_hold_is_refused_near_its_start(tmp_path, monkeypatch, form):
    monkeypatch.setattr(stream, "CHUNK_BYTES", 1 << 12)
    name, write, options, _ = FORMATS[form]
    slots = 4000 if form == "cu8" else 100_000
    (tmp_path / name).write_bytes(write(occupancy(1, slots)))
    options = TraceOptions(threshold_db=-50, **options)
    with Trace(tmp_path / name, options) as trace, pytest.raises(InputError, match="--slots"):
        list(trace.blocks(3 * slots))
    assert trace.fraction < 0.7
    with Trace(tmp_path / name, options) as trace:
        assert sum(len(block.states) for block in trace.blocks(5 * slots)) == slots
