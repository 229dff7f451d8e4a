"""What a source or a sink is told about the run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from cradio.slot.channels import Channel
from cradio.slot.links import Link


@dataclass(frozen=True, slots=True)
class Context:
    """What the rest of the settings say, for a source or a sink."""

    node: str = "cradio"
    seed: int = 0
    channels: tuple[Channel, ...] = ()
    """The `[[channels]]` of the settings, if any."""
    slot_seconds: float | None = None
    """`slot.duration`: 0 is as fast as the source answers, and None leaves it to the source."""
    switch_cost: int | None = None
    """`slot.switch_cost`; None leaves it to the source."""
    sinks: Mapping[str, Any] = field(default_factory=dict)
    """Each `Sink` by the name of its table, for a source that shares a connection with one."""
    links: tuple[Link, ...] = ()
    """The `[[links]]` of the settings, if any."""
    quiet_seconds: float = 0.0
    """`slot.quiet`: every grant ends this long before the next slot begins."""
    run: str = ""
    """The random id of this start of the daemon. A reload keeps it."""
