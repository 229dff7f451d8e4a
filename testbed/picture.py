"""The band with the links' paths over it, and the packets delivered as time goes on."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from cradio.plots.canvas import Canvas
from testbed import scene
from testbed.scene import Burst
from testbed.score import Run

_SLOTS_SHOWN = 150
_HIDDEN_COLOUR = "#f3dcae"
_EMITTERS = {
    # kind: label, colour, and height in channels
    "incumbents": ("incumbents", "#b8c4d2", 0.76),
    "jammer": ("jammer", "#39506b", 0.76),
    "narrow": ("narrow incumbent", "#7c3aed", 0.12),
    "radar": ("radar", "#39506b", 0.76),
}
_LEAST_WIDTH_SLOTS = 0.12  # a radar's pulse is drawn this wide, so that it can be seen
_LINK_COLOURS = ("#e8590c", "#0c9f6e")
_RUN_COLOURS = ("#1c64f2", "#76a9fa", "#d61f69", "#9061f9", "#111827", "#9ca3af", "#c27803")


class Picture:
    def __init__(self, path: Path, recording: Path | None = None) -> None:
        self._canvas = Canvas(path, recording)

    def draw(self, runs: Sequence[Run]) -> None:
        title = f"Two GNU Radio links among incumbents, steered by {runs[0].title}"
        band, totals = self._canvas.rows(title, [3.2, 2.3])
        shown = _band(band, runs[0])
        _totals(totals, [run for run in runs if not run.plan.ignores_grants] or runs)
        totals.axvspan(*shown, color="#f1f4f8", zorder=0)
        self._canvas.save()


def _band(axes: Any, run: Run) -> tuple[float, float]:
    """Draws the run's last slots, and returns their span in seconds."""
    plan, seconds = run.plan, run.plan.slot_seconds
    script, first = plan.script(), max(plan.slots - _SLOTS_SHOWN, 0)

    def bars(bursts: Sequence[Sequence[float]], height: float, colour: str, label: str) -> None:
        start, end, channel = (
            np.array([each for each in bursts if each[1] > first]).reshape(-1, 3).T
        )
        width = np.maximum(end - start, _LEAST_WIDTH_SLOTS) * seconds
        axes.barh(channel, width, height, start * seconds, color=colour, label=label, snap=False)

    if script.has_hidden:
        hidden = f"heard only by {scene.HIDDEN_FROM}'s receiver"
        bars([Burst(first, plan.slots, scene.HIDDEN_CHANNEL)], 1.0, _HIDDEN_COLOUR, hidden)
    for kind, emitted in script.emitters.items():
        label, colour, height = _EMITTERS[kind]
        bars(emitted, height, colour, label)
    for name, colour, bursts in zip(scene.LINKS, _LINK_COLOURS, run.bursts, strict=True):
        bars(bursts, 0.4, colour, f"packets of link {name}")
        path = np.array(bursts).reshape(-1, 3)
        axes.plot(
            path[:, :2].ravel() * seconds,
            path[:, 2].repeat(2),
            color=colour,
            lw=0.7,
            ds="steps-post",
        )
    span = first * seconds, plan.slots * seconds
    axes.set(xlim=span, ylim=(-0.6, script.channels - 0.4))
    megahertz = [f"{(scene.CENTER_HZ + plan.speed * each) / 1e6:.3f}" for each in scene.OFFSETS_HZ]
    axes.set_yticks(range(script.channels), megahertz[: script.channels])
    axes.set_ylabel("MHz")
    axes.legend(ncols=5, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize=9)
    return span


def _totals(axes: Any, runs: Sequence[Run]) -> None:
    for run, colour in zip(runs, cycle(_RUN_COLOURS)):
        times = np.sort(np.concatenate(run.arrivals)) * run.plan.slot_seconds
        label = f"{run.title}: {len(times):,}".replace("$", r"\$")
        axes.plot(times, np.arange(len(times)), color=colour, label=label)
    axes.set(xlim=(0, runs[0].plan.slots * runs[0].plan.slot_seconds), ylim=(0, None))
    axes.set(xlabel="seconds; the shaded part is shown above", ylabel="packets delivered")
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.legend(loc="upper left", frameon=False, fontsize=9)
