"""Measured tables in the docs: each stands between `<!-- name -->` and `<!-- end -->`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head, *body = (f"| {' | '.join(row)} |" for row in (headings, *rows))
    return "\n".join([head, "|---|" + "--:|" * (len(headings) - 1), *body])


def rewrite(page: Path, blocks: Mapping[str, str]) -> None:
    """Blocks that are not given, and the prose around them, stay as they are."""

    def block(found: re.Match[str]) -> str:
        return f"{found[1]}\n{blocks[found[2]]}\n\n{found[3]}" if found[2] in blocks else found[0]

    text = page.read_text(encoding="utf-8")
    page.write_text(
        re.sub(r"(<!-- (\w+) -->\n).*?(<!-- end -->)", block, text, flags=re.DOTALL),
        encoding="utf-8",
    )
