"""Expected failures. The commands print these as a message, never as a traceback."""

import difflib
import importlib
import shlex
import sys
from collections.abc import Iterable
from os import PathLike
from types import ModuleType


class CradioError(Exception):
    """A failure while running. The message gives the cause and how to fix it."""

    exit_status = 1


class InputError(CradioError, ValueError):
    """Bad usage, settings or input: something that the user can fix."""

    exit_status = 2


def unknown(what: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one if any is near."""
    names = {each.lower(): each for each in known}
    for near in difflib.get_close_matches(name.lower(), names, n=1):
        return InputError(f"unknown {what} {name!r}; did you mean {names[near]!r}?")
    if not names:
        return InputError(f"unknown {what} {name!r}; none is expected here")
    listed = ", ".join(list(names.values())[:24]) + (", ..." if len(names) > 24 else "")
    return InputError(f"unknown {what} {name!r}; choose from {listed}")


def file_error(verb: str, path: str | PathLike[str], error: OSError) -> InputError:
    """The error for a file that could not be read or written; `verb` says which."""
    remedies: dict[type[OSError], str] = {
        FileNotFoundError: "check the path, and that its folder exists",
        PermissionError: "check its permissions and those of its folder",
        IsADirectoryError: "name a file, not a folder",
    }
    remedy = remedies.get(type(error), "check the path and the disk")
    return InputError(f"cannot {verb} {path}: {error.strerror or error}; {remedy}")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module that only an optional extra brings."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs the {extra!r} extra ({error}); "
            f'run: {shlex.quote(sys.executable)} -m pip install "cradio[{extra}]"'
        ) from error
