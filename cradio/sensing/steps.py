"""Changes of a whole band's level, and which of them the noise floor follows.

A floor that is too high hides transmitters, while one that is too low only wastes slots. So:

- A fall is followed once it has lasted. Until then the band's states are unknown.
- A rise is followed only for a reason: it is small, it undoes a recent fall, the reference carriers
  rose with it, or a distant tuning did. Any other rise may be a transmitter wider than the band.
  The floor is then *in doubt*, and stays where it was for as long as the rise lasts.
- With a baseline the noise is known, so being small is no reason: the floor drifts up to 1 dB above
  the baseline and no further.
"""

import math
from collections import deque
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from cradio.sensing.carriers import ReferenceCarriers
from cradio.sensing.noise import RIPPLE, STEP, NoiseFloor
from cradio.slot.arrays import Floats, Mask

_HOLD_SECONDS = 1.5
_VOTING_SECONDS = 10.0  # given longer, some other signal would match a carrier by chance
_RETURN_SECONDS = 600.0
_EARLIER_LEVELS = 16
# Without a reason, the floor may rise by 2 dB at once, and by 1 dB more in each minute.
_ALLOWANCE = 10**0.2
_CREEP_DB_PER_SECOND = 1 / 60
_SEEDING_BATCHES = 3
_WINDOWS_OF_A_DIP = 3


class Cause(Enum):
    DIP = auto()
    """It fell, and came back before the floor followed."""
    TEMPORARY_RISE = auto()
    """It rose, and came back without the floor having followed."""
    FALL = auto()
    SMALL_RISE = auto()
    RETURN = auto()
    GAIN = auto()
    DOUBT = auto()


class Change(NamedTuple):
    cause: Cause
    db: float


class _EarlierLevel(NamedTuple):
    left_at: float
    level: float
    power: Floats
    heights: Floats


@dataclass(slots=True)
class _Step:
    """A level away from the floor."""

    shift: float
    steady_since: float
    voted: Mask
    """Each reference carrier has one vote, which it casts when it is first seen."""
    stayed: Mask
    in_doubt: bool = False


class StepDetector:
    """Moves `floor`, by batches of windows. Times are in seconds, on any clock."""

    def __init__(self, floor: NoiseFloor, calibration: Floats) -> None:
        self._floor = floor
        self._carriers = ReferenceCarriers(floor)
        for batch in np.array_split(calibration, _SEEDING_BATCHES):
            self._carriers.learn(batch)
        self._trusted = floor.level
        """The level from which a rise without a reason is measured."""
        self._allowance = STEP if floor.has_baseline else _ALLOWANCE
        self._earlier: deque[_EarlierLevel] = deque(maxlen=_EARLIER_LEVELS)
        self._step: _Step | None = None

    @property
    def falling(self) -> bool:
        return self._step is not None and self._step.shift < 1

    @property
    def doubted_rise(self) -> float | None:
        """While the floor is in doubt: the band's level, as a multiple of it."""
        return self._step.shift if self._step and self._step.in_doubt else None

    def learn(self, powers: Floats, seconds: float, now: float) -> Change | None:
        """`seconds` have passed since the batch before."""
        floor, step = self._floor, self._step
        shift = floor.shift(powers)
        # A rise ends only well below where it began, or one at the limit would come and go.
        limit = math.sqrt(STEP) if step and step.shift > 1 else STEP
        if 1 / STEP < shift < limit:
            self._step = None
            dip = self._drift(powers, shift, seconds)
            return (
                _change(Cause.DIP if step.shift < 1 else Cause.TEMPORARY_RISE, step.shift)
                if step
                else dip
            )
        if step is None or (step.shift < 1) != (shift < 1):
            none = np.zeros(len(floor.power), np.bool_)
            self._step = _Step(shift, now, none, none)
        elif not alike(shift, step.shift):
            step.shift, step.steady_since = shift, now
        elif now - step.steady_since >= _HOLD_SECONDS:
            return self._fall(shift, now) if shift < 1 else self._rise(step, shift, powers, now)
        return None

    def doubt(self, shift: float) -> None:
        """Begin in doubt, where the band is already this far above its baseline."""
        none = np.zeros(len(self._floor.power), np.bool_)
        self._step = _Step(shift, -math.inf, none, none, in_doubt=True)

    def accept_rise(self) -> Change:
        """End the doubt, on evidence from outside the band."""
        assert self._step is not None
        return self._move(Cause.GAIN, self._step.shift)

    def _drift(self, powers: Floats, shift: float, seconds: float) -> Change | None:
        floor = self._floor
        # Only the time that was watched counts. A tuning that was left for an hour earns no more.
        seconds_watched = 0.0 if floor.has_baseline else min(seconds, 60.0)
        creep = 10 ** (_CREEP_DB_PER_SECOND * seconds_watched / 10)
        self._trusted = min(max(floor.level, self._trusted / creep), self._trusted * creep)
        fallen = floor.fallen(powers)
        dip = None
        if fallen.sum() >= _WINDOWS_OF_A_DIP:
            dip = _change(Cause.DIP, floor.shift(powers[fallen]))
        if not fallen.all() and floor.level * shift <= self._trusted * self._allowance:
            floor.scale(shift ** min(1.0, seconds))
            floor.follow(powers[~fallen], seconds)
            self._carriers.learn(powers[~fallen])
        return dip

    def _fall(self, shift: float, now: float) -> Change:
        floor = self._floor
        if (
            len(self._earlier) == _EARLIER_LEVELS
            and now - self._earlier[0].left_at < _RETURN_SECONDS
        ):
            self._earlier.pop()  # keep the oldest: after a long slide, that level comes back
        self._earlier.append(_EarlierLevel(now, floor.level, floor.power, self._carriers.heights))
        return self._move(Cause.FALL, shift)

    def _rise(self, step: _Step, shift: float, powers: Floats, now: float) -> Change | None:
        floor, level = self._floor, self._floor.level * shift
        heights = self._carriers.measure(powers, shift)
        rose, stayed = self._carriers.compare(heights, shift)
        gained = (rose & ~step.voted).any() and not (stayed | step.stayed).any()
        if shift > RIPPLE:  # below, gain and a transmitter look too alike for a final vote
            step.voted, step.stayed = step.voted | ~np.isnan(heights), step.stayed | stayed

        if not step.in_doubt or now - step.steady_since < _VOTING_SECONDS:
            for earlier in self._earlier:
                # A signal that is lower than it was then has not come back with the noise.
                lower = stayed & (heights < earlier.heights - 2)
                recent = now - earlier.left_at < _RETURN_SECONDS
                if recent and alike(level, earlier.level) and not lower.any():
                    floor.power = earlier.power * (floor.level / earlier.level)
                    return self._move(Cause.RETURN, shift)
            if gained:
                return self._move(Cause.GAIN, shift)
        if step.in_doubt:
            return None
        if level <= self._trusted * self._allowance and not floor.has_baseline:
            return self._move(Cause.SMALL_RISE, shift)
        step.in_doubt = True
        return _change(Cause.DOUBT, shift)

    def _move(self, cause: Cause, shift: float) -> Change:
        self._floor.scale(shift)
        self._step = None
        if cause is not Cause.SMALL_RISE:
            self._trusted = self._floor.level
        if cause in (Cause.RETURN, Cause.GAIN):
            ahead = [each for each in self._earlier if each.level > self._floor.level * STEP]
            self._earlier = deque(ahead, _EARLIER_LEVELS)
        return _change(cause, shift)


def alike(level: float, other: float) -> bool:
    return 1 / STEP < level / other < STEP


def _change(cause: Cause, shift: float) -> Change:
    return Change(cause, 10 * math.log10(shift))
