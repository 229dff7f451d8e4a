import contextlib
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from cradio import policies
from cradio.daemon.metrics.server import MAX_VIEWERS
from cradio.daemon.page import figures, site
from tests.daemon.page.parts import Air, make
from tests.support import wait_for


def test_it_is_read_only_and_serves_only_its_own_files(node):
    status, headers, _ = node.get("/?from=a-bookmark")
    assert (status, headers.get_content_type()) == (200, "text/html")
    assert headers["Content-Security-Policy"].startswith("default-src 'none'; script-src 'self';")
    assert "unsafe" not in headers["Content-Security-Policy"]
    assert node.get("/", "HEAD")[::2] == (200, b"")
    assert node.get("/", "POST")[0] == 501
    assert {node.get(path)[0] for path in ("/page/", "/page/../site.py", "/page/site.py")} == {404}
    assert node.get("/page/frame")[::2] == (503, b"The node is starting.")


def test_frames_are_made_only_for_viewers_and_shared_by_them(node, monkeypatch):
    made, totals = [], figures.totals
    monkeypatch.setattr(figures, "totals", lambda each: made.append(1) or totals(each))
    controller = node.play(Air([1, 0]))
    wait_for(lambda: controller.scoreboard.slots > 10)
    assert not made
    began = time.monotonic()
    with ThreadPoolExecutor(12) as viewers:
        assert all(each["slots"] > 10 for each in viewers.map(lambda _: node.heading(), range(12)))
    took = time.monotonic() - began
    assert took >= 11 * site._TURN_SECONDS
    assert 1 <= len(made) <= 1 + took / site._FRAME_SECONDS


def test_viewers_that_hang_leave_room_for_a_scrape(node, monkeypatch):
    node.play(Air([1, 0]))
    hanging, go_on = [], threading.Event()
    monkeypatch.setattr(
        site, "_file", lambda *_: hanging.append(1) or (go_on.wait(60) and site._STUCK)
    )
    with contextlib.ExitStack() as stack:
        stack.callback(go_on.set)
        for _ in range(MAX_VIEWERS):
            line = stack.enter_context(socket.create_connection(("127.0.0.1", node.port)))
            line.sendall(b"GET / HTTP/1.0\r\n\r\n")
        wait_for(lambda: len(hanging) == MAX_VIEWERS)
        assert node.get("/page/frame")[0] == 429
        assert b"cradio_slots_total" in node.get("/metrics")[2]
    wait_for(node.heading)


def test_a_stuck_loop_is_reported_in_place_of_the_last_frame(node, monkeypatch):
    node.play(Air([1, 0]))
    wait_for(node.heading)
    monkeypatch.setattr(site, "_PATIENCE_SECONDS", 0.3)
    go_on = threading.Event()
    node.loop.call_soon_threadsafe(go_on.wait, 60)
    wait_for(lambda: b"does not answer" in node.get("/page/frame")[2])
    go_on.set()
    wait_for(node.heading)


@pytest.mark.parametrize(
    ("policy", "kind", "stat"),
    [
        ("forecast", "chance", "forecast_chance"),
        ("markov", "chance", "markov_belief"),
        ("asr", "mean", "policy_mean"),
    ],
)
async def test_the_bars_are_the_best_figure_that_the_policy_has(policy, kind, stat):
    controller = make(Air([1, 0, 1]), [], policy, period=0)
    await controller.run(50)
    bars = figures.BarFigures().bars(controller)
    (exported,) = (each.value for each in controller.engine.policy.stats() if each.name == stat)
    assert bars.kind == kind
    np.testing.assert_allclose(bars.values, exported, rtol=1e-6)


@pytest.mark.parametrize("fault", ["none", "slow", "broken"])
async def test_without_stats_that_can_be_afforded_the_bars_are_the_observed_share(fault):
    policy, asked = policies.create("fixed", channels=2), []

    def stats():
        asked.append(time.thread_time())
        while fault == "slow" and time.thread_time() < asked[-1] + 0.003:
            pass
        if fault == "broken":
            raise KeyError("a plug-in's fault")
        return ()

    policy.stats = stats
    controller, rater = make(Air([1, 0]), [], policy, period=0), figures.BarFigures()
    await controller.run(5)
    controller.period = 0.001
    *_, bars = (rater.bars(controller) for _ in range(6))
    assert len(asked) == {"none": 6, "slow": 3, "broken": 1}[fault]
    assert bars.kind == "share"
    np.testing.assert_equal(bars.values, [1, np.nan])
