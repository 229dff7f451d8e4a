"""The air between the antennas, in real time: noise, the scene's emitters and the links' bursts.

It also stands in for the radios. As with a radio, a sample is delivered only after its time has
passed, and a burst is on the air as soon as its samples reach the antenna, with or without a grant.
A receiver's retune applies to the samples from that moment on, however far the host is behind.
"""

import random
import time
from collections import deque
from typing import Any

import numpy as np
import pmt
from gnuradio import gr
from numpy.typing import NDArray

from testbed import scene
from testbed.scene import OFFSETS_HZ, SAMPLE_RATE, WIDTH_HZ, Burst, Scene, Signal

Samples = NDArray[np.complex64]

BLOCK = 1856
"""The samples delivered at a time. If it divided a slot, sensing would wait equally long for a
block in every slot of a run, and that chance delay would make whole runs better or worse."""
_SLOT_SAMPLES = scene.SLOT_SECONDS * SAMPLE_RATE
_LOOP = 1 << 17  # samples after which an emitter's waveform repeats
_OSCILLATOR_LOOP = 512  # samples in which every channel's offset has a whole number of cycles
_NOISE = 0.01  # its amplitude over the whole band
_SETTLING_SAMPLES = 200  # a receiver's synthesizer reaches a new frequency in 0.2 ms


def _amplitude(db: float) -> float:
    return float(_NOISE * np.sqrt(WIDTH_HZ / SAMPLE_RATE) * 10 ** (db / 20))


def _waveform(draw: np.random.Generator, channel: int, signal: Signal) -> Samples:
    """Carriers of random phase that fill the signal's width, as in OFDM."""
    center = OFFSETS_HZ[channel] + signal.offset_hz
    inside = np.abs(np.fft.fftfreq(_LOOP, 1 / SAMPLE_RATE) - center) < signal.width_hz / 2
    wave = np.fft.ifft(inside * np.exp(2j * np.pi * draw.random(_LOOP)))
    wave *= _amplitude(signal.db) / wave.std()
    return np.resize(wave, _LOOP + BLOCK).astype(np.complex64)


def _nearest_channel(hertz: float) -> int:
    return int(np.abs(np.array(OFFSETS_HZ) - hertz).argmin())


class Air(gr.sync_block):
    """Its first output is the sensor's band. The others are the links' receivers, at baseband."""

    def __init__(self, script: Scene, seed: int, slot_seconds: float) -> None:
        gr.sync_block.__init__(self, "air", None, [np.complex64] * (1 + len(scene.LINKS)))
        self.set_output_multiple(BLOCK)
        self.set_min_output_buffer(128 * BLOCK)  # so that a slow receiver cannot stall the air
        self._script, self.rate = script, _SLOT_SAMPLES / slot_seconds
        self._places, draw = random.Random(seed), np.random.default_rng(seed)
        noise = draw.normal(0, _NOISE / np.sqrt(2), 16 * _LOOP)
        self._noise = noise.astype(np.float32).view(np.complex64)
        self._waves = {
            (kind, channel): _waveform(draw, channel, scene.SIGNALS[kind])
            for kind, bursts in script.emitters.items()
            for channel in sorted({burst.channel for burst in bursts})
        }
        self._hidden = _waveform(draw, scene.HIDDEN_CHANNEL, scene.HIDDEN)
        cycles = np.outer(OFFSETS_HZ, np.arange(_OSCILLATOR_LOOP + BLOCK)) / SAMPLE_RATE
        self._oscillators = np.exp(-2j * np.pi * cycles).astype(np.complex64)
        self._tuned = [0] * len(scene.LINKS)
        self._retunes: list[deque[tuple[int, int]]] = [deque() for _ in scene.LINKS]
        self._sent: list[deque[tuple[int, Samples]]] = [deque() for _ in scene.LINKS]
        self._free_from = [0] * len(scene.LINKS)
        self._began = time.monotonic()
        self._position = 0
        self.origin = 0
        """The sample at which the script begins."""
        self.aligned = False
        """Whether `origin` is final."""
        self._scheduled_origin: int | None = None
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

    def _now(self) -> int:
        return int((time.monotonic() - self._began) * self.rate)

    def tune_receiver(self, link: int, hertz: float) -> None:
        channel = _nearest_channel(hertz * SAMPLE_RATE / self.rate)
        self._retunes[link].append((self._now() + _SETTLING_SAMPLES, channel))

    def transmit(self, link: int, samples: Samples) -> None:
        start = max(self._now(), self._free_from[link])
        self._free_from[link] = end = start + len(samples)
        self._sent[link].append((start, samples * np.float32(_amplitude(scene.LINK_DB))))
        hertz = np.angle(np.vdot(samples[:-1], samples[1:])) * SAMPLE_RATE / (2 * np.pi)
        times = [(each - self.origin) / _SLOT_SAMPLES for each in (start, end)]
        self.bursts[link].append(Burst(times[0], times[1], _nearest_channel(hertz)))

    def work(self, input_items: Any, output_items: list[Samples]) -> int:
        late = time.monotonic() - self._began - (self._position + BLOCK) / self.rate
        if late < 0:
            time.sleep(-late)
        if self._scheduled_origin != self.origin:
            self._schedule()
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
        if self._script.has_hidden:
            outputs[1 + scene.LINKS.index(scene.HIDDEN_FROM)] += self._hidden[loop : loop + BLOCK]
        for link, output in enumerate(outputs[1:]):
            self._mix_down(link, output, first)

    def _mix_down(self, link: int, block: Samples, first: int) -> None:
        retunes, done = self._retunes[link], 0
        oscillators = self._oscillators[:, first % _OSCILLATOR_LOOP :]
        while retunes and retunes[0][0] < first + BLOCK:
            sample, channel = retunes.popleft()
            part = slice(done, done := max(sample - first, done))
            block[part] *= oscillators[self._tuned[link], part]
            self._tuned[link] = channel
        block[done:] *= oscillators[self._tuned[link], done:BLOCK]

    def _schedule(self) -> None:
        """The script also plays before the first slot, so that cradio calibrates on a live band."""
        self._scheduled_origin = origin = self.origin
        emitters = self._script.emitters
        parts = sorted((burst, kind) for kind, bursts in emitters.items() for burst in bursts)
        scale = _SLOT_SAMPLES
        self._coming = deque(
            (origin + round(start * scale), origin + round(end * scale), self._waves[kind, channel])
            for (start, end, channel), kind in parts
        )
        self._playing, self.worst_lag = [], 0.0


class Tuner(gr.basic_block):
    """The command port of a link's receiving radio, which takes `{freq: hertz}` at `tune`."""

    def __init__(self, air: Air, link: int) -> None:
        gr.basic_block.__init__(self, "tuner", None, None)
        self._air, self._link = air, link
        self.message_port_register_in(pmt.intern("tune"))
        self.set_msg_handler(pmt.intern("tune"), self.tune)

    def tune(self, command: Any) -> None:
        hertz = pmt.dict_ref(command, pmt.intern("freq"), pmt.PMT_NIL)
        if pmt.is_number(hertz):
            self._air.tune_receiver(self._link, pmt.to_double(hertz))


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
