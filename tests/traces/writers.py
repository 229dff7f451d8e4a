"""Writes each format as its own tool does, from known occupancy, and reads a file back."""

import io
import json
import struct
import tarfile
from datetime import datetime, timedelta
from types import SimpleNamespace

import numpy as np

from cradio.traces import Trace, TraceOptions

LOW, HOP, BINS = 2_400_000_000, 5_000_000, 8
QUIET, LOUD, BETWEEN = -70.0, -40.0, -55.0
RATE, CENTER, SLOT_SAMPLES = 256_000, 433_000_000, 512
START = datetime(2026, 3, 4, 23, 59, 50)


def read(path, **options):
    with Trace(path, TraceOptions(**options), keep_times=True) as trace:
        blocks = list(trace.blocks())
    levels = [block.levels_db for block in blocks]
    return SimpleNamespace(
        format=trace.format,
        names=[channel.name for channel in trace.channels],
        channels=trace.channels,
        states=np.concatenate([block.states for block in blocks]).tolist(),
        levels=np.concatenate(levels) if trace.has_levels else None,
        threshold=trace.threshold_db,
        slot=trace.slot_seconds,
        times=trace.times,
        rewards=trace.rewards,
        doubts=trace.doubts,
        notices="\n".join(trace.notices),
    )


def occupancy(seed, slots=30, channels=4):
    return (np.random.default_rng(seed).random((slots, channels)) < 0.6).astype(int)


def levels_of(states, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.5, np.shape(states))
    return (np.where(states, QUIET, LOUD) + noise).round(2)


def lines(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows).encode()


def table(states):
    names = [f"c{n}" for n in range(states.shape[1])]
    return lines([["index", *names], *([n, *row] for n, row in enumerate(states))])


def level_table(states):
    return lines(levels_of(states), " ")


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def hops(states):
    """(time, low, bins in dB) for each hop; a channel is a hop."""
    bins = levels_of(np.repeat(states, BINS, axis=1)).reshape(*states.shape, BINS)
    for slot, sweep in enumerate(bins):
        for channel, values in enumerate(sweep):
            yield START + timedelta(seconds=2 * slot), LOW + channel * HOP, values


def sweep_row(time, low, samples, values, number="{}".format):
    head = [f"{time:%Y-%m-%d}", time.time(), number(low), number(low + HOP), f"{HOP / BINS:.2f}"]
    return [*head, samples, *(f"{value:.2f}" for value in values)]


def rtl_power(states):
    return lines((sweep_row(t, low, 9, [*v, v[-1]]) for t, low, v in hops(states)), ", ")


def keenerd(states):
    return lines((sweep_row(t, low, 9, v) for t, low, v in hops(states)), ", ")


def soapy_power(states):
    return lines((sweep_row(t, low, 9, v, "{:.1f}".format) for t, low, v in hops(states)), ", ")


def hackrf_order(states):
    """+0, +10, +5 and +15 MHz."""
    return sorted(hops(states), key=lambda hop: (hop[0], (0, 2, 1, 3)[(hop[1] - LOW) // HOP]))


def hackrf_sweep(states):
    late = timedelta(microseconds=250)
    return lines(
        (sweep_row(t + late, low, 4 * BINS, v) for t, low, v in hackrf_order(states)), ", "
    )


def hackrf_binary(states):
    return b"".join(
        struct.pack(f"<IQQ{BINS}f", 16 + 4 * BINS, low, low + HOP, *values)
        for _, low, values in hackrf_order(states)
    )


def soapy_binary(states):
    return b"".join(
        b"SDRFF"
        + struct.pack("<Bdd", 2, time.timestamp(), time.timestamp())
        + struct.pack(f"<dddQQ2x{BINS}f", low, low + HOP, HOP / BINS, 9, 4 * BINS, *values)
        for time, low, values in hops(states)
    )


def fftw(states):
    text = ""
    for time, low, values in hops(states):
        text += f"# rtl-power-fftw output\n# Acquisition start: {time} UTC\n#\n"
        text += "".join(f"{low + n * HOP / BINS:.9e} {v}\n" for n, v in enumerate(values)) + "\n"
    return text.encode()


def iq(states, seed=0):
    """A tone in the middle of each busy channel; the channels share the band evenly."""
    slots, count = states.shape
    random = np.random.default_rng(seed)
    samples = random.normal(0, 0.01, (slots, SLOT_SAMPLES, 2)) @ [1, 1j]
    for channel in range(count):
        cycles = ((channel + 0.5) / count - 0.5) * np.arange(SLOT_SAMPLES)
        samples += 0.15 * np.outer(1 - states[:, channel], np.exp(2j * np.pi * cycles))
    return samples.ravel().astype(np.complex64)


def encode(samples, datatype):
    parts = samples.view(np.float32)
    return {
        "cu8": lambda: (parts * 127.5 + 127.5).round().clip(0, 255).astype("u1"),
        "ci8": lambda: (parts * 128).round().astype("i1"),
        "ci16_le": lambda: (parts * 32768).round().astype("<i2"),
        "ci16_be": lambda: (parts * 32768).round().astype(">i2"),
        "ci32_le": lambda: (parts * 2.0**31).round().astype("<i4"),
        "cf32_le": lambda: parts,
        "cf64_be": lambda: parts.astype(">f8"),
    }[datatype]().tobytes()


def metadata(datatype="cf32_le", captures=({"sample_start": 0, "frequency": CENTER},), **keys):
    def core(keys):
        return {f"core:{key}": value for key, value in keys.items()}

    whole = core({"datatype": datatype, "version": "1.2.0", "sample_rate": RATE, **keys})
    return json.dumps({"global": whole, "captures": list(map(core, captures))}).encode()


def tar(members):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w") as archive:
        for name, data in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return file.getvalue()


def sigmf_archive(states):
    return tar({"x/x.sigmf-data": iq(states).tobytes(), "x/x.sigmf-meta": metadata()})


def raw(datatype):
    return lambda states: encode(iq(states), datatype)


SWEPT = {"channels": "2400M:2420M:5M"}
SAMPLED = {"channels": "432.872M:433.128M:64k", "slot": "2ms"}
FORMATS = {
    # name: (file name, writer, options, format)
    "states": ("x", table, {}, "table"),
    "levels": ("x", level_table, {}, "table"),
    "npy": ("x", lambda states: npy(states.astype(bool)), {}, "npy"),
    "npy-levels": ("x", lambda states: npy(np.asfortranarray(levels_of(states))), {}, "npy"),
    "rtl_power": ("x", rtl_power, SWEPT, "rtl_power"),
    "keenerd": ("x", keenerd, SWEPT, "rtl_power"),
    "soapy_power": ("x", soapy_power, SWEPT, "soapy_power"),
    "hackrf_sweep": ("x", hackrf_sweep, SWEPT, "hackrf_sweep"),
    "hackrf-binary": ("x.csv", hackrf_binary, SWEPT, "hackrf_sweep_bin"),
    "soapy-binary": ("x.csv", soapy_binary, SWEPT, "soapy_power_bin"),
    "fftw": ("x", fftw, SWEPT, "rtl_power_fftw"),
    "sigmf": ("x", sigmf_archive, SAMPLED, "sigmf"),
    "cu8": ("g1_433M_256k.cu8", raw("cu8"), SAMPLED, "cu8"),
    "cs8": ("g1_433M_256k.cs8", raw("ci8"), SAMPLED, "cs8"),
    "cs16": ("g1_433M_256k.CS16", raw("ci16_le"), SAMPLED, "cs16"),
    "urh": ("x-433MHz-256KSps-1MHz.complex32s", raw("ci16_le"), SAMPLED, "cs16"),
    "cf32": ("x_0.433GHz_256ksps.cfile", raw("cf32_le"), SAMPLED, "cf32"),
}
TEXTS = ["states", "levels", "rtl_power", "keenerd", "soapy_power", "hackrf_sweep", "fftw"]
