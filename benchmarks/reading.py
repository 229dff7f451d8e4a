"""Reading 100 MB of text beside pandas, and the time and memory of a replay of 2 GB."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import CRADIO, PEERS, Row, ask_peer, cpu_seconds, in_turns
from cradio.traces import Trace, TraceOptions

MB = 10**6
_START = datetime(2026, 1, 2, 3, 4)
_RANDOM = np.random.default_rng(9)
# A child's peak memory starts at its parent's, so a small process starts the one to be measured.
_METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], capture_output=True, check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
"""


def _lines(heads: list[str], cells: np.ndarray, form: str, separator: str) -> bytes:
    rows = (separator.join(map(form.format, row)) for row in cells.tolist())
    return "".join(f"{head}{row}\n" for head, row in zip(heads, rows, strict=True)).encode()


def _sweeps(hops: int, bins: int, width: int, samples: int, repeat: bool) -> bytes:
    count = 300_000 // (hops * bins) * hops
    lows = [2_400_000_000 + n % hops * width for n in range(count)]
    heads = [
        f"{_START:%Y-%m-%d, %H:%M}:{n // hops % 60:02}, {low}, {low + width}, "
        f"{width / bins:.2f}, {samples}, "
        for n, low in enumerate(lows)
    ]
    levels = _RANDOM.normal(-60, 3, (count, bins))
    return _lines(heads, np.hstack([levels, levels[:, -1:]]) if repeat else levels, "{:.2f}", ", ")


def _table(cells: np.ndarray, form: str) -> bytes:
    return _lines([""] * len(cells), cells, form, ",")


def _levels(form: str) -> bytes:
    """With enough digits, these are more different cells than the reader's cache holds."""
    return _table(_RANDOM.normal(-80, 9, (50_000, 16)), form)


PIECES: dict[str, Callable[[], bytes]] = {
    "rtl_power CSV": lambda: _sweeps(10, 512, 2_000_000, 100, repeat=True),
    "hackrf_sweep CSV": lambda: _sweeps(20, 11, 5_000_000, 44, repeat=False),
    "A table of levels, one decimal": partial(_levels, "{:.1f}"),
    "A table of levels, six decimals": partial(_levels, "{:.6f}"),
    "A table of levels, as pandas writes it": partial(_levels, "{!r}"),
    "A table of levels, as `numpy.savetxt` writes it": partial(_levels, "{:.18e}"),
    "A table of states": lambda: _table(_RANDOM.integers(0, 2, (20_000, 16)), "{}"),
    "IQ samples": lambda: _RANDOM.normal(127.5, 9, 2 * MB).astype("u1").tobytes(),
}


def _write(path: Path, kind: str, megabytes: int) -> Path:
    piece = PIECES[kind]()
    with path.open("wb") as file:
        for count in range(round(megabytes * MB / len(piece))):
            # Each piece gets a minute of its own, or its sweeps would be left out as copies.
            minute = f"{_START + timedelta(minutes=count):%Y-%m-%d, %H:%M}"
            file.write(piece.replace(f"{_START:%Y-%m-%d, %H:%M}".encode(), minute.encode()))
    return path


def _read(path: Path) -> dict[str, float]:
    """Times the reading all the way to states, with an automatic threshold."""

    def read() -> None:
        with Trace(path, TraceOptions()) as trace:
            for _ in trace.blocks():
                pass

    return {"ours": cpu_seconds(read, 2)}


def _replay(path: Path) -> tuple[float, float]:
    """The command's CPU seconds, and its peak memory in MB."""
    printed = subprocess.check_output([sys.executable, "-c", _METER, CRADIO, "replay", path])
    seconds, kibibytes = map(float, printed.split())
    return seconds, kibibytes * 1024 / MB


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for kind in list(PIECES)[:-1]:
            text = _write(Path(folder, "x.csv"), kind, 100)
            ours, theirs = in_turns(
                partial(_read, text), partial(ask_peer, PEERS, "pandas_read", str(text))
            ).values()
            yield Row(f"{kind}, 100 MB", ours, "s", theirs, "`pandas.read_csv`")


def growth_rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for kind, name in (("rtl_power CSV", "x.csv"), ("IQ samples", "x_433M_2048k.cu8")):
            path = Path(folder, name)
            (short, _), (long, peak) = (_replay(_write(path, kind, size)) for size in (200, 2000))
            path.unlink()
            yield Row(f"Replay of {kind}, 2 GB", long, "s", short, "200 MB")
            yield Row(f"Replay of {kind}, 2 GB: peak memory", peak, "MB")
