"""Keeps users' text from being run as a formula when a CSV is opened in a spreadsheet."""

_RISKY = ("=", "+", "-", "@", "'")


def as_text(cell: str) -> str:
    """The cell, behind an apostrophe if it starts like a formula."""
    return f"'{cell}" if cell.lstrip().startswith(_RISKY) else cell


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell.startswith("'") and cell[1:].lstrip().startswith(_RISKY) else cell
