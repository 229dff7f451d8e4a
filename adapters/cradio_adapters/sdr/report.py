"""What a radio tells its user: metrics, the facts of `cradio check`, and notices."""

import math
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from cradio.sensing.band import Band
from cradio.sensing.detector import decibels
from cradio.sensing.iq import CLIPPING_LIMIT
from cradio.sensing.survey import Survey
from cradio.sensing.tuning import flat_hz
from cradio.settings.units import format_duration, format_si
from cradio.slot.arrays import Floats
from cradio.slot.stats import Stat
from cradio_adapters.sdr.diagnosis import calibration_notices
from cradio_adapters.sdr.link_timing import LinkTiming, format_roughly
from cradio_adapters.sdr.reader import Reader
from cradio_adapters.sdr.settings import RadioSettings

_SHORTEST_SLOT_SECONDS = 1e-3
_NAMES_SHOWN = 6


def _by_channel(reader: Reader, values: Callable[[Band], Floats]) -> Floats:
    """A channel that several bands hold gets its value from the band in use."""
    result = np.full(len(reader.wanted.setup.channels), np.nan)
    for band in [*reader.bands, reader.wanted]:
        result[band.channels] = values(band)
    return result


def _floors_db(reader: Reader) -> Floats:
    return _by_channel(reader, lambda band: band.criteria.floor_db)


def _thresholds_db(reader: Reader) -> Floats:
    return _by_channel(reader, lambda band: band.criteria.threshold_db(reader.timing.per_slot))


def stats(reader: Reader, levels_db: NDArray[np.float32]) -> list[Stat]:
    if not reader.up:
        levels_db = np.full_like(levels_db, np.nan)
    return [
        Stat("channel_level_db", "Latest power in the channel, in dBFS.", levels_db.tolist()),
        Stat("noise_floor_db", "Noise in the channel, in dBFS.", _floors_db(reader).tolist()),
        Stat(
            "threshold_db",
            "Level above which the channel is busy, in dBFS.",
            _thresholds_db(reader).tolist(),
        ),
        Stat(
            "radio_clipping_ratio",
            "Share of the latest sensed I and Q values that were at full scale.",
            reader.clipping_ratio,
        ),
        Stat(
            "radio_overflows_total",
            "Times that samples were lost, or came too late to be used.",
            reader.stream.overflows,
        ),
        Stat(
            "radio_lag_seconds",
            "How much later than the quickest ones the latest samples came.",
            math.nan if (lag := reader.stream.lag.lag) is None else lag,
        ),
        Stat("radio_retunes_total", "Changes of the radio's frequency.", reader.retunes),
        Stat(
            "radio_retune_seconds",
            "Time from a retune to its first state, smoothed over the latest ones.",
            reader.retune_seconds,
        ),
        Stat("radio_reconnects_total", "Times that a lost radio came back.", reader.reconnects),
        Stat(
            "radio_level_changes_total",
            "Times that the level of a whole band fell or rose.",
            reader.changes.count,
        ),
        Stat(
            "radio_floor_in_doubt",
            "1 while a band is held busy, since its rise may be a transmitter or noise.",
            float(any(band.criteria.doubted_rise for band in reader.bands)),
        ),
    ]


def facts(
    reader: Reader, settings: RadioSettings, slot_seconds: float, links: LinkTiming | None
) -> dict[str, str]:
    receiver, timing, bands = reader.stream.receiver, reader.timing, reader.bands
    found = {"radio": receiver.name, "sample rate": format_si(receiver.sample_rate, "S/s")}
    if rate := reader.stream.measured_rate:
        found["measured rate"] = format_si(rate, "S/s", 3)
    if receiver.filter_hz:
        found["filter"] = format_si(receiver.filter_hz, "Hz")
    if receiver.gain:
        found["gain"] = receiver.gain
    centers = _listed(format_si(band.center_hz, "Hz") for band in bands)
    if len(bands) == 1:
        found["mode"] = f"wideband: every channel is seen from {centers}"
    else:
        found["mode"] = f"hopping between {len(bands)} tunings: {centers}"

    calibrated = f"calibrated for a false-alarm rate of {settings.false_alarm:g}"
    origin = {type(None): calibrated, float: "given", dict: f"given, or else {calibrated}"}
    found["noise floor"] = _span_db(_floors_db(reader))
    if settings.baseline:
        found["noise floor"] += f", from the baseline {settings.baseline}"
    found["threshold"] = (
        f"{_span_db(_thresholds_db(reader))}, {origin[type(settings.threshold_db)]}"
    )
    found["clipping"] = f"{reader.clipping_ratio:.2%} of values"
    found["sensing window"] = format_duration(timing.window)
    found["heard in a slot"] = format_roughly(min(timing.listening, slot_seconds or math.inf))
    if links:
        found["heard in a slot"] += ", less the grant on or beside a link's channel"
    found["age of a state"] = (
        f"up to {format_roughly(timing.usual_age)}; "
        f"samples come in blocks of {format_roughly(reader.stream.block_seconds)}"
    )
    shortest = format_roughly(max(2 * timing.window, _SHORTEST_SLOT_SECONDS))
    if not math.isnan(reader.retune_seconds):
        found["retune"] = (
            f"{format_roughly(reader.retune_seconds)}, "
            f"with {format_duration(reader.stream.settle_seconds)} to settle"
        )
        if slot_seconds and reader.retune_seconds > slot_seconds:
            found["retune"] += f": {math.ceil(reader.retune_seconds / slot_seconds)} slots missed"
        whole = 1.25 * (reader.retune_seconds + reader.stream.block_seconds)
        shortest += f"; {format_roughly(whole)} to retune without missing a slot"
    if links:
        del found["age of a state"]
        found["grants"] = links.fact()
        shortest = links.shortest_slot()
    found["shortest workable slot"] = shortest
    return found


def survey(band: Band, windows: int) -> Survey:
    """For slots that are judged by so many windows."""
    detector, criteria = band.detector, band.criteria
    assert criteria.floor is not None
    subbands, bins = detector.subbands, detector.bins
    limits = criteria.floor.power[subbands] * criteria.tests.thresholds(windows, 1.0).subbands
    narrow = np.full(len(band.channels), np.nan)
    narrowest = bins[subbands] == bins[subbands].min(initial=detector.fft_size)
    np.fmin.at(narrow, detector.parents[narrowest], (limits / bins[subbands])[narrowest])
    return Survey(
        detector.periodogram.frequencies_hz,
        detector.periodogram.bin_hz,
        decibels(band.spectrum).astype(float),
        decibels(band.max_hold).astype(float),
        None if band.baseline is None else decibels(band.baseline).astype(float),
        detector.weights == 0,
        band.channels.tolist(),
        criteria.threshold_db(windows) - 10 * np.log10(bins[detector.channels]),
        np.where(np.isnan(criteria.given_db), 10 * np.log10(narrow), np.nan),
    )


def names(reader: Reader, which: Callable[[Band], NDArray[np.intp]]) -> str:
    """Of the channels that `which` gives for any band; empty if there are none."""
    indices = sorted({index for band in reader.bands for index in which(band).tolist()})
    return _listed(repr(reader.wanted.setup.channels[index].name) for index in indices)


def lasting_notices(reader: Reader) -> list[str]:
    """What the plan and the calibration had to assume."""
    notices, filled = calibration_notices(reader.bands)
    receiver, timing, setup = reader.stream.receiver, reader.timing, reader.wanted.setup
    bypass, rate = receiver.bypass_below_hz, receiver.sample_rate
    narrowed = flat_hz(rate, receiver.filter_hz) < flat_hz(rate, None)

    def note(which: Callable[[Band], NDArray[np.intp]], text: str) -> None:
        if listed := names(reader, which):
            notices.append(f"{listed}: {text}")

    if timing.per_slot > 1 and timing.stride > timing.window:
        notices.append(
            f"this computer can measure only {timing.window / timing.stride:.0%} of the samples, "
            "so it may miss pulses; a lower source.sample_rate lets it hear them all"
        )
    centers = [band.center_hz for band in reader.bands]
    for low, high in setup.ignore:
        if all(high < center - rate / 2 or low > center + rate / 2 for center in centers):
            notices.append(
                f"source.ignore: {format_si((low + high) / 2, 'Hz')} is outside all that the radio "
                "hears, so it has no effect; check its unit"
            )
            break
    note(
        lambda band: band.channels[np.isin(band.channels, list(filled))],
        "busy throughout the calibration, so the noise floor is taken from quieter frequencies; "
        "if that level is in fact noise, give source.baseline or source.threshold_db, or "
        "source.bandwidth if a filter narrows the band",
    )
    note(
        lambda band: band.channels[band.criteria.threshold_db(1) <= band.criteria.floor_db],
        "source.threshold_db is below the noise floor, so noise alone reads as busy; "
        "raise it, or leave it out to have it calibrated",
    )
    note(
        lambda band: band.at_edge,
        "near the edge of the band, where a radio is less sensitive and lets in aliases; "
        f"a higher source.{'bandwidth' if narrowed else 'sample_rate'} avoids that",
    )
    note(
        lambda band: band.channels[:0] if band.center_hz >= bypass else band.channels,
        "below the tuner's range, so sampled directly, without gain; a dongle that has no HF "
        "input hears nothing there and reads idle, so check with a known signal",
    )
    note(
        lambda band: band.at_dc,
        "on the centre of the band, where a radio has its DC spike; source.notch_dc leaves the "
        "spike out, and with it a bare carrier at that very frequency",
    )
    return notices


def running_notices(reader: Reader) -> list[str]:
    notices = [*reader.changes.notices(reader.bands), *reader.images.notices.values()]
    stream = reader.stream
    if reader.why_lost:
        notices.append(f"the radio is lost: {reader.why_lost}")
    if fault := stream.fault:
        notices.append(f"no channel is sensed, since {fault}")
    elif fault := stream.latest_fault:
        notices.append(f"for a while no channel was sensed, since {fault}")
    if tolerated := stream.tolerated:
        notices.append(f"{tolerated}; a node with links would grant nothing")
    if accepted := stream.lag.accepted:
        notices.append(f"lags of the stream that source.accept_lag_after has accepted: {accepted}")
    if reader.worst_clipping_ratio > CLIPPING_LIMIT:
        notices.append(
            f"up to {reader.worst_clipping_ratio:.0%} of the values were at full scale; a radio "
            "that clips makes idle channels read as busy, so lower its gain"
        )
    if stream.overflows:
        notices.append(
            f"overflows of the radio: {stream.overflows}; if they recur, lower source.sample_rate"
        )
    return notices


def _span_db(values: Floats) -> str:
    if np.isnan(values).all():
        return "not known"
    low, high = f"{np.nanmin(values):.1f}", f"{np.nanmax(values):.1f}"
    return f"{low} dBFS" if low == high else f"{low} to {high} dBFS"


def _listed(words: Iterable[str]) -> str:
    every = list(words)
    more = len(every) - _NAMES_SHOWN
    return ", ".join(every[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")
