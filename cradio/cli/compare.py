import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cradio.cli import options, trace_options

if TYPE_CHECKING:
    from cradio.experiments.comparison import Table
    from cradio.experiments.experiment import Experiment
    from cradio.experiments.recording import Recording
    from cradio.simulation.scenarios import Scenario

DEFAULT_POLICIES = (
    "asr",
    "markov",
    "forecast",
    "forecast:sees=chosen",
    "thompson",
    "ucb1",
    "rca",
    "dsee",
    "survey",
)
LINK_SLOTS = 10_000
SCENARIO_SLOTS, SCENARIO_RUNS, RECORDING_RUNS = 100_000, 10, 5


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
            "--policy", "SPEC", f"Give it again for each. [default: {' '.join(DEFAULT_POLICIES)}]"
        ),
    ] = None,
    slots: Annotated[
        int | None,
        _option(
            "--slots",
            "N",
            f"In a run. [default: {SCENARIO_SLOTS}, with links {LINK_SLOTS}; all of a recording]",
            min=1,
        ),
    ] = None,
    runs: Annotated[
        int | None,
        _option(
            "--runs", "N", f"[default: {SCENARIO_RUNS}; {RECORDING_RUNS} on a recording]", min=1
        ),
    ] = None,
    seed: Annotated[
        int, _option("--seed", "N", "Of all that is random.", min=0, max=2**64 - 1)
    ] = 0,
    switch_cost: options.SwitchCost = None,
    links: options.Links = None,
    apart: Annotated[
        bool, typer.Option("--apart", help="Make each link a node that cannot talk to the others.")
    ] = False,
    workers: Annotated[
        int | None, _option("--workers", "N", "Processes. [default: one a core]", min=1, max=1024)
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
    from cradio.cli import output
    from cradio.errors import InputError
    from cradio.experiments import cluster
    from cradio.experiments import workers as pools
    from cradio.experiments.analysis import Analysis
    from cradio.experiments.comparison import Comparison
    from cradio.experiments.curves import HEADER, as_csv
    from cradio.experiments.experiment import Experiment
    from cradio.experiments.recording import Recording
    from cradio.experiments.report import DOCTYPE, as_html
    from cradio.policies.spec import PolicySpec
    from cradio.storage.outputs import check_outputs, check_replaceable, write_output

    if scheduler is not None and workers:
        raise InputError("--workers counts local processes; give it or --scheduler, not both")
    for text in policies or ():
        PolicySpec.parse(text)
    check_outputs([each for each in (report, curves) if each], Path(subject))
    if report:
        check_replaceable(report, DOCTYPE, "a web page")
    if curves:
        check_replaceable(curves, HEADER, "a table of curves")
    spectrum = _load(subject, context, slots)
    notices = list(spectrum.notices)
    if isinstance(spectrum, Recording):
        if slots and slots > spectrum.slots:
            notices.append(f"the recording has only {spectrum.slots:,} slots")
        slots, runs = spectrum.slots, runs or RECORDING_RUNS
    experiment = Experiment(
        spectrum,
        tuple(policies or DEFAULT_POLICIES),
        slots or (LINK_SLOTS if links else SCENARIO_SLOTS),
        runs or SCENARIO_RUNS,
        seed,
        switch_cost or 0,
        links or 0,
        apart,
    )
    if experiment.too_short:
        notices.append(experiment.too_short)
    analysis = Analysis(experiment) if theory else None
    if scheduler is None:
        pool = pools.local_pool(experiment, workers)
    else:
        pool = cluster.dask_pool(experiment, scheduler, notices)
    with output.progress_bar() as bar:
        total = experiment.slots * experiment.runs * len(experiment.policies)
        task = bar.add_task("comparing", total=total)
        results = pools.run(experiment, pool, lambda played: bar.advance(task, played))
    comparison = Comparison(experiment, results, _command(subject, experiment, context), notices)
    try:
        if as_json:
            output.print_json(
                comparison.as_json() | ({"theory": analysis.as_json()} if analysis else {})
            )
        else:
            _show(comparison.facts(), comparison.table())
            if analysis:
                _show(analysis.facts(), analysis.table())
            output.print_notices(notices)
            output.console().print(comparison.verdict.text, style="bold", soft_wrap=True)
    finally:  # minutes of work must not be lost to a full standard output
        if report:
            write_output(report, as_html(comparison, analysis))
        if curves:
            write_output(curves, as_csv(comparison))


def _load(subject: str, context: typer.Context, slots: int | None) -> "Scenario | Recording":
    from dataclasses import replace

    from cradio.cli import output
    from cradio.errors import InputError
    from cradio.experiments.recording import MAX_CELLS, Recording
    from cradio.simulation import scenarios
    from cradio.traces import Trace

    if subject != "-" and scenarios.is_scenario(subject):
        for key in trace_options.given(context):
            raise InputError(f"{trace_options.FLAGS[key]} is for recordings; leave it out")
        return scenarios.load(subject)
    doubts: list[str] = []
    how = trace_options.parse(context, doubts)
    with output.reading() as follow, Trace(Path(subject), how) as trace:
        follow(lambda: trace.fraction)
        names = [channel.name for channel in trace.channels]
        fits = slots is not None and slots * len(names) <= MAX_CELLS
        blocks = trace.blocks(None if fits else MAX_CELLS)
        recording = Recording.read(Path(trace.name).name, names, blocks, slots)
    return replace(recording, notices=(*doubts, *trace.notices), channels=trace.channels)


def _command(subject: str, experiment: "Experiment", context: typer.Context) -> str:
    """One that gives the same numbers, whatever the defaults become."""
    words = ["cradio", "compare", subject]
    for key, value in trace_options.given(context).items():
        flag = trace_options.FLAGS[key]
        values = [value] if isinstance(value, str | bool) else value
        words += [flag if each is True else f"{flag}={each}" for each in values]
    for policy in experiment.policies:
        words += ["--policy", policy]
    given = [name for name in ("switch_cost", "links") if getattr(experiment, name)]
    for name in ("slots", "runs", "seed", *given):
        words += [f"--{name.replace('_', '-')}", str(getattr(experiment, name))]
    return shlex.join(words + ["--apart"] * experiment.apart)


def _show(facts: dict[str, str], figures: "Table") -> None:
    from cradio.cli import output

    table = output.table(*figures.headings)
    for row in figures.rows:
        table.add_row(*row)
    output.console().print(output.facts(facts), "", table, "")
