"""Regret over time, as CSV and as charts, and the chart of idle shares."""

import csv
import io
import math

import numpy as np

from cradio.experiments.chart import Axis, Line, draw, draw_bars
from cradio.experiments.comparison import Comparison
from cradio.experiments.statistics import Result, t_95
from cradio.experiments.verdict import ranked
from cradio.storage.spreadsheet import as_text

HEADER = "policy,slot,regret_mean,regret_se,regret_per_ln_t"
_OFF_THE_CHART = 10
"""A curve that ends this many times further from 0 than the median one does not set the scale."""


def as_csv(comparison: Comparison) -> str:
    """There is a row for each policy and marked slot. An undefined value is left empty."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(HEADER.split(","))
    marks = comparison.experiment.marks
    for result in comparison.results:
        for slot, mean, se in zip(marks, result.curve, result.curve_se, strict=True):
            values = (mean, se, mean / (math.log(slot) or math.nan))
            cells = ("" if math.isnan(value) else f"{value:z.10g}" for value in values)
            writer.writerow([as_text(result.policy), slot, *cells])
    return text.getvalue()


def per_ln_t_chart(comparison: Comparison, title: str = "") -> str:
    """Regret / ln t, as the paper draws it. A policy with logarithmic regret levels off."""
    slots = np.array(comparison.experiment.marks)
    logs = np.log(np.maximum(slots, 2))
    lines = [Line(each.label, each.y / logs, each.margin / logs) for each in _lines(comparison)]
    ends = np.array([abs(line.y[-1]) for line in lines])
    limit = _OFF_THE_CHART * (np.median(ends[ends > 0]) if ends.any() else 1)
    shown = [line for line, end in zip(lines, ends, strict=True) if end <= limit]
    x = Axis.linear("slot t", 0, slots[-1])
    return draw(title, slots, lines, x, Axis.linear("regret / ln t", *_span(shown)))


def regret_chart(comparison: Comparison, title: str = "") -> str:
    """Regret on logarithmic axes, where every policy and the early slots have room."""
    slots, lines = np.array(comparison.experiment.marks), _lines(comparison)
    x = Axis.logarithmic("slot t", 1, slots[-1])
    return draw(title, slots, lines, x, Axis.signed_logarithmic("regret", *_span(lines)))


def idle_share_chart(comparison: Comparison) -> str:
    """A bar for each policy, and a line at the bound of sensing first."""
    shares = ((each, each.as_json()["idle_share"]) for each in ranked(comparison.results))
    bars = [(_label(result), share) for result, share in shares if isinstance(share, float)]
    bound = comparison.sensing_bound
    limit = (f"sensing first: {bound['idle_share']:.3f}", bound["idle_share"]) if bound else None
    return draw_bars(bars, Axis.linear("idle share", 0, 1), limit)


def _label(result: Result) -> str:
    return result.policy + " (sees all)" * (result.sees == "all")


def _lines(comparison: Comparison) -> list[Line]:
    errors = t_95(comparison.experiment.runs - 1)
    return [
        Line(
            _label(result),
            result.curve,
            np.nan_to_num(errors * result.curve_se),
        )
        for result in comparison.results
    ]


def _span(lines: list[Line]) -> tuple[float, float]:
    low = min(float((line.y - line.margin).min()) for line in lines)
    high = max(float((line.y + line.margin).max()) for line in lines)
    return min(low, 0), max(high, 0)
