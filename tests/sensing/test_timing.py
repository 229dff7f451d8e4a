"""The rate and the gaps of a stream, its newest window, and the detection of self-interference."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cradio.sensing.self_interference import SelfInterference
from cradio.sensing.timeline import ArrivalMeter, Timestamps, WindowCutter

RATE, BLOCK = 1000.0, 10


def metered(arrivals):
    """Each verdict of a meter, for blocks that arrive at these times."""
    meter, verdicts = ArrivalMeter(RATE, BLOCK / RATE), []
    for block, now in enumerate(np.maximum.accumulate(arrivals), 1):
        lag = max(0, now - block * BLOCK / RATE)
        meter.arrived(BLOCK, now, lag, late=lag > 0.1)
        verdicts.append(meter.rate_is_wrong)
    return meter, verdicts


CAPTURED = np.arange(1, 1000) * BLOCK / RATE


@pytest.mark.parametrize("speed", [0.5, 0.976, 0.99, 1, 1.0001, 1.024, 2])
def test_the_real_rate_is_measured_through_jitter(speed):
    jitter = np.random.default_rng(1).exponential(0.003, len(CAPTURED))
    meter, verdicts = metered(CAPTURED / speed + jitter)
    assert meter.rate == pytest.approx(RATE * speed, rel=0.015)
    assert all(verdicts[400:]) if abs(speed - 1) > 0.001 else not any(verdicts)


def test_a_lag_that_sets_in_once_is_not_a_wrong_rate():
    meter, verdicts = metered(CAPTURED + 0.2 * (CAPTURED > 3))
    assert not any(verdicts)
    assert meter.delay_seconds == pytest.approx(0.01)


def test_falling_behind_for_a_second_and_catching_up_is_not_a_wrong_rate():
    assert not any(metered(CAPTURED + np.interp(CAPTURED, [3, 3.8, 6], [0, 0.2, 0]))[1])


@pytest.mark.parametrize("speed", [0.5, 2])
def test_a_rate_that_changes_later_is_wrong(speed):
    assert all(metered(np.where(CAPTURED < 3, CAPTURED, 3 + (CAPTURED - 3) / speed))[1][500:])


def test_timestamps_give_a_gap_its_length_and_false_ones_give_none():
    stamps, frozen = Timestamps(), Timestamps()
    given = [(50.0, 0), (51.0001, 1), (52.25, 2), (53.25, 3), (4.0, 4), (5.5, 5), (np.nan, 6)]
    lost = [stamps.lost_seconds(*each) for each in given]
    assert lost == pytest.approx([0, 0, 0.25, 0, 0, 0.5, 0])
    assert not any(frozen.lost_seconds(7.0, counted) for counted in CAPTURED)


@given(st.lists(st.integers(1, 40), min_size=1, max_size=30), st.integers(1, 50))
def test_the_newest_window_ends_with_the_last_chunk(lengths, size):
    cutter, count = WindowCutter(size, 3 * size), 0
    for length in lengths:
        cutter.cut(np.arange(count, count + length).astype(np.complex64))
        count += length
        newest = cutter.newest()
        assert newest is None if count < size else newest.tolist() == [*range(count - size, count)]


def delays_found(delay, p01, p10):
    """A link that stays on a Markov channel, and is heard `delay` slots after each grant."""
    draw, detector, idle, granted, found = (
        np.random.default_rng(2),
        SelfInterference(),
        True,
        set(),
        [],
    )
    for slot in range(1, 3000):
        idle = draw.random() > p10 if idle else draw.random() < p01
        heard_idle = idle and slot - delay not in granted
        granted |= {slot} if heard_idle else set()
        detector.add(slot, np.array([heard_idle], np.int8), [0] * heard_idle)
        found.append(detector.slots)
    return set(found[500:])


@pytest.mark.parametrize("delay", [1, 2, 5])
def test_self_interference_is_found_with_its_delay(delay):
    assert delays_found(delay, 0.3, 0.02) == {delay}


@pytest.mark.parametrize(("p01", "p10"), [(1, 0), (0.1, 0.9), (0.5, 0.5), (0.05, 0.05), (0.6, 0.6)])
def test_incumbents_alone_are_not_taken_for_it(p01, p10):
    assert delays_found(0, p01, p10) == {0}
