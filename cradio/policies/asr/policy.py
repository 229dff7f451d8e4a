"""Adaptive Sequencing Rules (Gafni and Cohen, arXiv:1906.08120), with an optional guard.

Time is cut into epochs, each spent on one channel:

    init      one observation of a channel about which nothing is known
    sb1, sb2  exploration: wait for the state last explored, then take 4^n samples
    exploit   2 x 4^(k-1) slots on the highest mean, in the k-th such epoch
    recheck   with the guard only: a short visit to a channel that raised an alarm

Observations wait in a buffer until the phase or the guard's block ends, since no decision can
change before then. `update` and `update_many` both end in `_learn`, so they decide alike.

>>> from cradio import policies
>>> asr = policies.create("asr", channels=2)
>>> for slot in range(1, 1001):
...     channel = asr.select(slot)
...     asr.update(slot, channel, state=channel)  # 0 is always busy, 1 always idle
>>> asr.select(1001), asr.phase
(1, 'exploit')
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, Final, Self

import numpy as np
from numpy.typing import NDArray

from cradio.policies.asr import guard
from cradio.policies.asr.guard import BLOCK, Alarm, Guard
from cradio.policies.asr.recovery import LONGEST_WAIT, Recovery
from cradio.policies.asr.rule import AsrOptions, Rule
from cradio.policies.base import Policy, Problem
from cradio.policies.gaps import DataGaps
from cradio.policies.reporting import explain, mean_stat, restarts_stat
from cradio.policies.samples import Samples, count_states
from cradio.slot.channels import States
from cradio.slot.reindexing import Reindexing
from cradio.slot.stats import Stat

RELEARN_AFTER: Final = 500
"""Observations per channel after which an alarm makes the other channels' estimates stale too."""
RECHECK_SLOTS: Final = 16
_MAX_UNCOUNTED: Final = 2048


class Asr(Policy):
    class Options(AsrOptions, Policy.Options):
        pass

    options: AsrOptions
    bulk = True

    def __init__(self, problem: Problem, options: AsrOptions) -> None:
        super().__init__(problem, options)
        self._rule = Rule.of(problem, options)
        self._explored = Samples(problem.channels, problem.rewards)
        self._combined = Samples(problem.channels, problem.rewards)
        self._last_state = [0] * problem.channels
        self._explorations = [0] * problem.channels
        self._exploitations = 0
        self._observations = 0

        self.phase = "init"
        self._channel = 0
        self._left = 0  # observations until the phase ends, the buffered ones included
        self._buffer = bytearray()
        self._batch = 0  # the buffer's length at which to learn from it
        self._uncounted = bytearray()  # states that the guard has seen but the means have not

        self._levels = guard.level_table(problem.rewards)
        self._guards: dict[int, Guard] = defaultdict(Guard)
        self._gaps = DataGaps()
        self._recovery = Recovery()
        self._restarts = 0
        self._relearned_at = 0  # in observations

    def select(self, slot: int) -> int:
        if not self._left:
            self._start_epoch(slot)
        return self._channel

    def update(self, slot: int, channel: int, state: int) -> None:
        buffer = self._buffer
        buffer.append(state)
        if len(buffer) >= self._batch:
            self._learn(slot)

    def update_many(self, slot: int, channel: int, states: States) -> int:
        buffered = len(self._buffer)
        offered = states[: self._left - buffered].astype(np.int8, copy=False).tobytes()
        self._buffer += offered
        if len(self._buffer) < self._batch:
            return len(offered)
        return len(offered) - self._learn(slot + len(offered) - 1)

    def no_data(self, slot: int, channel: int) -> None:
        if not (self.options.guard and self._left):
            return
        if self._buffer:
            self._gaps.unresponsive.pop(channel, None)
        was_set_aside, known = channel in self._gaps.unresponsive, self._explorations[channel] > 0
        if not self._gaps.note(slot, channel, self._observations + len(self._buffer), known=known):
            return
        self._cut_epoch()
        if not was_set_aside:
            explain(self.problem, "setting aside a channel with no data", slot, channel=channel)
            # Epochs start short again, so that the channel is soon tried after a short gap.
            self._exploitations = 0 if known else self._exploitations

    def data_again(self, slot: int, channel: int) -> None:
        if self._gaps.unresponsive.pop(channel, None) and self.phase == "exploit" and self._left:
            self._cut_epoch()
            self._exploitations = max(self._exploitations - 1, 0)

    def _cut_epoch(self) -> None:
        self._take(len(self._buffer))
        self._count()
        self._left = 0

    # Choosing an epoch

    def _start_epoch(self, slot: int) -> None:
        excluded = self._gaps.excluded(slot, self.problem.channels)
        samples = self._explored.sizes.copy()
        samples[excluded] = np.inf
        if samples[least := int(samples.argmin())] == 0:
            self._begin("init", least, 1)
            return

        means = self._combined.means.copy()
        means[excluded] = -np.inf
        best = int(means.argmax())
        candidates = self._recovery.candidates(means[best], excluded={best, *excluded})
        if (lost := self._recovery.next_recheck(self._observations, candidates)) is not None:
            self._recheck(slot, lost, means[best])
            return

        gaps, needed = self._needs(excluded)
        due = samples <= needed
        due[excluded] = False
        if due.any():
            channel = int(np.where(due, samples, np.inf).argmin())
            self._explore(slot, channel, gaps[channel], needed[channel])
        else:
            self._exploit(slot, means, needed, waiting=bool(candidates or excluded))

    def _needs(self, excluded: list[int]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Each channel's gap, and the count of samples up to which it is due."""
        means = self._explored.means.copy()
        means[excluded] = -np.inf
        gaps = self._rule.gaps(means)
        return gaps, self._rule.rates(gaps) * math.log(1 + max(self._observations, 1))

    def _explore(self, slot: int, channel: int, gap: float, needed: float) -> None:
        self._begin("sb1", channel, self.options.max_wait)
        if self.problem.explain:
            explain(
                self.problem,
                "exploring: the channel has too few samples for its gap",
                slot,
                channel=channel,
                samples=int(self._explored.sizes[channel]),
                needed=needed,
                mean=self._explored.means[channel],
                gap=gap,
                slots=4 ** self._explorations[channel],
            )

    def _exploit(
        self, slot: int, means: NDArray[np.float64], needed: NDArray[np.float64], *, waiting: bool
    ) -> None:
        channel, slots = int(means.argmax()), 2 * 4**self._exploitations
        if waiting and slots > LONGEST_WAIT:
            slots = LONGEST_WAIT
        else:
            self._exploitations += 1
        self._begin("exploit", channel, slots)
        if self.problem.explain:
            fields: dict[str, object] = {"channel": channel, "mean": means[channel]}
            means[channel] = -np.inf
            if means[rival := int(means.argmax())] > -np.inf:
                fields |= {"runner_up_channel": rival, "runner_up_mean": means[rival]}
            fields |= {
                "samples": int(self._explored.sizes[channel]),
                "needed": needed[channel],
                "slots": slots,
            }
            explain(
                self.problem,
                "exploiting: no channel is due, and this mean is highest",
                slot,
                **fields,
            )

    def _begin(self, phase: str, channel: int, slots: int) -> None:
        self.phase, self._channel, self._left = phase, channel, slots
        self._batch = 1 if phase == "sb1" else min(slots, BLOCK)

    # Learning

    def _learn(self, slot: int) -> int:
        """Learn from the buffer, which ends at `slot`. Returns how many came after the phase."""
        buffer, channel = self._buffer, self._channel
        if not self._left:
            raise RuntimeError("update must follow select")
        if self._gaps.unresponsive:
            self._gaps.unresponsive.pop(channel, None)
        if self.phase == "sb1":
            return self._wait_for_last_state()
        if self._batch == BLOCK and self.options.guard:
            sums = guard.block_sums(buffer.translate(self._levels))
            if found := self._guards[channel].watch(sums):
                blocks, alarm = found
                surplus = len(buffer) - blocks * BLOCK
                self._take(blocks * BLOCK)
                buffer.clear()
                self._restart(slot - surplus, alarm)
                return surplus
        self._take(len(buffer) - len(buffer) % self._batch)
        if not self._left:
            self._end_epoch(slot)
        elif len(self._uncounted) > _MAX_UNCOUNTED:
            self._count()
        return 0

    def _wait_for_last_state(self) -> int:
        offered = len(self._buffer)
        hit = self._buffer.find(self._last_state[self._channel]) + 1
        self._buffer.clear()
        taken = hit or offered
        self._observations += taken
        self._left -= taken
        if hit or not self._left:
            self._begin("sb2", self._channel, 4 ** self._explorations[self._channel])
        return offered - taken

    def _take(self, count: int) -> None:
        self._observations += count
        self._left -= count
        self._uncounted += self._buffer[:count]
        del self._buffer[:count]

    def _end_epoch(self, slot: int) -> None:
        if self.phase == "recheck":
            self._judge_recheck(slot, self._uncounted)
        elif self.phase != "exploit":
            self._explorations[self._channel] += 1
        self._count()

    def _count(self) -> None:
        """Bring the means up to date. When this happens makes no difference to any decision."""
        states = self._uncounted
        if states and self.phase != "recheck":
            counts = count_states(states, len(self.problem.rewards))
            self._combined.add(self._channel, counts)
            if self.phase != "exploit":
                self._explored.add(self._channel, counts)
                self._last_state[self._channel] = states[-1]
        states.clear()

    # The guard's part: restart at an alarm, and recheck the channels that raised one

    def _restart(self, slot: int, alarm: Alarm) -> None:
        latest = self._uncounted[-BLOCK:]
        self._uncounted.clear()
        channel, channels = self._channel, self.problem.channels
        relearn = self._observations - self._relearned_at >= RELEARN_AFTER * channels
        if relearn:
            self._relearned_at = self._observations
        for stale in range(channels) if relearn else [channel]:
            self._forget(stale)
        # The latest block counts as the first epochs, so that the channel is left at once.
        counts = count_states(latest, len(self.problem.rewards))
        self._explored.add(channel, counts)
        self._combined.add(channel, counts)
        self._last_state[channel], self._explorations[channel] = latest[-1], 3

        low, high = min(self.problem.rewards), max(self.problem.rewards)
        usual = low + (high - low) * alarm.usual_mean
        self._recovery.lose(self._observations, channel, usual)
        self._left = self._exploitations = 0
        self._restarts += 1
        explain(
            self.problem,
            "restarting: the channel has become worse",
            slot,
            channel=channel,
            usual_mean=usual,
            recent_mean=low + (high - low) * alarm.recent_mean,
            recent_slots=alarm.recent_slots,
            correlation_slots=alarm.correlation_slots,
            evidence=alarm.evidence,
            threshold=guard.THRESHOLD,
            channels_relearned=channels if relearn else 1,
        )

    def _forget(self, channel: int) -> None:
        self._explored.clear(channel)
        self._combined.clear(channel)
        self._explorations[channel] = 0
        if channel in self._guards:
            self._guards[channel].forget()

    def _recheck(self, slot: int, channel: int, best_mean: float) -> None:
        self._begin("recheck", channel, RECHECK_SLOTS)
        explain(
            self.problem,
            "rechecking: the channel was better than the best is now",
            slot,
            channel=channel,
            former_mean=self._recovery.former_means[channel],
            best_mean=best_mean,
            slots=RECHECK_SLOTS,
        )

    def _judge_recheck(self, slot: int, states: bytearray) -> None:
        mean = sum(self.problem.rewards[state] for state in states) / len(states)
        needed = (self._recovery.former_means[self._channel] + self._combined.means.max()) / 2
        if mean > needed:
            self._forget(self._channel)
            explain(
                self.problem,
                "relearning: the channel seems to have recovered",
                slot,
                channel=self._channel,
                mean=mean,
                needed=needed,
            )

    # Reporting and storage

    def stats(self) -> Sequence[Stat]:
        self._count()
        means = np.where(self._combined.sizes > 0, self._combined.means, np.nan).tolist()
        samples = self._explored.sizes.copy()
        if self._buffer and self.phase != "recheck":
            counts = count_states(self._buffer, len(self.problem.rewards))
            means[self._channel] = self._combined.mean_with(self._channel, counts)
            samples[self._channel] += len(self._buffer) if self.phase == "sb2" else 0
        _, needed = self._needs(list(self._gaps.unresponsive))
        # At a gap of 0 no count is enough, so what is owed is the channel's next epoch.
        owed = np.where(
            np.isinf(needed), 4.0 ** np.array(self._explorations), np.floor(needed) + 1 - samples
        )
        return (
            mean_stat(means),
            Stat(
                "asr_samples_owed",
                "Exploration samples that a channel lacks before ASR may exploit.",
                np.maximum(owed, 0).tolist(),
            ),
            restarts_stat(self._restarts),
        )

    def snapshot(self) -> dict[str, Any]:
        self._count()
        return {
            "observations": self._observations,
            "explored": self._explored.snapshot(),
            "combined": self._combined.snapshot(),
            "last_state": list(self._last_state),
            "explorations": list(self._explorations),
            "exploitations": self._exploitations,
            "epoch": {
                "phase": self.phase,
                "channel": self._channel,
                "left": self._left,
                "buffer": list(self._buffer),
            },
            "guards": [[each, *self._guards[each].snapshot()] for each in sorted(self._guards)],
            "recovery": self._recovery.snapshot(),
            "restarts": self._restarts,
            "relearned_at": self._relearned_at,
            "silence": self._gaps.snapshot(),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._observations = snapshot["observations"]
        self._explored.restore(snapshot["explored"])
        self._combined.restore(snapshot["combined"])
        self._last_state = list(snapshot["last_state"])
        self._explorations = list(snapshot["explorations"])
        self._exploitations = snapshot["exploitations"]
        epoch = snapshot["epoch"]
        self._begin(epoch["phase"], epoch["channel"], epoch["left"])
        self._buffer = bytearray(epoch["buffer"])
        self._uncounted.clear()
        self._guards.clear()
        self._guards.update((channel, Guard(stored)) for channel, *stored in snapshot["guards"])
        self._recovery.restore(snapshot["recovery"])
        self._restarts = snapshot["restarts"]
        self._relearned_at = snapshot["relearned_at"]
        self._gaps.restore(snapshot["silence"])

    def adopt(self, former: Self, origins: Sequence[int | None]) -> None:
        """The epoch in progress ends. After a new channel, epochs start short again."""
        reindexing, old, fresh = Reindexing(origins), former.snapshot(), self.snapshot()
        by_channel = ("explored", "combined", "last_state", "explorations")
        whole = ("observations", "restarts", "relearned_at")
        self.restore(
            fresh
            | {key: reindexing.rows(old[key], fresh[key]) for key in by_channel}
            | {key: old[key] for key in whole}
        )
        if (channel := reindexing.index(former._channel)) is not None:
            self.phase, self._channel, self._buffer = former.phase, channel, former._buffer[:]
            self._cut_epoch()
        if None not in origins:
            self._exploitations = max(former._exploitations - (former.phase == "exploit"), 0)
        self._guards.update(reindexing.keyed(former._guards))
        self._recovery.adopt(former._recovery, reindexing)
        self._gaps.adopt(former._gaps, reindexing)
