"""`cradio --help`, beside importing NumPy and pydantic."""

import statistics
import subprocess
import sys
import time
from collections.abc import Iterator

from benchmarks.harness import CRADIO, Row


def _milliseconds(*command: str) -> float:
    start = time.perf_counter()
    subprocess.check_output(command)
    return (time.perf_counter() - start) * 1e3


def rows() -> Iterator[Row]:
    imports = "import numpy, pydantic"
    pairs = [
        (_milliseconds(CRADIO, "--help"), _milliseconds(sys.executable, "-c", imports))
        for _ in range(15)
    ]
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    yield Row("`cradio --help`", ours, "ms", theirs, f"`{imports}`")
