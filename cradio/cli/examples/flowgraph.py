#!/usr/bin/python3
"""A GNU Radio flowgraph that feeds cradio's `zmq` source, as `cradio init gnuradio` sets it up.

With no argument it makes up a band: noise, and a carrier in the channel `low`. Given a SoapySDR
device, such as driver=rtlsdr, it sends that radio's samples. Run it with the system's Python.
"""

import signal
import sys

from gnuradio import analog, blocks, gr, soapy, zeromq

CENTER, RATE, GAIN = 433.92e6, 1_024_000, 30
ADDRESS = "tcp://127.0.0.1:5555"

graph = gr.top_block()
if len(sys.argv) > 1:
    samples = soapy.source(sys.argv[1], "fc32", 1, "", "", [""], [""])
    samples.set_sample_rate(0, RATE)
    samples.set_frequency(0, CENTER)
    samples.set_gain_mode(0, False)
    samples.set_gain(0, GAIN)
else:
    band, samples = blocks.add_cc(), blocks.throttle(gr.sizeof_gr_complex, RATE)
    graph.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 0.02), (band, 0))
    graph.connect(analog.sig_source_c(RATE, analog.GR_COS_WAVE, -200e3, 0.1), (band, 1))
    graph.connect(band, samples)
# With tags passed, each frame says where it starts, so cradio can tell when some were dropped.
graph.connect(samples, zeromq.pub_sink(gr.sizeof_gr_complex, 1, ADDRESS, pass_tags=True))

signal.signal(signal.SIGINT, signal.SIG_DFL)
graph.run()
