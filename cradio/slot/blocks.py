"""Runs of consecutive slots, as recordings and simulations hand them out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cradio.slot.channels import States


@dataclass(frozen=True, slots=True)
class Block:
    """Its arrays have a row for each slot and a column for each channel."""

    first_slot: int
    """The slot of the first row. Slots count from 1."""
    states: States
    """The states as sensed; UNKNOWN where there is no data."""
    levels_db: NDArray[np.float32] | None = None
    """The levels behind the states, where there are any; NaN where there is no data."""
    truth: States | None = None
    """The real states, where a simulation adds sensing errors."""
    best_mean: float | None = None
    """The highest mean reward of any channel in these slots, where the model is known."""
    bookmark: Any = None
    """JSON data from which its producer can start again at this block."""
