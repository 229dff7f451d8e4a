"""JSON from senders that are not trusted: a value that fails its check is `malformed`."""

import json
import unicodedata
from typing import Any

from cradio.engine.sensors.messages import RejectedError
from cradio.slot.channels import BUSY, IDLE, MAX_NAME_LENGTH
from cradio_adapters.mqtt.rejections import excerpt

MAX_WHOLE = 2**63 - 1
_STATES = {"idle": IDLE, "busy": BUSY, "1": IDLE, "0": BUSY}


def malformed(detail: str) -> RejectedError:
    return RejectedError("malformed", detail)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise malformed("a key is given twice")
    return fields


_decode = json.JSONDecoder(object_pairs_hook=_without_repeats).decode
encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode


def as_text(payload: bytes) -> str:
    try:
        return payload.decode().removeprefix("\ufeff").rstrip("\0")  # C senders count the NUL
    except UnicodeDecodeError:
        raise malformed("it is not UTF-8 text") from None


def decode(payload: bytes) -> Any:
    try:
        return _decode(as_text(payload))
    except (ValueError, RecursionError):
        raise malformed("it is not JSON") from None


def as_object(payload: bytes) -> dict[str, Any]:
    fields = decode(payload)
    if not isinstance(fields, dict):
        raise malformed("it is not a JSON object")
    return fields


def number(value: object, key: str) -> float | None:
    if value is None:
        return None
    if (finite := optional_number(value)) is not None:
        return float(finite)
    raise malformed(f"{key} is {excerpt(value)}, not a finite number")


def state_of(value: object) -> int:
    # True could mean idle or busy, so it is neither.
    if type(value) in (int, float) and value in (0, 1):
        return IDLE if value else BUSY
    if isinstance(value, str) and (word := value.strip().lower()) in _STATES:
        return _STATES[word]
    raise malformed(f"the state {excerpt(value)} is none of idle, busy, 1 and 0")


def whole(value: object, key: str, least: int = 0) -> int:
    if type(value) is float and value.is_integer():
        value = int(value)
    if type(value) is not int or not least <= value <= MAX_WHOLE:
        raise malformed(f"{key} is {excerpt(value)}, not a whole number from {least}")
    return value


def slot_number(value: object) -> int:
    return whole(value, "slot", 1)


def optional_number(value: object) -> float | None:
    """None unless it is a number, as older senders may use the key otherwise. An int stays one."""
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300:
        return value
    return None


def run_of(fields: dict[str, Any]) -> str | None:
    """A run's id is text. Older senders may have a `run` of their own, such as a number."""
    return run if isinstance(run := fields.get("run"), str) else None


def sensor_of(fields: dict[str, Any]) -> str | None:
    """The sender's name, made fit for a log line or a metric label."""
    name = fields.get("sensor")
    if type(name) not in (str, int):
        return None
    text = str(name)[:MAX_NAME_LENGTH]
    if any(unicodedata.category(char) in ("Cc", "Cs") for char in text):
        text = ascii(text)[1:-1]
    return text if text.strip() else None


def name_of(value: object) -> str:
    if type(value) is int:  # shell scripts and jq lose the quotes around a name like "11"
        return str(value)
    if not isinstance(value, str):
        raise malformed(f"channel is {excerpt(value)}, not a name")
    return value
