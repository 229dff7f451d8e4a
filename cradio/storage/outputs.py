"""Reports and plots as files: checked before the work, and replaced only when whole."""

import codecs
import contextlib
import errno
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from cradio.errors import InputError, file_error


def check_outputs(paths: Sequence[Path], source: Path | None) -> None:
    """Refuse now what would fail, or destroy the input, after minutes of work."""
    for index, path in enumerate(paths):
        try:
            if any(_same(path, other) for other in (source, *paths[:index]) if other):
                raise InputError(f"{path} is named twice in the command; write to another file")
            if path.is_dir():
                raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
            if path.exists() and not os.access(path, os.W_OK):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
            if not _is_stream(path):
                tempfile.TemporaryFile(dir=_real(path).parent).close()
        except OSError as error:
            raise file_error("write", path, error) from None


def check_replaceable(path: Path, start: str, kind: str) -> None:
    """A file is replaced only by one of its own kind, which begins with `start`.

    Comparing names is not enough: a recording may come in on standard input, or be one of a pair
    of files.
    """
    try:
        if not path.is_file():
            return
        with path.open("rb") as file:
            head = file.read(4096).removeprefix(codecs.BOM_UTF8)
    except OSError as error:
        raise file_error("write", path, error) from None
    if head.strip() and not head.lower().startswith(start.encode().lower()):
        raise InputError(
            f"{path} exists and is not {kind}; it was left as it is: name another file"
        )


def write_output(path: Path, content: str | bytes) -> None:
    data = content.encode(errors="replace") if isinstance(content, str) else content
    target = _real(path)
    draft = target.with_name(f".cradio-{os.getpid()}.tmp")
    try:
        if _is_stream(path):
            path.write_bytes(data)
        else:
            draft.write_bytes(data)
            draft.replace(target)
    except OSError as error:
        raise file_error("write", path, error) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _is_stream(path: Path) -> bool:
    return path.exists() and not path.is_file()


def _same(one: Path, other: Path) -> bool:
    return one.samefile(other) if one.exists() and other.exists() else _real(one) == _real(other)
