"""Any radio with a SoapySDR driver: RTL-SDR, HackRF, USRP, LimeSDR, PlutoSDR and more."""

import math
import re

import numpy as np
from pydantic import field_validator

from cradio.errors import InputError, unknown
from cradio.sensing.timeline import Timestamps
from cradio.settings.units import format_si
from cradio_adapters.sdr import libsoapy, soapy_controls
from cradio_adapters.sdr.libsoapy import Device, SoapyError
from cradio_adapters.sdr.receiver import (
    NO_SAMPLES,
    RadioLostError,
    Receiver,
    Samples,
    SamplesLostError,
)
from cradio_adapters.sdr.settings import Bandwidth, Gains, Ppm, RadioSettings, Rate
from cradio_adapters.sdr.soapy_profiles import PROFILES, Profile
from cradio_adapters.sdr.source import RadioSource

_DRIVER = re.compile(r"(?:^|,)\s*driver\s*=\s*([^,\s]+)")
_SHORTEST_READ_SECONDS = 0.002  # else a USRP's small packets would keep a core busy
_TUNING_ERROR_SHARE = 0.002  # of the sample rate: half a bin of the shortest FFT


class SoapySource(RadioSource):
    class Settings(RadioSettings):
        device: str
        sample_rate: Rate = 2_048_000
        gain: Gains | None = None
        antenna: str | None = None
        bandwidth: Bandwidth | None = None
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
        self._profile = PROFILES.get(self._driver, Profile())
        self._device: Device | None = None
        self.name = f"the SoapySDR device {settings.device!r}"
        self.settle_seconds = self._profile.settle_seconds

    def open(self) -> None:
        self._check_driver()
        settings, profile = self._settings, self._profile
        # Of two values for one key SoapySDR takes the last, so the user's wins.
        arguments = ",".join([*profile.device_arguments, settings.device])
        try:
            self._device = device = Device(arguments)
        except SoapyError as error:
            if profile.remembers_devices:
                libsoapy.reload_driver(self._driver)
            raise RadioLostError(
                f"cannot open {self.name}: {error}; check that it is plugged in, that no other "
                f"program has it, and that this user may open it{profile.also_check}"
            ) from error
        try:
            controls = soapy_controls.Controls(device, profile, self.name)
            self.sample_rate = controls.set_sample_rate(settings.sample_rate)
            self.filter_hz = controls.set_filter(settings.bandwidth, self.sample_rate)
            self._set_front_end(device)
            self.gain = controls.set_gain(settings.gain)
            self.reach = device.ranges("getFrequencyRange")
            block = self._set_up_stream(device)
        except SoapyError as error:
            raise RadioLostError(
                f"cannot set up {self.name}: {error}; check the keys of [source] against the radio"
            ) from error
        self.block_samples = max(block, round(_SHORTEST_READ_SECONDS * self.sample_rate))
        self._timestamps, self._counted = Timestamps(), 0

    def _set_up_stream(self, device: Device) -> int:
        """Returns how many samples the driver hands over at once."""
        arguments, seconds = self._profile.stream_arguments, self._profile.bufflen_seconds
        if seconds is None:
            return device.set_up_stream(arguments)
        samples: int = 2 ** math.ceil(math.log2(seconds * self.sample_rate))
        device.set_up_stream({**arguments, "bufflen": str(samples)})
        return samples

    def _check_driver(self) -> None:
        drivers = libsoapy.drivers()
        if self._driver not in drivers:
            installed = ", ".join(sorted(name for name in drivers if name)) or "none"
            advice = "check its spelling, or install its SoapySDR module"
            if package := self._profile.package:
                advice = f"on Debian or Ubuntu, run: sudo apt install soapysdr0.8-module-{package}"
            raise InputError(
                f"SoapySDR has no driver {self._driver!r} (installed: {installed}); {advice}"
            )
        if why := drivers[self._driver]:
            raise InputError(
                f"SoapySDR cannot load the driver {self._driver!r}: {why}; install it again"
            )

    def _set_front_end(self, device: Device) -> None:
        settings = self._settings
        if settings.antenna is not None:
            if settings.antenna not in (antennas := device.names("listAntennas")):
                raise InputError(
                    f"source.antenna: {unknown('antenna', settings.antenna, antennas)}"
                )
            device.set("setAntenna", settings.antenna)
        if settings.ppm:
            if not device.call("hasFrequencyCorrection"):
                raise InputError(f"source.ppm: {self.name} takes no correction; remove the key")
            device.set("setFrequencyCorrection", settings.ppm)

    def tune(self, center_hz: float) -> None:
        assert self._device is not None
        try:
            reached = self._device.tune(center_hz)
            if not abs(reached - center_hz) <= _TUNING_ERROR_SHARE * self.sample_rate:
                raise SoapyError(f"it is at {format_si(reached, 'Hz')}")
            self._device.activate()
            self._timestamps = Timestamps()  # some drivers stop their stream to tune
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
                result, timestamp = self._device.read_into(samples[count:], timeout)
                if result in (0, libsoapy.TIMEOUT):
                    break
                if result in (libsoapy.OVERFLOW, libsoapy.CORRUPTION):
                    self._timestamps = Timestamps()
                    raise SamplesLostError
                if result < 0:
                    raise SoapyError(self._device.describe(result))
                counted = self._counted / self.sample_rate
                count, self._counted = count + result, self._counted + result
                if timestamp is None or not self._profile.has_timestamps:
                    continue
                if lost := self._timestamps.lost_seconds(timestamp, counted):
                    raise SamplesLostError(lost + count / self.sample_rate)
        except SoapyError as error:
            raise RadioLostError(
                f"cannot read from {self.name}: {error}; check that it is plugged in"
            ) from error
        return samples[:count] if count else NO_SAMPLES

    def close(self) -> None:
        device, self._device = self._device, None
        if device is not None:
            device.close()
