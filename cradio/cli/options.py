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
        help="The policy and its options, as in asr:L=0.25,guard=false. [default: asr]",
    ),
]
Seed = Annotated[
    int | None, typer.Option("--seed", metavar="N", min=0, help="Seed of all that is random.")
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
    Path | None, typer.Option("--decisions", metavar="CSV", help="Write a row a slot to this file.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
