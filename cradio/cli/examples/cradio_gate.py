"""A GNU Radio block that transmits packets only under cradio's grants, and acknowledges them.

This file needs only GNU Radio 3.10 and paho-mqtt 1.6 or later. Import it, paste it into a Python
Block, or use it in GNU Radio Companion through cradio_gate.block.yml.

    ZMQ SUB Message Source --> command   tune --> the radio's command port
             packets (PDUs) --> in         out --> CRC, framing, modulator
       what the far end got --> received
              the modulator ==> stream  stream ==> the radio's sink     (only with `radio`)

Each packet leaves with a four-byte number in front, by which `received` recognises it.
"""

# mypy: allow-subclassing-any

import contextlib
import json
import math
import os
import random
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import paho.mqtt.client as mqtt
import pmt
from gnuradio import gr

NUMBER_BYTES = 4
LENGTH_TAG = "packet_len"

# For each radio, in samples: the size of the buffers that its driver passes on only when they are
# full, and the longest time from a full buffer to the antenna.
_DRIVERS = {
    # libhackrf keeps four transfers under way, and the board holds another 32 KiB.
    "hackrf": (131_072, 4 * 131_072 + 16_384),
    # The Pluto's kernel queues up to four buffers.
    "pluto": (4096, 4 * 4096),
    "uhd": (1, 0),
    "other": (1, 0),
}
_MOST_QUEUED = 1000
_LEAD_SECONDS = 0.01  # packets are released this early, so that a late wake-up leaves no gap
_BURST_SECONDS = 0.01  # packets are joined into bursts of about this length
_TRAILING_ZEROS = 64  # they flush the radio's filters, and leave its converter at zero
_BURST_GAP_SECONDS = 1e-4  # a USRP drops a timed burst that starts as the previous one ends
_MODULATOR_TIMEOUT_SECONDS = 1.0
_MISSED_RETUNE_SECONDS = 1.0
_NO_GRANTS_SECONDS = 10.0
_FIRST_GRANT_WAIT_SECONDS = 0.25
_CLOCK_DRIFT = 200e-6
_REPEAT_WARNING_SECONDS = 60.0


@dataclass
class _Grant:
    """Its times are those of `time.monotonic`."""

    run: str | None
    slot: int
    hertz: float
    starts: float
    ends: float
    sent: int = 0
    airtime: float = 0.0
    delivered: int = 0
    delivered_bytes: int = 0
    in_flight: set[bytes] = field(default_factory=set)


@dataclass
class _Batch:
    """Numbered packets that were given to the modulator together, and the samples it returned."""

    grant: _Grant
    packets: list[bytes]
    airtime: float
    expires: float
    samples: list[Any] = field(default_factory=list)


class _TransitTime:
    """Measures how long a grant was held up on its way, without a clock shared with cradio.

    Arrival time minus issue time is the clocks' offset plus the transit time. The least value seen
    therefore stands for a prompt grant, and any excess over it is delay.
    """

    def __init__(self) -> None:
        self._least: float | None = None
        self._run: str | None = None
        self._last_arrival = time.monotonic()

    def connected(self) -> None:
        if self._least is None:
            self._last_arrival = time.monotonic()

    def judge(self, run: str | None, issued: float, now: float) -> tuple[float, float]:
        """The seconds to take off the grant's end, and the seconds to wait before using it."""
        elapsed, self._last_arrival = now - self._last_arrival, now
        if self._least is None or run != self._run:
            # A run's first grant may have been issued at any time since the previous arrival, or
            # the connection. If it heads a backlog, the next one replaces it during the wait.
            self._run, self._least = run, now - issued
            return elapsed, _FIRST_GRANT_WAIT_SECONDS
        excess = now - issued - self._least
        self._least += min(excess, _CLOCK_DRIFT * elapsed)
        # A grant that is quicker by a whole slot shows that a backlog is still draining.
        return max(excess, -2 * excess), 0.0


class Gate(gr.basic_block):
    """Sends a packet only if the radio is on the granted channel and the packet ends in time.

    topic: the node's topic, `<prefix>/<node>`.
    bitrate, overhead_bytes: the modem's rate, and all that it adds to a packet. They give airtime.
    lag: the most seconds from `out` to the antenna. With `radio`, the driver's buffers are counted
        separately, and `lag` is allowed twice: for the modulator, and for the way to the driver.
    settle: the seconds that both ends need after a retune.
    offset: `gnuradio.offset` of cradio's settings.
    patience: the seconds after a grant at which a packet counts as lost. At 0, nothing is
        acknowledged: set that if nothing is connected to `received`.
    same_clock: whether this host's clock agrees with cradio's. If not, a grant is timed from its
        arrival, less the time by which it came later than the quickest grant did.
    radio: hackrf, pluto, uhd, or other for a sink that sends a tagged burst at once. The gate then
        has stream ports, and must stand between the modulator and the sink. Without it, nothing
        flushes the driver's buffer, so a packet's tail can leave after the grant.
    sample_rate: the rate of the stream ports, which must be the radio's.
    lo_offset: for uhd, the LO offset in Hz, which a retune would otherwise reset to 0.
    radio_time: for uhd, a function that returns the USRP's time in seconds.

    A login is read from the variables MQTT_USER and MQTT_PASSWORD. For TLS, set up `client`, a
    paho client, before the flowgraph starts.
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
        radio: str = "",
        sample_rate: float = 0.0,
        lo_offset: float = 0.0,
        radio_time: Callable[[], float] | None = None,
    ) -> None:
        if radio and radio not in _DRIVERS:
            raise ValueError(f"unknown radio {radio!r}; choose from {', '.join(_DRIVERS)}")
        if not (bitrate > 0 and all(each >= 0 for each in (overhead_bytes, lag, settle, patience))):
            raise ValueError("bitrate must be above 0, and the overhead and the times at least 0")
        if radio and not sample_rate > 0:
            raise ValueError(f"radio {radio!r} needs the sample_rate of its sink")
        if radio == "uhd" and radio_time is None:
            raise ValueError("radio 'uhd' needs radio_time, to time its bursts and retunes")
        stream = [np.complex64] if radio else None
        gr.basic_block.__init__(self, name="cradio gate", in_sig=stream, out_sig=stream)
        self._broker, self._topic, self._link = (host, port), topic, link
        self._level = link.translate({ord(each): f"%{ord(each):02X}" for each in "/+#"})
        self._bitrate, self._overhead_bytes = bitrate, overhead_bytes
        self._settle, self._offset, self._patience = settle, offset, patience
        self._transit = None if same_clock else _TransitTime()
        self._radio, self._sample_rate, self._lo_offset = radio, sample_rate, lo_offset
        self._radio_time = radio_time if radio == "uhd" else None
        # The most seconds to the antenna from the stream output, and from the port `out`.
        self._stream_delay = self._packet_delay = lag
        if radio:
            self._buffer_samples, delay_samples = _DRIVERS[radio]
            self._stream_delay = lag + delay_samples / sample_rate
            self._packet_delay = lag + self._stream_delay
            self.set_output_multiple(self._buffer_samples)
            self.set_min_output_buffer(1 << 19)
            self.set_tag_propagation_policy(gr.TPP_DONT)
        self._log = gr.logger(f"cradio gate {link}")
        self._warned_at: dict[str, float] = {}

        self._changed = threading.Condition()  # guards all that follows
        self._queue: deque[bytes] = deque()
        self._number = random.getrandbits(8 * NUMBER_BYTES)  # unlike those before a restart
        self._grant: _Grant | None = None
        self._unacknowledged: list[_Grant] = []
        self._last_accepted: tuple[str | None, int] | None = None
        self._last_grant_at = time.monotonic()
        self._late: deque[bool] = deque(maxlen=50)
        self._too_short: deque[tuple[int, float, float]] = deque(maxlen=3)
        self._tuned_hz = self._wanted_hz = self._commanded_hz = math.nan
        self._pending_retune: Any = None
        self._offset_confirmed = False
        self._mistuned_since = math.inf
        # The latest times at which the last signal, and the zeros after it, leave the antenna.
        self._signal_ends = self._radio_free_at = self._settled_at = 0.0
        self._batch: _Batch | None = None
        self._burst: Any = np.empty(0, np.complex64)
        self._burst_grant: _Grant | None = None
        self._burst_position = self._burst_signal = 0
        self._radio_clock_offset, self._radio_clock_read_at = 0.0, -math.inf
        self._running = False
        self.dropped = 0
        """Packets that found the queue full."""

        versions = getattr(mqtt, "CallbackAPIVersion", None)
        self.client = mqtt.Client(versions.VERSION2) if versions else mqtt.Client()
        if "MQTT_USER" in os.environ:
            self.client.username_pw_set(os.environ["MQTT_USER"], os.environ.get("MQTT_PASSWORD"))
        self.client.reconnect_delay_set(1, 2)
        self.client.on_connect = self._connected
        self.client.on_connect_fail = self._unreachable
        self.client.on_disconnect = self._disconnected
        self.client.on_message = self._message
        for name, handler in (("in", "_offer"), ("command", "_retune"), ("received", "_arrived")):
            self.message_port_register_in(pmt.intern(name))
            self.set_msg_handler(pmt.intern(name), getattr(self, handler))
        for name in ("out", "tune"):
            self.message_port_register_out(pmt.intern(name))

    def start(self) -> bool:
        self._running = True
        threading.Thread(target=self._keep_time, daemon=True).start()
        self.client.connect_async(*self._broker, keepalive=10)
        self.client.loop_start()
        return True

    def stop(self) -> bool:
        with self._changed:
            self._running = False
            self._end_grant()
        self.client.disconnect()
        self.client.loop_stop()
        return True

    def offer(self, packet: bytes) -> None:
        """Queue a packet, as the port `in` does."""
        with self._changed:
            if len(self._queue) < _MOST_QUEUED:
                self._queue.append(packet)
                self._changed.notify()
                return
            self.dropped += 1
            if self.dropped == 1:
                self._log.warn("packets come faster than grants let them out, and are dropped")

    def follow(self, grant: dict[str, Any]) -> None:
        """Any message ends the grant before it. Only a valid, new grant allows more."""
        with self._changed:
            self._end_grant()
            now = self._last_grant_at = time.monotonic()
            if grant["send"] is not True:
                return
            run, slot, hertz = grant.get("run"), int(grant["slot"]), float(grant["center_hz"])
            seconds, until = float(grant["seconds"]), float(grant["until"])
            moved = grant.get("from") is not None
            wait = seconds - (until - grant["from"]) if moved else 0.0
            if not all(map(math.isfinite, (hertz, seconds, until, wait))):
                raise ValueError("a number is not finite")
            seen = [self._last_accepted, *((each.run, each.slot) for each in self._unacknowledged)]
            if (run, slot) in seen:
                return
            if self._transit:
                lateness, least_wait = self._transit.judge(run, until - seconds, now)
            else:
                lateness = max(0.0, time.time() - (until - seconds))
                least_wait = grant["from"] - time.time() if moved else 0.0
            starts, ends = now + max(wait, least_wait), now + seconds - lateness
            self._last_accepted = (run, slot)
            self._grant = _Grant(run, slot, hertz - self._offset, starts, ends)
            self._unacknowledged.append(self._grant)
            self._check_timing(slot, until, seconds, lateness)
            if ends > now:
                self._check_tuning(self._grant, moved, now)
            self._advance()

    def acknowledge(self, ack: dict[str, Any]) -> None:
        self.client.publish(f"{self._topic}/ack/{self._level}", json.dumps(ack))

    # The broker's events, on paho's thread.

    def _connected(self, *event: Any) -> None:
        if event and (result := event[3]) != 0:
            reason = mqtt.connack_string(result) if isinstance(result, int) else result
            self._warn(
                "login",
                f"the broker refused the login ({reason}), so nothing is sent; "
                "set MQTT_USER and MQTT_PASSWORD to an account that it knows",
            )
            return
        if self._transit:
            self._transit.connected()
        self._set_socket_option("TCP_NODELAY")
        self.client.subscribe(f"{self._topic}/grant/{self._level}")

    def _unreachable(self, *event: Any) -> None:
        host, port = self._broker
        self._warn("broker", f"cannot connect to the broker at {host}:{port}; trying again")

    def _disconnected(self, *event: Any) -> None:
        with self._changed:
            self._end_grant()  # because its withdrawal could not be heard

    def _message(self, client: Any, userdata: Any, message: Any) -> None:
        try:
            if not message.retain:
                self.follow(json.loads(message.payload))
        except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:
            with self._changed:
                self._end_grant()
            self._warn("unreadable", f"a grant cannot be read: {error!r}")
        # A broker that uses Nagle's algorithm holds the next grant until TCP acknowledges this one.
        self._set_socket_option("TCP_QUICKACK")

    def _set_socket_option(self, name: str) -> None:
        connection: Any = self.client.socket()
        with contextlib.suppress(AttributeError, OSError):  # not every system or transport has it
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), 1)

    # The message ports, on the block's thread.

    def _offer(self, pdu: Any) -> None:
        self.offer(bytes_of(pdu))

    def _retune(self, command: Any) -> None:
        if pmt.is_pair(command) and pmt.is_symbol(pmt.car(command)):
            command = pmt.dict_add(pmt.make_dict(), pmt.car(command), pmt.cdr(command))
        hertz = pmt.to_double(pmt.dict_ref(command, pmt.intern("freq"), pmt.from_double(math.nan)))
        with self._changed:
            if pmt.to_bool(pmt.dict_ref(command, pmt.intern("mute"), pmt.PMT_F)):
                self._end_grant()
            command = pmt.dict_delete(command, pmt.intern("mute"))  # no radio knows this key
            if not math.isnan(hertz):
                self._commanded_hz = self._wanted_hz = hertz
                self._pending_retune = command
                if self._grant and abs(self._grant.hertz - hertz) <= 1:  # its grant overtook it
                    self._offset_confirmed, self._mistuned_since = True, math.inf
                self._advance()
            elif not pmt.is_null(command):
                self.message_port_pub(pmt.intern("tune"), command)

    def _arrived(self, pdu: Any) -> None:
        packet = bytes_of(pdu)
        with self._changed:
            for grant in self._unacknowledged:
                if packet[:NUMBER_BYTES] in grant.in_flight:
                    grant.in_flight.remove(packet[:NUMBER_BYTES])
                    grant.delivered += 1
                    grant.delivered_bytes += len(packet) - NUMBER_BYTES
                    self._changed.notify()

    # The schedule. All of it runs with the lock held.

    def _keep_time(self) -> None:
        with self._changed:
            while self._running:
                now = time.monotonic()
                self._advance()
                self._acknowledge_finished(now)
                if self._queue and now > self._last_grant_at + _NO_GRANTS_SECONDS:
                    self._warn(
                        "no grants",
                        f"packets wait, but nothing has come on {self._topic}/grant/{self._level} "
                        f"for {now - self._last_grant_at:.0f} s; check that cradio runs with this "
                        "node and link, and that the broker lets this account read the topic",
                    )
                next_release = self._radio_free_at - self._packet_delay - _LEAD_SECONDS
                due = [now + 1, self._settled_at, self._signal_ends, next_release]
                for grant in self._unacknowledged:
                    due += [grant.starts, grant.ends, grant.ends + self._patience]
                self._changed.wait(min(each for each in due if each > now) - time.monotonic())

    def _advance(self) -> None:
        """Retune and release packets, as far as the time allows."""
        now = time.monotonic()
        if self._batch and now > self._batch.expires:
            self._warn_of_sample_count("fewer")
            self._requeue(self._batch)
        if self._batch is None and self._burst_grant is None:
            self._read_radio_clock(now)
            if self._pending_retune is not None and now >= self._signal_ends:
                self._send_retune(now)
            while self._pending_retune is None and self._batch is None and self._release():
                pass
        self._changed.notify()

    def _end_grant(self) -> None:
        if grant := self._grant:
            grant.ends = min(grant.ends, max(time.monotonic(), self._signal_ends))
        self._grant = None
        self._changed.notify()

    def _may_send(self, grant: _Grant, now: float) -> bool:
        on_channel = all(abs(grant.hertz - each) <= 1 for each in (self._tuned_hz, self._wanted_hz))
        return grant is self._grant and on_channel and now >= max(grant.starts, self._settled_at)

    def _airtime(self, packet: bytes) -> float:
        return 8 * (NUMBER_BYTES + len(packet) + self._overhead_bytes) / self._bitrate

    def _release(self) -> bool:
        """Give the modulator one burst's packets, as late as possible: they cannot be recalled."""
        grant, now = self._grant, time.monotonic()
        if grant is None or not self._queue or not self._may_send(grant, now):
            return False
        if now < self._radio_free_at - self._packet_delay - _LEAD_SECONDS:
            return False
        begins = max(now + self._packet_delay, self._radio_free_at)
        longest = self._airtime(self._queue[0])
        if self._radio:
            samples = self._padded(math.ceil(max(longest, _BURST_SECONDS) * self._sample_rate))
            longest = max(longest, (samples - _TRAILING_ZEROS) / self._sample_rate)
        room = min(longest, grant.ends - begins)
        batch = _Batch(grant, [], 0.0, now + room + _MODULATOR_TIMEOUT_SECONDS)
        while self._queue and batch.airtime + self._airtime(self._queue[0]) <= room:
            batch.airtime += self._airtime(self._queue[0])
            self._number = (self._number + 1) % 256**NUMBER_BYTES
            packet = self._number.to_bytes(NUMBER_BYTES, "big") + self._queue.popleft()
            batch.packets.append(packet)
            vector = pmt.init_u8vector(len(packet), list(packet))
            self.message_port_pub(pmt.intern("out"), pmt.cons(pmt.PMT_NIL, vector))
        if not batch.packets:
            return False
        if self._radio:
            self._batch = batch
        else:
            self._signal_ends = self._radio_free_at = begins + batch.airtime
            self._count_as_sent(batch)
        return True

    def _count_as_sent(self, batch: _Batch) -> None:
        batch.grant.sent += len(batch.packets)
        batch.grant.airtime += batch.airtime
        batch.grant.in_flight.update(packet[:NUMBER_BYTES] for packet in batch.packets)

    def _requeue(self, batch: _Batch) -> None:
        self._queue.extendleft(packet[NUMBER_BYTES:] for packet in reversed(batch.packets))
        self._batch = None

    def _send_retune(self, now: float) -> None:
        command, self._pending_retune = self._pending_retune, None
        if self._radio_time:
            # The gate waits for the last sample too, since not every USRP can time its LO.
            whole, fraction = self._radio_timestamp(max(now, self._radio_free_at))
            command = pmt.dict_add(command, pmt.intern("time"), pmt.cons(whole, fraction))
            if self._lo_offset:
                offset = pmt.from_double(self._lo_offset)
                command = pmt.dict_add(command, pmt.intern("lo_offset"), offset)
        self.message_port_pub(pmt.intern("tune"), command)
        if self._radio or self._wanted_hz != self._tuned_hz:
            self._tuned_hz, self._settled_at = self._wanted_hz, now + self._settle

    def _acknowledge_finished(self, now: float) -> None:
        for grant in list(self._unacknowledged):
            if now < grant.ends + self._patience * bool(grant.in_flight):
                continue
            self._unacknowledged.remove(grant)
            # An unused grant is acknowledged too, so that a duty cycle does not count it.
            if self._patience and (grant.sent or grant.run):
                ack = {"slot": grant.slot, "sent": grant.sent, "delivered": grant.delivered}
                sizes = {"bytes": grant.delivered_bytes, "airtime": round(grant.airtime, 6)}
                self.acknowledge({**ack, **sizes, **({"run": grant.run} if grant.run else {})})

    # The stream ports, on the block's thread. This is the last check before the driver.

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [0 if self._burst_grant else 1] * ninputs

    def general_work(self, input_items: Any, output_items: Any) -> int:
        with self._changed:
            if self._burst_grant is None:
                self._collect(input_items[0])
                self.consume(0, len(input_items[0]))
            count = self._emit(self._burst_grant, output_items[0]) if self._burst_grant else 0
            self._changed.notify()
            return count

    def _padded(self, samples: int) -> int:
        return math.ceil((samples + _TRAILING_ZEROS) / self._buffer_samples) * self._buffer_samples

    def _collect(self, samples: Any) -> None:
        """Turn a batch's samples into a burst, if they still fit in its grant. Drop any others."""
        batch, half_a_bit = self._batch, self._sample_rate / self._bitrate / 2
        if batch:
            batch.samples.append(samples.copy())
        count = sum(map(len, batch.samples)) if batch else len(samples)
        surplus = count - (batch.airtime * self._sample_rate if batch else 0)
        if surplus > half_a_bit:
            self._warn_of_sample_count("more")
        if batch is None or surplus < -half_a_bit:
            return
        burst = np.zeros(self._padded(count), np.complex64)
        np.concatenate(batch.samples, out=burst[:count])
        now = time.monotonic()
        ends = max(now + self._stream_delay, self._radio_free_at) + count / self._sample_rate
        if not (allowed := self._may_send(batch.grant, now)) or ends > batch.grant.ends:
            if allowed and surplus <= half_a_bit:
                self._warn("slow", "the modulator took longer than `lag`, so packets had to wait")
            self._requeue(batch)
            return
        batch.airtime = count / self._sample_rate
        self._count_as_sent(batch)
        self._batch, self._burst, self._burst_grant = None, burst, batch.grant
        self._burst_position, self._burst_signal = 0, count

    def _emit(self, grant: _Grant, output: Any) -> int:
        """Write whole driver buffers, with zeros for any samples that the grant does not cover."""
        position, rate = self._burst_position, self._sample_rate
        count = min(len(output), len(self._burst) - position)
        output[:count] = self._burst[position : position + count]
        now = time.monotonic()
        begins = max(now + self._stream_delay, self._radio_free_at)
        allowed = int((grant.ends - begins) * rate) if self._may_send(grant, now) else 0
        signal = max(0, min(allowed, count, self._burst_signal - position))
        output[signal:count] = 0
        if signal:
            self._signal_ends = begins + signal / rate
        self._radio_free_at = begins + count / rate
        if position == 0:
            tags = {LENGTH_TAG: pmt.from_long(len(self._burst))}
            if self._radio_time:  # a USRP drops a burst that reaches it after this time
                tags["tx_time"] = pmt.make_tuple(*self._radio_timestamp(begins))
            for key, value in tags.items():
                self.add_item_tag(0, self.nitems_written(0), pmt.intern(key), value)
        self._burst_position += count
        if self._burst_position == len(self._burst):
            self._burst_grant = None
            self._radio_free_at += _BURST_GAP_SECONDS
        return count

    def _read_radio_clock(self, now: float) -> None:
        """Follow the drift of a USRP's clock, at most once a second and only between bursts."""
        if self._radio_time and now > max(self._radio_clock_read_at + 1, self._radio_free_at):
            # The host's clock is read second, so a slow answer makes bursts early and never late.
            self._radio_clock_offset = self._radio_time() - time.monotonic()
            self._radio_clock_read_at = now

    def _radio_timestamp(self, moment: float) -> tuple[Any, Any]:
        whole, fraction = divmod(moment + self._radio_clock_offset, 1)
        return pmt.from_uint64(int(whole)), pmt.from_double(fraction)

    # Diagnosis.

    def _check_timing(self, slot: int, until: float, seconds: float, lateness: float) -> None:
        self._late.append(late := lateness > max(seconds / 2, 0.005))
        if late and sum(self._late) >= 5:
            clocks = "restart the flowgraph if cradio's clock was set back"
            self._warn(
                "late",
                f"{sum(self._late)} of the last {len(self._late)} grants came late, this one by "
                f"{1e3 * lateness:.0f} ms; put `set_tcp_nodelay true` in mosquitto.conf, and "
                + (clocks if self._transit else "synchronise the clocks or turn same_clock off"),
            )
        if late or not self._queue:
            return
        needed = self._packet_delay + self._airtime(self._queue[0])
        if seconds - lateness >= needed:
            self._too_short.clear()
            return
        self._too_short.append((slot, until, seconds - lateness))
        first_slot, first_until, _ = self._too_short[0]
        if len(self._too_short) == self._too_short.maxlen and slot > first_slot:
            duration = (until - first_until) / (slot - first_slot)
            usable = min(left for _, _, left in self._too_short)
            longest = self._packet_delay + max(map(self._airtime, self._queue))
            enough = 1.25 * (max(0.0, duration - usable) + longest + self._settle)
            self._warn(
                "too short",
                f"refusing to send: grants leave {1e3 * usable:.0f} ms, but the next packet needs "
                f"{1e3 * needed:.0f} ms, of which {1e3 * self._packet_delay:.0f} are the delay to "
                "the antenna. Unless a rule shortened the grants, set "
                f'slot.duration = "{10 * math.ceil(100 * enough)}ms" or more',
            )

    def _check_tuning(self, grant: _Grant, moved: bool, now: float) -> None:
        """Tune by the grant if its command was missed, unless `offset` may be wrong."""
        self._offset_confirmed |= abs(grant.hertz - self._commanded_hz) <= 1
        if abs(grant.hertz - self._wanted_hz) <= 1:
            self._mistuned_since = math.inf
            return
        self._mistuned_since = min(self._mistuned_since, now)
        overdue = now > self._mistuned_since + _MISSED_RETUNE_SECONDS
        never_commanded = math.isnan(self._commanded_hz)
        if overdue:
            given = "nothing" if never_commanded else f"{self._commanded_hz:.0f} Hz"
            self._warn(
                "mistuned",
                f"the grants are for {grant.hertz:.0f} Hz, but the port `command` has given "
                f"{given}; check its source, and the offset",
            )
        if (overdue or moved) if self._offset_confirmed else (overdue and never_commanded):
            self._wanted_hz, self._mistuned_since = grant.hertz, math.inf
            self._pending_retune = pmt.to_pmt({"freq": grant.hertz})

    def _warn_of_sample_count(self, comparison: str) -> None:
        self._warn(
            "samples",
            f"the modulator returned {comparison} samples than its packets should give, and some "
            "were dropped; bitrate, overhead_bytes and sample_rate must describe it exactly",
        )

    def _warn(self, kind: str, message: str) -> None:
        now = time.monotonic()
        if now > self._warned_at.get(kind, -math.inf) + _REPEAT_WARNING_SECONDS:
            self._warned_at[kind] = now
            self._log.warn(message)


def bytes_of(pdu: Any) -> bytes:
    return bytes(pmt.u8vector_elements(pmt.cdr(pdu)))
