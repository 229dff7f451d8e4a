"""The functions behind `cradio.read`, `cradio.replay` and `cradio.compare`, and their commands."""

from cradio.api.band import Band, read
from cradio.api.comparing import compare
from cradio.api.replaying import replay

__all__ = ["Band", "compare", "read", "replay"]
