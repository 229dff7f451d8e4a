"""The band and its script: which emitter is on which channel, and when. cradio never sees it.

Times are in slots, but no emitter keeps to the slots' edges. Rates and frequency offsets are those
for a slot of `SLOT_SECONDS`. A longer slot plays everything in slow motion, with less CPU load.
"""

import random
import re
from collections.abc import Iterator, Sequence
from itertools import count, takewhile
from math import ceil
from typing import Final, NamedTuple

SLOT_SECONDS: Final = 0.03
CENTER_HZ: Final = 433.92e6
SAMPLE_RATE: Final = 1_024_000
WIDTH_HZ: Final = 80e3
BITRATE: Final = 64_000
CHANNELS: Final = tuple("ch" + str(number) for number in range(1, 9))
OFFSETS_HZ: Final = tuple(100e3 * (index - 3.5) for index in range(len(CHANNELS)))
LINKS: Final = ("ab", "cd")
NAMES: Final = ("easy", "hard")


class Signal(NamedTuple):
    db: float
    """Its power over that of the noise in a whole channel."""
    width_hz: float = 0.9 * WIDTH_HZ
    offset_hz: float = 0.0
    """From the channel's centre."""


SIGNALS: Final = {
    "incumbents": Signal(20.0),
    "narrow": Signal(-5.0, WIDTH_HZ / 32, 21e3),  # 10 dB over the noise in its own width
    "radar": Signal(26.0),
    "jammer": Signal(26.0),
}
"""By kind of emitter. The links must protect all but the jammer."""
LINK_DB: Final = 20.0

HIDDEN: Final = Signal(23.0)
"""The easy scene's interferer, which is always on, and which the sensor cannot hear."""
HIDDEN_CHANNEL: Final = 3
"""The channel that the sensor finds idle most often."""
HIDDEN_FROM: Final = "ab"
"""The only link whose receiver hears the interferer."""

_EASY_IDLE_SHARES = (0.45, 0.55, 0.40, 0.70, 0.50, 0.60, 0.35, 0.50)
_EASY_CYCLE_SLOTS = 30.0  # an incumbent's mean burst and mean gap together
_JAMMER_DWELL_SLOTS = 4.3

# The narrow incumbent and the radar have a channel each, which tempts a sensor that misses them.
_HARD_IDLE_SHARES = {0: 0.15, 1: 0.30, 3: 0.20, 4: 0.10, 5: 0.25, 7: 0.20}
_HARD_GAP_SLOTS = 3.0
NARROW_CHANNEL: Final = 2
RADAR_CHANNEL: Final = 6
_NARROW_IDLE_SHARE = 0.2
_RADAR_PULSE_SLOTS, _RADAR_INTERVAL_SLOTS = 0.01, 0.37
_RADAR_PULSES_A_SCAN, _RADAR_SCAN_SLOTS = 80, 41.3

_EARLIEST_ROW = 0.8  # a recording's row begins up to this share of a slot before its own slot


class Burst(NamedTuple):
    start: float
    end: float
    channel: int


class Scene:
    def __init__(
        self, seed: int, slots: float, name: str = "easy", recording: Sequence[str] = ()
    ) -> None:
        """The script for so many slots. A longer scene with the same seed has the same beginning.

        A `recording` replaces the named scene. It has a text for each channel, with a character
        for each slot, which is 0 where the channel is busy.
        """
        self.slots = slots
        self.channels = len(recording) or len(CHANNELS)
        self.has_hidden = name == "easy" and not recording
        if recording:
            kinds = {"incumbents": _recorded(seed, recording, slots)}
        else:
            kinds = _easy(seed, slots) if name == "easy" else _hard(seed, slots)
        self.emitters = {
            kind: sorted(
                Burst(max(start, 0), min(end, slots), channel)
                for start, end, channel in bursts
                if end > 0 and start < slots
            )
            for kind, bursts in kinds.items()
        }
        self.incumbents = [
            burst for kind, bursts in self.emitters.items() if kind != "jammer" for burst in bursts
        ]
        """Of every kind."""
        self.jammer = self.emitters.get("jammer", [])


def _easy(seed: int, slots: float) -> dict[str, list[Burst]]:
    phase = random.Random(f"{seed} jammer").uniform(0, len(CHANNELS) * _JAMMER_DWELL_SLOTS)
    return {
        "incumbents": [
            burst
            for channel, idle in enumerate(_EASY_IDLE_SHARES)
            for burst in _on_and_off(seed, channel, idle, _EASY_CYCLE_SLOTS, slots)
        ],
        "jammer": [
            Burst(start, start + _JAMMER_DWELL_SLOTS, step % len(CHANNELS))
            for step, start in enumerate(_every(_JAMMER_DWELL_SLOTS, phase, slots))
        ],
    }


def _hard(seed: int, slots: float) -> dict[str, list[Burst]]:
    phase = random.Random(f"{seed} radar").uniform(0, _RADAR_SCAN_SLOTS)
    pulses = (
        scan + pulse * _RADAR_INTERVAL_SLOTS
        for scan in _every(_RADAR_SCAN_SLOTS, phase, slots)
        for pulse in range(_RADAR_PULSES_A_SCAN)
    )
    return {
        "incumbents": [
            burst
            for channel, idle in _HARD_IDLE_SHARES.items()
            for burst in _on_and_off(seed, channel, idle, _HARD_GAP_SLOTS / idle, slots)
        ],
        "narrow": _on_and_off(seed, NARROW_CHANNEL, _NARROW_IDLE_SHARE, _EASY_CYCLE_SLOTS, slots),
        "radar": [Burst(start, start + _RADAR_PULSE_SLOTS, RADAR_CHANNEL) for start in pulses],
    }


def _recorded(seed: int, recording: Sequence[str], slots: float) -> list[Burst]:
    """Slot n senses row n, and the seed decides where in that slot the next row begins."""
    early = random.Random(f"{seed} recording").uniform(0, _EARLIEST_ROW)
    return [
        Burst(busy.start() - early, busy.end() - early, channel)
        for channel, states in enumerate(recording)
        for busy in re.finditer("0+", states * ceil((slots + 1) / len(states)))
    ]


def _every(interval: float, phase: float, slots: float) -> Iterator[float]:
    return takewhile(lambda start: start < slots, (step * interval - phase for step in count()))


def _on_and_off(seed: int, channel: int, idle: float, cycle: float, slots: float) -> list[Burst]:
    """Bursts and gaps of exponential lengths, whose two means add up to `cycle`."""
    draw = random.Random(f"{seed} {channel}")
    bursts, now, on = [], 0.0, draw.random() > idle
    while now < slots:
        length = draw.expovariate(1 / (cycle * (1 - idle if on else idle)))
        if on:
            bursts.append(Burst(now, now + length, channel))
        now, on = now + length, not on
    return bursts
