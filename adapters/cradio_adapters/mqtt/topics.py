"""The topics of one node, and how names become single levels of them."""

import hashlib
import re
from urllib.parse import quote

from cradio.errors import InputError

MAX_PREFIX_LENGTH = 1024


def _forbidden(char: str) -> bool:
    """Brokers hang up at a wildcard, control character, surrogate or non-character."""
    code = ord(char)
    return (
        char in "+#"
        or code < 0x20
        or 0x7F <= code <= 0x9F
        or 0xD800 <= code <= 0xDFFF
        or 0xFDD0 <= code <= 0xFDEF
        or code & 0xFFFE == 0xFFFE
    )


def level(name: str) -> str:
    """`name` as one level, percent-encoded where it must be. No two names give the same."""
    return "".join(
        quote(char, safe="", errors="surrogatepass") if char in "/%" or _forbidden(char) else char
        for char in name
    )


def check_prefix(prefix: str) -> str:
    prefix = prefix.rstrip("/")
    if not 0 < len(prefix) <= MAX_PREFIX_LENGTH or prefix[0] == "$" or any(map(_forbidden, prefix)):
        raise InputError(
            f'give topic levels like "lab/cradio": 1 to {MAX_PREFIX_LENGTH} characters, '
            "with no +, #, control character or leading $"
        )
    return prefix


class Topics:
    def __init__(self, prefix: str, node: str) -> None:
        self.root = f"{prefix}/{level(node)}"
        self.decision = f"{self.root}/decision"
        self.channel = f"{self.root}/channel"
        self.status = f"{self.root}/status"
        self.sense = f"{self.root}/sense"
        self.sensing = f"{self.root}/sensing"
        self.run = f"{self.root}/run"
        self.probe = f"{self.root}/probe"

    def of(self, kind: str, name: str) -> str:
        """The topic of one channel or link, such as `grant/<link>`."""
        return f"{self.root}/{kind}/{level(name)}"

    @property
    def client_id(self) -> str:
        """It is the same at each start, so that the broker ends an earlier connection at once.

        Otherwise that connection's last will would come later, and overwrite `online`.
        """
        readable = re.sub(r"[^A-Za-z0-9]+", "-", self.root)[-40:]
        return f"{readable}-{hashlib.sha256(self.root.encode()).hexdigest()[:8]}"
