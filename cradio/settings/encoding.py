"""Detects the encoding that a text file was saved in."""

import codecs

LEGACY = "cp1252"
"""Assumed for text that is not Unicode. A reader that falls back on it says so in a notice."""

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes) -> str:
    """The codec for a text that starts with `head`, which may end in mid-character."""
    for mark, codec in _MARKS:
        if head.startswith(mark):
            return codec
    # Unmarked UTF-16 that is mostly ASCII has a zero in every other byte.
    even, odd = head[0:4096:2], head[1:4096:2]
    for zeros, others, codec in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros) and others.count(0) < 0.05 * len(others):
            return codec
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return LEGACY
    return "utf-8"
