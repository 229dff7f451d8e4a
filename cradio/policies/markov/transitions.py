"""Learns a two-state chain from observations with gaps between them.

A chain with positive memory m = 1 - p01 - p10, seen again after k slots, has made one plain step
with chance m^(k-1), and has otherwise been drawn afresh from its stationary law. Each observation
is divided between those two cases, so six counts hold all that is known (online EM).
"""

from dataclasses import dataclass, field
from typing import Final

from cradio.policies.markov.records import FLOATS, Math
from cradio.slot.channels import UNKNOWN

PRIOR: Final = 0.4
"""Added to the count of each of the four transitions."""
SHARE_OPTIMISM: Final = 1.5
RUN_OPTIMISM: Final = 1.05
"""Standard errors by which the idle share, and the chance of staying idle, are taken as higher."""


@dataclass(slots=True)
class Transitions:
    counts: list[float] = field(default_factory=lambda: [0.0] * 6)
    """Steps from busy to busy, busy to idle, idle to busy, idle to idle; fresh busy and idle."""
    p01: float = 0.5
    p10: float = 0.5
    optimistic_p01: float = 0.5
    optimistic_p10: float = 0.5
    """The best chain that is plausible given the counts. Acting on it is what explores."""
    until_fit: int = 0

    def add(self, before: int, gap: int, state: int) -> float:
        """Count `state`, seen `gap` slots after `before`. Returns the belief that it would be 1."""
        counts = self.counts
        if gap == 1 and before != UNKNOWN:
            belief = 1 - self.p10 if before else self.p01
            counts[2 * before + state] += 1
        else:
            belief = share = self.p01 / (self.p01 + self.p10)
            fresh = 1.0
            if before != UNKNOWN:
                memory = 1 - self.p01 - self.p10
                kept = memory ** (gap - 1)
                belief += (before - share) * memory * kept
                if memory > 0:
                    step = 1 - self.p10 if before else self.p01
                    kept *= step / belief if state else (1 - step) / (1 - belief)
                    counts[2 * before + state] += kept
                # With negative memory, the part that was not drawn afresh is left out.
                fresh = max(1 - abs(kept), 0.0)
            counts[4 + state] += fresh
        self.until_fit -= 1
        if self.until_fit <= 0:
            self.fit()
        return belief

    def add_run(self, run: bytes) -> None:
        """Count the transitions in a run of successive states, which must end by the next fit."""
        counts, rises, falls = self.counts, run.count(b"\0\1"), run.count(b"\1\0")
        stays = run.count(1, 1) - rises
        for cell, steps in enumerate((len(run) - 1 - rises - falls - stays, rises, falls, stays)):
            # This rounds as adding 1 at a time does, since no addition more than doubles a count.
            while steps > counts[cell]:
                counts[cell] += 1.0
                steps -= 1
            counts[cell] += steps
        self.until_fit -= len(run) - 1
        if self.until_fit <= 0:
            self.fit()

    def decay(self, factor: float, limit: float, ops: Math = FLOATS) -> None:
        """Scale the counts by `factor`, and further if they would still sum to over `limit`."""
        total = sum(self.counts)
        factor = ops.where(total * factor > limit, limit / ops.maximum(total, 1.0), factor)
        self.counts = [count * factor for count in self.counts]
        self.fit(ops)

    def fit(self, ops: Math = FLOATS) -> None:
        """Step towards the most likely chain. Later calls continue from the result."""
        n00, n01, n10, n11, fresh_busy, fresh_idle = self.counts
        fresh, p01, p10 = fresh_busy + fresh_idle, self.p01, self.p10
        rises, falls = n01 + fresh_idle + PRIOR, n10 + fresh_busy + PRIOR
        from_busy, from_idle, sqrt = rises + (n00 + PRIOR), falls + (n11 + PRIOR), ops.sqrt
        for _ in (1, 2):
            # Each is the p at which moves ln p + stays ln(1 - p) - exposure p is highest.
            exposure = fresh / (p01 + p10)
            total = from_busy + exposure
            p01 = 2.0 * rises / (total + sqrt(total * total - 4.0 * exposure * rises))
            exposure = fresh / (p01 + p10)
            total = from_idle + exposure
            p10 = 2.0 * falls / (total + sqrt(total * total - 4.0 * exposure * falls))
        self.p01, self.p10 = p01, p10
        self.until_fit = ops.minimum(ops.floor(sum(self.counts) / 8.0), 64)

        from_busy, from_idle = n00 + n01 + 2.0 * PRIOR, n10 + n11 + 2.0 * PRIOR
        share = p01 / (p01 + p10)
        # The steps tell as much of the idle share as this many independent samples would.
        log_odds_variance = (1.0 - p01) / (p01 * from_busy) + (1.0 - p10) / (p10 * from_idle)
        samples = fresh + 1.0 / (log_odds_variance * share * (1.0 - share))
        share = _upper_bound(share, samples, SHARE_OPTIMISM, ops)
        odds = share / (1.0 - share)
        p10 = 1.0 - _upper_bound(1.0 - p10, from_idle, RUN_OPTIMISM, ops)
        self.optimistic_p01 = ops.minimum(
            p10 * odds, _upper_bound(p01, from_busy, SHARE_OPTIMISM, ops)
        )
        self.optimistic_p10 = self.optimistic_p01 / odds


def _upper_bound(chance: float, samples: float, errors: float, ops: Math) -> float:
    """Wilson's upper bound at this many standard errors, kept below 1."""
    weight = errors * errors / samples
    spread = ops.sqrt(weight * chance * (1.0 - chance) + weight * weight * 0.25)
    return ops.minimum((chance + weight * 0.5 + spread) / (1.0 + weight), 1 - 1e-9)
