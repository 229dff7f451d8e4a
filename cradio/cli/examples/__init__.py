"""The settings that `cradio init` writes: a radio's own file, followed by common.toml."""

from typing import Final

RADIOS: Final = (
    "rtl-sdr",
    "rtl_tcp",
    "hackrf",
    "limesdr",
    "pluto",
    "usrp",
    "gnuradio",
    "gnuradio-link",
    "mqtt",
    "simulated",
)
