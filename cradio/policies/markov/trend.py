"""How much more or less idle a channel has lately been than its chain predicted.

Real traffic has quiet and loud spells that last far longer than its bursts, which one chain cannot
express. A trend is a shift of the log-odds of being idle. It also shows when a chain is wrong.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import copysign, exp, expm1, log1p, sqrt
from typing import Final

from cradio.policies.markov.records import FLOATS, Math

KEPT_PER_OBSERVATION: Final = 1 - 1 / 20
LIFETIME: Final = 500
"""Slots in which the trend of an unobserved channel decays by a factor of e."""
OPTIMISM: Final = 0.5
"""Standard errors by which a trend is taken as better than measured."""
RESTART_EVIDENCE: Final = 12.0
_SMALLEST_SHIFT, _LARGEST_SHIFT = -6.0, 6.0
_GAIN_KEPT: Final = 1 - 1 / 5000
_GAIN_PRIOR: Final = 5.0


def shifted(chance: float, odds_factor: float) -> float:
    return chance * odds_factor / (1.0 - chance + chance * odds_factor)


@dataclass(slots=True)
class Trend:
    excess: float = 0.0
    """Recent idle slots, less those expected."""
    variance: float = 0.0
    evidence: float = 0.0
    """A CUSUM, in nats, of how much better the shifted chain has predicted than the plain one."""

    def shift(self, slots_later: int, optimism: float = 0.0, ops: Math = FLOATS) -> float:
        kept = ops.exp(-slots_later / LIFETIME)
        uncertainty = 1.0 / (1.0 + self.variance * kept)
        shift = self.excess * kept * uncertainty + optimism * ops.sqrt(uncertainty)
        return ops.maximum(ops.minimum(shift, _LARGEST_SHIFT), _SMALLEST_SHIFT)


@dataclass(slots=True)
class Gain:
    """How far trends have come true, over all channels: 0 on true Markov chains, and up to 1."""

    agreement: float = 0.0
    weight: float = 0.0
    value: float = 0.0


def follow(
    trend: Trend,
    gain: Gain,
    gap: int,
    belief: float,
    after: tuple[float, float],
    run: Iterable[int],
) -> int:
    """Count a `run` of states, `gap` slots apart, and return how many were taken.

    The chain predicted `belief` for the first state. For each later one it predicted the entry of
    `after` for the state before.

    It stops once the trend matters: the gain is above 0, or the evidence asks for a restart.
    Most of a simulation is spent in this loop, so it makes few calls and uses only floats.
    """
    excess, variance, evidence = trend.excess, trend.variance, trend.evidence
    agreement, weight = gain.agreement, gain.weight
    faded = exp(-gap / LIFETIME)
    kept, taken, gain.value = faded * KEPT_PER_OBSERVATION, 0, 0.0
    for state in run:
        taken += 1
        idle, p_busy = 1.0 if state else 0.0, 1.0 - belief
        shift = excess * faded * (1.0 / (1.0 + variance * faded))
        if shift > _LARGEST_SHIFT or shift < _SMALLEST_SHIFT:
            shift = copysign(_LARGEST_SHIFT, shift)
        evidence = evidence + shift * idle - log1p(belief * expm1(shift))
        if evidence < 0.0:
            evidence = 0.0
        excess = excess * kept + idle - belief
        variance = variance * kept + belief * p_busy
        # Regress the chain's error on the shift, and take off one standard error.
        agreement = agreement * _GAIN_KEPT + shift * (idle - belief)
        weight = weight * _GAIN_KEPT + shift * shift * belief * p_busy
        if agreement > 0.0 and agreement > sqrt(weight):
            slope = (agreement - sqrt(weight)) / (weight + _GAIN_PRIOR)
            gain.value = slope if slope < 1.0 else 1.0
            break
        if evidence > RESTART_EVIDENCE:
            break
        belief = after[state]
    trend.excess, trend.variance, trend.evidence = excess, variance, evidence
    gain.agreement, gain.weight = agreement, weight
    return taken
