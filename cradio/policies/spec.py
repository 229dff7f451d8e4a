"""A policy with its options checked: what `asr:L=0.25` or `mine.py:Mine:step=2` stands for."""

import inspect
import os
import pickle
import re
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from pydantic import BaseModel

from cradio.errors import InputError
from cradio.policies import user_class
from cradio.policies.base import Policy, Problem, cannot_checkpoint
from cradio.policies.user_file import UserFile
from cradio.settings import registry
from cradio.settings.section import validate

_FILE = re.compile(r"(?P<path>.*?\.py)(?::(?P<name>[^:]*)(?::(?P<listed>.*))?)?", re.DOTALL)


class _Text(NamedTuple):
    path: str
    """Empty unless the text names a file."""
    name: str
    options: dict[str, object]


def _split(text: str, more_options: Mapping[str, object] | None = None) -> _Text:
    name, _, listed = text.partition(":")
    path, file = "", _FILE.fullmatch(text.strip())
    if file and "=" not in file["path"].partition(":")[2]:  # `name:weights=net.py` is no file
        path, name, listed = file["path"], file["name"] or "", file["listed"] or ""
    pairs: list[tuple[str, object]] = []
    for item in filter(str.strip, listed.split(",")):
        key, equals, value = item.partition("=")
        if not equals:
            raise InputError(
                f"in the policy {text!r}, {item.strip()!r} is not key=value; "
                "write it like asr:L=0.25,guard=false or mine.py:Mine:step=2"
            )
        pairs.append((key.strip(), value.strip()))
    pairs += (more_options or {}).items()
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"an option of the policy {text!r} is given twice; keep one")
    return _Text(path, name.strip(), dict(pairs))


@dataclass(frozen=True, slots=True)
class PolicySpec:
    """It can be pickled, and then carries the source of a user's file or class with it."""

    name: str
    """A registered name, a file and its class as they were written, or the name of a class."""
    kind: type[Policy]
    options: BaseModel
    notices: tuple[str, ...] = ()
    """Warnings for the user, about methods that look like hooks but are never called."""
    origin: UserFile | type | None = field(default=None, repr=False, compare=False)
    """The user's file or class. None for a registered policy."""
    _given: dict[str, object] = field(default_factory=dict, repr=False, compare=False)
    """The options before they were checked, from which another process checks them again."""
    _folder: Path = field(default=Path(), repr=False, compare=False)

    @classmethod
    def parse(
        cls,
        policy: str | type,
        more_options: Mapping[str, object] | None = None,
        *,
        load_files: bool = False,
        folder: Path = Path(),
    ) -> Self:
        """From `name:key=value,...`, `mine.py:Mine:key=value,...` or a class.

        Loading a file runs its code. So set `load_files` only for text from the command line, the
        settings or the user's own program. A relative path starts at `folder`.
        """
        if inspect.isclass(policy):
            options, target = dict(more_options or {}), f"{policy.__module__}:{policy.__qualname__}"
            for name, point in registry.registered("policies").items():
                if getattr(point, "value", None) == target:
                    return cls._make(name, None, options, Path())
            return cls._make(policy.__name__, policy, options, Path())
        if not isinstance(policy, str):
            raise InputError(f"a policy is a name or a class, not {policy!r:.80}")
        path, name, options = _split(policy, more_options)
        if not path:
            return cls._make(name.lower(), None, options, Path())
        if not load_files:
            raise InputError(
                f"the policy {policy!r} is a file, and code is loaded only from the command line "
                "or the settings"
            )
        file = UserFile.read(folder / os.path.expanduser(path))  # noqa: PTH111 (it never raises)
        return cls._make(f"{path}:{name}", file, options, folder)

    @classmethod
    def _make(
        cls, name: str, origin: UserFile | type | None, options: dict[str, object], folder: Path
    ) -> Self:
        if origin is None:
            written = kind = registry.load("policies", name, "policy")
        else:
            written = origin
            if isinstance(origin, UserFile):
                written = origin.load_class(name.rpartition(":")[2])
            kind = user_class.wrap(written)
        checked = validate(kind.Options, options, table=f"policy {name}", folder=folder)
        notices = tuple(user_class.notices(written))
        return cls(name, kind, checked, notices, origin, options, folder)

    def __reduce__(self) -> tuple[Callable[[bytes], "PolicySpec"], tuple[bytes]]:
        try:
            return _unpickle, (_pickled(self.name, self.origin, self._given, self._folder),)
        except Exception as error:
            raise InputError(
                f"the policy {self.name} cannot be sent to other processes ({error}); "
                "put it in a file, or use one worker"
            ) from error

    def __str__(self) -> str:
        """The shortest text that parses to this spec."""
        return self.name + _spell(self.options)

    def absolute(self) -> str:
        """The spec's text with a file's path made absolute, for a process in another folder."""
        if isinstance(file := self.origin, UserFile):
            return f"{file.path}:{self.name.rpartition(':')[2]}{_spell(self.options)}"
        return str(self)

    def build(self, problem: Problem) -> Policy:
        return self.kind(problem, self.options)

    @property
    def is_class(self) -> bool:
        """Whether it was given as a class, so that no command line can name it."""
        return inspect.isclass(self.origin)

    @property
    def code(self) -> list[bytes]:
        """The text of a user's file and of its helpers. By this a reload notices an edit."""
        if not isinstance(file := self.origin, UserFile):
            return []
        return [each.source for each in (file, *file.helpers.values())]

    @property
    def can_checkpoint(self) -> bool:
        return self.kind.snapshot is not Policy.snapshot and self.kind.restore is not Policy.restore

    def require_checkpoints(self) -> None:
        """Raises an InputError that says what to add, if the policy cannot be checkpointed."""
        if not self.can_checkpoint:
            raise cannot_checkpoint(self.name)

    def matches(self, stored: object) -> bool:
        """Whether a checkpoint's text names this policy with these options. It loads no code.

        A file matches by its name and class, wherever its folder is.
        """
        if stored == str(self):
            return True
        try:
            theirs, ours = _split(str(stored)), _split(self.name)
            if ours.path:
                same = (Path(theirs.path).name, theirs.name) == (Path(ours.path).name, ours.name)
            else:
                same = not theirs.path and theirs.name.lower() == ours.name.lower()
            options = validate(self.kind.Options, theirs.options)
            return same and _spell(options) == _spell(self.options)
        except InputError:
            return False


def _pickled(name: str, origin: object, options: dict[str, object], folder: Path) -> bytes:
    """A user's class goes by value if it can, since a worker may be unable to import its module."""
    import cloudpickle

    arguments = name, origin, options, folder
    module = sys.modules.get(origin.__module__) if inspect.isclass(origin) else None
    if module and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
        cloudpickle.register_pickle_by_value(module)
        try:
            with suppress(TypeError, pickle.PicklingError):  # it may use a lock or an open file
                return bytes(cloudpickle.dumps(arguments))
        finally:
            cloudpickle.unregister_pickle_by_value(module)
    return bytes(cloudpickle.dumps(arguments))


def _unpickle(packed: bytes) -> PolicySpec:
    return PolicySpec._make(*pickle.loads(packed))


def _spell(options: BaseModel) -> str:
    """The options that differ from their defaults, with the colon that comes before them."""
    try:
        changed = options.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    except ValueError:  # Python code may pass an object that has no text, such as an array
        changed = dict.fromkeys(sorted(options.model_fields_set), "...")
    listed = ",".join(f"{key}={_spell_value(value)}" for key, value in changed.items())
    return f":{listed}" if listed else ""


def _spell_value(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
