from pathlib import Path
from typing import Annotated

import typer

from cradio.cli import options, trace_options


@trace_options.added
def replay(
    context: typer.Context,
    path: Annotated[
        Path, typer.Argument(metavar="FILE", help="The recording, - for a pipe, or a scenario.")
    ],
    policy: options.Policy = None,
    seed: options.Seed = 0,
    switch_cost: options.SwitchCost = None,
    links: options.Links = None,
    retune: options.Retune = False,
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
    from cradio.api.replaying import Replay, ReplayOptions
    from cradio.cli import session
    from cradio.daemon import config

    arguments = {key: context.params[key] for key in ReplayOptions.model_fields}
    job = Replay(path, policy, arguments, trace_options.given(context), config.log_table())
    summary = session.play(
        job.config,
        slots=job.slots,
        decisions=decisions,
        append=False,
        sinks=job.sinks,
        progress=None if paced else lambda source: getattr(source, "fraction", None),
    )
    job.add_notices(summary)
    session.report(summary, as_json)
    job.save_plot(summary)
