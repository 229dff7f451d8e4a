"""Acknowledgements, as they come on `ack/<link>`: one object, or a list of them.

{"slot": 41, "sent": 10, "delivered": 9, "bytes": 900, "airtime": 0.004, "run": "5c1e09a7b2d4"}

The last three keys are optional, and others are ignored. Each object of a list is judged alone.
"""

from collections.abc import Callable, Sequence

from cradio.engine.sensors.messages import RejectedError, check_run
from cradio.slot.links import Ack, AckError, Link
from cradio_adapters.mqtt.fields import decode, malformed, number, run_of, slot_number, whole
from cradio_adapters.mqtt.rejections import Rejections, excerpt
from cradio_adapters.mqtt.topics import Topics

MAX_BYTES = 256 * 2**10
MAX_BATCH = 2000


class Acks:
    def __init__(
        self,
        topics: Topics,
        links: Sequence[Link],
        run: str,
        rejections: Rejections,
        acknowledge: Callable[[int, Ack], None],
    ) -> None:
        self.accepted = 0
        self._links = {topics.of("ack", link.name): index for index, link in enumerate(links)}
        self._run = run
        self._rejections = rejections
        self._acknowledge = acknowledge

    def take(self, topic: str, payload: bytes) -> None:
        if (link := self._links.get(topic)) is None:
            name = excerpt(topic.rpartition("/")[2])
            raise RejectedError("unknown_link", f"no link here is named {name}")
        batch = decode(payload)
        if not isinstance(batch, list):
            batch = [batch]
        if len(batch) > MAX_BATCH:
            raise RejectedError("oversized", f"it has {len(batch)} acks; the limit is {MAX_BATCH}")
        for fields in batch:
            try:
                self._acknowledge(link, _ack(fields, self._run))
                self.accepted += 1
            except (AckError, RejectedError) as error:
                self._rejections.count(error.reason, f"in an acknowledgement, {error.detail}")


def _ack(fields: object, run: str) -> Ack:
    if not isinstance(fields, dict):
        raise malformed(f"{excerpt(fields)} is not a JSON object")
    check_run(run_of(fields), run)
    size, airtime = fields.get("bytes"), number(fields.get("airtime"), "airtime")
    if airtime is not None and airtime < 0:
        raise malformed("airtime is negative")
    return Ack(
        slot_number(fields.get("slot")),
        whole(fields.get("sent"), "sent"),
        whole(fields.get("delivered"), "delivered"),
        None if size is None else whole(size, "bytes"),
        airtime,
    )
