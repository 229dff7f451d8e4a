"""Loads a policy class from a user's Python file, or from that file's text on a worker."""

import inspect
import sys
import zlib
from dataclasses import dataclass, field
from importlib.abc import SourceLoader
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Final, Self

from cradio.errors import InputError, file_error, unknown
from cradio.policies.faults import describe

MAX_BYTES: Final = 64 * 2**20


@dataclass(frozen=True)
class UserFile(SourceLoader):
    """The file as it was read. Python reads it from here, so tracebacks need no file on disk."""

    path: str
    source: bytes = field(repr=False)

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

    def load_class(self, name: str) -> type:
        """Run the file and return its class `name`.

        Nothing is cached, since the file may read data, such as weights, that have changed since.
        """
        # This name cannot replace a real module, even if the file is called random.py.
        module_name = f"_cradio_policy_{zlib.crc32(self.path.encode(errors='replace')):08x}"
        spec = spec_from_file_location(module_name, self.path, loader=self)
        assert spec is not None
        module = sys.modules[module_name] = module_from_spec(spec)
        if (folder := str(Path(self.path).parent)) not in sys.path:
            sys.path.append(folder)  # so that the file can import the modules beside it
        try:
            self.exec_module(module)
        except (Exception, SystemExit) as error:
            line, cause = describe(error, [self.path])
            raise InputError(f"{line or self.path}: cannot load the policy: {cause}") from error
        if inspect.isclass(found := vars(module).get(name)):
            return found
        classes = [
            key
            for key, each in vars(module).items()
            if inspect.isclass(each) and each.__module__ == module_name
        ]
        if not classes:
            raise InputError(
                f"{self.path} defines no class; a policy is one with select and update"
            )
        if not name:
            raise InputError(f"name the policy's class too, as in {self.path}:{classes[-1]}")
        raise InputError(f"{self.path}: {unknown('class', name, classes)}")
