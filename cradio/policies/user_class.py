"""Makes a Policy of a user's class, which needs only `select` and `update`.

The class need not derive from Policy. It is wrapped either way, so that every caller gets checked
results, and an error that names the user's own file and line in place of a traceback.

A class that derives from Policy is usually made as `Mine(problem, options)`. Any other constructor
may name `problem`, `options` and the fields of Problem, such as `channels` and `seed`. In both
cases its remaining parameters are the policy's options, unless it has an `Options` class.
"""

import inspect
import json
import operator
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Annotated, Any, ClassVar, Final, get_type_hints

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, create_model

from cradio.errors import InputError
from cradio.policies import faults
from cradio.policies.base import Policy, Problem
from cradio.settings.hooks import ignored_hooks, location, method_of, optional_hooks
from cradio.settings.section import Section

_FROM_PROBLEM: Final = ("channels", "rewards", "seed", "switch_cost", "channel_names")
_SUPPLIED: Final = ("problem", "options", *_FROM_PROBLEM)
_BULK_METHODS: Final = ("update_many", "play_many")


class UserPolicy(Policy):
    """`wrap` derives a class from this one, with a method for each hook that the user wrote."""

    user_class: ClassVar[type]

    def __init__(self, problem: Problem, options: Any) -> None:
        super().__init__(problem, options)
        kind = self.user_class
        supplied = {each: getattr(problem, each) for each in _FROM_PROBLEM}
        supplied |= {"problem": problem, "options": options, "seed": _short_seed(problem.seed)}
        keywords = {
            name: supplied[name] if name in _SUPPLIED else getattr(options, name)
            for name in _keywords(kind)
            if name in _SUPPLIED or name in options.model_fields_set
        }
        leading = (problem, options) if _takes_problem_and_options(kind) else ()
        try:
            self.inner = kind(*leading, **keywords)
        except Exception as error:
            raise faults.raised(kind, "__init__", error) from error
        for name in ("problem", "options"):
            if not hasattr(self.inner, name):
                with suppress(AttributeError):  # a class with __slots__ has no room for them
                    setattr(self.inner, name, supplied[name])
        self.hears = bool(getattr(self.inner, "hears", True))

    @property
    def phase(self) -> str:  # type: ignore[override]
        phase = getattr(self.inner, "phase", None)
        return phase if isinstance(phase, str) else Policy.phase

    def select(self, slot: int) -> int:
        try:
            choice = self.inner.select(slot)
        except Exception as error:
            raise faults.raised(self.user_class, "select", error) from error
        return self._channel(choice, "select")

    def update(self, slot: int, channel: int, state: int) -> None:
        try:
            self.inner.update(slot, channel, state)
        except Exception as error:
            raise faults.raised(self.user_class, "update", error) from error

    def _channel(self, choice: Any, method: str) -> int:
        try:
            if 0 <= (channel := operator.index(choice)) < self.problem.channels:
                return channel
        except TypeError:
            pass
        wanted = f"a channel's index, from 0 to {self.problem.channels - 1}"
        raise faults.returned(self.user_class, method, f"{choice!r:.80}", wanted)

    def _checked(self, method: str, result: Any) -> Any:
        if method == "play_many":
            return [self._channel(each, method) for each in (() if result is None else result)]
        if method == "snapshot":
            return self._as_json_data(result)
        if method not in ("values", "move_values") or result is None:
            return result
        with suppress(TypeError, ValueError):
            if (values := np.asarray(result, np.float64)).shape == (self.problem.channels,):
                return values
        wanted = f"a number for each of the {self.problem.channels} channels, or None"
        raise faults.returned(self.user_class, method, f"{result!r:.80}", wanted)

    def _as_json_data(self, snapshot: object) -> Any:
        """A copy, since the checkpoint is written while the policy goes on learning."""
        try:
            return json.loads(json.dumps(snapshot, allow_nan=False, default=_from_numpy))
        except (TypeError, ValueError) as error:
            what = f"data that cannot be stored ({error})"
            wanted = "a dict of finite numbers, text, lists and NumPy arrays"
            raise faults.returned(self.user_class, "snapshot", what, wanted) from None


def _from_numpy(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"it holds a {type(value).__name__}")


def _short_seed(seed: int) -> int:
    """The later runs of `compare` have seeds beyond the 32 bits that `np.random.seed` takes."""
    return seed if seed < 2**32 else int(np.random.SeedSequence(seed).generate_state(1)[0])


def wrap(kind: type) -> type[UserPolicy]:
    """Raises an InputError if the class cannot serve as a policy."""
    for required in (Policy.select, Policy.update):
        _check_required(kind, required)
    members: dict[str, Any] = {each.__name__: _forwarder(each) for each in _hooks(kind)}
    members["bulk"] = "update_many" in members and bool(getattr(kind, "bulk", True))
    members |= {"user_class": kind, "Options": _options(kind)}
    return type(kind.__name__, (UserPolicy,), members)


def notices(kind: type) -> list[str]:
    """Warnings about the methods of a policy class that look like hooks but are never called."""
    found, hear = ignored_hooks(kind, Policy), method_of(kind, Policy.hear)
    if issubclass(kind, Policy) and hear is not Policy.hear and not _mentions(kind, "hears"):
        cause = "is never called, because the class does not set hears = True"
        found.append(f"{location(hear)}: {kind.__name__}.hear {cause}")
    return found


def _mentions(kind: type, attribute: str) -> bool:
    """Whether a class other than Policy sets the attribute, or has a method that may set it."""
    return any(
        name == attribute or (inspect.isfunction(member) and attribute in member.__code__.co_names)
        for base in kind.__mro__
        if base is not Policy
        for name, member in vars(base).items()
    )


def _check_required(kind: type, required: Callable[..., Any]) -> None:
    name, parameters = required.__name__, list(inspect.signature(required).parameters)
    own, wanted = inspect.getattr_static(kind, name, None), f"{name}({', '.join(parameters)})"
    if own is None or own is required:
        raise InputError(f"the policy {kind.__name__} needs the method {wanted}")
    if inspect.isfunction(own) and not _fits(own, parameters):
        raise InputError(f"{location(own)}: {kind.__name__} must define {wanted}")


def _fits(method: Callable[..., Any], parameters: list[str]) -> bool:
    """Arguments are passed by position. They may have other names, but not each other's."""
    try:
        given = inspect.signature(method).bind(*parameters).arguments
    except TypeError:
        return False
    return all(given.get(name, name) == name for name in parameters)


def _hooks(kind: type) -> list[Callable[..., Any]]:
    """The optional methods of Policy that the class has its own version of."""
    found = [each for each in optional_hooks(Policy) if method_of(kind, each) is not each]
    for each in (Policy.update_many, Policy.no_data, Policy.stats, Policy.snapshot, Policy.restore):
        if callable(own := getattr(kind, each.__name__, None)) and own is not each:
            found.append(each)

    def depth(name: str) -> int:
        return next(index for index, base in enumerate(kind.__mro__) if name in vars(base))

    # An inherited bulk method would play the rule of the base class, not the user's own.
    rule = min(depth("select"), depth("update"))
    return [
        each for each in found if each.__name__ not in _BULK_METHODS or depth(each.__name__) <= rule
    ]


def _forwarder(default: Callable[..., Any]) -> Callable[..., Any]:
    name = default.__name__

    @wraps(default)  # hooks are recognised by their parameters
    def forward(self: UserPolicy, *arguments: Any) -> Any:
        if name == "adopt":
            arguments = (arguments[0].inner, *arguments[1:])
        elif name in ("hear", "move_values"):
            # The node grants by these states, so the user's code gets a copy that it may change.
            arguments = (arguments[0], arguments[1].copy())
        try:
            result = getattr(self.inner, name)(*arguments)
        except Exception as error:
            raise faults.raised(self.user_class, name, error) from error
        return self._checked(name, result)

    return forward


def _takes_problem_and_options(kind: type) -> bool:
    """Whether the constructor starts as Policy's does, whatever it calls the two parameters."""
    parameters = inspect.signature(kind).parameters.values()
    if any(each.kind is each.VAR_POSITIONAL for each in parameters):
        return issubclass(kind, Policy)
    required = [each.name for each in parameters if each.default is each.empty]
    return issubclass(kind, Policy) and len(required) >= 2 and required[0] not in _FROM_PROBLEM


def _keywords(kind: type) -> dict[str, inspect.Parameter]:
    """The constructor's parameters that are passed by name."""
    parameters = list(inspect.signature(kind).parameters.values())
    return {
        each.name: each
        for each in parameters[2 if _takes_problem_and_options(kind) else 0 :]
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
    }


class _ConstructorOptions(Section):
    model_config = ConfigDict(arbitrary_types_allowed=True, protected_namespaces=())


def _options(kind: type) -> type[BaseModel]:
    """The class's own `Options`, or a model of its constructor's remaining parameters."""
    own = getattr(kind, "Options", Policy.Options)
    if own is not Policy.Options:
        if not (inspect.isclass(own) and issubclass(own, BaseModel)):
            raise InputError(f"{kind.__name__}.Options must derive from cradio.policies.Section")
        return own
    hints: dict[str, Any] = {}
    with suppress(NameError, TypeError):  # an annotation may name what only a type checker imports
        hints = get_type_hints(kind.__init__)  # type: ignore[misc]
    model: dict[str, Any] = {
        name: (
            hints.get(name) or _type_like(each.default),
            ... if each.default is each.empty else each.default,
        )
        for name, each in _keywords(kind).items()
        if name not in _SUPPLIED and not name.startswith("_")
    }
    return create_model("Options", __base__=_ConstructorOptions, **model)


def _type_like(default: object) -> Any:
    """The type of an option without an annotation. Text becomes a number where it spells one."""
    if type(default) in (bool, str, float):
        return type(default)
    return Annotated[Any, BeforeValidator(_number_if_possible)]


def _number_if_possible(value: object) -> object:
    if isinstance(value, str):
        for number in (int, float):
            with suppress(ValueError):
                return number(value)
    return value
