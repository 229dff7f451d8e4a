"""Printing that the commands share. Markup and escape codes in users' text have no effect."""

import json
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import typer
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from cradio.storage.terminal import printable

Fraction = Callable[[], float | None]
"""The part of some work that is done, from 0 to 1, where that is known."""


class _Console(Console):
    def render_str(self, text: str, **how: Any) -> Text:
        """Rich calls this for every string that it prints, in tables too, but not for a `Text`."""
        return super().render_str(printable(text), **how)


@cache
def console(*, stderr: bool = False) -> Console:
    file = sys.__stderr__ if stderr else None
    made = _Console(file=file, stderr=stderr, markup=False, emoji=False, highlight=False)
    if not made.is_terminal:
        made.width = 200  # tables need not be wrapped for a file or a pipe
    return made


def print_json(result: Mapping[str, object]) -> None:
    typer.echo(json.dumps(result, allow_nan=False))


def print_doubts(doubts: Sequence[str]) -> None:
    """Print the reasons to think that a recording was misread. Call it before any result."""
    for doubt in doubts:
        console().print(f"doubt: {doubt}", style="bold yellow", soft_wrap=True)
    if doubts:
        console().print()


def print_notices(notices: Iterable[str]) -> None:
    for notice in notices:
        console().print(f"note: {notice}", style="yellow", soft_wrap=True)


def table(first: str, *numbers: str) -> Table:
    """A table with a column of names and right-aligned columns after it."""
    made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    made.add_column(first, overflow="fold")
    for heading in numbers:
        made.add_column(heading, justify="right", overflow="fold")
    return made


def facts(rows: Mapping[str, str]) -> Table:
    """Labels and values in two columns."""
    made = Table.grid(padding=(0, 2))
    made.add_column(style="dim")
    made.add_column(overflow="fold")
    for label, value in rows.items():
        made.add_row(label, value)
    return made


def number(value: float | None, form: str = ".3f") -> str:
    """A dash for a value that is not known."""
    return "-" if value is None or value != value else format(value, form)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Progress on standard error, drawn only on a terminal and wiped at the end."""
    errors = console(stderr=True)
    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=errors,
        transient=True,
        disable=not errors.is_terminal,
        redirect_stdout=False,
    ) as bar:
        yield bar


@contextmanager
def reading(what: str = "reading") -> Iterator[Callable[..., None]]:
    """A bar that polls for progress.

    Call what it yields with the function to poll and, for a new stage of the work, its name.
    """
    stages: list[tuple[Fraction, str]] = []
    done = threading.Event()
    with progress_bar() as bar:
        task = bar.add_task(what, total=None)

        def poll() -> None:
            while not done.wait(0.1):
                for fraction, name in stages[-1:]:
                    if (part := fraction()) is not None:
                        bar.update(task, total=1.001, completed=part, description=name)

        if not bar.disable:
            threading.Thread(target=poll, daemon=True).start()
        try:
            yield lambda fraction, name=what: stages.append((fraction, name))
        finally:
            done.set()
