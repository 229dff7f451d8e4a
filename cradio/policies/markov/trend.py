"""How much more or less idle a channel has lately been than its chain predicted.

Real traffic has quiet and loud spells that last far longer than its bursts, which one chain cannot
express. A trend is a shift of the log-odds of being idle. It also shows when a chain is wrong.
"""

import math
from dataclasses import dataclass
from typing import Final

from cradio.policies.markov.records import FLOATS, Math

KEPT_PER_OBSERVATION: Final = 1 - 1 / 20
LIFETIME: Final = 500
"""Slots in which the trend of an unobserved channel fades by a factor of e."""
OPTIMISM: Final = 0.5
"""Standard errors by which a trend is taken as better than measured."""
_LARGEST_SHIFT: Final = 6.0
_GAIN_KEPT: Final = 1 - 1 / 5000
_GAIN_PRIOR: Final = 5.0


def shifted(chance: float, odds_factor: float) -> float:
    return chance * odds_factor / (1 - chance + chance * odds_factor)


@dataclass(slots=True)
class Trend:
    excess: float = 0.0
    """Recent idle slots, less those expected."""
    variance: float = 0.0
    evidence: float = 0.0
    """A CUSUM, in nats, of how much better the shifted chain has predicted than the plain one."""

    def shift(self, slots_later: int, optimism: float = 0.0, ops: Math = FLOATS) -> float:
        kept = ops.exp(-slots_later / LIFETIME)
        doubt = 1 / (1 + self.variance * kept)
        shift = self.excess * kept * doubt + optimism * ops.sqrt(doubt)
        return ops.most(ops.least(shift, _LARGEST_SHIFT), -_LARGEST_SHIFT)

    def add(self, gap: int, belief: float, state: int) -> float:
        """Count a `state` to which the chain gave `belief`. Returns the shift from before it."""
        shift = self.shift(gap)
        evidence = self.evidence + shift * state - math.log1p(belief * math.expm1(shift))
        self.evidence = evidence if evidence > 0 else 0.0
        kept = math.exp(-gap / LIFETIME) * KEPT_PER_OBSERVATION
        self.excess = self.excess * kept + state - belief
        self.variance = self.variance * kept + belief * (1 - belief)
        return shift


@dataclass(slots=True)
class Gain:
    """How far trends have come true, over all channels: 0 on true Markov chains, and up to 1."""

    agreement: float = 0.0
    weight: float = 0.0
    value: float = 0.0

    def add(self, shift: float, belief: float, state: int) -> None:
        """Regress the chain's error on the shift, and take off one standard error."""
        self.agreement = agreement = self.agreement * _GAIN_KEPT + shift * (state - belief)
        self.weight = weight = self.weight * _GAIN_KEPT + shift * shift * belief * (1 - belief)
        slope = (agreement - math.sqrt(weight)) / (weight + _GAIN_PRIOR)
        self.value = min(slope, 1.0) if slope > 0 else 0.0
