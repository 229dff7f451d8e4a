"""Saves, restores and carries over the parts of the forecaster, which are mostly arrays."""

from base64 import b64decode, b64encode
from collections.abc import Mapping
from copy import deepcopy
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cradio.slot.arrays import Integers


class Kept(NamedTuple):
    """The channels that outlive a change of the list of channels: their new and old indices."""

    new: Integers
    old: Integers


class Stored:
    """A part that names the attributes which hold what it has learned."""

    by_channel: ClassVar[tuple[str, ...]] = ()
    """Arrays with the channels down their first axis."""
    shared: ClassVar[tuple[str, ...]] = ()
    """Other arrays, and JSON data."""
    parts: ClassVar[tuple[str, ...]] = ()
    """Other `Stored` objects."""

    def snapshot(self) -> dict[str, Any]:
        own = {name: _pack(getattr(self, name)) for name in (*self.by_channel, *self.shared)}
        return own | {name: getattr(self, name).snapshot() for name in self.parts}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        for name in (*self.by_channel, *self.shared):
            fresh, stored = getattr(self, name), snapshot[name]
            if isinstance(fresh, np.ndarray):
                setattr(self, name, _unpack(stored, fresh))
            else:
                setattr(self, name, deepcopy(stored))
        for name in self.parts:
            getattr(self, name).restore(snapshot[name])

    def adopt(self, former: Self, kept: Kept) -> None:
        """Arrays may differ in width, as more channels get fewer features: their start is kept."""
        for name in (*self.by_channel, *self.shared):
            mine, theirs = getattr(self, name), getattr(former, name)
            if not isinstance(mine, np.ndarray):
                setattr(self, name, deepcopy(theirs))
                continue
            common: Any = [
                slice(min(sizes)) for sizes in zip(mine.shape, theirs.shape, strict=True)
            ]
            if name in self.by_channel:
                mine[:, *common[1:]][kept.new] = theirs[:, *common[1:]][kept.old]
            else:
                mine[*common] = theirs[*common]
        for name in self.parts:
            getattr(self, name).adopt(getattr(former, name), kept)


def _pack(value: object) -> object:
    """An array becomes the base64 text of its little-endian bytes."""
    if not isinstance(value, np.ndarray):
        return deepcopy(value)
    return b64encode(value.astype(value.dtype.newbyteorder("<"), copy=False).tobytes()).decode()


def _unpack(text: str, like: NDArray[Any]) -> NDArray[Any]:
    flat = np.frombuffer(b64decode(text, validate=True), like.dtype.newbyteorder("<"))
    return flat.astype(like.dtype).reshape(-1, *like.shape[1:])
