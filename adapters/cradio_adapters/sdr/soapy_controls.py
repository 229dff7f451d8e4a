"""Sets a SoapySDR device's rate, filter and gain, and finds out what it really took.

Drivers refuse a value in four ways: they raise an error, only log one, take another value, or
repeat the value that they were given though it is not among those that they list.
"""

from collections.abc import Mapping

from cradio.errors import InputError, unknown
from cradio.sensing.tuning import FLAT_SHARE, Ranges, describe, flat_hz, within
from cradio.settings.units import format_si
from cradio_adapters.sdr.libsoapy import Device, SoapyError
from cradio_adapters.sdr.soapy_profiles import Profile

_RATE_ERROR = 0.01  # a clock's divider gives no closer rate, and the one taken is used
_GAIN_ERROR_DB = 1.0  # drivers round a gain, and the ends of its range
_WANTED_FILTER_SHARE = 0.875  # of the rate: a wider filter lets more aliases in


class Controls:
    def __init__(self, device: Device, profile: Profile, name: str) -> None:
        self._device, self._profile, self._name = device, profile, name

    def set_sample_rate(self, wanted: float) -> float:
        rates = self._profile.rates or sorted(self._device.ranges("getSampleRateRange"))
        if rates and self._profile.rates_are_suggestions:
            rates = [(rates[0][0], rates[-1][1])]
        refusal = f"source.sample_rate: {self._name} cannot sample at {format_si(wanted, 'S/s')}"
        if not within(
            wanted, [(low - 1, high + 1) if low == high else (low, high) for low, high in rates]
        ):
            raise InputError(f"{refusal}; choose a rate: {describe(rates, 'S/s')}")
        self._set(refusal, "setSampleRate", wanted)
        taken = float(self._device.call("getSampleRate"))
        if not abs(taken - wanted) <= _RATE_ERROR * wanted:
            offer = format_si(taken, "S/s")
            raise InputError(f"{refusal} and took {offer} instead; ask for that, or another rate")
        return taken

    def set_filter(self, wanted: float | None, rate: float) -> float | None:
        """Returns its width, if known. Unless one is wanted, too narrow a filter is widened."""
        widths = self._device.ranges("getBandwidthRange")
        width = float(self._device.call("getBandwidth"))
        if wanted is None and (not width or flat_hz(rate, width) < FLAT_SHARE * rate):
            wanted = _filter_for(rate, widths)
            if wanted is not None and wanted <= width:
                wanted = None
        if wanted is not None:
            refusal = f"source.bandwidth: {self._name} has no filter of {format_si(wanted, 'Hz')}"
            self._set(refusal, "setBandwidth", wanted)
            width = self._device.call("getBandwidth") or wanted
        # A driver may repeat the width that it was given, and use its next narrower filter.
        narrower = [min(width, high) for low, high in widths if low <= width + 1]
        return max(narrower, default=width) or None

    def set_gain(self, gain: float | Mapping[str, float] | None) -> str:
        """Returns the gain that the device took, as text for `cradio check`."""
        device, profile = self._device, self._profile
        if device.call("hasGainMode"):
            device.call("setGainMode", False)
        if isinstance(gain, Mapping):
            return self._set_stages(gain)
        limits = device.call("getGainRange")
        low, high = limits.minimum, limits.maximum
        wanted = profile.default_gain if gain is None else gain
        if wanted is None:
            wanted = (low + high) / 2
        refusal = self._check_range("source.gain", wanted, low, high)
        if profile.split_gain:
            stages = profile.split_gain(wanted)
            if stages.keys() == set(device.names("listGains")):
                return f"{sum(stages.values()):g} dB: {self._set_stages(stages)}"
        self._set(refusal, "setGain", wanted)
        taken = device.call("getGain")
        if gain is not None:
            _check_taken(refusal, wanted, taken)
        return f"{taken:g} dB, of {low:g} to {high:g}"

    def _set_stages(self, gains: Mapping[str, float]) -> str:
        device, shown = self._device, []
        stages = {stage.lower(): stage for stage in device.names("listGains")}
        for name, wanted in gains.items():
            if (stage := stages.get(name.lower())) is None:
                raise InputError(f"source.gain: {unknown('stage', name, stages.values())}")
            limits = device.call("getGainElementRange", stage)
            key = f"source.gain.{name}"
            refusal = self._check_range(key, wanted, limits.minimum, limits.maximum)
            if stage == self._profile.switched_stage:
                self._switch(refusal, on=wanted > 0)
            self._set(refusal, "setGainElement", stage, wanted)
            taken = device.call("getGainElement", stage)
            if step := self._profile.gain_steps.get(stage):
                taken -= taken % step
            _check_taken(refusal, wanted, taken)
            shown.append(f"{name} {taken:g} dB")
        return ", ".join(shown)

    def _switch(self, refusal: str, *, on: bool) -> None:
        """Switch a stage by setting the overall gain, then give each stage its own value back.

        The middle of the range switches it on. At the top, the HackRF's driver overdrives its VGA.
        """
        device = self._device
        before = {
            stage: device.call("getGainElement", stage) for stage in device.names("listGains")
        }
        limits = device.call("getGainRange")
        self._set(refusal, "setGain", limits.minimum + on * (limits.maximum - limits.minimum) / 2)
        for stage, gain in before.items():
            self._set(refusal, "setGainElement", stage, gain)

    def _check_range(self, key: str, gain: float, lowest: float, highest: float) -> str:
        """Returns how an error about this gain begins. A driver with no range gives 0 to 0."""
        refusal = f"{key}: {self._name} has no gain of {gain:g} dB"
        if lowest < highest and not lowest - _GAIN_ERROR_DB <= gain <= highest + _GAIN_ERROR_DB:
            raise InputError(f"{refusal}; choose from {lowest:g} to {highest:g}")
        return refusal

    def _set(self, refusal: str, call: str, *arguments: object) -> None:
        try:
            self._device.set(call, *arguments)
        except SoapyError as error:
            raise InputError(f"{refusal} ({error}); choose another") from error


def _check_taken(refusal: str, wanted: float, taken: float) -> None:
    if not abs(taken - wanted) <= _GAIN_ERROR_DB:
        raise InputError(f"{refusal} and took {taken:g} dB instead; ask for that, or another gain")


def _filter_for(rate: float, widths: Ranges) -> float | None:
    """The narrowest filter that leaves the band flat, or else the widest within the rate."""
    ideal = _WANTED_FILTER_SHARE * rate
    offered = [min(max(ideal, low), high) for low, high in widths if low <= rate]
    return min((each for each in offered if each >= ideal), default=max(offered, default=None))
