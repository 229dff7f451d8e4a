"""Turns a run's figures into Prometheus metrics. That happens at a scrape, never in a slot."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.utils import floatToGoString

from cradio import __version__
from cradio.control.loop import Lateness
from cradio.scoring.summary import Summary
from cradio.simulation.chains import Floats
from cradio.slot.stats import Stat

_MOST_PAIRS = 512
"""With more pairs of a link and a channel than this, only those in use have a series."""
_LINK_COUNTERS = (
    ("grants", "granted", "Slots in which a link was allowed to send."),
    ("sent", "sent", "Packets that a link has acknowledged as sent."),
    ("delivered", "delivered", "Packets that a link has acknowledged as delivered."),
    ("delivered_bytes", "delivered_bytes", "Bytes that a link has acknowledged as delivered."),
    ("switches", "switches", "A link's changes of channel."),
    ("missed_slots", "missed", "Slots in which a link's channel was not observed."),
    ("waiting_slots", "waited", "Slots in which other links held a link's channels."),
)


@dataclass(frozen=True, slots=True)
class Scrape:
    """Figures that were all taken between the same two slots."""

    summary: Summary
    source_kind: str
    lateness: Lateness
    stats: Sequence[Stat]
    delivery: Floats | None = None
    """The share that each link delivers on each channel; NaN where that is not known."""

    def collect(self) -> Iterator[Metric]:
        summary = self.summary
        labels = {
            "node": summary.node,
            "policy": summary.policy,
            "source": self.source_kind,
            "version": __version__,
        }
        info = GaugeMetricFamily("cradio_info", "What this daemon runs.", labels=list(labels))
        info.add_metric(list(labels.values()), 1)
        yield info
        names = [channel.name for channel in summary.channels]
        for stat in (*_scores(summary), *self.stats):
            yield _family(stat, names)
        if summary.links:
            yield from self._links(names)
        about = "1 for the channel that a link is pinned to. Without links, link is empty."
        pinned = GaugeMetricFamily("cradio_link_pinned", about, labels=["link", "channel"])
        for pin in summary.pinned.items():
            pinned.add_metric(pin, 1)
        yield pinned
        bounds = map(floatToGoString, self.lateness.bounds)
        yield HistogramMetricFamily(
            "cradio_slot_lateness_seconds",
            "How long after its deadline a slot began.",
            buckets=list(zip(bounds, accumulate(self.lateness.counts), strict=True)),
            sum_value=self.lateness.total,
        )

    def _links(self, names: Sequence[str]) -> Iterator[Metric]:
        links = self.summary.links
        for name, key, about in _LINK_COUNTERS:
            values = {link.name: getattr(link, key) or 0 for link in links}
            yield _family(Stat(f"link_{name}_total", about, values, "link"), names)
        labels = ["link", "channel"]
        tuned = GaugeMetricFamily("cradio_link_channel", "1 for a link's channel.", labels=labels)
        shown = len(links) * len(names) <= _MOST_PAIRS
        for link in links:
            for name in names if shown else filter(None, [link.channel]):
                tuned.add_metric([link.name, name], name == link.channel)
        yield tuned
        about = "The share of its packets that a link has lately delivered on a channel."
        ratio = GaugeMetricFamily("cradio_link_delivery_ratio", about, labels=labels)
        if self.delivery is not None:
            for link, row in zip(links, self.delivery, strict=True):
                for channel in np.flatnonzero(~np.isnan(row)).tolist():
                    if shown or names[channel] == link.channel:
                        ratio.add_metric([link.name, names[channel]], row[channel])
        yield ratio


def _scores(run: Summary) -> list[Stat]:
    def each(field: str) -> list[float]:
        values = (getattr(channel, field) for channel in run.channels)
        return [math.nan if value is None else value for value in values]

    in_use, silent, blocked = run.in_use, set(run.silent), set(run.blocked)
    return [
        Stat("slots_total", "Slots, missed ones included.", run.slots),
        Stat("missed_slots_total", "Slots with no observation.", run.missed_by_reason, "reason"),
        Stat("reward_total", "Reward of the observed slots.", run.reward),
        Stat("regret", "Reward lost to the best channel.", {run.regret_basis: run.regret}, "basis"),
        Stat("throughput_bytes_total", "What the idle slots could carry.", run.throughput_bytes),
        Stat("switches_total", "Changes of channel.", run.switches),
        Stat("source_up", "1 while the source can give observations.", run.source_up),
        Stat("deaf", "1 while no slot has been observed for slot.deaf_after.", run.deaf),
        Stat(
            "channel_silent",
            "1 for a channel that is set aside, as it is not heard.",
            [channel.name in silent for channel in run.channels],
        ),
        Stat(
            "channel_blocked",
            "1 for a channel that an operator has blocked.",
            [channel.name in blocked for channel in run.channels],
        ),
        Stat("phase", "1 for the policy's present phase.", {run.phase: 1}, "phase"),
        Stat(
            "current_channel",
            "1 for a channel in use, 0 for the others.",
            [channel.name in in_use for channel in run.channels],
        ),
        Stat("channel_selected_total", "Observed slots on the channel.", each("selected")),
        Stat("channel_idle_total", "Idle slots on the channel.", each("idle")),
        Stat("channel_missed_total", "Missed slots on the channel.", each("missed")),
        Stat("channel_idle_ratio", "Idle share of its observed slots.", each("idle_share")),
        Stat("channel_p01", "Observed chance that a busy slot is followed by idle.", each("p01")),
        Stat("channel_p10", "Observed chance that an idle slot is followed by busy.", each("p10")),
        Stat("channel_center_hertz", "The channel's centre frequency.", each("center_hz")),
    ]


def _family(stat: Stat, channel_names: Sequence[str]) -> Metric:
    samples: Iterable[tuple[list[str], float]]
    labels = [stat.label]
    if isinstance(stat.value, Mapping):
        samples = (([key], value) for key, value in stat.value.items())
    elif isinstance(stat.value, Iterable):
        samples = (([name], value) for name, value in zip(channel_names, stat.value, strict=True))
    else:
        labels, samples = [], [([], stat.value)]
    kind = CounterMetricFamily if stat.name.endswith("_total") else GaugeMetricFamily
    family = kind(f"cradio_{stat.name}", stat.help, labels=labels)
    for label_values, value in samples:
        if not math.isnan(value):
            family.add_metric(label_values, float(value))
    return family
