"""Makes users' text safe and short enough for a terminal."""

import re
from collections.abc import Sequence

# Control characters other than tab and newline, and those that reorder the text around them.
_COMMANDS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Escapes the characters that a terminal would take as commands."""
    return _COMMANDS.sub(lambda found: ascii(found[0])[1:-1], text)


def some(names: Sequence[str]) -> str:
    """Lists as many of the names as fit one line."""
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
