import random

import pytest

from cradio.engine.lag import LagMonitor

TOLERANCE = 0.01


def feed(monitor, start, seconds, offset, step=0.5):
    """The lags of data that arrives every `step`, with its offset a function of its arrival."""
    times = [start + step * each for each in range(round(seconds / step))]
    return [monitor.observe(now - offset(now), now) for now in times]


@pytest.mark.parametrize("ppm", [-150, 0, 150])
def test_clocks_that_disagree_and_drift_show_no_lag(ppm):
    jitter = random.Random(ppm).random
    lags = feed(
        LagMonitor(TOLERANCE), 0, 7200, lambda now: -1.8e9 + ppm * 1e-6 * now + 0.003 * jitter()
    )
    assert min(lags) >= 0
    assert max(lags) < 0.004


@pytest.mark.parametrize("step", [0.5, 600])
def test_a_lasting_lag_is_never_taken_for_drift(step):
    monitor = LagMonitor(TOLERANCE)
    feed(monitor, 0, 10, lambda _: 5.0)
    assert min(feed(monitor, 10, 7200, lambda _: 5.05, step)) == pytest.approx(0.05)
    assert monitor.late
    assert monitor.lasting
    assert monitor.observe(8000 - 5.0, 8000) == pytest.approx(0)
    assert not monitor.lasting


def test_a_clock_that_steps_ahead_hides_no_later_lag():
    monitor = LagMonitor(TOLERANCE)
    feed(monitor, 0, 10, lambda _: 0.0)
    assert max(feed(monitor, 10, 10, lambda _: -3600.0)) == 0
    assert min(feed(monitor, 20, 10, lambda _: -3599.8)) == pytest.approx(0.2)


@pytest.mark.parametrize(("wild", "lag"), [(1, 0), (3, 0), (4, 1e6)])
def test_a_few_wild_times_are_forgiven(wild, lag):
    monitor = LagMonitor(TOLERANCE)
    feed(monitor, 0, 10, lambda _: 0.0)
    feed(monitor, 10, wild / 2, lambda _: -1e6)
    assert feed(monitor, 12, 1, lambda _: 0.0) == [lag] * 2


def test_a_clock_that_steps_back_is_lag_until_a_reset():
    monitor = LagMonitor(TOLERANCE)
    feed(monitor, 0, 10, lambda _: 0.0)
    assert min(feed(monitor, 10, 100, lambda _: 2.0)) == 2
    monitor.reset()
    assert max(feed(monitor, 110, 10, lambda _: 2.0)) == 0


def test_the_setting_accepts_a_steady_lag_but_not_a_growing_one():
    steady, growing = LagMonitor(TOLERANCE, 5.0), LagMonitor(TOLERANCE, 5.0)
    for monitor in steady, growing:
        feed(monitor, 0, 10, lambda _: 0.0)
    assert feed(steady, 10, 10, lambda _: 2.0) == [2.0] * 10 + [0.0] * 10
    assert steady.accepted == 1
    assert min(feed(growing, 10, 100, lambda now: 0.1 * (now - 9))) > TOLERANCE
