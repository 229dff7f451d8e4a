from typing import Annotated

import typer

from cradio.cli import options, trace_options


@trace_options.added
def replay(
    context: typer.Context,
    path: trace_options.File,
    policy: options.Policy = None,
    seed: options.Seed = 0,
    switch_cost: options.SwitchCost = None,
    links: options.Links = None,
    slots: options.Slots = None,
    loop: Annotated[bool, typer.Option("--loop", help="Start again at the end.")] = False,
    paced: Annotated[
        bool, typer.Option("--paced", help="Play in real time, not at full speed.")
    ] = False,
    decisions: options.Decisions = None,
    plot: trace_options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Play a policy over a recording.

    To serve metrics or publish decisions meanwhile, give `run` a source of the kind replay.
    """
    from cradio.cli import session
    from cradio.daemon import config
    from cradio.slot.messages import RETUNING
    from cradio.storage.outputs import check_outputs

    trace_options.parse(context)
    tables = {
        "source": {"kind": "replay", "path": path, "loop": loop, **trace_options.given(context)},
        "slot": {"duration": None if paced else 0, "switch_cost": switch_cost},
        "links": [{"name": f"link{number + 1}"} for number in range(links or 0)],
        "metrics": {"listen": "off"},
        "log": config.log_table(),
    }
    loaded = config.build(tables, policy=policy, seed=seed)
    check_outputs([each for each in (decisions, plot) if each], path)
    picture = None
    if plot:
        from cradio.plots.canvas import Canvas
        from cradio.plots.path import PathPlot

        picture = PathPlot(Canvas(plot, path), links or 1)
    summary = session.play(
        loaded,
        slots=slots,
        decisions=decisions,
        append=False,
        sinks=[picture] if picture else [],
        progress=None if paced else lambda source: getattr(source, "fraction", None),
    )
    if lost := summary.missed_by_reason.get(RETUNING.reason):
        summary.notices.append(
            f"regret and idle share leave out what was lost to retuning, {lost:,} of "
            f"{summary.slots:,} slots; cradio compare counts lost slots against the policy"
        )
    session.report(summary, as_json)
    if picture and summary.slots:
        picture.save(f"{summary.policy} on {path.name}")
