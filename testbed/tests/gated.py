"""A gate in a real flowgraph, for GNU Radio's Python: `gated.py COMMAND_ADDRESS GATE_OPTIONS`.

It reads lines of `in HEX` and `received HEX`, and writes `ready`, `out HEX`, `tune HERTZ` and, for
a stock signal source and Mute block, `tone HERTZ MUTED` when asked with `tone`. The Mute block
listens at COMMAND_ADDRESS with `-m` appended.
"""

import json
import sys

import pmt
from gnuradio import analog, blocks, gr, zeromq

from testbed.gate import Gate, bytes_of


def say(*words):
    sys.stdout.write(" ".join(map(str, words)) + "\n")
    sys.stdout.flush()


class Teller(gr.basic_block):
    def __init__(self):
        gr.basic_block.__init__(self, "teller", None, None)
        for port in ("out", "tune"):
            self.message_port_register_in(pmt.intern(port))
            self.set_msg_handler(pmt.intern(port), getattr(self, f"on_{port}"))

    def on_out(self, pdu):
        say("out", bytes_of(pdu).hex())

    def on_tune(self, command):
        say("tune", pmt.to_python(command)["freq"])


graph, gate, teller = gr.top_block(), Gate(**json.loads(sys.argv[2])), Teller()
retunes = zeromq.sub_msg_source(sys.argv[1])
tone = analog.sig_source_c(32_000, analog.GR_COS_WAVE, 0, 1)
size = gr.sizeof_gr_complex
mutes, mute = zeromq.sub_msg_source(sys.argv[1] + "-m"), blocks.mute_cc()
graph.msg_connect(mutes, "out", mute, "set_mute")
graph.connect(tone, mute, blocks.throttle(size, 320_000), blocks.null_sink(size))
graph.msg_connect(retunes, "out", tone, "cmd")
graph.msg_connect(retunes, "out", gate, "command")
graph.msg_connect(gate, "out", teller, "out")
graph.msg_connect(gate, "tune", teller, "tune")
gate.client.on_subscribe = lambda *_: say("ready")
graph.start()
for line in sys.stdin:
    port, *data = line.split()
    if port == "tone":
        say("tone", tone.frequency(), mute.mute())
    else:
        packet = list(bytes.fromhex(data[0]))
        pdu = pmt.cons(pmt.PMT_NIL, pmt.init_u8vector(len(packet), packet))
        gate.to_basic_block()._post(pmt.intern(port), pdu)
graph.stop()
graph.wait()
