"""The band with the links' paths over it, and the packets delivered as time goes on."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cradio.plots.canvas import Canvas
from testbed import scene
from testbed.scene import Burst, Scene
from testbed.score import Run

_SLOTS_SHOWN = 150
_INCUMBENT, _JAMMER, _HIDDEN = "#b8c4d2", "#39506b", "#f3dcae"
_LINK_COLOURS = ("#e8590c", "#0c9f6e")
_RUN_COLOURS = ("#1c64f2", "#9061f9", "#111827", "#9ca3af")


class Picture:
    def __init__(self, path: Path) -> None:
        self._canvas = Canvas(path, Path(__file__))

    def draw(self, runs: Sequence[Run]) -> None:
        title = f"Two GNU Radio links among incumbents and a jammer, steered by {runs[0].title}"
        band, totals = self._canvas.rows(title, [3.2, 2.3])
        shown = _band(band, runs[0])
        _totals(totals, [run for run in runs if not run.plan.ignores_grants] or runs)
        totals.axvspan(*shown, color="#f1f4f8", zorder=0)
        self._canvas.save()


def _band(axes: Any, run: Run) -> tuple[float, float]:
    """Draws the run's last slots, and returns their span in seconds."""
    plan, seconds = run.plan, run.plan.slot_seconds
    script, first = Scene(plan.seed, plan.slots), max(plan.slots - _SLOTS_SHOWN, 0)

    def bars(bursts: Sequence[Sequence[float]], height: float, colour: str, label: str) -> None:
        start, end, channel = (
            np.array([each for each in bursts if each[1] > first]).reshape(-1, 3).T
        )
        width = (end - start) * seconds
        axes.barh(channel, width, height, start * seconds, color=colour, label=label, snap=False)

    hidden = f"heard only by {scene.HIDDEN_FROM}'s receiver"
    bars([Burst(first, plan.slots, scene.HIDDEN_CHANNEL)], 1.0, _HIDDEN, hidden)
    bars(script.incumbents, 0.76, _INCUMBENT, "incumbents")
    bars(script.jammer, 0.76, _JAMMER, "jammer")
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
    axes.set(xlim=span, ylim=(-0.6, len(scene.CHANNELS) - 0.4))
    megahertz = [f"{(scene.CENTER_HZ + plan.speed * each) / 1e6:.3f}" for each in scene.OFFSETS_HZ]
    axes.set_yticks(range(len(megahertz)), megahertz)
    axes.set_ylabel("MHz")
    axes.legend(ncols=5, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize=9)
    return span


def _totals(axes: Any, runs: Sequence[Run]) -> None:
    for run, colour in zip(runs, _RUN_COLOURS, strict=False):
        times = np.sort(np.concatenate(run.arrivals)) * run.plan.slot_seconds
        axes.plot(times, np.arange(len(times)), color=colour, label=f"{run.title}: {len(times):,}")
    axes.set(xlim=(0, runs[0].plan.slots * runs[0].plan.slot_seconds), ylim=(0, None))
    axes.set(xlabel="seconds; the shaded part is shown above", ylabel="packets delivered")
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.legend(loc="upper left", frameon=False, fontsize=9)
