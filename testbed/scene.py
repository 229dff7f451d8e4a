"""The band and its script: who is on which channel, and when. cradio is never shown the script.

Times are in slots, though nobody keeps to their edges. Rates and frequency offsets are those at a
slot of `SLOT_SECONDS`. A longer slot plays it all in slow motion, for that much less work.
"""

import random
from itertools import count, takewhile
from typing import Final, NamedTuple

SLOT_SECONDS: Final = 0.03
CENTER_HZ: Final = 433.92e6
SAMPLE_RATE: Final = 1_024_000
WIDTH_HZ: Final = 80e3
BITRATE: Final = 64_000
CHANNELS: Final = tuple("ch" + str(number) for number in range(1, 9))
OFFSETS_HZ: Final = tuple(100e3 * (index - 3.5) for index in range(len(CHANNELS)))
LINKS: Final = ("ab", "cd")

LINK_DB, INCUMBENT_DB, JAMMER_DB, HIDDEN_DB = 20.0, 20.0, 26.0, 23.0
"""Above the noise in a channel."""

_IDLE_SHARES = (0.45, 0.55, 0.40, 0.70, 0.50, 0.60, 0.35, 0.50)
_CYCLE_SLOTS = 30.0  # an incumbent's mean burst and mean gap together
_JAMMER_DWELL_SLOTS = 4.3

HIDDEN_CHANNEL: Final = 3
"""It sounds the best to the sensor, but an interferer never leaves it."""
HIDDEN_FROM: Final = "ab"
"""The link whose receiver hears that interferer. Nobody else does."""


class Burst(NamedTuple):
    start: float
    end: float
    channel: int


class Scene:
    def __init__(self, seed: int, slots: float) -> None:
        """Its bursts cover so many slots. A longer scene of the same seed begins alike."""
        self.slots = slots
        self.incumbents = sorted(
            burst for channel in range(len(CHANNELS)) for burst in _incumbent(seed, channel, slots)
        )
        phase = random.Random(f"{seed} jammer").uniform(0, len(CHANNELS) * _JAMMER_DWELL_SLOTS)
        starts = (step * _JAMMER_DWELL_SLOTS - phase for step in count())
        self.jammer = [
            Burst(max(start, 0), min(start + _JAMMER_DWELL_SLOTS, slots), step % len(CHANNELS))
            for step, start in enumerate(takewhile(lambda start: start < slots, starts))
            if start + _JAMMER_DWELL_SLOTS > 0
        ]


def _incumbent(seed: int, channel: int, slots: float) -> list[Burst]:
    """Bursts and gaps of exponential lengths."""
    draw, idle = random.Random(f"{seed} {channel}"), _IDLE_SHARES[channel]
    bursts, now, on = [], 0.0, draw.random() > idle
    while now < slots:
        length = draw.expovariate(1 / (_CYCLE_SLOTS * (1 - idle if on else idle)))
        if on:
            bursts.append(Burst(now, min(now + length, slots), channel))
        now, on = now + length, not on
    return bursts
