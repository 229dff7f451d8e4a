"""The picture of `cradio replay`: the policy's path over the occupancy, and its regret."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cradio.control.context import Context
from cradio.control.sink import Sink
from cradio.plots.canvas import MARK_COLOUR, Canvas, height_for, idle_flags
from cradio.plots.strip import Strip
from cradio.scoring.regret import HindsightRegret
from cradio.slot.channels import UNKNOWN, States
from cradio.slot.messages import Decision, Missed, Observation
from cradio.slot.spectrum import Spectrum

_BATCH_SLOTS = 1024
_MOST_POINTS = 2048
_LINK_COLOURS = (MARK_COLOUR, "#2fb344", "#ffd21f", "#d633a6", "#18b7e8", "#8a5cf6")


class PathPlot(Sink):
    def __init__(self, canvas: Canvas, links: int = 1) -> None:
        super().__init__(None, Context())
        self._canvas = canvas
        self._rows: list[States] = []
        self._chosen: list[list[int]] = []
        self._links = links
        self._curve = [(0, 0.0)]
        self._slots_per_point = 1

    async def open(self, spectrum: Spectrum) -> None:
        self._names = [channel.name for channel in spectrum.channels]
        count = len(self._names)
        self._states = Strip(count)
        # Each link has a path of its own, unless there are more links than colours.
        paths = self._links if self._links <= len(_LINK_COLOURS) else 1
        self._paths = [Strip(count) for _ in range(paths)]
        self._regret = HindsightRegret(count, spectrum.rewards, min(self._links, count))
        self._is_idle = np.array([*spectrum.idle, UNKNOWN], np.int8)  # UNKNOWN picks the last
        self._nothing = np.full(count, UNKNOWN, np.int8)

    def sensed(self, decision: Decision, outcome: Observation | Missed) -> None:
        self.links_sensed([decision], [outcome])

    def links_sensed(
        self, decisions: Sequence[Decision], outcomes: Sequence[Observation | Missed]
    ) -> None:
        decision, states = decisions[0], None
        for outcome in outcomes:
            if isinstance(outcome, Observation):
                self._regret.add(outcome)
                states = outcome.states
        self._rows.append(self._nothing if states is None else states)
        self._chosen.append([each.channel for each in decisions])
        if len(self._rows) == _BATCH_SLOTS:
            self._flush()
        if not decision.slot % self._slots_per_point:
            self._curve.append((decision.slot, self._regret.value((), 0)))
            if len(self._curve) > _MOST_POINTS:
                self._curve = self._curve[::2]
                self._slots_per_point *= 2

    def _flush(self) -> None:
        if self._rows:
            self._states.add(idle_flags(self._is_idle[np.array(self._rows)]))
            parts = np.hsplit(np.array(self._chosen), len(self._paths))
            for path, channels in zip(self._paths, parts, strict=True):
                chosen = np.zeros(
                    (len(channels), len(self._names) + 1), np.bool_
                )  # the last is NO_CHANNEL
                np.put_along_axis(chosen, channels, True, axis=1)
                path.add(chosen[:, :-1])
            self._rows, self._chosen = [], []

    def _draw_paths(self, axes: Any) -> None:
        """Draw a bar in each channel's row, as thick as its share of the column's slots."""
        shares = np.pad([path.means() for path in self._paths], ((0, 0), (0, 0), (0, 1)))
        edges = np.arange(shares.shape[2]) * self._states.slots_per_column + 0.5
        thickness = shares * (0.6 if self._links == 1 else 0.4)
        tops = thickness.cumsum(axis=0) - thickness.sum(axis=0) / 2
        for link, row in np.argwhere(shares.any(axis=2)).tolist():
            top, colour = row + tops[link, row], _LINK_COLOURS[link]
            axes.fill_between(edges, top - thickness[link, row], top, step="post", fc=colour, lw=0)
        if (count := len(self._paths)) > 1:
            for link, colour in enumerate(_LINK_COLOURS[:count], 1):
                axes.fill([], [], colour, label=f"link{link}")
            axes.figure.legend(loc="outside lower center", ncols=count, frameon=False)

    def save(self, title: str) -> None:
        self._flush()
        canvas, slots = self._canvas, self._states.slots
        above, below = canvas.rows(title, [height_for(len(self._names)) + 0.6, 2.2])
        canvas.states(above, self._states, self._names)
        self._draw_paths(above)
        s = "s" * (self._links > 1)
        what = "Each link's channel" if len(self._paths) > 1 else f"The chosen channel{s} (orange)"
        above.set_title(f"{what} over the occupancy", loc="left")
        if np.isnan(self._states.means()).any():
            above.set_title("pink: no data, or a missed slot", loc="right", fontsize=9)
        final = self._regret.value((), 0)
        below.plot(*zip(*self._curve, (slots, final), strict=True), color=MARK_COLOUR)
        below.set_title(f"Regret against the best fixed channel{s}: {final:,.0f}", loc="left")
        below.set_ylabel("idle slots lost")
        below.grid(alpha=0.3)
        canvas.slot_axis(below, slots)
        canvas.save()
