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
    """The shortest time that it stays on a channel."""
    retune_seconds: float | None = None
    """How long both of its ends take to retune. None means that it never moves within a slot."""


class Grant(NamedTuple):
    """Whether a link may send in this slot. No grant at all means that it may not."""

    slot: int
    link: int
    """An index into the context's links."""
    channel: int
    """NO_CHANNEL for a link that has none."""
    send: bool
    seconds: float
    """The time from its issue to its end. It is 0 unless `send` is true."""
    until: float
    """Its end, in seconds since the Unix epoch."""
    why: str = ""
    """Why it may not send: `busy`, a rule's name, or the reason for a missed slot."""

    @property
    def start(self) -> float | None:
        """The Unix time before which nothing may be sent, if the link moved within the slot.

        It is not a field, because programs unpack the seven fields above.
        """
        return None


class MovedGrant(Grant):
    """The grant of a link that has moved to another channel within the slot."""

    _start: float

    @classmethod
    def of(cls, grant: Grant, start: float) -> "MovedGrant":
        moved = cls(*grant)
        moved._start = start
        return moved

    @property
    def start(self) -> float:
        return self._start


class Hold(NamedTuple):
    """A reason for which a node may grant nothing yet."""

    reason: str
    """A clause for people, such as "grants of an earlier run have not ended"."""
    seconds: float | None = None
    """How much longer it lasts, if that is known."""


class Ack(NamedTuple):
    """What a link sent under one grant, and what arrived."""

    slot: int
    sent: int
    delivered: int
    bytes: int | None = None
    """The size of the delivered packets together."""
    airtime: float | None = None
    """The seconds for which the link transmitted. A duty cycle counts them, if they are given."""


class AckError(ValueError):
    """An acknowledgement that cannot be believed. It has changed nothing."""

    def __init__(
        self, reason: Literal["late", "duplicate", "unasked", "impossible"], detail: str
    ) -> None:
        super().__init__(detail)
        self.reason = reason
        self.detail = detail
