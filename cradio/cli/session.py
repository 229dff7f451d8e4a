"""Runs the daemon for `run` and `replay`, and shows it to whoever is watching."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import typer
from rich.console import RenderableType
from rich.live import Live
from rich.text import Text

from cradio.background.signals import run_until_stopped
from cradio.cli import output, view
from cradio.control.sink import Sink
from cradio.control.source import Source
from cradio.daemon import logs
from cradio.daemon import run as daemon
from cradio.daemon.config import Config
from cradio.daemon.decision_log import DecisionLog
from cradio.daemon.monitor import Monitor
from cradio.scoring.summary import Summary

_REFRESH_SECONDS = 0.25
_SHOWN_ANYWAY = ("started", "notice")

Done = Callable[[Source], float | None]
"""The part of the work that is done, from 0 to 1, where that is known."""


def play(
    config: Config,
    *,
    slots: int | None,
    decisions: Path | None,
    append: bool,
    sinks: Sequence[Sink] = (),
    progress: Done | None = None,
) -> Summary:
    """On a terminal it shows the live table, or with `progress` a bar."""
    if decisions:
        names = [link.name for link in config.links]
        sinks = [*sinks, DecisionLog(decisions, append=append, links=names)]
    errors = output.console(stderr=True)
    with ExitStack() as stack:
        watcher = None
        if errors.is_terminal and not errors.is_dumb_terminal:
            lines = logs.Latest()
            watcher = stack.enter_context(_bar(progress) if progress else _live_table(lines))
            diverted = None if progress else lines
            stack.enter_context(logs.configured(config.settings.log, _print_above, diverted))
        else:
            stack.enter_context(logs.configured(config.settings.log))
        hangups = asyncio.Event()
        work = daemon.run(config, slots=slots, sinks=sinks, watcher=watcher, hangups=hangups)
        summary = run_until_stopped(work, hangups.set)
    if summary is None:
        errors.print("cradio: stopped while starting or closing; there is no summary")
        raise typer.Exit
    return summary


def report(summary: Summary, as_json: bool) -> None:
    if as_json:
        output.print_json(summary.as_json())
    else:
        view.report(summary)


def _print_above(lines: str) -> None:
    output.console(stderr=True).print(Text.from_ansi(lines), soft_wrap=True)


# In both displays the event loop only leaves a value for Rich's thread to pick up. Calling Rich
# would take a lock that its thread holds for as long as the terminal is paused.


@contextmanager
def _live_table(lines: logs.Latest) -> Iterator[daemon.Watcher]:
    errors = output.console(stderr=True)
    latest: Summary | None = None
    footer = "Ctrl-C stops"

    def draw() -> RenderableType:
        if latest is None:
            return Text("starting", "dim")
        news = {}
        if lines.reason and not latest.all_blocked:  # or it would explain a choice never made
            news["why"] = logs.in_words(lines.reason)
        if (other := lines.other) and other["event"] not in _SHOWN_ANYWAY:
            news["log"] = logs.in_words(other)
        if latest.notices:
            news["note"] = latest.notices[-1]
        return view.live(latest, news, footer, errors)

    async def watch(monitor: Monitor) -> None:
        nonlocal latest, footer
        if monitor.metrics_url:
            footer += f"; live page at {monitor.page_url} and metrics at /metrics"
        while True:
            latest = monitor.summary()
            await asyncio.sleep(_REFRESH_SECONDS)

    with Live(
        console=errors,
        get_renderable=draw,
        refresh_per_second=1 / _REFRESH_SECONDS,
        transient=True,
        redirect_stdout=False,
    ):
        yield watch


@contextmanager
def _bar(done: Done) -> Iterator[daemon.Watcher]:
    with output.progress_bar() as bar:
        bar.add_task("reading", total=None)
        (task,) = bar.tasks

        async def watch(monitor: Monitor) -> None:
            while controller := monitor.controller:
                part = done(controller.source)
                task.description = f"{controller.scoreboard.slots:,} slots"
                task.total, task.completed = (None, 0) if part is None else (1, part)
                await asyncio.sleep(_REFRESH_SECONDS)

        yield watch
