"""The checkpoint file: versioned JSON, replaced atomically, owned by one daemon at a time.

    {"format": "cradio-checkpoint", "version": 2, "saved_at": 1797850000.25,
     "run": {what must be the same to resume}, "state": {the engine's and the source's snapshots},
     "sha256": "of the canonical JSON of run and state"}

The digest catches damage that leaves valid JSON, and survives reformatting. Version 1 is
version 2 without `run.links`, `state.planner`, `state.orders` and `state.scoreboard.earlier`.
"""

import contextlib
import hashlib
import json
import os
import time
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, Self

from cradio.errors import InputError, file_error
from cradio.storage.json_chunks import JsonText
from cradio.storage.lock import FileLock

FORMAT = "cradio-checkpoint"
VERSION = 2
MAX_BYTES = 256 * 2**20


@dataclass(frozen=True, slots=True)
class Checkpoint:
    run: Mapping[str, Any]
    state: Mapping[str, Any]

    def digest(self) -> str:
        canonical = json.dumps([self.run, self.state], sort_keys=True, separators=(",", ":"))
        return hashlib.sha256(canonical.encode()).hexdigest()


class Encoded:
    """A checkpoint as text. It is encoded in `steps`, and `write` finishes those that are left."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._run, self._state = JsonText(), JsonText()
        self.steps: Iterator[None] = chain(
            self._run.add(checkpoint.run), self._state.add(checkpoint.state)
        )

    def whole(self) -> bytes:
        """Joining and hashing release the interpreter's lock, so this may run beside the slots."""
        run, state = self._run, self._state
        canonical = b"".join([b"[", *run.canonical, b",", *state.canonical, b"]"])
        start = f'{{"format": "{FORMAT}", "version": {VERSION}, "saved_at": {time.time():.3f}, '
        end = f', "sha256": "{hashlib.sha256(canonical).hexdigest()}"}}\n'
        return b"".join(
            [start.encode(), b'"run": ', *run.plain, b', "state": ', *state.plain, end.encode()]
        )


class InUseError(InputError):
    """Another daemon holds the file."""


class CheckpointFile:
    """Entering it takes the locks, which `write` needs and `read` does not.

    One is on a file beside the checkpoint, which may not exist yet. The other is on the checkpoint
    itself, and holds if somebody deletes the first. If both files go and another daemon starts
    afresh, the checkpoint is that one's, and `write` refuses.
    """

    def __init__(
        self, path: Path, noun: str = "checkpoint", if_moved: str = "to start afresh"
    ) -> None:
        """Messages call it `noun`, and end their advice to move it away with `if_moved`."""
        self.noun, self._if_moved = noun, if_moved
        self.path = Path(os.path.realpath(path))  # two names for one file share one lock
        self._owner = FileLock(self._beside(".lock"))
        self._saved = FileLock(self.path)

    def _beside(self, suffix: str) -> Path:
        return self.path.parent / (self.path.name + suffix)

    def __enter__(self) -> Self:
        try:
            self._claim()
        except BaseException as error:
            self.__exit__()
            if isinstance(error, OSError):
                raise file_error(f"write the {self.noun}", self.path, error) from None
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._owner.release()
        self._saved.release()

    def _claim(self) -> None:
        try:
            self._owner.take(create=True)
            # Reading it will say what is wrong with a checkpoint that cannot be opened.
            with contextlib.suppress(FileNotFoundError, PermissionError, IsADirectoryError):
                self._saved.take()
        except BlockingIOError:
            self._owner.release()  # so that the checkpoint's owner can retake it
            raise InUseError(
                f"the {self.noun} {self.path} is in use by another cradio; "
                "stop that one, or give this one its own checkpoint.path"
            ) from None

    def refusal(self, cause: str, remedy: str) -> InputError:
        return InputError(
            f"the {self.noun} {self.path} {cause}. It was left as it is: "
            f"{remedy}, or move it away {self._if_moved}"
        )

    def damaged(self, how: str) -> InputError:
        return self.refusal(f"is damaged ({how})", "restore a copy")

    def read(self) -> Checkpoint | None:
        """Returns None if there is no file yet."""
        try:
            with self.path.open("rb") as file:
                raw = file.read(MAX_BYTES + 1)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise file_error(f"read the {self.noun}", self.path, error) from None
        if len(raw) > MAX_BYTES:
            raise self.damaged(f"over {MAX_BYTES >> 20} MiB")
        try:
            data = json.loads(raw)
        except (ValueError, RecursionError) as error:
            raise self.damaged(f"not JSON: {error}") from None
        if not isinstance(data, dict) or data.get("format") != FORMAT:
            raise self.refusal("is not a cradio checkpoint", "set another checkpoint.path")
        version = data.get("version")
        if isinstance(version, int) and version > VERSION:
            raise self.refusal(
                f"has version {version}, newer than the {VERSION} that this cradio reads",
                "upgrade cradio",
            )
        checkpoint = Checkpoint(data.get("run", {}), data.get("state", {}))
        if version not in (1, VERSION) or checkpoint.digest() != data.get("sha256"):
            raise self.damaged("its checksum or version is wrong")
        return checkpoint

    def write(self, checkpoint: Checkpoint | Encoded) -> None:
        """This blocks. After a crash or an OSError, the file is the old one or the new one."""
        encoded = checkpoint if isinstance(checkpoint, Encoded) else Encoded(checkpoint)
        deque(encoded.steps, 0)
        text = encoded.whole()
        self._claim()
        draft = self._beside(".tmp")
        try:
            with draft.open("wb") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            self._saved.replace_with(draft)
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()
            raise
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
