"""Line charts with confidence bands, and bar charts, as SVG, so that reports need no library."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape
from typing import NamedTuple, Self
from zlib import crc32

import numpy as np
from numpy.typing import ArrayLike

from cradio.slot.arrays import Floats

_WIDTH, _HEIGHT = 860, 400
_LEFT, _RIGHT, _TOP, _BOTTOM = 76, 620, 34, 350
_LEGEND_ROW, _LEGEND_CHARACTERS = 20, 27
_BAR_ROW = 24
# Okabe and Ito's colours, which colour-blind readers can tell apart, with grey for their yellow.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000", "#888")
_DASHES = ("none", "7 4", "2 3", "9 3 2 3")


class Line(NamedTuple):
    label: str
    y: Floats
    margin: Floats
    """Half the height of its band."""


@dataclass(frozen=True, slots=True)
class Axis:
    label: str
    low: float
    high: float
    ticks: Sequence[float]
    warp: Callable[[Floats], Floats] = np.positive

    @classmethod
    def linear(cls, label: str, low: float, high: float) -> Self:
        high = high if high - low > 1e-9 else low + 1
        power = 10 ** math.floor(math.log10((high - low) / 6))
        step = next(each * power for each in (1, 2, 5, 10) if (high - low) / (each * power) <= 7)
        counts = range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)
        return cls(label, low, high, [count * step for count in counts])

    @classmethod
    def logarithmic(cls, label: str, low: float, high: float) -> Self:
        high = max(high, 2 * low)
        return cls(label, low, high, [tick for tick in _decades(high) if tick >= low], np.log10)

    @classmethod
    def signed_logarithmic(cls, label: str, low: float, high: float) -> Self:
        """Linear near 0, and logarithmic on both sides of it."""
        high = max(high, 1)
        ticks = [*(-tick for tick in _decades(-low)), 0, *_decades(high)]
        return cls(label, low, high, ticks, lambda values: np.arcsinh(1.5 * values))

    def place(self, values: ArrayLike, start: float, end: float) -> Floats:
        low, high = self.warp(np.array([self.low, self.high], np.float64))
        shares = (self.warp(np.asarray(values, np.float64)) - low) / (high - low)
        placed: Floats = start + (end - start) * shares.clip(-1000, 1000)
        return placed


def draw(title: str, x: ArrayLike, lines: Sequence[Line], across: Axis, up: Axis) -> str:
    """One `<svg>` element, fit for a page or a file. Lines are cut off at the frame."""
    height = max(_HEIGHT, _TOP + _LEGEND_ROW * (len(lines) + 1))
    name = f"{title or up.label}: {up.label} against {across.label}"
    clip = f"frame{crc32(name.encode(errors='replace'))}"
    frame = f'x="{_LEFT}" y="{_TOP}" width="{_RIGHT - _LEFT}" height="{_BOTTOM - _TOP}"'
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {height}" role="img" '
            f'aria-label="{escape(name)}" font-family="sans-serif" font-size="13" fill="#222">',
            f'<rect width="{_WIDTH}" height="{height}" fill="#fff"/>',
            f'<text x="{_LEFT}" y="20" font-weight="bold">{escape(title)}</text>',
            *_grid(across, up),
            f'<clipPath id="{clip}"><rect {frame}/></clipPath><g clip-path="url(#{clip})">',
            *_curves(across.place(x, _LEFT, _RIGHT), lines, up),
            f'</g><rect {frame} fill="none" stroke="#888"/>',
            *_legend(lines, up),
            "</svg>\n",
        ]
    )


def draw_bars(
    bars: Sequence[tuple[str, float]], across: Axis, limit: tuple[str, float] | None
) -> str:
    """One `<svg>` element with a horizontal bar for each value, and a dashed line at `limit`."""
    left, right, bottom = 230, _WIDTH - 70, _TOP + _BAR_ROW * len(bars)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {bottom + 46}" role="img" '
        f'aria-label="{escape(across.label)}" font-family="sans-serif" font-size="13" fill="#222">',
        f'<text x="{(left + right) / 2}" y="{bottom + 40}" text-anchor="middle">'
        f"{escape(across.label)}</text>",
    ]
    for tick, x in zip(across.ticks, across.place(across.ticks, left, right), strict=True):
        parts += [
            f'<path d="M{x:.1f} {_TOP}V{bottom}" stroke="#e6e6e6"/>',
            f'<text x="{x:.1f}" y="{bottom + 18}" text-anchor="middle">{_tick(tick)}</text>',
        ]
    for row, (label, value) in enumerate(bars):
        y, end = _TOP + _BAR_ROW * row, across.place(value, left, right)
        parts += [
            f'<text x="{left - 8}" y="{y + 17}" text-anchor="end"><title>{escape(label)}</title>'
            f"{escape(_shortened(label))}</text>",
            f'<rect x="{left}" y="{y + 4}" width="{end - left:.1f}" height="{_BAR_ROW - 8}" '
            f'fill="{_COLOURS[0]}"/>',
            f'<text x="{right + 16}" y="{y + 17}">{value:.3f}</text>',
        ]
    if limit:
        x = across.place(limit[1], left, right)
        parts += [
            f'<path d="M{x:.1f} {_TOP - 6}V{bottom}" stroke="{_COLOURS[1]}" stroke-width="2" '
            'stroke-dasharray="7 4"/>',
            f'<text x="{x:.1f}" y="{_TOP - 12}" text-anchor="middle">{escape(limit[0])}</text>',
        ]
    return "\n".join([*parts, "</svg>\n"])


def _shortened(label: str) -> str:
    return label if len(label) <= _LEGEND_CHARACTERS else label[: _LEGEND_CHARACTERS - 1] + "…"


def _y(up: Axis, values: ArrayLike) -> Floats:
    return up.place(values, _BOTTOM - 8, _TOP + 8)


def _grid(across: Axis, up: Axis) -> list[str]:
    parts = []
    for tick, x in zip(across.ticks, across.place(across.ticks, _LEFT, _RIGHT), strict=True):
        parts += [
            f'<path d="M{x:.1f} {_TOP}V{_BOTTOM}" stroke="#e6e6e6"/>',
            f'<text x="{x:.1f}" y="{_BOTTOM + 18}" text-anchor="middle">{_tick(tick)}</text>',
        ]
    for tick, y in zip(up.ticks, _y(up, up.ticks), strict=True):
        parts += [
            f'<path d="M{_LEFT} {y:.1f}H{_RIGHT}" stroke="{"#e6e6e6" if tick else "#aaa"}"/>',
            f'<text x="{_LEFT - 6}" y="{y + 4:.1f}" text-anchor="end">{_tick(tick)}</text>',
        ]
    middle_x, middle_y = (_LEFT + _RIGHT) / 2, (_TOP + _BOTTOM) / 2
    return [
        *parts,
        f'<text x="{middle_x}" y="{_BOTTOM + 40}" text-anchor="middle">'
        f"{escape(across.label)}</text>",
        f'<text transform="translate(16 {middle_y}) rotate(-90)" text-anchor="middle">'
        f"{escape(up.label)}</text>",
    ]


def _curves(x: Floats, lines: Sequence[Line], up: Axis) -> list[str]:
    bands, curves = [], []
    for index, (label, y, margin) in enumerate(lines):
        if margin.any():
            outline = (
                f"{_points(x, _y(up, y + margin))} {_points(x[::-1], _y(up, y - margin)[::-1])}"
            )
            colour = _COLOURS[index % len(_COLOURS)]
            bands.append(f'<polygon points="{outline}" fill="{colour}" opacity="0.18"/>')
        curves.append(
            f'<polyline points="{_points(x, _y(up, y))}" {_stroke(index)}>'
            f"<title>{escape(label)}</title></polyline>"
        )
    return bands + curves


def _legend(lines: Sequence[Line], up: Axis) -> list[str]:
    """The entries are in the order in which the lines end, from the top."""
    parts = []
    ranked = sorted(enumerate(lines), key=lambda pair: -pair[1].y[-1])
    for row, (index, (label, values, _)) in enumerate(ranked):
        y = _TOP + 10 + row * _LEGEND_ROW
        beyond = " ↑" if values[-1] > up.high else " ↓" if values[-1] < up.low else ""
        parts += [
            f'<path d="M{_RIGHT + 14} {y}h26" {_stroke(index)}/>',
            f'<text x="{_RIGHT + 46}" y="{y + 4}"><title>{escape(label)}</title>'
            f"{escape(_shortened(label))}{beyond}</text>",
        ]
    return parts


def _stroke(index: int) -> str:
    turn, colour = divmod(index, len(_COLOURS))
    dashes = _DASHES[turn % len(_DASHES)]
    return f'fill="none" stroke="{_COLOURS[colour]}" stroke-width="2" stroke-dasharray="{dashes}"'


def _points(x: Floats, y: Floats) -> str:
    return " ".join(f"{across:.1f},{up:.1f}" for across, up in zip(x, y, strict=True))


def _decades(up_to: float) -> list[float]:
    count = math.floor(math.log10(up_to) + 1e-9) + 1 if up_to >= 1 else 0
    return [10.0**power for power in range(0, count, 1 + count // 10)]


def _tick(value: float) -> str:
    for scale, suffix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= scale:
            return f"{value / scale:g}{suffix}"
    return f"{value:g}"
