"""The cost of a slot at ten times the slots, channels or links, beside that of the smaller job."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

from benchmarks import reading
from benchmarks.decisions import policy_microseconds, slot_microseconds
from benchmarks.harness import Row
from benchmarks.rig import named, simulated

POLICIES = ("asr", "markov", "forecast")


def _links(links: int, channels: int, slots: int = 5000) -> float:
    return slot_microseconds(slots, simulated(channels), named("link", links))


def _daemon(channels: int, slots: int) -> float:
    return slot_microseconds(slots, simulated(channels))


def _steps(what: str, measure: Callable[[int], float], sizes: list[int], of: str) -> Iterator[Row]:
    for (small, before), (large, after) in pairwise((size, measure(size)) for size in sizes):
        yield Row(f"{what}, {large:,} {of}", after, "us a slot", before, f"{small:,} {of}")


def rows() -> Iterator[Row]:
    measures = {f"`{name}`": partial(policy_microseconds, name) for name in POLICIES}
    for what, measure in {"A whole slot": _daemon, **measures}.items():
        yield from _steps(what, partial(measure, 10), [100_000, 1_000_000], "slots")
        yield from _steps(what, partial(measure, slots=100_000), [10, 100, 1000], "channels")
    what = "A whole slot with links"
    yield from _steps(what, partial(_links, channels=1000, slots=1000), [2, 20, 200], "links")
    yield from _steps(what, partial(_links, 3), [10, 100, 1000], "channels")
    yield from _steps(what, partial(_links, 3, 10), [5000, 50_000], "slots")
    yield from reading.growth_rows()
