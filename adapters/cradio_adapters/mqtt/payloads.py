"""The payloads, written and read. Keys that are not named here are ignored.

decision  {"slot": 41, "channel": "a", "center_hz": 433100000, "time": 1797850000.25}
answer    {"slot": 41, "channel": "a", "state": "idle", "power_db": -91.5, "overhead_seconds": 0}
          {"slot": 41, "channel": "a", "missed": "retuning"}
report    {"states": {"a": "idle", "b": null}, "power_db": {"a": -91.5}, "seq": 7}
bare      idle, busy, 1 or 0

A state or a power is enough; where both are given, the state stands. Null means no data.
"""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from cradio.control.source import Sweep
from cradio.slot.channels import BUSY, IDLE, UNKNOWN, Channel
from cradio.slot.messages import (
    ERROR,
    NO_DATA,
    RETUNING,
    SOURCE_DOWN,
    TIMEOUT,
    Decision,
    Missed,
    Observation,
)
from cradio.slot.spectrum import Spectrum
from cradio_adapters.mqtt.rejections import RejectedError, excerpt

BASE_BYTES = 64 * 2**10
MAX_SLOT = 2**63 - 1

_STATES = {"idle": IDLE, "busy": BUSY, "1": IDLE, "0": BUSY}
# The reasons become metric labels, so a sender cannot bring its own.
_MISSED = {each.reason: each for each in (RETUNING, NO_DATA, SOURCE_DOWN, TIMEOUT, ERROR)}


class Request(NamedTuple):
    """A decision, as a sensor reads it."""

    slot: int
    name: str
    center_hz: float | None
    time: float


class Answer(NamedTuple):
    slot: int
    channel: int
    outcome: Observation | Missed


class Report(NamedTuple):
    outcomes: dict[int, Observation | Missed]
    """By channel."""
    strangers: Sequence[str] = ()
    """Names that are none of our channels."""
    numbered: bool = False
    """Whether it has a `seq`, so that an identical report is the same report."""


def _malformed(detail: str) -> RejectedError:
    return RejectedError("malformed", detail)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise _malformed("a key is given twice")
    return fields


_decode = json.JSONDecoder(object_pairs_hook=_without_repeats).decode
_encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode


def _text(payload: bytes) -> str:
    try:
        return payload.decode().removeprefix("\ufeff").rstrip("\0")  # C senders count the NUL
    except UnicodeDecodeError:
        raise _malformed("it is not UTF-8 text") from None


def _object(payload: bytes) -> dict[str, Any]:
    try:
        fields = _decode(_text(payload))
    except (ValueError, RecursionError):
        raise _malformed("it is not JSON") from None
    if not isinstance(fields, dict):
        raise _malformed("it is not a JSON object")
    return fields


def _number(value: object, key: str) -> float | None:
    if value is None:
        return None
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300:
        return float(value)
    raise _malformed(f"{key} is {excerpt(value)}, not a finite number")


def _state(value: object) -> int:
    # True could mean idle or busy, so it is neither.
    if type(value) in (int, float) and value in (0, 1):
        return IDLE if value else BUSY
    if isinstance(value, str) and (word := value.strip().lower()) in _STATES:
        return _STATES[word]
    raise _malformed(f"the state {excerpt(value)} is none of idle, busy, 1 and 0")


def _slot(value: object) -> int:
    if type(value) is float and value.is_integer():
        value = int(value)
    if type(value) is not int or not 1 <= value <= MAX_SLOT:
        raise _malformed(f"slot is {excerpt(value)}, not a whole number from 1")
    return value


def _name(value: object) -> str:
    if type(value) is int:  # shell scripts and jq lose the quotes around a name like "11"
        return str(value)
    if not isinstance(value, str):
        raise _malformed(f"channel is {excerpt(value)}, not a name")
    return value


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


class Reader:
    """Reads what others send about `channels`, or raises RejectedError."""

    def __init__(self, channels: Sequence[Channel], threshold_db: float | None = None) -> None:
        self._indices = {channel.name: index for index, channel in enumerate(channels)}
        self._threshold_db = threshold_db
        self.max_bytes = BASE_BYTES + sum(2 * len(json.dumps(name)) + 64 for name in self._indices)
        """Leaves room for a state and a power for every channel."""

    def request(self, payload: bytes) -> Request:
        fields = _object(payload)
        return Request(
            _slot(fields.get("slot")),
            _name(fields.get("channel")),
            _number(fields.get("center_hz"), "center_hz"),
            _number(fields.get("time"), "time") or 0.0,
        )

    def answer(self, payload: bytes) -> Answer:
        fields = _object(payload)
        if "slot" not in fields:
            raise _malformed(
                'it bears no slot; for sensors that are not asked, set mode = "stream"'
            )
        slot, channel = _slot(fields["slot"]), self.channel(_name(fields.get("channel")))
        if (reason := fields.get("missed")) is not None:
            if not isinstance(reason, str) or reason not in _MISSED:
                raise _malformed(f"missed is {excerpt(reason)}, none of {', '.join(_MISSED)}")
            return Answer(slot, channel, _MISSED[reason])
        if "state" not in fields and "power_db" not in fields:
            raise _malformed("it has no state, power_db or missed")
        overhead = _number(fields.get("overhead_seconds"), "overhead_seconds") or 0.0
        if overhead < 0:
            raise _malformed("overhead_seconds is negative")
        outcome = self._outcome(fields.get("state"), fields.get("power_db"), overhead)
        return Answer(slot, channel, outcome)

    def report(self, payload: bytes) -> Report:
        fields = _object(payload)
        states, powers = fields.get("states", {}), fields.get("power_db", {})
        if not (isinstance(states, dict) and isinstance(powers, dict) and (states or powers)):
            hint = '; for answers to decisions, set mode = "request"' if "slot" in fields else ""
            raise _malformed(f"it has no states or power_db by channel{hint}")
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
        return Report({channel: Observation(_state(_text(payload).strip().strip('"')))})

    def channel(self, name: str) -> int:
        if name not in self._indices:
            raise unknown_channel(name)
        return self._indices[name]

    def _outcome(self, state: object, power: object, overhead: float = 0.0) -> Observation | Missed:
        level_db = _number(power, "power_db")
        if state is not None:
            return Observation(_state(state), None, overhead, None, level_db)
        if level_db is None:
            return NO_DATA
        if self._threshold_db is None:
            raise RejectedError("no_threshold", "it gives a power; set source.threshold_db")
        sensed = BUSY if level_db > self._threshold_db else IDLE
        return Observation(sensed, None, overhead, None, level_db)


def unknown_channel(name: str) -> RejectedError:
    return RejectedError("unknown_channel", f"no channel here is named {excerpt(name)}")


class Writer:
    """Writes what we send about a spectrum. A chain of many states is told as idle or busy."""

    def __init__(self, spectrum: Spectrum) -> None:
        self._names = [channel.name for channel in spectrum.channels]
        self._words = ["idle" if idle else "busy" for idle in spectrum.idle]
        self._described = [self._describe(channel) for channel in spectrum.channels]

    @staticmethod
    def _describe(channel: Channel) -> str:
        center = _finite(channel.center_hz)
        whole = int(center) if center is not None and center.is_integer() else center
        return f'"channel": {_encode(channel.name)}, "center_hz": {_encode(whole)}'

    def decision(self, decision: Decision) -> bytes:
        described = self._described[decision.channel]
        return f'{{"slot": {decision.slot}, {described}, "time": {decision.time:.6f}}}'.encode()

    def answer(self, decision: Decision, outcome: Observation | Missed) -> bytes:
        fields: dict[str, object] = {
            "slot": decision.slot,
            "channel": self._names[decision.channel],
        }
        if isinstance(outcome, Missed):
            fields["missed"] = _MISSED.get(outcome.reason, NO_DATA).reason
        else:
            fields["state"] = self._words[outcome.state]
            if (level_db := _finite(outcome.level_db)) is not None:
                fields["power_db"] = round(level_db, 3)
            if outcome.overhead_seconds > 0:
                fields["overhead_seconds"] = round(outcome.overhead_seconds, 9)
        return _encode(fields).encode()

    @staticmethod
    def no_data(request: Request) -> bytes:
        """The answer about a channel that is not ours, whose name may be any text at all."""
        fields = {"slot": request.slot, "channel": request.name, "missed": NO_DATA.reason}
        return json.dumps(fields).encode()

    def report(self, sweep: Sweep, seq: int) -> bytes:
        known = [index for index, state in enumerate(sweep.states) if state != UNKNOWN]
        states: dict[str, str | None] = dict.fromkeys(self._names)
        states.update((self._names[index], self._words[sweep.states[index]]) for index in known)
        fields: dict[str, int | Mapping[str, object]] = {"seq": seq, "states": states}
        if sweep.levels_db is not None:
            fields["power_db"] = {
                self._names[index]: round(level_db, 3)
                for index in known
                if (level_db := _finite(sweep.levels_db[index])) is not None
            }
        return _encode(fields).encode()
