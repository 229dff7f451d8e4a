"""Messages that are rejected: counts them by reason, and logs a few."""

from collections.abc import Callable
from typing import get_args

import structlog

from cradio.engine.sensors.messages import Reason, RejectedError
from cradio_adapters.mqtt.client import Receiver

log = structlog.get_logger()


def excerpt(value: object) -> str:
    """Enough of a sender's value to recognise it, on one line."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    text = ascii(value[:41] if isinstance(value, str) else value)
    return text if len(text) <= 42 else f"{text[:40]}..."


class Rejections:
    """Logs the 1st, 10th, 100th... of each reason, so that no flood can fill the log."""

    def __init__(self) -> None:
        self.counts: dict[str, int] = dict.fromkeys(get_args(Reason), 0)
        self._next_logged = dict.fromkeys(self.counts, 1)
        self._first: dict[str, str] = {}

    def count(self, reason: Reason, detail: str) -> None:
        count = self.counts[reason] = self.counts[reason] + 1
        if count == self._next_logged[reason]:
            self._next_logged[reason] *= 10
            self._first.setdefault(reason, detail)
            log.warning("rejected an MQTT message", reason=reason, detail=detail, so_far=count)

    def guard(self, take: Callable[[str, bytes], None], max_bytes: int) -> Receiver:
        """A receiver that hands live messages up to `max_bytes` to `take`, and counts the rest."""

        def receive(topic: str, payload: bytes, retained: bool) -> None:
            if retained:
                self.count("retained", "the broker had kept it, so its age is unknown")
            elif len(payload) > max_bytes:
                self.count("oversized", f"it has {len(payload)} bytes; the limit is {max_bytes}")
            else:
                try:
                    take(topic, payload)
                except RejectedError as rejected:
                    self.count(rejected.reason, rejected.detail)

        return receive

    def notices(self) -> list[str]:
        return [
            f"MQTT messages rejected as {reason}: {self.counts[reason]} (the first: {detail})"
            for reason, detail in self._first.items()
        ]
