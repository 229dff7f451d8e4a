"""Remembers the channels that were lost to an alarm of the guard, and says when to recheck them.

Without this, a short outage of the best channel would lose it for good, since ASR hardly ever
explores a channel that it measured as far worse than the leader. Times count observations.
"""

from collections.abc import Collection, Mapping
from typing import Any, Final, Self

from cradio.slot.reindexing import Reindexing

MAX_RECHECKS_AT_ONCE: Final = 4
SHORTEST_WAIT: Final = 128
LONGEST_WAIT: Final = 32_768


class Recovery:
    """The wait for a recheck is as long as the time since the last loss, within bounds."""

    def __init__(self) -> None:
        self.former_means: dict[int, float] = {}
        self._queue: list[int] = []
        self._lost_at = self._due_at = 0

    def lose(self, now: int, channel: int, mean: float) -> None:
        self.former_means[channel] = max(mean, self.former_means.get(channel, mean))
        self._lost_at, self._due_at = now, now + SHORTEST_WAIT

    def candidates(self, best_mean: float, excluded: Collection[int]) -> list[int]:
        """The lost channels that would lead if they recovered, the most promising first."""
        former = self.former_means
        candidates = [
            each for each, mean in former.items() if mean > best_mean and each not in excluded
        ]
        return sorted(candidates, key=lambda each: (-former[each], each))[:MAX_RECHECKS_AT_ONCE]

    def next_recheck(self, now: int, candidates: list[int]) -> int | None:
        """The channel to recheck in the epoch that starts now, if any."""
        if candidates and now >= self._due_at:
            self._queue = list(candidates)
            self._due_at = now + min(max(now - self._lost_at, SHORTEST_WAIT), LONGEST_WAIT)
        return self._queue.pop(0) if self._queue else None

    def snapshot(self) -> dict[str, Any]:
        return {
            "former_means": [list(pair) for pair in sorted(self.former_means.items())],
            "queue": list(self._queue),
            "lost_at": self._lost_at,
            "due_at": self._due_at,
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self.former_means, self._queue = dict(snapshot["former_means"]), list(snapshot["queue"])
        self._lost_at, self._due_at = snapshot["lost_at"], snapshot["due_at"]

    def adopt(self, former: Self, reindexing: Reindexing) -> None:
        self.former_means = reindexing.keyed(former.former_means)
        self._lost_at, self._due_at = former._lost_at, former._due_at
