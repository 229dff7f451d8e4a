"""Prometheus's text format, in small chunks.

prometheus_client spells each family's heading, name and labels. The samples are written here, as
it takes 5 microseconds for each, and a node may have 60,000.
"""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.utils import floatToGoString

_SAMPLES = 256
"""The number of samples in one chunk."""
_HOLE = "\0"


class _One(NamedTuple):
    family: Metric

    def collect(self) -> list[Metric]:
        return [self.family]


def whole(family: Metric) -> bytes:
    return generate_latest(_One(family))


def escaped(label_value: str) -> str:
    return label_value.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")


@lru_cache(512)
def _frame(name: str, about: str, labels: tuple[str, ...]) -> tuple[bytes, list[str]]:
    """The heading, and the start of a sample's line, cut where the labels' values go."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"cradio_{name}", about, labels=labels)
    heading = whole(family)
    family.add_metric([_HOLE] * len(labels), 0)
    return heading, whole(family)[len(heading) :].decode().removesuffix("0.0\n").split(_HOLE)


def _plain(value: float) -> str:
    return repr(value) if -math.inf < value < 1e6 else str(floatToGoString(value))  # type: ignore[no-untyped-call]


def family(
    name: str, about: str, label: str | None, samples: Iterable[tuple[str, float]]
) -> Iterator[bytes]:
    """A counter if the name ends in `_total`. Label values come `escaped`. NaN is left out."""
    heading, parts = _frame(name, about, () if label is None else (label,))
    before, after = (*parts, "")[:2]
    yield heading
    samples = iter(samples)
    while some := list(islice(samples, _SAMPLES)):
        lines = [f"{before}{key}{after}{_plain(float(x))}\n" for key, x in some if x == x]
        yield "".join(lines).encode()


def by_link_and(
    label: str, name: str, about: str, samples: Iterable[tuple[str, str, float]]
) -> Iterator[bytes]:
    """A family with two labels. A sample is a link's name, the other label's value and a number."""
    # `family` takes one label, so the second is written as part of the first one's value.
    pairs = ((f'{escaped(other)}",link="{escaped(link)}', x) for link, other, x in samples)
    return family(name, about, label, pairs)
