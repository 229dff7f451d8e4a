"""Scenarios as users write them: the keys of a scenario file, or of the `simulated` source."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from cradio.errors import InputError, unknown
from cradio.settings.section import FilePath, Name, Section, validate
from cradio.settings.tomlfile import read_toml
from cradio.simulation.chains import Chain
from cradio.simulation.interferers import TICKS, Interferer
from cradio.simulation.scenarios.builtin import BUILT_IN
from cradio.simulation.scenarios.scenario import Change, Scenario
from cradio.slot.channels import MAX_CHANNELS, MAX_STATES, Channel, check_channels

MAX_CHANGES = 10_000
MAX_INTERFERERS = 256
MAX_PERIOD = 10**6
MAX_REWARD = 1e12
MAX_SLOT = 10**15


def _listed(value: object) -> object:
    return [value] if isinstance(value, int | float) else value


def _not_a_switch(value: object) -> object:
    if isinstance(value, bool):
        raise InputError("should be a number, not true or false")
    return value


def _whole_ticks(slots: float) -> float:
    if abs(slots * TICKS - round(slots * TICKS)) > 1e-6:
        raise InputError("should be a number of slots with at most two decimals")
    return slots


_Number = Annotated[float, BeforeValidator(_not_a_switch)]
_Probability = Annotated[_Number, Field(ge=0, le=1)]
_PerChannel = Annotated[
    list[_Probability], BeforeValidator(_listed), Field(min_length=1, max_length=MAX_CHANNELS)
]
_Reward = Annotated[_Number, Field(ge=-MAX_REWARD, le=MAX_REWARD)]
_Matrix = list[list[_Number]]
_Slots = Annotated[_Number, Field(ge=-MAX_PERIOD, le=MAX_PERIOD), AfterValidator(_whole_ticks)]


class ChangeDefinition(Section):
    slot: int = Field(ge=1, le=MAX_SLOT)
    channel: Name
    over: int = Field(0, ge=0, le=MAX_SLOT)
    p01: _Probability | None = None
    p10: _Probability | None = None
    matrix: _Matrix | None = None


class InterfererDefinition(Section):
    channels: list[Name] | None = Field(None, min_length=1, max_length=MAX_CHANNELS)
    """Default: all, in their order."""
    period: _Slots
    busy: _Slots
    start: Annotated[list[_Slots], BeforeValidator(_listed)] = Field([0.0])
    """One number for all of its channels, or one for each."""
    step: _Slots = 0.0
    """How much later it starts on each next channel."""
    advance: Annotated[_Number, Field(gt=0, le=1)] = 1.0


class Definition(Section):
    scenario: str | None = None
    """A scenario to start from. The other keys replace its own, except for its chains."""
    name: Name | None = None
    p01: _PerChannel | None = None
    p10: _PerChannel | None = None
    matrices: list[_Matrix] | None = Field(None, min_length=1, max_length=MAX_CHANNELS)
    names: list[Name] | None = None
    rewards: list[_Reward] | None = Field(None, min_length=2, max_length=MAX_STATES)
    idle_states: list[Annotated[int, BeforeValidator(_not_a_switch)]] | None = None
    changes: list[ChangeDefinition] = Field([], max_length=MAX_CHANGES)
    interferers: list[InterfererDefinition] = Field([], max_length=MAX_INTERFERERS)
    false_alarm: _Probability = 0.0
    missed_detection: _Probability = 0.0

    @property
    def has_chains(self) -> bool:
        return bool(self.p01 or self.p10 or self.matrices)


class _File(Section):
    path: FilePath


def locate(text: str, folder: Path = Path()) -> str:
    """The name of the built-in scenario that `text` means, or its path, starting at `folder`."""
    if text.strip().lower() in BUILT_IN:
        return text.strip().lower()
    path = validate(_File, {"path": text}, folder=folder).path
    if not ("/" in text or "." in text or (text and _exists(path))):
        raise unknown("scenario", text, BUILT_IN)
    return f"./{path}" if str(path).strip().lower() in BUILT_IN else str(path)


def is_scenario(text: str) -> bool:
    """Whether `text` is meant as a scenario, rather than as the path of a recording."""
    if text.strip().lower() in BUILT_IN or text.lower().endswith(".toml"):
        return True
    return not (
        "/" in text or "." in text or _exists(Path(text)) or _exists(Path(f"{text}.sigmf-meta"))
    )


def load(name_or_path: str) -> Scenario:
    """A built-in scenario, or that of a TOML file."""
    return build(Definition(scenario=locate(name_or_path)))


def build(definition: Definition, names: Sequence[str] = ()) -> Scenario:
    """Check a definition whose `scenario`, if any, is from `locate`. `names` rename channels."""
    notices: list[str] = []
    if definition.scenario is None or definition.scenario in BUILT_IN:
        return _scenario(_on_built_in(definition), names, notices)
    path = Path(definition.scenario)
    tables = read_toml(path, notices)
    with _place(str(path)):
        if "source" in tables:
            raise InputError(
                "this is a daemon's settings file; a scenario file holds only the keys of its "
                "[source] table, without `kind`"
            )
        base = validate(Definition, tables)
        base = _on_built_in(base.model_copy(update={"name": base.name or _stem(path)}))
        return _scenario(_overlay(base, definition), names, notices)


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:
        return False


def _stem(path: Path) -> str:
    return "".join(filter(str.isprintable, path.stem))[:100].strip() or "custom"


@contextmanager
def _place(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        lines = str(error).splitlines()
        raise InputError("\n".join(f"{where}: {line}" for line in lines)) from None


def _on_built_in(definition: Definition) -> Definition:
    if definition.scenario is None:
        return definition
    name = definition.scenario.strip().lower()
    if name not in BUILT_IN:
        raise unknown("built-in scenario", definition.scenario, BUILT_IN)
    return _overlay(validate(Definition, BUILT_IN[name] | {"name": name}), definition)


def _overlay(base: Definition, top: Definition) -> Definition:
    if top.has_chains:
        raise InputError(
            "give either `scenario` or the chains (p01 and p10, or matrices), not both"
        )
    given = {key: getattr(top, key) for key in top.model_fields_set - {"scenario"}}
    return base.model_copy(update=given)


def _scenario(definition: Definition, renamed: Sequence[str], notices: list[str]) -> Scenario:
    count = _count_channels(definition)
    own_names = definition.names or [f"ch{index}" for index in range(count)]
    for what, given in (("names", own_names), ("[[channels]]", renamed or own_names)):
        if len(given) != count:
            raise InputError(
                f"{what} has {len(given)} entries for {count} channels; give one a channel"
            )
        check_channels([Channel(name) for name in given])
    names = tuple(renamed or own_names)
    chains = tuple(_chain(definition, index, name) for index, name in enumerate(names))
    size = chains[0].size
    for name, chain in zip(names, chains, strict=True):
        with _place(f"channel {name!r}"):
            _check_size(chain, size)
    rewards = tuple(definition.rewards or (0.0, 1.0))
    if len(rewards) != size:
        raise InputError(f"the channels have {size} states; give `rewards` a number for each")
    if size > 2 and (definition.false_alarm or definition.missed_detection):
        raise InputError("sensing errors need channels of two states; remove them")
    indices = {name: index for each in (own_names, names) for index, name in enumerate(each)}
    scenario = Scenario(
        name=definition.name or "custom",
        channel_names=names,
        chains=chains,
        rewards=rewards,
        idle=_idle(definition.idle_states, rewards),
        changes=_changes(definition.changes, indices, chains),
        false_alarm=definition.false_alarm,
        missed_detection=definition.missed_detection,
        notices=tuple(notices),
        interferers=tuple(
            _interferer(number, each, indices, count)
            for number, each in enumerate(definition.interferers, 1)
        ),
    )
    _ = scenario.free_shares  # refuses, now, schedules whose means cannot be computed
    return scenario


def _count_channels(definition: Definition) -> int:
    p01, p10, matrices = definition.p01, definition.p10, definition.matrices
    if matrices and not (p01 or p10):
        return len(matrices)
    if matrices or not p01 or not p10:
        raise InputError(
            "give the chains either as p01 = [...] and p10 = [...], with a number a channel, "
            "or as matrices = [...], with a matrix a channel"
        )
    if len(p01) != len(p10):
        raise InputError(f"p01 has {len(p01)} numbers and p10 {len(p10)}; give one a channel")
    return len(p01)


def _chain(definition: Definition, index: int, name: str) -> Chain:
    with _place(f"channel {name!r}"):
        if definition.p01 and definition.p10:
            return Chain.gilbert_elliott(definition.p01[index], definition.p10[index])
        assert definition.matrices
        return Chain(definition.matrices[index])


def _check_size(chain: Chain, size: int) -> None:
    if chain.size != size:
        raise InputError(
            f"it has {chain.size} states and the first channel {size}; all need the same states"
        )


def _idle(listed: list[int] | None, rewards: tuple[float, ...]) -> tuple[bool, ...]:
    if len(rewards) == 2:
        if rewards[0] >= rewards[1] or listed not in (None, [1]):
            raise InputError(
                "of two states, 0 is busy and 1 is idle; give rewards = [busy, idle] with the "
                "second the higher, and leave out idle_states"
            )
        return (False, True)
    if listed is None:
        return tuple(reward > (min(rewards) + max(rewards)) / 2 for reward in rewards)
    if not all(0 <= state < len(rewards) for state in listed):
        raise InputError(f"idle_states may hold only states from 0 to {len(rewards) - 1}")
    return tuple(state in listed for state in range(len(rewards)))


def _changes(
    definitions: list[ChangeDefinition], indices: dict[str, int], chains: tuple[Chain, ...]
) -> tuple[Change, ...]:
    changes = []
    free_from: dict[int, int] = {}
    for number, each in sorted(enumerate(definitions, 1), key=lambda pair: pair[1].slot):
        with _place(f"changes[{number}]"):
            if each.channel not in indices:
                raise unknown("channel", each.channel, indices)
            channel = indices[each.channel]
            if each.slot < free_from.get(channel, 0):
                raise InputError(
                    f"another change of {each.channel!r} is under way in slot {each.slot}; "
                    f"start this one in slot {free_from[channel]} or later"
                )
            chain = _new_chain(each)
            _check_size(chain, chains[0].size)
            free_from[channel] = each.slot + max(each.over, 1)
            changes.append(Change(each.slot, channel, chain, each.over))
    return tuple(changes)


def _interferer(
    number: int, given: InterfererDefinition, indices: dict[str, int], count: int
) -> Interferer:
    with _place(f"interferers[{number}]"):
        for name in given.channels or ():
            if name not in indices:
                raise unknown("channel", name, indices)
        channels = [indices[name] for name in given.channels or ()] or range(count)
        if len(set(channels)) < len(channels):
            raise InputError("a channel is listed twice; give a second visit its own interferer")
        if not 0 < given.busy < given.period or given.period <= 1:
            raise InputError(
                f"it is busy for {given.busy:g} of every {given.period:g} slots; give a period "
                "above 1, and `busy` above 0 and below the period"
            )
        if len(given.start) not in (1, len(channels)):
            raise InputError(
                f"start has {len(given.start)} numbers for {len(channels)} channels; "
                "give one for all, or one a channel"
            )
    period, step = round(given.period * TICKS), round(given.step * TICKS)
    starts = (
        (round(given.start[place % len(given.start)] * TICKS) + place * step) % period
        for place in range(len(channels))
    )
    busy = round(given.busy * TICKS)
    return Interferer(tuple(channels), tuple(starts), period, busy, given.advance)


def _new_chain(change: ChangeDefinition) -> Chain:
    if change.matrix is None and change.p01 is not None and change.p10 is not None:
        return Chain.gilbert_elliott(change.p01, change.p10)
    if change.matrix is not None and change.p01 is None and change.p10 is None:
        return Chain(change.matrix)
    raise InputError("give the new chain either as p01 and p10, or as a matrix")
