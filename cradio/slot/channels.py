"""Channels and their states."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError

BUSY: Final = 0
IDLE: Final = 1
UNKNOWN: Final = -1
"""No trustworthy observation. It is never taken for idle or busy."""

States: TypeAlias = NDArray[np.int8]

MAX_CHANNELS: Final = 4096
MAX_STATES: Final = 127
MAX_NAME_LENGTH: Final = 128


@dataclass(frozen=True, slots=True)
class Channel:
    name: str
    center_hz: float | None = None
    width_hz: float | None = None
    bitrate: float | None = None

    @property
    def capacity(self) -> float:
        """Bits a second while idle: the bitrate, else 1 bit/s per Hz of width, else 1 Mbit/s."""
        return self.bitrate or self.width_hz or 1e6


def check_name(name: str) -> str:
    """Refuse a name that could not be shown on one line of a table or a log."""
    if not name.strip():
        raise InputError("a name is empty; give it at least one visible character")
    if len(name) > MAX_NAME_LENGTH:
        raise InputError(f"the name {name[:20]!r}... is over {MAX_NAME_LENGTH} characters long")
    if any(unicodedata.category(char) in ("Cc", "Cs") for char in name):
        raise InputError(f"the name {name!r} holds a control character; remove it")
    return name


def check_channels(channels: Sequence[Channel]) -> None:
    """Refuse a set that is empty, too large, or whose names are invalid or come twice."""
    if not 1 <= len(channels) <= MAX_CHANNELS:
        raise InputError(f"{len(channels)} channels are given; give from 1 to {MAX_CHANNELS}")
    seen: set[str] = set()
    for channel in channels:
        if check_name(channel.name) in seen:
            raise InputError(f"two channels are named {channel.name!r}; rename one")
        seen.add(channel.name)


def name_matcher(names: Iterable[str]) -> Callable[[str], str]:
    """Returns a function that finds a name in `names`, even if its accents are encoded otherwise.

    macOS, for one, writes accents as separate characters.
    """
    exact, composed = dict.fromkeys(names), partial(unicodedata.normalize, "NFC")
    alike = {composed(name): name for name in exact}
    return lambda name: name if name in exact else alike.get(composed(name), name)
