"""Links, the grants that let them send, and the acknowledgements that come back."""

from dataclasses import dataclass
from typing import Final, Literal, NamedTuple, TypeAlias

MAX_LINKS: Final = 256

Objective: TypeAlias = Literal["idle", "goodput"]


@dataclass(frozen=True, slots=True)
class Link:
    """One transmitter and its receiver."""

    name: str
    channels: tuple[str, ...] = ()
    """The names of those that it may use; empty for all."""
    dwell_seconds: float = 0.0
    """Its least stay on a channel."""


class Grant(NamedTuple):
    """Whether a link may send in this slot. No grant at all means that it may not."""

    slot: int
    link: int
    """An index into the context's links."""
    channel: int
    """NO_CHANNEL for a link that has none."""
    send: bool
    seconds: float
    """From its issue to its end; 0 unless `send` is true."""
    until: float
    """Its end, in seconds since the Unix epoch."""
    why: str = ""
    """Why it may not send: `busy`, `late`, or the reason for a missed slot."""


class Ack(NamedTuple):
    """What a link sent under one grant, and what arrived."""

    slot: int
    sent: int
    delivered: int
    bytes: int | None = None
    """Of what was delivered."""


class AckError(ValueError):
    """An acknowledgement that cannot be believed. It has changed nothing."""

    def __init__(
        self, reason: Literal["late", "duplicate", "unasked", "impossible"], detail: str
    ) -> None:
        super().__init__(detail)
        self.reason = reason
        self.detail = detail
