"""Tells apart streaming sensors that give no name, as those written for cradio 0.2 do not."""

from dataclasses import dataclass
from typing import Final

from cradio.engine.sensors.messages import Report

UNNAMED: Final = "(unnamed)"
"""The sender of a message without a name. Any others that are told from it have a number."""
_MOST_SERIES = 16
_LONGEST_GAP = 64  # in `seq`, between two reports of one series


def is_unnamed(name: str) -> bool:
    return name.startswith(UNNAMED[:-1])


def numbered(number: int) -> str:
    return UNNAMED if number == 1 else f"{UNNAMED[:-1]} {number})"


@dataclass(slots=True)
class _Series:
    form: int
    seq: int | None
    name: str | None = None


class UnnamedSenders:
    """Reports of one form whose `seq` rises in small steps are a series.

    Two series that take turns come from two sensors. One that merely follows another may come from
    the same sensor, after a reboot.
    """

    def __init__(self) -> None:
        self._series: list[_Series] = []  # the one that spoke last is last
        self._named = 0

    def identify(self, report: Report) -> str:
        seq = report.seq if isinstance(report.seq, int) else None
        fitting = (each for each in self._series if _continues(each, report.form, seq))
        series = max(fitting, key=lambda each: each.seq or 0, default=None)
        if series is None:
            self._series = [*self._series[1 - _MOST_SERIES :], _Series(report.form, seq)]
            return UNNAMED
        if series is not self._series[-1]:
            self._series = [*(each for each in self._series if each is not series), series]
            if series.name is None and self._named < _MOST_SERIES:
                self._named += 1
                series.name = numbered(self._named)
        series.seq = seq
        return series.name or UNNAMED


def _continues(series: _Series, form: int, seq: int | None) -> bool:
    if series.seq is None or seq is None:
        return series.form == form and series.seq == seq
    return series.form == form and 0 <= seq - series.seq <= _LONGEST_GAP
