"""Errors that point at the line of a policy's own code that caused them."""

import dis
import inspect
import traceback
from collections.abc import Collection, Iterator
from types import FunctionType

from cradio.errors import CradioError, InputError
from cradio.settings.hooks import location


def describe(error: BaseException, files: Collection[str]) -> tuple[str | None, str]:
    """The innermost line of `files` that the error passed through, and the error in words.

    The line reads like `mine.py:12`, and is None if the error passed through none of them.
    """
    if isinstance(error, SyntaxError) and error.filename:
        return f"{error.filename}:{error.lineno or 1}", f"{type(error).__name__}: {error.msg}"
    cause = f"{type(error).__name__}: {error}".removesuffix(": ")
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if frame.filename in files:
            code = f"\n    {frame.line}" if frame.line else ""
            return f"{frame.filename}:{frame.lineno}", cause + code
    return None, cause


def raised(kind: type, method: str, error: BaseException) -> CradioError:
    """The error for an exception from a method of the policy class `kind`. Raise it `from` that."""
    line, cause = describe(error, {each.__code__.co_filename for each in _functions(kind)})
    failure = InputError if isinstance(error, InputError) else CradioError
    return failure(
        f"{line or location(getattr(kind, method))}: {kind.__name__}.{method} raised {cause}"
    )


def returned(kind: type, method: str, what: str, wanted: str) -> CradioError:
    """The error for a method that returned `what` in place of `wanted`.

    The method's frame is gone by now, so this names every line that it may have returned from.
    """
    function = inspect.unwrap(getattr(kind, method))
    place, lines = location(function), _return_lines(function)
    if len(lines) == 1:
        place = f"{function.__code__.co_filename}:{lines[0]}"
    elif lines:
        what += f" at line {' or '.join(map(str, lines))}"
    return CradioError(
        f"{place}: {kind.__name__}.{method} returned {what}; it must return {wanted}"
    )


def _return_lines(function: object) -> list[int]:
    if not inspect.isfunction(function):
        return []
    returns = (each for each in dis.get_instructions(function) if each.opname.startswith("RETURN"))
    return sorted(
        {each.positions.lineno for each in returns if each.positions and each.positions.lineno}
    )


def _functions(kind: type) -> Iterator[FunctionType]:
    """The methods of the class and its bases, but not those of cradio's own classes."""
    for base in kind.__mro__:
        if base is kind or base.__module__.partition(".")[0] != "cradio":
            for member in vars(base).values():
                if callable(member) and inspect.isfunction(function := inspect.unwrap(member)):
                    yield function
