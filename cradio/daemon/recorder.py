"""Sweeps every channel of a source into a table that `replay` reads."""

import asyncio
import contextlib
import itertools
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from cradio.control.clock import DEFAULT_SLOT_SECONDS, SlotClock
from cradio.control.source import Source, SourceEnded, Sweep
from cradio.daemon.assembly import open_source
from cradio.daemon.config import Config
from cradio.errors import CradioError, InputError, file_error
from cradio.slot.channels import UNKNOWN
from cradio.slot.spectrum import Spectrum
from cradio.storage.appendfile import write_whole
from cradio.traces.tables import recorded


@dataclass(slots=True)
class Tally:
    """The counts so far. They are updated while the recording goes on."""

    channels: int = 0
    sweeps: int = 0
    unknown: int = 0
    notices: list[str] = field(default_factory=list)


async def record(config: Config, path: Path, slots: int | None, tally: Tally, levels: bool) -> None:
    """Record until `slots` sweeps are made, the source ends, or the task is cancelled."""
    with _new_file(path, tally) as fd:
        async with open_source(config) as (source, spectrum):
            tally.channels = len(spectrum.channels)
            try:
                with contextlib.suppress(SourceEnded):
                    await _sweep(source, spectrum, _Table(fd, spectrum, levels, tally), slots)
            finally:
                tally.notices = [*config.notices, *source.notices]


@contextlib.contextmanager
def _new_file(path: Path, tally: Tally) -> Iterator[int]:
    """Create the file. It is removed again if no sweep is written to it."""
    try:
        if path.is_file() and path.stat().st_size:
            raise InputError(f"{path} exists and was left as it is; remove it, or name another")
        file = path.open("wb", buffering=0)
    except OSError as error:
        raise file_error("write", path, error) from None
    try:
        with file:
            yield file.fileno()
    except OSError as error:
        raise CradioError(f"{file_error('write', path, error)}; it is whole up to there") from None
    finally:
        if not tally.sweeps and path.is_file() and not path.is_symlink():
            path.unlink()


async def _sweep(source: Source, spectrum: Spectrum, table: "_Table", slots: int | None) -> None:
    given = source.context.slot_seconds
    own = spectrum.slot_seconds or DEFAULT_SLOT_SECONDS
    # A simulation or a recording is swept at full speed, unless no count of slots ends it.
    paced = given != 0 and (source.timed or slots is None)
    began, tick = time.time(), 0
    with SlotClock(given or own) if paced else contextlib.nullcontext() as clock:
        for count in itertools.count() if slots is None else range(slots):
            if clock:
                await clock.wait(tick)
                tick = clock.current() + 1
            elif not count % 256:
                await asyncio.sleep(0)
            moment = time.time() if source.timed else began + count * (given or own)
            if (sweep := await source.sweep()) is None:
                raise InputError(
                    "this source cannot sense every channel unasked, so it cannot be recorded; "
                    "record where the radio is, use an mqtt source in stream mode, or record a "
                    "running node with cradio run --record"
                )
            table.add(moment, sweep)


class _Table:
    """Each row is one unbuffered write, so a full disk or a kill cannot leave half a row."""

    def __init__(self, fd: int, spectrum: Spectrum, levels: bool, tally: Tally) -> None:
        self._fd, self._levels, self._tally = fd, levels, tally
        self._words = {
            state: "idle" if idle else "busy" for state, idle in enumerate(spectrum.idle)
        }
        self._words[UNKNOWN] = ""
        write_whole(fd, recorded.heading(spectrum.channels).encode())

    def add(self, moment: float, sweep: Sweep) -> None:
        if not self._levels:
            cells = [self._words[state] for state in sweep.states]
        elif sweep.levels_db is None:
            raise InputError("this source gives states but no levels; leave out --levels")
        else:
            cells = ["" if math.isnan(level) else f"{level:.2f}" for level in sweep.levels_db]
        write_whole(self._fd, f"{moment:.6f},{','.join(cells)}\n".encode())
        self._tally.sweeps += 1
        self._tally.unknown += cells.count("")
