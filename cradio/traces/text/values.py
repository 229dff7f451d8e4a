"""What one cell of text means. `cells` does the same for many at once, and defers to this."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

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
