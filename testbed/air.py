"""The air between the antennas, in real time: noise, the scene's emitters and the links' bursts.

It stands in for the radios. Like theirs, a sample is handed over only once its moment has passed,
and a burst is on the air from when its samples reach the antenna, be that inside a grant or not.
"""

import random
import time
from collections import deque
from typing import Any

import numpy as np
from gnuradio import gr
from numpy.typing import NDArray

from testbed import scene
from testbed.scene import OFFSETS_HZ, SAMPLE_RATE, WIDTH_HZ, Burst, Scene

Samples = NDArray[np.complex64]

BLOCK = 2048
_SLOT_SAMPLES = scene.SLOT_SECONDS * SAMPLE_RATE
_LOOP = 1 << 17  # samples after which an emitter's waveform repeats
_NOISE = 0.01  # its amplitude over the whole band


def _amplitude(db: float) -> float:
    return float(_NOISE * np.sqrt(WIDTH_HZ / SAMPLE_RATE) * 10 ** (db / 20))


def _waveform(draw: np.random.Generator, channel: int, db: float) -> Samples:
    """Carriers of random phase that fill a channel, as OFDM does."""
    inside = np.abs(np.fft.fftfreq(_LOOP, 1 / SAMPLE_RATE) - OFFSETS_HZ[channel]) < 0.45 * WIDTH_HZ
    wave = np.fft.ifft(inside * np.exp(2j * np.pi * draw.random(_LOOP)))
    return np.asarray(wave * _amplitude(db) / wave.std(), np.complex64)


class Air(gr.sync_block):
    """Its outputs are what the sensor hears, and then what each link's receiver does."""

    def __init__(self, script: Scene, seed: int, slot_seconds: float) -> None:
        gr.sync_block.__init__(self, "air", None, [np.complex64] * (1 + len(scene.LINKS)))
        self.set_output_multiple(BLOCK)
        self.set_min_output_buffer(128 * BLOCK)  # the air waits for no receiver
        self._script, self.rate = script, _SLOT_SAMPLES / slot_seconds
        self._places, draw = random.Random(seed), np.random.default_rng(seed)
        noise = draw.normal(0, _NOISE / np.sqrt(2), 16 * _LOOP)
        self._noise = noise.astype(np.float32).view(np.complex64)
        channels = range(len(OFFSETS_HZ))
        self._incumbents = [_waveform(draw, each, scene.INCUMBENT_DB) for each in channels]
        self._jammer = [_waveform(draw, each, scene.JAMMER_DB) for each in channels]
        self._hidden = _waveform(draw, scene.HIDDEN_CHANNEL, scene.HIDDEN_DB)
        self._sent: list[deque[tuple[int, Samples]]] = [deque() for _ in scene.LINKS]
        self._free_from = [0] * len(scene.LINKS)
        self._began = time.monotonic()
        self._position = 0
        self.origin = 0
        """The sample at which the script begins."""
        self._cued: int | None = None
        self._coming: deque[tuple[int, int, Samples]] = deque()
        self._playing: list[tuple[int, int, Samples]] = []
        self.bursts: list[list[Burst]] = [[] for _ in scene.LINKS]
        """What each link has put on the air, on the channel that its samples show."""
        self.worst_lag = 0.0
        """The most seconds by which the stream has run behind since the script began."""

    def start(self) -> bool:
        self._began = time.monotonic()
        return True

    def begin(self, moment: float) -> None:
        """Play the script from its start, at this time of `time.monotonic`."""
        self.origin = round((moment - self._began) * self.rate)

    def slot_at(self, moment: float) -> float:
        return ((moment - self._began) * self.rate - self.origin) / _SLOT_SAMPLES

    def transmit(self, link: int, samples: Samples) -> None:
        start = max(int((time.monotonic() - self._began) * self.rate), self._free_from[link])
        self._free_from[link] = end = start + len(samples)
        self._sent[link].append((start, samples * np.float32(_amplitude(scene.LINK_DB))))
        hertz = np.angle(np.vdot(samples[:-1], samples[1:])) * SAMPLE_RATE / (2 * np.pi)
        channel = int(np.abs(np.array(OFFSETS_HZ) - hertz).argmin())
        times = [(each - self.origin) / _SLOT_SAMPLES for each in (start, end)]
        self.bursts[link].append(Burst(times[0], times[1], channel))

    def work(self, input_items: Any, output_items: list[Samples]) -> int:
        late = time.monotonic() - self._began - (self._position + BLOCK) / self.rate
        if late < 0:
            time.sleep(-late)
        if self._cued != self.origin:
            self._cue()
        self.worst_lag = max(self.worst_lag, late)
        due = min(1 + int(max(late, 0) * self.rate / BLOCK), len(output_items[0]) // BLOCK)
        for start in range(0, due * BLOCK, BLOCK):
            self._fill([output[start : start + BLOCK] for output in output_items])
        return due * BLOCK

    def _fill(self, outputs: list[Samples]) -> None:
        first, self._position = self._position, self._position + BLOCK
        band, loop = np.zeros(BLOCK, np.complex64), first % _LOOP
        while self._coming and self._coming[0][0] < self._position:
            self._playing.append(self._coming.popleft())
        self._playing = [each for each in self._playing if each[1] > first]
        for start, end, wave in self._playing:
            part = slice(max(start - first, 0), min(end - first, BLOCK))
            band[part] += wave[loop : loop + BLOCK][part]
        for sent in self._sent:
            while sent and (start := sent[0][0]) < self._position:
                samples = sent[0][1][max(first - start, 0) : self._position - start]
                band[max(start - first, 0) :][: len(samples)] += samples
                if start + len(sent[0][1]) > self._position:
                    break
                sent.popleft()

        for output in outputs:
            place = self._places.randrange(len(self._noise) - BLOCK)
            np.add(band, self._noise[place : place + BLOCK], out=output)
        outputs[1 + scene.LINKS.index(scene.HIDDEN_FROM)] += self._hidden[loop : loop + BLOCK]

    def _cue(self) -> None:
        """The script also plays before it begins, so that cradio calibrates on a live band."""
        self._cued = origin = self.origin
        parts = [(each, self._incumbents) for each in self._script.incumbents]
        parts += [(each, self._jammer) for each in self._script.jammer]
        scale = _SLOT_SAMPLES
        self._coming = deque(
            (origin + round(start * scale), origin + round(end * scale), waves[channel])
            for (start, end, channel), waves in sorted(parts, key=lambda part: part[0])
        )
        self._playing, self.worst_lag = [], 0.0


class Antenna(gr.sync_block):
    """Hands a link's samples to the air, a whole packet at a time."""

    def __init__(self, air: Air, link: int, packet_samples: int) -> None:
        gr.sync_block.__init__(self, "antenna", [np.complex64], None)
        self._air, self._link, self._size = air, link, packet_samples
        self._kept: Samples = np.empty(0, np.complex64)

    def work(self, input_items: list[Samples], output_items: Any) -> int:
        self._kept = np.concatenate([self._kept, input_items[0]])
        while len(self._kept) >= self._size:
            self._air.transmit(self._link, self._kept[: self._size])
            self._kept = self._kept[self._size :]
        return len(input_items[0])
