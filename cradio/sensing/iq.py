"""Raw IQ samples: their byte formats, and the two faults that mislead an energy detector."""

import math
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cradio.sensing.detector import SILENCE_DB


class _Format(NamedTuple):
    part: str
    zero: float
    full_scale: float


_FORMATS: Final = {
    "cu8": _Format("u1", 127.5, 127.5),
    "cs8": _Format("i1", 0, 128),
    "cs16": _Format("<i2", 0, 32768),
    "cf32": _Format("<f4", 0, 1),
}

SAMPLE_BYTES: Final = {name: 2 * np.dtype(form.part).itemsize for name, form in _FORMATS.items()}
"""The size of one complex sample, by the name of its format."""

_RAIL = 0.99  # below the top code of an 8-bit converter however its driver scales it


def decode(raw: bytes | bytearray | memoryview, form: str) -> NDArray[np.complex64]:
    """Interleaved little-endian I and Q, scaled so that each spans -1 to 1.

    A cut sample at the end is left out. For `cf32` the result shares the memory of `raw`.
    """
    part, zero, full_scale = _FORMATS[form]
    count = memoryview(raw).nbytes // SAMPLE_BYTES[form]
    parts = np.frombuffer(raw, part, 2 * count).astype(np.float32, copy=False)
    if zero:
        parts -= zero
    if full_scale != 1:
        parts *= 1 / full_scale
    return parts.view(np.complex64)


def clipping_ratio(samples: NDArray[np.complex64]) -> float:
    """The share of I and Q values at full scale or beyond. Clipping raises every channel."""
    parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
    return int(np.count_nonzero(np.abs(parts) >= _RAIL)) / max(1, parts.size)


def dc_level_db(samples: NDArray[np.complex64]) -> float:
    """The power of the samples' constant part in dBFS: the spike at a zero-IF radio's centre.

    Where it comes near the level of a channel in `EnergyDetector.at_dc`, the spike is that level.
    """
    power = abs(complex(samples.mean(dtype=np.complex128))) ** 2 if samples.size else 0.0
    return 10 * math.log10(max(power, 10 ** (SILENCE_DB / 10)))
