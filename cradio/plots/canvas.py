"""What the pictures share: the figure, a map of channels over slots, and the file."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError, import_extra
from cradio.plots.strip import Strip
from cradio.slot.channels import UNKNOWN, States
from cradio.storage.outputs import check_outputs, write_output

BUSY_COLOUR, IDLE_COLOUR, UNKNOWN_COLOUR = "#39506b", "#f4f8fb", "#d9b8d4"
MARK_COLOUR = "#e8590c"
_ENDINGS = ("png", "svg", "pdf")
_MOST_LABELS = 24


def idle_flags(states: States) -> NDArray[np.float32]:
    return np.where(states == UNKNOWN, np.float32("nan"), states)


class Canvas:
    """It is made before the work starts, so that a missing extra or folder is found in time."""

    def __init__(self, path: Path, source: Path | None) -> None:
        self._path, self._ending = path, path.suffix.lower().lstrip(".") or "png"
        if self._ending not in _ENDINGS:
            raise InputError(f"cannot draw {path}; end its name in .png, .svg or .pdf")
        check_outputs([path], source)
        self.figure: Any = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
        self._matplotlib = import_extra("matplotlib", "plot")

    def rows(self, title: str, heights: Sequence[float]) -> list[Any]:
        """Axes one above the other, with their heights in inches."""
        self.figure.set_size_inches(11, sum(heights) + 0.6)
        self.figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
        grid = self.figure.subplots(len(heights), height_ratios=heights, squeeze=False)
        return list(grid[:, 0])

    def heat_map(
        self, axes: Any, strip: Strip, names: Sequence[str], label: str, **how: Any
    ) -> None:
        colours = self._matplotlib.colormaps.get_cmap(how.pop("cmap"))
        means = strip.means()
        image = axes.imshow(
            means,
            aspect="auto",
            origin="lower",
            interpolation="nearest",
            extent=(0.5, means.shape[1] * strip.slots_per_column + 0.5, -0.5, len(names) - 0.5),
            cmap=colours.with_extremes(bad=UNKNOWN_COLOUR),
            **how,
        )
        ticks = range(0, len(names), -(-len(names) // _MOST_LABELS))
        axes.set_yticks(ticks, [names[each][:24] for each in ticks], parse_math=False, fontsize=8)
        self.slot_axis(axes, strip.slots)
        if np.isnan(means).any():
            axes.set_title("pink: no data", loc="right", fontsize=9)
        self.figure.colorbar(image, ax=axes, label=label, pad=0.01)

    def states(self, axes: Any, strip: Strip, names: Sequence[str]) -> None:
        colours = self._matplotlib.colors.LinearSegmentedColormap.from_list(
            "states", [BUSY_COLOUR, IDLE_COLOUR]
        )
        each = strip.slots_per_column
        label = "0 busy, 1 idle" if each == 1 else f"idle share of {each:,} slots"
        self.heat_map(axes, strip, names, label, cmap=colours, vmin=0, vmax=1)

    def slot_axis(self, axes: Any, slots: int) -> None:
        axes.set_xlim(0.5, slots + 0.5)
        axes.set_xlabel("slot")
        axes.xaxis.set_major_locator(self._matplotlib.ticker.MaxNLocator(8, integer=True))
        axes.xaxis.set_major_formatter("{x:,.0f}")

    def save(self) -> None:
        picture = io.BytesIO()
        with warnings.catch_warnings(action="ignore"):  # it warns of letters that the font lacks
            self.figure.savefig(picture, format=self._ending, dpi=120)
        write_output(self._path, picture.getvalue())


def height_for(channels: int) -> float:
    return min(1.6 + 0.14 * channels, 4.5)
