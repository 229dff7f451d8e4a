"""All that `markov` has learned of one channel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from cradio.policies.markov.keys import CHAIN_KEYS, TREND_KEYS, field_values, stored_fields
from cradio.policies.markov.records import Math
from cradio.policies.markov.transitions import Transitions
from cradio.policies.markov.trend import Trend
from cradio.slot.channels import UNKNOWN


@dataclass(slots=True)
class ChannelModel:
    state: int = UNKNOWN
    """The last observation, made in `slot`: 1 for idle and 0 for busy."""
    slot: int = 0
    chain: Transitions = field(default_factory=Transitions)
    trend: Trend = field(default_factory=Trend)
    sums: list[float] = field(default_factory=list)
    """See `RewardClasses`."""

    def row(self) -> Sequence[float]:
        chain, trend = self.chain, self.trend
        return (
            *(self.state, self.slot, chain.until_fit),
            *(chain.p01, chain.p10, chain.optimistic_p01, chain.optimistic_p10),
            *chain.counts,
            *(trend.excess, trend.variance, trend.evidence),
            *self.sums,
        )

    @classmethod
    def of(cls, row: Sequence[Any], ops: Math) -> Self:
        state, slot, until_fit = map(ops.floor, row[:3])
        p01, p10, optimistic_p01, optimistic_p10 = row[3:7]
        chain = Transitions(list(row[7:13]), p01, p10, optimistic_p01, optimistic_p10, until_fit)
        return cls(state, slot, chain, Trend(*row[13:16]), list(row[16:]))

    def snapshot(self) -> dict[str, Any]:
        """It leaves out `sums`, which the policy stores under another key."""
        state = None if self.state == UNKNOWN else self.state
        parts = {
            "chain": stored_fields(self.chain, CHAIN_KEYS),
            "trend": stored_fields(self.trend, TREND_KEYS),
        }
        return {"state": state, "slot": self.slot, **parts}

    @classmethod
    def restored(cls, stored: Mapping[str, Any], sums: list[float]) -> Self:
        state = UNKNOWN if stored["state"] is None else stored["state"]
        chain = Transitions(**field_values(stored["chain"], CHAIN_KEYS))
        trend = Trend(**field_values(stored["trend"], TREND_KEYS))
        return cls(state, stored["slot"], chain, trend, sums)
