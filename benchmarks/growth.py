"""The cost of a slot at ten times the slots or channels, beside that of the smaller job."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from benchmarks import reading
from benchmarks.decisions import policy_microseconds, slot_microseconds
from benchmarks.harness import Row


def _daemon(channels: int, slots: int) -> float:
    p01 = np.linspace(0.05, 0.4, channels).tolist()
    return slot_microseconds(slots, {"kind": "simulated", "p01": p01, "p10": [0.2] * channels})


def _steps(what: str, measure: Callable[[int], float], sizes: list[int], of: str) -> Iterator[Row]:
    for (small, before), (large, after) in pairwise((size, measure(size)) for size in sizes):
        yield Row(f"{what}, {large:,} {of}", after, "us a slot", before, f"{small:,} {of}")


def rows() -> Iterator[Row]:
    measures = {f"`{name}`": partial(policy_microseconds, name) for name in ("asr", "markov")}
    for what, measure in {"A whole slot": _daemon, **measures}.items():
        yield from _steps(what, partial(measure, 10), [100_000, 1_000_000], "slots")
        yield from _steps(what, partial(measure, slots=100_000), [10, 100, 1000], "channels")
    yield from reading.growth_rows()
