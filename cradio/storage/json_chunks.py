"""Encodes JSON in small chunks, because one call of `json.dumps` would hold up the slots."""

import json
from collections.abc import Iterator
from typing import Any

_VALUES = 256
"""The number of values in one chunk."""
_CHARACTERS_A_VALUE = 128
_COMMA = (b",", b" ")
_encode = json.JSONEncoder(allow_nan=False).encode
_encode_sorted = json.JSONEncoder(separators=(",", ":"), sort_keys=True).encode


class JsonText:
    """Two encodings of one value. They share the chunks of long strings."""

    def __init__(self) -> None:
        self.plain: list[bytes] = []
        """The text that `json.dumps` would give."""
        self.canonical: list[bytes] = []
        """The text without spaces, and with the keys sorted as strings."""

    def add(self, value: Any) -> Iterator[None]:
        """Yields between chunks. Raises as `json.dumps` does, also at NaN."""
        if _weight(value) <= _VALUES:
            self._add_whole(value)
        elif isinstance(value, dict):
            yield from self._add_object(value)
        elif isinstance(value, str):
            step = _VALUES * _CHARACTERS_A_VALUE
            self._append(b'"')
            for start in range(0, len(value), step):
                self._append(_encode(value[start : start + step])[1:-1].encode())
                yield
            self._append(b'"')
        else:
            yield from self._add_array(value)
        yield

    def _append(self, text: bytes, space: bytes = b"") -> None:
        self.plain.append(text + space)
        self.canonical.append(text)

    def _add_whole(self, value: Any, part: slice = slice(None)) -> None:
        text = _encode(value)
        self.plain.append(text[part].encode())
        tight = _encode_sorted(json.loads(text)) if '"' in text else text.replace(" ", "")
        self.canonical.append(tight[part].encode())

    def _add_array(self, items: list[Any] | tuple[Any, ...]) -> Iterator[None]:
        step = _VALUES // _weight(items[0])
        for start in range(0, len(items), step or 1):
            self._append(*_COMMA if start else [b"["])
            if step:
                self._add_whole(items[start : start + step], slice(1, -1))
                yield
            else:
                yield from self.add(items[start])
        self._append(b"]")

    def _add_object(self, members: dict[Any, Any]) -> Iterator[None]:
        texts: dict[str, JsonText] = {}
        for key, value in members.items():
            (name,) = json.loads(_encode({key: 0}))
            texts[name] = text = JsonText()
            text._append(f"{_encode(name)}:".encode(), b" ")
            yield from text.add(value)
        for place, (own, by_name) in enumerate(zip(texts, sorted(texts), strict=True)):
            self._append(*_COMMA if place else [b"{"])
            self.plain += texts[own].plain
            self.canonical += texts[by_name].canonical
            yield
        self._append(b"}")


def _weight(value: Any) -> int:
    """About how many values it holds. An array's items are taken to be like its first."""
    if isinstance(value, str):
        return 1 + len(value) // _CHARACTERS_A_VALUE
    if isinstance(value, dict):
        return len(value) if len(value) > _VALUES else 1 + sum(map(_weight, value.values()))
    if isinstance(value, list | tuple) and value:
        return len(value) * _weight(value[0])
    return 1
