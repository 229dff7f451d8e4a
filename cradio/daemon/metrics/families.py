"""Turns a run's figures into Prometheus metrics. That happens at a scrape, never in a slot."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.utils import floatToGoString

from cradio import __version__
from cradio.control.controller import Lateness
from cradio.scoring.summary import Summary
from cradio.slot.stats import Stat


@dataclass(frozen=True, slots=True)
class Scrape:
    """Figures that were all taken between the same two slots."""

    summary: Summary
    source_kind: str
    lateness: Lateness
    stats: Sequence[Stat]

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
        bounds = map(floatToGoString, self.lateness.bounds)
        yield HistogramMetricFamily(
            "cradio_slot_lateness_seconds",
            "How long after its deadline a slot began.",
            buckets=list(zip(bounds, accumulate(self.lateness.counts), strict=True)),
            sum_value=self.lateness.total,
        )


def _scores(run: Summary) -> list[Stat]:
    def each(field: str) -> list[float]:
        values = (getattr(channel, field) for channel in run.channels)
        return [math.nan if value is None else value for value in values]

    return [
        Stat("slots_total", "Slots, missed ones included.", run.slots),
        Stat("missed_slots_total", "Slots with no observation.", run.missed_by_reason, "reason"),
        Stat("reward_total", "Reward of the observed slots.", run.reward),
        Stat("regret", "Reward lost to the best channel.", {run.regret_basis: run.regret}, "basis"),
        Stat("throughput_bytes_total", "What the idle slots could carry.", run.throughput_bytes),
        Stat("switches_total", "Changes of channel.", run.switches),
        Stat("source_up", "1 while the source can give observations.", run.source_up),
        Stat("phase", "1 for the policy's present phase.", {run.phase: 1}, "phase"),
        Stat(
            "current_channel",
            "1 for the channel in use, 0 for the others.",
            [channel.name == run.channel for channel in run.channels],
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
