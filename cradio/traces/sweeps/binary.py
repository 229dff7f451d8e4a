"""The binary sweeps of hackrf_sweep and soapy_power. Both are little-endian, a record a hop.

hackrf_sweep -B   u32 length of the rest, u64 hz_low, u64 hz_high, f32 dB values
soapy_power       "SDRFF", u8 version 2, f64 start and stop time, f64 start, stop and step in Hz,
                  u64 samples, u64 length of the values, 2 bytes of padding, f32 values
"""

from collections.abc import Callable, Iterator
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.traces.reading import Notes, Reading, Request
from cradio.traces.stream import Stream
from cradio.traces.sweeps.hops import MAX_BINS, MAX_HZ, Hops, read_sweeps

SOAPY_MAGIC: Final = b"SDRFF"

_HACKRF = np.dtype([("length", "<u4"), ("low", "<u8"), ("high", "<u8")])
_SOAPY = np.dtype(
    [("magic", "S5"), ("version", "u1")]
    + [(name, "<f8") for name in ("time", "stop_time", "low", "high", "step")]
    + [("samples", "<u8"), ("length", "<u8"), ("padding", "V2")]
)

_Records = NDArray[Any]


def _hackrf_bins(records: _Records) -> NDArray[np.int64]:
    """How many values each header announces; 0 if it is not a header."""
    length, low, high = (records[name].astype(np.float64) for name in ("length", "low", "high"))
    valid = (length % 4 == 0) & (length > 16) & (length < 1 << 20) & (high < 1e11)
    valid &= (high - low >= 1e5) & (high - low <= 1e8)
    return np.where(valid, (length - 16) // 4, 0).astype(np.int64)


def _soapy_bins(records: _Records) -> NDArray[np.int64]:
    length, low, high = records["length"], records["low"], records["high"]
    valid = (records["magic"] == SOAPY_MAGIC) & (records["version"] == 2) & (length % 4 == 0)
    valid &= (low > -MAX_HZ) & (high - low > 1e-3) & (high < MAX_HZ) & (length <= 4 * MAX_BINS)
    valid &= np.abs((high - low) / records["step"] - length // 4) < 1.5
    return np.where(valid, length // 4, 0).astype(np.int64)


def is_hackrf(head: bytes) -> bool:
    return len(head) >= _HACKRF.itemsize and bool(_hackrf_bins(np.frombuffer(head, _HACKRF, 1))[0])


def read_hackrf(stream: Stream, request: Request) -> Reading:
    def hops(records: _Records) -> Hops:
        low, high = records["low"].astype(np.float64), records["high"].astype(np.float64)
        bins = records["values"].shape[1]
        step = (high - low) / bins
        counts = np.full(len(low), bins)
        return Hops(low, high, low + step / 2, step, counts, records["values"].ravel())

    fix = "old Windows builds of hackrf_sweep put CR bytes into -B output: record CSV instead"
    batches = map(hops, _records(stream, _HACKRF, _hackrf_bins, request.notes, fix))
    return read_sweeps("hackrf_sweep_bin", batches, request, may_be_linear=False)


def read_soapy(stream: Stream, request: Request) -> Reading:
    def hops(records: _Records) -> Hops:
        low, high, step = records["low"], records["high"], records["step"]
        counts = np.full(len(low), records["values"].shape[1])
        return Hops(low, high, low, step, counts, records["values"].ravel(), records["time"].take)

    fix = "only version 2 of soapy_power's format is read"
    batches = map(hops, _records(stream, _SOAPY, _soapy_bins, request.notes, fix))
    return read_sweeps("soapy_power_bin", batches, request)


def _records(
    stream: Stream,
    header: np.dtype[Any],
    bins_of: Callable[[_Records], NDArray[np.int64]],
    notes: Notes,
    fix: str,
) -> Iterator[_Records]:
    """Runs of records of one length."""
    while len(data := stream.peek(header.itemsize)) >= header.itemsize:
        bins = int(bins_of(np.frombuffer(data, header, 1))[0])
        if not bins:
            raise InputError(
                f"no record starts at byte {stream.offset}, so it is damaged there or just "
                f"before; copy it again or cut it there ({fix})"
            )
        record = np.dtype([*header.descr, ("values", "<f4", (bins,))])
        data = stream.peek(record.itemsize)
        records = np.frombuffer(data, record, len(data) // record.itemsize)
        if not len(records):
            break
        # One change of length is looked for nearby first, so that many changes stay cheap.
        for ahead in (records[:16], records):
            if len(others := np.flatnonzero(bins_of(ahead) != bins)):
                records = records[: others[0]]
                break
        stream.skip(records.nbytes)
        yield records
    if data:
        notes.add(f"the last record, at byte {stream.offset}, is cut and was left out")
