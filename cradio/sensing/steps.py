"""Changes of a whole band's level: which of them the noise floor follows.

A floor that is too high hides transmitters, and one that is too low only wastes slots. So:

- A fall is followed once it has lasted. Until then the band's states are unknown.
- A rise is followed only for a reason: it is small, it undoes a recent fall, the landmarks rose
  with it, or a far tuning did. Any other may be a transmitter wider than the band. The floor is
  then *in doubt*, and stays where it was for as long as the rise lasts.
"""

import math
from collections import deque
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cradio.sensing.landmarks import Landmarks
from cradio.sensing.noise import RIPPLE, STEP, NoiseFloor, Powers

_HOLD_SECONDS = 1.5
_VOTING_SECONDS = 10.0  # given longer, some other signal would match a landmark by chance
_RETURN_SECONDS = 600.0
_FORMER_LEVELS = 16
# What the floor may rise with no reason: 2 dB at once, and 1 dB more in each minute.
_ALLOWANCE = 10**0.2
_CREEP_DB_PER_SECOND = 1 / 60
_SEEDING_BATCHES = 3
_WINDOWS_OF_A_DIP = 3


class Cause(Enum):
    DIP = auto()
    """It fell, and came back before the floor followed."""
    SWELL = auto()
    """It rose, and came back without the floor having followed."""
    FALL = auto()
    SMALL_RISE = auto()
    RETURN = auto()
    GAIN = auto()
    DOUBT = auto()


class Change(NamedTuple):
    cause: Cause
    db: float


class _Former(NamedTuple):
    left_at: float
    level: float
    power: Powers
    heights: Powers


@dataclass(slots=True)
class _Step:
    """A level away from the floor."""

    shift: float
    steady_since: float
    voted: NDArray[np.bool_]
    """Each landmark has one vote, at its first showing."""
    stayed: NDArray[np.bool_]
    in_doubt: bool = False


class StepWatch:
    """Moves `floor`, by batches of windows. Times are in seconds, on any clock."""

    def __init__(self, floor: NoiseFloor, calibration: Powers) -> None:
        self._floor = floor
        self._landmarks = Landmarks(floor)
        for batch in np.array_split(calibration, _SEEDING_BATCHES):
            self._landmarks.learn(batch)
        self._trusted = floor.level
        self._formers: deque[_Former] = deque(maxlen=_FORMER_LEVELS)
        self._step: _Step | None = None

    @property
    def falling(self) -> bool:
        return self._step is not None and self._step.shift < 1

    @property
    def doubted_rise(self) -> float | None:
        """While the floor is in doubt: the band's level, as a multiple of it."""
        return self._step.shift if self._step and self._step.in_doubt else None

    def learn(self, powers: Powers, seconds: float, now: float) -> Change | None:
        """`seconds` have passed since the batch before."""
        floor, step = self._floor, self._step
        shift = floor.shift(powers)
        # A rise ends only well below where it began, or one at the limit would come and go.
        limit = math.sqrt(STEP) if step and step.shift > 1 else STEP
        if 1 / STEP < shift < limit:
            self._step = None
            dip = self._drift(powers, shift, seconds)
            return (
                _change(Cause.DIP if step.shift < 1 else Cause.SWELL, step.shift) if step else dip
            )
        if step is None or (step.shift < 1) != (shift < 1):
            nobody = np.zeros(len(floor.power), np.bool_)
            self._step = _Step(shift, now, nobody, nobody)
        elif not alike(shift, step.shift):
            step.shift, step.steady_since = shift, now
        elif now - step.steady_since >= _HOLD_SECONDS:
            return self._fall(shift, now) if shift < 1 else self._rise(step, shift, powers, now)
        return None

    def accept_rise(self) -> Change:
        """End the doubt, on evidence from outside the band."""
        assert self._step is not None
        return self._move(Cause.GAIN, self._step.shift)

    def _drift(self, powers: Powers, shift: float, seconds: float) -> Change | None:
        floor = self._floor
        # Only a batch that is watched counts: a tuning that was left for an hour has shown nothing.
        seconds_watched = min(seconds, 60.0)
        creep = 10 ** (_CREEP_DB_PER_SECOND * seconds_watched / 10)
        self._trusted = min(max(floor.level, self._trusted / creep), self._trusted * creep)
        fallen = floor.fallen(powers)
        dip = None
        if fallen.sum() >= _WINDOWS_OF_A_DIP:
            dip = _change(Cause.DIP, floor.shift(powers[fallen]))
        if not fallen.all() and floor.level * shift <= self._trusted * _ALLOWANCE:
            floor.scale(shift ** min(1.0, seconds))
            floor.follow(powers[~fallen], seconds)
            self._landmarks.learn(powers[~fallen])
        return dip

    def _fall(self, shift: float, now: float) -> Change:
        floor = self._floor
        if (
            len(self._formers) == _FORMER_LEVELS
            and now - self._formers[0].left_at < _RETURN_SECONDS
        ):
            self._formers.pop()  # the level before a long slide is the one that comes back
        self._formers.append(_Former(now, floor.level, floor.power, self._landmarks.heights))
        return self._move(Cause.FALL, shift)

    def _rise(self, step: _Step, shift: float, powers: Powers, now: float) -> Change | None:
        floor, level = self._floor, self._floor.level * shift
        heights = self._landmarks.measure(powers, shift)
        rose, stayed = self._landmarks.compare(heights, shift)
        gained = (rose & ~step.voted).any() and not (stayed | step.stayed).any()
        if shift > RIPPLE:  # below, the two cases are too close for a vote to be final
            step.voted, step.stayed = step.voted | ~np.isnan(heights), step.stayed | stayed

        if not step.in_doubt or now - step.steady_since < _VOTING_SECONDS:
            for former in self._formers:
                # A signal that is lower than it was then has not come back with the noise.
                lower = stayed & (heights < former.heights - 2)
                recent = now - former.left_at < _RETURN_SECONDS
                if recent and alike(level, former.level) and not lower.any():
                    floor.power = former.power * (floor.level / former.level)
                    return self._move(Cause.RETURN, shift)
            if gained:
                return self._move(Cause.GAIN, shift)
        if step.in_doubt:
            return None
        if level <= self._trusted * _ALLOWANCE:
            return self._move(Cause.SMALL_RISE, shift)
        step.in_doubt = True
        return _change(Cause.DOUBT, shift)

    def _move(self, cause: Cause, shift: float) -> Change:
        self._floor.scale(shift)
        self._step = None
        if cause is not Cause.SMALL_RISE:
            self._trusted = self._floor.level
        if cause in (Cause.RETURN, Cause.GAIN):
            ahead = [each for each in self._formers if each.level > self._floor.level * STEP]
            self._formers = deque(ahead, _FORMER_LEVELS)
        return _change(cause, shift)


def alike(level: float, other: float) -> bool:
    return 1 / STEP < level / other < STEP


def _change(cause: Cause, shift: float) -> Change:
    return Change(cause, 10 * math.log10(shift))
