"""What must be known of a SoapySDR driver that it does not say itself."""

from collections.abc import Callable, Mapping, Sequence
from typing import Final, NamedTuple

from cradio.sensing.tuning import Ranges
from cradio_adapters.sdr.receiver import RTL_SDR_RATES


class Profile(NamedTuple):
    package: str | None = None
    """The end of its Debian package's name."""
    settle_seconds: float = 0.1
    stream_arguments: Mapping[str, str] = {}
    bufflen_seconds: float | None = None
    """For a driver whose `bufflen` counts samples: the least time that one buffer is to hold."""
    device_arguments: Sequence[str] = ()
    rates: Ranges = ()
    """The sample rates that work, where the driver's own list is wrong."""
    rates_are_suggestions: bool = False
    """Whether rates between the listed ones work too."""
    default_gain: float | None = None
    """In dB, where the middle of the range could damage the radio or overload it."""
    split_gain: Callable[[float], dict[str, float]] | None = None
    """Divides an overall gain among the stages, where the driver's own way is unsafe."""
    gain_steps: Mapping[str, float] = {}
    """The hardware rounds a stage down to a multiple of this, and the driver does not say so."""
    switched_stage: str | None = None
    """A stage that is on or off. Only an overall gain switches it, and its own setter does not."""
    has_timestamps: bool = False
    """Whether its timestamps come from the radio's own clock. Those of the RTL-SDR's driver count
    bytes as they arrive, so they run at twice the speed and show no loss."""
    remembers_devices: bool = False
    """Whether it searches only once, and so keeps the address of a device that was replugged."""
    also_check: str = ""
    """It is added to the error for a device that cannot be opened."""


def _hackrf_stages(gain: float) -> dict[str, float]:
    """A strong signal can destroy the front amplifier, so it is used only as a last resort."""
    amplifier = 14 * (gain > 102)
    lna = min(40, max(0, 0.6 * (gain - amplifier)) // 8 * 8)
    vga = min(62, max(0, 2 * round((gain - amplifier - lna) / 2)))
    return {"AMP": amplifier, "LNA": lna, "VGA": vga}


PROFILES: Final = {
    # Its default buffers hold 64 ms each. These hold 4 ms, and a quarter of a second in all.
    "rtlsdr": Profile("rtlsdr", 0.05, {"bufflen": "16384", "buffers": "64"}, rates=RTL_SDR_RATES),
    "hackrf": Profile(
        "hackrf",
        0.05,
        rates_are_suggestions=True,
        default_gain=40,
        split_gain=_hackrf_stages,
        gain_steps={"LNA": 8, "VGA": 2},
        switched_stage="AMP",
    ),
    # At 8 MS/s the default buffers hold 7 ms on a B2xx and 16 ms on a bladeRF.
    "uhd": Profile(
        "uhd",
        has_timestamps=True,
        device_arguments=["num_recv_frames=1024"],
        also_check="; a USRP also needs the package uhd-host, and uhd_images_downloader run once",
    ),
    "bladerf": Profile(
        "bladerf", stream_arguments={"buffers": "512", "transfers": "16"}, has_timestamps=True
    ),
    "lime": Profile("lms7", has_timestamps=True),
    "airspy": Profile("airspy"),
    # Its default buffer holds 17 to 33 ms, and a grant would wait for all of it.
    "plutosdr": Profile(
        bufflen_seconds=0.003,
        remembers_devices=True,
        also_check="; if it was replugged and stays away, restart cradio",
    ),
}
