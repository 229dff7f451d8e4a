"""A CSV file that grows by whole lines, through crashes, full disks and log rotation."""

import codecs
import contextlib
import fcntl
import os
import stat
from pathlib import Path

from cradio.errors import InputError, file_error

_LONGEST_LINE = 4096


def write_whole(fd: int, data: bytes) -> None:
    """Append the data. If this raises, a regular file is as it was before."""
    written = 0
    try:
        while written < len(data):
            written += os.write(fd, data[written:])
    except OSError:
        with contextlib.suppress(OSError):
            os.ftruncate(fd, os.fstat(fd).st_size - written)
        raise


class AppendFile:
    def __init__(self, path: Path, header: str, *, append: bool, notices: list[str]) -> None:
        """Without `append` an existing file is emptied. One with another header is refused."""
        self._path = path
        self._header = header.encode()
        self._notices = notices
        try:
            self._fd = self._open(append)
        except OSError as error:
            raise file_error("write", path, error) from None

    def _open(self, append: bool) -> int:
        # Without O_NONBLOCK, opening a pipe that nobody reads would hang instead of failing.
        special = self._path.exists() and not self._path.is_file()
        access = os.O_WRONLY if special else os.O_RDWR
        fd = os.open(self._path, access | os.O_CREAT | os.O_APPEND | os.O_NONBLOCK, 0o666)
        try:
            os.set_blocking(fd, True)
            self._regular = stat.S_ISREG(os.fstat(fd).st_mode)
            self._needs_header = not self._regular
            if self._regular:
                self._take_over(fd, append)
        except BaseException:
            os.close(fd)
            raise
        return fd

    def _take_over(self, fd: int, append: bool) -> None:
        try:
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{self._path} is being written by another cradio; name another file"
            ) from None
        head = os.pread(fd, _LONGEST_LINE, 0).removeprefix(codecs.BOM_UTF8)
        first_line = head.partition(b"\n")[0].rstrip(b"\r")
        if first_line != self._header and not self._header.startswith(head):
            raise InputError(
                f"{self._path} exists and does not start with {self._header.decode()}; "
                "it was left as it is: name another file"
            )
        if not append or first_line != self._header:
            os.ftruncate(fd, 0)
        elif self._end_last_line(fd):
            self._notices.append(f"the last line of {self._path} was cut short and was removed")

    def _end_last_line(self, fd: int) -> bool:
        """Let the file end in a whole line. Returns whether a truncated line was removed."""
        size = os.fstat(fd).st_size
        last = os.pread(fd, _LONGEST_LINE, max(0, size - _LONGEST_LINE)).rpartition(b"\n")[2]
        if not last:
            return False
        if last.count(b",") >= self._header.count(b","):
            os.write(fd, b"\n")  # no field is lacking: an editor has dropped the newline
            return False
        os.ftruncate(fd, size - len(last))
        return True

    def write(self, lines: str) -> None:
        """This blocks. If it raises, a regular file is as it was before."""
        if self._regular and self._rotated():
            fd = self._open(append=True)
            os.close(self._fd)
            self._fd = fd
        size = os.fstat(self._fd).st_size
        data = lines.encode()
        if self._needs_header or (self._regular and not size):
            data = self._header + b"\n" + data
            self._needs_header = False
        write_whole(self._fd, data)

    def _rotated(self) -> bool:
        try:
            return not os.path.samestat(self._path.stat(), os.fstat(self._fd))
        except FileNotFoundError:
            return True

    def close(self) -> None:
        with contextlib.suppress(OSError):  # pipes and terminals cannot sync
            os.fsync(self._fd)
        os.close(self._fd)
