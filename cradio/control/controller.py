"""The slots of a node without links: one channel is chosen and sensed in each.

The policy chooses, unless some channel is blocked or silent, the node is pinned, or bitrates are to
be weighed. Then a planner does, as if for one link.
"""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from cradio.control.loop import Pace, SlotLoop
from cradio.control.sink import Sink
from cradio.control.source import Source
from cradio.links.planner import Planner
from cradio.policies import Policy
from cradio.scoring.scoreboard import Scoreboard
from cradio.slot.links import Link, Objective
from cradio.slot.messages import (
    BLOCKED,
    LATE,
    NO_CHANNEL,
    NO_DATA,
    RETUNING,
    TIMEOUT,
    Decision,
    Missed,
    Observation,
)
from cradio.slot.spectrum import Spectrum

_MISSES_BEFORE_HOLDING = 2


class Controller(SlotLoop[Decision, Observation | Missed]):
    def __init__(
        self,
        policy: Policy,
        source: Source,
        spectrum: Spectrum,
        sinks: Sequence[Sink] = (),
        pace: Pace = Pace(),  # noqa: B008 (it is frozen)
        objective: Objective = "idle",
    ) -> None:
        super().__init__(policy, source, Scoreboard(spectrum), sinks, pace)
        self._objective = objective
        self._weighs = objective == "goodput" and len({c.capacity for c in spectrum.channels}) > 1
        self._held: int | None = None
        self._planned = False  # whether the planner made the latest choice
        self._last_heard: int | None = None

    def made_planner(self) -> Planner:
        if self.planner is None:
            channels = self.scoreboard.spectrum.channels
            self.planner = Planner(self.policy, channels, [Link("")], objective=self._objective)
        return self.planner

    def _choose(self) -> int:
        orders, slot = self.orders, self.scoreboard.slots + 1
        if self._barred or orders.blocked or orders.pins or self.earshot.silent or self._weighs:
            return self._choose_under_orders(slot)
        if self._held is None:
            if self._planned:
                self._planned = False
                self.made_planner().adviser.step_aside()
            self._held = self.policy.select(slot)
        return self._held

    def _choose_under_orders(self, slot: int) -> int:
        planner, orders, earshot = self.made_planner(), self.orders, self.earshot
        if self._held is not None and not orders.forbid(0, self._held):
            return self._held
        self._review_bars(slot, planner)
        current = self.scoreboard.channel
        planner.channels = [NO_CHANNEL if current is None else current]
        pins, silent = orders.pins, list(earshot.silent)
        if not pins and silent:
            if self._barred.issuperset(range(len(self._names))):
                wanted, silent = [self._last_heard, current], []
            else:
                wanted = [*earshot.due(slot)]
            usable = [each for each in wanted if each is not None and each not in orders.blocked]
            pins = dict(enumerate(usable[:1]))
        (channel,) = planner.plan(slot, orders.blocked, pins, silent)
        self._planned, self._held = True, None if channel == NO_CHANNEL else channel
        return channel

    def _announced(self) -> Sequence[int]:
        return self.scoreboard.in_use() if self._held is None else [self._held]

    def _phase(self, channel: int) -> str:
        if not self._planned:
            return self.policy.phase
        if channel == NO_CHANNEL:
            return BLOCKED.reason
        return "pinned" if self.orders.pins else self.made_planner().adviser.phase(channel)

    def _decide(self) -> Decision:
        channel = self._choose()
        self.phase = self._phase(channel) if self._planned else self.policy.phase
        decision = Decision(self.scoreboard.slots + 1, channel, time.time(), self.phase)
        if channel != NO_CHANNEL:
            for sink in self.sinks:
                try:
                    sink.decided(decision)
                except Exception as error:
                    self._sink_failed(sink, error)
        return decision

    async def _sense(self, decision: Decision) -> Observation | Missed:
        if self._planned:
            if decision.channel == NO_CHANNEL:
                return BLOCKED
            if self.earshot.lost and self._probe_due(decision.slot):
                return await self._probe(decision.slot)
        try:
            outcome = await self.source.sense(decision)
            if isinstance(outcome, Missed) or 0 <= outcome.state < self._states:
                return outcome
            raise ValueError(f"there is no state {outcome.state}")
        except Exception as error:
            return self._source_failed(decision.slot, error)

    def _timed_out(self, decision: Decision) -> Missed:
        return TIMEOUT

    def _why_missed(self, outcome: Observation | Missed) -> Missed | None:
        return outcome if isinstance(outcome, Missed) else None

    def _learn(self, decision: Decision, outcome: Observation | Missed, seconds: float) -> None:
        slot, channel, _, _ = decision
        if isinstance(outcome, Observation):
            self._held, self._last_heard, policy = None, channel, self.policy
            if self._planned:
                self.made_planner().adviser.learn(slot, channel, outcome.state)
            else:
                policy.update(slot, channel, outcome.state)
            if self._hears:
                self._pass_on(slot, outcome.states)
            self.scoreboard.observed(channel, outcome, seconds)
            self.deafness.heard_at = self._alive_at
            if self.earshot.troubled:
                self.earshot.heard(slot, channel)
            if self._misses_in_a_row or self.deafness.deaf:
                self._heard_again(slot)
        else:
            self._miss(slot, channel, outcome, seconds)
            if channel == NO_CHANNEL:
                self._tell(lambda sink: sink.links_sensed([decision], [outcome]))
                return
        for sink in self.sinks:
            try:
                sink.sensed(decision, outcome)
            except Exception as error:
                self._sink_failed(sink, error)

    def _miss(self, slot: int, channel: int, why: Missed, seconds: float) -> None:
        self.scoreboard.miss(channel, why.reason, seconds)
        lost = self.earshot.lost
        if why == NO_DATA and not lost:
            learner = self.made_planner().adviser if self._planned else self.policy
            learner.no_data(slot, channel)
        if not lost and channel != NO_CHANNEL:
            self._channel_missed(slot, channel, why)
        self._slot_missed(slot, why)
        # A policy that chose afresh during each retune might never see a channel, and one that
        # did so all through an outage would retune the testbed for nothing.
        outage = self.source.timed and self._misses_in_a_row >= _MISSES_BEFORE_HOLDING
        if why != RETUNING and (
            not outage or why == NO_DATA or lost or channel in self.earshot.silent
        ):
            self._held = None

    def _skip(self, count: int) -> None:
        board = self.scoreboard
        channel = board.channel
        if channel is None or self.orders.forbid(0, channel):
            channel = self._choose()
        began = time.time() - count * self.period
        first = Decision(board.slots + 1, channel, began, self._phase(channel))
        board.miss(channel, LATE.reason, self.period, count)
        self.why_missed = LATE
        if channel == NO_CHANNEL:
            self._tell(lambda sink: sink.links_skipped([first], count, self.period))
        else:
            self._tell(lambda sink: sink.skipped(first, count, self.period))

    def snapshot(self) -> dict[str, Any]:
        planned = {"planned": True} if self._planned else {}
        return {"held_channel": self._held, **planned, **super().snapshot()}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._held, self._planned = snapshot["held_channel"], "planned" in snapshot
        super().restore(snapshot)
