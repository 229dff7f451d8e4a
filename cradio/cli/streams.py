"""Standard output and error, made safe once for every command and every library that prints."""

import errno
import io
import os
import sys

from cradio.errors import CradioError
from cradio.storage.terminal import printable


class _Results(io.TextIOWrapper):
    """A failed write is an expected error. Rich and Click see to a closed pipe themselves."""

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
    """Messages quote users' text. If they cannot be written, there is nobody to tell."""

    def write(self, text: str) -> int:
        try:
            super().write(printable(text))
            self.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), self.fileno())
        return len(text)


def guard() -> None:
    """Only `sys.__stderr__` can still move the cursor or set a colour on standard error."""
    for name, kind in (("stdout", _Results), ("stderr", _Messages)):
        stream = getattr(sys, name)
        if stream is not None and stream is getattr(sys, f"__{name}__"):
            raw = io.FileIO(stream.fileno(), "w", closefd=False)
            # A name may be one that the locale cannot spell.
            setattr(sys, name, kind(io.BufferedWriter(raw), stream.encoding, "backslashreplace"))
