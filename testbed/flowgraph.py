"""The flowgraph of one run: the air, two links, and a stream of samples for cradio.

    python3 -m testbed.flowgraph PLAN.json

It prints `ready`, plays until its standard input closes, and then prints what it counted as JSON.
"""

import json
import os
import sys
import threading
import time
from pathlib import Path
from typing import Any

import pmt
from gnuradio import gr, zeromq

from testbed import modem, scene
from testbed.air import Air, Antenna, Tuner
from testbed.gate import NUMBER_BYTES, Gate, bytes_of
from testbed.plan import PAYLOAD_BYTES, TOPIC, Plan

_LEAD_IN_SECONDS = 60


def payload(link: str) -> bytes:
    """Each link has its own payload, which serves as its address."""
    first = 0x35 + scene.LINKS.index(link)
    return bytes(range(first, first + PAYLOAD_BYTES))


class Traffic(Gate):
    """A gate that always has packets to send, from the scene's first slot to its last."""

    def __init__(self, plan: Plan, link: str, air: Air) -> None:
        super().__init__(
            port=plan.broker_port,
            topic=TOPIC,
            link=link,
            bitrate=scene.BITRATE * plan.speed,
            overhead_bytes=modem.OVERHEAD_BYTES,
            lag=plan.lag_seconds,
            offset=scene.CENTER_HZ,
            patience=plan.patience_seconds,
        )
        self._plan, self._air = plan, air
        self._slot_one = 0.0  # when it began, by `time.time`
        self._aligned = False
        self._ungranted: set[int] = set()
        self.subscribed = threading.Event()
        self.client.on_subscribe = lambda *_: self.subscribed.set()

    def _connected(self, *event: Any) -> None:
        super()._connected(*event)
        self.client.message_callback_add(f"{TOPIC}/decision", self._decided)
        self.client.subscribe(f"{TOPIC}/decision")

    def _decided(self, client: Any, userdata: Any, message: Any) -> None:
        if not self._slot_one:
            decision = json.loads(message.payload)
            self._align(decision["slot"], decision["time"])
        client.unsubscribe(f"{TOPIC}/decision")

    def _align(self, slot: int, began: float) -> None:
        self._slot_one = began - (slot - 1) * self._plan.slot_seconds
        if not self._air.aligned:
            self._air.begin(self._slot_one - time.time() + time.monotonic())

    def follow(self, grant: dict[str, Any]) -> None:
        plan = self._plan
        if grant["send"] and not self._aligned:
            # A decision's time includes the daemon's delay, but a grant ends on the slots' grid.
            self._align(grant["slot"] + 1, grant["until"] + plan.quiet_seconds)
            self._aligned = self._air.aligned = True
        if grant["slot"] > plan.slots:
            grant["send"] = False
        elif plan.ignores_grants and grant.get("why") == "busy":
            until = self._slot_one + grant["slot"] * plan.slot_seconds - plan.quiet_seconds
            grant |= {"send": True, "until": until, "seconds": until - time.time()}
            self._ungranted.add(grant["slot"])
        while len(self._queue) < 256:
            self.offer(payload(self._link))
        super().follow(grant)

    def acknowledge(self, ack: dict[str, int]) -> None:
        if ack["slot"] not in self._ungranted:  # cradio would reject those
            super().acknowledge(ack)


class Counter(gr.basic_block):
    """Counts deliveries at the receiver, independently of the gate and of cradio.

    Around a late retune a receiver may decode the other link's packets. They do not count.
    """

    def __init__(self, link: str) -> None:
        gr.basic_block.__init__(self, "counter", None, None)
        self._payload = payload(link)
        self.arrivals: list[float] = []
        self.message_port_register_in(pmt.intern("in"))
        self.set_msg_handler(pmt.intern("in"), self.count)

    def count(self, pdu: Any) -> None:
        if bytes_of(pdu)[NUMBER_BYTES:] == self._payload:
            self.arrivals.append(time.monotonic())


def play(plan: Plan) -> dict[str, Any]:
    graph = gr.top_block()
    slots = plan.slots + _LEAD_IN_SECONDS / plan.slot_seconds
    air = Air(plan.script(slots), plan.seed, plan.slot_seconds)
    samples = zeromq.pub_sink(gr.sizeof_gr_complex, 1, plan.samples_address, pass_tags=True)
    graph.connect((air, 0), samples)

    packet_samples = (NUMBER_BYTES + PAYLOAD_BYTES + modem.OVERHEAD_BYTES) * modem.SAMPLES_A_BYTE
    links = []
    for index, name in enumerate(scene.LINKS):
        retunes = zeromq.sub_msg_source(plan.command_addresses[name])
        gate, transmitter, receiver = (
            Traffic(plan, name, air),
            modem.Transmitter(air.rate),
            modem.Receiver(),
        )
        antenna, tuner = Antenna(air, index, packet_samples), Tuner(air, index)
        counter = Counter(name)
        graph.msg_connect(retunes, "out", gate, "command")
        graph.msg_connect(gate, "tune", transmitter, "tune")
        graph.msg_connect(gate, "out", transmitter, "in")
        graph.connect(transmitter, antenna)
        graph.msg_connect(retunes, "out", tuner, "tune")
        graph.connect((air, 1 + index), receiver)
        graph.msg_connect(receiver, "out", gate, "received")
        graph.msg_connect(receiver, "out", counter, "in")
        # GNU Radio keeps no reference to a Python block, so this list must.
        links.append((gate, counter, transmitter, receiver, antenna, tuner))

    graph.start()
    for gate, *_ in links:
        gate.subscribed.wait()
    print("ready", flush=True)
    sys.stdin.read()
    graph.stop()
    graph.wait()
    return {
        "bursts": air.bursts,
        "arrivals": [list(map(air.slot_at, counter.arrivals)) for _, counter, *_ in links],
        "worst_lag": air.worst_lag,
    }


def _ask_for_realtime_priority() -> bool:
    """This process stands in for radios, which other programs do not slow down.

    A packet passes a dozen threads on its way to the antenna. At normal priority each of them may
    wait behind other work, so the packet ends in the next slot, where cradio senses it as busy.
    """
    try:
        os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(1))
    except OSError:
        return False
    # On every core, its threads would interrupt cradio just as it computes the grants.
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, cores[: max(len(cores) // 2, 1)])
    return True


if __name__ == "__main__":
    sys.setswitchinterval(0.0005)  # the air must not wait 5 ms for another block's Python
    realtime = _ask_for_realtime_priority()
    counts = play(Plan(**json.loads(Path(sys.argv[1]).read_text())))
    print(json.dumps({**counts, "realtime": realtime}))
