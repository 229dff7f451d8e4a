import math
import random

import numpy as np
import pytest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from cradio.daemon.metrics import text

VALUES = [0, True, -3, 0.1, 999_999.5, 1e6, 433.1e6, 2**63, -1e22, 1e-9, math.inf, -math.inf]
NAMES = ["a", "", 'say "hi"', "back\\slash", "two\nlines", "é😀", "\0", "{},=#"]


@pytest.mark.parametrize("name", ["plain", "things_total", "a plug-in's.name"])
@pytest.mark.parametrize("label", ["channel", "odd label", None])
def test_a_family_is_spelled_as_prometheus_client_does(name, label):
    draw, values = random.Random(1), [*VALUES, math.nan, np.float32(0.3), np.int64(4)]
    samples = [(draw.choice(NAMES) if label else "", draw.choice(values)) for _ in range(600)]
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    theirs = kind(f"cradio_{name}", "Two\nlines.", labels=[label] if label else [])
    for key, value in samples:
        if not math.isnan(value):
            theirs.add_metric([key], value)
    ours = text.family(name, "Two\nlines.", label, [(text.escaped(k), v) for k, v in samples])
    assert b"".join(ours) == text.whole(theirs)


def test_so_is_one_by_link_and_channel():
    samples = [(link, channel, 0.5) for link in NAMES for channel in NAMES]
    theirs = GaugeMetricFamily("cradio_pairs", "About.", labels=["link", "channel"])
    for *labels, value in samples:
        theirs.add_metric(labels, value)
    assert b"".join(text.by_link_and("channel", "pairs", "About.", samples)) == text.whole(theirs)
