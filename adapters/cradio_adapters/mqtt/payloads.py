"""The payloads, written and read. Keys that are not named here are ignored.

decision  {"slot": 41, "channel": "a", "center_hz": 433100000, "time": 1797850000.25}
grant     {"slot": 41, "link": "ab", "channel": "a", "center_hz": 433100000, "send": true,
           "seconds": 0.007, "until": 1797850000.258}
answer    {"slot": 41, "channel": "a", "state": "idle", "power_db": -91.5, "overhead_seconds": 0}
          {"slot": 41, "channel": "a", "missed": "retuning"}
report    {"states": {"a": "idle", "b": null}, "power_db": {"a": -91.5}, "seq": 7}
bare      idle, busy, 1 or 0

A state or a power is enough; where both are given, the state stands. Null means no data.
A decision may add its `link`, and `"all": true` to ask for a report's `states` in the answer.
"""

import json
import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from cradio.control.source import Sweep
from cradio.slot.channels import BUSY, IDLE, UNKNOWN, Channel
from cradio.slot.links import Grant, Link
from cradio.slot.messages import (
    ERROR,
    NO_DATA,
    RETUNING,
    SOURCE_DOWN,
    TIMEOUT,
    UNHEARD,
    Decision,
    Missed,
    Observation,
)
from cradio.slot.spectrum import Spectrum
from cradio_adapters.mqtt.fields import (
    as_object,
    as_text,
    check_run,
    encode,
    malformed,
    name_of,
    number,
    slot_number,
    state_of,
)
from cradio_adapters.mqtt.rejections import RejectedError, excerpt

BASE_BYTES = 64 * 2**10

# The reasons become metric labels, so a sender cannot bring its own.
_MISSED = {each.reason: each for each in (RETUNING, NO_DATA, SOURCE_DOWN, TIMEOUT, ERROR, UNHEARD)}


class Request(NamedTuple):
    """A decision, as a sensor reads it."""

    slot: int
    name: str
    center_hz: float | None
    time: float
    link: str | None = None
    wants_all: bool = False
    run: str | None = None


class Answer(NamedTuple):
    slot: int
    channel: int
    outcome: Observation | Missed
    others: Mapping[int, Observation | Missed] | None = None


class Report(NamedTuple):
    outcomes: dict[int, Observation | Missed]
    """By channel."""
    strangers: Sequence[str] = ()
    """Names that are none of our channels."""
    numbered: bool = False
    """Whether it has a `seq`, so that an identical report is the same report."""


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


class Reader:
    """Reads what others send about `channels`, or raises RejectedError."""

    def __init__(
        self, channels: Sequence[Channel], threshold_db: float | None = None, run: str = ""
    ) -> None:
        self._run = run
        self._indices = {channel.name: index for index, channel in enumerate(channels)}
        self._threshold_db = threshold_db
        self.max_bytes = BASE_BYTES + sum(2 * len(json.dumps(name)) + 64 for name in self._indices)
        """Leaves room for a state and a power for every channel."""

    def request(self, payload: bytes) -> Request:
        fields = as_object(payload)
        return Request(
            slot_number(fields.get("slot")),
            name_of(fields.get("channel")),
            number(fields.get("center_hz"), "center_hz"),
            number(fields.get("time"), "time") or 0.0,
            link if isinstance(link := fields.get("link"), str) else None,
            fields.get("all") is True,
            run if isinstance(run := fields.get("run"), str) else None,
        )

    def answer(self, payload: bytes) -> Answer:
        fields = as_object(payload)
        if "slot" not in fields:
            raise malformed('it bears no slot; for sensors that are not asked, set mode = "stream"')
        check_run(fields, self._run)
        slot, channel = slot_number(fields["slot"]), self.channel(name_of(fields.get("channel")))
        if (reason := fields.get("missed")) is not None:
            if not isinstance(reason, str) or reason not in _MISSED:
                raise malformed(f"missed is {excerpt(reason)}, none of {', '.join(_MISSED)}")
            return Answer(slot, channel, _MISSED[reason])
        if "state" not in fields and "power_db" not in fields:
            raise malformed("it has no state, power_db or missed")
        overhead = number(fields.get("overhead_seconds"), "overhead_seconds") or 0.0
        if overhead < 0:
            raise malformed("overhead_seconds is negative")
        outcome = self._outcome(fields.get("state"), fields.get("power_db"), overhead)
        if not isinstance(states := fields.get("states"), dict):
            return Answer(slot, channel, outcome)
        indices = self._indices
        others = {indices[k]: self._outcome(v, None) for k, v in states.items() if k in indices}
        return Answer(slot, channel, outcome, others)

    def report(self, payload: bytes) -> Report:
        fields = as_object(payload)
        states, powers = fields.get("states", {}), fields.get("power_db", {})
        if not (isinstance(states, dict) and isinstance(powers, dict) and (states or powers)):
            hint = '; for answers to decisions, set mode = "request"' if "slot" in fields else ""
            raise malformed(f"it has no states or power_db by channel{hint}")
        outcomes, strangers = {}, []
        for name in states | powers:
            if name in self._indices:
                outcomes[self._indices[name]] = self._outcome(states.get(name), powers.get(name))
            else:
                strangers.append(name)
        if not outcomes:
            raise unknown_channel(strangers[0])
        return Report(outcomes, strangers, "seq" in fields)

    def bare(self, channel: int, payload: bytes) -> Report:
        return Report({channel: Observation(state_of(as_text(payload).strip().strip('"')))})

    def channel(self, name: str) -> int:
        if name not in self._indices:
            raise unknown_channel(name)
        return self._indices[name]

    def _outcome(self, state: object, power: object, overhead: float = 0.0) -> Observation | Missed:
        level_db = number(power, "power_db")
        if state is not None:
            return Observation(state_of(state), None, overhead, None, level_db)
        if level_db is None:
            return NO_DATA
        if self._threshold_db is None:
            raise RejectedError("no_threshold", "it gives a power; set source.threshold_db")
        sensed = BUSY if level_db > self._threshold_db else IDLE
        return Observation(sensed, None, overhead, None, level_db)


def unknown_channel(name: str) -> RejectedError:
    return RejectedError("unknown_channel", f"no channel here is named {excerpt(name)}")


@lru_cache(64)
def _why(why: str) -> str:
    return f', "why": {encode(why)}'


class Writer:
    """Writes what we send about a spectrum. A chain of many states is told as idle or busy."""

    def __init__(
        self,
        spectrum: Spectrum,
        links: Sequence[Link] = (),
        *,
        wants_all: bool = False,
        run: str = "",
        sensor: str | None = None,
    ) -> None:
        self._run = f', "run": {encode(run)}' if run else ""
        self._signature = {"sensor": sensor} if sensor else {}
        self._centers = {c.name: c.center_hz for c in spectrum.channels if _finite(c.center_hz)}
        self._names = [channel.name for channel in spectrum.channels]
        self._words = ["idle" if idle else "busy" for idle in spectrum.idle]
        self._described = [self._describe(channel) for channel in spectrum.channels]
        self._described.append('"channel": null, "center_hz": null')  # at NO_CHANNEL
        self._links = [f'"link": {encode(link.name)}' for link in links]
        wanted = ', "all": true' * wants_all
        self._endings = [f", {link}{wanted}" for link in self._links] or [wanted]

    @staticmethod
    def _describe(channel: Channel) -> str:
        center = _finite(channel.center_hz)
        whole = int(center) if center is not None and center.is_integer() else center
        return f'"channel": {encode(channel.name)}, "center_hz": {encode(whole)}'

    def decision(self, decision: Decision, link: int | None = 0) -> bytes:
        """`link` is None for a probe."""
        slot, channel, time, _ = decision
        ending = "" if link is None else self._endings[link]
        return (
            f'{{"slot": {slot}, {self._described[channel]}, "time": {time:.6f}{self._run}{ending}}}'
        ).encode()

    def grant(self, grant: Grant) -> bytes:
        slot, link, channel, send, seconds, until, why = grant
        # The start is rounded up and the end down, so that no grant grows in the writing.
        start = "" if grant.start is None else f', "from": {grant.start + 1e-6:.6f}'
        return (
            f'{{"slot": {slot}, {self._links[link]}, {self._described[channel]}, '
            f'"send": {"true" if send else "false"}, "seconds": {max(seconds - 5e-7, 0):.6f}, '
            f'"until": {until - 5e-7:.6f}{start}{self._run}{"" if send else _why(why)}}}'
        ).encode()

    def answer(
        self,
        decision: Decision,
        outcome: Observation | Missed,
        *,
        run: str | None = None,
        with_states: bool = False,
    ) -> bytes:
        fields: dict[str, object] = {
            "slot": decision.slot,
            "channel": self._names[decision.channel],
            **self._signature,
        }
        if run:
            fields["run"] = run
        if isinstance(outcome, Missed):
            fields["missed"] = _MISSED.get(outcome.reason, NO_DATA).reason
        else:
            fields["state"] = self._words[outcome.state]
            if (level_db := _finite(outcome.level_db)) is not None:
                fields["power_db"] = round(level_db, 3)
            if outcome.overhead_seconds > 0:
                fields["overhead_seconds"] = round(outcome.overhead_seconds, 9)
            if with_states and outcome.states is not None:
                named = zip(self._names, outcome.states.tolist(), strict=True)
                fields["states"] = {k: self._words[v] for k, v in named if v != UNKNOWN}
        return encode(fields).encode()

    def no_data(self, request: Request) -> bytes:
        """The answer about a channel that is not ours, whose name may be any text at all."""
        fields = {"slot": request.slot, "channel": request.name, "missed": NO_DATA.reason}
        run = {"run": request.run} if request.run else {}
        return json.dumps(fields | self._signature | run).encode()

    def report(self, sweep: Sweep, seq: int, time: float) -> bytes:
        known = [index for index, state in enumerate(sweep.states) if state != UNKNOWN]
        states: dict[str, str | None] = dict.fromkeys(self._names)
        states.update((self._names[index], self._words[sweep.states[index]]) for index in known)
        fields: dict[str, object] = {"seq": seq, "time": round(time, 6), **self._signature}
        fields["states"] = states
        if self._centers:
            fields["center_hz"] = self._centers
        if sweep.levels_db is not None:
            fields["power_db"] = {
                self._names[index]: round(level_db, 3)
                for index in known
                if (level_db := _finite(sweep.levels_db[index])) is not None
            }
        return encode(fields).encode()
