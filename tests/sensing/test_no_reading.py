import math

import pytest
from pydantic import TypeAdapter

from cradio.sensing.no_reading import NoReading, PlaceholderFilter


def readings(levels, option=None):
    rule = PlaceholderFilter(TypeAdapter(NoReading).validate_python(option))
    return [each for each in levels if rule.is_reading(each)]


@pytest.mark.parametrize("placeholder", [-128, -127, -999, -999.9, -32768, -200, -math.inf])
def test_a_placeholder_is_no_reading_first_later_or_for_ever(placeholder):
    levels = [-95, -94, -60.5]
    assert readings([placeholder, *levels, *[placeholder] * 600]) == levels


def test_a_quiet_receiver_may_really_read_minus_128():
    levels = [-125, -126, -128, -127, -90, -128]
    assert readings(levels) == levels


def test_zero_is_a_placeholder_only_beside_dbm():
    assert readings([-95, -60, 0]) == [-95, -60]
    assert readings([-5, 3.5, 0]) == [-5, 3.5, 0]


def test_the_option_replaces_the_guess():
    assert readings([-95, -128, -100], "none") == [-95, -128, -100]
    assert readings([-95, -128, -100], "-100 dBm") == [-95, -128]
