"""Asks, after any format, whether the levels that were read are believable as spectrum.

Spectrum has two classes of levels: the noise, which is the lower and tighter one, and the signals.
The threshold lies in the valley between them. `timeline` asks the same of the times.
"""

import numpy as np

from cradio.sensing import periods, threshold
from cradio.sensing.drift import Drift
from cradio.slot.arrays import Floats
from cradio.traces.reading import Levels, Notes

_FEWEST_SLOTS = 50  # a shorter recording is a snapshot, in which a quiet band is no surprise
_SECOND_FLOOR = "some channels or slots have levels like a higher noise floor, which reads as busy"


def check_unit(levels: Levels, given_threshold: float | None, notes: Notes) -> None:
    """For levels whose unit neither the format nor the user states."""
    if not len(sample := threshold.sample_of(levels)):
        return
    low, high = sample[0], sample[-1]
    if _is_waveform(levels, sample):
        doubt = (
            "the values look like a waveform, not levels, since they swing evenly about their "
            "mean; save samples as a complex array or as raw IQ, and give --sample-rate"
        )
    elif _is_upside_down(sample):
        doubt = (
            "the levels look upside down, with the tight class of the noise on top; if they are "
            "RSSI without its minus sign, give --level-unit negated-db"
        )
    elif given_threshold is not None and not low - 30 < given_threshold < high + 60:
        doubt = f"the threshold is far from all the levels, {low:g} to {high:g}; check their unit"
    else:
        return
    notes.doubt(f"{doubt}; if they are levels in dB, give --level-unit db", "levels")


def check_threshold(levels: Levels, drift: Drift, notes: Notes, *, from_iq: bool) -> None:
    """For an automatic threshold. The noise of IQ levels is narrow and even by construction."""
    fault = drift.threshold.doubt
    if not (fault or from_iq):
        if threshold.cuts_a_class(drift.sample, drift.threshold.threshold_db):
            fault = threshold.NO_VALLEY
        elif drift.hides_a_floor(levels):
            fault = _SECOND_FLOOR
    text = f"{fault}; look at them with cradio inspect --plot, and give --threshold"
    quiet = fault == threshold.ALL_NOISE and len(levels) >= _FEWEST_SLOTS
    if quiet or fault in (threshold.NO_VALLEY, _SECOND_FLOOR):
        notes.doubt(text, "levels")
    elif fault:
        notes.add(text)


def _is_waveform(levels: Levels, sample: Floats) -> bool:
    """Whether the values are symmetric, and either centred on 0 or oscillating."""
    low, high = np.quantile(sample, [0.005, 0.995])
    mean, span = sample.mean(), high - low
    if len(sample) < 128 or not abs(low + high - 2 * mean) < span / 6:
        return False
    # A waveform may start with silence, so look where it first leaves its mean.
    start = min(int((np.abs(levels[:, 0] - mean) > span / 3).argmax()), max(0, len(levels) - 2048))
    known = np.isfinite(first := levels[start : start + 2048, :8].T)
    columns = np.where(known, first, 0).astype(np.float64)
    means = columns.mean(axis=1) if len(levels) >= _FEWEST_SLOTS else mean
    if np.abs(means).max() < span / 10:
        return True
    # Periodic traffic oscillates too, but jumps between its classes, and leaves the middle empty.
    if np.mean(np.abs(sample - mean) < span / 6) < 0.15 or len(levels) < _FEWEST_SLOTS:
        return False
    sums = periods.lagged_sums(periods.centred(columns, known), columns.shape[1] // 8)
    return bool((sums.min(axis=1) < -0.6 * sums[:, 0]).all())


def _is_upside_down(sample: Floats) -> bool:
    """Whether the negated levels would be dBm, with a noise floor as tight as the signals."""
    if not 0 <= sample[0] <= sample[-1] <= 140:
        return False
    negated = -sample[::-1]
    chosen = threshold.choose_threshold(negated)
    noise, signals = np.split(negated, [np.searchsorted(negated, chosen.threshold_db)])
    if not (len(noise) and len(signals)) or threshold.cuts_a_class(negated, chosen.threshold_db):
        return False
    floor, sigma = threshold.center_and_sigma(noise)
    tight = (floor < -75 and sigma <= min(4, 2 + signals.std())) or sigma < signals.std() / 4
    return bool(tight and floor < -60 and np.median(signals) < -20)
