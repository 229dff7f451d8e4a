"""Draws a node's settings, and edits them as an operator would.

Channels, links and rules each have an `id` that the node never sees. It lets the checker follow
them through a change of name. A channel that is given other frequencies is another channel.
"""

import itertools
from dataclasses import dataclass, replace

POLICIES = (
    *("asr", "dsee", "fixed", "forecast", "markov", "random"),
    *("rca", "reactive", "survey", "thompson", "ucb1"),
)
SLOT_SECONDS = 0.01, 0.05, 0.2, 0.25, 0.5, 0.5, 1.0, 1.5, 4.0, 15.0
EPOCH = 1_800_000_000.0
"""The true Unix time at which each simulation begins."""
_SPACING_HZ = 200e3


@dataclass(frozen=True)
class Channel:
    id: int
    name: str
    center_hz: float
    width_hz: float

    def overlaps(self, other):
        return abs(self.center_hz - other.center_hz) < (self.width_hz + other.width_hz) / 2


@dataclass(frozen=True)
class Link:
    id: int
    name: str
    channels: tuple[int, ...] = ()
    dwell: float = 0.0
    retune: float | None = None

    def may_use(self, channel):
        return not self.channels or channel.id in self.channels


@dataclass(frozen=True)
class Rule:
    id: int
    channels: tuple[int, ...] = ()
    hold_off: float = 0.0
    duty_cycle: float | None = None
    window: float = 3600.0
    until: float | None = None

    def covers(self, channel_id):
        return not self.channels or channel_id in self.channels


@dataclass(frozen=True)
class Sensor:
    """A sensor in the lab. One without a name was written for 0.2.0, and sends no run or time."""

    name: str | None
    listed: bool = False
    required: bool = False
    half: int | None = None
    """If given, it covers only the channels whose id leaves this remainder when halved."""
    link: int | None = None
    """The id of the link at whose receiver it stands."""

    def covers(self, channel):
        return self.half is None or channel.id % 2 == self.half


@dataclass(frozen=True)
class Settings:
    policy: str
    mode: str
    slot: float
    quiet: float
    switch_cost: int
    max_age: float
    checkpoint: bool
    sensors: tuple[Sensor, ...]
    channels: tuple[Channel, ...] = ()
    links: tuple[Link, ...] = ()
    rules: tuple[Rule, ...] = ()

    def listed(self):
        """A sensor is left out of the list while its channels or its link are gone."""
        links = {None, *(each.id for each in self.links)}
        return [
            each
            for each in self.sensors
            if each.listed and each.link in links and any(map(each.covers, self.channels))
        ]

    def __str__(self):
        head = (
            f"{self.policy}, {self.mode} mode, slot {self.slot:g} s, quiet {self.quiet:g} s, "
            f"switch cost {self.switch_cost}, max_age {self.max_age:g} s, "
            f"{'a' if self.checkpoint else 'no'} checkpoint"
        )
        parts = *self.channels, *self.links, *self.rules, *self.sensors
        return "\n".join([head, *(f"{'':16}{each}" for each in parts)])


class Editor:
    def __init__(self, rng, clock):
        """`clock` gives the true time."""
        self._rng, self._clock, self._ids = rng, clock, itertools.count(1)
        self._widths = (125e3, 125e3, 300e3, 500e3) if rng.random() < 0.5 else (125e3,)
        self._usual_slot = rng.choice(SLOT_SECONDS)
        self.focus = rng.choice((None, None, None, None, "overlaps", "rivals", "airtime"))
        """Some seeds draw the kind of node that a rare situation needs."""
        if self.focus == "overlaps":
            self._widths = 125e3, 300e3, 300e3
        elif self.focus == "airtime":
            self._usual_slot = rng.choice((0.05, 0.2, 0.5))

    def draw(self):
        rng, slot = self._rng, self._usual_slot
        settings = Settings(
            policy=rng.choice(POLICIES),
            mode=rng.choice(("request", "stream")),
            slot=slot,
            quiet=rng.choice((0, 0, 0.1, 0.2)) * slot,
            switch_cost=rng.choice((0, 0, 0, 0, 1)),
            max_age=rng.choice((0.5, 2, 6)) * slot,
            checkpoint=rng.random() < 0.5,
            sensors=(),
        )
        for _ in range(rng.randint(2, 6)):
            settings = self._add_channel(settings)
        for _ in range(rng.choice((1, 1, 2, 2, 3, 4))):
            settings = self._add_link(settings)
        for _ in range(rng.choice((0, 1, 1, 2, 3))):
            settings = self._add_rule(settings)
        settings = replace(settings, sensors=self._sensors(settings))
        return getattr(self, f"_focus_on_{self.focus}")(settings) if self.focus else settings

    def _focus_on_overlaps(self, settings):
        """Links that move among overlapping channels, each by a sensor at its own receiver."""
        while len(settings.channels) < 6:
            settings = self._add_channel(settings)
        while len(settings.links) < 3:
            settings = self._add_link(settings)
        dwell = self._rng.choice((0, 0, 6)) * settings.slot
        links = tuple(Link(each.id, each.name, (), dwell, 0.0) for each in settings.links[:3])
        sensors = tuple(Sensor(f"at {each.name}", True, True, link=each.id) for each in links)
        sensors = Sensor("roof", True, False), *sensors[:2]
        return replace(settings, links=links, sensors=sensors, rules=(), switch_cost=0)

    def _focus_on_rivals(self, settings):
        """Unlisted sensors whose reports stand for several slots."""
        sensors, max_age = (Sensor("roof"), Sensor("desk")), 6 * settings.slot
        return replace(settings, mode="stream", sensors=sensors, max_age=max_age, rules=())

    def _focus_on_airtime(self, settings):
        """A duty cycle on every channel, whose allowance lasts for several slots, and others."""
        window = self._rng.choice((10, 20)) * settings.slot
        rule = Rule(next(self._ids), duty_cycle=0.3, window=window)
        rules = rule, *(self._new_rule(settings, next(self._ids), ["duty_cycle"]) for _ in range(2))
        rules = rules[: self._rng.choice((1, 1, 2, 3))]
        return replace(settings, rules=rules, sensors=(Sensor("roof"),), switch_cost=0)

    def _sensors(self, settings):
        rng = self._rng
        if rng.random() < 0.45:
            names = [("roof",), (None,), ("roof", "desk"), ("roof", None)]
            if settings.mode == "request":  # in a stream, nothing tells two unnamed sensors apart
                names.append((None, None))
            return tuple(map(Sensor, rng.choice(names)))
        sensors = [Sensor("roof", True, rng.random() < 0.8)]
        if rng.random() < 0.25:
            sensors = [Sensor("even", True, True, half=0), Sensor("odd", True, True, half=1)]
        more = (
            Sensor("desk", True, rng.random() < 0.6, half=rng.choice((None, 0, 1))),
            Sensor("receiver", True, rng.random() < 0.8, link=rng.choice(settings.links).id),
            Sensor(rng.choice(("stray", None))),
        )
        return (*sensors, *rng.sample(more, rng.choice((0, 1, 1, 2))))

    def edit(self, settings):
        """Returns what kind of thing was changed, and the new settings."""
        kinds = {
            "slot": [self._change_slot],
            "channels": [
                self._add_channel,
                self._remove_channel,
                self.rename_channel,
                self._retune_channel,
                self.widen_channel,
                self._shuffle_channels,
            ],
            "links": [self._add_link, self._remove_link, self._rename_link, self._change_link],
            "rules": [self._add_rule, self._remove_rule, self._change_rule, self._change_rule],
        }
        while True:
            kind = self._rng.choice(list(kinds))
            if (edited := self._rng.choice(kinds[kind])(settings)) and edited != settings:
                return kind, edited

    def _change_slot(self, settings):
        slot = self._usual_slot * self._rng.choice((0.25, 1, 3))
        scale = slot / settings.slot
        links = tuple(replace(e, retune=e.retune and e.retune * scale) for e in settings.links)
        return replace(settings, slot=slot, quiet=settings.quiet * scale, links=links)

    def _some_channels(self, settings, chance):
        if self._rng.random() >= chance:
            return ()
        ids = [each.id for each in settings.channels]
        return tuple(sorted(self._rng.sample(ids, self._rng.randint(1, len(ids)))))

    # Channels

    def _new_channel(self, settings, name=None):
        taken, number = {each.center_hz for each in settings.channels}, next(self._ids)
        free = [hz for n in range(8) if (hz := 868e6 + n * _SPACING_HZ) not in taken]
        center_hz, width_hz = self._rng.choice(free), self._rng.choice(self._widths)
        return Channel(number, name or f"ch{number}", center_hz, width_hz)

    def _add_channel(self, settings):
        if len(settings.channels) >= 7:
            return None
        return replace(settings, channels=(*settings.channels, self._new_channel(settings)))

    def _remove_channel(self, settings):
        if len(settings.channels) <= 2:
            return None
        return _with_channel(settings, self._rng.choice(settings.channels), None)

    def rename_channel(self, settings, old=None):
        old = old or self._rng.choice(settings.channels)
        return _with_channel(settings, old, replace(old, name=f"ch{next(self._ids)}"))

    def _retune_channel(self, settings):
        old = self._rng.choice(settings.channels)
        return _with_channel(settings, old, self._new_channel(settings, old.name))

    def widen_channel(self, settings):
        old = self._rng.choice(settings.channels)
        return _with_channel(
            settings,
            old,
            replace(old, id=next(self._ids), width_hz=self._rng.choice((125e3, 700e3))),
        )

    def _shuffle_channels(self, settings):
        channels = settings.channels
        return replace(settings, channels=tuple(self._rng.sample(channels, len(channels))))

    # Links

    def _new_link(self, settings, number, name):
        rng, slot = self._rng, settings.slot
        dwell = rng.choice((0, 0, 0, 1, 2.5, 6)) * slot
        retune = rng.choice((None, None, 0.0, 0.05 * slot, 0.3 * slot))
        return Link(number, name, self._some_channels(settings, 0.3), dwell, retune)

    def _add_link(self, settings):
        if len(settings.links) >= 4:
            return None
        number = next(self._ids)
        links = [*settings.links, self._new_link(settings, number, f"link{number}")]
        self._rng.shuffle(links)
        return replace(settings, links=tuple(links))

    def _remove_link(self, settings):
        links = _swapped(settings.links, self._rng.choice(settings.links), None)
        return links and replace(settings, links=links)

    def _rename_link(self, settings):
        old = self._rng.choice(settings.links)
        new = replace(old, name=f"link{next(self._ids)}")
        return replace(settings, links=_swapped(settings.links, old, new))

    def _change_link(self, settings):
        old = self._rng.choice(settings.links)
        new = self._new_link(settings, old.id, old.name)
        return replace(settings, links=_swapped(settings.links, old, new))

    # Rules

    def _new_rule(self, settings, number, kinds):
        rng, slot = self._rng, settings.slot
        rule = Rule(number, self._some_channels(settings, 0.5))
        if "hold_off" in kinds:
            rule = replace(rule, hold_off=rng.choice((0.7, 1.5, 4, 12)) * slot)
        if "duty_cycle" in kinds:
            duty_cycle, window = rng.choice((0.03, 0.1, 0.3)), rng.choice((5, 15, 40)) * slot
            rule = replace(rule, duty_cycle=duty_cycle, window=window)
        if "until" in kinds:
            rule = replace(rule, until=EPOCH + self._clock() + rng.uniform(5, 50) * slot)
        return rule

    def _add_rule(self, settings):
        if len(settings.rules) >= 3:
            return None
        kinds = self._rng.choices(("hold_off", "duty_cycle", "until"), (4, 5, 2), k=2)
        rule = self._new_rule(settings, next(self._ids), kinds[: self._rng.choice((1, 1, 2))])
        return replace(settings, rules=(*settings.rules, rule))

    def _remove_rule(self, settings):
        old = settings.rules and self._rng.choice(settings.rules)
        return old and replace(settings, rules=_swapped(settings.rules, old, None))

    def _change_rule(self, settings):
        if not settings.rules:
            return None
        old = self._rng.choice(settings.rules)
        kinds = [key for key in ("hold_off", "duty_cycle", "until") if getattr(old, key)]
        new = self._new_rule(settings, old.id, kinds)
        if self._rng.random() < 0.6:
            new = replace(new, channels=old.channels)
        return replace(settings, rules=_swapped(settings.rules, old, new))


def _swapped(items, old, new):
    """`new` takes the place of `old`. None takes it out."""
    return tuple(filter(None, (new if each == old else each for each in items)))


def _with_channel(settings, old, new):
    """A rule whose only channel is removed goes with it. Such a link may then use any channel."""

    def follow(entry):
        return replace(entry, channels=_swapped(entry.channels, old.id, new and new.id))

    return replace(
        settings,
        channels=_swapped(settings.channels, old, new),
        links=tuple(map(follow, settings.links)),
        rules=tuple(follow(rule) for rule in settings.rules if new or rule.channels != (old.id,)),
    )
