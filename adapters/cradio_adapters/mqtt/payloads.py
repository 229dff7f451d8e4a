"""The payloads, written and read. Keys that are not named here are ignored.

decision  {"slot": 41, "channel": "a", "center_hz": 433100000, "time": 1797850000.25,
           "run": "5c1e09a7b2d4"}
grant     {"slot": 41, "link": "ab", "channel": "a", "center_hz": 433100000, "send": true,
           "seconds": 0.007, "until": 1797850000.258, "run": "5c1e09a7b2d4"}
answer    {"slot": 41, "channel": "a", "state": "idle", "power_db": -91.5, "overhead_seconds": 0}
          {"slot": 41, "channel": "a", "missed": "retuning"}
report    {"states": {"a": "idle", "b": null}, "power_db": {"a": -91.5}, "seq": 7,
           "time": 1797850000.25, "center_hz": {"a": 433100000}}
bare      idle, busy, 1 or 0

A state or a power is enough; where both are given, the state stands. Null means no data.
A decision may add its `link`, and `"all": true` to ask for a report's `states` in the answer.
A grant adds `from` after a move within the slot. Answers and reports may add `sensor`, and answers
`run` and `center_hz`.
"""

import json
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from cradio.control.source import Sweep
from cradio.engine.sensors.messages import Answer, Reading, RejectedError, Report
from cradio.slot.channels import BUSY, IDLE, UNKNOWN, Channel
from cradio.slot.links import Grant, Link
from cradio.slot.messages import (
    ERROR,
    NO_DATA,
    RETUNING,
    SOURCE_DOWN,
    STALE,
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
    encode,
    malformed,
    name_of,
    number,
    optional_number,
    run_of,
    sensor_of,
    slot_number,
    state_of,
)
from cradio_adapters.mqtt.rejections import excerpt

BASE_BYTES = 64 * 2**10

# The reasons become metric labels, so a sender cannot bring its own.
_MISSED = {
    each.reason: each for each in (RETUNING, NO_DATA, SOURCE_DOWN, TIMEOUT, ERROR, UNHEARD, STALE)
}

_PLAIN_IDLE, _PLAIN_BUSY = Reading(IDLE), Reading(BUSY)  # shared, as a slot may bring hundreds


class Request(NamedTuple):
    """A decision, as a sensor reads it."""

    slot: int
    name: str
    center_hz: float | None
    time: float
    link: str | None = None
    wants_all: bool = False
    run: str | None = None


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


class Reader:
    """Reads what others send about `channels`, or raises RejectedError."""

    def __init__(self, channels: Sequence[Channel], threshold_db: float | None = None) -> None:
        self.unknown_name: str | None = None
        """The first name, in a report that was read, that is none of our channels."""
        self._indices = {channel.name: index for index, channel in enumerate(channels)}
        self._threshold_db = threshold_db
        self.max_bytes = BASE_BYTES + sum(3 * len(json.dumps(name)) + 96 for name in self._indices)
        """Leaves room for a state, a power and a centre for every channel."""

    def request(self, payload: bytes) -> Request:
        fields = as_object(payload)
        return Request(
            slot_number(fields.get("slot")),
            name_of(fields.get("channel")),
            number(fields.get("center_hz"), "center_hz"),
            number(fields.get("time"), "time") or 0.0,
            link if isinstance(link := fields.get("link"), str) else None,
            fields.get("all") is True,
            run_of(fields),
        )

    def answer(self, payload: bytes) -> Answer:
        fields = as_object(payload)
        if "slot" not in fields:
            raise malformed('it has no slot; for sensors that are not asked, set mode = "stream"')
        slot, name = slot_number(fields["slot"]), name_of(fields.get("channel"))
        channel, sender = self.channel(name), (sensor_of(fields), run_of(fields))
        centers = fields.get("center_hz")
        if not isinstance(centers, dict):
            centers = {name: centers}
        if (reason := fields.get("missed")) is not None:
            if not isinstance(reason, str) or reason not in _MISSED:
                raise malformed(f"missed is {excerpt(reason)}, none of {', '.join(_MISSED)}")
            reading = self._reading(None, None, centers.get(name))
            return Answer(slot, channel, reading, _MISSED[reason], 0.0, None, *sender)
        if "state" not in fields and "power_db" not in fields:
            raise malformed("it has no state, power_db or missed")
        overhead = number(fields.get("overhead_seconds"), "overhead_seconds") or 0.0
        if overhead < 0:
            raise malformed("overhead_seconds is negative")
        reading = self._reading(fields.get("state"), fields.get("power_db"), centers.get(name))
        others = None
        if isinstance(states := fields.get("states"), dict):
            others = self._readings(states, {}, centers)
        return Answer(slot, channel, reading, None, overhead, others, *sender)

    def report(self, payload: bytes) -> Report:
        fields = as_object(payload)
        states, powers = fields.get("states", {}), fields.get("power_db", {})
        if not (isinstance(states, dict) and isinstance(powers, dict) and (states or powers)):
            hint = '; for answers to decisions, set mode = "request"' if "slot" in fields else ""
            raise malformed(f"it has no states or power_db by channel{hint}")
        centers, seq = fields.get("center_hz"), fields.get("seq")
        readings = self._readings(states, powers, centers if isinstance(centers, dict) else {})
        if len(readings) < len(names := states | powers):
            unknown = next(name for name in names if name not in self._indices)
            if not readings:
                raise unknown_channel(unknown)
            self.unknown_name = self.unknown_name or unknown
        if not (seq is None or isinstance(seq, int)):
            seq = int(seq) if isinstance(seq, float) and seq.is_integer() else str(hash(repr(seq)))
        time = optional_number(fields.get("time"))
        return Report(
            readings, sensor_of(fields), time, seq, hash(payload), hash(frozenset(fields))
        )

    def bare(self, channel: int, payload: bytes) -> Report:
        return Report({channel: Reading(state_of(as_text(payload).strip().strip('"')))})

    def channel(self, name: str) -> int:
        if name not in self._indices:
            raise unknown_channel(name)
        return self._indices[name]

    def _readings(
        self, states: dict[str, object], powers: dict[str, object], centers: dict[str, object]
    ) -> dict[int, Reading]:
        readings = {}
        for name in states | powers:
            if (index := self._indices.get(name)) is None:
                continue
            state, power, center = states.get(name), powers.get(name), centers.get(name)
            if power is None and center is None and state in ("idle", "busy"):
                readings[index] = _PLAIN_IDLE if state == "idle" else _PLAIN_BUSY
            else:
                readings[index] = self._reading(state, power, center)
        return readings

    def _reading(self, state: object, power: object, center: object) -> Reading:
        level_db = number(power, "power_db")
        if state is None and level_db is not None and self._threshold_db is None:
            raise RejectedError("no_threshold", "it gives a power; set source.threshold_db")
        known = None if state is None else state_of(state)
        return Reading(known, level_db, optional_number(center))


def unknown_channel(name: str) -> RejectedError:
    return RejectedError("unknown_channel", f"no channel here is named {excerpt(name)}")


@lru_cache(64)
def _why(why: str) -> str:
    return f', "why": {encode(why)}'


class Writer:
    """Writes what we send about a spectrum. Every state of a model goes out as idle or busy."""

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
                if self._centers:
                    fields["center_hz"] = self._centers
        return encode(fields).encode()

    def no_data(self, request: Request) -> bytes:
        """The answer about a channel that is not ours, whose name may be any text at all.

        Where we have that name at another frequency, it gives ours, for the controller to show.
        """
        fields = {"slot": request.slot, "channel": request.name, "missed": NO_DATA.reason}
        optional = {"run": request.run, "center_hz": self._centers.get(request.name)}
        fields |= {key: value for key, value in optional.items() if value}
        return json.dumps(fields | self._signature).encode()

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
