"""The picture of `cradio inspect`: the waterfall, the states, and the levels' histogram."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from cradio.plots.canvas import BUSY_COLOUR, MARK_COLOUR, Canvas, height_for, idle_flags
from cradio.plots.strip import Strip
from cradio.slot.blocks import Block
from cradio.traces import Trace

_STEPS_PER_DB = 20
_LARGEST_DB = 1000
_BARS = 120


class RecordingPlot:
    def __init__(self, canvas: Canvas, trace: Trace) -> None:
        self._canvas, self._trace = canvas, trace
        self._states, self._levels = Strip(len(trace.channels)), Strip(len(trace.channels))
        self._histogram: Counter[int] = Counter()
        self._overflows = 0

    def add(self, block: Block) -> None:
        self._states.add(idle_flags(block.states))
        if (levels := block.levels_db) is not None:
            self._levels.add(levels.clip(-_LARGEST_DB, _LARGEST_DB))
            self._overflows += int(np.count_nonzero(levels >= _LARGEST_DB))
            steps = np.round(levels[np.abs(levels) < _LARGEST_DB] * _STEPS_PER_DB).astype(int)
            values, counts = np.unique(steps, return_counts=True)
            self._histogram.update(dict(zip(values.tolist(), counts.tolist(), strict=True)))

    def save(self) -> None:
        canvas, trace = self._canvas, self._trace
        names = [channel.name for channel in trace.channels]
        height = height_for(len(names))
        title = f"{Path(trace.name).name}: {self._states.slots:,} slots, as {trace.format}"
        if trace.threshold_db is None:
            (states,) = canvas.rows(title, [height])
        else:
            waterfall, states, histogram = canvas.rows(title, [height, height, 2.2])
            low, high = self._draw_histogram(histogram, trace.threshold_db)
            label = f"level, {trace.unit}"
            canvas.heat_map(
                waterfall, self._levels, names, label, cmap="viridis", vmin=low, vmax=high
            )
            waterfall.set_title("Waterfall", loc="left")
        canvas.states(states, self._states, names)
        states.set_title("States", loc="left")
        canvas.save()

    def _draw_histogram(self, axes: Any, threshold_db: float) -> tuple[float, float]:
        """Returns the lowest and the highest level."""
        steps = np.array(sorted(self._histogram) or [round(threshold_db * _STEPS_PER_DB)])
        # Levels are quantised. Unless each bar spans a whole number of steps, bars look uneven.
        grain = int(np.gcd.reduce(np.diff(steps), initial=0)) or 1
        width = grain * (1 + int(steps[-1] - steps[0]) // (grain * _BARS))
        edges = (np.arange(steps[0], steps[-1] + width + 1, width) - grain / 2) / _STEPS_PER_DB
        if self._histogram:
            counts = [self._histogram[step] for step in steps.tolist()]
            axes.hist(steps / _STEPS_PER_DB, edges, weights=counts, log=True, color=BUSY_COLOUR)
        label = f"threshold, {threshold_db:g} {self._trace.unit}"
        axes.axvline(threshold_db, color=MARK_COLOUR, label=label)
        axes.legend()
        axes.set(xlabel=f"level, {self._trace.unit}", ylabel="count")
        beyond = f" ({self._overflows:,} more are too strong to measure)" if self._overflows else ""
        axes.set_title(f"Levels of all channels{beyond}", loc="left")
        return edges[0], edges[-1]
