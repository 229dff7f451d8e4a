"""Turns a user's recording into the incumbents of a scene."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import cradio
from cradio.errors import InputError
from testbed import scene


def load(path: Path, slots: int, options: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    """The recording as `Scene` takes it, and notices of whatever was assumed or left out."""
    band = cradio.read(path, slots=slots + 1, **options)
    names, notices = band.channels[: len(scene.CHANNELS)], list(band.notices)
    if len(names) < len(scene.LINKS):
        raise InputError(
            f"{path} has one channel, but the testbed's two links need at least two; "
            "divide its band with --channels"
        )
    states = band.states[:, : len(names)]
    if len(names) < len(band.channels):
        notices.append(
            f"only the first {len(names)} of its {len(band.channels):,} channels are played "
            f"({names[0]} to {names[-1]}); choose others with --channels"
        )
    if len(states) < slots:
        notices.append(f"it has only {len(states):,} slots, so it is played again and again")
    if unknown := np.count_nonzero(states < 0):
        notices.append(f"{unknown:,} unknown states are played as busy")
    return ["".join(np.where(column > 0, "1", "0")) for column in states.T], notices
