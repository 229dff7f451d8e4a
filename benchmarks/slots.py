"""The share of 10 ms slots that a daemon misses at testbed scale, while it is kept and watched.

It writes a checkpoint and is scraped each second, and its live page is open. Beside it, in the
same seconds, runs a daemon of five channels that nobody watches: what that one misses is the
machine's doing.
"""

import os
import time
from collections import Counter
from collections.abc import Iterator

from benchmarks.harness import Row
from benchmarks.rig import (
    HOST,
    PAGE_SECONDS,
    Daemon,
    Rig,
    cpu_seconds_of,
    named,
    repeating,
    simulated,
)

SECONDS = 20
SETTLING_SECONDS = 2
KEPT = {"slot": {"duration": "10ms"}, "checkpoint": {"path": "state.json", "interval": "1s"}}
BESIDE = "5 channels, unwatched"


def _watch(daemon: Daemon, seconds: int) -> Counter[str]:
    """What its totals gain in that time."""
    with repeating(PAGE_SECONDS, lambda: daemon.get("/page/frame")):
        time.sleep(SETTLING_SECONDS)
        began, first = time.monotonic(), daemon.totals()
        for second in range(1, seconds + 1):
            time.sleep(max(began + 1.003 * second - time.monotonic(), 0))  # at any point of a slot
            gained = daemon.totals()
    gained.subtract(first)
    if gained["checkpoint_failures_total"]:
        raise RuntimeError("checkpoints failed")
    return gained


def _missed(totals: Counter[str]) -> float:
    return 100 * totals["missed_slots_total"] / totals["slots_total"]


def _load(totals: Counter[str]) -> float:
    return totals["process_cpu_seconds_total"] / totals["slots_total"] * 1e4


def channel_rows(policy: str, channels: int, seconds: int = SECONDS) -> list[Row]:
    with Rig() as rig:
        daemon = rig.daemon({"source": simulated(channels), **KEPT}, policy)
        idle = rig.daemon({"source": simulated(5), "slot": KEPT["slot"]})
        totals, beside = _watch(daemon, seconds), idle.totals()
    work = f"`{policy}`, {channels:,} channels"
    return [
        Row(f"{work}: slots missed", _missed(totals), "%", _missed(beside), BESIDE),
        Row(f"{work}: load", _load(totals), "% of a core"),
    ]


def link_rows(policy: str, links: int, channels: int, seconds: int = SECONDS) -> list[Row]:
    """The daemon has one core. The broker, `cradio sensor` and the transmitters share the rest."""
    own, *others = sorted(os.sched_getaffinity(0))
    with Rig() as rig:
        rig.cores = set(others or [own])
        port = rig.broker()
        shared = {"mqtt": {"host": HOST, "port": port}, "channels": named("ch", channels)}
        sensor = rig.sensor({"source": simulated(channels), **shared})
        rig.module("transmitters", port)
        rig.cores = {own}
        idle = rig.daemon({"source": simulated(5), "slot": KEPT["slot"]})
        settings = {"source": {"kind": "mqtt"}, "links": named("link", links), **shared, **KEPT}
        daemon = rig.daemon(settings, policy)
        before, began, spent = idle.totals(), time.monotonic(), cpu_seconds_of(sensor)
        totals, beside = _watch(daemon, seconds), idle.totals()
        sensing = 100 * (cpu_seconds_of(sensor) - spent) / (time.monotonic() - began)
    beside.subtract(before)
    if totals["mqtt_accepted_acks_total"] < 0.9 * totals["link_grants_total"]:
        raise RuntimeError("the acknowledgements did not flow")
    # The node counts a slot as missed only if every link's is, which would flatter it here.
    missed = 100 * totals["link_missed_slots_total"] / totals["slots_total"] / links
    work = f"`{policy}`, {links} links on {channels:,} channels over MQTT"
    return [
        Row(f"{work}: link-slots missed", missed, "%", _missed(beside), BESIDE),
        Row(f"{work}: load", _load(totals), "% of a core", sensing, "`cradio sensor`"),
    ]


def rows() -> Iterator[Row]:
    for channels in (1000, 4096):
        for policy in ("markov", "forecast"):
            yield from channel_rows(policy, channels)
    for policy in ("asr", "markov", "forecast"):
        yield from link_rows(policy, 32, 128)
