from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cradio.cli import options, trace_options
from cradio.experiments import defaults

if TYPE_CHECKING:
    from cradio.api.comparing import Finished


def _option(flag: str, metavar: str, about: str, **limits: Any) -> Any:
    return typer.Option(flag, metavar=metavar, help=about, **limits)


@trace_options.added
def compare(
    context: typer.Context,
    subject: Annotated[
        str,
        typer.Argument(
            metavar="SCENARIO|FILE",
            help="A built-in scenario such as five, a scenario file (.toml) or a recording.",
        ),
    ],
    policies: Annotated[
        list[str] | None,
        _option(
            "--policy",
            "SPEC",
            "A policy with its options, or your own class, as in mine.py:Mine. "
            f"Repeat it for each. [default: {' '.join(defaults.POLICIES)}]",
        ),
    ] = None,
    slots: Annotated[
        int | None,
        _option(
            "--slots",
            "N",
            f"The slots in a run. [default: {defaults.SCENARIO_SLOTS}, or "
            f"{defaults.SCENARIO_SLOTS_WITH_LINKS} with links; all of a recording]",
            min=1,
        ),
    ] = None,
    runs: Annotated[
        int | None,
        _option(
            "--runs",
            "N",
            f"[default: {defaults.SCENARIO_RUNS}; {defaults.RECORDING_RUNS} on a recording]",
            min=1,
        ),
    ] = None,
    seed: Annotated[
        int, _option("--seed", "N", "The seed of all random draws.", min=0, max=2**64 - 1)
    ] = 0,
    switch_cost: options.SwitchCost = None,
    links: options.Links = None,
    apart: Annotated[
        bool, typer.Option("--apart", help="Make each link a node that cannot talk to the others.")
    ] = False,
    retune: options.Retune = False,
    workers: Annotated[
        int | None, _option("--workers", "N", "Processes. [default: one per core]", min=1, max=1024)
    ] = None,
    scheduler: Annotated[
        str | None, _option("--scheduler", "ADDRESS", "Run on this Dask cluster.")
    ] = None,
    report: Annotated[Path | None, _option("--report", "HTML", "Write a page with charts.")] = None,
    curves: Annotated[Path | None, _option("--curves", "CSV", "Write regret over time.")] = None,
    theory: Annotated[
        bool, typer.Option("--theory", help="Add the paper's constants and its Theorem 1.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Compare policies on the same sample paths."""
    from cradio.api import comparing
    from cradio.cli import output

    arguments = {key: context.params[key] for key in comparing.CompareOptions.model_fields}
    reading = trace_options.given(context)
    with output.reading() as follow:
        finished = comparing.run(subject, policies or None, arguments, reading, follow)
    try:
        if as_json:
            output.print_json(finished.as_json())
        else:
            _show(finished)
    finally:  # minutes of work must not be lost because standard output is full
        finished.write_files()


def _show(finished: "Finished") -> None:
    from cradio.cli import output

    comparison = finished.comparison
    output.print_doubts(comparison.doubts)
    sections = [(comparison.facts(), comparison.table())]
    if analysis := finished.analysis:
        sections.append((analysis.facts(), analysis.table()))
    for facts, figures in sections:
        table = output.table(*figures.headings)
        for row in figures.rows:
            table.add_row(*row)
        output.console().print(output.facts(facts), "", table, "")
    output.print_notices(comparison.other_notices)
    output.console().print(comparison.verdict.text, style="bold", soft_wrap=True)
