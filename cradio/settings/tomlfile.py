"""Reads a settings or scenario file, however its editor saved it."""

import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from cradio.errors import InputError, file_error
from cradio.settings.encoding import LEGACY, detect_encoding

MAX_BYTES = 8 * 2**20
MAX_NESTING = 32
# The parser's time grows with the square of a dotted key's length.
_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{MAX_NESTING}}}"""
)


def read_toml(path: Path, notices: list[str]) -> dict[str, Any]:
    """The file's tables. Whatever had to be assumed is added to `notices`."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise file_error("read", path, error) from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES >> 20} MiB; is it really a TOML file?")
    encoding = detect_encoding(raw + b"\n")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: byte {error.start} is not text; save it as UTF-8") from None
    if encoding == LEGACY:
        notices.append(f"{path} is not UTF-8 and was read as Windows-1252; save it as UTF-8")
    text = re.sub(r"\r+\n?", "\n", text.rstrip("\x1a"))
    too_deep = InputError(f"{path} nests more than {MAX_NESTING} levels deep; flatten it")
    if _DEEP_KEY.search(text):
        raise too_deep
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}; {_advice(str(error), text)}"
        ) from None
    except RecursionError:
        raise too_deep from None


def _advice(error: str, text: str) -> str:
    """How to fix the parser's error. It never quotes the line, which may hold a password."""
    char = ""
    if place := re.search(r"line (\d+), column (\d+)\)$", error):
        char = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
    if re.search("twice|overwrite|redefine|mutate|Duplicate", error):
        return "give each key and table once, and write [[links]] for each entry of such a list"
    if "Unescaped" in error or "hex value" in error:
        return "put text that has a backslash in single quotes"
    if char == "`":
        return "remove the backticks"
    if not char.isascii() and not char.isalnum():
        name = unicodedata.name(char, f"U+{ord(char):04X}").lower()
        return f"retype the {name} there, as TOML takes only plain spaces, signs and quotes"
    if error.startswith(("Invalid value", "Expected newline")):
        return 'text and values with a unit need straight quotes, as in duration = "10ms"'
    return 'a line is a [table], a key = "value" or a # comment, with quotes and brackets closed'
