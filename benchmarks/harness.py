"""What the benchmarks share: the row that they report, and ways to time and to ask a peer."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parent.parent
CRADIO = str(Path(sys.executable).with_name("cradio"))
PEERS = str(ROOT / ".venv-peers/bin/python")
SMPYBANDITS = str(ROOT / ".venv-smpybandits/bin/python")
ROUNDS = 5


@dataclass(frozen=True)
class Row:
    """One measurement. Lower is better."""

    work: str
    ours: float
    unit: str
    peer: float | None = None
    peer_name: str | None = None


def cpu_seconds(work: Callable[[], object], rounds: int = ROUNDS) -> float:
    """The least of several rounds: other load on the machine only ever adds."""
    spent = []
    for _ in range(rounds):
        start = time.process_time()
        work()
        spent.append(time.process_time() - start)
    return min(spent)


def in_turns(*contenders: Callable[[], dict[str, float]], turns: int = 3) -> dict[str, float]:
    """The least of each figure. Taking turns keeps a slow spell of the machine off one side."""
    figures = [contender() for _ in range(turns) for contender in contenders]
    return {
        key: min(each[key] for each in figures if key in each) for part in figures for key in part
    }


def ask_peer(python: str, question: str, *arguments: object) -> dict[str, float]:
    """Run a function of benchmarks/peers.py in a peer's own environment."""
    command = [python, "-m", "benchmarks.peers", question, json.dumps(arguments)]
    environment = os.environ | {"PYTHONWARNINGS": "ignore"}
    printed = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
    return json.loads(printed.splitlines()[-1])  # SMPyBandits prints as it is imported
