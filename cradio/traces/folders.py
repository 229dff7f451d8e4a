"""Where a recording's other files are: beside it, or with it in a tar or zip archive."""

import re
import tarfile
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from lzma import LZMAError
from pathlib import Path, PurePosixPath
from typing import IO, Any, Final

from cradio.errors import InputError
from cradio.traces.reading import listed
from cradio.traces.stream import CHUNK_BYTES, Files, Stream, check_expansion

MAX_MEMBERS: Final = 1000
_PACKED = ("", ".gz", ".bz2", ".xz")


class Folder(ABC):
    def __init__(self, files: Files) -> None:
        self._files = files

    @abstractmethod
    def open(self, name: str) -> Stream | None:
        """None if there is no such file."""

    def find(self, *names: str) -> Stream | None:
        """The first of these that is there, compressed or not."""
        opened = (self.open(name + ending) for name in names for ending in _PACKED)
        return next(filter(None, opened), None)


class OnDisk(Folder):
    def __init__(self, files: Files, path: Path) -> None:
        super().__init__(files)
        self._folder = None if str(path) == "-" else path.parent

    def open(self, name: str) -> Stream | None:
        try:
            if self._folder is None or not (self._folder / name).is_file():
                return None
        except (OSError, ValueError):
            return None
        return self._files.open(self._folder / name)


class Archive(Folder):
    """Nothing is unpacked to disk, but an archive from a pipe is first kept in a temporary file."""

    def __init__(self, files: Files, path: Path, stream: Stream) -> None:
        super().__init__(files)
        self._zipped = stream.peek(2).startswith(b"PK")
        self.path = path
        if stream.live or self._zipped:
            self.path = files.on_disk(stream)
        with _damage():
            self.names = [name for name, _ in self._members() if not _is_litter(name)]

    @staticmethod
    def holds(head: bytes) -> bool:
        return head.startswith(b"PK\3\4") or head[257:262] == b"ustar"

    def main(self) -> Stream:
        """The metadata of its one recording, or its one file."""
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

    def sizes(self) -> dict[str, int]:
        """Of a zip archive's members, unpacked."""
        with _damage(), zipfile.ZipFile(self.path) as zipped:
            return {each.filename: each.file_size for each in zipped.infolist()}

    def open(self, name: str) -> Stream | None:
        found = [each for each in self.names if PurePosixPath(each) == self._folder / name]
        return self.member(found[0]) if found else None

    def member(self, name: str) -> Stream:
        def chunks() -> Iterator[bytes]:
            with _damage():
                for member, content in self._members():
                    if member == name:
                        yield from content
                        return

        return self._files.decompressed(Stream(chunks(), PurePosixPath(name).name))

    def _members(self) -> Iterator[tuple[str, Iterator[bytes]]]:
        """The regular files, in order. Each can be read until the next is asked for."""
        if self._zipped:
            with zipfile.ZipFile(self.path) as zipped:
                _check_count(len(zipped.infolist()))
                for info in zipped.infolist():
                    if not info.is_dir():
                        yield info.filename, self._unzipped(zipped, info)
            return
        stream: Any = self._files.open(self.path)
        with tarfile.open(fileobj=stream, mode="r|", bufsize=CHUNK_BYTES) as tar:
            for count, entry in enumerate(tar, 1):
                _check_count(count)
                if entry.isreg() and not entry.issparse() and (file := tar.extractfile(entry)):
                    yield entry.name, _chunks(file)

    def _unzipped(self, zipped: zipfile.ZipFile, info: zipfile.ZipInfo) -> Iterator[bytes]:
        check_expansion(info.file_size, self.path.stat().st_size)
        with zipped.open(info) as file:
            for chunk in _chunks(file):
                self._files.fraction = file.tell() / info.file_size
                yield chunk


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: file.read(CHUNK_BYTES), b"")


def _is_litter(name: str) -> bool:
    return bool(re.search(r"(^|/)(__MACOSX/|\._|\.DS_Store$)", name))


def _check_count(members: int) -> None:
    if members > MAX_MEMBERS:
        raise InputError(f"the archive has over {MAX_MEMBERS:,} members; unpack the recording")


@contextmanager
def _damage() -> Iterator[None]:
    faults = (tarfile.TarError, zipfile.BadZipFile, zlib.error, LZMAError, EOFError, OSError)
    try:
        yield
    except InputError:
        raise
    except (*faults, RuntimeError, ValueError, OverflowError) as error:
        raise InputError(
            f"the archive is damaged, cut or locked ({error}); copy it again, or unpack it"
        ) from None
