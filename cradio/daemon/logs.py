"""Logs on standard error: readable on a terminal, JSON elsewhere, and never delaying a slot."""

import contextlib
import logging
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import structlog
from structlog.typing import EventDict, Processor

from cradio.background.log import Logger
from cradio.background.spool import Spool
from cradio.daemon.tables import LogSettings
from cradio.policies import Event
from cradio.storage.terminal import printable

_MAX_QUEUED_LINES = 20_000
_MAX_MESSAGES_TRACKED = 1000
_POLICY = "policy"


@dataclass(slots=True)
class _Allowance:
    lines: float
    checked_at: float
    suppressed: int = 0


class _RateLimit:
    """Limits the repeats of each message. The next line that passes counts those held back."""

    def __init__(self) -> None:
        self._allowances: dict[str, _Allowance] = {}

    def __call__(self, _: object, level: str, line: EventDict) -> EventDict:
        if level == "debug":
            return line
        # The burst of information must hold the first epochs of thousands of channels.
        burst, per_second = (20_000, 1.0) if level == "info" else (10, 0.1)
        now = time.monotonic()
        if len(self._allowances) > _MAX_MESSAGES_TRACKED:
            self._allowances.clear()
        left = self._allowances.setdefault(str(line["event"]), _Allowance(burst, now))
        left.lines = min(burst, left.lines + (now - left.checked_at) * per_second)
        left.checked_at = now
        if left.lines < 1:
            left.suppressed += 1
            raise structlog.DropEvent
        left.lines -= 1
        if left.suppressed:
            line["repeats_suppressed"], left.suppressed = left.suppressed, 0
        return line


def _tidy(digits: int, line: EventDict) -> EventDict:
    """Shortens fractions, and writes infinities as text, since JSON has none."""

    def tidy(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [tidy(each) for each in value]
        if not isinstance(value, float):
            return value
        if not math.isfinite(value):
            return str(value)
        return round(float(value), 1) if abs(value) >= 10**digits else float(f"{value:.{digits}g}")

    return {key: tidy(value) for key, value in line.items()}


def _printable(_: object, __: str, line: EventDict) -> EventDict:
    return {
        printable(key): printable(value) if isinstance(value, str) else value
        for key, value in line.items()
    }


class Latest:
    """The last lines of information, for a view that shows them in place of a scrolling log."""

    def __init__(self) -> None:
        self.reason: EventDict | None = None
        """The policy's latest explanation."""
        self.other: EventDict | None = None


def _divert(latest: Latest, least: int) -> Processor:
    def divert(logger: "_SpoolLogger", level: str, line: EventDict) -> EventDict:
        if level == "info" and logger.name == _POLICY:
            latest.reason = dict(line)
        elif level == "info":
            latest.other = dict(line)
        if logging.getLevelNamesMapping()[level.upper()] < least:
            raise structlog.DropEvent
        return line

    return divert


def in_words(line: EventDict) -> str:
    """A line's message and fields, with neither time nor colour."""
    fields = dict(_tidy(4, line))
    start = f"slot {fields.pop('slot'):,}: " if isinstance(fields.get("slot"), int) else ""
    message = fields.pop("event")
    listed = ", ".join(f"{key}={value}" for key, value in fields.items())
    return f"{start}{message} ({listed})" if listed else f"{start}{message}"


class _SpoolLogger:
    def __init__(self, spool: Spool[str], name: str = "", *_: object) -> None:
        self.name = name
        self.debug = self.info = self.warning = self.error = self.critical = spool.put


class _LibraryHandler(logging.Handler):
    """Brings what libraries log into the same stream, format and limit."""

    def emit(self, record: logging.LogRecord) -> None:
        structlog.get_logger().warning(
            "a library warns", library=record.name, message=record.getMessage()[:500]
        )


def _write_to_stderr(text: str) -> None:
    # Not through sys.stderr: the interpreter could not exit while a stuck write held its lock.
    data = f"{text}\n".encode(errors="backslashreplace")
    while data:
        data = data[os.write(2, data) :]


_outlets: list[tuple[Spool[str], Latest | None, _RateLimit]] = []


@contextlib.contextmanager
def configured(
    settings: LogSettings | None = None,
    write: Callable[[str], None] = _write_to_stderr,
    latest: Latest | None = None,
) -> Iterator[None]:
    """Send logs to `write`, from a thread, while the block runs.

    With `latest`, information goes there and is not written, unless the level is debug.
    """

    def write_lines(lines: list[str]) -> None:
        with contextlib.suppress(OSError):  # with standard error gone, there is nobody to tell
            write("\n".join(lines))

    spool = Spool(write_lines, _MAX_QUEUED_LINES)
    before = structlog.get_config()
    _outlets.append((spool, latest, _RateLimit()))
    reconfigure(settings or LogSettings())
    handler = _LibraryHandler(logging.WARNING)
    logging.root.addHandler(handler)
    try:
        yield
    finally:
        logging.root.removeHandler(handler)
        _outlets.pop()
        structlog.configure(**before)
        spool.close()


def reconfigure(settings: LogSettings) -> None:
    """Change the level and format within `configured`. Outside it, nothing happens."""
    if not _outlets:
        return
    spool, latest, limit = _outlets[-1]
    terminal = os.isatty(2)
    render: list[Processor]
    if settings.format == "console" or (settings.format == "auto" and terminal):
        render = [
            structlog.processors.TimeStamper("%H:%M:%S", utc=False),
            lambda _, __, line: _tidy(4, line),
            structlog.processors.format_exc_info,
            _printable,
            structlog.dev.ConsoleRenderer(
                0,
                colors=terminal and not os.environ.get("NO_COLOR"),
                sort_keys=False,
                pad_level=False,
                exception_formatter=structlog.dev.plain_traceback,
            ),
        ]
    else:
        render = [
            structlog.processors.TimeStamper("iso"),
            lambda _, __, line: _tidy(9, line),
            structlog.processors.format_exc_info,
            structlog.processors.JSONRenderer(),
        ]
    first: list[Processor] = []
    level = logging.getLevelNamesMapping()[settings.level.upper()]
    if latest:
        first = [_divert(latest, logging.WARNING if level == logging.INFO else level)]
        level = min(level, logging.INFO)
    structlog.configure(
        processors=[*first, limit, structlog.processors.add_log_level, *render],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *names: _SpoolLogger(spool, *names),
    )


def explainer(channel_names: Sequence[str]) -> Callable[[Event], None]:
    """Logs a policy's events, with names in place of channel indices."""

    def explain(event: Event) -> None:
        fields = {
            key: channel_names[value]
            if isinstance(value, int) and key.rpartition("_")[2] == "channel"
            else value
            for key, value in event.fields.items()
        }
        Logger(_POLICY).info(event.message, **{"slot": event.slot, **fields})

    return explain
