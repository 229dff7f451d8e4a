"""A table's columns while their roles are given out, and why any of them was left out."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Final

from cradio.errors import InputError, unknown
from cradio.traces import plans
from cradio.traces.reading import Request
from cradio.traces.tables.evidence import Column
from cradio.traces.tables.headings import Says

_EDGE = 16  # columns from either end; further in, only a heading can make one a time or a place
IS_TEXT: Final = "it holds text"


def labels(columns: Sequence[Column]) -> str:
    more = f" and {len(columns) - 8:,} more" if len(columns) > 8 else ""
    return ", ".join(each.label for each in columns[:8]) + more


class Pool:
    def __init__(self, columns: list[Column], request: Request) -> None:
        self.all, self.request = columns, request
        self.left = list(columns)
        """Those with no role so far."""
        self.out: dict[Column, str] = {}
        self.families = Counter(each.heading.family for each in columns if each.heading.family)
        self._asked = {name.lower() for name in plans.items_of(request.options.channels)}
        self._asked |= {each.name.lower() for each in request.plan}

    def is_asked(self, column: Column) -> bool:
        """Whether the user named it as a channel, which settles that it is one."""
        return column.name.lower() in self._asked

    def has_kin(self, column: Column) -> bool:
        return self.families[column.heading.family] > 1

    def suspects(self, columns: Iterable[Column] | None = None) -> list[Column]:
        """Those that may be something else than a channel."""
        far = range(_EDGE, len(self.all) - _EDGE)
        return [
            each
            for each in (self.left if columns is None else columns)
            if (each.at not in far or each.says is not Says.NOTHING) and not self.is_asked(each)
        ]

    def take(self, *columns: Column) -> None:
        taken = set(columns)
        self.left = [each for each in self.left if each not in taken]
        for each in columns:
            self.out.pop(each, None)

    def given(self, flag: str, name: str | None) -> Column | None:
        """Takes the column that an option names."""
        if name is None or name.lower() == "none":
            return None
        found = [each for each in self.all if each.name == name.strip()]
        found = found or [each for each in self.all if each.name.lower() == name.strip().lower()]
        if not found and name.isascii() and name.isdigit() and len(name) < 9:
            found = self.all[int(name) - 1 : int(name)]
        if not found:
            names = [each.name or str(each.at + 1) for each in self.all]
            raise InputError(f"{flag}: {unknown('column', name, names)}")
        if found[0] not in self.left:
            raise InputError(f"{flag}: column {found[0].label} is named twice; give each one role")
        self.take(found[0])
        return found[0]

    def drop(self, why: str, test: Callable[[Column], bool], *, even_all: bool = False) -> None:
        """Evidence is relative, so where it speaks against every column, none is dropped."""
        out = dict.fromkeys((c for c in self.left if not self.is_asked(c) and test(c)), why)
        if even_all or any(not (each in out or each.is_empty) for each in self.left):
            self.take(*out)
            self.out |= out

    def say_left_out(self, mend: str) -> None:
        notes = self.request.notes
        for why in dict.fromkeys(self.out.values()):
            columns = [each for each, reason in self.out.items() if reason == why]
            if why == IS_TEXT:
                notes.add(f"columns of text, ignored: {labels(columns)}")
            else:
                notes.add(f"column {labels(columns)} left out, as {why}{mend}")
