"""What a heading suggests about its column. The values decide, so a language may be missing."""

import re
import unicodedata
from collections.abc import Sequence
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple


class Role(Enum):
    UNKNOWN = auto()
    TIME = auto()
    COUNTER = auto()
    CHANNEL = auto()
    """The column gives each row's channel or frequency."""
    LEVEL = auto()
    OTHER = auto()
    """Something that is measured or noted beside the spectrum."""


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_TIME_UNITS = {
    1e-9: "ns nsec nanos nanosecond nanoseconds",
    1e-6: "us \N{GREEK SMALL LETTER MU}s usec micros microsecond microseconds",
    1e-3: "ms msec millis millisecond milliseconds",
    1.0: "s sec secs second seconds sekunde sekunden secondes segundos",
    60.0: "min minute minutes",
    3600.0: "h hour hours",
    86400.0: "day days",
}
_SECONDS = {word: scale for scale, words in _TIME_UNITS.items() for word in words.split()}
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "гц": 1.0, "кгц": 1e3, "мгц": 1e6}
_WATTS = _set("w mw uw \N{GREEK SMALL LETTER MU}w nw pw watt watts milliwatt milliwatts linear lin")
_DECIBELS = _set("db dbm dbfs dbw dbuv db\N{GREEK SMALL LETTER MU}v dbmv дб дбм")
_TIME = _set(
    "time times timestamp timestamps stamp date datetime epoch elapsed uptime utc unix t ts "
    "tsf zeit uhrzeit zeitstempel datum temps heure horodatage tiempo hora fecha tempo ora "
    "tijd tid aika czas cas zaman время дата 时间 時間 時刻 日時 时间戳 시간"
)
_OF_TIME = _set("gmt local posix since start rel relative abs absolute in of tv gps host")
_COUNTER = _set(
    "index idx slot timeslot row seq sequence number sweep scan frame sample step iteration "
    "cycle round nr no num"
)
_FREQUENCY = _set(
    "freq freqs frequency frequencies frq f fc frequenz frequence frecuencia frequenza "
    "frequencia frequentie frekvens taajuus czestotliwosc частота 频率 周波数 주파수"
)
_CHANNEL = _set(
    "channel channels variable band chan ch kanal canal canale kanaal kanava "
    "канал 信道 チャネル 채널"
)
_OF_CHANNEL = _set("center centre carrier rf rx name id no nr num number index idx in bin wifi ble")
_BUSY = _set("busy occupied occupancy belegt occupe ocupado occupato")
_LEVEL = _BUSY | _set(
    "rssi rss level levels power pwr amplitude amp ampl signal strength energy ed psd magnitude "
    "mag value state states status idle free cca pegel leistung niveau puissance nivel potencia "
    "livello potenza уровень мощность 功率 电平 spectrum spectra spectrogram waterfall"
)
# These may also name a channel, as ground_floor does.
_PERHAPS_OTHER = _set(
    "pos position location long gps gnss floor node sensor device antenna ref reference baseline"
)
_OTHER_STEMS = re.compile("latitud|longitud|altitud|temperat|noise|rausch|schwell|reflevel")
_OTHER = _PERHAPS_OTHER | _set(
    "lat lon lng alt elevation height speed heading bearing azimuth distance hdop sats satellites "
    "fix lock locked temp humidity pressure battery batt vbat voltage gain agc lna attenuation "
    "ok sync synced ack success collision episode any all limit "
    "nf threshold thresh snr sinr lqi total sum mean average avg median min max minimum "
    "maximum std stdev stddev variance count samples packets bytes errors crc valid flag flags "
    "overflow overload bandwidth bw rbw vbw span duration dwell interval year month id "
    "run trial label best chosen selected action reward tx txpower "
    "summe gesamt mittelwert somme moyenne bruit seuil suma promedio ruido "
    "umbral totale rumore итого сумма шум 合计 合計"
)
_NUMBER = re.compile(r"(?<![\d.])(\d+(?:[.,]\d+)?(?:e\+?\d\d?)?)[ _]?([kmg]?hz|[kmg]\b)?")
# Where a name can have no point, 433.125 becomes x433_125 or 433p125.
_POINT = re.compile(r"^(\D*\d{2,4})[_p](\d+\D*)$")


class Heading(NamedTuple):
    role: Role
    certain: bool
    """Whether it says nothing else, so that it needs no help from the values."""
    family: str
    """The heading with its numbers zeroed, so alike for ch11 and ch15; empty if it has none."""
    seconds: float | None
    hertz: float | None
    """The unit of time or of frequency, where it names one."""
    of_frequency: bool
    linear: bool
    decibels: bool
    busy: bool


def _folded(text: str) -> str:
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)
    letters = unicodedata.normalize("NFKD", text.lower())
    return unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", letters))


def with_numbers(headings: Sequence[str]) -> list[str]:
    """Writes letters that serve as numbers, as in "Channel A" and "Channel B", as a number."""
    parts = [re.fullmatch(r"(?i)(.{1,200}[ _.-])([a-z])", each.strip()) for each in headings]
    a, b = ({each[1] for each in parts if each and each[2] in letter} for letter in ("aA", "bB"))
    stems = a & b
    return [
        f"{found[1]}0" if found and found[1] in stems else each
        for found, each in zip(parts, headings, strict=True)
    ]


def read_heading(text: str, unit: str = "") -> Heading:
    return _read(re.sub(r"\d[\d.,]*([eE][-+]?\d+)?", "0", text[:200]), unit[:40])


@lru_cache(maxsize=1024)
def _read(text: str, unit: str) -> Heading:
    named = re.findall(r"[^\W\d_]+", _folded(text))
    words, numbered = set(named), "0" in text
    units = [*named, *re.findall(r"[^\W\d_]+", _folded(unit))]
    decibels = not _DECIBELS.isdisjoint(units)
    hertz = next((HERTZ[each] for each in units if each in HERTZ and not decibels), None)
    seconds = next((_SECONDS[each] for each in reversed(units) if each in _SECONDS), None)
    role, certain = Role.UNKNOWN, False
    others = words & _OTHER | set(filter(_OTHER_STEMS.search, words))
    if unit == "time s":  # the column's type says so
        role, certain = Role.TIME, True
    elif words in ({"unnamed"}, {"index", "level"}) or text.strip() == "#":  # as pandas heads it
        role = Role.COUNTER
    elif numbered or words <= {"min"}:
        role, certain = (Role.OTHER if others else Role.UNKNOWN), not others <= _PERHAPS_OTHER
    elif words <= _TIME | _OF_TIME | set(_SECONDS) and not words <= _OF_TIME:
        role = Role.TIME
        certain = bool(words & _TIME or "seconds" in words) and len(" ".join(named)) > 2
    elif words <= _FREQUENCY | _CHANNEL | _OF_CHANNEL | set(HERTZ) and not words <= _OF_CHANNEL:
        role, certain = Role.CHANNEL, words != {"f"}
    elif words <= _COUNTER | {"time", "id"} and words & _COUNTER:
        role, certain = Role.COUNTER, bool(words & _set("index idx slot row seq number"))
    elif others:
        role, certain = Role.OTHER, not others <= _PERHAPS_OTHER
    elif words & _LEVEL or words & (_DECIBELS | _WATTS - {"w"}):
        role, certain = Role.LEVEL, words <= _LEVEL | _DECIBELS | _WATTS | {"hz", "rx", "in"}
    elif words & _TIME:
        role = Role.TIME
    return Heading(
        role,
        certain,
        text.lower() if numbered else "",
        seconds,
        hertz,
        of_frequency=bool(words & _FREQUENCY or hertz),
        linear=not decibels and not _WATTS.isdisjoint(units[named[:1] in (["w"], ["nw"]) :]),
        decibels=decibels,
        busy=bool(words & _BUSY),
    )


def number_in(name: str) -> tuple[float, float | None] | None:
    """The number in a name like "ch11" or "ch1 2412 MHz", and its unit in hertz if given.

    For a range, it gives the middle.
    """
    name = _POINT.sub(r"\1.\2", _folded(name[:200]))
    found = [(float(number.replace(",", ".")), unit) for number, unit in _NUMBER.findall(name)]
    if len(found) == 2 and re.search(r"\d ?([kmg]?hz)? ?- ?\d", name):
        (low, _), (high, unit) = found
        found = [((low + high) / 2, unit)] if low < high < 2 * low else found
    if len(found := [each for each in found if each[1]] or found) != 1:
        return None
    number, unit = found[0]
    unit = unit or "".join(re.findall(r"(?<![a-z/])[kmg]?hz", name)[:1])
    return number, HERTZ.get(unit.removesuffix("hz") + "hz") if unit else None
