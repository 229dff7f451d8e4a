"""Saves, restores and migrates the parts of the forecaster, whose state is mostly arrays."""

from base64 import b64decode, b64encode
from collections.abc import Mapping
from copy import deepcopy
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cradio.slot.arrays import Integers


class KeptChannels(NamedTuple):
    """The channels that remain after the list of channels changes: their new and old indices."""

    new: Integers
    old: Integers


class Checkpointed:
    """A subclass lists its state in three tables, each from checkpoint key to attribute name.

    The keys are part of the checkpoint format and must not change. The attributes may be renamed.
    """

    CHANNEL_KEYS: ClassVar[Mapping[str, str]] = {}
    """Arrays with a row for each channel."""
    OTHER_KEYS: ClassVar[Mapping[str, str]] = {}
    """Other arrays, and JSON data."""
    PART_KEYS: ClassVar[Mapping[str, str]] = {}
    """Attributes that are `Checkpointed` themselves."""

    def snapshot(self) -> dict[str, Any]:
        own = {key: _pack(getattr(self, name)) for key, name in self._own_keys().items()}
        return own | {key: getattr(self, name).snapshot() for key, name in self.PART_KEYS.items()}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        for key, name in self._own_keys().items():
            if isinstance(fresh := getattr(self, name), np.ndarray):
                setattr(self, name, _unpack(snapshot[key], fresh))
            else:
                setattr(self, name, deepcopy(snapshot[key]))
        for key, name in self.PART_KEYS.items():
            getattr(self, name).restore(snapshot[key])

    def adopt(self, former: Self, kept: KeptChannels) -> None:
        """Copy the state of `former`. Where two arrays differ in size, their common start is kept.

        Their widths differ when the number of channels changes how many features each one gets.
        """
        for key, name in self._own_keys().items():
            mine, theirs = getattr(self, name), getattr(former, name)
            if not isinstance(mine, np.ndarray):
                setattr(self, name, deepcopy(theirs))
                continue
            common = [slice(min(sizes)) for sizes in zip(mine.shape, theirs.shape, strict=True)]
            if key in self.CHANNEL_KEYS:
                columns = (slice(None), *common[1:])
                mine[columns][kept.new] = theirs[columns][kept.old]
            else:
                mine[tuple(common)] = theirs[tuple(common)]
        for name in self.PART_KEYS.values():
            getattr(self, name).adopt(getattr(former, name), kept)

    def _own_keys(self) -> dict[str, str]:
        return {**self.CHANNEL_KEYS, **self.OTHER_KEYS}


def _pack(value: object) -> object:
    """An array becomes the base64 text of its little-endian bytes."""
    if not isinstance(value, np.ndarray):
        return deepcopy(value)
    return b64encode(value.astype(value.dtype.newbyteorder("<"), copy=False).tobytes()).decode()


def _unpack(text: str, like: NDArray[Any]) -> NDArray[Any]:
    flat = np.frombuffer(b64decode(text, validate=True), like.dtype.newbyteorder("<"))
    return flat.astype(like.dtype).reshape(-1, *like.shape[1:])
