"""What instruments state above their data.

Start Frequency: 433.125MHZ                 RF Explorer and analysers; with a step or a stop,
Step Frequency: 250KHZ                      or a centre and a span
2400MHz-2483MHz @ 1000.00KHz, 83 samples    spectool
Frequencies:,433125000,433375000,...        a row of them, in Hz, above the header
schema: 2 radio channel:uint32 rssi:int32   OML, whose rows start with three cells of its own
"""

import re

import numpy as np

from cradio.slot.arrays import Floats

_AMOUNT = r"(\d{1,12}(?:[.,]\d+)?(?:e\+?\d\d?)?)[ ,;\t\"]*([kmg]?hz)?"
_SCALES = {"hz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}


def _hertz(number: str, unit: str | None) -> float:
    return float(number.replace(",", ".")) * _SCALES[unit or "hz"]


def axis(preamble: str, count: int) -> Floats | None:
    """The frequencies of `count` bins."""
    text = preamble[: 1 << 16].lower()

    def stated(words: str) -> float | None:
        label = rf"(?<![a-z])(?:f_?|freq\w*[ _])?(?:{words})(?:[ _]?freq[a-z]*)?"
        found = re.search(rf"{label}[ _(\[]*([kmg]?hz)?[)\]]?[ \t:=,;\"]+{_AMOUNT}", text)
        if not found or not (found[1] or found[3] or _hertz(found[2], None) >= 1e3):
            return None
        return _hertz(found[2], found[3] or found[1])

    for line in text.splitlines()[:-1]:  # the last may be the header
        listed = np.array(re.findall(r"(?<![\w.-])\d{7,12}(?:\.\d+)?\b", line), np.float64)
        if len(listed) == count > 2 and (np.diff(listed) >= 100).all():
            return listed
    start, stop, step = stated("start"), stated("stopp?|end"), stated("step|bin[ _]?(?:size|width)")
    if swept := re.search(rf"{_AMOUNT}- ?{_AMOUNT} ?@ ?{_AMOUNT}", text):
        start, stop, step = (_hertz(swept[at], swept[at + 1]) for at in (1, 3, 5))
    elif start is None and (center := stated("cent(?:er|re)")) and (span := stated("span")):
        start, stop = center - span / 2, center + span / 2
    elif start is None and center and (rate := stated("sampl(?:e|ing)[ _]?rate")):
        start, step = center - rate / 2, rate / count  # the bins of an FFT
    if start is None or start < 1e3 or count < 2:
        return None
    if step and stop and abs(start + count * step - stop) > 2 * step + (stop - start) / 50:
        return None
    step = step or ((stop or 0) - start) / (count - 1)
    return start + step * np.arange(count, dtype=np.float64) if step > 0 else None


def headings(preamble: str, width: int) -> list[str] | None:
    """Those of the OML schema that has so many columns."""
    for schema in re.findall(r"(?m)^\W*schema: [1-9]\d* \S+ (.*)", preamble):
        if len(names := re.findall(r"(\w+):\w+", schema)) + 3 == width:
            return ["elapsed", "schema id", "seq", *names]
    return None
