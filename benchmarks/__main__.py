"""`make bench`: measures cradio beside its peers, and prints the figures of docs/performance.md."""

import argparse
import importlib
import os

SECTIONS = (
    "decisions",
    "reading",
    "detector",
    "clock",
    "startup",
    "mqtt",
    "slots",
    "growth",
    "assignment",
    "environment",
    "page",
)


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    sections = parser.parse_args().sections or SECTIONS
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"

    print("| Work | cradio | Beside | Ratio |\n|---|---|---|---|")
    for section in sections:
        for row in importlib.import_module(f"benchmarks.{section}").rows():
            cells = [row.work, f"{_figure(row.ours)} {row.unit}", "", ""]
            if row.peer:
                cells[2:] = f"{row.peer_name}: {_figure(row.peer)}", f"{row.ours / row.peer:.2g}"
            print("|", " | ".join(cells), "|", flush=True)


main()
