"""A run at one moment. The metrics, the terminal view and the final report all show this."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cradio.slot.spectrum import Basis
from cradio.slot.stats import SensorHealth


@dataclass(frozen=True, slots=True)
class ChannelScore:
    name: str
    center_hz: float | None
    selected: int
    """Slots in which a link was on it and it was observed."""
    idle: int
    missed: int
    idle_share: float | None
    """It is `idle / selected`, except that a move within a slot counts on the channel left."""
    p01: float | None
    """Busy to idle, over consecutive observed slots on it."""
    p10: float | None


class ChannelScores(Sequence[ChannelScore]):
    """The scores are kept as columns, since making thousands of objects would take a slot."""

    def __init__(self, names: Sequence[str], columns: Mapping[str, NDArray[Any]]) -> None:
        self.names = names
        self.columns = columns
        """The other fields of a ChannelScore, in their order, with NaN in place of None."""

    def rows(self) -> Iterator[tuple[Any, ...]]:
        known = (np.where(np.isnan(x), None, x).tolist() for x in self.columns.values())  # type: ignore[call-overload]
        return zip(self.names, *known, strict=True)

    @cached_property
    def _scores(self) -> list[ChannelScore]:
        return [ChannelScore(*row) for row in self.rows()]

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[ChannelScore]:
        return iter(self._scores)

    def __getitem__(self, index: Any) -> Any:
        return self._scores[index]


@dataclass(frozen=True, slots=True)
class LinkScore:
    name: str
    channel: str | None
    """Its channel in the latest slot."""
    granted: int
    """Slots in which it was allowed to send."""
    sent: int
    delivered: int
    delivered_bytes: int | None
    """None until an acknowledgement has given any, as is `goodput_bps`."""
    goodput_bps: float | None
    switches: int
    missed: int
    waited: int
    """Slots in which other links held the channels that it could use."""
    moves: int = 0
    """The switches that it made within a slot."""
    rechecked: int = 0
    """The grants whose channel has been sensed again since."""
    busy_after: int = 0
    harm: float | None = None
    """The share of its grants after which that channel was next sensed busy."""


@dataclass(frozen=True, slots=True)
class RuleStatus:
    """One of the `[[rules]]`, and what is left of its allowances. Times are in seconds."""

    channels: list[str]
    """Empty for all."""
    hold_off: float | None
    duty_cycle: float | None
    window: float | None
    until: float | None
    hold_off_left: dict[str, float]
    """For each channel that is in hold-off."""
    airtime_left: dict[str, float]
    """For each link, under the duty cycle."""
    permit_left: float | None


@dataclass(frozen=True, slots=True)
class Summary:
    """Its fields are the keys of `--json`. After a checkpoint it covers the earlier runs too."""

    node: str
    policy: str
    seed: int
    slots: int
    missed: int
    missed_by_reason: Mapping[str, int]
    reward: float
    idle_share: float | None
    switches: int
    regret: float
    regret_basis: Basis
    throughput_bytes: float
    throughput_bps: float | None
    channel: str | None
    """The last one chosen."""
    phase: str
    source_up: bool
    channels: Sequence[ChannelScore]
    notices: list[str]
    links: list[LinkScore] = field(default_factory=list)
    deaf: bool = False
    silent: list[str] = field(default_factory=list)
    """The channels that are unresponsive: their sensors do not answer."""
    blocked: list[str] = field(default_factory=list)
    blocked_until: dict[str, float] = field(default_factory=dict)
    """For each block that ends by itself: when, in Unix seconds."""
    pinned: dict[str, str] = field(default_factory=dict)
    """The channel of each pinned link. A node without links has one, named by the empty text."""
    doubts: list[str] = field(default_factory=list)
    """Why a recording may have been misread. The notices start with these."""
    moves: int = 0
    harm: float | None = None
    refused: dict[str, int] = field(default_factory=dict)
    """The grants that were refused, by their `why`."""
    withdrawn: int = 0
    hold: str | None = None
    """Why the node may grant nothing now, if that is so."""
    hold_until: float | None = None
    """The Unix time at which that ends, if it is known."""
    rules: list[RuleStatus] = field(default_factory=list)
    sensors: list[SensorHealth] = field(default_factory=list)

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        kinds = {
            "channels": ChannelScore,
            "links": LinkScore,
            "rules": RuleStatus,
            "sensors": SensorHealth,
        }
        lists = {key: [kind(**each) for each in data.get(key, ())] for key, kind in kinds.items()}
        return cls(**{**data, **lists})

    @property
    def all_blocked(self) -> bool:
        return len(self.blocked) == len(self.channels)

    @property
    def in_use(self) -> set[str]:
        """The channels of the latest slot."""
        return set(filter(None, [self.channel, *(link.channel for link in self.links)]))

    def as_json(self) -> dict[str, Any]:
        keys = [each.name for each in fields(ChannelScore)]
        scores = self.channels
        rows = (
            scores.rows() if isinstance(scores, ChannelScores) else map(attrgetter(*keys), scores)
        )
        channels = [dict(zip(keys, row, strict=True)) for row in rows]
        return asdict(replace(self, channels=[])) | {"channels": channels}
