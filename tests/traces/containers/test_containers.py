import gzip
import io
import pickle
import sys

import h5py
import hdf5plugin
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io

from cradio.errors import InputError
from cradio.traces.containers import arrays
from tests.traces import writers
from tests.traces.tables.labs import BINS, BINS_HZ, LEVELS, NAMES, PLAN, SLOTS, STATES, TIMES, UNIX

pytestmark = pytest.mark.filterwarnings("error")
TRUTH = STATES.tolist()


def saved(save):
    file = io.BytesIO()
    save(file)
    return file.getvalue()


def npz(named):
    return saved(lambda file: np.savez_compressed(file, **named))


def mat(named):
    return saved(lambda file: scipy.io.savemat(file, named, do_compression=True))


def hdf5(named, turn=lambda array: array, **options):
    def save(file):
        with h5py.File(file, "w", **options) as store:
            for name, array in named.items():
                array = np.asarray(array)
                store[f"run/{name}"] = turn(array.astype("S") if array.dtype.kind == "U" else array)

    return saved(save)


def mat73(named):
    data = hdf5(named, lambda array: np.atleast_2d(array).T, userblock_size=512)
    return b"MATLAB 7.3 MAT-file".ljust(512) + data[512:]


def parquet(columns):
    return saved(lambda file: pq.write_table(pa.table(columns), file, row_group_size=50))


def xlsx(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


STORES = [npz, mat, hdf5, mat73]
READINGS = {
    "time": np.repeat(UNIX, 4),
    "channel": np.tile([11, 15, 20, 26], SLOTS),
    "rssi": LEVELS.ravel(),
}


@pytest.mark.parametrize("store", [npz, hdf5, mat73])
@pytest.mark.parametrize(
    ("named", "options", "slot"),
    [
        ({"x": LEVELS, "gain": 30, "offsets": np.ones(4)}, {}, None),
        ({"x": STATES.astype("u1").T, "gain": 30}, {"transpose": True}, None),
        ({"f": BINS_HZ, "t": UNIX, "P": BINS}, PLAN, 2),
        ({"freq_MHz": (BINS_HZ / 1e6).astype("f4"), "S": BINS.T.astype("f4")}, PLAN, None),
        ({"x": BINS_HZ, "y": UNIX, "z": BINS.T}, PLAN, 2),
        ({"x": np.block([[np.nan, BINS_HZ], [UNIX[:, None], BINS]]), "n": 1}, PLAN, 2),
        ({"time": UNIX} | {f"ch{n}": LEVELS[:, n] for n in range(4)}, {}, 2),
        (READINGS, {}, 2),
        ({"p": BINS, "start_freq": BINS_HZ[0], "stop_freq": BINS_HZ[-1]}, PLAN, None),
        ({"a": LEVELS[::-1], "b": LEVELS}, {"array": "b"}, None),
    ],
)
def test_the_recording_is_found_among_the_arrays(load, store, named, options, slot):
    trace = load(store(named), **options)
    assert (trace.states, trace.slot) == (TRUTH, slot)


@pytest.mark.parametrize("store", STORES)
def test_several_plausible_arrays_are_listed(load, store):
    with pytest.raises(InputError, match=r"a' \(70 x 4\), .*b' \(70 x 4\).* --array"):
        load(store({"a": LEVELS, "b": LEVELS}))


@pytest.mark.parametrize("store", [npz, mat, hdf5])
def test_a_complex_vector_is_iq_with_its_stated_rate(load, store):
    data = store({"rx": writers.iq(STATES), "Fs": writers.RATE, "fc": writers.CENTER})
    assert load(data, **writers.SAMPLED).states == TRUTH


@pytest.mark.parametrize(
    ("named", "options"),
    [
        ({"busy": STATES == 0, "t": UNIX}, {}),
        ({"occupancy": 1 - STATES}, {}),
        ({"freq_axis": BINS_HZ / 1e6, "max_hold": BINS.T, "elev": np.ones(SLOTS)}, PLAN),
        (
            {"x": np.block([[0, BINS_HZ], [UNIX[:, None], BINS], [np.full((9, 21), np.nan)]])},
            PLAN,
        ),
        (
            {"Y": writers.iq(STATES), "XDelta": 1 / writers.RATE, "fc_mhz": writers.CENTER / 1e6},
            writers.SAMPLED,
        ),
    ],
    ids=["busy", "busy, alone", "axes", "rows to spare", "an analyser's IQ"],
)
def test_the_names_and_shapes_of_arrays_say_what_they_are(load, named, options):
    assert load(npz(named), **options).states == TRUTH


def test_names_come_from_a_struct_or_attributes(load):
    survey = {"power": LEVELS, "names": np.array(NAMES, object)}
    assert load(mat({"survey": survey})).names == NAMES

    def save(file):
        with h5py.File(file, "w") as store:
            store["x"] = LEVELS
            store["x"].attrs["columns"] = NAMES

    assert load(saved(save)).names == NAMES


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"when": TIMES} | dict(zip(NAMES, LEVELS.T, strict=True)), {}),
        ({"when": list(map(str, TIMES))} | dict(zip(NAMES, STATES.T == 1, strict=True)), {}),
        (READINGS | {"channel": pa.array(NAMES * SLOTS).dictionary_encode()}, {}),
        ({"time": UNIX, "rssi": LEVELS.tolist()}, {}),
        ({"Hz": BINS_HZ} | {str(time): row for time, row in zip(TIMES, BINS, strict=True)}, PLAN),
    ],
)
def test_parquet(load, columns, options):
    trace = load(parquet(columns), **options)
    assert (trace.format, trace.states, trace.slot) == ("parquet", TRUTH, 2)


def test_a_workbook_reads_as_its_sheet_would_as_text(load):
    rows = [[time, *row] for time, row in zip(TIMES, LEVELS.tolist(), strict=True)]
    rows[5][4] = None
    sheet = [["Survey"], [], ["Zeit", *NAMES], *rows, ["Mittel", "=AVERAGE(B4:B73)", -80, -70, -70]]
    truth = STATES.copy()
    truth[5, 3] = -1
    trace = load(xlsx(notes=[["gain", 30]], data=sheet))
    assert (trace.states, trace.names, trace.slot) == (truth.tolist(), NAMES, 2)
    both = xlsx(day=sheet, night=STATES.tolist())
    with pytest.raises(InputError, match="'day', 'night'; choose one with --array"):
        load(both)
    assert load(both, array="night").states == TRUTH


FILES = {
    "mat": (lambda: mat(READINGS), "scipy.io"),
    "hdf5": (lambda: hdf5(READINGS), "h5py"),
    "parquet": (lambda: parquet(READINGS), "pyarrow"),
    "xlsx": (lambda: xlsx(a=LEVELS.tolist()), "openpyxl"),
}


@pytest.mark.parametrize("form", FILES)
def test_packed_cut_or_without_its_extra(load, monkeypatch, form):
    data = FILES[form][0]()
    trace = load(gzip.compress(data))
    assert (trace.format, trace.states) == (form, TRUTH)
    with pytest.raises(InputError, match="cut"):
        load(data[: len(data) * 2 // 3])
    monkeypatch.setitem(sys.modules, FILES[form][1], None)
    with pytest.raises(InputError, match=rf"pip install .*\[{form}\]"):
        load(data)


def test_nothing_is_unpickled_or_read_from_other_files(load, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    assert "'meta' is pickled" in load(npz({"x": LEVELS, "meta": np.array([Trap()])})).notices
    assert not (tmp_path / "sprung").exists()
    LEVELS.tofile(tmp_path / "other")

    def save(file):
        with h5py.File(file, "w") as store:
            store.create_dataset("x", LEVELS.shape, "f8", external=str(tmp_path / "other"))

    with pytest.raises(InputError, match="it has no table"):
        load(saved(save))


def test_a_mat_file_that_would_crash_its_reader_is_refused(load):
    data = bytearray(saved(lambda file: scipy.io.savemat(file, {"x": LEVELS})))
    data[176] = 8  # the type of its numbers, which no type has
    with pytest.raises(InputError, match="damaged"):
        load(bytes(data))


def test_limits_hold_for_the_unpacked_size(load, monkeypatch):
    def save(file):
        with h5py.File(file, "w") as store:
            store.create_dataset("x", (1 << 40, 4), "f4", chunks=(1024, 4))

    with pytest.raises(InputError, match="expands to over"):
        load(saved(save))
    monkeypatch.setattr(arrays, "MAX_HELD_BYTES", 1 << 20)
    with pytest.raises(InputError, match="held in memory"):
        load(mat({"s": {"x": np.zeros((1 << 16, 4))}}))


def written(fill, start=b""):
    def save(file):
        with h5py.File(file, "w", userblock_size=512 * bool(start)) as store:
            fill(store)

    return start + saved(save)[len(start) :]


@pytest.mark.parametrize(
    "packing",
    [{"scale_factor": 0.1}, {"add_offset": -70.0}, {"scale_factor": 0.5, "add_offset": -9}],
)
def test_netcdf_is_unpacked_and_its_axes_have_their_units(load, packing):
    def fill(store):
        packed = (BINS - packing.get("add_offset", 0)) / packing.get("scale_factor", 1)
        packed[7] = 999
        store["power"], store["t"], store["x"] = (
            packed.round().astype("i2"),
            UNIX - UNIX[0],
            BINS_HZ / 1e9,
        )
        store["power"].attrs.update(packing | {"_FillValue": 999})
        store["t"].attrs["units"], store["x"].attrs["units"] = "minutes since 2026-01-01", "GHz"

    trace = load(written(fill), **PLAN)
    assert (trace.states, trace.slot) == ([*TRUTH[:7], [-1] * 4, *TRUTH[8:]], 120)
    assert trace.times[0] == np.datetime64("2026-01-01", "s").astype(int)
    np.testing.assert_allclose(trace.levels[:7], LEVELS[:7], atol=0.51)


def test_a_table_of_pandas_has_its_names_and_times(load):
    def fill(store):
        rows = np.zeros(SLOTS, [("index", "i8"), ("values_block_0", "f8", (4,))])
        rows["index"], rows["values_block_0"] = UNIX * 10**9, LEVELS
        store["df/table"], store["df/_i_table/index/sorted"] = rows, np.zeros((9, 999))
        store["df/table"].attrs["index_kind"] = np.bytes_("datetime64")
        store["df/table"].attrs["values_block_0_kind"] = np.bytes_(pickle.dumps(NAMES, 0))

    trace = load(written(fill))
    assert (trace.states, trace.names, trace.slot) == (TRUTH, NAMES, 2)


def test_a_matlab_table_is_refused_with_its_cause(load):
    def fill(store):
        store["T"] = np.array([[0xDD000000, 2, 1, 1, 1, 1]], "u4")
        store["T"].attrs.update(MATLAB_class=np.bytes_("table"), MATLAB_object_decode=3)
        store["#refs#/a"] = LEVELS

    with pytest.raises(InputError, match=r"MATLAB table 'T' cannot be read.*writetable"):
        load(written(fill, b"MATLAB 7.3 MAT-file"))


def test_blosc_is_read_or_its_extra_is_named(load, monkeypatch):
    data = written(lambda store: store.create_dataset("x", data=LEVELS, **hdf5plugin.Blosc()))
    assert load(data).states == TRUTH
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with pytest.raises(InputError, match=r"hdf5plugin.*\[hdf5\]"):
        load(data)


@pytest.mark.parametrize("index", [TIMES, UNIX, UNIX + 0.5, (UNIX - UNIX[0]).astype("m8[s]")])
def test_an_unnamed_index_of_times_gives_slots_and_gaps(load, index):
    columns = dict(zip(NAMES, LEVELS.T, strict=True)) | {"__index_level_0__": index}
    trace = load(parquet({name: np.delete(each, 9) for name, each in columns.items()}))
    assert (trace.states, trace.slot) == ([*TRUTH[:9], [-1] * 4, *TRUTH[10:]], 2)
