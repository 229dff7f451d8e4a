"""The few kinds of Grafana panel that the dashboard uses, and their layout."""

from typing import Any

Json = dict[str, Any]

DATASOURCE = {"type": "prometheus", "uid": "${datasource}"}
_LAST = {"calcs": ["lastNotNull"], "fields": "", "values": False}
_TOOLTIP = {"mode": "multi", "sort": "desc"}
_GRID_WIDTH = 24


def _panel(kind: str, title: str, about: str, unit: str, queries: dict[str, str]) -> Json:
    """`queries` maps each legend to its PromQL."""
    return {
        "type": kind,
        "title": title,
        "description": about,
        "datasource": DATASOURCE,
        "targets": [
            {"refId": chr(ord("A") + n), "datasource": DATASOURCE, "expr": expr, "legendFormat": to}
            for n, (to, expr) in enumerate(queries.items())
        ],
        "fieldConfig": {"defaults": {"unit": unit}, "overrides": []},
    }


def _instant(panel: Json) -> None:
    # The last value of a range would show a daemon that has died as it was while it lived.
    for target in panel["targets"]:
        target |= {"instant": True, "range": False}


def _colours(base: str, *steps: tuple[float, str]) -> Json:
    listed = [{"value": value, "color": colour} for value, colour in [(None, base), *steps]]
    return {"color": {"mode": "thresholds"}, "thresholds": {"mode": "absolute", "steps": listed}}


def _words(zero: tuple[str, str], one: tuple[str, str]) -> Json:
    options = {str(n): {"text": text, "color": c} for n, (text, c) in enumerate([zero, one])}
    return {"mappings": [{"type": "value", "options": options}]}


def stat(title: str, about: str, unit: str, expr: str, *alarms: tuple[float, str]) -> Json:
    panel = _panel("stat", title, about, unit, {"{{node}}": expr})
    _instant(panel)
    panel["fieldConfig"]["defaults"] |= _colours("green", *alarms)
    panel["options"] = {
        "reduceOptions": _LAST,
        "orientation": "auto",
        "colorMode": "background",
        "graphMode": "none",
        "justifyMode": "auto",
        "textMode": "auto",
        "wideLayout": True,
        "showPercentChange": False,
        "percentChangeColorMode": "standard",
    }
    return panel


def lamp(title: str, about: str, expr: str, bad: str, good: str, absent: str = "unknown") -> Json:
    """A stat of 0 or 1."""
    panel = stat(title, about, "none", expr)
    panel["fieldConfig"]["defaults"] |= (
        _colours("transparent") | _words((bad, "red"), (good, "green")) | {"noValue": absent}
    )
    return panel


def graph(title: str, about: str, unit: str, queries: dict[str, str], absent: str = "") -> Json:
    panel = _panel("timeseries", title, about, unit, queries)
    defaults = panel["fieldConfig"]["defaults"]
    defaults["color"] = {"mode": "palette-classic-by-name"}  # a channel keeps its colour
    defaults["custom"] = {"drawStyle": "line", "fillOpacity": 8, "showPoints": "never"}
    if unit == "percentunit":
        defaults |= {"min": 0}
    if absent:
        defaults["noValue"] = absent
    legend = {"showLegend": True, "displayMode": "list", "placement": "bottom", "calcs": []}
    panel["options"] = {"legend": legend, "tooltip": _TOOLTIP}
    return panel


def timeline(
    title: str, about: str, legend: str, expr: str, on: tuple[str, str] = ("in use", "green")
) -> Json:
    panel = _panel("state-timeline", title, about, "none", {legend: expr})
    panel["fieldConfig"]["defaults"] |= _words(("-", "transparent"), on) | {
        "color": {"mode": "fixed", "fixedColor": "green"},
        "custom": {"fillOpacity": 80, "lineWidth": 0},
    }
    panel["options"] = {
        "mergeValues": True,
        "showValue": "never",
        "rowHeight": 0.9,
        "legend": {"showLegend": False, "displayMode": "list", "placement": "bottom", "calcs": []},
        "tooltip": {"mode": "single", "sort": "none"},
    }
    return panel


def bars(title: str, about: str, unit: str, legend: str, expr: str) -> Json:
    panel = _panel("bargauge", title, about, unit, {legend: expr})
    _instant(panel)
    panel["fieldConfig"]["defaults"] |= _colours("blue")
    if unit != "short":  # regret may be negative
        panel["fieldConfig"]["defaults"]["min"] = 0
    panel["options"] = {
        "reduceOptions": _LAST,
        "orientation": "horizontal",
        "displayMode": "basic",
        "valueMode": "text",
        "namePlacement": "left",
        "showUnfilled": True,
        "sizing": "auto",
        "minVizWidth": 8,
        "minVizHeight": 16,
        "maxVizHeight": 40,
        "legend": {"showLegend": False, "displayMode": "list", "placement": "bottom", "calcs": []},
    }
    return panel


def lay_out(rows: dict[str, list[list[Json]]]) -> list[Json]:
    """Rows by title, each with lines of panels that share the width evenly."""
    placed: list[Json] = []
    y = 0
    for title, lines in rows.items():
        for line in [[{"type": "row", "title": title, "collapsed": False, "panels": []}], *lines]:
            height = {"row": 1, "stat": 4}.get(line[0]["type"], 8)
            width = _GRID_WIDTH // len(line)
            for n, panel in enumerate(line):
                place = {"x": n * width, "y": y, "w": width, "h": height}
                placed.append({"id": len(placed) + 1, **panel, "gridPos": place})
            y += height
    return placed
