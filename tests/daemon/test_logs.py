import json
import math

import structlog

from cradio.daemon import logs
from cradio.daemon.tables import LogSettings
from cradio.policies import Event


def logged(work):
    written = []
    with logs.configured(LogSettings(format="json"), written.append):
        work()
    return [json.loads(line) for line in "\n".join(written).splitlines()]


def test_a_flood_of_one_warning_is_cut_short_and_hides_no_other():
    def flood():
        for _ in range(5000):
            structlog.get_logger().warning("again")
        structlog.get_logger().warning("another")

    events = [line["event"] for line in logged(flood)]
    assert 10 <= events.count("again") < 20
    assert events[-1] == "another"


def test_events_show_channel_names_in_strict_json():
    event = Event("explore", 9, {"channel": 1, "best_channel": 0, "samples": 1, "due": math.inf})
    (line,) = logged(lambda: logs.explainer(["a", 'b"'])(event))
    expected = {"slot": 9, "channel": 'b"', "best_channel": "a", "samples": 1, "due": "inf"}
    assert expected.items() <= line.items()
