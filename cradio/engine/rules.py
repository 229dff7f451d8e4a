"""Enforces `[[rules]]`: hold-off, duty cycle and the end of a permit.

Times are on the engine's steady clock, so a step of the wall clock earns no airtime. Only a permit
ends by the wall clock, and a step back does not lengthen it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Final, Self

import numpy as np

from cradio.engine.airtime import AirtimeAccount, Bin
from cradio.engine.setup import Now, Rule, Setup
from cradio.errors import InputError, unknown
from cradio.links.assignment import Spans
from cradio.links.ledger import LATEST
from cradio.scoring.summary import RuleStatus
from cradio.slot.arrays import Mask
from cradio.slot.channels import Channel, States
from cradio.slot.reindexing import Reindexing
from cradio.slot.spectrum import Spectrum

HOLD_OFF: Final = "hold_off"
DUTY_CYCLE: Final = "duty_cycle"
EXPIRED: Final = "expired"
_SHORTEST_GRANT = 0.1  # of a slot or of the allowance; a smaller remainder is not worth a grant
_ROUNDING = 1e-9


@dataclass(slots=True)
class _DutyCycle:
    rule: Rule
    covers: Mask
    accounts: list[AirtimeAccount]
    """By link."""
    shortest_grant: float

    def is_spent(self, link: int, now: Now) -> bool:
        return self.accounts[link].left(now.steady) < self.shortest_grant


@dataclass(slots=True)
class _Booking:
    channel: int | None
    """None if a reload has removed it."""
    end: float
    seconds: float
    bins: list[tuple[AirtimeAccount, Bin]]
    """Where it was booked. After a reload that is not known, and nothing is given back."""
    acknowledged: bool = False


class Rules:
    def __init__(self, setup: Setup, spectrum: Spectrum) -> None:
        self._rules, self._channels = setup.rules, spectrum.channels
        self._links = [link.name for link in setup.links] or [""]
        self._covers = [
            _covered(rule, number, self._channels) for number, rule in enumerate(setup.rules)
        ]
        count = len(self._channels)
        self._hold_off, self._permit_end = np.zeros(count), np.full(count, math.inf)
        self._duty_cycles: list[_DutyCycle] = []
        for rule, covers in zip(self._rules, self._covers, strict=True):
            self._hold_off[covers] = np.maximum(self._hold_off[covers], rule.hold_off)
            if rule.until is not None:
                self._permit_end[covers] = np.minimum(self._permit_end[covers], rule.until)
            if rule.duty_cycle is not None:
                accounts = [AirtimeAccount(rule.duty_cycle, rule.window) for _ in self._links]
                shortest = _SHORTEST_GRANT * min(setup.slot_seconds, accounts[0].allowance)
                self._duty_cycles.append(_DutyCycle(rule, covers, accounts, shortest))
        self.has_hold_off = bool(self._hold_off.any())
        self.has_memory = self.has_hold_off or bool(self._duty_cycles)
        """Whether they depend on the past, which must then be kept through a crash."""
        self._is_busy = np.array([*(not idle for idle in spectrum.idle), False])  # UNKNOWN is -1
        self._busy_at = np.full(count, -math.inf)
        self._bookings: list[dict[int, _Booking]] = [{} for _ in self._links]
        self._real_time = setup.real_time
        self._clock_offset = -math.inf
        """The furthest that the wall clock has been ahead of the steady clock."""

    def sensed_busy(self, channel: int, now: Now) -> None:
        self._busy_at[channel] = now.steady

    def sensed(self, states: States, now: Now) -> None:
        self._busy_at[self._is_busy[states]] = now.steady

    def _latest_unix(self, now: Now) -> float:
        if not self._real_time:  # slot time runs faster than the wall clock
            return now.unix
        self._clock_offset = max(self._clock_offset, now.unix - now.steady)
        return now.steady + self._clock_offset

    def _closed_to_all(self, now: Now) -> Mask:
        closed: Mask = self._busy_at + self._hold_off > now.steady + _ROUNDING
        closed |= self._permit_end <= self._latest_unix(now)
        return closed

    def closed_to(self, link: int, now: Now) -> Mask:
        """By channel: where a grant to this link would be refused now."""
        closed = self._closed_to_all(now)
        for duty in self._duty_cycles:
            if duty.is_spent(link, now):
                closed |= duty.covers
        return closed

    def ruled_out(self, now: Now) -> Mask | None:
        """By link and channel: where a grant would be refused now. None if that is nowhere."""
        closed = self._closed_to_all(now)
        spent = [
            (link, duty.covers)
            for duty in self._duty_cycles
            for link in range(len(self._links))
            if duty.is_spent(link, now)
        ]
        if not (spent or closed.any()):
            return None
        mask = np.tile(closed, (len(self._links), 1))
        for link, covers in spent:
            mask[link] |= covers
        return mask

    def limit(self, link: int, channel: int, delay: float, now: Now) -> tuple[float, str]:
        """The longest airtime of a grant that starts after `delay`; if that is 0, the cause."""
        longest = self._permit_end.item(channel) - self._latest_unix(now) - delay
        if longest <= 0:
            return 0.0, EXPIRED
        if self._busy_at.item(channel) + self._hold_off.item(channel) > now.steady + _ROUNDING:
            return 0.0, HOLD_OFF
        for duty in self._duty_cycles:
            if duty.covers.item(channel):
                if duty.is_spent(link, now):
                    return 0.0, DUTY_CYCLE
                longest = min(longest, duty.accounts[link].left(now.steady))
        return longest, ""

    def _book(
        self, link: int, channel: int | None, end: float, seconds: float
    ) -> list[tuple[AirtimeAccount, Bin]]:
        return [
            (duty.accounts[link], duty.accounts[link].book(end, seconds))
            for duty in self._duty_cycles
            if channel is None or duty.covers.item(channel)
        ]

    def granted(self, slot: int, link: int, channel: int, end: float, seconds: float) -> None:
        if bins := self._book(link, channel, end, seconds):
            bookings = self._bookings[link]
            bookings[slot] = _Booking(channel, end, seconds, bins)
            if len(bookings) > LATEST + 2:
                del bookings[next(iter(bookings))]

    def acknowledged(self, slot: int, link: int, airtime: float) -> None:
        """The airtime replaces the time granted. A second report can only raise it."""
        if not (booking := self._bookings[link].get(slot)):
            return
        if (excess := airtime - booking.seconds) > 0:
            self._book(link, booking.channel, booking.end + excess, excess)
            booking.seconds = airtime
        elif booking.bins and not booking.acknowledged:
            for account, booked in booking.bins:
                account.correct(booked, excess)
            booking.seconds = airtime
        booking.acknowledged = True

    def status(self, now: Now) -> list[RuleStatus]:
        accounts = {id(duty.covers): duty.accounts for duty in self._duty_cycles}
        statuses = []
        for rule, covers in zip(self._rules, self._covers, strict=True):
            waits = self._busy_at + rule.hold_off - now.steady
            held_off = np.flatnonzero(covers & (waits > _ROUNDING)).tolist()
            by_link = zip(self._links, accounts.get(id(covers), ()), strict=False)
            permit_left = None if rule.until is None else rule.until - self._latest_unix(now)
            statuses.append(
                RuleStatus(
                    channels=list(rule.channels),
                    hold_off=rule.hold_off or None,
                    duty_cycle=rule.duty_cycle,
                    window=None if rule.duty_cycle is None else rule.window,
                    until=rule.until,
                    hold_off_left={
                        self._channels[each].name: waits.item(each) for each in held_off
                    },
                    airtime_left={name: account.left(now.steady) for name, account in by_link},
                    permit_left=permit_left and max(permit_left, 0.0),
                )
            )
        return statuses

    # Restarts and reloads

    def snapshot(self, now: Now) -> dict[str, Any]:
        """Times are given as ages, and channels as indices into the caller's list of them."""
        ages = now.steady - self._busy_at
        return {
            "busy_ago": [[c, ages.item(c)] for c in np.flatnonzero(ages < math.inf).tolist()],
            "duty_cycles": [
                {
                    "channels": np.flatnonzero(duty.covers).tolist(),
                    "window": duty.rule.window,
                    "links": {
                        name: account.history(now.steady)
                        for name, account in zip(self._links, duty.accounts, strict=True)
                    },
                }
                for duty in self._duty_cycles
            ],
        }

    def restore(
        self, snapshot: Mapping[str, Any], before: Sequence[Channel], taken_at: float
    ) -> None:
        """Take over the past of other rules, channels and links, erring towards silence.

        An earlier channel that was changed or removed hands its past to every channel that has its
        name or any of its frequencies.
        """
        spans = Spans([*self._channels, *before])
        names = np.array([each.name for each in self._channels])

        def successors(old: int) -> Mask:
            inherits: Mask = names == before[old].name
            if before[old] not in kept:
                inherits |= spans.touching(len(names) + old)[: len(names)]
            return inherits

        kept = {Channel(each.name, each.center_hz, each.width_hz) for each in self._channels}
        for old, age in snapshot["busy_ago"]:
            covered = successors(old)
            self._busy_at[covered] = np.maximum(self._busy_at[covered], taken_at - age)
        earlier = snapshot["duty_cycles"]
        heirs = {old: successors(old) for each in earlier for old in each["channels"]}
        for duty in self._duty_cycles:
            wanted = {
                old
                for old, now_covers in heirs.items()
                if not duty.rule.channels or (now_covers & duty.covers).any()
            }
            sources = _predecessors(wanted, duty.rule.window, earlier)
            for name, account in zip(self._links, duty.accounts, strict=True):
                bins = [row for each in sources for row in self._history(name, each["links"])]
                account.restore(bins, taken_at)

    def _history(self, name: str, histories: Mapping[str, list[list[float]]]) -> list[list[float]]:
        """A new link may be an old one renamed, so it takes the fullest account of those gone."""
        if name in histories:
            return histories[name]
        gone = [bins for old, bins in histories.items() if old not in self._links]
        return max(gone, key=lambda bins: sum(seconds for _, seconds in bins), default=[])

    def adopt(self, former: Self, channels: Reindexing, links: Reindexing) -> None:
        """In a reload, take over what no snapshot holds."""
        self._clock_offset = former._clock_offset
        for old, new in links.to.items():
            self._bookings[new] = {
                slot: replace(booking, channel=channels.index(booking.channel), bins=[])
                for slot, booking in former._bookings[old].items()
            }

    def assume_worst(self, seconds: float, end: float, now: Now) -> None:
        """After a crash: every link was granted that many seconds, and every channel was busy."""
        self._busy_at = np.maximum(self._busy_at, max(end, now.steady))
        for duty in self._duty_cycles:
            for account in duty.accounts:
                account.book(end, min(seconds, account.allowance))


def _predecessors(
    wanted: set[int], window: float, earlier: Sequence[Mapping[str, Any]]
) -> list[Mapping[str, Any]]:
    """The earlier duty cycles that together hold the airtime on the `wanted` earlier channels.

    Of several on the same channels, that with the shortest window that covers this one's is the
    most exact. One that covers all of this one's channels has all of its airtime.
    """

    def misfit(duty: Mapping[str, Any]) -> tuple[float, int, float]:
        other_channels = len(wanted.symmetric_difference(duty["channels"]))
        return max(window - duty["window"], 0.0), other_channels, duty["window"]

    chosen, missing = [], set(wanted)
    for each in sorted(earlier, key=misfit):
        if missing.intersection(each["channels"]):
            chosen.append(each)
            missing.difference_update(each["channels"])
    return chosen


def _covered(rule: Rule, index: int, channels: Sequence[Channel]) -> Mask:
    names = [channel.name for channel in channels]
    for name in set(rule.channels).difference(names):
        raise InputError(f"rule {index + 1}: {unknown('channel', name, names)}")
    return np.isin(names, rule.channels) if rule.channels else np.ones(len(names), np.bool_)
