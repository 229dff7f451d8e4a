"""The daemon's logger, which the Python API can mute for its own task alone."""

from contextvars import ContextVar
from typing import Any

import structlog

muted: ContextVar[bool] = ContextVar("muted", default=False)
"""True in a run that is embedded in another program. Its tasks inherit the value."""


def _ignore(*_: object, **__: object) -> None:
    pass


class Logger:
    def __init__(self, *name: str) -> None:
        self._logger = structlog.get_logger(*name)

    def __getattr__(self, level: str) -> Any:
        return _ignore if muted.get() else getattr(self._logger, level)


log: Any = Logger()
