"""Stays on one channel for ever.

>>> from cradio import policies
>>> policies.create("fixed:channel=2", channels=5).select(1)
2
"""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from cradio.errors import InputError, unknown
from cradio.policies.base import Policy, Problem
from cradio.settings.section import Section
from cradio.slot.channels import States


class Fixed(Policy):
    class Options(Section):
        channel: str | None = None
        """Its name or, failing that, its index from 0. The default is the first channel."""

    bulk = True
    phase = "stay"

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self._channel = 0 if options.channel is None else _find(options.channel, problem)

    def select(self, slot: int) -> int:
        return self._channel

    def update(self, slot: int, channel: int, state: int) -> None:
        pass

    def update_many(self, slot: int, channel: int, states: States) -> int:
        return len(states)

    def snapshot(self) -> dict[str, Any]:
        return {}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        pass

    def adopt(self, former: Self, origins: Sequence[int | None]) -> None:
        pass


def _find(wanted: str, problem: Problem) -> int:
    for names in (problem.channel_names, [str(index) for index in range(problem.channels)]):
        if wanted in names:
            return names.index(wanted)
    advice = f"give an index from 0 to {problem.channels - 1}"
    if problem.channel_names:
        error = str(unknown("channel", wanted, problem.channel_names))
        raise InputError(f"policy fixed: {error} (or {advice})")
    raise InputError(f"policy fixed: there is no channel {wanted!r}; {advice}")
