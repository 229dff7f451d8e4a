"""The slots of a node with links: each link gets a channel, it is sensed, and a grant follows.

The invariant: a grant to send comes only from `_answer`, for an idle observation of the link's own
channel in the slot that is open, and it ends `quiet` before that slot does.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from operator import methodcaller

from cradio.control.loop import Pace, SlotLoop
from cradio.control.sink import Sink
from cradio.control.source import Source
from cradio.errors import InputError
from cradio.links.planner import Planner
from cradio.policies import Policy
from cradio.scoring.link_scoreboard import LinkScoreboard
from cradio.settings.units import format_duration
from cradio.slot.channels import States
from cradio.slot.links import Ack, Grant, Objective
from cradio.slot.messages import (
    BLOCKED,
    ERROR,
    LATE,
    NO_CHANNEL,
    NO_DATA,
    RETUNING,
    TIMEOUT,
    WAITING,
    Decision,
    Missed,
    Observation,
)
from cradio.slot.spectrum import Spectrum

_MISSES_BEFORE_HOLDING = 2

Outcomes = list[Observation | Missed]


@dataclass(slots=True)
class _Slot:
    number: int
    decisions: list[Decision]
    outcomes: list[Observation | Missed | None]
    airtimes: list[float | None]
    """The seconds of each grant to send."""
    states: States | None = None
    open: bool = True


class LinkController(SlotLoop[_Slot, Outcomes]):
    scoreboard: LinkScoreboard
    planner: Planner

    def __init__(
        self,
        policy: Policy,
        source: Source,
        spectrum: Spectrum,
        sinks: Sequence[Sink] = (),
        pace: Pace = Pace(),  # noqa: B008 (it is frozen)
        objective: Objective = "goodput",
    ) -> None:
        self.links = links = source.context.links
        super().__init__(policy, source, LinkScoreboard(spectrum, len(links)), sinks, pace)
        self._quiet = source.context.quiet_seconds
        if self._quiet >= self._slot_seconds:
            raise InputError(
                f"slot.quiet leaves nothing of a slot of {format_duration(self._slot_seconds)} to "
                f"send in; set slot.duration to {format_duration(5 * self._quiet)}, or shorten it"
            )
        self.planner = Planner(
            policy,
            spectrum.channels,
            links,
            objective=objective,
            slot_seconds=self._slot_seconds,
            retune_slots=source.context.switch_cost or 0,
        )
        self.earshot.stretch = 1 + max(self.planner.dwells) // 4
        self._idle = spectrum.idle
        self._begun = 0
        self._latest = _Slot(0, [], [], [])
        for sink in sinks:
            sink.acknowledge = self.acknowledge

    def acknowledge(self, link: int, ack: Ack) -> None:
        self.planner.acknowledge(max(self._begun, self.scoreboard.slots), link, ack)

    def made_planner(self) -> Planner:
        return self.planner

    def _announced(self) -> Sequence[int]:
        return self.planner.channels

    def sending(self) -> list[int]:
        airtimes = self._latest.airtimes if time.monotonic() < self.ends_at else []
        return [link for link, seconds in enumerate(airtimes) if seconds is not None]

    def withdraw(self, links: Sequence[int], why: str) -> None:
        for link in set(links).intersection(self.sending()):
            slot, channel, _, _ = self._latest.decisions[link]
            self._tell(
                methodcaller("granted", Grant(slot, link, channel, False, 0, time.time(), why))
            )

    def _plan(self, slot: int) -> list[int]:
        planner, orders, earshot = self.planner, self.orders, self.earshot
        silent: list[int] = []
        if self._barred or orders.blocked or earshot.silent:
            self._review_bars(slot, planner)
            if len(self._barred) < len(self._names):
                silent = [*earshot.silent.keys() - earshot.due(slot)]
        if earshot.lost or (self.source.timed and self._misses_in_a_row >= _MISSES_BEFORE_HOLDING):
            for link, channel in enumerate(planner.channels):
                if earshot.lost or channel not in earshot.silent:
                    planner.hold(link, slot + 1)
        return planner.plan(slot, orders.blocked, orders.pins, silent)

    def _decisions(self, slot: int, channels: Sequence[int], now: float) -> list[Decision]:
        phase, pins = self.planner.adviser.phase, self.orders.pins
        return [
            Decision(slot, channel, now, self._why_none(link).reason)
            if channel == NO_CHANNEL
            else Decision(slot, channel, now, "pinned" if link in pins else phase(channel))
            for link, channel in enumerate(channels)
        ]

    def _why_none(self, link: int) -> Missed:
        blocked = self.orders.blocked
        usable = self.planner.usable[link]
        if blocked and (link in self.orders.pins or usable[list(blocked)].sum() == usable.sum()):
            return BLOCKED
        return WAITING

    def _decide(self) -> _Slot:
        self._begun = slot = self.scoreboard.slots + 1
        decisions = self._decisions(slot, self._plan(slot), time.time())
        self.phase = self.policy.phase
        self._tell(lambda sink: sink.links_decided(decisions))
        self._latest = _Slot(slot, decisions, [None] * len(decisions), [None] * len(decisions))
        return self._latest

    async def _sense(self, decision: _Slot) -> Outcomes:
        slot = decision
        asked = [link for link, each in enumerate(slot.decisions) if each.channel != NO_CHANNEL]
        if asked and self.earshot.lost and self._probe_due(slot.number):
            return self._close(slot, await self._probe(slot.number))
        try:
            if asked:
                await self.source.sense_links(
                    [slot.decisions[link] for link in asked],
                    lambda place, outcome: self._answer(slot, asked[place], outcome),
                )
        except Exception as error:
            return self._close(slot, self._source_failed(slot.number, error))
        return self._close(slot, ERROR)  # for a link that the source has left out

    def _timed_out(self, decision: _Slot) -> Outcomes:
        return self._close(decision, TIMEOUT)

    def _close(self, slot: _Slot, otherwise: Missed) -> Outcomes:
        for link, decision in enumerate(slot.decisions):
            if slot.outcomes[link] is None:
                none = decision.channel == NO_CHANNEL
                self._answer(slot, link, Missed(decision.phase) if none else otherwise)
        slot.open = False
        return [each or otherwise for each in slot.outcomes]

    def _answer(self, slot: _Slot, link: int, outcome: Observation | Missed) -> None:
        """A link's grant goes out as soon as its own channel is known."""
        if not slot.open or slot.outcomes[link] is not None:
            return
        number, channel, _, _ = slot.decisions[link]
        if isinstance(outcome, Observation):
            if not 0 <= outcome.state < self._states:
                outcome = self._source_failed(number, ValueError(f"no state {outcome.state}"))
            elif outcome.states is not None:
                slot.states = outcome.states
        if self.planner.retuning(number, link):
            outcome = RETUNING
        slot.outcomes[link] = outcome
        now = time.time()  # before the other clock is read, so that `until` errs early
        # At full speed a slot is over once it has been sensed, and leaves no time to send in.
        seconds = self.ends_at - self._quiet - time.monotonic() if self.period else 0.0
        if isinstance(outcome, Missed):
            why = outcome.reason
        elif not self._idle[outcome.state]:
            why = "busy"
        elif self.orders.forbid(link, channel):
            why = BLOCKED.reason
        elif self.period and seconds <= 0:
            why = LATE.reason
        else:
            why = ""
            self.planner.granted(number, link)
            nominal = self._slot_seconds - self._quiet - outcome.overhead_seconds
            slot.airtimes[link] = seconds if self.period else max(nominal, 0.0)
        seconds = 0.0 if why else seconds
        grant = Grant(number, link, channel, not why, seconds, now + seconds, why)
        for sink in self.sinks:
            try:
                sink.granted(grant)
            except Exception as error:
                self._sink_failed(sink, error)

    def _why_missed(self, outcome: Outcomes) -> Missed | None:
        """A slot counts as observed if any link's channel was."""
        reasons = [each for each in outcome if isinstance(each, Missed)]
        if len(reasons) < len(outcome):
            return None
        return next((each for each in reasons if each not in (WAITING, BLOCKED)), reasons[0])

    def _learn(self, decision: _Slot, outcome: Outcomes, seconds: float) -> None:
        slot, decisions = decision.number, decision.decisions
        planner, earshot, lost = self.planner, self.earshot, self.earshot.lost
        why = self._why_missed(outcome)
        for link, ((_, channel, _, _), each) in enumerate(zip(decisions, outcome, strict=True)):
            if isinstance(each, Observation):
                planner.adviser.learn(slot, channel, each.state)
                if earshot.troubled:
                    earshot.heard(slot, channel)
            elif each == RETUNING:
                planner.hold(link, slot + 2)
            elif channel != NO_CHANNEL and not lost:
                if each == NO_DATA:
                    planner.adviser.no_data(slot, channel)
                self._channel_missed(slot, channel, each)
        if why:
            self._slot_missed(slot, why)
        else:
            if self._hears:
                self._pass_on(slot, decision.states)
            self.deafness.heard_at = self._alive_at
            if self._misses_in_a_row or self.deafness.deaf:
                self._heard_again(slot)
        self.scoreboard.played(decisions, outcome, decision.airtimes, why, seconds)
        self._tell(lambda sink: sink.links_sensed(decisions, outcome))

    def _skip(self, count: int) -> None:
        slot, forbid = self.scoreboard.slots + 1, self.orders.forbid
        channels = [
            NO_CHANNEL if forbid(*each) else each[1] for each in enumerate(self.planner.channels)
        ]
        firsts = self._decisions(slot, channels, time.time() - count * self.period)
        self.scoreboard.skipped(firsts, self.period, count)
        self.why_missed = LATE
        self._tell(lambda sink: sink.links_skipped(firsts, count, self.period))
