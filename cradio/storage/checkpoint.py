"""The checkpoint file: versioned JSON, replaced atomically, owned by one daemon at a time.

    {"format": "cradio-checkpoint", "version": 1, "saved_at": 1797850000.25,
     "run": {what must be the same to carry on}, "state": {the controller's snapshot},
     "sha256": "of the canonical JSON of run and state"}

The digest catches damage that leaves valid JSON, and survives reformatting.
"""

import contextlib
import fcntl
import hashlib
import json
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from cradio.errors import InputError, file_error

FORMAT = "cradio-checkpoint"
VERSION = 1
MAX_BYTES = 256 * 2**20


@dataclass(frozen=True, slots=True)
class Checkpoint:
    run: Mapping[str, Any]
    state: Mapping[str, Any]

    def digest(self) -> str:
        canonical = json.dumps([self.run, self.state], sort_keys=True, separators=(",", ":"))
        return hashlib.sha256(canonical.encode()).hexdigest()


class CheckpointFile:
    """Entering it takes the lock, which `write` needs and `read` does not."""

    def __init__(self, path: Path) -> None:
        self.path = Path(os.path.realpath(path))  # two names for one file share one lock

    def _beside(self, suffix: str) -> Path:
        return self.path.parent / (self.path.name + suffix)

    def __enter__(self) -> Self:
        # The lock has a file of its own because each write replaces the checkpoint's.
        try:
            self._lock = self._beside(".lock").open("a")
        except OSError as error:
            raise file_error("write the checkpoint", self.path, error) from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            self._lock.close()
            if not isinstance(error, BlockingIOError):
                raise file_error("lock the checkpoint", self.path, error) from None
            raise InputError(
                f"the checkpoint {self.path} is in use by another cradio; "
                "stop that one, or give this one its own checkpoint.path"
            ) from None
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.close()

    def refusal(self, cause: str, mend: str) -> InputError:
        return InputError(
            f"the checkpoint {self.path} {cause}. It was left as it is: "
            f"{mend}, or move it away to start afresh"
        )

    def damaged(self, how: str) -> InputError:
        return self.refusal(f"is damaged ({how})", "restore a copy")

    def read(self) -> Checkpoint | None:
        """None if there is no file yet."""
        try:
            with self.path.open("rb") as file:
                raw = file.read(MAX_BYTES + 1)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise file_error("read the checkpoint", self.path, error) from None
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
        if version != VERSION or checkpoint.digest() != data.get("sha256"):
            raise self.damaged("its checksum or version is wrong")
        return checkpoint

    def write(self, checkpoint: Checkpoint) -> None:
        """Blocks. After a crash or an OSError, the file is the old checkpoint or the new one."""
        # Digest what a reader will get: JSON turns number keys into text, which sorts otherwise.
        stored = Checkpoint(*json.loads(json.dumps([checkpoint.run, checkpoint.state])))
        text = json.dumps(
            {
                "format": FORMAT,
                "version": VERSION,
                "saved_at": round(time.time(), 3),
                "run": stored.run,
                "state": stored.state,
                "sha256": stored.digest(),
            },
            allow_nan=False,
        )
        draft = self._beside(".tmp")
        try:
            with draft.open("w") as file:
                file.write(text + "\n")
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path)
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()
            raise
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
