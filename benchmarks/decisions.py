"""Policies, the controller and `compare`, beside River and SMPyBandits."""

import asyncio
import resource
import subprocess
from collections.abc import Iterator
from functools import partial

from benchmarks.harness import CRADIO, PEERS, SMPYBANDITS, Row, ask_peer, cpu_seconds, in_turns
from benchmarks.peers import PEER_SLOTS, idle_table
from cradio import policies
from cradio.daemon import config, logs
from cradio.daemon import run as daemon

COMPARE_SLOTS, COMPARE_RUNS = 100_000, 500
RIVALS = {"asr": "", "ucb1": "UCB", "thompson": "Thompson", "markov": "Thompson"}
"""For each policy, a part of the names of the peers' that it is measured beside."""


class _Empty:
    def select(self, slot: int) -> int:
        return 0

    def update(self, slot: int, channel: int, state: int) -> None:
        pass


def policy_microseconds(name: str, channels: int, slots: int) -> float:
    """`select` and `update`, from the first slot on, in the same loop as the peers."""
    table = idle_table(channels, PEER_SLOTS) * (slots // PEER_SLOTS)

    def loop() -> None:
        policy = policies.create(name, channels=channels) if name else _Empty()
        for slot, row in enumerate(table, 1):
            channel = policy.select(slot)
            policy.update(slot, channel, row[channel])

    quick = name in ("asr", "") and slots <= 100_000
    return cpu_seconds(loop, 20 if quick else 2) / slots * 1e6


def slot_microseconds(slots: int, source: dict | None = None) -> float:
    """The whole daemon at full speed: simulation, scoring, logs and the metrics server."""
    tables = {"slot": {"duration": 0}, "metrics": {"listen": 0}, "source": source or {}}
    loaded = config.build(tables, seed=0)
    with logs.configured(write=lambda _: None):
        return cpu_seconds(lambda: asyncio.run(daemon.run(loaded, slots=slots)), 3) / slots * 1e6


def compare_microseconds() -> float:
    """The command as a user runs it, start-up included, in CPU time over all its processes."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    sizes = ["--slots", str(COMPARE_SLOTS), "--runs", str(COMPARE_RUNS), "--workers", "1"]
    subprocess.check_output([CRADIO, "compare", "five", "--policy", "asr", *sizes, "--json"])
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    spent = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return spent / (COMPARE_SLOTS * COMPARE_RUNS) * 1e6


def _ours(channels: int) -> dict[str, float]:
    figures = {name: policy_microseconds(name, channels, 100_000) for name in RIVALS}
    if channels == 5:
        figures |= {"slot": slot_microseconds(200_000), "compare": compare_microseconds()}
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
            yield beside("`compare` with `asr`", ours["compare"], "River UCB")


def _beside_fastest(peers: dict, work: str, ours: float, rival: str) -> Row:
    fastest = min((name for name in peers if rival in name), key=peers.get)
    return Row(work, ours, "us a slot", peers[fastest], fastest)
