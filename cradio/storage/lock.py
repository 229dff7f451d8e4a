"""An exclusive lock on a path. A plain flock would stay with the file if that were replaced."""

import fcntl
import os
from pathlib import Path


class FileLock:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._fd: int | None = None

    def take(self, *, create: bool = False) -> None:
        """Take it, again if the file was replaced. Raises BlockingIOError if it is held."""
        while not self._is_held():
            self._hold(_locked(self._path, os.O_CREAT if create else 0))

    def replace_with(self, draft: Path) -> None:
        """Rename `draft` to the path, without leaving the path unlocked at any moment."""
        fd = _locked(draft, 0)
        try:
            draft.replace(self._path)
        except OSError:
            os.close(fd)
            raise
        self._hold(fd)

    def release(self) -> None:
        self._hold(None)

    def _hold(self, fd: int | None) -> None:
        before, self._fd = self._fd, fd
        if before is not None:
            os.close(before)

    def _is_held(self) -> bool:
        try:
            return self._fd is not None and os.path.samestat(self._path.stat(), os.fstat(self._fd))
        except FileNotFoundError:
            return False


def is_locked(path: Path) -> bool:
    try:
        os.close(_locked(path, 0))
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _locked(path: Path, flags: int) -> int:
    fd = os.open(path, os.O_RDWR | os.O_NONBLOCK | flags, 0o666)  # NFS locks only for writers
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(fd)
        raise
    return fd
