"""What an engine is told: its fixed settings, the time, and where to report."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from cradio.slot.links import Link, Objective


class Now(NamedTuple):
    """One moment on two clocks, in seconds."""

    unix: float
    """The wall clock, which may be stepped. Messages carry it, and permits end by it."""
    steady: float
    """A monotonic clock. All durations are measured on it."""


@dataclass(frozen=True, slots=True)
class Rule:
    """A limit on grants that the band's regulations or the lab impose. Times are in seconds."""

    channels: tuple[str, ...] = ()
    """The names of those that it applies to; empty for all."""
    hold_off: float = 0.0
    duty_cycle: float | None = None
    window: float = 3600.0
    until: float | None = None
    """The end of the permit, in Unix time."""


@dataclass(frozen=True, slots=True)
class Setup:
    """The defaults describe a recording that is played at full speed. Times are in seconds."""

    links: tuple[Link, ...] = ()
    """Without any, the node is one link whose grants are not published."""
    objective: Objective = "idle"
    rules: tuple[Rule, ...] = ()
    slot_seconds: float = 1.0
    """The length of a slot. At full speed, it is the time that a slot stands for."""
    paced: bool = False
    live: bool = False
    """Whether the source senses the air now. Only a live source's channels can be unresponsive."""
    quiet: float = 0.0
    retune_slots: int = 0
    """The slots that a link loses when it changes channel between two slots."""
    deaf_after: float = 2.0
    patience: int = 50
    """The unanswered slots after which a channel counts as unresponsive."""
    scored: bool = True
    """If not, the scoreboard only counts the slots, because the driver scores them in bulk."""

    @property
    def real_time(self) -> bool:
        """Whether slots take the time that they stand for. If not, rules count slot time."""
        return self.paced or self.live


class Log(Protocol):
    """The part of a structured logger that the engine uses."""

    def info(self, event: str, /, **fields: Any) -> Any: ...

    def warning(self, event: str, /, **fields: Any) -> Any: ...


class NoLog:
    def info(self, event: str, /, **fields: Any) -> None:
        pass

    warning = info
