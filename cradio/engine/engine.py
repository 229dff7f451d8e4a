"""One node's slots. A driver calls `begin`, then `answer` for each link, then `end`.

Invariants:

- Every slot is counted once, as observed or as missed. A slot that is over is never played later.
- A grant to send follows only an idle observation of its channel, for its link, in the open slot.
- Between any two calls the policy and the scoreboard agree on which slots are done, so a snapshot
  may be taken, or the slot abandoned. An abandoned slot is begun again with the same choices, so a
  driver must not abandon one whose grants last any time.
"""

import random
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Final

import numpy as np

from cradio.engine import grants
from cradio.engine.choosers import Chooser, LinkChooser, SingleChooser
from cradio.engine.health import Health
from cradio.engine.overrides import Overrides
from cradio.engine.rules import Rules
from cradio.engine.setup import Log, NoLog, Now, Setup
from cradio.errors import InputError
from cradio.links.planner import dwell_slots
from cradio.policies import Policy
from cradio.policies.base import hears
from cradio.scoring.scoreboard import Scoreboard
from cradio.settings.units import format_duration
from cradio.slot.arrays import Mask
from cradio.slot.channels import UNKNOWN, States
from cradio.slot.links import Ack, Grant
from cradio.slot.messages import (
    BLOCKED,
    LATE,
    NO_CHANNEL,
    NO_DATA,
    PROBE,
    RETUNING,
    WAITING,
    Decision,
    Missed,
    Observation,
)
from cradio.slot.spectrum import Spectrum

MOVED: Final = "moved"
"""The phase of a decision that a link's move within the slot has replaced."""
_UNANSWERED: Final = Missed("unanswered")


class Engine:
    def __init__(
        self,
        policy: Policy,
        spectrum: Spectrum,
        setup: Setup,
        log: Log | None = None,
        coin: random.Random | None = None,
    ) -> None:
        """`coin` breaks ties between nodes that collide. By default the system seeds it."""
        _check_timing(setup)
        self.log = log = log or NoLog()
        self.policy, self.spectrum, self.setup = policy, spectrum, setup
        self.scoreboard = Scoreboard(spectrum, len(setup.links))
        self.overrides = Overrides(spectrum.channels, setup.links, log)
        dwell = max((dwell_slots(link, setup.slot_seconds) for link in setup.links), default=0)
        self.health = Health([each.name for each in spectrum.channels], setup, log, 1 + dwell // 4)
        self.rules = Rules(setup, spectrum) if setup.rules else None
        self.grants = grants.Grants(setup, self.overrides, self.rules, self.rule_time)
        kind = LinkChooser if setup.links else SingleChooser
        self.chooser: Chooser = kind(
            policy, setup, self.scoreboard, self.overrides, self.health, coin
        )
        if setup.links:
            self.scoreboard.compare_with(self.chooser.planner.best_fixed)

        self._hears = hears(policy)
        self.holds_off = bool(self.rules and self.rules.has_hold_off)
        self.can_move = any(link.retune_seconds is not None for link in setup.links)
        self.wants_all = self._hears or self.holds_off or self.can_move
        """Whether it has a use for the states of channels that no link is on."""
        self._makes_grants = bool(setup.links or setup.rules)
        self._is_idle = np.array([*spectrum.idle, False])  # UNKNOWN is -1, and picks the last
        self.phase = policy.phase

        self.slot = 0
        """The latest slot that has begun."""
        self.decisions: list[Decision] = []
        """By link. A link that moves within the slot gets another."""
        self.outcomes: list[Observation | Missed] = []
        """By link, for the channel of its decision. They are complete after `close`."""
        self._left: dict[int, tuple[int, Observation]] = {}  # by moved link: where it was
        self.states: States | None = None
        """What the source knows of every channel in this slot, if anything."""

    def rule_time(self, now: Now) -> Now:
        return now if self.setup.real_time else Now(now.unix, self.scoreboard.seconds)

    # The steps of a slot

    def begin(self, now: Now, ends_at: float = 0.0, unsensed: Mask | None = None) -> list[Decision]:
        """Returns each link's decision. `ends_at` is the steady time at which a paced slot ends.

        `unsensed` says by link and channel where the link's own sensor has failed.
        """
        self.slot = slot = self.scoreboard.slots + 1
        chooser, ruled_out = self.chooser, None
        if self._makes_grants:
            self.grants.begin(slot, ends_at)
            if self.rules:
                ruled_out = self.rules.ruled_out(self.rule_time(now))
        if unsensed is not None:
            ruled_out = unsensed if ruled_out is None else ruled_out | unsensed
        if self.overrides.blocked:
            self.overrides.expire(now)
        if self.health.in_outage:  # choosing afresh would retune the testbed for nothing
            for link, decision in enumerate(self.decisions):
                if decision.channel not in self.health.unresponsive:
                    chooser.keep(link, slot)
        self.decisions = decisions = self._decisions(
            slot, chooser.choose(slot, ruled_out), now.unix
        )
        self.phase = self.policy.phase if self.setup.links else decisions[0].phase
        self.outcomes = [_UNANSWERED] * len(decisions)
        self._left, self.states = {}, None
        return decisions

    def _decisions(self, slot: int, channels: Sequence[int], unix: float) -> list[Decision]:
        phase = self.chooser.phase
        return [Decision(slot, each, unix, phase(link, each)) for link, each in enumerate(channels)]

    def probe(self, now: Now, channel_faults: Collection[Missed]) -> Decision | None:
        """What to sense in place of the decisions, if anything."""
        channel = self.health.next_probe(self.slot, self.overrides.blocked, channel_faults)
        return None if channel is None else Decision(self.slot, channel, now.unix, PROBE)

    def probe_answered(self, probe: Decision, outcome: Observation | Missed, now: Now) -> Missed:
        """Returns the reason with which to `close` the slot."""
        if self.rules and isinstance(outcome, Observation) and not self._is_idle[outcome.state]:
            self.rules.sensed_busy(probe.channel, self.rule_time(now))
        return self.health.probe_answered(outcome)

    def answer(
        self,
        slot: int,
        link: int,
        outcome: Observation | Missed,
        now: Now,
        states: States | None = None,
    ) -> Grant | None:
        """Take the outcome for a link's channel, and return the grant to publish, if any.

        Only a link's first answer in the open slot counts. If the grant has a `start`, the link
        has moved, and its new decision must be published first. With a recording's row of
        `states`, a link whose own cell is empty may move too.
        """
        if slot != self.slot or self.outcomes[link] is not _UNANSWERED:
            return None
        if isinstance(outcome, Observation):
            if self.holds_off:
                self._note_busy_channels(link, outcome, now)
            if outcome.states is not None:
                self.states = outcome.states
        if self.setup.links and self.chooser.planner.retuning(slot, link):
            outcome = RETUNING
        self.outcomes[link] = outcome
        if not self._makes_grants:
            return None
        grant = self._grant(link, outcome, now, states)
        return grant if self.setup.links else None

    def _note_busy_channels(self, link: int, observation: Observation, now: Now) -> None:
        assert self.rules
        now = self.rule_time(now)
        if not self.spectrum.idle[observation.state]:
            self.rules.sensed_busy(self.decisions[link].channel, now)
        if observation.states is not None and observation.states is not self.states:
            self.rules.sensed(observation.states, now)

    def _grant(
        self, link: int, outcome: Observation | Missed, now: Now, states: States | None
    ) -> Grant:
        channel = self.decisions[link].channel
        grant: Grant | str = grants.BUSY
        heard = None
        if isinstance(outcome, Missed):
            grant = outcome.reason
            if outcome == NO_DATA and states is not None:
                heard = Observation(UNKNOWN, states)
        else:
            heard = outcome
            if self.spectrum.idle[outcome.state]:
                grant = self.grants.issue(link, channel, outcome.overhead_seconds, now)
        if isinstance(grant, str):
            moved = self._move(link, heard, now) if heard and self.can_move else None
            grant = moved or self.grants.refuse(link, channel, grant, now)
        if grant.send and self.setup.links:
            self.chooser.planner.granted(self.slot, link)
        return grant

    def _move(self, link: int, heard: Observation, now: Now) -> Grant | None:
        """Move a link that may not send on its channel to the best free one that is idle."""
        retune = self.setup.links[link].retune_seconds
        if retune is None or heard.states is None or link in self.overrides.pins:
            return None
        slot, planner, states = self.slot, self.chooser.planner, heard.states
        ungranted = self._on_busy_channels(states) if planner.spans.overlap else ()
        idle = self._is_idle[states]
        if self.rules:
            idle &= ~self.rules.closed_to(link, self.rule_time(now))
        for channel in planner.alternatives(slot, link, idle, states, ungranted):
            grant = self.grants.issue(link, channel, heard.overhead_seconds, now, retune)
            if grant in (grants.HELD, LATE.reason):  # these hold for every channel
                return None
            if not isinstance(grant, str):
                for other in planner.move_within_slot(slot, link, channel):
                    # Its own sensors may yet answer idle, which must earn no grant now.
                    self.grants.found_busy(self.decisions[other].channel, (other,), now)
                self._left[link] = self.decisions[link].channel, heard
                self.decisions = list(self.decisions)  # sinks may have kept the former list
                self.decisions[link] = Decision(slot, channel, now.unix, MOVED)
                self.outcomes[link] = heard.of_channel(channel)
                return grant
        return None

    def _on_busy_channels(self, states: States) -> list[int]:
        """The links that have neither a grant nor a pin, and whose channel is busy in `states`."""
        return [
            link
            for link, (_, channel, _, _) in enumerate(self.decisions)
            if channel != NO_CHANNEL
            and states[channel] != UNKNOWN
            and not self._is_idle[states[channel]]
            and self.grants.airtimes[link] is None
            and link not in self.overrides.pins
        ]

    def found_busy(self, channel: int, links: Collection[int] | None, now: Now) -> list[Grant]:
        """A sensor says busy after others have answered. Returns the withdrawals to publish."""
        if self.rules:
            self.rules.sensed_busy(channel, self.rule_time(now))
        return self.grants.found_busy(channel, links, now)

    def close(self, otherwise: Missed, now: Now) -> list[Grant]:
        """Answer for the links that have no answer. Returns their refusals, to publish."""
        refusals = []
        for link, (slot, channel, _, phase) in enumerate(self.decisions):
            why = Missed(phase) if channel == NO_CHANNEL else otherwise
            if grant := self.answer(slot, link, why, now):
                refusals.append(grant)
        return refusals

    @property
    def is_answered(self) -> bool:
        return _UNANSWERED not in self.outcomes

    @property
    def why_missed(self) -> Missed | None:
        """A slot is missed only if no link's channel was observed."""
        why = None
        for outcome in self.outcomes:
            if isinstance(outcome, Observation):
                return None
            if why is None or (why in (WAITING, BLOCKED) and outcome not in (WAITING, BLOCKED)):
                why = outcome
        return why

    def end(
        self,
        seconds: float,
        now: Now,
        states: States | None = None,
        channel_faults: Collection[Missed] = (),
    ) -> None:
        """Learn from a slot that lasted `seconds`, and score it. Every link must have an answer.

        `states` is what the source knows of all channels, in place of what the answers brought.
        `channel_faults` are the misses that count against a channel's health. A recording has none:
        its gaps are left to the policy, which then decides as it does in `compare`.
        """
        slot, health = self.slot, self.health
        if states is None:
            states = self.states
        elif self.rules:
            self.rules.sensed(states, self.rule_time(now))
        self.states = states
        blame_channels = not health.all_unresponsive
        for link, outcome in enumerate(self.outcomes):
            channel = self.decisions[link].channel
            if isinstance(outcome, Observation):
                self._learn(link, *self._left.get(link, (channel, outcome)))
                # A channel that a link moved to was picked for being idle, so it would bias a
                # policy that learns only from the links' channels.
                if self._hears and link in self._left:
                    self._learn(link, channel, outcome)
                if health.troubled:
                    health.heard(slot, channel)
            elif outcome == RETUNING:  # a policy that chose afresh might never reach a channel
                self.chooser.keep(link, slot + 1)
            elif channel != NO_CHANNEL:
                self.chooser.missed(slot, channel, no_data=blame_channels and outcome == NO_DATA)
                if blame_channels and outcome in channel_faults:
                    health.unanswered(slot, channel)

        if why := self.why_missed:
            health.slot_missed(slot, why)
            if states is not None and health.all_unresponsive:
                health.heard_elsewhere(np.flatnonzero(states != UNKNOWN).tolist())
        else:
            health.slot_observed(slot, now.steady)
        if self._hears and states is not None:
            self._teach_all_channels(states)
        if not self.setup.scored:
            self.scoreboard.advance(seconds)
            return
        airtimes = self.grants.airtimes if self._makes_grants else None
        self.scoreboard.played(
            self.decisions, self.outcomes, seconds, why, airtimes, self._left, states
        )

    def _learn(self, link: int, channel: int, observation: Observation) -> None:
        state, states = observation.state, self.states
        if state == UNKNOWN:  # the link has moved away from it
            self.chooser.missed(self.slot, channel, no_data=True)
            return
        busy_for_link = self.setup.live and self.setup.links and not self._is_idle[state]
        if busy_for_link and states is not None and self._is_idle[states[channel]]:
            # Only this link's own sensor found it busy, which says nothing for the other links.
            self.chooser.planner.busy_at_receiver(self.slot, link, channel)
            state = int(states[channel])
        self.chooser.observed(self.slot, channel, state)

    def _teach_all_channels(self, states: States) -> None:
        if self.overrides.blocked:  # the traffic on a blocked channel says nothing of later slots
            states = states.copy()
            states[list(self.overrides.blocked)] = UNKNOWN
        self.policy.hear(self.slot, states)

    def skip(self, count: int, now: Now) -> list[Decision]:
        """Count paced slots that were over before they began. Returns the first one's decisions."""
        slot, seconds = self.scoreboard.slots + 1, self.setup.slot_seconds
        firsts = self._decisions(slot, self.chooser.unchanged(slot), now.unix - count * seconds)
        self.scoreboard.skipped(firsts, seconds, count)
        self.health.why_missed = LATE
        return firsts

    # What may happen at any time

    def acknowledge(self, link: int, ack: Ack) -> None:
        """Raises AckError for an acknowledgement that cannot be believed."""
        self.chooser.planner.acknowledge(max(self.slot, self.scoreboard.slots), link, ack)
        if self.rules and ack.airtime is not None:
            self.rules.acknowledged(ack.slot, link, ack.airtime)

    def overridden_links(self) -> list[int]:
        """The links whose latest decision is forbidden by a block or pin that came after it."""
        forbid, latest = self.overrides.forbid, enumerate(each.channel for each in self.decisions)
        return [link for link, channel in latest if channel != NO_CHANNEL and forbid(link, channel)]

    def snapshot(self, *, with_policy: bool = True) -> dict[str, Any]:
        """What was learned and counted. What keeps grants safe is in `cradio.engine.record`."""
        state: dict[str, Any] = {
            "phase": self.policy.phase,
            "scoreboard": self.scoreboard.snapshot(),
            **self.chooser.snapshot(),
        }
        if self._makes_grants:
            state["grants"] = self.grants.snapshot()
        if with_policy:
            state["policy"] = self.policy.snapshot()
        if self.overrides.blocked or self.overrides.pins:
            state["orders"] = self.overrides.snapshot()
        return state

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """For the same channels and links. The overrides are left to `cradio.engine.migration`."""
        if "policy" in snapshot:
            self.policy.restore(snapshot["policy"])
        if self.policy.phase != snapshot["phase"]:  # a plug-in's may be a read-only property
            self.policy.phase = snapshot["phase"]
        self.phase = self.policy.phase
        self.scoreboard.restore(snapshot["scoreboard"])
        self.chooser.restore(snapshot)
        self.grants.restore(snapshot.get("grants", {}))


def _check_timing(setup: Setup) -> None:
    slot, quiet = setup.slot_seconds, setup.quiet
    if setup.links and quiet >= slot:
        raise InputError(
            f"slot.quiet leaves nothing of a slot of {format_duration(slot)} to send in; "
            f"set slot.duration to {format_duration(5 * quiet)}, or shorten slot.quiet"
        )
    for link in setup.links:
        if link.retune_seconds and link.retune_seconds >= slot - quiet:
            raise InputError(
                f"the link {link.name!r} takes {format_duration(link.retune_seconds)} to retune, "
                f"which leaves nothing of a slot of {format_duration(slot)} to send in; "
                "lengthen slot.duration, or remove the link's retune"
            )
