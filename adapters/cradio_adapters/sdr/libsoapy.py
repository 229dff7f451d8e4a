"""The part of libSoapySDR 0.8's C interface that a receiver needs, through ctypes.

SoapySDR has no wheel, and a system's bindings serve only its own Python. ctypes works from any
virtual environment, and releases the GIL during each call.
"""

import atexit
import contextlib
import ctypes
import ctypes.util
import os
from collections import deque
from collections.abc import Iterator, Mapping
from ctypes import POINTER, byref, c_bool, c_char_p, c_double, c_int, c_longlong, c_size_t, c_void_p
from functools import cache
from typing import Any, Final

import structlog

from cradio.errors import InputError
from cradio.sensing.tuning import Ranges
from cradio_adapters.sdr.receiver import Samples

log = structlog.get_logger()

TIMEOUT: Final = -1
CORRUPTION: Final = -3
OVERFLOW: Final = -4
_HAS_TIME = 1 << 2

LIBRARY_NAMES = ("libSoapySDR.so.0.8", "libSoapySDR.0.8.dylib")
_RX = 1
_LOG_ERROR, _LOG_WARNING = 3, 4


class SoapyError(Exception):
    """A call failed. The message is the driver's."""


class _Range(ctypes.Structure):
    _fields_ = (("minimum", c_double), ("maximum", c_double), ("step", c_double))


class _Kwargs(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("keys", POINTER(c_char_p)), ("values", POINTER(c_char_p)))


_LogHandler = ctypes.CFUNCTYPE(None, c_int, c_char_p)
_CHANNEL = (c_void_p, c_int, c_size_t)  # device, direction, channel
_STREAM = (c_void_p, c_void_p)  # device, stream
_LENGTH = POINTER(c_size_t)
_SIGNATURES: dict[str, tuple[Any, ...]] = {  # the result, then the arguments
    "_errToStr": (c_char_p, c_int),
    "_free": (None, c_void_p),
    "_getLoaderResult": (_Kwargs, c_char_p),
    "_listModules": (POINTER(c_char_p), _LENGTH),
    "_loadModule": (c_void_p, c_char_p),
    "_unloadModule": (c_void_p, c_char_p),
    "_loadModules": (None,),
    "_registerLogHandler": (None, c_void_p),
    "Strings_clear": (None, c_void_p, c_size_t),
    "Kwargs_clear": (None, POINTER(_Kwargs)),
    "Kwargs_set": (c_int, POINTER(_Kwargs), c_char_p, c_char_p),
    "Device_lastError": (c_char_p,),
    "Device_makeStrArgs": (c_void_p, c_char_p),
    "Device_unmake": (c_int, c_void_p),
    "Device_listAntennas": (POINTER(c_char_p), *_CHANNEL, _LENGTH),
    "Device_setAntenna": (c_int, *_CHANNEL, c_char_p),
    "Device_hasGainMode": (c_bool, *_CHANNEL),
    "Device_setGainMode": (c_int, *_CHANNEL, c_bool),
    "Device_listGains": (POINTER(c_char_p), *_CHANNEL, _LENGTH),
    "Device_getGainRange": (_Range, *_CHANNEL),
    "Device_getGainElementRange": (_Range, *_CHANNEL, c_char_p),
    "Device_getGain": (c_double, *_CHANNEL),
    "Device_getGainElement": (c_double, *_CHANNEL, c_char_p),
    "Device_setGain": (c_int, *_CHANNEL, c_double),
    "Device_setGainElement": (c_int, *_CHANNEL, c_char_p, c_double),
    "Device_hasFrequencyCorrection": (c_bool, *_CHANNEL),
    "Device_setFrequencyCorrection": (c_int, *_CHANNEL, c_double),
    "Device_getFrequencyRange": (POINTER(_Range), *_CHANNEL, _LENGTH),
    "Device_setFrequency": (c_int, *_CHANNEL, c_double, c_void_p),
    "Device_listFrequencies": (POINTER(c_char_p), *_CHANNEL, _LENGTH),
    "Device_getFrequencyComponent": (c_double, *_CHANNEL, c_char_p),
    "Device_getFrequency": (c_double, *_CHANNEL),
    "Device_getSampleRateRange": (POINTER(_Range), *_CHANNEL, _LENGTH),
    "Device_setSampleRate": (c_int, *_CHANNEL, c_double),
    "Device_getSampleRate": (c_double, *_CHANNEL),
    "Device_getBandwidthRange": (POINTER(_Range), *_CHANNEL, _LENGTH),
    "Device_getBandwidth": (c_double, *_CHANNEL),
    "Device_setBandwidth": (c_int, *_CHANNEL, c_double),
    "Device_setupStream": (c_void_p, c_void_p, c_int, c_char_p, _LENGTH, c_size_t, c_void_p),
    "Device_getStreamMTU": (c_size_t, *_STREAM),
    "Device_activateStream": (c_int, *_STREAM, c_int, c_longlong, c_size_t),
    "Device_deactivateStream": (c_int, *_STREAM, c_int, c_longlong),
    "Device_closeStream": (c_int, *_STREAM),
    "Device_readStream": (
        *(c_int, *_STREAM, POINTER(c_void_p), c_size_t),
        *(POINTER(c_int), POINTER(c_longlong), ctypes.c_long),
    ),
}

logged_errors: Final[deque[str]] = deque(maxlen=1)
"""The last error that a driver logged. Some report a failed call in no other way."""


def _text(raw: bytes | None) -> str:
    return (raw or b"").decode(errors="replace").strip()


def _on_log(level: int, raw: bytes | None) -> None:
    if level <= _LOG_ERROR:
        logged_errors.append(_text(raw))
    write = log.warning if level <= _LOG_WARNING else log.debug
    write("SoapySDR says", text=_text(raw))


_HANDLER = _LogHandler(_on_log)


def _find() -> ctypes.CDLL:
    for name in LIBRARY_NAMES:
        try:
            return ctypes.CDLL(name)
        except OSError:
            continue
    try:
        return ctypes.CDLL(ctypes.util.find_library("SoapySDR") or LIBRARY_NAMES[0])
    except OSError as error:
        raise InputError(
            f"cannot load SoapySDR 0.8 ({error}); on Debian or Ubuntu, run: "
            "sudo apt install libsoapysdr0.8"
        ) from error


@cache
def library() -> ctypes.CDLL:
    lib = _find()
    lib.SoapySDR_getABIVersion.restype = c_char_p
    if not (abi := _text(lib.SoapySDR_getABIVersion())).startswith("0.8"):
        raise InputError(f"this SoapySDR has the ABI {abi}, but 0.8 is needed; install that")
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(lib, f"SoapySDR{name}")
        function.restype, function.argtypes = result, arguments
    lib.SoapySDR_registerLogHandler(_HANDLER)
    atexit.register(lib.SoapySDR_registerLogHandler, None)
    lib.SoapySDR_loadModules()
    return lib


def _take_strings(strings: Any, count: int) -> list[bytes]:
    taken = list(strings[:count])
    library().SoapySDRStrings_clear(byref(strings), count)
    return taken


def registered() -> Iterator[tuple[bytes, str, str]]:
    """Each driver's module, its name, and why it failed to load, or ""."""
    lib, count = library(), c_size_t()
    for path in _take_strings(lib.SoapySDR_listModules(byref(count)), count.value):
        result = lib.SoapySDR_getLoaderResult(path)
        found = [(_text(result.keys[n]), _text(result.values[n])) for n in range(result.size)]
        lib.SoapySDRKwargs_clear(result)
        for name, why in found:
            yield path, name, why


@cache
def drivers() -> dict[str, str]:
    """The installed drivers, each with why it failed to load, or ""."""
    return {name: why for _, name, why in registered()}


def reload_driver(driver: str) -> None:
    """Make it forget the devices that it has seen. None of its module's may be open."""
    lib = library()
    for path in {path for path, name, _ in registered() if name == driver}:
        lib.SoapySDR_free(lib.SoapySDR_unloadModule(path))
        lib.SoapySDR_free(lib.SoapySDR_loadModule(path))


@contextlib.contextmanager
def _kwargs(arguments: Mapping[str, str]) -> Iterator[object]:
    kwargs = _Kwargs()
    for key, value in arguments.items():
        library().SoapySDRKwargs_set(kwargs, key.encode(), value.encode())
    try:
        yield byref(kwargs)
    finally:
        library().SoapySDRKwargs_clear(kwargs)


class Device:
    """The first receive channel of one device."""

    def __init__(self, arguments: str) -> None:
        self._lib = library()
        self._stream: int | None = None
        self._active = False
        self._handle = self._call("makeStrArgs", os.fsencode(arguments))

    def _call(self, name: str, *arguments: object) -> Any:
        result = getattr(self._lib, f"SoapySDRDevice_{name}")(*arguments)
        # Each call clears the message first, and an exception in the driver sets it.
        if message := _text(self._lib.SoapySDRDevice_lastError()):
            raise SoapyError(message)
        return result

    def call(self, name: str, *arguments: object) -> Any:
        """`SoapySDRDevice_<name>` for this channel, such as `call("setGain", 30)`."""
        encoded = [each.encode() if isinstance(each, str) else each for each in arguments]
        return self._call(name, self._handle, _RX, 0, *encoded)

    def set(self, name: str, *arguments: object) -> None:
        """As `call`, but an error that the driver only logs is raised too."""
        logged_errors.clear()
        self.call(name, *arguments)
        for message in list(logged_errors):
            raise SoapyError(message)

    def tune(self, center_hz: float) -> float:
        """Returns the frequency reached.

        SoapySDR takes the component CORR for hertz like the others, though it is the ppm: a tune
        would overwrite it, and the frequency includes it.
        """
        corrected = "CORR" in self.names("listFrequencies")
        with _kwargs({"CORR": "IGNORE"} if corrected else {}) as kwargs:
            self.set("setFrequency", center_hz, kwargs)
        ppm = self.call("getFrequencyComponent", "CORR") if corrected else 0
        return float(self.call("getFrequency") - ppm)

    def names(self, name: str) -> list[str]:
        count = c_size_t()
        return [_text(each) for each in _take_strings(self.call(name, byref(count)), count.value)]

    def ranges(self, name: str) -> Ranges:
        count = c_size_t()
        found = self.call(name, byref(count))
        ranges = [(each.minimum, each.maximum) for each in found[: count.value]]
        self._lib.SoapySDR_free(found)
        return ranges

    def set_up_stream(self, arguments: Mapping[str, str]) -> int:
        """Returns the most samples that the driver hands over at once."""
        with _kwargs(arguments) as kwargs:
            self._stream = self._call(
                "setupStream", self._handle, _RX, b"CF32", c_size_t(0), 1, kwargs
            )
        return int(self._call("getStreamMTU", self._handle, self._stream))

    def activate(self) -> None:
        if not self._active:
            if status := self._call("activateStream", self._handle, self._stream, 0, 0, 0):
                raise SoapyError(self.describe(status))
            self._active = True

    def read_into(self, samples: Samples, timeout: float) -> tuple[int, float | None]:
        """The number of samples read or an error code, and the first one's timestamp in seconds.

        It often reads fewer samples than there is room for. Not every driver gives timestamps.
        """
        buffers, flags = c_void_p(samples.ctypes.data), c_int(0)  # the flags are an input too
        nanoseconds = c_longlong()
        arguments = (buffers, len(samples), flags, nanoseconds, round(timeout * 1e6))
        result = int(self._call("readStream", self._handle, self._stream, *arguments))
        return result, nanoseconds.value / 1e9 if flags.value & _HAS_TIME else None

    def describe(self, status: int) -> str:
        return _text(self._lib.SoapySDR_errToStr(status))

    def close(self) -> None:
        """Each step is tried whatever became of the last: the device may be unplugged."""
        if self._active:
            self._lib.SoapySDRDevice_deactivateStream(self._handle, self._stream, 0, 0)
        if self._stream is not None:
            self._lib.SoapySDRDevice_closeStream(self._handle, self._stream)
        self._lib.SoapySDRDevice_unmake(self._handle)
