"""The file that `cradio calibrate` writes: the spectrum of a radio's own noise at each tuning.

It is JSON. `settings` holds the keys of `[source]` that shape that noise, and the file is refused
under any others, since a baseline that is too high hides signals.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from cradio.errors import InputError, file_error
from cradio.sensing.band import Band
from cradio.sensing.detector import decibels
from cradio.sensing.survey import BASELINE_FORMAT
from cradio.settings.units import format_si
from cradio_adapters.sdr.settings import RadioSettings

_MAX_BYTES = 1 << 26
_FRONT_END_KEYS = {
    *("antenna", "bandwidth", "center", "device"),
    *("direct_sampling", "gain", "ppm", "sample_rate"),
}
_AGAIN = "run `cradio calibrate` again, or remove source.baseline"


class _Tuning(BaseModel):
    center_hz: float
    power_db: list[Annotated[float, Field(ge=-300, le=300)]]
    """In dBFS for each bin, in order of frequency."""


class _File(BaseModel):
    format: Literal["cradio baseline"]
    version: Literal[1]
    settings: dict[str, Any]
    tunings: list[_Tuning]


def _front_end(settings: RadioSettings) -> dict[str, Any]:
    return settings.model_dump(mode="json", include=_FRONT_END_KEYS)


def encode(settings: RadioSettings, bands: Sequence[Band]) -> str:
    """From the bands' latest calibration."""
    tunings = [
        _Tuning(
            center_hz=band.center_hz,
            power_db=decibels(band.spectrum).astype(float).round(3).tolist(),
        )
        for band in bands
    ]
    made = _File(format=BASELINE_FORMAT, version=1, settings=_front_end(settings), tunings=tunings)
    return json.dumps(made.model_dump()) + "\n"


class Baseline:
    def __init__(self, path: Path, settings: RadioSettings) -> None:
        self._name = f"source.baseline: {path}"
        try:
            with path.open("rb") as file:
                self._file = _File.model_validate(json.loads(file.read(_MAX_BYTES)))
        except OSError as error:
            raise InputError(
                f"source.baseline: {file_error('read', path, error)}, "
                "or write it with `cradio calibrate`"
            ) from None
        except ValidationError as error:
            first = error.errors()[0]
            key = ".".join(map(str, first["loc"])) or "its top level"
            raise self._not_a_baseline(f"{key}: {first['msg']}") from None
        except (ValueError, RecursionError):
            raise self._not_a_baseline("it is not whole JSON of at most 64 MiB") from None
        then, now = self._file.settings, _front_end(settings)
        changes = [
            f"source.{key} was {_shown(then.get(key))} and is now {_shown(now.get(key))}"
            for key in sorted(_FRONT_END_KEYS)
            if then.get(key) != now.get(key)
        ]
        if changes:
            raise InputError(
                f"{self._name} was measured under other settings: {', '.join(changes)}; {_AGAIN}"
            )

    def _not_a_baseline(self, why: str) -> InputError:
        return InputError(f"{self._name} is not a baseline that can be read ({why}); {_AGAIN}")

    def apply_to(self, band: Band) -> None:
        for each in self._file.tunings:
            if (each.center_hz, len(each.power_db)) == (band.center_hz, band.detector.fft_size):
                band.baseline = 10 ** (np.array(each.power_db) / 10)
                return
        raise InputError(
            f"{self._name} has no spectrum of {band.detector.fft_size} bins around "
            f"{format_si(band.center_hz, 'Hz')}, so it was measured for other channels or another "
            f"source.window; {_AGAIN}"
        )


def _shown(value: object) -> str:
    if value is None:
        return "not set"
    return f"{value:.12g}" if isinstance(value, float) else repr(value)[:80]
