"""The topic `run`, by which the runs of one node know of each other.

{"run": "5c1e09a7b2d4", "state": "running", "seconds": 0.98, "until": 1797850001.23,
 "boot": "9f2c1d0e", "monotonic": 5821.44}

The retained message is the record of the run that last had the node's name. Its grants end within
`seconds` of the writing: at the Unix time `until`, or at `monotonic` on a host whose boot has the
id `boot`. A run that wants the name first sends `asking` or `returning`, which is not retained.
"""

import contextlib
import hashlib
import math
import time
from functools import cache
from pathlib import Path
from typing import Any, Final, Literal, NamedTuple, TypeAlias

from cradio.control.clock import LONGEST_SLOT
from cradio.engine.sensors.messages import RejectedError
from cradio_adapters.mqtt.fields import as_object, encode, optional_number, run_of

State: TypeAlias = Literal["asking", "returning", "starting", "running", "stopped"]

MAX_CLOCK_ERROR_SECONDS: Final = 60.0
"""How far another host's clock may be from ours. It matters only for grants that last longer."""
_MAX_BYTES = 4096


class Record(NamedTuple):
    run: str
    state: str
    seconds_left: float
    """How much longer that run's grants may last, from when this was read."""


@cache
def _boot() -> str | None:
    with contextlib.suppress(OSError):
        return hashlib.sha256(Path("/proc/sys/kernel/random/boot_id").read_bytes()).hexdigest()[:16]
    return None


def write_record(run: str, state: State, grants_end: float = -math.inf) -> bytes:
    """`grants_end` is on the monotonic clock."""
    now = time.monotonic()
    seconds = max(grants_end - now, 0.0)
    times = {"seconds": seconds, "until": time.time() + seconds, "monotonic": now + seconds}
    return encode({"run": run, "state": state, "boot": _boot(), **times}).encode()


def read_fields(payload: bytes) -> dict[str, Any]:
    """Empty for anything but a small JSON object."""
    with contextlib.suppress(RejectedError):
        return as_object(payload) if len(payload) <= _MAX_BYTES else {}
    return {}


def read_record(payload: bytes) -> Record | None:
    fields = read_fields(payload)
    run, state = run_of(fields), fields.get("state")
    seconds, until = (optional_number(fields.get(key)) for key in ("seconds", "until"))
    if run is None or not isinstance(state, str) or seconds is None or until is None:
        return None
    left = max(until - time.time(), 0.0)
    monotonic = optional_number(fields.get("monotonic"))
    if _boot() and fields.get("boot") == _boot() and monotonic is not None:
        left = max(left, monotonic - time.monotonic())
    else:
        left += MAX_CLOCK_ERROR_SECONDS
    return Record(run, state, min(left, seconds, LONGEST_SLOT))
