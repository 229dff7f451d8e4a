"""cradio: a channel-selection daemon for cognitive radio testbeds.

The public Python names are those in `__all__` here, in `cradio.policies`, in `cradio.plugin` and in
`cradio.gym`. Every other module is internal and may change.
"""

import importlib
from typing import TYPE_CHECKING

from cradio.errors import CradioError, InputError

__version__ = "0.3.0"
__all__ = ["Band", "CradioError", "InputError", "compare", "read", "replay"]

if TYPE_CHECKING:
    from cradio.api import Band, compare, read, replay
else:

    def __getattr__(name: str) -> object:
        # The API needs NumPy and pydantic, which `import cradio` alone should not wait for.
        if name not in __all__:
            raise AttributeError(f"module 'cradio' has no attribute {name!r}")
        return getattr(importlib.import_module("cradio.api"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
