"""Channel plans: ranges, centre/width pairs and presets, and the even split used without one."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import Final

from cradio.errors import InputError, unknown
from cradio.settings.units import format_si, parse_frequency
from cradio.slot.channels import MAX_CHANNELS, Channel, check_channels
from cradio.traces.reading import Band, Request, listed

DEFAULT_CHANNELS: Final = 8


def _numbered(
    numbers: Iterable[int], zero_mhz: float, step_mhz: float, width_mhz: float
) -> tuple[Channel, ...]:
    return tuple(
        Channel(f"ch{n}", float(round((zero_mhz + n * step_mhz) * 1e6)), width_mhz * 1e6)
        for n in numbers
    )


_WIFI_5 = [*range(36, 65, 4), *range(100, 145, 4), *range(149, 166, 4)]
PRESETS: Final = {
    "wifi-2.4": _numbered(range(1, 14), 2407, 5, 20),
    "wifi-2.4-1-6-11": _numbered((1, 6, 11), 2407, 5, 20),
    "wifi-5": _numbered(_WIFI_5, 5000, 5, 20),
    "wifi-6ghz": _numbered(range(1, 234, 4), 5950, 5, 20),
    "802.15.4": _numbered(range(11, 27), 2350, 5, 2),
    "802.15.4-915": _numbered(range(1, 11), 904, 2, 1.2),
    "ble": _numbered([37], 2402, 0, 2)
    + _numbered(range(11), 2404, 2, 2)
    + _numbered([38], 2426, 0, 2)
    + _numbered(range(11, 37), 2406, 2, 2)
    + _numbered([39], 2480, 0, 2),
    "ism-433": _numbered(range(1, 70), 433.05, 0.025, 0.025),
    "ism-868": _numbered(range(1, 36), 862.9, 0.2, 0.2),
    "ism-915": _numbered(range(1, 27), 901.5, 1, 1),
    "ism-2.4": _numbered(range(1, 21), 2397.5, 5, 5),
    "ism-5.8": _numbered(range(1, 31), 5722.5, 5, 5),
    "pmr446": _numbered(range(1, 17), 445.99375, 0.0125, 0.0125),
}
_ALIASES = {"wifi": "wifi-2.4", "zigbee": "802.15.4", "ieee802.15.4": "802.15.4"}


def items_of(channels: Sequence[str]) -> list[str]:
    return [item.strip() for text in channels for item in text.split(",") if item.strip()]


def _preset(item: str) -> tuple[Channel, ...] | None:
    def plain(name: str) -> str:
        return re.sub(r"[-_ ]|[gm]hz$|g$", "", name.lower())

    name = _ALIASES.get(plain(item), item)
    return next((plan for key, plan in PRESETS.items() if plain(key) == plain(name)), None)


def is_plan(item: str) -> bool:
    """Whether an item of `--channels` gives frequencies, rather than a column's name."""
    return _preset(item) is not None or bool(re.match(r"[-+]?[\d.][^:/]*[:/]\s*[-+]?[\d.]", item))


def _signed(text: str) -> float:
    text = text.strip()
    return -parse_frequency(text[1:]) if text.startswith("-") else parse_frequency(text)


def _at(center_hz: float, width_hz: float) -> Channel:
    return Channel(format_si(center_hz, "Hz", 12), center_hz, width_hz)


def _parse_item(item: str) -> list[Channel]:
    if not is_plan(item):
        raise InputError(
            f"{unknown('channel plan', item, PRESETS)} (or give start:stop:width, as in "
            "2400M:2480M:5M, or centre/width, as in 433.1M/200k)"
        )
    parts = item.split(":" if ":" in item else "/")
    if len(parts) != (3 if ":" in item else 2):
        raise InputError(f"the channels {item!r} are neither start:stop:width nor centre/width")
    *places, width = map(_signed, parts)
    if not 0 < width < 1e13 or max(map(abs, places)) > 1e13:
        raise InputError(f"the channels {item!r} need a width above 0, and must be below 10 THz")
    if len(places) == 1:
        return [_at(places[0], width)]
    start, stop = places
    count = (stop - start) / width + 1e-6
    if not 1 <= count < MAX_CHANNELS + 1:
        raise InputError(
            f"the range {item!r} holds {max(0, count - 1e-6):,.6g} channels, not from 1 to "
            f"{MAX_CHANNELS}; check its order (start:stop:width) and that each part has its unit"
        )
    return [_at(start + (n + 0.5) * width, width) for n in range(math.floor(count))]


def parse_plan(items: Sequence[str]) -> tuple[Channel, ...]:
    """Where presets are mixed with anything else, their names tell the channels apart."""
    channels: list[Channel] = []
    for item in items:
        if preset := _preset(item):
            prefix = f"{item} " if len(items) > 1 else ""
            channels += [replace(each, name=prefix + each.name) for each in preset]
        else:
            channels += _parse_item(item)
        if len(channels) > MAX_CHANNELS:
            break
    check_channels(channels)
    return tuple(channels)


def merged(bands: Iterable[Band], *, gaps: bool = True) -> list[Band]:
    """Sorts bands and joins those that meet or, with `gaps`, that lie close for their width."""
    joined: list[Band] = []
    for low, high in sorted(bands):
        if joined and low - joined[-1][1] <= gaps * (high - low) / 2:
            joined[-1] = (joined[-1][0], max(high, joined[-1][1]))
        else:
            joined.append((low, high))
    return joined


def describe(band: Band) -> str:
    return f"{format_si(band[0], 'Hz')} to {format_si(band[1], 'Hz')}"


def edges(channel: Channel) -> Band:
    if channel.center_hz is None or not channel.width_hz:
        raise InputError(
            f"the channel {channel.name!r} cannot be found in this recording by its name alone; "
            "give it a center and a width"
        )
    return channel.center_hz - channel.width_hz / 2, channel.center_hz + channel.width_hz / 2


def choose_plan(request: Request, bands: Sequence[Band], bin_hz: float) -> tuple[Channel, ...]:
    """The channels to measure in a recording that covers `bands` in bins of `bin_hz`."""
    items = items_of(request.options.channels)
    if not items:
        return tuple(request.plan) or _split(request, bands, bin_hz)
    channels = parse_plan(items)
    if all(_preset(item) for item in items):
        inside = [each for each in channels if overlap(each, bands) > 0.5]
        if not inside:
            span = describe((bands[0][0], bands[-1][1]))
            raise InputError(f"no channel of {listed(items)} lies in the recording's {span}")
        left_out = len(channels) - len(inside)
        request.notes.count("channels of the preset outside the recording, left out", left_out)
        channels = tuple(inside)
    return with_settings(channels, request)


def with_settings(channels: Sequence[Channel], request: Request) -> tuple[Channel, ...]:
    """`channels`, with what the `[[channels]]` of the same names add to them."""
    given = {each.name: each for each in request.plan}
    if missing := sorted(given.keys() - {each.name for each in channels}):
        raise InputError(
            f"[[channels]] names {listed(missing)}, which source.channels does not give; "
            "keep one of the two plans"
        )
    return tuple(_completed(c, given[c.name]) if c.name in given else c for c in channels)


def _completed(channel: Channel, other: Channel) -> Channel:
    """`channel`, with what it lacks taken from `other`."""
    return replace(other, **{key: x for key, x in asdict(channel).items() if x is not None})


def overlap(channel: Channel, bands: Sequence[Band]) -> float:
    """The share of the channel that the bands cover."""
    start, stop = edges(channel)
    inside = sum(max(0, min(stop, high) - max(start, low)) for low, high in bands)
    return inside / (channel.width_hz or 1)


def _split(request: Request, bands: Sequence[Band], bin_hz: float) -> tuple[Channel, ...]:
    total = sum(high - low for low, high in bands)
    channels = []
    for low, high in bands:
        share = round(DEFAULT_CHANNELS * (high - low) / total)
        count = max(1, min(share, math.floor((high - low) / bin_hz + 0.01)))
        width = (high - low) / count
        channels += [_at(low + (n + 0.5) * width, width) for n in range(count)]
    check_channels(channels)
    request.notes.add(
        f"no channel plan was given, so {describe((bands[0][0], bands[-1][1]))} was split into "
        f"{len(channels)} of {format_si(width, 'Hz', 6)}; choose your own with --channels"
    )
    return tuple(channels)
