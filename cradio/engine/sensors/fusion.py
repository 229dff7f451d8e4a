"""Applies the sensors' messages to the slots. Every time is given to it, on a monotonic clock.

Invariants:

- Any busy wins. One that comes after a link was told idle, in the same slot, goes to `on_busy`.
- With links, idle rests only on what was sensed after the slot began.
- A slot waits to its end for a required sensor, and a grant waits as long for one whose last answer
  was busy. Any other sensor that answered last time is awaited until `deadline`, half a slot.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import Final

import numpy as np

from cradio.engine.sensors.findings import (
    Finding,
    Message,
    Outcome,
    combine,
    count_disagreement,
    is_busy,
)
from cradio.engine.sensors.messages import Answer, Reason, RejectedError, Report, check_run
from cradio.engine.sensors.roster import Roster
from cradio.engine.sensors.sensor import Environment, Sensor
from cradio.engine.sensors.settings import SensorSettings
from cradio.engine.sensors.unnamed import UNNAMED, UnnamedSenders, numbered
from cradio.slot.channels import BUSY, IDLE, UNKNOWN, Channel, States
from cradio.slot.links import Link
from cradio.slot.messages import NO_DATA, RETUNING, SOURCE_DOWN, STALE, UNHEARD, Missed, Observation

MAX_NOTICES: Final = 32
_FULL_SPEED_WAIT_SECONDS = 0.05
_REMEMBERED_ANSWERS = 256  # a repeat from further back counts as late
_SECOND_UNNAMED = numbered(2)
_REVERSALS_BEFORE_NOTICE = 5


class Fusion:
    """Call `begin` in each slot, then `answer` or `report` for each message, and `end`."""

    def __init__(
        self,
        settings: SensorSettings,
        channels: Sequence[Channel],
        links: Sequence[Link],
        *,
        slot_seconds: float,
        run: str,
        now: float,
    ) -> None:
        """`slot_seconds` is 0 at full speed. Raises InputError at a name that is not known."""
        self.on_busy: Callable[[int, Collection[int] | None], None] = lambda *_: None
        self.on_rejected: Callable[[Reason, str], None] = lambda *_: None
        """Told of a report that was accepted, but had grown too old when its slot came."""
        self.notices: dict[object, str] = {}
        """What the operator should know, in the order in which it was found."""
        self.deadline: float | None = None
        """When `time_passed` is due, if the slot waits for a sensor that is not required."""
        self.wants_every_busy = False
        """For a hold-off: `on_busy` is then told of each busy, even one that comes too late."""
        self._channels = channels
        self._stream = settings.mode == "stream"
        self._max_age, self._run, self._started = settings.max_age, run, now
        self._slot_seconds, self._has_links = slot_seconds, bool(links)
        self._in_slot_only = self._has_links or not self._stream
        self._overdue_seconds = max(settings.max_age, 2 * slot_seconds, 1.0)
        self._lag_limit = slot_seconds if links and slot_seconds else settings.max_age
        environment = Environment(settings, channels, self._lag_limit, self._notify)
        self.roster = Roster(environment, links, self._overdue_seconds, now)
        self._findings: list[dict[Sensor, Finding]] = [{} for _ in channels]
        self._speakers: dict[int, set[Sensor]] = {}  # by channel: who spoke when it was last asked
        self._answered: dict[tuple[int, int, Sensor], None] = {}
        self._unnamed, self._reversals = UnnamedSenders(), 0
        self._unreported: set[int] = set()  # the channels that `overheard` has yet to tell of
        self._asked: dict[int, list[tuple[int, int | None]]] = {}
        self._expected: dict[int, set[Sensor]] = {}
        self.begin(-math.inf, 0, [], lambda *_: None)

    def _notify(self, key: object, text: str) -> None:
        if len(self.notices) < MAX_NOTICES:
            self.notices.setdefault(key, text)

    def take_over(self, former: "Fusion", now: float) -> None:
        """A reload must not clear a sensor that lags or hangs, nor lift a busy that stands."""
        self.roster.take_over(former.roster)
        by_name = {each.name: index for index, each in enumerate(self._channels)}
        by_center = {each.center_hz: index for index, each in enumerate(self._channels)}
        for index, old in enumerate(former._channels if self._stream else ()):
            renamed = by_center.get(old.center_hz) if old.center_hz else None
            new_index = by_name.get(old.name, renamed)
            for finding in former._standing(now, None, index):
                if finding.busy and new_index is not None:
                    sensor = self.roster.find(finding.message.sensor.name)
                    message = Message(sensor, finding.message.time, used=True)
                    self._findings[new_index][sensor] = replace(finding, message=message)

    # The slot

    def begin(
        self,
        now: float,
        slot: int,
        asked: Sequence[tuple[int | None, int]],
        settle: Callable[[int, Outcome], None],
        *,
        with_states: bool = False,
    ) -> None:
        """Open a slot for pairs of a link's index (None without links) and a channel.

        `settle` is called at most once for each pair, with its place in `asked`. `with_states`
        adds to each observation the channels that could earn that link a grant in this slot.
        """
        if not self._stream:
            self._note_unanswered()
        self._slot, self._settle, self._with_states = slot, settle, with_states
        self._began: float = now
        self._review_all_at = now
        self._timed_out, self.deadline = False, None
        self._wait_until = now + (self._slot_seconds / 2 or _FULL_SPEED_WAIT_SECONDS)
        self._called_idle: set[int] = set()
        self._told: dict[int, int] = {}
        self._busy: dict[int, dict[Sensor, Finding]] = {}  # what was found busy in this slot
        self._said_busy: dict[int, set[Sensor]] = {}  # by channel: when it was last asked about
        self._changed: list[int] = []
        self._states: dict[int | None, tuple[States, int]] = {}
        self._asked, self._expected = {}, {}
        for place, (link, channel) in enumerate(asked):
            self._asked.setdefault(channel, []).append((place, link))
        for channel in list(self._asked):
            listed = [each for each in self.roster.listed if each.covers(None, channel)]
            self._expected[channel] = self._speakers.get(channel, set(listed)).union(
                each for each in listed if each.required
            )
            self._speakers[channel] = set()
            if not self._stream:
                findings, self._findings[channel] = self._findings[channel], {}
                self._said_busy[channel] = {key for key, each in findings.items() if each.busy}
            elif not self._in_slot_only:
                self._expire(now, channel)
            if self._stream or self.roster.listed:
                self._review(now, channel)

    def _note_unanswered(self) -> None:
        """A sensor that was expected in the last slot, and sent nothing, now owes an answer."""
        for expected in self._expected.values():
            for sensor in expected:
                if sensor.heard_at is None or sensor.heard_at < self._began:
                    sensor.due_since = min(sensor.due_since, self._began)

    def _expire(self, now: float, channel: int) -> None:
        for finding in self._findings[channel].values():
            if not finding.message.used and (age := now - finding.message.time) > self._max_age:
                finding.message.used = True
                self.on_rejected("late", f"it was {age:.3g} s old, which is over source.max_age")

    @property
    def waiting(self) -> bool:
        """Whether a pair of this slot has no outcome yet."""
        return bool(self._asked)

    def awaits_sensor(self, channel: int) -> bool:
        """Whether a sensor that is expected on this channel has yet to speak in this slot."""
        return not self._expected[channel] <= self._speakers[channel]

    def time_passed(self, now: float) -> None:
        self.deadline = None
        for channel in list(self._asked):
            self._review(now, channel)

    def end(self, outcome: Missed | None = None) -> None:
        """Stop waiting. The pairs that are left get `outcome`, if one is given.

        A link that lacks only the reading of its own sensor gets UNHEARD in any case.
        """
        asked, self._asked, self.deadline = self._asked, {}, None
        self._timed_out = bool(asked)
        for channel, pairs in asked.items():
            for place, link in pairs:
                if outcome or self._misses_for_link_alone(link, channel):
                    self._settle(place, outcome or UNHEARD)

    # Messages

    def answer(self, now: float, answer: Answer) -> None:
        """Take an answer in request mode, or raise RejectedError."""
        check_run(answer.run, self._run)
        slot, channel = answer.slot, answer.channel
        sensor = self.roster.find(answer.sensor)
        outcome = sensor.outcome(channel, answer.reading, answer.overhead_seconds)
        outcome = answer.missed or outcome
        others = {
            key: sensor.outcome(key, reading)
            for key, reading in (answer.others or {}).items()
            if key != channel
        }
        if self.wants_every_busy:
            self._pass_on_busy(sensor, others | {channel: outcome})
        if slot == self._slot:
            # Whatever becomes of the answer, a link may be on a channel that it calls busy.
            unasked = others if channel in self._expected else others | {channel: outcome}
            for key, found in unasked.items():
                if is_busy(found) and sensor.covers(None, key):
                    self._keep_busy(key, Finding(Message(sensor, now, asked=False), found, True))
        repeated = (slot, channel, sensor) in self._answered
        if slot > self._slot:
            raise RejectedError("unasked", f"slot {slot} has not been asked about")
        if slot == self._slot and channel not in self._expected:
            raise RejectedError("unasked", f"slot {slot} asks about another channel")
        if slot < self._slot or (self._timed_out and not is_busy(outcome)):
            if repeated:
                raise RejectedError("duplicate", f"slot {slot} has had its answer")
            if not self._slot_seconds and slot >= self._slot - 1 and channel in self._speakers:
                self._speakers[channel].add(sensor)  # at full speed, the first answer ends a slot
            raise RejectedError("late", f"slot {slot} was over; is slot.duration long enough?")
        rival = self._unnamed_rival(sensor, channel, outcome) if repeated else None
        turns_busy = is_busy(outcome) and sensor not in self._busy.get(channel, ())
        if rival or turns_busy or not repeated:
            finding = Finding(Message(rival or sensor, now), outcome, is_busy(outcome))
            self._take_answer(channel, finding, others)
        if repeated and not turns_busy:
            raise RejectedError("duplicate", f"slot {slot} has had its answer")

    def _unnamed_rival(self, sensor: Sensor, channel: int, outcome: Outcome) -> Sensor | None:
        """A second answer without a name is another sensor's, once such answers have differed."""
        if sensor.name != UNNAMED or not (first := self._findings[channel].get(sensor)):
            return None
        differs = first.busy != is_busy(outcome) or type(first.outcome) is not type(outcome)
        if differs or any(each.name == _SECOND_UNNAMED for each in self._expected[channel]):
            return self.roster.find(_SECOND_UNNAMED)
        return None

    def _take_answer(self, channel: int, finding: Finding, others: dict[int, Outcome]) -> None:
        sensor, now = finding.message.sensor, finding.message.time
        self._answered[self._slot, channel, sensor] = None
        if len(self._answered) > _REMEMBERED_ANSWERS + 4 * len(self._expected):
            del self._answered[next(iter(self._answered))]
        sensor.heard_at, sensor.due_since = now, math.inf
        sensor.fault = "says that its radio is down" if finding.outcome == SOURCE_DOWN else None
        self._record(now, channel, finding)
        if others:
            message = Message(sensor, now, asked=False)
            self._unreported.update(others)
            for other, found in others.items():
                if (self._slot, other, sensor) not in self._answered:
                    self._record(now, other, Finding(message, found, is_busy(found)))
        if len(self._speakers[channel]) > 1 and not self.roster.listed:
            self._note_rivals(channel)
        self._review(now, channel)

    def report(self, now: float, report: Report, queued_seconds: float = 0.0) -> None:
        """Take a report in stream mode, or raise RejectedError. A rejected busy still counts.

        `queued_seconds` is how long the report may have waited on its way, by other evidence.
        """
        sensor = self.roster.find(report.sensor or self._unnamed.identify(report))
        outcomes = {key: sensor.outcome(key, each) for key, each in report.readings.items()}
        if self.wants_every_busy:
            self._pass_on_busy(sensor, outcomes)
        if report.seq is not None and not (sequence := sensor.sequence(report)).accepts(report):
            if not sequence.is_copy(report):
                self._record_doubtful(now, sensor, outcomes, used=True)
            raise RejectedError("duplicate", f"{sensor.label} has sent this seq before")
        sensor.fault = None
        lag = sensor.measure_lag(now, report)
        if lag > self._lag_limit:
            sensor.due_since = now
            self._record_doubtful(now, sensor, outcomes, used=False)
            raise RejectedError("late", f"by its time, {sensor.label} lags by {lag:.3g} s")
        if queued_seconds > self._max_age:
            self._record_doubtful(now, sensor, outcomes, used=True)
            raise RejectedError("late", "it was queued behind others for over source.max_age")
        sensor.heard_at = sensor.due_since = now
        message = Message(sensor, now - max(lag, queued_seconds))
        for channel, outcome in outcomes.items():
            self._record(now, channel, Finding(message, outcome, is_busy(outcome)))
        self._unreported.update(outcomes)
        self._review_reported(now, outcomes)

    def _record_doubtful(
        self, now: float, sensor: Sensor, outcomes: dict[int, Outcome], *, used: bool
    ) -> None:
        """Its busy channels are kept from grants. Unless `used`, it also makes a slot stale."""
        message = Message(sensor, now, used=used)
        for channel, outcome in outcomes.items():
            if is_busy(outcome) or not used:
                self._record(now, channel, Finding(message, STALE, is_busy(outcome)))
        self._review_reported(now, outcomes)

    def _review_reported(self, now: float, reported: Collection[int]) -> None:
        """Now and then it reviews the other channels too, which reports may be leaving out."""
        if every := now >= self._review_all_at:
            self._review_all_at = now + self._overdue_seconds / 10
        for channel in list(self._asked) if every else [c for c in reported if c in self._asked]:
            self._review(now, channel)

    def _pass_on_busy(self, sensor: Sensor, outcomes: dict[int, Outcome]) -> None:
        for channel, outcome in outcomes.items():
            if is_busy(outcome) and sensor.covers(None, channel):
                self.on_busy(channel, sensor.links)

    def _record(self, now: float, channel: int, finding: Finding) -> None:
        message, sensor = finding.message, finding.message.sensor
        if not sensor.covers(None, channel):
            return
        findings = self._findings[channel]
        before = findings.get(sensor)
        if not (before and self._outlasts(now, before, finding)):
            findings[sensor] = finding
        elif not finding.busy:
            return
        if before and before.busy and self._stream and sensor.name == UNNAMED:
            self._note_reversal(before, finding)
        if self._with_states:
            self._changed.append(channel)
        if message.asked and channel in self._expected:
            self._speakers[channel].add(sensor)
        if message.asked and isinstance(finding.outcome, Observation):
            sensor.observations += 1
            if len(findings) > 1:
                count_disagreement(finding, self._standing(now, None, channel))
                if finding.disputed and not self.roster.listed:
                    self._note_rivals(channel)
        if finding.busy and self._in_slot_only:
            self._keep_busy(channel, finding)

    def _outlasts(self, now: float, before: Finding, new: Finding) -> bool:
        """A report that was overtaken, or whose age is in doubt, cannot replace a standing busy."""
        stands = before.busy and now - before.message.time <= self._max_age
        doubtful = self._stream and new.outcome == STALE and not new.busy
        return stands and (doubtful or before.message.time > new.message.time)

    def _note_reversal(self, busy: Finding, then: Finding) -> None:
        """Unnamed sensors with reports of one form show only as a busy that is soon taken back."""
        soon = then.message.time - busy.message.time < self._slot_seconds
        self._reversals += soon and _state(then.outcome) == IDLE
        if self._reversals == _REVERSALS_BEFORE_NOTICE:
            self._notify(
                "reversals",
                "reports without a sensor's name keep turning from busy to idle within a slot; if "
                'they come from several sensors, the newest wins, so give each a "sensor" name',
            )

    def _note_rivals(self, channel: int) -> None:
        names = " and ".join(sorted(repr(each.name) for each in self._findings[channel])[:2])
        self._notify(
            "rivals",
            f"several sensors speak for one channel, such as {names}; any busy wins, but it may "
            "come after the grant; name the sensors and list them in [[source.sensors]]",
        )

    def _keep_busy(self, channel: int, busy: Finding) -> None:
        """A busy that arrives in a slot stands for the rest of it."""
        sensor, kept = busy.message.sensor, self._busy.setdefault(channel, {})
        if self._with_states:
            self._changed.append(channel)
        if sensor not in kept and channel in self._called_idle and not self.wants_every_busy:
            self.on_busy(channel, sensor.links)
        kept[sensor] = busy

    # Outcomes

    def _standing(self, now: float, link: int | None, channel: int) -> Iterator[Finding]:
        """The findings that count: each sensor's newest, and its busy from this slot."""
        oldest = now - self._max_age if self._stream else self._began
        if self._has_links:
            oldest = min(oldest, self._began)
        for sensor, finding in self._findings[channel].items():
            if finding.message.time >= oldest and sensor.covers(link, channel):
                yield finding
        for sensor, finding in self._busy.get(channel, {}).items():
            if sensor.covers(link, channel):
                yield finding

    def _required(self, link: int | None, channel: int) -> list[Sensor]:
        return [
            each
            for each in self.roster.listed
            if each.required and each.covers(link, channel) and not (each.links and link is None)
        ]

    def _combine(
        self, now: float, link: int | None, channel: int, is_current: Callable[[Finding], bool]
    ) -> Outcome | None:
        findings, listed = self._standing(now, link, channel), bool(self.roster.listed)
        required = self._required(link, channel) if listed else ()
        return combine(findings, is_current, required, listed_only=listed)

    def _of_this_slot(self, finding: Finding) -> bool:
        return finding.message.time >= self._began and not finding.message.used

    def _answers_slot(self, finding: Finding) -> bool:
        if self._in_slot_only:
            return finding.message.asked and self._of_this_slot(finding)
        return not finding.message.used

    def _review(self, now: float, channel: int) -> None:
        """Settle the pairs on this channel whose outcome is known by now."""
        for place, link in list(self._asked.get(channel, ())):
            if (outcome := self._outcome(now, link, channel)) is None:
                continue
            self._asked[channel].remove((place, link))
            if not self._asked[channel]:
                del self._asked[channel]
            if not self._in_slot_only:
                self.use([channel])
            if isinstance(outcome, Observation):
                self._told[channel] = outcome.state
                if outcome.state == IDLE:
                    self._called_idle.add(channel)
                if self._with_states:
                    outcome = outcome._replace(states=self._grantable(now, link))
            elif outcome != RETUNING and self._misses_for_link_alone(link, channel):
                outcome = UNHEARD
            self._settle(place, outcome)

    def _misses_for_link_alone(self, link: int | None, channel: int) -> bool:
        """Whether a miss is due to the sensors of certain links, and no fault of the channel."""
        if link is None or not any(
            each.links and each.covers(None, channel) for each in self.roster.listed
        ):
            return False
        outcome = self._shared_outcome(self._began, channel, self._answers_slot)
        return isinstance(outcome, Observation) or not self._shared_sensors(channel)

    def _shared_sensors(self, channel: int) -> list[Sensor]:
        """The listed sensors of this channel that speak for all links."""
        return [
            each for each in self.roster.listed if not each.links and each.covers(None, channel)
        ]

    def _shared_outcome(
        self, now: float, channel: int, is_current: Callable[[Finding], bool]
    ) -> Outcome | None:
        standing = self._standing(now, None, channel)
        findings = (each for each in standing if not each.message.sensor.links)
        return combine(findings, is_current, self._required(None, channel), listed_only=True)

    def _outcome(self, now: float, link: int | None, channel: int) -> Outcome | None:
        outcome = self._combine(now, link, channel, self._answers_slot)
        if outcome is None:
            return NO_DATA if self._left_out(now, link, channel) else None
        for sensor in self._expected[channel]:
            # An unlisted sensor's latest report stands, so there is no need to wait for its next.
            if self._stream and not sensor.listed and isinstance(outcome, Observation):
                continue
            finding = self._findings[channel].get(sensor)
            if sensor.covers(link, channel) and not (finding and self._answers_slot(finding)):
                if now < self._wait_until:
                    self.deadline = self._wait_until
                    return None
                if (
                    self._has_links
                    and sensor in self._said_busy.get(channel, ())
                    and not is_busy(outcome)
                ):
                    return None
        return outcome

    def _left_out(self, now: float, link: int | None, channel: int) -> bool:
        """Whether waiting is of no use, so that the policy may give the channel up."""
        listed = self.roster.listed
        if listed and not any(each.covers(link, channel) for each in listed):
            return True
        oldest = now - self._overdue_seconds
        if not self._stream or self._started >= oldest or not self.roster.heard_since(self._began):
            return False
        # Reports keep coming, but have long left this channel out.
        findings = self._findings[channel]
        recent = {sensor for sensor, each in findings.items() if each.message.time >= oldest}
        return not recent or not recent.issuperset(self._required(link, channel))

    def _grantable(self, now: float, link: int | None) -> States:
        """Every channel's state for this link, by this slot's findings alone."""
        if not self.roster.has_link_sensors:
            link = None  # all links then share one array
        unknown = np.full(len(self._findings), UNKNOWN, np.int8), 0
        states, done = self._states.get(link, unknown)
        if done < len(self._changed):
            states = states.copy()
            for channel in set(self._changed[done:]):
                outcome = self._combine(now, link, channel, self._of_this_slot)
                states[channel] = state = _state(outcome)
                if state == IDLE:
                    self._called_idle.add(channel)
            self._states[link] = states, len(self._changed)
        return states

    def overheard(self, now: float) -> States | None:
        """For the policy: the channels that sensors have told of unasked since the last call.

        Where some sensors speak for certain links alone, it has the asked channels too, and gives
        this slot's states as they hold for the node as a whole.
        """
        per_link = self.roster.has_link_sensors
        if not (self._unreported or per_link):
            return None
        states = np.full(len(self._findings), UNKNOWN, np.int8)
        for channel in self._unreported.union(self._expected) if per_link else self._unreported:
            if per_link:
                states[channel] = self._shared_state(now, channel)
            else:
                states[channel] = _state(self._combine(now, None, channel, lambda _: True))
        for channel, state in self._told.items():
            if state == IDLE or not per_link:
                states[channel] = state
        self._unreported, self._told = set(), {}
        return states

    def _shared_state(self, now: float, channel: int) -> int:
        """By the sensors that speak for all links. Without any, it is idle if it is so for one."""
        if self._shared_sensors(channel):
            return _state(self._shared_outcome(now, channel, self._of_this_slot))
        findings = filter(self._of_this_slot, self._standing(now, None, channel))
        states = {_state(each.outcome) for each in findings if each.message.sensor.listed}
        return IDLE if IDLE in states else BUSY if BUSY in states else UNKNOWN

    def unused(self, now: float) -> list[Outcome | None]:
        """For a sweep outside the slots: each channel's outcome by the reports not yet used."""
        return [
            self._combine(now, None, channel, lambda each: not each.message.used)
            for channel in range(len(self._findings))
        ]

    def use(self, channels: Sequence[int]) -> None:
        """A report is one observation, however many channels it covers."""
        for channel in channels:
            for finding in self._findings[channel].values():
                finding.message.used = True


def _state(outcome: Outcome | None) -> int:
    return outcome.state if isinstance(outcome, Observation) else UNKNOWN
