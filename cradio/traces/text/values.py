"""Reads the value of a cell: `parse_cell` any one cell, and `read_decimals` many plain numbers.

`read_decimals` makes each cell a row of 16 or 32 bytes, so that each step is one NumPy call over
all the rows. A number of up to 15 characters with no exponent comes out as `float` reads it, and so
does a whole number of up to 14 digits in either form. Others are within one part in 10^15.
"""

import math
import re
import unicodedata
from functools import lru_cache
from typing import Any, Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cradio.traces.reading import Index
from cradio.traces.text.lines import decode

Parsed: TypeAlias = tuple[NDArray[np.uint8], NDArray[np.float64]]
"""The kinds of some cells, and their values."""

# The kinds of cell. Up to NAN they carry a value.
NUMBER: Final = 0
FLAG: Final = 1
"""True or false: 1 or 0, whose meaning the user declares."""
STATE: Final = 2
"""A word for idle (1) or busy (0)."""
NAN: Final = 3
EMPTY: Final = 4
TEXT: Final = 5

_WORDS = {
    word: meaning
    for words, meaning in (
        ("idle good free vacant clear available unoccupied unused", (STATE, 1.0)),
        ("frei libre libero livre свободен 空闲", (STATE, 1.0)),
        ("busy bad occupied used belegt besetzt occupé ocupado occupato занят 占用", (STATE, 0.0)),
        ("true yes y t wahr ja j vrai oui verdadero si sí sim vero tak да истина 是", (FLAG, 1.0)),
        ("false no n f falsch nein nee nej faux non falso não nie нет ложь 否", (FLAG, 0.0)),
        ("na n/a <na> null none unknown missed missing - -- ?", (EMPTY, math.nan)),
        ("n.a. k.a. n.d. \\n nil nodata err timeout", (EMPTY, math.nan)),
        ("#nv #n/d #n/a #name? #value! #div/0! #num! #ref! #null!", (EMPTY, math.nan)),
    )
    for word in words.split()
} | {"": (EMPTY, math.nan)}
# Microsoft's C library prints 1.#INF and -1.#IND, and rounds either to two places as 1.#J.
_NAN = re.compile(r"[-+]?(nan(\(\w*\))?|1\.#(j|r|io|ind|qnan|snan|qo)0*)")
_INFINITY = re.compile(r"([-+]?)(inf|infinity|1\.#inf0*|\N{INFINITY})")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?\d{1,3}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
# As a spreadsheet's formats for accounts write negative numbers.
_ACCOUNTED = re.compile(r"\((\d[\d.,]+)\)|(\d[\d.,]+)-", re.ASCII)
_LONGEST = 80

WIDEST: Final = 32
"""The text must go on this far after the start of each cell."""

_Bytes: TypeAlias = NDArray[np.uint8]
_LEADING = 16  # places of a row that are read as a whole number; the rest is its fraction
_POWERS = np.array([float(10**n) for n in range(_LEADING + 100)])
_FIRST_BYTES = {width: np.tri(width + 1, width, -1, np.uint8) * 255 for width in (_LEADING, WIDEST)}
_ZERO, _PLUS, _MINUS = b"0+-"
_POINT, _COMMA = ((char - _ZERO) % 256 for char in b".,")


def unquoted(raw: bytes) -> bytes:
    raw = raw.strip()
    if len(raw) > 1 and raw[0] == raw[-1] == ord('"'):
        return raw[1:-1].replace(b'""', b'"').strip()
    return raw


def parse_cell(raw: bytes) -> tuple[int, float]:
    """Its kind and its value, which is NaN where it has none."""
    if len(raw) > _LONGEST and len(raw := unquoted(raw)) > _LONGEST:
        return TEXT, math.nan
    return _parse(raw)


@lru_cache(maxsize=4096)
def _parse(raw: bytes) -> tuple[int, float]:
    text = unicodedata.normalize("NFKC", decode(unquoted(raw))).strip().lower()
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-").strip("'")
    if text in _WORDS:
        return _WORDS[text]
    text = re.sub(r"(?<=\d) ?%$| ?db(m|fs)?$", "", text)
    if accounted := _ACCOUNTED.fullmatch(text):
        text = f"-{accounted[1] or accounted[2]}"
    if _NUMBER.fullmatch(text):
        return NUMBER, float(text.replace(",", "."))
    if grouped := _GROUPED.fullmatch(text):
        return NUMBER, float(text.replace(grouped[1], "").replace(",", "."))
    if _NAN.fullmatch(text):
        return NAN, math.nan
    if infinity := _INFINITY.fullmatch(text):
        return NUMBER, float(infinity[1] + "inf")
    return TEXT, math.nan


def read_decimals(
    text: _Bytes, starts: Index, sizes: Index, commas: bool
) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    """Which cells are such numbers, and their values. With `commas`, a comma is a point too."""
    sizes, exponents = _without_exponents(text, starts, sizes)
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


def _without_exponents(text: _Bytes, starts: Index, sizes: Index) -> tuple[Index, Index | int]:
    """The sizes without an ending like "e+01", as C's printf writes it, and the exponents."""
    at = starts + sizes - 4
    found = text.take(at) | 0x20 == ord("e")
    if not found.any():
        return sizes, 0
    sign, tens, ones = text[1:].take(at), text[2:].take(at) - _ZERO, text[3:].take(at) - _ZERO
    found &= (sizes > 4) & ((sign == _PLUS) | (sign == _MINUS)) & (tens < 10) & (ones < 10)
    signs = 1 - 2 * (sign == _MINUS).view(np.int8)
    exponents = ((10 * tens + ones) * found).view(np.int8) * signs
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
