"""The spectrum that a radio hears, with the channels and their thresholds over it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cradio.errors import InputError
from cradio.plots.canvas import BUSY_COLOUR, MARK_COLOUR, UNKNOWN_COLOUR, Canvas
from cradio.sensing.detector import places
from cradio.sensing.survey import Survey
from cradio.settings.units import format_si
from cradio.slot.channels import Channel

_MOST_PANELS, _MOST_LABELS = 6, 16
_CHANNEL_COLOURS = {"idle": "#d3f0d8", "busy": "#fbd9cc", "unknown": UNKNOWN_COLOUR}


class SpectrumPlot:
    def __init__(self, path: Path, settings_file: Path) -> None:
        self._canvas = Canvas(path, settings_file)

    def draw(
        self, surveys: Sequence[Survey], channels: Sequence[Channel], states: Sequence[str]
    ) -> None:
        """Each tuning gets a panel, unless there are so many that neighbours must share one."""
        if not surveys:
            raise InputError("a noiseless stream is not calibrated, so it has no spectrum to draw")
        groups = np.array_split(np.arange(len(surveys)), min(len(surveys), _MOST_PANELS))
        height = 4.5 if len(groups) == 1 else 2.6
        panels = self._canvas.rows("What the radio heard as it calibrated", [height] * len(groups))
        legend: dict[str, Any] = {}
        for axes, group in zip(panels, groups, strict=True):
            labelled = sum(len(surveys[index].channels) for index in group) <= _MOST_LABELS
            for index in group:
                _draw_spectrum(axes, surveys[index])
                _draw_channels(axes, surveys[index], channels, states, labelled=labelled)
            axes.set_xlabel("MHz")
            axes.set_ylabel(f"dBFS in {format_si(surveys[group[0]].bin_hz, 'Hz', 3)}")
            axes.ticklabel_format(axis="x", useOffset=False)
            axes.margins(x=0, y=0.15)
            handles, labels = axes.get_legend_handles_labels()
            legend |= dict(zip(labels, handles, strict=True))
        self._canvas.figure.legend(
            legend.values(), legend.keys(), loc="outside lower center", ncols=4, frameon=False
        )
        self._canvas.save()


def _draw_spectrum(axes: Any, survey: Survey) -> None:
    megahertz = survey.frequencies_hz / 1e6
    axes.plot(megahertz, survey.max_hold_db, color="#9fb1c4", linewidth=0.7, label="max hold")
    axes.plot(megahertz, survey.mean_db, color=BUSY_COLOUR, linewidth=1.2, label="mean")
    if survey.baseline_db is not None:
        axes.plot(megahertz, survey.baseline_db, color="#2b8a3e", linewidth=0.8, label="baseline")
    if (out := survey.left_out).any():
        axes.plot(megahertz[out], survey.mean_db[out], "kx", markersize=4, label="left out")


def _draw_channels(
    axes: Any, survey: Survey, channels: Sequence[Channel], states: Sequence[str], *, labelled: bool
) -> None:
    centers, widths = places([channels[index] for index in survey.channels])
    lows, highs = (centers - widths / 2) / 1e6, (centers + widths / 2) / 1e6
    across = axes.get_xaxis_transform()
    for state, colour in _CHANNEL_COLOURS.items():
        if (chosen := np.array([states[index] == state for index in survey.channels])).any():
            spans = list(zip(lows[chosen], (highs - lows)[chosen], strict=True))
            style = {"facecolor": colour, "edgecolor": "white", "zorder": 0}
            axes.broken_barh(spans, (0, 1), transform=across, label=f"{state} channel", **style)
    for levels, line, label in (
        (survey.thresholds_db, "solid", "threshold for the whole channel"),
        (survey.narrow_thresholds_db, "dashed", "threshold for a narrow signal"),
    ):
        if not np.isnan(levels).all():
            axes.hlines(levels, lows, highs, MARK_COLOUR, line, label=label, zorder=3)
    for index, center in zip(survey.channels, centers / 1e6, strict=True) if labelled else ():
        name = channels[index].name[:24]
        axes.text(center, 0.98, name, transform=across, ha="center", va="top", parse_math=False)
