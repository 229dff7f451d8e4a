"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="The settings file (TOML).")]
Slots = Annotated[
    int | None, typer.Option("--slots", metavar="N", min=1, help="Stop after this many slots.")
]
Policy = Annotated[
    str | None,
    typer.Option(
        "--policy",
        metavar="SPEC",
        help="The policy and its options, as in asr:L=0.25,guard=false, or your own class, as in "
        "mine.py:Mine. [default: asr]",
    ),
]
Seed = Annotated[
    int | None, typer.Option("--seed", metavar="N", min=0, help="The seed of all random draws.")
]
SwitchCost = Annotated[
    int | None,
    typer.Option("--switch-cost", metavar="N", min=0, help="Slots lost at each change of channel."),
]
Links = Annotated[
    int | None,
    typer.Option(
        "--links", metavar="N", min=1, max=256, help="Give each of this many links a channel."
    ),
]
Decisions = Annotated[
    Path | None, typer.Option("--decisions", metavar="CSV", help="Write a row for each slot here.")
]
Retune = Annotated[
    bool,
    typer.Option(
        "--retune", help="Let a link that finds its channel busy move to an idle one in that slot."
    ),
]
Record = Annotated[
    Path | None,
    typer.Option(
        "--record", metavar="CSV", help="Write all that the node hears, as a trace to replay."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
