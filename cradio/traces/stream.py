"""A recording's bytes, from files, a pipe or an archive, with any compression undone."""

import bz2
import lzma
import os
import re
import select
import stat
import tarfile
import tempfile
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import chain, islice
from pathlib import Path, PurePosixPath
from typing import Any, Final

from cradio.errors import CradioError, InputError, file_error
from cradio.traces.reading import Notes, listed

CHUNK_BYTES: Final = 1 << 19
"""Small enough that the arrays made from a chunk stay in the processor's cache."""

MAX_EXPANSION: Final = 500
FREE_EXPANSION_BYTES: Final = 64 << 20
"""Up to this size, compressed data may expand by any factor."""

_GATHER_SECONDS = 0.05
_MAX_LAYERS = 3
_COMPRESSIONS: dict[str, tuple[re.Pattern[bytes], Callable[[], Any]]] = {
    "gzip": (re.compile(rb"\x1f\x8b\x08"), lambda: zlib.decompressobj(wbits=31)),
    "bzip2": (re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P)"), bz2.BZ2Decompressor),
    "xz": (re.compile(rb"\xfd7zXZ\0"), lambda: lzma.LZMADecompressor(memlimit=128 << 20)),
}
MAX_MEMBERS: Final = 1000
_ARCHIVE = "an archive"
_SYSTEM_FILE = re.compile(r"(^|/)(__MACOSX/|\._|\.DS_Store$)")
_PACKED = ("", ".gz", ".bz2", ".xz")


class Stream:
    """Bytes that are read once, in order, and whose start can be looked at first."""

    def __init__(self, chunks: Iterator[bytes], name: str, *, live: bool = False) -> None:
        self._chunks = chunks
        self._buffer = b""
        self._used = 0
        self.name = name
        """The file's name, without the ending of any compression."""
        self.live = live
        """Whether it is a pipe, whose next bytes may be long in coming."""
        self.cut = False
        """Whether its end is known to be missing."""
        self.offset = 0
        self.path: Path | None = None
        """The file that holds just these bytes, if there is one."""

    def peek(self, size: int) -> bytes:
        """At least `size` bytes, if there are that many, and whatever else has come."""
        parts = [self._buffer[self._used :]]
        have = len(parts[0])
        while have < size and (chunk := next(self._chunks, b"")):
            parts.append(chunk)
            have += len(chunk)
        self._buffer, self._used = b"".join(parts), 0
        return self._buffer

    def read(self, size: int) -> bytes:
        """Exactly `size` bytes, or fewer at the end."""
        if len(self._buffer) - self._used < size:
            self.peek(size)
        data = self._buffer[self._used : self._used + size]
        self._used += len(data)
        self.offset += len(data)
        return data

    def records(self, size: int = 1) -> bytes:
        """As many whole records of `size` bytes as are at hand; at the end, what is left."""
        return self.read(max(size, len(self.peek(size)) // size * size))

    def skip(self, size: int) -> None:
        while size > 0 and (data := self.read(min(size, CHUNK_BYTES))):
            size -= len(data)


class Files:
    """Opens the files of one recording, and knows how far their reading has come."""

    def __init__(self, notes: Notes) -> None:
        self.notes = notes
        self.stack = ExitStack()
        self.fraction: float | None = None
        self.closed = self.live = False

    def close(self) -> None:
        self.closed = True
        self.stack.close()

    def open(self, path: Path) -> Stream:
        """The path "-" is standard input."""
        try:
            file = self.stack.enter_context(
                open(0, "rb", 0, closefd=False) if str(path) == "-" else path.open("rb", 0)  # noqa: SIM115
            )
            status = os.fstat(file.fileno())
        except OSError as error:
            raise file_error("read", path, error) from None
        if file.isatty():
            raise InputError("it is a terminal; pipe a recording in, or name a file")
        self.live = live = not stat.S_ISREG(status.st_mode)

        def chunks() -> Iterator[bytes]:
            try:
                yield from self._arriving(file) if live else self.stored(file, status.st_size)
            except OSError as error:
                raise file_error("read", path, error) from None

        stream = Stream(chunks(), path.name, live=live)
        stream.path = None if live or str(path) == "-" else path
        return self.decompressed(stream)

    def on_disk(self, stream: Stream) -> Path:
        """A path for a library that seeks. Piped or compressed data go to a temporary file."""
        if stream.path:
            return stream.path
        try:
            file = self.stack.enter_context(tempfile.NamedTemporaryFile())  # noqa: SIM115
            file.writelines(iter(stream.records, b""))
            file.flush()
        except OSError as error:
            raise file_error("write", tempfile.gettempdir(), error) from None
        return Path(file.name)

    def decompressed(self, stream: Stream) -> Stream:
        source = stream
        for _ in range(_MAX_LAYERS):
            head = stream.peek(10)
            kinds = [kind for kind, (magic, _) in _COMPRESSIONS.items() if magic.match(head)]
            if not kinds:
                return stream
            stream = self._expanded(stream, kinds[0], source)
        raise InputError("it is compressed over and over; decompress it first")

    def stored(self, file: Any, size: int) -> Iterator[bytes]:
        while chunk := file.read(CHUNK_BYTES):
            self.fraction = min(1.0, file.tell() / max(1, size))
            yield chunk

    def _arriving(self, file: Any) -> Iterator[bytes]:
        """Reads a pipe, gathering briefly so that a fast writer gives large chunks."""
        ready = select.poll()
        ready.register(file, select.POLLIN)
        gathered, deadline = bytearray(), 0.0
        while not self.closed:
            if ready.poll(1000 * _GATHER_SECONDS):
                piece = file.read(CHUNK_BYTES)
                if piece == b"":
                    break
                if not gathered:
                    deadline = time.monotonic() + _GATHER_SECONDS
                gathered += piece or b""
            if len(gathered) >= CHUNK_BYTES or (gathered and time.monotonic() >= deadline):
                yield bytes(gathered)
                gathered.clear()
        if gathered:
            yield bytes(gathered)

    def _expanded(self, packed: Stream, kind: str, source: Stream) -> Stream:
        magic, start = _COMPRESSIONS[kind]

        def chunks() -> Iterator[bytes]:
            decoder, data, made = start(), b"", 0
            while True:
                try:
                    chunk = decoder.decompress(data, CHUNK_BYTES)
                except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                    raise InputError(
                        f"its {kind} data are damaged before byte {packed.offset:,} ({error}); "
                        "copy the file again"
                    ) from None
                data = getattr(decoder, "unconsumed_tail", b"")
                check_expansion(made := made + len(chunk), source.offset)
                if chunk:
                    yield chunk
                if decoder.eof:  # another may follow, as after `gzip >>`
                    data = (decoder.unused_data + packed.read(16)).lstrip(b"\0")
                    if not magic.match(data):
                        if data:
                            self.notes.add(f"bytes after the end of the {kind} data were ignored")
                        return
                    decoder = start()
                elif not chunk and not data and not (data := packed.read(1 << 15)):
                    self.notes.add(
                        f"the {kind} data are cut at byte {packed.offset:,}; "
                        "what came before was read"
                    )
                    expanded.cut = True
                    return

        name = re.sub(r"(?i)\.(gz|gzip|bz2|xz)$", "", packed.name)
        expanded = Stream(chunks(), name, live=packed.live)
        return expanded


def check_expansion(size: int, packed_size: int) -> None:
    if size > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * packed_size):
        raise InputError(
            f"it expands to over {MAX_EXPANSION} times its size; "
            "if it really is a recording, decompress it first"
        )


@contextmanager
def damage(kind: str) -> Iterator[None]:
    """Turns any exception into an InputError, since libraries report damage in every way."""
    try:
        yield
    except CradioError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"it is damaged or cut as {kind} ({cause!r}); copy or save it again"
        ) from None


def guarded(kind: str, items: Iterator[Any]) -> Iterator[Any]:
    with damage(kind):
        yield from items


class Folder:
    """Where a recording's other files are: beside it or, for an `Archive`, in that."""

    def __init__(self, files: Files, path: Path) -> None:
        self._files, self.path = files, path

    def open(self, name: str) -> Stream | None:
        with suppress(OSError):  # such as a name that is too long
            if str(self.path) != "-" and (self.path.parent / name).is_file():
                return self._files.open(self.path.parent / name)
        return None

    def find(self, *names: str) -> Stream | None:
        """The first of these files that is there, compressed or not."""
        opened = (self.open(name + ending) for name in names for ending in _PACKED)
        return next(filter(None, opened), None)


class Archive(Folder):
    """Nothing is unpacked to disk, but an archive from a pipe is first kept in a temporary file."""

    def __init__(self, files: Files, path: Path, stream: Stream) -> None:
        self.sizes: dict[str, int] = {}  # of a zip archive's members, unpacked
        self._zipped = stream.peek(2).startswith(b"PK")
        super().__init__(files, files.on_disk(stream) if stream.live or self._zipped else path)
        with damage(_ARCHIVE):
            self.names = [name for name, _ in self._members() if not _SYSTEM_FILE.search(name)]

    @staticmethod
    def holds(head: bytes) -> bool:
        return head.startswith(b"PK\3\4") or head[257:262] == b"ustar"

    def main(self) -> Stream:
        """Opens the metadata of its one recording, or its one file."""
        if "[Content_Types].xml" in self.names or "content.xml" in self.names:
            raise InputError(
                "it is a workbook or a document, but not .xlsx; save it as that or CSV"
            )
        names = [name for name in self.names if name.lower().endswith((".sigmf-meta", ".met"))]
        if len(names := names or self.names) != 1:
            raise InputError(
                f"the archive holds {listed(names) or 'no file'}; unpack it, and name one recording"
            )
        self._folder = PurePosixPath(names[0]).parent
        return self.member(names[0])

    def open(self, name: str) -> Stream | None:
        found = [each for each in self.names if PurePosixPath(each) == self._folder / name]
        return self.member(found[0]) if found else None

    def member(self, name: str) -> Stream:
        found = (content for member, content in self._members() if member == name)
        chunks = guarded(_ARCHIVE, chain.from_iterable(islice(found, 1)))
        return self._files.decompressed(Stream(chunks, PurePosixPath(name).name))

    def _members(self) -> Iterator[tuple[str, Iterator[bytes]]]:
        """The regular files, in order. Each can be read until the next is asked for."""
        if self._zipped:
            with zipfile.ZipFile(self.path) as zipped:
                _check_count(len(zipped.infolist()))
                for info in filter(lambda info: not info.is_dir(), zipped.infolist()):
                    self.sizes[info.filename] = info.file_size
                    yield info.filename, self._unzipped(zipped, info)
            return
        stream: Any = self._files.open(self.path)
        with tarfile.open(fileobj=stream, mode="r|", bufsize=CHUNK_BYTES) as tar:
            for count, entry in enumerate(tar, 1):
                _check_count(count)
                if entry.isreg() and not entry.issparse() and (file := tar.extractfile(entry)):
                    yield entry.name, iter(partial(file.read, CHUNK_BYTES), b"")

    def _unzipped(self, zipped: zipfile.ZipFile, info: zipfile.ZipInfo) -> Iterator[bytes]:
        check_expansion(info.file_size, self.path.stat().st_size)
        with zipped.open(info) as file:
            yield from self._files.stored(file, info.file_size)


def _check_count(members: int) -> None:
    if members > MAX_MEMBERS:
        raise InputError(f"the archive has over {MAX_MEMBERS:,} members; unpack the recording")
