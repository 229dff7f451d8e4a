from pathlib import Path
from typing import Annotated

import typer

from cradio.cli import options


def record(
    path: options.Config,
    out: Annotated[Path, typer.Argument(metavar="OUT.csv", help="The table to write.")],
    slots: options.Slots = None,
    levels: Annotated[
        bool, typer.Option("--levels", help="Write levels in dB, not the states sensed.")
    ] = False,
    seed: options.Seed = None,
) -> None:
    """Sweep all channels into a table that `replay` reads.

    Without --slots it goes on until Ctrl-C.
    """
    from cradio.background.signals import run_until_stopped
    from cradio.cli import output
    from cradio.daemon import config, logs, recorder

    loaded = config.load(path, seed=seed)
    tally = recorder.Tally()
    with output.reading("recording") as follow, logs.configured(loaded.settings.log):
        follow(lambda: slots and tally.sweeps / slots)
        run_until_stopped(recorder.record(loaded, out, slots, tally, levels))
    unknown = f"; {tally.unknown:,} cells have no data" if tally.unknown else ""
    done = f"{out} holds {tally.sweeps:,} sweeps of {tally.channels} channels{unknown}"
    output.console().print(done if tally.sweeps else "nothing was recorded", soft_wrap=True)
    output.print_notices(tally.notices)
