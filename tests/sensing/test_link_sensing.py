"""What sensing for links rests on: strict dates, the newest window, and the tell of an echo."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cradio.sensing.echo import Echo
from cradio.sensing.timeline import StrictClock, WindowCutter

RATE, BLOCK = 1000.0, 10


def test_samples_that_are_often_held_up_are_still_dated_by_their_capture():
    draw, clock, now = np.random.default_rng(1), StrictClock(RATE), 0.0
    for block in range(1, 3000):
        captured = block * BLOCK / RATE
        now = max(now, captured + (draw.uniform(0.02, 0.05) if block % 50 > 8 else 0))
        assert captured - 1e-9 <= clock.arrived(BLOCK, now) < captured + 0.001
    assert 0.05 < clock.delay_seconds < 0.062


def test_after_a_loss_samples_seem_older_for_two_seconds_and_never_newer():
    clock, errors = StrictClock(RATE), []
    for block in [*range(100), *range(105, 400)]:
        captured = block * BLOCK / RATE
        errors.append(clock.arrived(BLOCK, captured) - captured)
    assert max(errors) < 1e-9
    assert errors[110] == pytest.approx(-0.05, abs=0.001)
    assert errors[330:] == pytest.approx([0] * 65, abs=1e-9)


@given(st.lists(st.integers(1, 40), min_size=1, max_size=30), st.integers(1, 50))
def test_the_newest_window_ends_with_the_last_chunk(lengths, size):
    cutter, count = WindowCutter(size, 3 * size), 0
    for length in lengths:
        cutter.cut(np.arange(count, count + length).astype(np.complex64))
        count += length
        newest = cutter.newest()
        assert newest is None if count < size else newest.tolist() == [*range(count - size, count)]


def echoes(delay, p01, p10):
    """A link that stays on a Markov channel, and is heard `delay` slots after each grant."""
    draw, echo, idle, granted, found = np.random.default_rng(2), Echo(), True, set(), []
    for slot in range(1, 3000):
        idle = draw.random() > p10 if idle else draw.random() < p01
        heard_idle = idle and slot - delay not in granted
        granted |= {slot} if heard_idle else set()
        echo.add(slot, np.array([heard_idle], np.int8), [0] * heard_idle)
        found.append(echo.slots)
    return set(found[500:])


@pytest.mark.parametrize("delay", [1, 2, 5])
def test_an_echo_is_found_with_its_delay(delay):
    assert echoes(delay, 0.3, 0.02) == {delay}


@pytest.mark.parametrize(("p01", "p10"), [(1, 0), (0.1, 0.9), (0.5, 0.5), (0.05, 0.05), (0.6, 0.6)])
def test_incumbents_alone_are_no_echo(p01, p10):
    assert echoes(0, p01, p10) == {0}
