"""What has happened to the level of a radio's bands, in words for the log and the notices."""

import math
import time
from collections.abc import Sequence

import structlog

from cradio.sensing.band import Band
from cradio.sensing.noise import RIPPLE
from cradio.sensing.steps import Cause, Change
from cradio.settings.units import format_si
from cradio_adapters.sdr.link_timing import format_roughly

log = structlog.get_logger()

_LOG_GAP_SECONDS = 10.0
_OUTCOMES = {
    Cause.DIP: "for a moment, and slots were missed meanwhile; check the cables and the radio",
    Cause.TEMPORARY_RISE: "for a while, and read busy meanwhile",
    Cause.FALL: "and the noise floor followed; unless the gain was lowered, check the antenna",
    Cause.SMALL_RISE: "and the noise floor followed, since so small a rise is taken for noise",
    Cause.RETURN: "to where it had been, and the noise floor followed",
    Cause.GAIN: "as it does with more gain, and the noise floor followed",
    Cause.DOUBT: (
        "and a transmitter that fills it cannot be told from more noise, so its channels stay "
        "busy; if it is noise, run `cradio ctl recalibrate`"
    ),
}


class Changes:
    """Keeps the latest change of each cause.

    The reader's thread writes it, and replaces each attribute whole. Any thread may call `notices`.
    """

    def __init__(self) -> None:
        self.count = 0
        self._latest: dict[Cause, tuple[str, int]] = {}
        self._not_noise_seconds = 0.0
        self._not_noise_at = -math.inf
        self._recalibrated = ""

    def add(self, band: Band, change: Change) -> None:
        self.count += 1
        text = _sentence(band, change)
        log.warning("the level of a whole band changed", what=text)
        if change.cause is not Cause.DOUBT:  # which is a notice only while it lasts
            times = self._latest.get(change.cause, ("", 0))[1] + 1
            others = {cause: each for cause, each in self._latest.items() if cause != change.cause}
            self._latest = others | {change.cause: (f"at {_now()} {text}", times)}

    def not_noise(self, seconds: float) -> None:
        self._not_noise_seconds += seconds
        before, self._not_noise_at = self._not_noise_at, time.monotonic()
        if self._not_noise_at - before > _LOG_GAP_SECONDS:
            log.warning("the radio's samples are constant or not numbers, and are left out")

    def recalibrated(self) -> None:
        log.info("the noise floor was learned anew")
        self._recalibrated = f"at {_now()} the noise floor was learned anew, on request"

    def notices(self, bands: Sequence[Band]) -> list[str]:
        notices = [
            _sentence(band, Change(Cause.DOUBT, 10 * math.log10(rise)))
            for band in bands
            if (rise := band.criteria.doubted_rise)
        ]
        for text, times in self._latest.values():
            notices.append(text + (f" (the last of {times} times)" if times > 1 else ""))
        if self._recalibrated:
            notices.append(self._recalibrated)
        levels = [floor.level for band in bands if (floor := band.criteria.floor)]
        if moved := [level for level in levels if not 1 / RIPPLE < level < RIPPLE]:
            db = max((10 * math.log10(level) for level in moved), key=abs)
            lowered = any(band.criteria.lowered_db.any() for band in bands)
            notices.append(
                f"the noise floor is {abs(db):.0f} dB {'above' if db > 0 else 'below'} its "
                "calibration" + ", and source.threshold_db is lowered with it" * lowered
            )
        if self._not_noise_seconds:
            notices.append(
                f"for {format_roughly(self._not_noise_seconds)} the samples were "
                "zeros, a stuck value or not numbers, so those slots were missed; check the radio"
            )
        return notices


def _sentence(band: Band, change: Change) -> str:
    moved = f"{'rose' if change.db > 0 else 'fell'} by {abs(change.db):.1f} dB"
    if band.baseline is not None and change.cause is Cause.DOUBT:
        moved = f"is {change.db:.1f} dB above its baseline,"
    center = format_si(band.center_hz, "Hz")
    return f"the level of the whole band at {center} {moved} {_OUTCOMES[change.cause]}"


def _now() -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime())
