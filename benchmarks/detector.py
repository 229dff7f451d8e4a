"""The IQ detector with all its tests, beside SciPy's Welch estimate and a bare FFT."""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import PEERS, Row, ask_peer, cpu_seconds, in_turns
from benchmarks.peers import iq_slots
from cradio.sensing.periodogram import fft_size_for
from cradio.sensing.recorded import RecordingDetector
from cradio.slot.channels import Channel

RATE = 2.048e6
SLOTS, SAMPLES = 200, 20_480  # two seconds, in slots of 10 ms


def rows() -> Iterator[Row]:
    channels = [Channel(f"c{n}", (n - 3.5) * 200e3, 200e3) for n in range(8)]
    detect = RecordingDetector(RATE, 0, channels, SAMPLES, notch_dc=True)
    fft_size = fft_size_for(RATE, 200e3)
    samples = iq_slots(SLOTS, SAMPLES)
    segments = samples.reshape(SLOTS, -1, fft_size)
    out = np.empty_like(segments[0])

    def detect_all() -> None:
        for batch in np.array_split(samples, SLOTS // 12):  # as a recording is read
            detect(batch)

    def bare_fft() -> None:
        # NumPy at its best: a batch that fits the cache, and a norm that keeps single precision.
        for batch in segments:
            np.fft.fft(batch, norm="forward", out=out)

    seconds = in_turns(
        lambda: {"ours": cpu_seconds(detect_all)},
        lambda: {"fft": cpu_seconds(bare_fft)},
        lambda: ask_peer(PEERS, "welch", SLOTS, SAMPLES, fft_size),
    )
    ours, fft, welch = (each * 1e9 / samples.size for each in seconds.values())
    yield Row("IQ detector", ours, "ns a sample", welch, "`scipy.signal.welch`")
    yield Row("IQ detector", ours, "ns a sample", fft, "a bare FFT")
