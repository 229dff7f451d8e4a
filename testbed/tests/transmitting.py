"""A gate, a modulator and a radio, for GNU Radio's Python.

    transmitting.py GATE_FILE SINK SAMPLE_RATE COMMAND_ADDRESS GATE_OPTIONS

The sink `hackrf` is the real Soapy block, which needs the stand-in library preloaded. `pluto` and
`uhd` are models of what those drivers' sources do, and write the same log as the stand-in. It
prints `ready`, and sends packets of random lengths until its standard input closes.
"""

import json
import os
import random
import runpy
import select
import sys
import time

import numpy as np
import pmt
from gnuradio import blocks, digital, gr, pdu, soapy, zeromq

gate_file, kind, rate, address, options = sys.argv[1:]
rate, options = int(rate), json.loads(options)


def note(*words):
    with open(os.environ["STANDIN_LOG"], "a") as log:  # noqa: PTH123
        print(*words, file=log)


class Model(gr.sync_block):
    def __init__(self):
        gr.sync_block.__init__(self, "radio", [np.complex64], None)
        self.free_at = 0.0
        self.message_port_register_in(pmt.intern("cmd"))
        self.set_msg_handler(pmt.intern("cmd"), self.command)

    def transmit(self, samples, earliest):
        start = max(earliest, self.free_at)
        self.free_at = start + len(samples) / rate
        if len(signal := np.flatnonzero(samples)):
            note("signal", start + signal[0] / rate, start + (signal[-1] + 1) / rate)


class Pluto(Model):
    """It passes on only full buffers, which queue in its kernel. It retunes at once."""

    held = np.empty(0, np.complex64)

    def command(self, message):
        note("tune", time.time(), pmt.to_python(message)["freq"])

    def work(self, input_items, output_items):
        self.held = np.concatenate([self.held, input_items[0]])
        while len(self.held) >= 4096:
            self.transmit(self.held[:4096], time.time() + 3 * 4096 / rate)
            self.held = self.held[4096:]
        return len(input_items[0])


class Usrp(Model):
    """It sends tagged bursts and retunes at their times, by a clock of its own that drifts."""

    remaining, late, epoch = 0, False, time.time() - 7

    def now(self):
        return (time.time() - self.epoch) * 1.0001

    def unix(self, whole, fraction):
        return self.epoch + (whole + fraction) / 1.0001

    def command(self, message):
        command = pmt.to_python(message)
        note("tune", max(time.time(), self.unix(*command["time"])), command["freq"])
        if command.get("lo_offset") != options["lo_offset"]:
            note("fault", "the LO offset was dropped")

    def work(self, input_items, output_items):
        if not self.remaining:
            found = self.get_tags_in_window(0, 0, 1)
            tags = {str(tag.key): pmt.to_python(tag.value) for tag in found}
            if set(tags) != {"packet_len", "tx_time"}:
                note("fault", "a burst does not start with its tags")
                return len(input_items[0])
            self.remaining, self.start = tags["packet_len"], self.unix(*tags["tx_time"])
            self.late = self.start < max(time.time(), self.free_at)
        count = min(self.remaining, len(input_items[0]))
        if self.get_tags_in_window(0, 1, count):
            note("fault", "a burst is shorter than its tag")
        if not self.late:
            self.transmit(input_items[0][:count], self.start)
        self.remaining -= count
        return count


if kind == "hackrf":
    radio = soapy.sink("driver=hackrf", "fc32", 1, "", "", [""], [""])
    radio.set_sample_rate(0, rate)
elif kind == "pluto":
    radio = Pluto()
else:
    radio = Usrp()
    options["radio_time"] = radio.now

graph, gate = gr.top_block(), runpy.run_path(gate_file)["Gate"](**options)
retunes = zeromq.sub_msg_source(address)
packets = pdu.pdu_to_tagged_stream(gr.types.byte_t, "packet_len")
modulator = digital.gmsk_mod(rate // options["bitrate"])
through_gate = [gate] if options.get("radio") else []
graph.connect(packets, modulator, blocks.multiply_const_cc(0.7), *through_gate, radio)
graph.msg_connect(retunes, "out", gate, "command")
graph.msg_connect(gate, "out", packets, "pdus")
graph.msg_connect(gate, "tune", radio, "cmd")
gate.client.on_subscribe = lambda *_: print("ready", flush=True)
graph.start()
draw = random.Random(1)
while not select.select([sys.stdin], [], [], 0.05)[0]:
    while len(gate._queue) < 100:
        gate.offer(draw.randbytes(draw.choice([8, 30, 30, 60, 150])))
graph.stop()
graph.wait()
