"""A GNU Radio block that lets packets through under cradio's grants, and acknowledges them.

Copy this file into your flowgraph's folder, or paste it into a Python Block of GNU Radio
Companion. It needs only GNU Radio 3.10 and paho-mqtt 1.6 or later.

    ZMQ SUB Message Source --> command   tune --> the radio's command port
             packets (PDUs) --> in         out --> CRC, framing, modulator
       what the far end got --> received

Each packet leaves with a number of four bytes in front, by which `received` knows it again.
"""

import json
import math
import random
import threading
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any

import paho.mqtt.client as mqtt
import pmt
from gnuradio import gr

NUMBER_BYTES = 4
_MOST_QUEUED = 1000
_WASTED_GRANTS = 50  # in a row, before it says why


@dataclass
class _Grant:
    slot: int
    hertz: float
    ends: float
    """By `time.monotonic`."""
    sent: int = 0
    delivered: int = 0
    delivered_bytes: int = 0
    in_flight: set[bytes] = field(default_factory=set)


class Gate(gr.basic_block):
    """Sends a packet only if the radio is on the granted channel and the packet ends in time.

    topic: the node's, as `<prefix>/<node>`.
    bitrate, overhead_bytes: of the modem, with all that it adds to a packet. They give its airtime.
    lag: the most seconds from `out` to the antenna.
    settle: the seconds that both ends need after a retune.
    offset: `gnuradio.offset` of cradio's settings.
    patience: the seconds after a grant at which a packet counts as lost. At 0, nothing is
        acknowledged: set that if nothing is connected to `received`.
    same_clock: whether this host's clock agrees with cradio's. If not, a grant is timed from its
        arrival, so one that was held up on the way ends that much too late.

    For a login or TLS, set up `client`, a paho client, before the flowgraph starts.
    """

    def __init__(
        self,
        host: str = "127.0.0.1",
        port: int = 1883,
        topic: str = "cradio/lab",
        link: str = "ab",
        bitrate: float = 64e3,
        overhead_bytes: int = 16,
        lag: float = 0.002,
        settle: float = 0.0,
        offset: float = 0.0,
        patience: float = 0.25,
        same_clock: bool = True,
    ) -> None:
        gr.basic_block.__init__(self, name="cradio gate", in_sig=None, out_sig=None)
        self._broker, self._topic, self._link = (host, port), topic, link
        self._bitrate, self._overhead_bytes = bitrate, overhead_bytes
        self._lag, self._settle, self._offset = lag, settle, offset
        self._patience, self._same_clock = patience, same_clock
        self._log = gr.logger(f"cradio gate {link}")

        self._news = threading.Condition()  # guards all that follows
        self._queue: deque[bytes] = deque()
        self._grant: _Grant | None = None
        self._unsettled: list[_Grant] = []
        self._tuned_hz = math.nan
        self._settled_at = self._air_free_at = 0.0
        self._number = random.getrandbits(8 * NUMBER_BYTES)  # unlike those before a restart
        self._wasted = 0
        self._running = False
        self.dropped = 0
        """Packets that found the queue full."""

        versions = getattr(mqtt, "CallbackAPIVersion", None)
        self.client = mqtt.Client(versions.VERSION2) if versions else mqtt.Client()
        self.client.reconnect_delay_set(1, 2)
        self.client.on_connect = self._connected
        self.client.on_message = self._message
        for name, handler in (("in", "_offer"), ("command", "_retune"), ("received", "_arrived")):
            self.message_port_register_in(pmt.intern(name))
            self.set_msg_handler(pmt.intern(name), getattr(self, handler))
        for name in ("out", "tune"):
            self.message_port_register_out(pmt.intern(name))

    def start(self) -> bool:
        self._running = True
        threading.Thread(target=self._work, daemon=True).start()
        self.client.connect_async(*self._broker, keepalive=10)
        self.client.loop_start()
        return True

    def stop(self) -> bool:
        with self._news:
            self._running, self._grant = False, None
            self._news.notify()
        self.client.disconnect()
        self.client.loop_stop()
        return True

    def offer(self, packet: bytes) -> None:
        """What the port `in` does."""
        with self._news:
            if len(self._queue) < _MOST_QUEUED:
                self._queue.append(packet)
                self._news.notify()
                return
            self.dropped += 1
            if self.dropped == 1:
                self._log.warn("packets come faster than grants let them out, and are dropped")

    def follow(self, grant: dict[str, Any]) -> None:
        """A grant that is not plainly good ends the one before, and allows nothing."""
        with self._news:
            self._note_waste()
            self._grant, now = None, time.monotonic()
            if grant["send"] is not True:
                return
            left = [float(grant["seconds"])]
            if self._same_clock:
                left.append(grant["until"] - time.time())
            slot, hertz = int(grant["slot"]), grant["center_hz"] - self._offset
            if all(map(math.isfinite, left)) and all(slot != each.slot for each in self._unsettled):
                self._grant = _Grant(slot, hertz, now + min(left))
                self._release(now)
                self._news.notify()

    def acknowledge(self, ack: dict[str, int]) -> None:
        self.client.publish(f"{self._topic}/ack/{self._link}", json.dumps(ack))

    def _connected(self, *event: Any) -> None:
        self.client.subscribe(f"{self._topic}/grant/{self._link}")

    def _message(self, client: Any, userdata: Any, message: Any) -> None:
        try:
            if not message.retain:
                self.follow(json.loads(message.payload))
        except (ValueError, TypeError, LookupError, ArithmeticError) as error:
            self._log.warn(f"a grant cannot be read: {error!r}")

    def _offer(self, pdu: Any) -> None:
        self.offer(bytes_of(pdu))

    def _retune(self, command: Any) -> None:
        hertz = pmt.to_double(pmt.dict_ref(command, pmt.intern("freq"), pmt.from_double(math.nan)))
        with self._news:
            self.message_port_pub(pmt.intern("tune"), command)
            if hertz != self._tuned_hz and not math.isnan(hertz):
                self._tuned_hz, self._settled_at = hertz, time.monotonic() + self._settle
                self._news.notify()

    def _arrived(self, pdu: Any) -> None:
        packet = bytes_of(pdu)
        with self._news:
            for grant in self._unsettled:
                if packet[:NUMBER_BYTES] in grant.in_flight:
                    grant.in_flight.remove(packet[:NUMBER_BYTES])
                    grant.delivered += 1
                    grant.delivered_bytes += len(packet) - NUMBER_BYTES
                    self._news.notify()

    def _work(self) -> None:
        with self._news:
            while self._running:
                now = time.monotonic()
                self._release(now)
                self._settle_up(now)
                due = [self._settled_at]
                for grant in self._unsettled:
                    due += [grant.ends, grant.ends + self._patience]
                self._news.wait(min((each - now for each in due if each > now), default=None))

    def _release(self, now: float) -> None:
        grant = self._grant
        if grant is None or now < self._settled_at or not abs(grant.hertz - self._tuned_hz) <= 1:
            return
        while self._queue:
            size = NUMBER_BYTES + len(self._queue[0])
            begins = max(time.monotonic() + self._lag, self._air_free_at)
            if (ends := begins + 8 * (size + self._overhead_bytes) / self._bitrate) > grant.ends:
                return
            self._air_free_at = ends
            self._number = (self._number + 1) % 256**NUMBER_BYTES
            number = self._number.to_bytes(NUMBER_BYTES, "big")
            if not grant.sent:
                self._unsettled.append(grant)
            grant.sent += 1
            grant.in_flight.add(number)
            packet = pmt.init_u8vector(size, list(number + self._queue.popleft()))
            self.message_port_pub(pmt.intern("out"), pmt.cons(pmt.PMT_NIL, packet))

    def _settle_up(self, now: float) -> None:
        for grant in list(self._unsettled):
            if now >= grant.ends + self._patience * bool(grant.in_flight):
                self._unsettled.remove(grant)
                if self._patience:
                    counts = {"delivered": grant.delivered, "bytes": grant.delivered_bytes}
                    self.acknowledge({"slot": grant.slot, "sent": grant.sent, **counts})

    def _note_waste(self) -> None:
        if (grant := self._grant) is None or not (grant.sent or self._queue):
            return
        self._wasted = 0 if grant.sent else self._wasted + 1
        if self._wasted == _WASTED_GRANTS:
            self._log.warn(
                "packets wait, but no grant is used: "
                + (
                    "the grants are too short for a packet, or the hosts' clocks differ"
                    if abs(grant.hertz - self._tuned_hz) <= 1
                    else f"the grants are for {grant.hertz:.0f} Hz, but the port `command` has "
                    f"given {self._tuned_hz:.0f}; check its source, and the offset"
                )
            )


def bytes_of(pdu: Any) -> bytes:
    return bytes(pmt.u8vector_elements(pmt.cdr(pdu)))
