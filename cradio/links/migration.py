"""Migrates what a planner has learned to other lists of channels and links."""

from collections.abc import Mapping, Sequence
from typing import Any

from cradio.links.planner import Planner
from cradio.links.scores import TALLIES
from cradio.slot.messages import NO_CHANNEL
from cradio.slot.reindexing import Reindexing


def migrate_planner(
    planner: Planner, old: Mapping[str, Any], channels: Reindexing, links: Reindexing
) -> None:
    """`planner` is fresh, and `old` the snapshot of the one before it. Turns begin afresh."""
    state = planner.snapshot()

    def moved(indices: Sequence[int]) -> list[int]:
        return [channels.to.get(each, NO_CHANNEL) for each in indices]

    for key in ("channels", "tuned"):
        state[key] = links.rows(moved(old[key]), state[key])
    for key in ("free_from", "arrives", "totals"):
        state[key] = links.rows(old[key], state[key])
    state["slot"] = old["slot"]
    delivery = state["delivery"]
    delivery["wary_until"] = links.rows(old["delivery"]["wary_until"], delivery["wary_until"])
    delivery["cells"] = [
        [links.to[int(link)], channels.to[int(channel)], *learned]
        for link, channel, *learned in old["delivery"]["cells"]
        if int(link) in links.to and int(channel) in channels.to
    ]
    if scores := old["adviser"]:
        zeros = [0.0] * len(channels.origins)
        state["adviser"] = {
            "pick": None,
            "passed": list(channels.keyed(dict(scores["passed"])).items()),
            **{key: channels.rows(scores[key], zeros) for key in TALLIES},
        }
    planner.restore(state)
