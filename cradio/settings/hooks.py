"""Finds a plug-in's optional hooks.

A plug-in that is older than a hook may use the hook's name for something else, such as a list of
`values`. So a hook counts only if it is a method of the class, with the protocol's parameter names.
"""

import inspect
from collections.abc import Callable
from functools import cache
from types import MethodType
from typing import Any, Concatenate, ParamSpec, TypeVar

_P = ParamSpec("_P")
_R = TypeVar("_R")
_Method = TypeVar("_Method", bound=Callable[..., Any])

_OPTIONAL: set[Callable[..., Any]] = set()


def optional_hook(method: _Method) -> _Method:
    """Marks a protocol's method that is reached through `hook` or `overrides`."""
    _OPTIONAL.add(method)
    return method


@cache
def _parameters(method: Callable[..., object]) -> list[str]:
    return [name.lstrip("_") for name in inspect.signature(method).parameters][1:]


def method_of(kind: type, default: Callable[..., Any]) -> Callable[..., Any]:
    """The class's own version of a protocol's method, or else the protocol's."""
    own = getattr(kind, default.__name__, None)
    return own if inspect.isfunction(own) and _parameters(own) == _parameters(default) else default


def overrides(part: object, default: Callable[..., object]) -> bool:
    """Whether `part` has its own version of a protocol's method, such as `Policy.adopt`."""
    return method_of(type(part), default) is not default


def hook(part: object, default: Callable[Concatenate[Any, _P], _R]) -> Callable[_P, _R]:
    """The part's own version of a protocol's method, or else the protocol's, bound to the part."""
    return MethodType(method_of(type(part), default), part)


def optional_hooks(protocol: type) -> list[Callable[..., Any]]:
    return [
        each for each in vars(protocol).values() if inspect.isfunction(each) and each in _OPTIONAL
    ]


def ignored_hooks(kind: type, protocol: type) -> list[str]:
    """A notice for each method of `kind` that has the name of a hook but other parameters."""
    notices = []
    for default in optional_hooks(protocol):
        own = getattr(kind, default.__name__, None)
        if inspect.isfunction(own) and _parameters(own) != _parameters(default):
            expected = ", ".join(["self", *_parameters(default)])
            notices.append(
                f"{location(own)}: {kind.__name__}.{default.__name__} is never called as a hook, "
                f"because its parameters are not ({expected}); rename them if it is meant as one"
            )
    return notices


def location(function: Callable[..., Any]) -> str:
    """The file and line of a function's definition, as `mine.py:12`."""
    code = getattr(inspect.unwrap(function), "__code__", None)
    return f"{code.co_filename}:{code.co_firstlineno}" if code else repr(function)
