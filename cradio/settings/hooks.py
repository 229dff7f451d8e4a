"""Finds a plug-in's optional hooks.

A plug-in that is older than a hook may use its name for something else, such as a list of
`values`. So a hook counts only as a method of the class, with the protocol's parameter names.
"""

import inspect
from collections.abc import Callable
from functools import cache
from types import MethodType
from typing import Any, Concatenate, ParamSpec, TypeVar

_P = ParamSpec("_P")
_R = TypeVar("_R")


@cache
def _parameters(method: Callable[..., object]) -> list[str]:
    return [name.lstrip("_") for name in inspect.signature(method).parameters][1:]


def _method(kind: type, default: Callable[..., Any]) -> Callable[..., Any]:
    own = getattr(kind, default.__name__, None)
    return own if inspect.isfunction(own) and _parameters(own) == _parameters(default) else default


def overrides(part: object, default: Callable[..., object]) -> bool:
    """Whether `part` has its own version of a protocol's method, such as `Policy.adopt`."""
    return _method(type(part), default) is not default


def hook(part: object, default: Callable[Concatenate[Any, _P], _R]) -> Callable[_P, _R]:
    """The part's own version of a protocol's method, or else the protocol's."""
    return MethodType(_method(type(part), default), part)
