"""Loads a policy class from a user's Python file, or from that file's text on a worker.

The modules beside the file that it imports while it loads are read and kept in the same way. So an
edit to one takes effect at the next load, two policies may each have a `helper.py` of their own,
and a worker needs no shared disk.
"""

import inspect
import sys
import zlib
from dataclasses import dataclass, field
from importlib.abc import SourceLoader
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Final, Self

from cradio.errors import InputError, file_error, unknown
from cradio.policies.faults import describe

MAX_BYTES: Final = 64 * 2**20
_imported_helpers: set[str] = set()
"""The modules that the last load imported from beside its file. The next load forgets them."""


@dataclass(frozen=True)
class UserFile(SourceLoader):
    """The file as it was read. Python reads it from here, so tracebacks need no file on disk."""

    path: str
    source: bytes = field(repr=False)
    helpers: dict[str, "UserFile"] = field(default_factory=dict, repr=False, compare=False)
    """The modules beside it that it has imported, by name."""

    @classmethod
    def read(cls, path: Path) -> Self:
        if "\0" in str(path):
            raise InputError("a path cannot hold a NUL character")
        try:
            with path.open("rb") as file:
                source = file.read(MAX_BYTES + 1)
        except OSError as error:
            raise file_error("read the policy file", path, error) from None
        if len(source) > MAX_BYTES:
            raise InputError(f"{path} is over {MAX_BYTES // 2**20} MiB; keep data in another file")
        return cls(str(path.absolute()), source)

    def get_filename(self, fullname: str) -> str:
        return self.path

    def get_data(self, path: str) -> bytes:
        return self.source

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        """While the file loads, Python asks this first for each module that is not imported yet."""
        own = Path(self.path)
        if path is not None or name == own.stem or name in sys.stdlib_module_names:
            return None
        if name not in self.helpers and (beside := own.parent / f"{name}.py").is_file():
            self.helpers[name] = UserFile.read(beside)
        if (helper := self.helpers.get(name)) is None:
            return None
        _imported_helpers.add(name)
        return spec_from_file_location(name, helper.path, loader=helper)

    def _run(self) -> ModuleType:
        while _imported_helpers:
            sys.modules.pop(_imported_helpers.pop(), None)
        # This name cannot replace a real module, even if the file is called random.py.
        name = f"_cradio_policy_{zlib.crc32(self.path.encode(errors='replace')):08x}"
        spec = spec_from_file_location(name, self.path, loader=self)
        assert spec is not None
        module = sys.modules[name] = module_from_spec(spec)
        if (folder := str(Path(self.path).parent)) not in sys.path:
            sys.path.append(folder)  # for packages beside the file, and imports within methods
        sys.meta_path.insert(0, self)
        try:
            self.exec_module(module)
        finally:
            sys.meta_path.remove(self)
        return module

    def load_class(self, name: str) -> type:
        """Run the file and return its class `name`.

        Nothing is cached, since the file may read data, such as weights, that have changed since.
        """
        try:
            module = self._run()
        except (Exception, SystemExit) as error:
            line, cause = describe(error, [each.path for each in (self, *self.helpers.values())])
            raise InputError(f"{line or self.path}: cannot load the policy: {cause}") from error
        if inspect.isclass(found := vars(module).get(name)):
            return found
        classes = [
            key
            for key, each in vars(module).items()
            if inspect.isclass(each) and each.__module__ == module.__name__
        ]
        if not classes:
            raise InputError(
                f"{self.path} defines no class; a policy is one with select and update"
            )
        if not name:
            raise InputError(f"name the policy's class too, as in {self.path}:{classes[-1]}")
        raise InputError(f"{self.path}: {unknown('class', name, classes)}")
