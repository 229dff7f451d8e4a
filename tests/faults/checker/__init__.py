"""Watches the promises of a grant. It imports nothing from cradio, and measures in true time.

1. Every sensor that covers the channel for the link found that frequency idle, in this slot.
2. No other grant of the node, from any run, overlaps it in time and frequency.
3. No block and no rule forbids it.

It also watches moves, dwells, pins and withdrawals, and that grants resume after the faults.
A comment that begins with "Limit" marks what no node could know, and so is not promised.
"""

import re

from tests.faults.checker.facts import Facts, Violation, require
from tests.faults.checker.grants import GrantWatch
from tests.faults.checker.overrides import OverrideWatch
from tests.faults.checker.rules import RuleWatch
from tests.faults.checker.sensing import SensingWatch

__all__ = ["Checker", "Violation", "require"]


class Checker:
    """An event such as `SlotBegan` goes to `on_slot_began` of every part that has that method."""

    def __init__(self):
        self._facts = facts = Facts()
        overrides, rules = OverrideWatch(facts), RuleWatch(facts)
        self._sensing = SensingWatch(facts, on_busy=rules.sensed_busy)
        self.grants = GrantWatch(facts, overrides)
        self._parts = facts, self.grants, self._sensing, overrides, rules
        self._methods = {}

    def see(self, time, event):
        if time > self._facts.now:
            self._sensing.check_withdrawals()
            self._facts.now = time
        if (kind := type(event)) not in self._methods:
            name = "on" + re.sub("([A-Z])", r"_\1", kind.__name__).lower()
            self._methods[kind] = [getattr(p, name) for p in self._parts if hasattr(p, name)]
            assert self._methods[kind], f"nothing watches {kind.__name__}"
        for method in self._methods[kind]:
            method(event)
