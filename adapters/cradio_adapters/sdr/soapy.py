"""Any radio with a SoapySDR driver: RTL-SDR, HackRF, USRP, LimeSDR, PlutoSDR and more."""

import re
from collections.abc import Mapping
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field, field_validator

from cradio.errors import InputError, unknown
from cradio.sensing.tuning import Ranges, describe, within
from cradio.settings.section import Frequency
from cradio.settings.units import format_si
from cradio_adapters.sdr import libsoapy
from cradio_adapters.sdr.libsoapy import Device, SoapyError
from cradio_adapters.sdr.receiver import (
    NO_SAMPLES,
    RTL_SDR_RATES,
    RadioLostError,
    Receiver,
    Samples,
    SamplesLostError,
)
from cradio_adapters.sdr.settings import Gains, Ppm, RadioSettings, Rate
from cradio_adapters.sdr.source import RadioSource

_DRIVER = re.compile(r"(?:^|,)\s*driver\s*=\s*([^,\s]+)")
_SHORTEST_READ_SECONDS = 0.002  # else a USRP's small packets would keep a core busy
_TUNING_ERROR_SHARE = 0.002  # of the sample rate: half a bin of the shortest FFT


class _Profile(NamedTuple):
    package: str | None = None
    """The end of its Debian package's name."""
    settle_seconds: float = 0.1
    stream_arguments: Mapping[str, str] = {}
    rates: Ranges = ()


_PROFILES = {
    # Its default buffers hold 64 ms each. These hold 4 ms, and a quarter of a second in all.
    "rtlsdr": _Profile("rtlsdr", 0.05, {"bufflen": "16384", "buffers": "64"}, RTL_SDR_RATES),
    "hackrf": _Profile("hackrf", 0.05),
    "uhd": _Profile("uhd"),
    "lime": _Profile("lms7"),
    "airspy": _Profile("airspy"),
    "bladerf": _Profile("bladerf"),
    "plutosdr": _Profile(),
}


class SoapySource(RadioSource):
    class Settings(RadioSettings):
        device: str
        sample_rate: Rate = 2_048_000
        gain: Gains | None = None
        antenna: str | None = None
        bandwidth: Annotated[Frequency, Field(gt=0)] | None = None
        ppm: Ppm | None = None

        @field_validator("device")
        @classmethod
        def _names_its_driver(cls, device: str) -> str:
            if not _DRIVER.search(device) or "\0" in device:
                raise InputError(
                    'name the driver, as in "driver=rtlsdr" or "driver=uhd,serial=31B9237"; '
                    "without one SoapySDR probes every driver and the network"
                )
            return device

    def receiver(self) -> Receiver:
        return SoapyReceiver(self.settings)


class SoapyReceiver(Receiver):
    def __init__(self, settings: SoapySource.Settings) -> None:
        self._settings = settings
        self._driver: str = _DRIVER.findall(settings.device)[-1]
        self._profile = _PROFILES.get(self._driver, _Profile())
        self._device: Device | None = None
        self.name = f"the SoapySDR device {settings.device!r}"
        self.settle_seconds = self._profile.settle_seconds

    def open(self) -> None:
        self._check_driver()
        try:
            self._device = device = Device(self._settings.device)
        except SoapyError as error:
            raise RadioLostError(
                f"cannot open {self.name}: {error}; check that it is plugged in, that no other "
                "program has it, and that this user may open it"
            ) from error
        try:
            self._set_sample_rate(device)
            self._set_front_end(device)
            self._set_gain(device)
            self.reach = device.ranges("getFrequencyRange")
            most = device.set_up_stream(self._profile.stream_arguments)
        except SoapyError as error:
            raise RadioLostError(
                f"cannot set up {self.name}: {error}; check the keys of [source] against the radio"
            ) from error
        self.block_samples = max(most, round(_SHORTEST_READ_SECONDS * self.sample_rate))

    def _check_driver(self) -> None:
        drivers = libsoapy.drivers()
        if self._driver not in drivers:
            installed = ", ".join(sorted(name for name in drivers if name)) or "none"
            mend = "check its spelling, or install its SoapySDR module"
            if package := self._profile.package:
                mend = f"on Debian or Ubuntu, run: sudo apt install soapysdr0.8-module-{package}"
            raise InputError(
                f"SoapySDR has no driver {self._driver!r} (installed: {installed}); {mend}"
            )
        if why := drivers[self._driver]:
            raise InputError(
                f"SoapySDR cannot load the driver {self._driver!r}: {why}; install it again"
            )

    def _set_sample_rate(self, device: Device) -> None:
        wanted = self._settings.sample_rate
        rates = self._profile.rates or device.ranges("getSampleRateRange")
        if rates and all(low == high for low, high in rates):
            # A list of single rates is often a list of suggestions, as the HackRF's is.
            rates = [(min(rates)[0], max(rates)[0])]
        refusal = f"source.sample_rate: {self.name} cannot sample at {format_si(wanted, 'S/s')}"
        if not within(wanted, rates):
            raise InputError(f"{refusal}; choose a rate {describe(rates, 'S/s')}")
        try:
            device.call("setSampleRate", wanted)
        except SoapyError as error:
            raise InputError(f"{refusal} ({error}); choose another rate") from error
        self.sample_rate = device.call("getSampleRate")
        if not abs(self.sample_rate - wanted) <= 0.05 * wanted:
            offer = format_si(self.sample_rate, "S/s")
            raise InputError(f"{refusal} and took {offer} instead; ask for that, or another rate")

    def _set_front_end(self, device: Device) -> None:
        settings = self._settings
        if settings.antenna is not None:
            if settings.antenna not in (antennas := device.names("listAntennas")):
                raise InputError(
                    f"source.antenna: {unknown('antenna', settings.antenna, antennas)}"
                )
            device.call("setAntenna", settings.antenna)
        if settings.bandwidth is not None:
            device.call("setBandwidth", settings.bandwidth)
        if settings.ppm:
            if not device.call("hasFrequencyCorrection"):
                raise InputError(f"source.ppm: {self.name} takes no correction; remove the key")
            device.call("setFrequencyCorrection", settings.ppm)

    def _set_gain(self, device: Device) -> None:
        if device.call("hasGainMode"):
            device.call("setGainMode", False)
        gain = self._settings.gain
        if not isinstance(gain, dict):
            limits = device.call("getGainRange")
            gain = (limits.minimum + limits.maximum) / 2 if gain is None else gain
            self._check_gain("source.gain", gain, limits.minimum, limits.maximum)
            device.call("setGain", gain)
            self.gain = f"{gain:g} dB, of {limits.minimum:g} to {limits.maximum:g}"
            return
        stages = {stage.lower(): stage for stage in device.names("listGains")}
        for name, value in gain.items():
            if (stage := stages.get(name.lower())) is None:
                raise InputError(f"source.gain: {unknown('stage', name, stages.values())}")
            limits = device.call("getGainElementRange", stage)
            self._check_gain(f"source.gain.{name}", value, limits.minimum, limits.maximum)
            device.call("setGainElement", stage, value)
        self.gain = ", ".join(f"{name} {value:g} dB" for name, value in gain.items())

    def _check_gain(self, key: str, gain: float, lowest: float, highest: float) -> None:
        # Drivers round the ends of a range, and one without a range gives 0 to 0.
        if lowest < highest and not lowest - 1 <= gain <= highest + 1:
            raise InputError(
                f"{key}: {self.name} has no gain of {gain:g} dB; "
                f"choose from {lowest:g} to {highest:g}"
            )

    def tune(self, center_hz: float) -> None:
        assert self._device is not None
        libsoapy.logged_errors.clear()
        try:
            self._device.call("setFrequency", center_hz, None)
            for message in list(libsoapy.logged_errors):
                raise SoapyError(message)
            reached = self._device.call("getFrequency")
            if not abs(reached - center_hz) <= _TUNING_ERROR_SHARE * self.sample_rate:
                raise SoapyError(f"it is at {format_si(reached, 'Hz')}")
            self._device.activate()
        except SoapyError as error:
            raise RadioLostError(
                f"cannot tune {self.name} to {format_si(center_hz, 'Hz')}: {error}; "
                "check the radio, and that it covers the channels"
            ) from error

    def read(self, timeout: float) -> Samples:
        assert self._device is not None
        samples, count = np.empty(self.block_samples, np.complex64), 0
        try:
            while count < _SHORTEST_READ_SECONDS * self.sample_rate - 1:
                result = self._device.read_into(samples[count:], timeout)
                if result in (0, libsoapy.TIMEOUT):
                    break
                if result in (libsoapy.OVERFLOW, libsoapy.CORRUPTION):
                    raise SamplesLostError
                if result < 0:
                    raise SoapyError(self._device.describe(result))
                count += result
        except SoapyError as error:
            raise RadioLostError(
                f"cannot read from {self.name}: {error}; check that it is plugged in"
            ) from error
        return samples[:count] if count else NO_SAMPLES

    def close(self) -> None:
        device, self._device = self._device, None
        if device is not None:
            device.close()
