"""`cradio.compare`, and the steps that it shares with the command."""

import os
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from cradio.api import subjects
from cradio.api.arguments import (
    PlayOptions,
    as_words,
    checked,
    flag,
    parse_policy,
    path_text,
    reading_options,
)
from cradio.api.band import Band, command_words
from cradio.api.blas import one_blas_thread
from cradio.errors import InputError
from cradio.experiments import cluster, workers
from cradio.experiments.analysis import Analysis
from cradio.experiments.comparison import Comparison
from cradio.experiments.curves import HEADER, as_csv
from cradio.experiments.defaults import POLICIES, RECORDING_RUNS, SCENARIO_RUNS
from cradio.experiments.experiment import Experiment
from cradio.experiments.recording import Recording
from cradio.experiments.report import DOCTYPE, as_html
from cradio.policies.spec import PolicySpec
from cradio.storage.outputs import check_outputs, check_replaceable, write_output


class CompareOptions(PlayOptions):
    runs: Annotated[int, Field(ge=1)] | None = None
    apart: bool = False
    workers: Annotated[int, Field(ge=1, le=1024)] | None = None
    scheduler: str | None = None
    report: Path | None = None
    curves: Path | None = None
    theory: bool = False


def compare(
    subject: subjects.Subject,
    policies: Iterable[str | type] | str | type | None = None,
    *,
    slots: int | None = None,
    runs: int | None = None,
    seed: int = 0,
    switch_cost: int | None = None,
    links: int | None = None,
    apart: bool = False,
    retune: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    report: str | os.PathLike[str] | None = None,
    curves: str | os.PathLike[str] | None = None,
    theory: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Compare policies on the same sample paths, and return what `cradio compare --json` prints.

    The subject is a path, a scenario's name, what `read` returned, or an array of states. A policy
    is a name with its options, as in "asr:L=0.25", or a class. The keywords are the command's
    flags. `pandas.DataFrame(result["results"])` has a row for each policy.
    """
    arguments = {
        key: value for key, value in locals().items() if key in CompareOptions.model_fields
    }
    with one_blas_thread():
        finished = run(subject, policies, arguments, options)
    finished.write_files()
    return finished.as_json()


@dataclass(frozen=True, slots=True)
class Finished:
    comparison: Comparison
    analysis: Analysis | None
    options: CompareOptions

    def as_json(self) -> dict[str, Any]:
        theory = {"theory": self.analysis.as_json()} if self.analysis else {}
        return self.comparison.as_json() | theory

    def write_files(self) -> None:
        if self.options.report:
            write_output(self.options.report, as_html(self.comparison, self.analysis))
        if self.options.curves:
            write_output(self.options.curves, as_csv(self.comparison))


def run(
    subject: subjects.Subject,
    policies: Iterable[str | type] | str | type | None,
    arguments: Mapping[str, Any],
    reading: Mapping[str, Any],
    follow: subjects.Follow | None = None,
) -> Finished:
    """Every mistake that can be found beforehand is refused before the recording is read."""
    how, reading = checked(CompareOptions, arguments), reading_options(reading, CompareOptions)
    if how.scheduler is not None and how.workers:
        raise InputError("--workers counts local processes; give it or --scheduler, not both")
    if policies is None:
        policies = POLICIES
    several = isinstance(policies, Iterable) and not isinstance(policies, str)
    given: tuple[Any, ...] = tuple(policies) if several else (policies,)  # type: ignore[arg-type]
    specs = tuple(map(parse_policy, given))
    known = subjects.classify(subject, reading)
    _check_files(how, None if isinstance(known, Band) else Path(known))

    spectrum = subjects.load(known, reading, how.slots, follow)
    notices = list(spectrum.notices)
    slots, runs = how.scenario_slots, how.runs or SCENARIO_RUNS
    if isinstance(spectrum, Recording):
        if how.slots and how.slots > spectrum.slots:
            notices.append(f"the recording has only {spectrum.slots:,} slots")
        if spectrum.known_share < 0.5:
            notices.append(
                f"only {spectrum.known_share:.0%} of the states in the slots with data are known, "
                "so policies are scored on different slots; record with a source that hears "
                "every channel"
            )
        slots, runs = spectrum.slots, how.runs or RECORDING_RUNS
    experiment = Experiment(
        spectrum,
        _labels(given, specs),
        slots,
        runs,
        seed=how.seed,
        switch_cost=how.switch_cost or 0,
        links=how.link_count,
        apart=how.apart,
        retune=how.retune,
        parsed=specs,
    )
    notices += dict.fromkeys(notice for spec in specs for notice in spec.notices)
    if experiment.too_short:
        notices.append(experiment.too_short)
    analysis = Analysis(experiment) if how.theory else None

    if how.scheduler is None:
        pool = workers.local_pool(experiment, how.workers)
    else:
        pool = cluster.dask_pool(experiment, how.scheduler, notices)
    played, total = 0, slots * runs * len(given)

    def count(more: int) -> None:
        nonlocal played
        played += more

    if follow:
        follow(lambda: played / total, "comparing")
    results = workers.run(experiment, pool, count)
    words = command_words(known) if isinstance(known, Band) else [path_text(subject)]  # type: ignore[arg-type]
    command = _command(words and words + as_words(reading), experiment)
    return Finished(Comparison(experiment, results, command, notices), analysis, how)


def _labels(given: Sequence[str | type], specs: Sequence[PolicySpec]) -> tuple[str, ...]:
    """Text stays as it was written. A class whose name is taken gets a number."""
    labels: list[str] = []
    for policy, spec in zip(given, specs, strict=True):
        label, number = policy if isinstance(policy, str) else spec.name, 1
        while spec.is_class and (label in labels or label in given):
            number += 1
            label = f"{spec.name} ({number})"
        labels.append(label)
    return tuple(labels)


def _check_files(how: CompareOptions, source: Path | None) -> None:
    check_outputs([each for each in (how.report, how.curves) if each], source)
    if how.report:
        check_replaceable(how.report, DOCTYPE, "a web page")
    if how.curves:
        check_replaceable(how.curves, HEADER, "a table of curves")


def _command(subject: list[str] | None, experiment: Experiment) -> str:
    """A command that gives the same numbers even if the defaults change.

    It is empty where the states or a policy exist only in the caller's memory.
    """
    if subject is None or any(spec.is_class for spec in experiment.specs):
        return ""
    words = ["cradio", "compare", *subject]
    for policy in experiment.policies:
        words += ["--policy", policy]
    given = [name for name in ("switch_cost", "links") if getattr(experiment, name)]
    for name in ("slots", "runs", "seed", *given):
        words += [flag(name), str(getattr(experiment, name))]
    return shlex.join(words + ["--apart"] * experiment.apart + ["--retune"] * experiment.retune)
