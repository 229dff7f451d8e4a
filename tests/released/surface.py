"""What the installed cradio offers to programs, as facts of one line each.

Facts are worded so that an addition only adds some. The exception says "requires": that is a
demand on the user, which a later release may drop but not add.
"""

import importlib
import inspect
import json
import re
import typing
from importlib.metadata import entry_points

from pydantic import BaseModel

from cradio.daemon.tables import Settings
from cradio.simulation.scenarios.builtin import BUILT_IN
from cradio.traces.options import FORMATS
from tests.released.parts import in_turn, leaves

_REQUIRES = " requires "
_TYPES = {str: "text", bool: "true or false"}
_PLAIN = (bool, int, float, str, type(None))


def broken(then, now):
    """The facts of `then` that are gone, and the new demands of things that were there."""
    then, now = set(then), set(now)
    gone = {f"gone: {fact}" for fact in then - now if _REQUIRES not in fact}
    demands = (fact for fact in now - then if _REQUIRES in fact)
    return sorted(gone | {f"new: {each}" for each in demands if each.split(_REQUIRES)[0] in then})


def python(_):
    for module in map(importlib.import_module, ("cradio", "cradio.plugin", "cradio.policies")):
        for name in set(module.__all__) - {"__version__"}:
            place, thing = f"{module.__name__}.{name}", getattr(module, name)
            yield from _class(place, thing) if inspect.isclass(thing) else _member(place, thing)


def _class(place, kind):
    yield place
    own = [base for base in kind.__mro__ if base.__module__.startswith("cradio")]
    for base in kind.__mro__[1:-1]:
        if base.__module__ == "builtins" or (base in own and issubclass(base, Exception)):
            yield f"{place} is a {base.__name__}"
    if issubclass(kind, BaseModel | Exception):
        return
    yield from _signature(place, kind)
    yield from (f"{place}{_REQUIRES}{name}()" for name in getattr(kind, "__abstractmethods__", ()))
    for name in {name for base in own for name in vars(base) if not name.startswith("_")}:
        yield from _member(f"{place}.{name}", getattr(kind, name))


def _member(place, thing):
    yield place
    if inspect.isfunction(thing):
        yield f"{place} is {'awaited' if inspect.iscoroutinefunction(thing) else 'called'}"
        yield from _signature(place, thing)
    elif isinstance(thing, _PLAIN):
        yield f"{place} = {thing!r}"
    elif isinstance(thing, tuple) and hasattr(thing, "_asdict"):
        yield from (f"{place}.{key} = {value!r}" for key, value in thing._asdict().items())


def _signature(place, function):
    """A record's fields and their order show here too, as its arguments."""
    parameters = inspect.signature(function).parameters.values()
    for index, each in enumerate(each for each in parameters if each.name != "self"):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{place} takes any {each.kind.description}"
            continue
        name = f"argument {index}" if each.kind is each.POSITIONAL_ONLY else each.name
        yield f"{place} takes {name}"
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"{place} takes {name} as argument {index}"
        if each.default is each.empty:
            yield f"{place}{_REQUIRES}{name}"
        elif isinstance(each.default, (*_PLAIN, tuple)):
            yield f"{place} takes {name} by default as {each.default!r}"


def commands(folder):
    (root,) = in_turn([["--help"]], folder)
    names = re.findall(r"^  (\w+)", root.partition("\nCommands:")[2], re.MULTILINE)
    pages = in_turn([[name, "--help"] for name in names], folder)
    for name, page in zip(["", *names], [root, *pages], strict=True):
        place = f"cradio {name}".strip()
        yield place
        arguments = page.partition("\n\n")[0].partition("[OPTIONS]")[2].split() if name else []
        for index, word in enumerate(arguments, 1):
            yield f"{place} takes argument {index}"
            if not word.startswith("["):
                yield f"{place}{_REQUIRES}argument {index}"
        for entry in re.split(r"\n(?=  -)", page.partition("\nOptions:")[2])[1:]:
            words = re.split(r"\s\s", entry.strip())[0].replace(",", "").split()
            flags = [word for word in words if word.startswith("-")]
            value = " VALUE" if len(words) > len(flags) and "/" not in words else ""
            yield from (f"{place} {flag}{value}" for flag in flags)
            if re.search(r"\[(.*; )?required\]", entry):
                yield f"{place}{_REQUIRES}{flags[0]}"


def keys(place, data):
    """The keys of some JSON data, and the type of each value that is there."""
    for path, value in leaves(data).items():
        key = re.sub(r"\[\d+\]", "[]", path)
        if value in ([], {}):
            continue
        yield f"{place} {key}"
        if value is not None:
            yield f"{place} {key} is {_TYPES.get(type(value), 'a number')}"


def json_keys(folder):
    rows = (f"{n / 10},{-90 + 40 * (n % 5 < 2)},{-90 + 40 * (n % 7 < 2)}\n" for n in range(200))
    heading = "# cradio trace 1\n# center_hz: 433100000 433500000\n# width_hz: 200000 200000\n"
    (folder / "t.csv").write_text(f"{heading}time,a,b\n{''.join(rows)}")
    (folder / "c.toml").write_text('slot.duration = 0\nmetrics.listen = "off"')
    rule = 'rules = [{hold_off = "30ms", duty_cycle = "50%", until = 2999-01-01T00:00:00Z}]'
    links = 'links = [{name = "ab", retune = "1ms"}]'
    (folder / "r.toml").write_text(f'slot.duration = 0\nmetrics.listen = "off"\n{links}\n{rule}')
    few = ["--policy", "asr", "--slots", 200, "--runs", 2, "--workers", 1]
    asked = {
        "run": ["run", "c.toml", "--slots", 200, "--seed", 1],
        "run with rules": ["run", "r.toml", "--slots", 200, "--seed", 1],
        "check": ["check", "c.toml"],
        "replay": ["replay", "t.csv", "--threshold", -70],
        "inspect": ["inspect", "t.csv", "--threshold", -70],
        "compare FILE": ["compare", "t.csv", "--threshold", -70, *few],
        "compare SCENARIO": ["compare", "five", "--theory", *few],
    }
    printed = in_turn([[*words, "--json"] for words in asked.values()], folder)
    for place, text in zip(asked, printed, strict=True):
        yield from keys(place, json.loads(text))


def settings(_):
    """Every table's keys and defaults, and the names of the formats and scenarios."""
    yield from _table("settings", Settings)
    yield from (f"format {name}" for name in FORMATS)
    yield from (f"scenario {name}" for name in BUILT_IN)
    for group, inner in (("policies", "Options"), ("sources", "Settings"), ("sinks", "Settings")):
        for point in entry_points(group=f"cradio.{group}"):
            yield from _table(f"{group}.{point.name}", getattr(point.load(), inner))


def _table(place, model):
    yield place
    for name, field in model.model_fields.items():
        key = field.alias or name
        yield f"{place}.{key}"
        if field.is_required():
            yield f"{place}{_REQUIRES}{key}"
        elif isinstance(field.default, _PLAIN):
            yield f"{place}.{key} is by default {field.default!r}"
        yield from _values(f"{place}.{key}", field.annotation)


def _values(place, annotation):
    if typing.get_origin(annotation) is typing.Literal:
        yield from (f"{place} may be {word}" for word in typing.get_args(annotation))
    elif inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        yield from _table(place, annotation)
    else:
        for inner in typing.get_args(annotation):
            yield from _values(place, inner)
