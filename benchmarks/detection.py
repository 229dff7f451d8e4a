"""How well a radio detects signals: the table and the figure of docs/radios.md.

python -m benchmarks.detection table [SEED]   # through `zmq`, in real time: about a minute
python -m benchmarks.detection figure [SEED]  # draws docs/figures/detection.png
"""

import asyncio
import contextlib
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import structlog
import zmq
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.stats import gamma

from benchmarks.harness import ROOT
from cradio.daemon import config
from cradio.daemon import run as daemon
from cradio.sensing.band import Band, Setup
from cradio.sensing.survey import Surveyor
from cradio.sensing.timeline import WindowCutter
from cradio.sensing.tuning import Tuning
from cradio.slot.channels import BUSY, IDLE, Channel
from cradio.slot.messages import Observation
from cradio.storage.outputs import write_output
from cradio_adapters.sdr.history import plan_timing
from tests.daemon.parts import Recorder
from tests.support import free_port

RATE, CENTER, WIDTH, OFFSET, SLOT = 1_024_000, 433e6, 400e3, -208e3, 0.01
CHANNELS = [Channel("a", CENTER + OFFSET, WIDTH), Channel("b", CENTER - OFFSET, WIDTH)]
NARROW_HZ, FALSE_ALARM = 12.5e3, 0.001
FRAME, LOOP = 2048, 1 << 22

Samples = NDArray[np.complex64]


def noise(random: np.random.Generator, size: int) -> Samples:
    return (random.standard_normal(2 * size, np.float32) * np.float32(0.01)).view(np.complex64)


def signal(random: np.random.Generator, size: int, width_hz: float, snr_db: float) -> Samples:
    """Gaussian, at a random place in channel `a`, and so far above the noise in its own width."""
    offset = OFFSET + random.uniform(-0.5, 0.5) * (WIDTH - width_hz)
    spectrum = noise(random, size)
    spectrum[np.abs(np.fft.fftfreq(size, 1 / RATE) - offset) > width_hz / 2] = 0
    return np.asarray(np.fft.ifft(spectrum, norm="ortho") * 10 ** (snr_db / 20), np.complex64)


def pulsed(samples: Samples, seconds: float, period: float, delay: float = 0.0) -> Samples:
    on = (np.arange(len(samples)) / RATE - delay) % period < seconds
    return np.asarray(samples * on, np.complex64)


@contextlib.contextmanager
def stream(seed: int, added: Samples | None) -> Iterator[dict[str, Any]]:
    """A paced PUB sink of fresh noise with a loop added to it. Gives the tables of its settings."""
    done, address = threading.Event(), f"tcp://127.0.0.1:{free_port()}"

    def send() -> None:
        with zmq.Context() as context, context.socket(zmq.PUB) as socket:
            socket.linger = 0
            socket.bind(address)
            random, began, sent = np.random.default_rng(seed), time.monotonic(), 0
            while not done.wait(max(0, began + sent / RATE - time.monotonic())):
                samples = noise(random, FRAME)
                socket.send(samples if added is None else samples + added[sent % LOOP :][:FRAME])
                sent += FRAME

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield {
            "slot": {"duration": SLOT},
            "metrics": {"listen": "off"},
            "channels": [{"name": c.name, "center": c.center_hz, "width": WIDTH} for c in CHANNELS],
            "source": {"kind": "zmq", "address": address, "center": CENTER, "sample_rate": RATE},
        }
    finally:
        done.set()
        thread.join()


async def row(name: str, seed: int, added: Samples | None, slots: int = 500, **keys: Any) -> None:
    recorder = Recorder()
    with stream(seed, added) as tables:
        tables["source"] |= keys
        summary = await daemon.run(config.build(tables), slots=slots, sinks=[recorder])
    seen = [each.states for _, each in recorder.played if isinstance(each, Observation)]
    a, b = (np.array(seen) == IDLE).mean(axis=0)
    notice = any(each.startswith("'a':") for each in summary.notices)
    print(f"| {name} | {a:.2%} | {b:.2%} | {len(seen)} | {'yes' if notice else 'no'} |", flush=True)


async def table(seed: int) -> None:
    structlog.configure(logger_factory=structlog.PrintLoggerFactory(sys.stderr))
    random = np.random.default_rng(seed)
    print("| In channel a | a read idle | b read idle | Slots | Notice |\n|---|--:|--:|--:|---|")
    for db in (10, 12, 15):
        await row(f"12.5 kHz at {db} dB", seed + db, signal(random, LOOP, NARROW_HZ, db))
    wide = signal(random, LOOP, WIDTH, -3)
    await row("400 kHz at -3 dB", seed + 1, wide)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "baseline.json")
        with stream(seed + 2, None) as tables:
            async with daemon.open_source(config.build(tables)) as (source, _):
                assert isinstance(source, Surveyor)
                text, _ = await source.measure_baseline()
        write_output(path, text)
        await row("the same, with a baseline", seed + 3, wide, baseline=str(path))
    pulses = pulsed(signal(random, LOOP, WIDTH, 20), 20e-6, 0.0097)
    await row("a pulse of 20 us at 20 dB in each slot", seed + 4, pulses, 1000)
    await row("nothing; false_alarm = 0.02", seed + 5, None, 2000, false_alarm=0.02)


def figure(seed: int, trials: int = 300) -> None:
    """Beside each signal is the energy detector that knows its frequency and its time."""
    random = np.random.default_rng(seed)
    band = Band(Tuning(CENTER, (0, 1)), Setup(CHANNELS, RATE, 1024, [np.nan] * 2, FALSE_ALARM))
    band.calibrate(band.detector.measure(noise(random, 600 * 1024).reshape(600, -1)).spectra)
    timing = plan_timing(band, 0, SLOT, 0, one_window=False)
    size, stride = round(timing.listening * RATE), round(timing.stride * RATE)

    def detected(width: float, seconds: float, snr_db: float) -> bool:
        added = signal(random, size, width, snr_db)
        if seconds < SLOT:
            added = pulsed(added, seconds, 1, random.uniform(2e-4, SLOT))
        windows, _ = WindowCutter(1024, stride).cut(noise(random, size) + added)
        reading = band.criteria.judge(band.powers(band.detector.measure(windows)))
        return bool(reading.states[0] == BUSY)

    picture = Figure((7.5, 3.6), layout="constrained")
    axes, fine = picture.subplots(), np.linspace(-18, 12, 300)
    for label, width, seconds, levels in (
        ("wide: 400 kHz", WIDTH, SLOT, range(-17, -7)),
        ("narrow: 12.5 kHz", NARROW_HZ, SLOT, range(-8, 3)),
        ("pulse: 400 kHz for 20 \N{MICRO SIGN}s", WIDTH, 20e-6, range(13)),
    ):
        shares = [np.mean([detected(width, seconds, db) for _ in range(trials)]) for db in levels]
        (line,) = axes.plot(levels, shares, "o-", markersize=4, label=label)
        samples = width * (timing.listening if seconds == SLOT else seconds)
        theory = gamma.sf(gamma.isf(FALSE_ALARM, samples) / (1 + 10 ** (fine / 10)), samples)
        axes.plot(fine, theory, "--", color=line.get_color(), linewidth=1)
        ours, best = np.interp(0.9, shares, levels), np.interp(0.9, theory, fine)
        print(f"{label}: 90% at {ours:.1f} dB; in theory at {best:.1f} dB")
    axes.plot([], [], "k--", linewidth=1, label="theory")
    axes.set(xlabel="SNR in the signal's own width and time, dB", ylabel="share of slots read busy")
    axes.grid(alpha=0.3)
    picture.legend(loc="outside upper center", ncols=4, frameon=False)
    picture.savefig(ROOT / "docs/figures/detection.png", dpi=100)


if __name__ == "__main__":
    which, seed = sys.argv[1:2], int(sys.argv[2]) if sys.argv[2:] else 2024
    if which == ["table"]:
        asyncio.run(table(seed))
    elif which == ["figure"]:
        figure(seed)
    else:
        sys.exit(__doc__)
