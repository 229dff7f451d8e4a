"""Policies, the controller and `compare`, beside River and SMPyBandits."""

import asyncio
import resource
import subprocess
import time
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from benchmarks.harness import CRADIO, PEERS, SMPYBANDITS, Row, ask_peer, cpu_seconds, in_turns
from benchmarks.peers import PEER_SLOTS, idle_table
from cradio import policies
from cradio.daemon import config, logs
from cradio.daemon import run as daemon

COMPARE_SLOTS, COMPARE_RUNS = 100_000, {"asr": 500, "markov": 40, "thompson": 60}
FORECASTS = (("forecast", 16), ("forecast:sees=chosen", 16), ("forecast", 1000))
RIVALS = {"asr": "", "ucb1": "UCB", "thompson": "Thompson", "markov": "Thompson"}
"""For each policy, a part of the names of the peers' that it is measured beside."""


class _Empty:
    def select(self, slot: int) -> int:
        return 0

    def update(self, slot: int, channel: int, state: int) -> None:
        pass


def policy_microseconds(name: str, channels: int, slots: int) -> float:
    """`select` and `update`, from the first slot on, in the same loop as the peers."""
    if name and policies.create(name, channels=channels).hears:
        return _hearing_microseconds(name, channels, slots)
    table = idle_table(channels, PEER_SLOTS) * (slots // PEER_SLOTS)

    def loop() -> None:
        policy = policies.create(name, channels=channels) if name else _Empty()
        for slot, row in enumerate(table, 1):
            channel = policy.select(slot)
            policy.update(slot, channel, row[channel])

    quick = name in ("asr", "") and slots <= 100_000
    return cpu_seconds(loop, 20 if quick else 2) / slots * 1e6


def _hearing_microseconds(name: str, channels: int, slots: int) -> float:
    """With `hear` too. The states do not repeat, since it would find their period."""
    draws = np.random.default_rng(9).integers(250, size=(slots, channels), dtype=np.uint8)
    table = (draws < np.linspace(50, 200, channels, dtype=np.uint8)).view(np.int8)

    def loop() -> None:
        policy = policies.create(name, channels=channels)
        for slot, row in enumerate(table, 1):
            channel = policy.select(slot)
            policy.update(slot, channel, row.item(channel))
            policy.hear(slot, row)

    return cpu_seconds(loop, 1) / slots * 1e6


def slot_microseconds(slots: int, source: dict | None = None, links: Sequence[dict] = ()) -> float:
    """The whole daemon at full speed: simulation, scoring, logs and the metrics server."""
    tables = {"slot": {"duration": 0}, "metrics": {"listen": 0}, "source": source or {}}
    loaded = config.build(tables | {"links": list(links)}, seed=0)
    with logs.configured(write=lambda _: None):
        return cpu_seconds(lambda: asyncio.run(daemon.run(loaded, slots=slots)), 3) / slots * 1e6


def compare_microseconds(policy: str, runs: int) -> float:
    """The command as a user runs it, start-up included, in CPU time over all its processes."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    sizes = ["--slots", str(COMPARE_SLOTS), "--runs", str(runs), "--workers", "1"]
    subprocess.check_output([CRADIO, "compare", "five", "--policy", policy, *sizes, "--json"])
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    spent = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return spent / (COMPARE_SLOTS * runs) * 1e6


def _ours(channels: int) -> dict[str, float]:
    figures = {name: policy_microseconds(name, channels, 100_000) for name in RIVALS}
    if channels == 5:
        figures["slot"] = slot_microseconds(200_000)
        for name, runs in COMPARE_RUNS.items():
            figures[f"`compare` with `{name}`"] = compare_microseconds(name, runs)
        for name, count in FORECASTS:
            figures[f"`{name}`, {count:,} channels"] = policy_microseconds(name, count, 20_000)
        figures["empty"] = policy_microseconds("", channels, 100_000)
    return figures


def rows() -> Iterator[Row]:
    for channels in (5, 100):
        ours = in_turns(
            partial(ask_peer, PEERS, "river", channels),
            partial(_ours, channels),
            partial(ask_peer, SMPYBANDITS, "smpybandits", channels),
        )
        peers = {name: ours.pop(name) for name in list(ours) if name.startswith(("River", "SMPy"))}
        beside = partial(_beside_fastest, peers)
        for name, rival in RIVALS.items():
            yield beside(f"`{name}`, {channels} channels", ours[name], rival)
        if channels == 5:
            yield Row("A policy that does nothing", ours["empty"], "us a slot")
            yield beside("A whole slot", ours["slot"], "River UCB")
            for work in filter(lambda key: key.startswith("`"), ours):
                yield beside(work, ours[work], "River Thompson")
    began = time.monotonic()
    subprocess.check_output([CRADIO, "compare", "five"])
    yield Row("`compare five`, start to verdict", time.monotonic() - began, "s")


def _beside_fastest(peers: dict, work: str, ours: float, rival: str) -> Row:
    fastest = min((name for name in peers if rival in name), key=peers.get)
    return Row(work, ours, "us a slot", peers[fastest], fastest)
