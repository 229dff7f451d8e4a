"""The control socket's protocol: one line of JSON each way, with a connection for each request.

    {"command": "block", "channel": "a", "seconds": 1800}
    {"status": 0, "lines": ["a is blocked until 2026-12-22 14:30:00 CET"]}

`status` is the exit status of `cradio ctl`. The reply to the command `status` also has `summary`.
"""

import json
import os
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Final

from cradio.errors import CradioError, InputError

MAX_REQUEST_BYTES: Final = 8192
LONGEST_BLOCK_SECONDS: Final = 3653 * 86400
TIMEOUT_SECONDS: Final = {"status": 10, "reload": 180}
USUAL_TIMEOUT_SECONDS: Final = 45
_LONGEST_ADDRESS = 100


@contextmanager
def address(path: Path) -> Iterator[str]:
    """A name for the socket that fits an address, which is far shorter than a path may be."""
    if len(os.fsencode(path)) <= _LONGEST_ADDRESS or not hasattr(os, "O_PATH"):
        yield str(path)
        return
    folder = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


def ask(path: Path, request: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the daemon's reply. A refusal is raised as an error with its exit status."""
    timeout = TIMEOUT_SECONDS.get(request["command"], USUAL_TIMEOUT_SECONDS)
    line = json.dumps(request).encode() + b"\n"
    if len(line) > MAX_REQUEST_BYTES:
        raise InputError("no channel or link has so long a name")
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(timeout)
        try:
            with address(path) as name:
                connection.connect(name)
        except PermissionError:
            raise CradioError(f"{path} is another user's; run this as that user or root") from None
        except OSError as error:
            raise CradioError(
                f"no daemon answers on {path} ({error.strerror or error}); "
                "check that cradio runs, and was started with this control.socket"
            ) from None
        try:
            connection.sendall(line)
            with connection.makefile("rb") as replies:
                reply: dict[str, Any] = json.loads(replies.readline())
            status, lines = reply["status"], reply["lines"]
        except (OSError, ValueError, LookupError, TypeError) as error:
            how = f"in {timeout} s" if isinstance(error, TimeoutError) else "before it hung up"
            raise CradioError(
                f"the daemon on {path} did not answer {how}; "
                "cradio ctl status shows whether the command took effect"
            ) from None
    if status:
        raise (InputError if status == InputError.exit_status else CradioError)("\n".join(lines))
    return reply
