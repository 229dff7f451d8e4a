"""Finds the policies, sources and sinks that installed packages register as entry points."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from cradio.errors import InputError, unknown


@cache
def registered(group: str) -> dict[str, EntryPoint]:
    """The entry points of the group `cradio.<group>`, by name."""
    return {point.name: point for point in entry_points(group=f"cradio.{group}")}


def load(group: str, name: str, what: str) -> Any:
    """Import the object registered as `name`; `what` is its kind, for messages."""
    points = registered(group)
    if name not in points:
        raise unknown(what, name, sorted(points))
    try:
        return points[name].load()
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"cannot load the {what} {name!r} from {points[name].value}: {error}; "
            "install its package again"
        ) from error
