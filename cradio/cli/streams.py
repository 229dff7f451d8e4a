"""Standard output and error, made safe once for every command and every library that prints."""

import errno
import io
import os
import sys

from cradio.errors import CradioError
from cradio.storage.terminal import printable


class _Results(io.TextIOWrapper):
    """A failed write is an expected error. Rich and Click handle a closed pipe themselves."""

    def write(self, text: str) -> int:
        try:
            count = super().write(text)
            self.flush()
        except OSError as error:
            if error.errno == errno.EPIPE:
                raise
            # What is still buffered would fail once more as the interpreter exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), self.fileno())
            raise CradioError(
                f"cannot write to standard output: {error.strerror}; send it somewhere else"
            ) from None
        return count


class _Messages(io.TextIOWrapper):
    """Escapes control characters, since messages quote users' text. A failed write is dropped."""

    def write(self, text: str) -> int:
        try:
            super().write(printable(text))
            self.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), self.fileno())
        return len(text)


def guard() -> None:
    """Replace both streams. Then only `sys.__stderr__` can move the cursor or set a colour."""
    for name, kind in (("stdout", _Results), ("stderr", _Messages)):
        stream = getattr(sys, name)
        if stream is not None and stream is getattr(sys, f"__{name}__"):
            raw = io.FileIO(stream.fileno(), "w", closefd=False)
            # A name may hold characters that the locale's encoding lacks.
            setattr(sys, name, kind(io.BufferedWriter(raw), stream.encoding, "backslashreplace"))
