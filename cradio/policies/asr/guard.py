"""The guard: tells when a channel's reward has fallen by more than its usual bursts explain.

Rewards are scaled to whole levels from 0 to FULL and summed over blocks of BLOCK slots. All that is
stored is an integer, so a verdict does not depend on how the slots were batched.

A CUSUM marks a *dip*: the blocks since the running sum was last above a line a little under the
usual mean. The evidence against "nothing changed" is the likelihood ratio of the dip's mean to the
usual mean, divided by the channel's correlation time, since bursts make slots less informative.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np

BLOCK: Final = 32
FULL: Final = 255
THRESHOLD: Final = 14.0
"""Evidence, in nats, that raises the alarm."""

_TOP: Final = BLOCK * FULL
_LINE: Final = 0.92
"""A dip lasts while its mean is under this share of the usual mean."""
_WARM_UP: Final = 2
"""Blocks before the first verdict."""
_SHORT_DIP: Final = 8
_MEMORY: Final = 4096
"""Blocks after which the measure of burstiness is halved, so that it follows the traffic."""
_PRIOR_BURSTS: Final = 4.0
_MIN_CORRELATION: Final = 1.0


@dataclass(frozen=True, slots=True)
class Alarm:
    """The means are scaled so that the lowest reward is 0 and the highest is 1."""

    usual_mean: float
    recent_mean: float
    recent_slots: int
    correlation_slots: float
    evidence: float


def level_table(rewards: Sequence[float]) -> bytes:
    """For `bytes.translate`: the level of each state."""
    low, span = min(rewards), max(rewards) - min(rewards) or 1.0
    return bytes(round((reward - low) / span * FULL) for reward in rewards).ljust(256, b"\0")


def block_sums(levels: bytes | bytearray) -> Sequence[int]:
    """The sum of each whole block."""
    if len(levels) == BLOCK:
        return (sum(levels),)
    whole = np.frombuffer(levels, np.uint8, len(levels) // BLOCK * BLOCK)
    sums: list[int] = whole.reshape(-1, BLOCK).sum(axis=1, dtype=np.uint16).tolist()
    return sums


@dataclass(slots=True)
class _Tally:
    """Sums over blocks: of their values, their squares, and the squared steps between them."""

    blocks: int = 0
    total: int = 0
    squares: int = 0
    steps: int = 0

    def row(self) -> tuple[int, int, int, int]:
        return self.blocks, self.total, self.squares, self.steps


class Guard:
    """Watches one channel. After an alarm it learns the channel's new mean."""

    def __init__(self, stored: Sequence[int] = (0,) * 13) -> None:
        # The reference gives the usual mean. Recent blocks join it only between dips.
        self._blocks, self._total = stored[:2]
        self._recent = _Tally(*stored[2:6])
        self._dip_blocks, self._dip_total, self._previous = stored[6:9]
        # The measure of burstiness is kept after an alarm, so that a false alarm makes the next one
        # less likely. Its `squares` are the squared deviations from the mean, and its `total` is
        # what those would be if the slots were independent.
        self._spread = _Tally(*stored[9:])
        self._calibrate()

    def snapshot(self) -> list[int]:
        dip = (self._dip_blocks, self._dip_total, self._previous)
        return [self._blocks, self._total, *self._recent.row(), *dip, *self._spread.row()]

    def forget(self) -> None:
        """Drop the usual mean, and keep the burstiness."""
        self._blocks = self._total = self._dip_blocks = self._dip_total = 0
        self._recent = _Tally()
        self._calibrate()

    def watch(self, sums: Sequence[int]) -> tuple[int, Alarm] | None:
        """Take block sums. At an alarm, stop and return how many were taken, and the evidence."""
        recent = self._recent
        if sums and not (self._blocks or recent.blocks):
            self._previous = sums[0]
        for taken, block in enumerate(sums, 1):
            step, self._previous = block - self._previous, block
            recent.blocks += 1
            recent.total += block
            recent.squares += block * block
            recent.steps += step * step
            if self._dip_blocks or block < self._line:
                self._dip_blocks += 1
                self._dip_total += block
                if self._dip_total < self._line * self._dip_blocks:
                    shortfall = self._usual * self._dip_blocks - self._dip_total
                    if shortfall > self._safe_shortfall and (alarm := self._judge()):
                        self._extend_reference()
                        self.forget()
                        return taken, alarm
                    # If a dip outlasts the reference with no alarm, the reference was too high.
                    if self._dip_blocks < max(self._blocks, _SHORT_DIP):
                        continue
                self._dip_blocks = self._dip_total = 0
            if recent.blocks >= self._stretch:
                self._extend_reference()
                recent = self._recent
        return None

    def _extend_reference(self) -> None:
        recent, spread = self._recent, self._spread
        self._blocks += recent.blocks
        self._total += recent.total
        mean = self._total // self._blocks
        spread.blocks += recent.blocks
        spread.total += recent.blocks * mean * (_TOP - mean) // BLOCK
        spread.squares += recent.squares - 2 * mean * recent.total + recent.blocks * mean * mean
        spread.steps += recent.steps
        if spread.blocks > _MEMORY:
            self._spread = _Tally(*(value // 2 for value in spread.row()))
        self._recent = _Tally()
        self._calibrate()

    def _calibrate(self) -> None:
        self._stretch = min(max(_WARM_UP, self._blocks // 2), 128)
        # One idle and one busy slot are added, so that a constant channel has a finite verdict.
        self._mean = mean = (self._total / FULL + 1) / (self._blocks * BLOCK + 2)
        self._usual = mean * _TOP
        self._line = _LINE * self._total / self._blocks if self._blocks else 0.0
        spread = self._spread
        # Blocks whose lag-one correlation is r vary (1 + r) / (1 - r) times more in the long run.
        long_run_factor = max(1.0, 4 * spread.squares / (spread.steps + 1) - 1)
        prior = FULL * FULL
        self._correlation = (spread.squares * long_run_factor + prior) / (spread.total + prior)
        self._correlation = max(self._correlation, _MIN_CORRELATION)
        self._bursts = _PRIOR_BURSTS + 2 * spread.total / prior / self._correlation
        # The divergence is convex, so a dip that falls short by less cannot reach the threshold.
        self._safe_shortfall = THRESHOLD * self._correlation * FULL * mean / -math.log1p(-mean)

    def _judge(self) -> Alarm | None:
        slots, usual_slots = self._dip_blocks * BLOCK, self._blocks * BLOCK + 2
        recent = self._dip_total / (slots * FULL)
        pooled = (recent * slots + self._mean * usual_slots) / (slots + usual_slots)
        ratio = slots * _divergence(recent, pooled) + usual_slots * _divergence(self._mean, pooled)
        # A correlation time measured on few bursts is uncertain, so the tail is heavier.
        evidence = self._bursts * math.log1p(ratio / self._correlation / self._bursts)
        if evidence <= THRESHOLD:
            return None
        return Alarm(self._mean, recent, slots, self._correlation, evidence)


def _divergence(p: float, q: float) -> float:
    """The Kullback-Leibler divergence between two Bernoulli distributions, in nats."""
    heads = p * math.log(p / q) if p > 0 else 0.0
    return heads + ((1 - p) * math.log((1 - p) / (1 - q)) if p < 1 else 0.0)
