"""Tells a repeated `seq` from the count of a sensor that has rebooted."""

from typing import Final

from cradio.engine.sensors.messages import Report

REMEMBERED: Final = 256
"""A repeat is recognised up to this many reports back."""
_FIRST_NUMBERS = (0, 1)


class SequenceCheck:
    """A `seq` that came before marks a duplicate, whatever else in the report has changed.

    The exception is a count that has started again. It shows as a new report numbered 0 or 1, or
    as two reports in a row that count up. A hung sensor does neither.
    """

    def __init__(self) -> None:
        self._seen: dict[int | str | None, tuple[int, float | None]] = {}  # oldest first
        self._expected: int | None = None  # the number that would confirm a reboot

    def is_copy(self, report: Report) -> bool:
        """Whether this very report came before."""
        return self._seen.get(report.seq) == (report.digest, report.time)

    def accepts(self, report: Report) -> bool:
        seq, seen = report.seq, self._seen
        expected, self._expected = self._expected, None
        if seq in seen:
            if not isinstance(seq, int) or seq == next(reversed(seen)):
                return False
            copy = self.is_copy(report)
            if copy and report.time is not None:
                return False
            # Without a time, the reports after a reboot may well equal those before it.
            if seq != expected and (copy or seq not in _FIRST_NUMBERS):
                if not copy or seq in _FIRST_NUMBERS:
                    self._expected = seq + 1
                return False
            seen.clear()
        seen[seq] = report.digest, report.time
        if len(seen) > REMEMBERED:
            del seen[next(iter(seen))]
        return True
