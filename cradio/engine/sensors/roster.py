"""All the sensors of a source: those that the settings list, and any others that speak."""

import math
import unicodedata
from collections.abc import Sequence
from typing import Final

import numpy as np

from cradio.engine.sensors.sensor import Environment, History, Sensor
from cradio.engine.sensors.unnamed import UNNAMED, is_unnamed
from cradio.errors import InputError, unknown
from cradio.settings.units import format_duration
from cradio.slot.arrays import Mask
from cradio.slot.channels import name_matcher
from cradio.slot.links import Link
from cradio.slot.stats import SensorHealth

MAX_UNLISTED: Final = 256
"""Any further ones count as the unnamed sensor."""


def _indices(
    chosen: Sequence[str] | None, names: Sequence[str], what: str, sensor: str
) -> frozenset[int] | None:
    if chosen is None:
        return None
    indices = {name: index for index, name in enumerate(names)}
    matched = list(map(name_matcher(names), chosen))
    for name in matched:
        if name not in indices:
            raise InputError(f"source.sensors, {sensor!r}: {unknown(what, name, names)}")
    return frozenset(indices[name] for name in matched)


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def _history_key(name: str) -> str:
    """Unnamed sensors are told apart by a guess, which must not excuse a lag or a repeat."""
    return UNNAMED if is_unnamed(name) else _key(name)


class Roster:
    """A sensor counts as failed once a message from it is overdue by `overdue_seconds`."""

    def __init__(
        self, environment: Environment, links: Sequence[Link], overdue_seconds: float, now: float
    ) -> None:
        self._environment = environment
        self._overdue_seconds = overdue_seconds
        self._shape = len(links), len(environment.channels)
        self._sensors: dict[str, Sensor] = {}
        self._histories: dict[str, History] = {}
        channel_names = [each.name for each in environment.channels]
        for entry in environment.settings.sensors:
            sensor = self._add(entry.name)
            sensor.listed, sensor.required = True, entry.required
            sensor.channels = _indices(entry.channels, channel_names, "channel", entry.name)
            sensor.links = _indices(entry.links, [each.name for each in links], "link", entry.name)
            if environment.settings.mode == "stream":
                sensor.due_since = now
        self.listed = list(self._sensors.values())
        self.has_link_sensors = any(each.links for each in self.listed)
        """Whether any sensor speaks for certain links alone."""
        if self.listed:
            self._check_coverage(links)

    def _add(self, name: str) -> Sensor:
        sensor = self._sensors[_key(name)] = Sensor(name, self._environment)
        sensor.history = self._histories.setdefault(_history_key(name), sensor.history)
        return sensor

    def _check_coverage(self, links: Sequence[Link]) -> None:
        channels = self._environment.channels
        for link, entry in enumerate(links or [Link("")]):
            scopes = [each.channels for each in self.listed if not each.links or link in each.links]
            if None in scopes:
                continue
            covered = {channels[index].name for scope in scopes for index in scope or ()}
            usable = entry.channels or [each.name for each in channels]
            if bare := [name for name in usable if name not in covered]:
                more = f" and {len(bare) - 1} more" if len(bare) > 1 else ""
                whose = f" for the link {entry.name!r}" if links else ""
                self._environment.notify(
                    "uncovered",
                    f"no listed sensor covers channel {bare[0]!r}{more}{whose}, so it will have no "
                    "data and no grant; add a sensor to [[source.sensors]]",
                )

    def find(self, name: str | None) -> Sensor:
        """The sender of a message that bears this name, or none."""
        key = _key(name or UNNAMED)
        if sensor := self._sensors.get(key):
            return sensor
        if name and len(self._sensors) >= len(self.listed) + MAX_UNLISTED:
            text = f"over {MAX_UNLISTED} unlisted sensors have spoken; give each a lasting name"
            self._environment.notify("too many", text)
            return self.find(None)
        sensor = self._add(name or UNNAMED)
        if self.listed:
            self._environment.notify(
                ("unlisted", key),
                f"{sensor.label} is not listed in [[source.sensors]]; its busy counts, but its "
                "idle earns no grant",
            )
        return sensor

    def take_over(self, former: "Roster") -> None:
        self._histories |= former._histories
        for sensor in self._sensors.values():
            sensor.history = self._histories[_history_key(sensor.name)]

    def recalibrate(self) -> None:
        """Accept every sensor's present lag."""
        for history in self._histories.values():
            history.lag_monitors.clear()

    def heard_since(self, time: float) -> bool:
        return any((each.heard_at or -math.inf) >= time for each in self._sensors.values())

    def _problem(self, sensor: Sensor, now: float) -> str | None:
        if (overdue := now - sensor.due_since) > self._overdue_seconds:
            return f"{sensor.label} has sent nothing usable for {format_duration(overdue)}"
        return sensor.fault and f"{sensor.label} {sensor.fault}"

    def why_down(self, now: float) -> str | None:
        """The problem of a required sensor, or else the fault that leaves no sensor to rely on.

        If all sensors have merely stopped sending, it is left to the node to call itself deaf.
        """
        for sensor in self.listed:
            if sensor.required and (problem := self._problem(sensor, now)):
                return problem
        relied_on = self.listed or self._sensors.values()
        speaking = [each for each in relied_on if now - each.due_since <= self._overdue_seconds]
        if speaking and all(each.fault for each in speaking):
            return self._problem(speaking[0], now)
        return None

    def unsensed(self, now: float) -> Mask | None:
        """By link and channel: where no grant is possible, as a sensor of that link has failed."""
        mask = None
        for sensor in self.listed:
            # A sensor that waits to be asked could never recover if its channels were avoided.
            avoidable = sensor.channels is None or self._environment.settings.mode == "stream"
            if sensor.links and sensor.required and avoidable and self._problem(sensor, now):
                mask = np.zeros(self._shape, np.bool_) if mask is None else mask
                mask[np.ix_([*sensor.links], [*(sensor.channels or range(self._shape[1]))])] = True
        return mask

    def health(self, now: float) -> list[SensorHealth]:
        return [
            SensorHealth(
                each.name,
                each.listed,
                each.required,
                each.heard_at is not None and not self._problem(each, now),
                None if each.heard_at is None else now - each.heard_at,
                each.lag,
                each.observations,
                each.disagreements,
            )
            for each in self._sensors.values()
        ]
