"""Numbers that are read in bulk, held to Python's `float`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cradio.traces.text.values import WIDEST, read_decimals


def read(cells, commas=False, between=""):
    sizes = np.array([len(cell) for cell in cells])
    starts = np.cumsum(sizes + len(between)) - sizes - len(between)
    text = np.frombuffer(between.join(cells).encode() + bytes(WIDEST), np.uint8)
    return read_decimals(text, starts, sizes, commas)


def spread(lowest, highest):
    random = np.random.default_rng(3)
    return (random.choice([-1, 1], 5000) * 10 ** random.uniform(lowest, highest, 5000)).tolist()


@pytest.mark.parametrize("form", ["{:.0f}", "{:.2f}", "{:+.6f}", "{:015.3f}"])
@pytest.mark.parametrize("beside", ["1", "1." + "0" * 20])
def test_a_short_number_is_exact_whatever_stands_beside_it(form, beside):
    cells = [beside, *map(form.format, spread(-3, 7))]
    fit, values = read(cells)
    assert fit.all()
    assert values.tolist() == list(map(float, cells))


@pytest.mark.parametrize("form", ["{:.0f}", "{:.15f}", "{:.18e}", "{:+.13E}"])
def test_so_is_a_whole_number_such_as_a_state_a_row_number_or_a_frequency(form):
    numbers = [0, 1, 2_412_000_000, *map(round, spread(0, 14))]
    fit, values = read([form.format(each) for each in numbers])
    assert fit.all()
    assert values.tolist() == numbers


@pytest.mark.parametrize(
    ("form", "lowest", "highest"),
    [("{!r}", -98, 98), ("{:.18e}", -98, 98), ("{:.0e}", -98, 98), ("{:.29f}", -28, 0)],
)
def test_others_are_right_to_15_digits(form, lowest, highest):
    cells = [form.format(each) for each in spread(lowest, highest)]
    fit, values = read(cells)
    assert fit.all()
    np.testing.assert_allclose(values, list(map(float, cells)), rtol=1e-15)


def test_a_comma_is_a_point_only_where_that_is_allowed():
    cells = ["-2,5", "1,5E+01", "1,234.5"]
    fit, values = read(cells, commas=True)
    assert (fit.tolist(), values[:2].tolist()) == ([True, True, False], [-2.5, 15])
    assert not read(cells)[0].any()


def test_what_only_resembles_such_a_number_is_left_to_others():
    cells = ["", ".", "-", "-.", "e+01", "-e+01", "1e+0x", "1e+01e+01", "1.2.3", "1-2", "+-1"]
    assert not read([*cells, "1e*01", "1e+100", "1\0", "1/2", "1:2", "1" * 33])[0].any()


@given(st.lists(st.text("0123456789.-+eE", max_size=7), min_size=1, max_size=200))
def test_a_cell_takes_nothing_from_its_neighbours(cells):
    fit, values = read(cells)
    assert fit.tolist() == read(cells, between=" " * WIDEST)[0].tolist()
    expected = [float(cell) for cell, fits in zip(cells, fit, strict=True) if fits]
    np.testing.assert_allclose(values[fit], expected, rtol=1e-15)
