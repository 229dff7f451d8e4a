"""Makes sure that one run at a time has a node's name, and that its grants follow the last run's.

Before each connection as the node, a run surveys the broker as a guest, which has neither the
node's client id nor its last will. It asks who has the name, and a run that is alive answers at
once. If none does, it writes its own record (see `runs`). Of two that write together, the first in
the broker's order has the name.

Invariants:

- A run that finds another alive publishes nothing more. It exits, unless it had the name before:
  then it stands by until the other has gone.
- The retained record covers each grant before that grant is published.
- A run grants nothing while it may have missed a question, since the asker then takes the name.

An access list may deny the topic `run`. The shared client id is then all that is left: two runs
throw each other off the broker, so each holds its grants after connecting for longer than the
other takes to come back.
"""

import asyncio
import math
import time

import structlog

from cradio.errors import InputError
from cradio.slot.links import Hold
from cradio_adapters.mqtt.client import Client, SubscriptionError
from cradio_adapters.mqtt.runs import State, read_record, write_record
from cradio_adapters.mqtt.settings import BrokerSettings
from cradio_adapters.mqtt.survey import Survey, describe, run_of_decision
from cradio_adapters.mqtt.topics import Topics

log = structlog.get_logger()

ANSWER_SECONDS = 2.5
"""A run that leaves a question unanswered for this long is taken to be gone."""
RETURN_SECONDS = 0.5
"""A run that has just lost the broker is back within this time, if the broker is there."""
TRIAL_SECONDS = 1.5
"""Without the topic `run`: a first connection that lasts this long has displaced no twin."""
_OWN_MESSAGE_SECONDS = 0.25  # for our question to come back, unless its topic is denied
_LONGEST_BACKLOG_SECONDS = 1.5  # with the time between pings, still under ANSWER_SECONDS
_RECORD_AHEAD_SECONDS = 1.0  # so that short slots need not write a record each
_WILL_DELAY_SECONDS = 6.0  # mosquitto looks for expired connections only every 5 s


class NameTakenError(InputError):
    """Another daemon is alive under this node's name."""


class Ownership:
    def __init__(self, settings: BrokerSettings, topics: Topics, run: str) -> None:
        self.slot_seconds = 0.0
        """The best guess at the length of grants that left no record."""
        self.had_name = False
        self.denied = False
        """Whether the broker keeps the topic `run` from us."""
        self.notices: list[str] = []
        self._settings, self._topics, self._run = settings, topics, run
        self._survey: Survey | None = None
        self._client: Client | None = None  # while we have the name
        self._state: State = "starting"
        self._earlier_end = self._granted_until = self._recorded_until = -math.inf
        self._trial_ends = -math.inf
        self._broker_was_away = self._thrown_off = False
        self._leaving: asyncio.Task[None] | None = None

    # Taking the name

    async def claim(self, guest: Client | None) -> None:
        """`guest` passes its messages to `receive`. It is None where the broker admits no guest.

        Raises NameTakenError, or whatever the connection does.
        """
        self._client, self._state = None, "starting"
        survey = self._survey = Survey(self._topics, self._run, had_name=self.had_name)
        self.denied = guest is None or not await self._ask(guest, survey)
        if guest is None or self.denied:
            if self._thrown_off or (survey.answers_heard and not self.had_name):
                raise self._taken(survey.rival or "it has this client id, or sensors answer it")
        else:
            await guest.unless_lost(self._listen(survey))
            if not survey.rival:
                self._note_earlier_grants(survey)
                self._client = guest
                self._publish_record()
                await guest.unless_lost(survey.wait(None, lambda: "starting" in survey.own_states))
        if survey.rival:
            self._client = None
            raise self._taken(survey.rival)

    async def _ask(self, guest: Client, survey: Survey) -> bool:
        """Ask who has the name, and read all retained messages. False if `run` is denied."""
        try:
            await guest.subscribe([*survey.subscriptions, self._topics.sense], 0)
        except SubscriptionError as refused:
            if str(refused) != self._topics.sense:
                return False
        question: State = "returning" if self.had_name else "asking"
        guest.send(self._topics.run, write_record(self._run, question), 1, False)
        await guest.drain()
        await guest.ping()
        await survey.wait(_OWN_MESSAGE_SECONDS, lambda: survey.own_states)
        await guest.ping()  # in case this process has stalled meanwhile
        return bool(survey.own_states)

    async def _listen(self, survey: Survey) -> None:
        """Give another run the time to show itself, if there is a sign of one."""
        record, online = survey.record, survey.status == b"online"
        if survey.old_version and online:
            # It answers no question, and its slots may be long. If it is gone, its will comes.
            seconds = 1.5 * self._settings.keepalive + _WILL_DELAY_SECONDS
            await survey.wait(seconds, lambda: survey.status != b"online")
            if survey.status == b"online" and not survey.rival:
                survey.rival = (
                    f"{describe('')}, by the retained {self._topics.status}; if it is gone, "
                    "publish a retained `offline` there"
                )
            return
        state = record.state if record else None
        ours = record is not None and record.run == self._run
        unconfirmed = state == "starting" or (state == "running" and survey.status != b"offline")
        if ((online or unconfirmed) and not ours) or (self._broker_was_away and not self.had_name):
            await survey.wait(ANSWER_SECONDS)
        elif state != "stopped" or survey.old_version:
            await survey.wait(RETURN_SECONDS)

    def _note_earlier_grants(self, survey: Survey) -> None:
        unrecorded = survey.record is None and not self.had_name
        if survey.old_version or (unrecorded and (survey.status or self._broker_was_away)):
            self._hold_grants(self.slot_seconds)

    def _hold_grants(self, seconds: float) -> None:
        if seconds > 0:
            self._earlier_end = max(self._earlier_end, time.monotonic() + seconds)

    def _taken(self, rival: str) -> NameTakenError:
        advice = "this one stands by until it stops"
        if not self.had_name:
            advice = "stop it, or give this one another `node`"
        return NameTakenError(
            f"another cradio is running under this node name, at {self._topics.root} on the MQTT "
            f"broker {self._settings.address} ({rival}); {advice}"
        )

    # Having the name

    @property
    def subscriptions(self) -> list[str]:
        """What the node's own connection must subscribe to, in order to notice a rival."""
        topics = self._topics
        return [] if self.denied else [topics.run, topics.status, topics.channel]

    def connected(self, client: Client) -> None:
        """The node's own connection has been made."""
        self._client, self._state, self._survey = client, "running", None
        if not self.denied:
            self.had_name = True
            self._publish_record()
            return
        trial = 2 * TRIAL_SECONDS if self.had_name else TRIAL_SECONDS
        self._trial_ends = time.monotonic() + trial
        self._hold_grants(max(trial, self.slot_seconds))
        if not self.notices:
            self.notices.append(
                f"the broker denies {self._topics.run}, so this node waits for a slot after each "
                "connection, knows a second node of its name only by its client id, and cannot "
                "know of longer grants from another host; add the node's lines from "
                "deploy/mosquitto/cradio.acl to the access list"
            )
            log.warning("check the broker's access list", cause=self.notices[0])

    def disconnected(self) -> None:
        """The node's connection has ended."""
        self._client = None
        if self.denied and not self.had_name:
            self._thrown_off = time.monotonic() < self._trial_ends
            self.had_name = not self._thrown_off

    def failed(self) -> None:
        """An attempt to connect has failed, so it was the broker that ended any connection."""
        self._client, self._broker_was_away, self._thrown_off = None, True, False

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        """Take a message from the guest, or from the node's own connection."""
        record = read_record(payload) if topic == self._topics.run else None
        # Our own run's record is news only to the connection that a reload has made anew.
        if record and (record.run != self._run or not (self._client or self.had_name)):
            self._hold_grants(record.seconds_left)
        survey, client = self._survey, self._client
        if survey and "starting" not in survey.own_states:
            survey.take(topic, payload, retained)
        elif client is None or retained:
            return
        elif record:
            if record.run != self._run and record.state == "running":
                self._give_way(client)
            elif record.run != self._run:
                self._publish_record()  # it answers a question, or replaces a loser's record
        elif topic == self._topics.status:
            if payload == b"offline" and self._state == "running":  # an earlier run's late will
                client.send(topic, b"online", 1, True)
        elif self._run.encode() not in payload and run_of_decision(payload) is not None:
            self._give_way(client)

    def _give_way(self, client: Client) -> None:
        """Another run publishes too, under another client id. A new survey will settle it."""
        self._client = None
        self._leaving = asyncio.create_task(client.leave())

    def stop(self) -> None:
        """Record the true end of the last grant, so that the next run need not wait longer."""
        self._state, self._recorded_until = "stopped", self._granted_until
        self._publish_record()

    def _publish_record(self) -> bool:
        record = write_record(self._run, self._state, max(self._recorded_until, self._earlier_end))
        client = self._client
        return bool(client and (self.denied or client.send(self._topics.run, record, 0, True)))

    # Grants

    @property
    def confirmed(self) -> bool:
        """Whether we have the name, and would have heard of a run that wants it."""
        client = self._client
        if client is None or self._state != "running":
            return False
        return client.responsive and client.backlog_seconds < _LONGEST_BACKLOG_SECONDS

    @property
    def trial_seconds_left(self) -> float:
        return max(self._trial_ends - time.monotonic(), 0.0)

    def hold(self) -> Hold | None:
        if (seconds := self._earlier_end - time.monotonic()) <= 0:
            return None
        if self.denied:
            return Hold(
                f"the broker denies {self._topics.run}, so earlier grants are unknown", seconds
            )
        return Hold("grants of an earlier run have not ended", seconds)

    def record_ahead(self) -> None:
        """Renew the record before a grant has to wait for that."""
        if self._recorded_until < (now := time.monotonic()) + _RECORD_AHEAD_SECONDS / 2:
            self._record(now + _RECORD_AHEAD_SECONDS)

    def may_grant(self, seconds: float) -> bool:
        """Whether a grant of this length may be published now. If so, the record covers it."""
        end = time.monotonic() + seconds
        self._granted_until = max(self._granted_until, end)
        if self.hold() or not self.confirmed:
            return False
        return end <= self._recorded_until or self._record(end + 0.001)

    def _record(self, until: float) -> bool:
        before, self._recorded_until = self._recorded_until, until
        if not (self.confirmed and self._publish_record()):
            self._recorded_until = before
        return self._recorded_until == until
