import hashlib
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from tests.faults import guards
from tests.faults.__main__ import main
from tests.faults.simulation import simulate

SEEDS = 240
MUST_OCCUR = {
    "fault: ": (
        *("crash", "stop", "reboot", "late slot", "slow write", "failed write"),
        *("restart with a checkpoint", "restart without a checkpoint"),
        "restart with other settings",
        *("delayed message", "repeated message", "reordered message", "lost message"),
        "message of an old run",
        *("clock stepped ahead", "clock stepped back", "sensor's clock stepped"),
        *("dead sensor", "lagging sensor", "hung sensor", "frozen sensor", "mistuned sensor"),
        *("disagreeing sensor", "sensor without readings", "sensor rebooted"),
        *("reload of slot", "reload of channels", "reload of links", "reload of rules"),
        *("block", "timed block", "unblock", "pin", "unpin"),
    ),
    "refused: ": (
        *("busy", "blocked", "held", "hold_off", "duty_cycle", "expired", "late", "timeout"),
        *("no_data", "stale", "retuning", "waiting"),
    ),
    "withdrawn: ": ("busy", "reload", "stopped"),
    "rejected message: ": ("late", "duplicate", "unasked"),
    "rejected acknowledgement: ": ("duplicate", "unasked"),
    "": ("move", "probe", "skipped slot", "waited for earlier grants", "acknowledged airtime"),
}


def test_every_promise_holds_through_every_kind_of_fault():
    counts = Counter()
    for seed in range(SEEDS):
        result = simulate(seed)
        if result.violation:
            pytest.fail(f"{result.report()}\npython -m tests.faults --seed {seed}", pytrace=False)
        counts += result.counts
    expected = [prefix + name for prefix, names in MUST_OCCUR.items() for name in names]
    assert [name for name in expected if not counts[name]] == []
    assert counts["grant"] > 20 * SEEDS


def digest(seeds):
    reports = (simulate(seed).report(10**6) for seed in seeds)
    return hashlib.sha256("".join(reports).encode()).hexdigest()


def test_a_seed_replays_exactly_in_another_process():
    program = "from tests.faults.test_simulation import digest; print(digest(range(6, 0, -1)))"
    other = subprocess.run(
        [sys.executable, "-c", program],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONHASHSEED": "4711"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert other.stdout.strip() == digest(range(6, 0, -1))


@pytest.mark.parametrize(
    ("name", "promise"),
    [
        ("a sensor's centre must be ours", "sensed idle"),
        ("a late busy withdraws the grant", "withdrawal"),
        ("blocks and pins outlast a run", "block|pin"),
        ("airtime is booked", "duty cycle"),
    ],
)
def test_without_a_guard_a_seed_fails_and_shows_why(name, promise, capsys):
    guard = next(each for each in guards.GUARDS if each.name == name)
    result = guards.first_failure(guard, range(SEEDS))
    assert result.violation.promise in promise.split("|")
    with guards.without(guard):
        assert main(["--seed", str(result.seed)]) == 1
    printed = capsys.readouterr().out
    assert "GRANT" in printed
    assert printed.endswith(f"seed {result.seed}: {result.violation}\n")
