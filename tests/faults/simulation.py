"""Plays one seed: a while of faults, and then calm until every link has grants again."""

import traceback
from collections import Counter
from typing import NamedTuple

from tests.faults import events
from tests.faults.checker import Violation, require
from tests.faults.faults import Faults
from tests.faults.lab import Lab

FAULTY_SLOTS = (*[50] * 29, 300)
"""Each seed draws one of these. The long ones reach the longer back-offs."""
SLOTS_TO_RESUME = 600
"""Links take turns of 50 slots, and a channel that went unanswered is left alone for a while."""
SECONDS_TO_RESUME = 2.5
"""On top of those: a write that has failed is tried again after 2 s."""


class Result(NamedTuple):
    seed: int
    violation: Violation | None
    trace: list
    counts: Counter

    def report(self, last=60):
        """The events before the end, after the settings that held when the first of them came."""
        earlier, shown = self.trace[:-last], self.trace[-last:]
        settings = [each for each in earlier if type(each[1]) in (events.Started, events.Reloaded)]
        lines = [f"{time:10.4f}  {event}" for time, event in (*settings[-1:], *shown)]
        if earlier:
            lines.insert(1, f"{'...':>10}")
        verdict = self.violation or "every promise held"
        return "\n".join([*lines, f"seed {self.seed}: {verdict}"])


def simulate(seed):
    lab, violation = Lab(seed), None
    try:
        lab.scheduler.run_until_done(_story(lab))
    except Violation as broken:
        violation = broken
    except Exception:
        violation = Violation("no exception", traceback.format_exc())
    if lab.daemon:
        lab.daemon.discard()
    return Result(seed, violation, lab.trace, lab.counts)


def _story(lab):
    faults = Faults(lab)
    yield from faults.inject(lab.rng.choice(FAULTY_SLOTS))
    yield from faults.mend()
    rules, slot = lab.settings.rules, lab.settings.slot
    waits = [rule.hold_off + (rule.window if rule.duty_cycle else 0.0) for rule in rules]
    deadline = lab.time + SECONDS_TO_RESUME + SLOTS_TO_RESUME * slot + 3 * max(waits, default=0.0)
    while links := lab.checker.grants.links_yet_to_resume():
        require(lab.time < deadline, "grants resume", f"{links} got too few after the faults")
        yield slot
