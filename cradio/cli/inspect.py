from typing import Any

import typer

from cradio.cli import options, trace_options


@trace_options.added
def inspect(
    context: typer.Context,
    path: trace_options.File,
    plot: trace_options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Show what is in a recording."""
    from cradio.cli import output
    from cradio.plots.canvas import Canvas
    from cradio.plots.recording import RecordingPlot
    from cradio.traces import Trace
    from cradio.traces.occupancy import Occupancy

    remarks: list[str] = []
    how = trace_options.parse(context, remarks)
    canvas = Canvas(plot, path) if plot else None
    with output.reading() as follow, Trace(path, how) as trace:
        follow(lambda: trace.fraction)
        occupancy = Occupancy(trace)
        picture = canvas and RecordingPlot(canvas, trace)
        for block in trace.blocks():
            occupancy.add(block.states)
            if picture:
                picture.add(block)
    found = occupancy.as_json()
    found["notices"] = [*found["notices"], *remarks]
    if as_json:
        output.print_json(found)
    else:
        _show(found, trace.unit)
    if picture:
        picture.save()


def _show(found: dict[str, Any], unit: str) -> None:
    from cradio.cli import output
    from cradio.settings.units import format_duration, format_si
    from cradio.traces.plans import describe

    facts = {"format": found["format"]}
    if found["span_hz"]:
        facts["span"] = describe(found["span_hz"])
    facts["slots"] = f"{found['slots']:,}"
    if seconds := found["slot_seconds"]:
        whole = format_duration(seconds * found["slots"])
        facts["slots"] += f" of {format_duration(seconds)}, {whole} in all"
    if found["threshold_db"] is not None:
        facts["threshold"] = f"{found['threshold_db']:g} {unit}"
    columns = {
        "idle_share": ("idle", ".3f"),
        "unknown": ("unknown", ","),
        "p01": ("p01", ".3f"),
        "p10": ("p10", ".3f"),
        "mean_idle_slots": ("idle run", ",.1f"),
        "mean_busy_slots": ("busy run", ",.1f"),
    }
    if periodic := any(each["period_slots"] for each in found["channels"]):
        columns["period_slots"] = ("period", ",")
    placed = all(each["width_hz"] for each in found["channels"])
    table = output.table("channel", *["width"] * placed, *(name for name, _ in columns.values()))
    for each in found["channels"]:
        width = [format_si(each["width_hz"], "Hz", 5)] if placed else []
        cells = (output.number(each[key], form) for key, (_, form) in columns.items())
        table.add_row(each["name"], *width, *cells)
    console = output.console()
    output.print_doubts(found["doubts"])
    console.print(output.facts(facts), "", table, "")
    console.print(
        "p01 is busy to idle, p10 idle to busy; runs are mean lengths in slots", style="dim"
    )
    if periodic:
        console.print(
            "A channel with a period repeats after that many slots. The policy forecast can use "
            "that: `cradio compare` shows what it gains.",
            soft_wrap=True,
        )
    output.print_notices(each for each in found["notices"] if each not in found["doubts"])
