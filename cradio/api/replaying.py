"""`cradio.replay`, and the steps that it shares with the command.

Both run the daemon itself at full speed, so they make the decisions of a live node.
"""

import asyncio
import os
import threading
from collections.abc import Coroutine, Iterator, Mapping
from concurrent import futures
from dataclasses import replace
from pathlib import Path
from typing import Any

from cradio.api import subjects
from cradio.api.arguments import PlayOptions, checked, parse_policy, reading_options
from cradio.api.band import Band, channel_plan, recorded_rewards
from cradio.api.blas import one_blas_thread
from cradio.background.readahead import in_thread
from cradio.control.playback import Playback
from cradio.control.sink import Sink
from cradio.daemon import config
from cradio.daemon import run as daemon
from cradio.daemon.decision_log import DecisionLog
from cradio.errors import InputError
from cradio.plots.canvas import Canvas
from cradio.plots.path import PathPlot
from cradio.scoring.summary import Summary
from cradio.simulation import scenarios
from cradio.slot.blocks import Block
from cradio.slot.messages import RETUNING
from cradio.slot.spectrum import Spectrum
from cradio.storage.outputs import check_outputs
from cradio.traces import TraceOptions

_POLL_SECONDS = 0.1


class ReplayOptions(PlayOptions):
    loop: bool = False
    paced: bool = False
    decisions: Path | None = None
    plot: Path | None = None


def replay(
    subject: subjects.Subject,
    policy: str | type = "asr",
    *,
    seed: int = 0,
    switch_cost: int | None = None,
    links: int | None = None,
    retune: bool = False,
    slots: int | None = None,
    loop: bool = False,
    paced: bool = False,
    decisions: str | os.PathLike[str] | None = None,
    plot: str | os.PathLike[str] | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Play one policy, and return what `cradio replay --json` prints.

    The subject is a path, a scenario's name, what `read` returned, or an array of states. The
    policy is a name with its options, as in "asr:L=0.25", or a class. The keywords are the
    command's flags. `pandas.DataFrame(result["channels"])` has a row for each channel.
    """
    arguments = {key: value for key, value in locals().items() if key in ReplayOptions.model_fields}
    job = Replay(subject, policy, arguments, options)
    if job.options.loop and not job.slots:
        raise InputError("with --loop the replay would never return; give --slots too")
    sinks = job.sinks
    if job.options.decisions:
        names = [link.name for link in job.config.links]
        sinks = [*sinks, DecisionLog(job.options.decisions, append=False, links=names)]
    with one_blas_thread():
        work = daemon.run(job.config, slots=job.slots, sinks=sinks, embedded=True)
        summary = _run_in_thread(work)
    job.add_notices(summary)
    job.save_plot(summary)
    return summary.as_json()


class Replay:
    """The daemon's settings for one replay, and what remains to be done with its summary."""

    def __init__(
        self,
        subject: subjects.Subject,
        policy: str | type | None,
        arguments: Mapping[str, Any],
        reading: Mapping[str, Any],
        log_table: Mapping[str, Any] | None = None,
    ) -> None:
        self.options = how = checked(ReplayOptions, arguments)
        reading = reading_options(reading, ReplayOptions)
        checked(TraceOptions, reading)  # here, a mistake is named by its flag
        spec = parse_policy("asr" if policy is None else policy)
        known = subjects.classify(subject, reading)
        self.slots = how.slots
        source: dict[str, Any] = {"kind": "simulated"}
        if isinstance(known, str):
            scenarios.load(known)  # likewise, a mistake is then not blamed on any settings
            source["scenario"], self.slots = known, how.scenario_slots
        elif isinstance(known, Path):
            source = {"kind": "replay", "path": known, "loop": how.loop, **reading}
        retune = {"retune": 0} if how.retune else {}
        tables = {
            "source": source,
            "slot": {"duration": None if how.paced else 0, "switch_cost": how.switch_cost},
            "links": [{"name": f"link{number + 1}", **retune} for number in range(how.link_count)],
            "metrics": {"listen": "off"},
            "log": log_table or {},
        }
        self.config = replace(config.build(tables, seed=how.seed), policy=spec)
        self.config.notices.extend(spec.notices)
        if isinstance(known, Band):
            in_memory = config.Part("replay", _BandSource, (known, how.loop))
            self.config = replace(self.config, source=in_memory)
        path = None if isinstance(known, Band) else Path(known)
        self._name = known.name if isinstance(known, Band) else Path(known).name
        check_outputs([each for each in (how.decisions, how.plot) if each], path)
        self._plot = PathPlot(Canvas(how.plot, path), how.link_count or 1) if how.plot else None
        self.sinks: list[Sink] = [self._plot] if self._plot else []

    def add_notices(self, summary: Summary) -> None:
        if lost := summary.missed_by_reason.get(RETUNING.reason):
            summary.notices.append(
                f"regret and idle share leave out what was lost to retuning, {lost:,} of "
                f"{summary.slots:,} slots; cradio compare counts lost slots against the policy"
            )

    def save_plot(self, summary: Summary) -> None:
        if self._plot and summary.slots:
            self._plot.save(f"{summary.policy} on {self._name}")


class _BandSource(Playback):
    """Plays states from memory. Its settings are the band, and whether to loop."""

    @property
    def doubts(self) -> list[str]:
        return list(self.settings[0].doubts)

    async def open(self) -> Spectrum:
        band, _ = self.settings
        self.notices = list(band.notices)
        return Spectrum(
            channel_plan(band),
            basis="hindsight",
            slot_seconds=band.slot_seconds,
            switch_cost=self.switch_cost,
            policy_rewards=recorded_rewards(band),
        )

    def blocks(self, bookmark: Any) -> Iterator[Block]:
        band, loop = self.settings
        played = 0
        while loop or not played:
            for block in subjects.blocks_of(band):
                yield replace(block, first_slot=played + block.first_slot)
            played += len(band.states)


def _run_in_thread(work: Coroutine[Any, Any, Summary]) -> Summary:
    """The caller's thread may run an event loop already, as in a notebook.

    In the main thread asyncio would also replace the handler of SIGINT.
    """
    interrupted = threading.Event()

    async def until_interrupted() -> Summary:
        task = asyncio.create_task(work)
        while not task.done() and not interrupted.is_set():
            await asyncio.wait([task], timeout=_POLL_SECONDS)
        task.cancel()
        return await task

    future = in_thread(lambda: asyncio.run(until_interrupted()))
    try:
        # A signal that reaches another thread does not end a wait in this one, so it is short.
        while not futures.wait([future], _POLL_SECONDS).done:
            pass
    finally:
        interrupted.set()
        futures.wait([future])  # until the run has closed its files
    return future.result()
