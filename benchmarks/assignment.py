"""The cost of a link-slot with 256 links beside that with 32, in the whole daemon."""

import asyncio
from collections.abc import Iterator

from benchmarks.harness import Row, cpu_seconds
from benchmarks.rig import Settings, named, simulated
from cradio import policies
from cradio.daemon import config, logs
from cradio.daemon import run as daemon

SLOTS = 200
FEW, MANY = 32, 256
BANDS = {
    "1,000 channels": named("ch", 1000),
    "400 overlapping channels": [
        {"name": f"ch{number}", "center": 400e6 + 1e5 * number, "width": 2e5}
        for number in range(400)
    ],
}


def link_slot_microseconds(policy: str, links: int, channels: list[Settings]) -> float:
    """The time of a run of one slot, which is mostly the start, is left out."""
    tables = {
        "slot": {"duration": 0},
        "metrics": {"listen": 0},
        "policy": {"name": policy},
        "source": simulated(len(channels)),
        "channels": channels,
        "links": named("link", links),
    }
    loaded = config.build(tables, seed=0)

    def seconds(slots: int, rounds: int) -> float:
        return cpu_seconds(lambda: asyncio.run(daemon.run(loaded, slots=slots)), rounds)

    with logs.configured(write=lambda _: None):
        start = seconds(1, 2)
        return (seconds(1 + SLOTS, 1) - start) / (SLOTS * links) * 1e6


def rows() -> Iterator[Row]:
    for band, channels in BANDS.items():
        for policy in policies.names():
            few, many = (link_slot_microseconds(policy, each, channels) for each in (FEW, MANY))
            work = f"`{policy}`, {MANY} links on {band}"
            yield Row(work, many, "us a link-slot", few, f"{FEW} links")
