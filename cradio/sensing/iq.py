"""Raw IQ samples: their byte formats, and the faults that mislead an energy detector."""

import re
from dataclasses import dataclass
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError

CLIPPING_LIMIT: Final = 0.01
"""The share of clipped values above which levels are not to be trusted."""
_STUCK_PARTS, _SHORTEST_STUCK_PART = 16, 64
_RAIL = 0.99  # below the top code of an 8-bit converter however its driver scales it


@dataclass(frozen=True, slots=True)
class Datatype:
    part: np.dtype[Any]
    """The type of I and of Q, which are interleaved."""
    is_complex: bool = True

    @property
    def sample_bytes(self) -> int:
        return self.part.itemsize * (1 + self.is_complex)

    @property
    def has_rails(self) -> bool:
        return self.part.kind != "f"

    def decode(self, raw: bytes | bytearray | memoryview) -> NDArray[np.complex64]:
        """Integers are scaled so that I and Q each span -1 to 1; 127.5 is the zero of `cu8`.

        A cut sample at the end is left out. For `cf32_le` the result shares the memory of `raw`.
        """
        count = memoryview(raw).nbytes // self.sample_bytes * (1 + self.is_complex)
        with np.errstate(over="ignore", invalid="ignore"):
            parts = np.frombuffer(raw, self.part, count).astype(np.float32, copy=False)
            if self.has_rails:
                full_scale = 2.0 ** (8 * self.part.itemsize - 1)
                if self.part.kind == "u":
                    full_scale -= 0.5
                    parts -= full_scale
                parts *= 1 / full_scale
            return parts.view(np.complex64) if self.is_complex else parts.astype(np.complex64)


def datatype(name: str) -> Datatype:
    """By the name that SigMF gives it, such as `cu8`, `ci16_le` or `rf32_be`."""
    found = re.fullmatch(r"([cr])(?:(f)(32|64)|([iu])(8|16|32))(_le|_be)?", name.strip().lower())
    if not found:
        raise InputError(f"{name[:40]!r} is not a type of sample, such as cf32_le, ci16_le or cu8")
    kind, bits = found[2] or found[4], int(found[3] or found[5])
    order = ">" if found[6] == "_be" else "<"
    return Datatype(np.dtype(f"{order}{kind}{bits // 8}"), found[1] == "c")


CU8: Final = datatype("cu8")
CF32: Final = datatype("cf32_le")


def clipping_ratios(windows: NDArray[np.complex64]) -> NDArray[np.float64]:
    """Each row's share of I and Q values at full scale or beyond. Clipping raises every channel."""
    parts = np.ascontiguousarray(windows, np.complex64).view(np.float32)
    if parts.max() < _RAIL and parts.min() > -_RAIL:
        return np.zeros(len(parts))
    return np.asarray(np.count_nonzero(np.abs(parts) >= _RAIL, axis=1) / parts.shape[1])


def stuck(windows: NDArray[np.complex64]) -> NDArray[np.bool_]:
    """Which rows hold one value for longer than noise allows: an eighth of a long row is enough.

    Such a gap lowers every level of its row, so a busy channel could read idle.
    """
    rows, size = windows.shape
    parts = min(_STUCK_PARTS, max(1, size // _SHORTEST_STUCK_PART))
    pieces = windows[:, : size - size % parts].reshape(rows, parts, -1)
    return np.asarray((pieces == pieces[:, :, :1]).all(axis=2).any(axis=1))
