"""Reads many numbers like "-27.31" and "-2.731e+01" at once.

Each cell becomes a row of 16 or 32 bytes, so that a step is one NumPy call over all the rows. A
number of up to 15 characters with no exponent comes out as `float` reads it, and so does a whole
number of up to 14 digits in either form. Others are within one part in 10^15.
"""

from typing import Any, Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cradio.traces.reading import Index

WIDEST: Final = 32
"""The text must go on this far after the start of each cell."""

_Bytes: TypeAlias = NDArray[np.uint8]
_LEADING = 16  # places of a row that are read as a whole number; the rest is its fraction
_POWERS = np.array([float(10**n) for n in range(_LEADING + 100)])
_FIRST_BYTES = {width: np.tri(width + 1, width, -1, np.uint8) * 255 for width in (_LEADING, WIDEST)}
_ZERO, _PLUS, _MINUS = b"0+-"
_POINT, _COMMA = ((char - _ZERO) % 256 for char in b".,")


def read_decimals(
    text: _Bytes, starts: Index, sizes: Index, commas: bool
) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    """Which cells are such numbers, and their values. With `commas`, a comma is a point too."""
    sizes, exponents = _less_exponents(text, starts, sizes)
    width = _LEADING if sizes.max() <= _LEADING else WIDEST
    rows = np.ndarray(len(text) - width + 1, f"V{width}", text, strides=(1,))[starts].view(np.uint8)
    initials = rows[::width].copy()
    negative = initials == _MINUS
    rows -= _ZERO
    rows &= _first_bytes(sizes, width)

    is_digit = rows < 10
    others = ~_bits(is_digit, width)
    points = _bits((rows == _POINT) | (rows == _COMMA) if commas else rows == _POINT, width)
    fit = others == points | (negative | (initials == _PLUS))
    fit &= (np.bitwise_count(points) <= 1) & (np.bitwise_count(others) < sizes) & (sizes <= width)

    before_point = np.minimum(np.bitwise_count(points - 1), sizes)
    rows *= is_digit.view(np.uint8)
    digits = rows & _first_bytes(before_point, width)
    rows ^= digits
    digits[:-1] |= rows[1:]  # the fraction moves up, over the point
    values = _joined(digits, width)

    # Small powers of ten are exact and their inverses are not, so one of these two steps is by 1.
    power = before_point + (exponents - _LEADING)
    if power.max() > 0:
        values *= _POWERS.take(power, mode="clip")
    values /= _POWERS.take(-power, mode="clip")
    values *= 1 - 2 * negative.view(np.int8)
    return fit, values


def _less_exponents(text: _Bytes, starts: Index, sizes: Index) -> tuple[Index, Index | int]:
    """The sizes without an ending like "e+01", as C's printf writes it, and the exponents."""
    at = starts + sizes - 4
    found = text.take(at) | 0x20 == ord("e")
    if not found.any():
        return sizes, 0
    sign, tens, ones = text[1:].take(at), text[2:].take(at) - _ZERO, text[3:].take(at) - _ZERO
    found &= (sizes > 4) & ((sign == _PLUS) | (sign == _MINUS)) & (tens < 10) & (ones < 10)
    exponents = ((10 * tens + ones) * found).view(np.int8) * (
        1 - 2 * (sign == _MINUS).view(np.int8)
    )
    return sizes - 4 * found.view(np.int8), exponents.astype(np.intp)


def _first_bytes(counts: Index, width: int) -> _Bytes:
    """A mask for so many bytes of each row."""
    return _FIRST_BYTES[width].take(counts, axis=0, mode="clip").ravel()


def _bits(marks: NDArray[np.bool_], width: int) -> NDArray[Any]:
    """One number a row, whose lowest bit is the row's first mark."""
    return np.packbits(marks, bitorder="little").view(f"<u{width // 8}")


def _joined(digits: _Bytes, width: int) -> NDArray[np.float64]:
    """Each row's digits as a number. They are overwritten."""
    # One product joins two neighbours in the upper half of their word: to 2, 4, then 8 digits.
    for size in (1, 2, 4):
        words = digits.view(f"<u{2 * size}")
        words *= (10**size << 8 * size) + 1
        words >>= 8 * size
    eights = digits.view("<i8")
    sixteens: NDArray[np.float64] = (eights[::2] * 10**8 + eights[1::2]).astype(np.float64)
    return sixteens if width == _LEADING else sixteens[::2] + sixteens[1::2] * 1e-16
