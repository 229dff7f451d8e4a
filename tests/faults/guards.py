"""Takes the product's guards out, one at a time and in memory, to show that the simulation fails.

Each edit names a function and replaces a piece of its source. Without a piece, it replaces the
whole body. Where two pieces of code guard against the same thing, one entry takes out both.
"""

import ast
import inspect
import pkgutil
import textwrap
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from tests.faults.simulation import simulate


class NotFoundError(LookupError):
    """The product has changed, and an entry below must follow it."""


class Edit(NamedTuple):
    function: str
    old: str | None = None
    new: str = "None"


class Guard(NamedTuple):
    name: str
    edits: tuple[Edit, ...]


def _guard(name, *edits):
    return Guard(name, edits if isinstance(edits[0], Edit) else (Edit(*edits),))


_ENGINE = "engine.engine:Engine."
_GRANTS = "engine.grants:Grants."
_RULES = "engine.rules:Rules."
_RECORD = "engine.record:"
_OVERRIDES = "engine.overrides:Overrides."
_MIGRATION = "engine.migration:Migration."
_PLANNER = "links.planner:Planner."
_FUSION = "engine.sensors.fusion:Fusion."
_SENSOR = "engine.sensors.sensor:Sensor."

GUARDS = (
    # Sensing
    _guard(
        "only an idle channel is granted",
        _ENGINE + "_grant",
        "self.spectrum.idle[outcome.state]",
        "True",
    ),
    _guard("an old run's message is rejected", "engine.sensors.messages:check_run"),
    _guard(
        "an earlier slot's answer is rejected",
        _FUSION + "answer",
        "slot < self._slot or",
        "False or",
    ),
    _guard("a later slot's answer is rejected", _FUSION + "answer", "slot > self._slot", "False"),
    _guard(
        "any busy wins", "engine.sensors.findings:combine", "if finding.busy and", "if False and"
    ),
    _guard("a required sensor is waited for", _FUSION + "_required", None, "[]"),
    _guard(
        "an unlisted sensor earns no grant",
        _FUSION + "_combine",
        "listed_only=listed",
        "listed_only=False",
    ),
    _guard(
        "a receiver's sensor speaks for its link alone",
        _SENSOR + "covers",
        "link in self.links",
        "True",
    ),
    _guard(
        "a report must be of this slot",
        _FUSION + "_of_this_slot",
        "finding.message.time >= self._began",
        "True",
    ),
    _guard("a report's lag is measured", _SENSOR + "measure_lag", None, "0.0"),
    _guard(
        "a lasting lag is not taken for drift",
        "engine.lag:LagMonitor.observe",
        "MAX_DRIFT * gap",
        "0.2 * gap",
    ),
    _guard(
        "a repeated seq is a duplicate",
        "engine.sensors.sequence:SequenceCheck.accepts",
        None,
        "True",
    ),
    _guard("a sensor's centre must be ours", "engine.sensors.sensor:same_center", None, "True"),
    _guard(
        "a placeholder is no reading",
        "sensing.no_reading:PlaceholderFilter.is_reading",
        None,
        "True",
    ),
    _guard(
        "an overtaken report lifts no busy",
        _FUSION + "_outlasts",
        None,
        "False",
    ),
    _guard("sensors' lags and seqs outlast a reload", "engine.sensors.roster:Roster.take_over"),
    _guard(
        "a standing busy outlasts a reload", _FUSION + "take_over", "if finding.busy", "if False"
    ),
    _guard("a late busy withdraws the grant", _GRANTS + "withdraw", None, "[]"),
    _guard("a busy bars its channel for the slot", _GRANTS + "_was_found_busy", None, "False"),
    # Time and frequency
    _guard(
        "a grant ends with its slot",
        _GRANTS + "_allowed",
        "self.ends_at - now.steady",
        "setup.slot_seconds",
    ),
    _guard("a grant leaves the quiet time", _GRANTS + "_allowed", " - setup.quiet", ""),
    _guard("a late answer earns no grant", _GRANTS + "_allowed", "airtime <= 0", "False"),
    _guard("a sink's hold is kept", _GRANTS + "hold", "return self.outside_hold", "return None"),
    _guard(
        "recorded grants are waited for", _RECORD + "resume", 'if record["granted_for"]', "if False"
    ),
    _guard(
        "a crashed run's last slot is waited for",
        _RECORD + "resume",
        "engine.grants.wait_until(last_end)",
        "pass",
    ),
    _guard(
        "no grant outlasts the record on disk",
        _GRANTS + "hold",
        "self.ends_at > self.recorded_until",
        "False",
    ),
    _guard(
        "a reboot credits only the uptime",
        _RECORD + "elapsed",
        'min(now.steady, now.unix - clock["unix"])',
        'now.unix - clock["unix"]',
    ),
    _guard(
        "a restart goes by the steady clock",
        _RECORD + "elapsed",
        'now.steady - clock["steady"]',
        'now.unix - clock["unix"]',
    ),
    _guard(
        "links are kept apart after a reload", _PLANNER + "restore", "link in clashing", "False"
    ),
    _guard(
        "a pin displaces the links beside it", _PLANNER + "_fixed", "not taken[channel]", "True"
    ),
    # Moves
    _guard(
        "a move goes to an idle channel",
        _ENGINE + "_move",
        "self._is_idle[states]",
        "states > -2",
    ),
    _guard("a move waits for the retune", _GRANTS + "issue", "retune or 0.0", "0.0"),
    _guard(
        "a move avoids other links' channels",
        _PLANNER + "alternatives",
        "free[channels[channels != NO_CHANNEL]] = False",
        "free[channels[link]] = False",
    ),
    _guard(
        "a move avoids overlaps",
        _PLANNER + "alternatives",
        "channels[list(yielding)] = NO_CHANNEL",
        "channels[:] = NO_CHANNEL",
    ),
    _guard(
        "a link that a move displaced gets no grant",
        _ENGINE + "_move",
        "self.grants.found_busy(self.decisions[other].channel, (other,), now)",
        "pass",
    ),
    _guard(
        "a move keeps to the link's channels",
        _PLANNER + "alternatives",
        "idle & self.usable[link]",
        "idle.copy()",
    ),
    _guard(
        "a move waits for the dwell",
        _PLANNER + "alternatives",
        "slot < self._free_from[link]",
        "False",
    ),
    _guard(
        "a move begins a dwell", _PLANNER + "move_within_slot", "slot + 1 + dwell", "slot + dwell"
    ),
    # Blocks and pins
    _guard(
        "a block or pin is read before each grant",
        _GRANTS + "_allowed",
        "self._overrides.forbid(link, channel)",
        "False",
    ),
    _guard("a block returns once it is in force", _ENGINE + "overridden_links", None, "[]"),
    _guard("blocks and pins outlast a run", _MIGRATION + "overrides"),
    _guard("a block follows a renamed channel", _MIGRATION + "_heirs_of_block", None, "[]"),
    _guard("a clock step ends no block", _OVERRIDES + "_seconds_left", None, "end - now.unix"),
    # Rules
    _guard("hold-off", _RULES + "limit", "return 0.0, HOLD_OFF", "pass"),
    _guard("every busy starts a hold-off", _ENGINE + "found_busy", "if self.rules", "if False"),
    _guard("hold-off outlasts a run", _RULES + "restore", 'snapshot["busy_ago"]', "[]"),
    _guard("hold-off after a crash", _RULES + "assume_worst", "max(end, now.steady)", "-math.inf"),
    _guard(
        "duty cycle shortens a grant",
        _RULES + "limit",
        "min(longest, duty.accounts[link].left(now.steady))",
        "longest",
    ),
    _guard("airtime is booked", _RULES + "granted"),
    _guard("acknowledged airtime is booked", _RULES + "acknowledged"),
    _guard(
        "a grant may be acknowledged after a reload", _RULES + "adopt", "links.to.items()", "()"
    ),
    _guard("airtime outlasts a run", "engine.airtime:AirtimeAccount.restore"),
    _guard("airtime follows a renamed link", _RULES + "_history", None, "histories.get(name, [])"),
    _guard(
        "airtime after a crash", _RULES + "assume_worst", "min(seconds, account.allowance)", "0"
    ),
    _guard("airtime after a reboot", _RECORD + "resume", "if exact else covered", ""),
    _guard("a permit ends", _RULES + "limit", "self._permit_end.item(channel)", "math.inf"),
    _guard("a clock step lengthens no permit", _RULES + "_latest_unix", None, "now.unix"),
    _guard(
        "nor does a reload after one",
        _RULES + "adopt",
        "former._clock_offset",
        "self._clock_offset",
    ),
    # Grants resume
    _guard(
        "an unheard channel is tried again",
        Edit("engine.health:Health.due", None, "[]"),
        Edit("engine.health:Health.heard_elsewhere"),
    ),
    _guard("recalibrating accepts a lag", "engine.sensors.roster:Roster.recalibrate"),
)


@contextmanager
def _edited(edit):
    try:
        function = pkgutil.resolve_name(f"cradio.{edit.function}")
    except (AttributeError, ImportError):
        raise NotFoundError(f"there is no {edit.function}") from None
    source = textwrap.dedent(inspect.getsource(function))
    if edit.old is not None and source.count(edit.old) != 1:
        raise NotFoundError(f"{edit.function} does not hold {edit.old!r} exactly once")
    tree = ast.parse(source if edit.old is None else source.replace(edit.old, edit.new))
    if edit.old is None:
        tree.body[0].body = ast.parse(f"return {edit.new}").body
    module = compile(tree, f"<{edit.function} without a guard>", "exec")
    codes = (each for each in module.co_consts if inspect.iscode(each))
    intact, function.__code__ = function.__code__, next(codes)
    try:
        yield
    finally:
        function.__code__ = intact


@contextmanager
def without(guard):
    with ExitStack() as stack:
        for edit in guard.edits:
            stack.enter_context(_edited(edit))
        yield


def first_failure(guard, seeds):
    """The result of the first seed that breaks a promise without the guard, and none with it."""
    for seed in seeds:
        with without(guard):
            result = simulate(seed)
        broken = result.violation and result.violation.promise != "no exception"
        if broken and not simulate(seed).violation:
            return result
    return None
