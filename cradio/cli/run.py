from pathlib import Path
from typing import Annotated

import typer

from cradio.cli import options


def run(
    path: Annotated[
        Path | None, typer.Argument(metavar="[CONFIG]", help="The settings file (TOML).")
    ] = None,
    slots: options.Slots = None,
    policy: options.Policy = None,
    seed: options.Seed = None,
    decisions: options.Decisions = None,
    record: options.Record = None,
    as_json: options.Json = False,
) -> None:
    """Run the daemon.

    With no CONFIG it plays five simulated channels in real time. Ctrl-C ends it with a summary.
    """
    from cradio.cli import session
    from cradio.daemon import config
    from cradio.daemon.trace_log import TraceLog
    from cradio.storage.outputs import check_outputs

    loaded = config.load(path, policy=policy, seed=seed)
    if decisions is None and loaded.settings.decisions:
        decisions = loaded.settings.decisions.path
    if record:
        check_outputs([each for each in (decisions, record) if each], path)
    sinks = [TraceLog(record, loaded)] if record else []
    summary = session.play(loaded, slots=slots, decisions=decisions, append=True, sinks=sinks)
    session.report(summary, as_json)
