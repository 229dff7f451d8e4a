"""What a node's next engine must know to grant safely: earlier grants, overrides and rules' past.

A reload passes a `closing` record on directly. In case of a crash, the daemon keeps an `opening`
record on disk, which it writes ahead of the grants that the record covers. The next run assumes the
worst of the time that such a record leaves open.
"""

import math
from collections.abc import Mapping
from typing import Any, Final

from cradio.engine.engine import Engine
from cradio.engine.migration import Migration, describe
from cradio.engine.setup import Now
from cradio.policies.spec import PolicySpec

RENEW_SECONDS: Final = 2.0
"""How often a record with an end must be written again."""
_AHEAD_SECONDS = 5.0
_SHORT_SLOT_SECONDS = 1.0  # waiting out such a slot after a crash is cheaper than writing often


def closing(engine: Engine, now: Now) -> dict[str, Any]:
    """The record of an engine that will grant no more. Times in it are relative to `now`."""
    return {
        "granted_for": max(engine.grants.granted_until - now.steady, 0.0),
        "overrides": engine.overrides.snapshot(now),
        "rules": engine.rules and engine.rules.snapshot(engine.rule_time(now)),
    }


def opening(engine: Engine, now: Now) -> tuple[dict[str, Any], float]:
    """The record of an engine that goes on, and the steady time up to which it covers grants.

    Once the record is on disk, the caller sets `engine.grants.recorded_until` to that time.
    """
    setup, grants = engine.setup, engine.grants
    has_memory = bool(engine.rules and engine.rules.has_memory)
    if not (setup.paced and (setup.links or has_memory)):  # no grant lasts any time
        return closing(engine, now), math.inf
    until = math.inf
    if has_memory or setup.slot_seconds > _SHORT_SLOT_SECONDS:
        ahead = now.steady + _AHEAD_SECONDS
        until = grants.ends_at if grants.ends_at > ahead else ahead + setup.slot_seconds
    grants.recorded_until = min(grants.recorded_until, until)
    may_grant = {
        "slot_seconds": setup.slot_seconds,
        "for": None if math.isinf(until) else until - now.steady,
    }
    return closing(engine, now) | {"may_grant": may_grant}, until


def needs_renewal(engine: Engine) -> bool:
    """Whether the record on disk ages, or could not be written."""
    return engine.grants.recorded_until < math.inf


def succeed(engine: Engine, former: Engine, spec: PolicySpec, now: Now) -> list[str]:
    """In a reload, take over all the state of the former engine. Returns notices."""
    migration = Migration(describe(former), engine)
    migration.learning(former.snapshot(with_policy=spec.can_checkpoint), spec)
    if not spec.can_checkpoint and engine.policy is not former.policy:
        migration.notices.append(f"the policy {spec.name} has no snapshots, so it began afresh")
    resume(engine, migration, closing(former, now), now, 0.0)
    if engine.rules and former.rules:
        engine.rules.adopt(former.rules, migration.channels, migration.links)
    engine.health.deaf_periods = former.health.deaf_periods
    if former.health.deaf:
        engine.health.become_deaf(engine.scoreboard.slots)
    if engine.setup.links and former.setup.links:  # its grants may still be acknowledged
        ledger = former.chooser.planner.ledger
        engine.chooser.planner.ledger.adopt(ledger, migration.channels, migration.links)
    return migration.notices


def elapsed(clock: Mapping[str, Any], boot: str | None, now: Now) -> tuple[float, bool]:
    """The seconds that have surely passed since a record was taken, and whether that is exact.

    `clock` has the `unix` and `steady` times of the record, and the id of the host's `boot` then.
    """
    if boot and clock["boot"] == boot and now.steady >= clock["steady"]:
        return now.steady - clock["steady"], True
    # The wall clock may have been stepped, so only the time since this host booted is credited.
    return max(min(now.steady, now.unix - clock["unix"]), 0.0), False


def resume(
    engine: Engine,
    migration: Migration,
    record: Mapping[str, Any],
    now: Now,
    seconds: float,
    *,
    exact: bool = True,
) -> None:
    """Take over from an engine that has stopped, that many `seconds` after its record was taken.

    If they are not `exact`, they must not be more than the true time.
    """
    taken_at = now.steady - seconds
    migration.overrides(record["overrides"], taken_at)
    if not exact:
        engine.overrides.trust_wall_clock(now)
    if record["granted_for"]:
        engine.grants.wait_until(taken_at + record["granted_for"])
    rule_time = engine.rule_time(now).steady
    if engine.rules and record["rules"]:
        rules_taken_at = rule_time - seconds if engine.setup.real_time else rule_time
        engine.rules.restore(record["rules"], migration.old_channels, rules_taken_at)
    if not (may_grant := record.get("may_grant")):
        return
    # That run is over by now, so its last grant ends within one of its slots.
    last_end, covered = now.steady + may_grant["slot_seconds"], may_grant["for"]
    if covered is not None:
        last_end = min(last_end, taken_at + covered)
    engine.grants.wait_until(last_end)
    if engine.rules and engine.setup.real_time:
        unrecorded = 0.0
        if covered is not None and record["rules"]:
            unrecorded = last_end - taken_at if exact else covered
        engine.rules.assume_worst(unrecorded, last_end, now)
