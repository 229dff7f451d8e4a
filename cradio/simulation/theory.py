"""The model constants of Gafni and Cohen's paper (arXiv:1906.08120), and its Theorem 1.

Names follow the paper, in which a state is its own reward. Logarithms are natural unless marked.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from cradio.errors import InputError
from cradio.simulation.chains import Chain


@dataclass(frozen=True, slots=True)
class Constants:
    """The constants of the paper's section II. Tuples have an entry for each channel."""

    means: tuple[float, ...]
    eigenvalue_gaps: tuple[float, ...]
    hitting_times: tuple[float, ...]
    """The longest mean time from one state to another: M_max."""
    states: int
    r_max: float
    """The sum of the rewards of all states."""
    pi_min: float
    pi_hat_max: float
    A_max: float
    L: float
    unmet: tuple[str, ...]
    """The assumptions of Theorem 1 that this model breaks."""

    def I(self, epsilon: float) -> float:  # noqa: E743, N802 (the paper's letter)
        """The least rate function of the estimators, for the tuning parameter epsilon."""
        scale = (self.r_max + 2) * self.states * self.r_max * self.pi_hat_max
        return epsilon**2 * min(self.eigenvalue_gaps) / (192 * scale**2)

    @property
    def closest_gap(self) -> float:
        """The best mean minus the second best; 0 for one channel alone."""
        ranked = sorted(self.means, reverse=True)
        return ranked[0] - ranked[1] if len(ranked) > 1 else 0.0


def constants(chains: Sequence[Chain], rewards: Sequence[float]) -> Constants:
    """Raises an InputError for a model on which they are not finite."""
    if any(chain.constant or not chain.stationary.all() for chain in chains):
        raise InputError("the paper's constants need every channel to visit all of its states")
    if min(rewards) < 0 or max(rewards) < 1e-12:
        raise InputError("the paper's constants need rewards of 0 or more, and not all 0")
    means = tuple(chain.mean(rewards) for chain in chains)
    gaps = tuple(chain.eigenvalue_gap for chain in chains)
    r_max = math.fsum(rewards)
    pi_min = min(float(chain.stationary.min()) for chain in chains)
    ranked = sorted(means, reverse=True)
    assumptions = {
        "reversible chains": all(chain.reversible for chain in chains),
        "aperiodic chains": all(chain.aperiodic for chain in chains),
        "one best channel among several": len(ranked) > 1
        and not math.isclose(ranked[0], ranked[1]),
    }
    return Constants(
        means=means,
        eigenvalue_gaps=gaps,
        hitting_times=tuple(float(chain.hitting_times.max()) for chain in chains),
        states=len(rewards),
        r_max=r_max,
        pi_min=pi_min,
        # No state's share can pass 1 minus the rarest one's.
        pi_hat_max=1 - pi_min,
        A_max=r_max / pi_min,
        L=30 * r_max**2 / ((3 - 2 * math.sqrt(2)) * min(gaps)),
        unmet=tuple(name for name, holds in assumptions.items() if not holds),
    )


@dataclass(frozen=True, slots=True)
class RegretBound:
    """Theorem 1: regret(t) <= C1 log4(t) + C2 ln(t) + C3 log4(ln t), plus an unstated constant."""

    epsilon: float
    delta: float
    C1: float
    C2: float
    C3: float

    def at(self, slot: int) -> float:
        """The bound without its constant. The last term counts only once it is positive."""
        log = math.log(slot)
        return self.C1 * math.log(slot, 4) + self.C2 * log + self.C3 * math.log(max(log, 1), 4)


def theorem_1(
    model: Constants, epsilon: float | None = None, delta: float | None = None
) -> RegretBound:
    """The bound for ASR's theoretical rule. Both parameters default to half the squared gap
    between the two best means."""
    if model.unmet:
        raise InputError(f"Theorem 1 assumes {' and '.join(model.unmet)}")
    closest = model.closest_gap**2
    epsilon = closest / 2 if epsilon is None else epsilon
    delta = closest / 2 if delta is None else delta
    if not (epsilon > 0 and 0 < delta < closest):
        raise InputError(f"Theorem 1 needs epsilon above 0, and delta between 0 and {closest:g}")
    best = model.means.index(max(model.means))
    gaps = {i: model.means[best] - mean for i, mean in enumerate(model.means) if i != best}
    floor, slack = 2 / model.I(epsilon), math.sqrt(2 * epsilon)

    def deviation(channel: int) -> float:
        spread = model.eigenvalue_gaps[channel] * math.sqrt(2 * model.L) * model.states
        return 1 / math.log(2) + spread / (10 * model.r_max)

    def exploration(gap: float) -> float:
        if gap**2 - 2 * epsilon > closest:  # the paper's set K
            adaptive = 4 * model.L * (1 / (gap + slack) + slack / (gap**2 - 2 * epsilon))
            return max(gap * floor, adaptive)
        return gap * max(floor, 4 * model.L / delta)

    mistakes = sum(gap * (deviation(best) + deviation(i)) for i, gap in gaps.items())
    waits = sum(gap * model.hitting_times[i] for i, gap in gaps.items())
    return RegretBound(
        epsilon=epsilon,
        delta=delta,
        C1=model.A_max + 3 * mistakes / model.pi_min,
        C2=4 * sum(map(exploration, gaps.values())),
        C3=len(model.means) * model.A_max + waits,
    )
