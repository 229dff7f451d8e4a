import json
import math
import random

import pytest

from cradio.storage.json_chunks import JsonText

TIGHT = {"separators": (",", ":")}
SCALARS = [None, True, 0, -7, 2**70, 0.1, -0.0, 1e300, "", "{", 'é"\\\n😀', "\ud800"]
KEYS = ["a", "b", "é", "11", 2, 10, 1.5, None, True]


def anything(draw, room):
    kind = draw.choice(
        ["scalar", "text", "list", "tuple", "dict", "dict"] if room > 1 else ["scalar"]
    )
    if kind == "scalar":
        return draw.choice(SCALARS)
    if kind == "text":
        return 'a"😀' * (8 * room)
    size = min(draw.choice([0, 1, 3, 9, 300, 700]), room)
    items = [anything(draw, room // size // 2) for _ in range(size)]
    if kind == "dict":
        keys = [*KEYS, *range(20, 20 + size)]
        return dict(zip(draw.sample(keys, size), items, strict=True))
    return items if kind == "list" else tuple(items)


def spelled(value):
    text = JsonText()
    list(text.add(value))
    return text


@pytest.mark.parametrize("seed", range(60))
def test_the_pieces_spell_what_json_would(seed):
    value = anything(random.Random(seed), 4000)
    text, read = spelled(value), json.loads(json.dumps(value))
    assert b"".join(text.plain).decode() == json.dumps(value)
    assert b"".join(text.canonical).decode() == json.dumps(read, sort_keys=True, **TIGHT)


def test_no_piece_is_large():
    rows = [[1, 2.5]] * 5000
    text = spelled({"a": {"b": [rows, rows], "c": "x" * 10**6}, "d": [{"e": 1}] * 5000})
    assert max(map(len, text.plain)) <= 2**15


@pytest.mark.parametrize("unfit", [math.nan, {1, 2}, {(1, 2): 3}])
@pytest.mark.parametrize("beside", [0, 1000])
def test_what_json_cannot_hold_is_refused(unfit, beside):
    with pytest.raises((TypeError, ValueError)):
        spelled({"a": [*range(beside), unfit]})
