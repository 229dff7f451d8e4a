"""SigMF: samples in X.sigmf-data, described by JSON in X.sigmf-meta.

    {"global": {"core:datatype": "cf32_le", "core:sample_rate": 48000},
     "captures": [{"core:sample_start": 0, "core:frequency": 446006250}]}

Each capture may retune, and takes nothing over from the one before. Annotations are not occupancy.
The samples are streamed here, so that they may be compressed, piped or larger than memory.
"""

import hashlib
import json
import re
from collections.abc import Callable, Iterator
from typing import Annotated, Any, Final

from pydantic import BaseModel, ConfigDict, Field

from cradio.errors import InputError
from cradio.sensing import iq
from cradio.settings.encoding import detect_encoding
from cradio.settings.section import validate
from cradio.settings.units import format_si
from cradio.traces.iq import samples
from cradio.traces.iq.samples import Capture
from cradio.traces.reading import Notes, Reading, Request
from cradio.traces.stream import Stream, damage

META: Final = ".sigmf-meta"
DATA: Final = ".sigmf-data"
MAX_META_BYTES: Final = 32 << 20

_Count = Annotated[int, Field(ge=0, lt=2**63)]


class _Model(BaseModel):
    model_config = ConfigDict(
        alias_generator=lambda name: f"core:{name}", allow_inf_nan=False, defer_build=True
    )


class _Global(_Model):
    datatype: str
    sample_rate: float | None = Field(None, ge=0, le=1e12)
    num_channels: int = Field(1, ge=1, le=1024)
    offset: _Count = 0
    trailing_bytes: int = Field(0, ge=0, le=1 << 26)
    dataset: str | None = None
    sha512: str | None = None


class _Capture(_Model):
    sample_start: _Count = 0
    frequency: float | None = Field(None, ge=-1e12, le=1e12)
    header_bytes: _Count = 0


class _Metadata(_Model):
    whole: _Global = Field(alias="global")
    captures: list[_Capture] = Field([], alias="captures")


def is_metadata(head: bytes) -> bool:
    text = head[:65536].decode(detect_encoding(head[:4096]), "ignore").lstrip()
    return text.startswith("{") and '"core:' in text


def read(meta: Stream, find_data: Callable[[str | None], Stream], request: Request) -> Reading:
    """`find_data` opens the file beside the metadata that has this name, or the usual one."""
    metadata = _parse(meta.read(MAX_META_BYTES + 1))
    whole, options, notes = metadata.whole, request.options, request.notes
    if whole.dataset is not None and (set(whole.dataset) & set("/\\\0") or not whole.dataset):
        raise InputError(
            f"core:dataset is {whole.dataset[:80]!r}, but must be a bare file name; "
            "put the samples beside the metadata"
        )
    rate = options.sample_rate or whole.sample_rate
    if not rate or rate < 1e-3:
        raise InputError("its metadata give no core:sample_rate; give it with --sample-rate")
    if whole.sample_rate and rate != whole.sample_rate:
        notes.add(f"--sample-rate overrides the file's {format_si(whole.sample_rate, 'S/s')}")
    datatype = iq.datatype(whole.datatype)
    layout = samples.Layout(datatype, rate, _captures(metadata, request), whole.num_channels)
    data = find_data(whole.dataset)
    trimmed = Stream(_checked(data, whole, notes), data.name, live=data.live)
    return samples.read("sigmf", trimmed, layout, request)


def _parse(raw: bytes) -> _Metadata:
    if len(raw) > MAX_META_BYTES:
        raise InputError(f"its metadata are over {MAX_META_BYTES >> 20} MiB; remove annotations")
    text = raw.decode(detect_encoding(raw), "replace")
    if re.search(r'"core:metadata_only"\s*:\s*true', text):
        raise InputError("it is metadata only (core:metadata_only), with no samples to read")
    with damage("SigMF's JSON"):
        tree = json.loads(text, object_hook=_without_annotations)
    return validate(_Metadata, tree, table="metadata")


def _without_annotations(keys: dict[str, Any]) -> dict[str, Any]:
    """Annotations can be most of the file, and look like captures: keep what those would need."""
    if "core:sample_start" not in keys or "core:datatype" in keys:
        return keys
    return {key: keys[key] for key in keys if key[len("core:") :] in _Capture.model_fields}


def _captures(metadata: _Metadata, request: Request) -> list[Capture]:
    given = metadata.captures or [_Capture.model_construct()]
    offset = metadata.whole.offset if given[0].sample_start >= metadata.whole.offset else 0
    starts = [each.sample_start - offset for each in given]
    if starts != sorted(starts):
        raise InputError("its captures are not in order of core:sample_start; sort them")
    centers = [each.frequency or None for each in given]
    if (center := request.options.center) is not None:
        if len(known := set(centers) - {None}) == 1 and known != {center}:
            request.notes.add("--center overrides the frequency that the file states")
        elif len(known) > 1 and None not in centers:
            request.notes.add("--center was ignored, since the captures retune")
        centers = [center if each is None or len(known) == 1 else each for each in centers]
    # Samples before the first capture are described by none.
    captures = [Capture(None, starts[0])] if starts[0] else []
    for each, center, start, end in zip(given, centers, starts, [*starts[1:], None], strict=True):
        count = None if end is None else end - start
        if captures and captures[-1].center_hz == center and not each.header_bytes:
            last = captures.pop()
            count = None if count is None else count + (last.samples or 0)
            captures.append(Capture(center, count, last.header_bytes))
        else:
            captures.append(Capture(center, count, each.header_bytes))
    return captures


def _checked(data: Stream, whole: _Global, notes: Notes) -> Iterator[bytes]:
    """The data without their trailing bytes. The checksum is compared at the end."""
    digest, held = hashlib.sha512(), b""
    while chunk := data.read(max(1 << 18, whole.trailing_bytes)):
        if whole.sha512:
            digest.update(chunk)
        held += chunk
        if (ready := len(held) - whole.trailing_bytes) > 0:
            yield held[:ready]
            held = held[ready:]
    if whole.sha512 and digest.hexdigest() != whole.sha512.strip().lower():
        notes.add("the samples do not match core:sha512: they were cut, edited or damaged")
