"""Recognises a recording's format by its content, and calls its reader.

Names count only where the content cannot: for raw samples, and to find a file's other half.
"""

import re
from pathlib import Path

from cradio.errors import InputError
from cradio.traces.containers import hdf5, matlab, npy, parquet, records, workbook
from cradio.traces.iq import headers, samples, sigmf
from cradio.traces.options import RAW_IQ, SELF_DESCRIBING, SWEEP_WRITERS, raw_format_of
from cradio.traces.reading import Reading, Request
from cradio.traces.stream import Archive, Files, Folder, Stream
from cradio.traces.sweeps import binary, csv_rows, fftw
from cradio.traces.tables import header
from cradio.traces.text.lines import Text, looks_like_text, read_chunks

_HEAD_BYTES = 512
_LIVE_HEAD_BYTES = 64
_OTHER_FILES = {
    rb"version https://git-lfs": "a Git LFS pointer, not the recording; run git lfs pull",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|head|\?xml)": (
        "a web page or XML, not a recording; download the raw file"
    ),
    rb"/annex/objects/": "a git-annex pointer, not the recording; run git annex get",
    rb"\xd0\xcf\x11\xe0": "an old workbook; save it as .xlsx or CSV",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd; pipe it in from zstd -dc, and name the file -",
    rb"ARROW1|SQLite format 3|CDF[\1\2]": "Feather, SQLite or netCDF-3; export it as CSV",
    rb"\x80[\4\5]\x95.{3}\0{5}": "a pickle, which cradio never opens; export it as Parquet or CSV",
    rb"\x89PNG|%PDF|\xff\xd8\xff[\xe0\xe1]": "a picture or a document, not a recording",
    rb"(\xef\xbb\xbf)?slot,time,channel,state,": (
        "a decision log, which has one channel for each slot; make a trace with cradio record"
    ),
}


def read(path: Path, files: Files, request: Request) -> Reading:
    folder = Folder(files, path)
    # SigMF's tools name a recording without any ending.
    bare = None if folder.find(path.name) else folder.find(path.name + sigmf.META)
    stream = bare or files.open(path)
    if Archive.holds(_head(stream)) and request.options.format not in RAW_IQ:
        folder = archive = Archive(files, path, stream)
        if "xl/workbook.xml" in archive.names:
            return _read_text(workbook.read_text(archive, files, request), request, "xlsx")
        if archive.names and all(name.endswith(".npy") for name in archive.names):
            return npy.read_archive(archive, request)
        stream = archive.main()
    return _read_container(stream, files, request) or _read_file(stream, folder, request)


def _read_container(stream: Stream, files: Files, request: Request) -> Reading | None:
    head, form = _head(stream), request.options.format
    if headers.WAV.match(head) or headers.GNU_RADIO.match(head):
        if form in RAW_IQ:
            request.notes.add(f"its header describes its samples, so --format {form} was ignored")
        if headers.GNU_RADIO.match(head):
            return headers.read_gnuradio(stream, request)
        return headers.read_wav(files.on_disk(stream), stream.name, files, request)
    if form in RAW_IQ:
        return None
    if head.startswith((hdf5.MAGIC, b"MATLAB 7.3 MAT")):
        return hdf5.read(files.on_disk(stream), files, request, matlab=head.startswith(b"MATLAB"))
    if head.startswith(b"MATLAB 5.0 MAT"):
        return matlab.read(files.on_disk(stream), request)
    if head.startswith(parquet.MAGIC) and not head[4:5].isalnum() and head[4:5] not in b",;\t \r\n":
        return parquet.read(files.on_disk(stream), files, request)
    if form in SELF_DESCRIBING and not head.startswith(npy.MAGIC):
        raise InputError(f"its content is not {form}; leave out --format")
    return None


def _head(stream: Stream) -> bytes:
    head = stream.peek(_LIVE_HEAD_BYTES if stream.live else _HEAD_BYTES)
    return head if head and looks_like_text(head) else stream.peek(_HEAD_BYTES)


def _read_file(stream: Stream, folder: Folder, request: Request) -> Reading:
    head, form = _head(stream), request.options.format
    stem = stream.name.rpartition(".")[0] or stream.name
    if not head:
        raise InputError("it is empty; check the path, and that the recorder wrote to it")
    if form in RAW_IQ:
        return samples.read_raw(form, RAW_IQ[form], stream, request)
    for pattern, what in _OTHER_FILES.items():
        if re.match(pattern, head):
            raise InputError(f"it is {what}")
    if sigmf.is_metadata(head) or stream.name.lower().endswith(sigmf.META):
        return sigmf.read(stream, lambda name: _sigmf_data(folder, stem, name, request), request)
    if form == "npy" or (form in (None, "npz") and head.startswith(npy.MAGIC)):
        return npy.read(stream, request)
    if form == "soapy_power_bin" or (not form and head.startswith(binary.SOAPY_MAGIC)):
        return binary.read_soapy(stream, request)
    if fftw.MATRIX_METADATA in head[:_HEAD_BYTES]:
        if not (matrix := folder.find(f"{stem}.bin")):
            raise InputError(f"its matrix, {stem}.bin, is not beside it; put it there")
        return fftw.read_matrix(stream.read(4096), matrix, request)
    textual = looks_like_text(head) and re.search(rb"[\n\r\d,]", head) is not None
    if form == "sigmf" or stream.name.lower().endswith(sigmf.DATA) or not (form or textual):
        if meta := folder.find(stem + sigmf.META, stream.name + sigmf.META):
            return sigmf.read(meta, lambda _: stream, request)
        if form or stream.name.lower().endswith(sigmf.DATA):
            raise InputError(f"its metadata, {stem}{sigmf.META}, are not beside it; put them there")
    if form == "hackrf_sweep_bin" or (not form and binary.is_hackrf(head)):
        return binary.read_hackrf(stream, request)
    if form in (None, "rtl_power_fftw") and not textual and (meta := folder.find(f"{stem}.met")):
        return fftw.read_matrix(meta.read(4096), stream, request)
    if not form and not (textual and head[:_HEAD_BYTES].isascii() and b"\n" in head):
        if raw := raw_format_of(stream.name):
            return samples.read_raw(raw, RAW_IQ[raw], stream, request)
        if not looks_like_text(head):
            raise InputError(
                "it is not text, and byte 0 starts no format that cradio knows; for raw samples "
                f"give --format ({', '.join(RAW_IQ)}) and --sample-rate"
            )
    if form in (None, "json") and records.is_document(stream):
        return records.read_document(stream, request)
    return _read_text(Text(read_chunks(stream, request.notes), live=stream.live), request)


def _read_text(text: Text, request: Request, container: str = "table") -> Reading:
    options = request.options
    form = None if options.format == "xlsx" else options.format
    if form == fftw.FORMAT or (not form and fftw.is_text(text)):
        return fftw.read_text(text, request)
    if form in (None, *SWEEP_WRITERS) and ((layout := csv_rows.find_layout(text)) or form):
        return csv_rows.read(text, layout, request)
    # Columns that are given by number are those of the text, keys included.
    by_number = (options.level_column or "").isdigit() or (options.channel_column or "").isdigit()
    if not (form or by_number):
        form = records.find_format(text)
    if form in ("json", "key_value"):
        return records.read_lines(form, text, request)
    return header.read(text, request, container)


def _sigmf_data(folder: Folder, stem: str, name: str | None, request: Request) -> Stream:
    if data := folder.find(name or stem + sigmf.DATA):
        return data
    endings = ("iq", "bin", "dat", "raw", "cfile", *RAW_IQ)
    if not name and (data := folder.find(*(f"{stem}.{ending}" for ending in endings))):
        request.notes.add(f"there is no {stem}{sigmf.DATA}, so the samples are from {data.name}")
        return data
    raise InputError(
        f"its samples, {name or stem + sigmf.DATA}, are not beside it; put them there, "
        "or give a .sigmf archive"
    )
