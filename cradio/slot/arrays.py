"""Names for the types of NumPy arrays that several packages use."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Series: TypeAlias = NDArray[np.floating[Any]]
"""A time series: a row for each channel and a column for each slot, often in single precision."""
Integers: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
