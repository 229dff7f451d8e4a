"""Each channel's record, as an object for one channel's work and as arrays for all of them.

A formula that takes a `Math` serves both: with ARRAYS, each of its floats is an array over the
channels. The two agree to the last bit, so the number of channels changes no decision.
"""

import math
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Final, Generic, Protocol, Self, TypeVar, cast

import numpy as np

from cradio.slot.arrays import Floats

FEW: Final = 32
"""Up to this many channels, a loop over objects is quicker than NumPy."""
_MAX_OBJECTS: Final = 256


N = TypeVar("N", int, float)


class _Pick(Protocol):
    def __call__(self, a: N, b: N, /) -> N: ...


@dataclass(frozen=True, slots=True)
class Math:
    sqrt: Callable[[float], float]
    exp: Callable[[float], float]
    log: Callable[[float], float]
    power: Callable[[float, float], float]
    floor: Callable[[float], int]
    minimum: _Pick
    maximum: _Pick
    where: Callable[[bool, float, float], float]


def _each(function: Callable[..., float]) -> Callable[..., Any]:
    """Map a `math` function over arrays. On some processors NumPy's own rounds differently."""
    return lambda *arrays: np.fromiter(
        map(function, *(each.tolist() for each in arrays)), np.float64, len(arrays[0])
    )


FLOATS: Final = Math(
    math.sqrt,
    math.exp,
    math.log,
    math.pow,
    math.floor,
    minimum=lambda a, b: b if b < a else a,  # twice as quick as min
    maximum=lambda a, b: b if b > a else a,
    where=lambda condition, a, b: a if condition else b,
)
ARRAYS: Final = Math(
    np.sqrt,
    _each(math.exp),
    _each(math.log),
    _each(math.pow),
    np.floor,
    np.minimum,
    np.maximum,
    cast(Any, np.where),
)
ROUGH: Final = replace(ARRAYS, exp=np.exp, log=np.log, power=np.power)
"""A faster ARRAYS, for where the last bit does not matter."""


class Record(Protocol):
    def row(self) -> Sequence[float]: ...

    @classmethod
    def of(cls, row: Sequence[Any], ops: Math) -> Self: ...


R = TypeVar("R", bound=Record)


class Records(dict[int, R], Generic[R]):
    """Makes a channel's object on demand, and later copies its changes back into the table.

    An object is valid only until the next call of this class, even one for another channel.
    """

    def __init__(self, blank: R, channels: int) -> None:
        self.channels = channels
        self._kind = type(blank)
        self._table = np.tile(np.array(blank.row(), np.float64)[:, None], channels)

    def __missing__(self, channel: int) -> R:
        if len(self) >= _MAX_OBJECTS:
            self.table()
        self[channel] = made = self._kind.of(self._table[:, channel].tolist(), FLOATS)
        return made

    def table(self) -> Floats:
        """All records, with a column for each channel."""
        if self:
            self._table[:, list(self)] = np.array([each.row() for each in self.values()]).T
            self.clear()
        return self._table

    def each(self) -> Iterable[R]:
        return map(self.__getitem__, range(self.channels))

    def together(self) -> R:
        """One record whose fields are arrays. Changes take effect when it is given to `replace`."""
        return self._kind.of(list(self.table()), ARRAYS)

    def replace(self, together: R) -> None:
        self.clear()
        self._table = np.array(together.row(), np.float64)

    def snapshot(self) -> str:
        """The table as base64 of little-endian doubles, far quicker in JSON than numbers."""
        return b64encode(self.table().astype("<f8", copy=False).tobytes()).decode()

    def restore(self, stored: str | Sequence[R]) -> None:
        self.clear()
        if isinstance(stored, str):
            table = np.frombuffer(b64decode(stored, validate=True), "<f8")
        else:
            table = np.array([each.row() for each in stored]).T
        self._table = table.reshape(self._table.shape).astype(np.float64, order="C")

    def adopt(self, former: Self, origins: Sequence[int | None]) -> None:
        kept = {new: old for new, old in enumerate(origins) if old is not None}
        self.table()[:, list(kept)] = former.table()[:, list(kept.values())]
