"""Turns a run's figures into Prometheus metrics. That happens at a scrape, never in a slot."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain, product

from prometheus_client.core import GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.utils import floatToGoString

from cradio import __version__
from cradio.control.clock import Lateness
from cradio.daemon.metrics import safety, text
from cradio.scoring.summary import ChannelScores, Summary
from cradio.slot.arrays import Floats
from cradio.slot.stats import Stat

_MOST_PAIRS = 512
"""With more pairs of a link and a channel than this, only those in use have a series."""
_CHANNEL_FIGURES = (
    ("selected_total", "selected", "Observed slots on the channel."),
    ("idle_total", "idle", "Idle slots on the channel."),
    ("missed_total", "missed", "Missed slots on the channel."),
    ("idle_ratio", "idle_share", "Idle share of its observed slots."),
    ("p01", "p01", "Observed chance that a busy slot is followed by idle."),
    ("p10", "p10", "Observed chance that an idle slot is followed by busy."),
    ("center_hertz", "center_hz", "The channel's centre frequency."),
)
_LINK_COUNTERS = (
    ("grants", "granted", "Slots in which a link was allowed to send."),
    ("sent", "sent", "Packets that a link has acknowledged as sent."),
    ("delivered", "delivered", "Packets that a link has acknowledged as delivered."),
    ("delivered_bytes", "delivered_bytes", "Bytes that a link has acknowledged as delivered."),
    ("switches", "switches", "A link's changes of channel."),
    ("missed_slots", "missed", "Slots in which a link's channel was not observed."),
    ("waiting_slots", "waited", "Slots in which other links held a link's channels."),
    ("moves", "moves", "A link's changes of channel within a slot."),
    ("rechecked_grants", "rechecked", "A link's grants whose channel has been sensed again."),
    ("busy_after_grant", "busy_after", "Those of them whose channel was then busy."),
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

    def chunks(self) -> Iterator[bytes]:
        """The text that is served, in chunks that are each quick to make."""
        summary = self.summary
        labels = {
            "node": summary.node,
            "policy": summary.policy,
            "source": self.source_kind,
            "version": __version__,
        }
        info = GaugeMetricFamily("cradio_info", "What this daemon runs.", labels=list(labels))
        info.add_metric(list(labels.values()), 1)
        yield text.whole(info)
        scores = summary.channels
        assert isinstance(scores, ChannelScores)
        labelled = [*map(text.escaped, scores.names)]
        for stat in chain(
            _scores(summary, scores), safety.stats(summary, scores.names), self.stats
        ):
            yield from _family(stat, labelled)
        if summary.rules:
            yield from safety.airtime_left(summary)
        if summary.links:
            yield from self._links(scores.names)
        yield from text.by_link_and(
            "channel",
            "link_pinned",
            "1 for the channel that a link is pinned to. Without links, link is empty.",
            ((link, channel, 1) for link, channel in summary.pinned.items()),
        )
        bounds = map(floatToGoString, self.lateness.bounds)
        lateness = HistogramMetricFamily(
            "cradio_slot_lateness_seconds",
            "How long after its deadline a slot began.",
            buckets=list(zip(bounds, accumulate(self.lateness.counts), strict=True)),
            sum_value=self.lateness.total,
        )
        yield text.whole(lateness)

    def _links(self, names: Sequence[str]) -> Iterator[bytes]:
        links = self.summary.links
        for name, key, about in _LINK_COUNTERS:
            values = {link.name: getattr(link, key) or 0 for link in links}
            yield from _family(Stat(f"link_{name}_total", about, values, "link"), ())
        harm = {link.name: link.harm for link in links if link.harm is not None}
        about = "The share of a link's grants after which that channel was next sensed busy."
        yield from _family(Stat("link_harm_ratio", about, harm, "link"), ())
        if len(links) * len(names) <= _MOST_PAIRS:
            pairs = list(product(range(len(links)), range(len(names))))
        else:
            places = {name: place for place, name in enumerate(names)}
            pairs = [(n, places[link.channel]) for n, link in enumerate(links) if link.channel]
        tuned = ((links[n].name, names[c], names[c] == links[n].channel) for n, c in pairs)
        yield from text.by_link_and("channel", "link_channel", "1 for a link's channel.", tuned)
        assert self.delivery is not None
        yield from text.by_link_and(
            "channel",
            "link_delivery_ratio",
            "The share of its packets that a link has lately delivered on a channel.",
            ((links[n].name, names[c], self.delivery.item(n, c)) for n, c in pairs),
        )


def _scores(run: Summary, scores: ChannelScores) -> Iterator[Stat]:
    def each(field: str) -> list[float]:
        values: list[float] = scores.columns[field].tolist()
        return values

    def among(some: Iterable[str]) -> list[bool]:
        return [*map(set(some).__contains__, scores.names)]

    yield from [
        Stat("slots_total", "Slots, missed ones included.", run.slots),
        Stat("missed_slots_total", "Slots with no observation.", run.missed_by_reason, "reason"),
        Stat("reward_total", "Reward of the observed slots.", run.reward),
        Stat("regret", "Reward lost to the best channel.", {run.regret_basis: run.regret}, "basis"),
        Stat("throughput_bytes_total", "What the idle slots could carry.", run.throughput_bytes),
        Stat("switches_total", "Changes of channel.", run.switches),
        Stat("source_up", "1 while the source can give observations.", run.source_up),
        Stat("deaf", "1 while no slot has been observed for slot.deaf_after.", run.deaf),
    ]
    about = "1 for a channel that is set aside because it is unresponsive."
    yield Stat("channel_silent", about, among(run.silent))
    yield Stat(
        "channel_blocked", "1 for a channel that an operator has blocked.", among(run.blocked)
    )
    yield Stat("phase", "1 for the policy's present phase.", {run.phase: 1}, "phase")
    yield Stat("current_channel", "1 for a channel in use, 0 for the others.", among(run.in_use))
    for name, field, about in _CHANNEL_FIGURES:
        yield Stat(f"channel_{name}", about, each(field))


def _family(stat: Stat, channels: Sequence[str]) -> Iterator[bytes]:
    """`channels` are their names as the values of a label."""
    samples: Iterable[tuple[str, float]]
    if isinstance(stat.value, Mapping):
        samples = ((text.escaped(key), value) for key, value in stat.value.items())
    elif isinstance(stat.value, Iterable):
        samples = zip(channels, stat.value, strict=True)
    else:
        return text.family(stat.name, stat.help, None, [("", stat.value)])
    return text.family(stat.name, stat.help, stat.label, samples)
