"""IQ samples, raw or from SigMF, through the energy detector that the radios use.

rtl_433 puts the frequency and the rate of a raw file in its name: g001_433.92M_250k.cu8.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Final

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.sensing import iq
from cradio.sensing.detector import places
from cradio.sensing.recorded import RecordingDetector
from cradio.settings.units import format_duration, format_si, parse_frequency, parse_sample_rate
from cradio.slot.arrays import Mask
from cradio.slot.channels import Channel
from cradio.traces import plans
from cradio.traces.reading import Levels, Reading, Request, listed
from cradio.traces.stream import Stream

MAX_SLOT_SAMPLES: Final = 1 << 22

_FEWEST_SAMPLES = 16
_TIME_BANDWIDTH = 29.9  # in a default slot, so that noise varies by about 1 dB
_BATCH_SAMPLES = 1 << 18
_BATCH_CELLS = 1 << 20


@dataclass(frozen=True, slots=True)
class Capture:
    """A run of samples at one frequency."""

    center_hz: float | None
    """None where it is not known."""
    samples: int | None = None
    """None for all that are left."""
    header_bytes: int = 0


@dataclass(frozen=True, slots=True)
class Layout:
    datatype: iq.Datatype
    sample_rate: float
    captures: Sequence[Capture]
    streams: int = 1
    """How many are interleaved."""


def read_raw(form: str, datatype: str, stream: Stream, request: Request) -> Reading:
    return read_stated(form, iq.datatype(datatype), stream, None, None, request)


def read_stated(
    form: str,
    datatype: iq.Datatype,
    stream: Stream,
    center: float | None,
    rate: float | None,
    request: Request,
) -> Reading:
    """The options override the centre and rate that a file states, and those its name."""
    options, notes = request.options, request.notes
    named_center, named_rate = _from_name(stream.name)
    if rate and options.sample_rate not in (None, rate):
        notes.add(f"--sample-rate overrides the file's {format_si(rate, 'S/s')}")
    if center and options.center not in (None, center):
        notes.add(f"--center overrides the file's {format_si(center, 'Hz')}")
    if not (rate or options.sample_rate) and (rate := named_rate):
        notes.add(f"the sample rate, {format_si(rate, 'S/s')}, was taken from the file's name")
    if not center and options.center is None and (center := named_center):
        notes.add(f"the centre, {format_si(center, 'Hz')}, was taken from the file's name")
    if not (rate := options.sample_rate or rate):
        raise InputError("raw samples do not state their rate; give it, as in --sample-rate 2.048M")
    center = center if options.center is None else options.center
    return read(form, stream, Layout(datatype, rate, [Capture(center)]), request)


def _from_name(name: str) -> tuple[float | None, float | None]:
    """As rtl_433 reads a name, M and Hz mark the frequency, and k and sps the rate."""
    if gqrx := re.search(r"gqrx_\d{8}_\d{6}_(\d+)_(\d+)_fc", name):
        return float(gqrx[1]), float(gqrx[2])
    if urh := re.search(r"-([\d_,.]+[KMG]?Hz)-([\d_,.]+[KMG]?Sps)", name):  # Universal Radio Hacker
        center, rate = (re.sub("[_,]", ".", each) for each in urh.groups())
        return parse_frequency(center), parse_sample_rate(rate)
    name = re.sub(r"(?i)(?<![a-z\d])(\d{1,4}),(\d+mhz)", r"\1.\2", name)
    words = re.findall(r"(?i)(?<![a-z\d.])(\d+(?:\.\d+)?[kmg]?(?:hz|sps)?)(?![a-z\d])", name)
    rates = {parse_sample_rate(word) for word in words if re.search(r"(?i)(k|sps)$", word)}
    centers = {parse_frequency(word) for word in words if re.search(r"(?i)([mg]|hz)$", word)}
    return (centers.pop() if len(centers) == 1 else None, rates.pop() if len(rates) == 1 else None)


def read(form: str, stream: Stream, layout: Layout, request: Request) -> Reading:
    rate, notes = layout.sample_rate, request.notes
    if all(each.center_hz is None for each in layout.captures):
        notes.add("no centre frequency is known, so frequencies count from 0; give --center")
        captures = [Capture(0, each.samples, each.header_bytes) for each in layout.captures]
        layout = Layout(layout.datatype, rate, captures, layout.streams)
    below = rate / 2 * layout.datatype.is_complex
    if not below:
        notes.add("the samples are real, not IQ, so they cover half their rate above the centre")
    centers = {each.center_hz for each in layout.captures if each.center_hz is not None}
    bands = plans.merged(((each - below, each + rate / 2) for each in centers), gaps=False)
    channels = plans.choose_plan(request, bands, rate / _FEWEST_SAMPLES)
    widths = places(channels)[1]
    size = _slot_samples(request, layout, widths.min())
    meter = _Meter(stream, layout, channels, size, request)
    return Reading(
        form,
        channels,
        meter.rows(),
        slot_seconds=lambda: size / rate,
        noise_offsets_db=(10 * np.log10(widths / widths.min())).tolist(),
        span_hz=(bands[0][0], bands[-1][1]),
        unit="dBFS",
        options_used=("center", "sample_rate", "stream", "no_reading", "keep_dc"),
        also_busy=meter.also_busy if request.options.threshold_db is None else None,
    )


def _slot_samples(request: Request, layout: Layout, narrowest_hz: float) -> int:
    rate, seconds = layout.sample_rate, request.options.slot
    most = MAX_SLOT_SAMPLES // layout.streams
    if seconds is None:
        usual = (digit * 10.0**power for power in range(-3, 4) for digit in (1, 2, 5))
        seconds = next((each for each in usual if each * narrowest_hz >= _TIME_BANDWIDTH), 1e4)
        size = min(max(round(seconds * rate), _FEWEST_SAMPLES), most)
        request.notes.add(f"slots of {format_duration(size / rate)} were used; choose with --slot")
        return size
    if not _FEWEST_SAMPLES <= (size := round(seconds * rate)) <= most:
        raise InputError(
            f"a slot of {format_duration(seconds)} has {size:,} samples; give a --slot from "
            f"{format_duration(_FEWEST_SAMPLES / rate)} to {format_duration(most / rate)}"
        )
    return size


def _stuck(slots: NDArray[np.complex64]) -> NDArray[np.intp]:
    """The slots whose first or second half is all one value."""
    half = slots.shape[1] // 2
    bits = slots.view(np.uint64)
    halves = bits[:, :half], bits[:, -half:]
    found = np.zeros(len(slots), np.bool_)
    for part in halves:
        maybe = np.flatnonzero(part[:, 0] == part[:, -1])
        found[maybe] |= (part[maybe] == part[maybe, :1]).all(axis=1)
    return np.flatnonzero(found)


class _Meter:
    def __init__(
        self,
        stream: Stream,
        layout: Layout,
        channels: Sequence[Channel],
        size: int,
        request: Request,
    ) -> None:
        self._stream, self._layout, self._channels, self._size = stream, layout, channels, size
        self._notes = request.notes
        self._picked = request.options.stream or 0
        if self._picked >= layout.streams:
            raise InputError(f"it has no stream {self._picked}; the last is {layout.streams - 1}")
        if layout.streams > 1 and request.options.stream is None:
            self._notes.add(f"stream 0 of {layout.streams} was read; choose another with --stream")
        self._sample_bytes = layout.datatype.sample_bytes * layout.streams
        self._detector = lru_cache(min(64, 2 * MAX_SLOT_SAMPLES // size))(self._make_detector)
        self._slots = 0
        self._options = request.options
        self._found = np.zeros((0, len(channels)), np.bool_)
        """A row for each slot that `also_busy` has not been asked about."""

    def _make_detector(self, center_hz: float) -> RecordingDetector:
        rate, notch = self._layout.sample_rate, self._layout.datatype.is_complex
        notch &= not self._options.keep_dc
        return RecordingDetector(rate, center_hz, self._channels, self._size, notch_dc=notch)

    def also_busy(self, slots: int) -> Mask:
        found, self._found = self._found[:slots], self._found[slots:]
        return found

    def rows(self) -> Iterator[Levels]:
        always = np.ones(len(self._channels), np.bool_)
        for levels, found in self._batches():
            if self._options.threshold_db is None:
                self._found = np.concatenate([self._found, found])
            always &= found.all(axis=0)
            yield levels
        if self._options.threshold_db is None and self._slots and always.any():
            names = listed([self._channels[each].name for each in np.flatnonzero(always).tolist()])
            self._notes.add(
                f"{names}: busy throughout, with a narrow or pulsed signal; "
                "if it is a spur of the radio, give --threshold"
            )

    def _batches(self) -> Iterator[tuple[Levels, Mask]]:
        """Each capture starts a new slot, so that no slot mixes two frequencies."""
        slot_bytes = self._size * self._sample_bytes
        step = min(_BATCH_SAMPLES // self._size, _BATCH_CELLS // len(self._channels))
        for number, capture in enumerate(self._layout.captures, 1):
            self._stream.skip(capture.header_bytes)
            left = math.inf if capture.samples is None else capture.samples * self._sample_bytes
            while left:
                wanted = int(min(left, max(1, step) * slot_bytes))
                data = self._stream.read(wanted)
                left -= len(data)
                slots, rest = divmod(len(data), slot_bytes)
                if slots:
                    yield self._measure(data, slots, capture.center_hz)
                self._notes.count(
                    "samples that do not fill a last slot, left out", rest // self._sample_bytes
                )
                if len(data) < wanted:
                    if rest % self._sample_bytes:
                        self._notes.add("the last sample is cut; check that the format is right")
                    if capture.samples is not None:
                        self._notes.add(f"the samples end early, in capture {number}")
                    return

    def _measure(self, data: bytes, slots: int, center_hz: float | None) -> tuple[Levels, Mask]:
        first, self._slots = self._slots + 1, self._slots + slots
        if center_hz is None:
            what = "slots of captures with no frequency, which are unknown"
            self._notes.count(what, slots, f"slot {first}")
            shape = slots, len(self._channels)
            return np.full(shape, np.nan, np.float32), np.zeros(shape, np.bool_)
        datatype, streams = self._layout.datatype, self._layout.streams
        samples = datatype.decode(data)[self._picked :: streams][: slots * self._size]
        samples = samples.reshape(slots, self._size)
        detector = self._detector(center_hz)
        levels, found = detector(samples)
        if not datatype.is_complex:
            levels += 10 * math.log10(2)  # the mirror image holds the other half
            levels[:, [plans.edges(each)[0] < center_hz - 1e-3 for each in self._channels]] = np.nan
        if detector.spike_db is not None:
            names = listed([self._channels[each].name for each in detector.notched])
            self._notes.add(
                f"a DC spike of {detector.spike_db:.0f} dBFS is left out of {names}; "
                "if it is a steady carrier at the centre, give --keep-dc"
            )
        if datatype.has_rails:
            clipped = np.flatnonzero(iq.clipping_ratios(samples) > iq.CLIPPING_LIMIT)
            what = "slots with clipping, which can make every channel busy (lower the gain)"
            self._notes.count(what, len(clipped), f"slot {first + clipped[:1].sum()}")
        if detector.in_band.any():
            broken = np.flatnonzero(np.isnan(levels).all(axis=1))
            what = "slots with samples that are not numbers, which are unknown (check the format)"
            self._notes.count(what, len(broken), f"slot {first + broken[:1].sum()}")
        if self._options.no_reading != () and len(stuck := _stuck(samples)):
            levels[stuck] = np.nan
            what = (
                "slots whose samples are all zero or stuck, as no radio's are, and so unknown "
                "(for a signal made without noise, give --no-reading none)"
            )
            self._notes.count(what, len(stuck), f"slot {first + stuck[0]}")
        return levels, found
