"""A Gymnasium environment over a scenario or a recording. It needs the extra `gym`.

    env = gymnasium.make("cradio.gym:cradio/Channels-v0", subject="five")

One step is one slot of a node without links. The agent takes the place of the engine's policy, so
it is scored by the same rules as a policy in `cradio compare`.
"""

import itertools
import math
import operator
from collections.abc import Iterator
from numbers import Integral, Real
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field

from cradio.api import subjects
from cradio.api.arguments import reading_options
from cradio.engine.engine import Engine
from cradio.engine.setup import Now, Setup
from cradio.errors import InputError, import_extra
from cradio.experiments.recording import Recording
from cradio.policies import Policy, Problem
from cradio.settings.section import Section, validate
from cradio.slot.blocks import Block
from cradio.slot.channels import UNKNOWN, Channel, States
from cradio.slot.messages import NO_DATA, RETUNING, Missed, Observation
from cradio.slot.spectrum import Spectrum

if TYPE_CHECKING:
    import gymnasium
else:
    gymnasium = import_extra("gymnasium", "gym")

__all__ = ["ChannelsEnv"]

SCENARIO_SLOTS = 1000
_BLOCK_ROWS = 4096
_NOW = Now(0.0, 0.0)  # without grants or rules, nothing depends on the time


class _Options(Section):
    sees: Literal["all", "chosen"]
    switch_cost: Annotated[int, Field(ge=0, le=10**6)]
    slots: Annotated[int, Field(ge=1)] | None


class _Agent(Policy):
    """The policy that the engine asks. It answers with the action of the present step."""

    action = 0

    def select(self, slot: int) -> int:
        return self.action

    def update(self, slot: int, channel: int, state: int) -> None:
        pass


class ChannelsEnv(gymnasium.Env[States, np.int64]):
    """The action is a channel's index, and the reward is that of its state in this slot.

    The observation has each channel's state in the slot just played: 1 idle, 0 busy, -1 unknown.
    With `sees="chosen"`, every other channel is unknown. After `reset`, all are unknown.

    A change of channel loses `switch_cost` slots, which earn 0. Actions are ignored until the new
    channel has been sensed once. `info` gives the slot, the channel in use, and why the slot was
    missed if it was.

    `start` and `stop` take a stretch of a recording: as in a slice if they are integers, or as
    fractions of its length. An episode is that whole stretch, or `slots` slots from a random place
    in it. On a scenario it is `slots` slots, by default 1,000, of a new sample path. Other keywords
    are the options of `cradio.read`.
    """

    def __init__(
        self,
        subject: subjects.Subject = "five",
        *,
        sees: Literal["all", "chosen"] = "all",
        switch_cost: int = 0,
        start: float | None = None,
        stop: float | None = None,
        slots: int | None = None,
        render_mode: None = None,
        **options: Any,
    ) -> None:
        if render_mode is not None:
            raise InputError("this environment draws nothing; leave out render_mode")
        how = validate(_Options, {"sees": sees, "switch_cost": switch_cost, "slots": slots})
        self._sees_all, self._switch_cost = how.sees == "all", how.switch_cost
        reading = reading_options(options, _Options)
        self._played = played = subjects.load(subjects.classify(subject, reading), reading, None)
        self.channels = list(played.channel_names)
        """The channels' names, in the order of the actions."""
        self.notices = list(played.notices)
        channels = tuple(map(Channel, self.channels))
        if isinstance(played, Recording):
            for doubt in played.doubts:
                gymnasium.logger.warn("%s", f"{played.name} may be misread: {doubt}")
            self._stretch = _stretch(played, start, stop)
            self._slots = how.slots or len(self._stretch)
            if self._slots > len(self._stretch):
                raise InputError(f"slots is {slots:,}, but there are only {len(self._stretch):,}")
            self._spectrum = Spectrum(channels)
        elif start is None and stop is None:
            self._slots = how.slots or SCENARIO_SLOTS
            self._spectrum = Spectrum(channels, rewards=played.rewards, idle=played.idle)
        else:
            raise InputError(
                "start and stop are for recordings; on a scenario, keep training and test apart by "
                "giving reset different seeds"
            )
        count, highest = len(channels), len(self._spectrum.rewards) - 1
        self.action_space = gymnasium.spaces.Discrete(count)
        self.observation_space = gymnasium.spaces.Box(UNKNOWN, highest, (count,), np.int8)
        self._nothing = np.full(count, UNKNOWN, np.int8)
        self._slots_left = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[States, dict[str, Any]]:
        """On a scenario, a seed gives the sample path that it gives in `run` and `replay`."""
        super().reset(seed=seed)
        if isinstance(self._played, Recording):
            first = int(self.np_random.integers(len(self._stretch) - self._slots + 1))
            blocks = iter([Block(1, self._stretch[first : first + self._slots])])
        else:
            path = int(self.np_random.integers(2**63)) if seed is None else seed
            blocks = self._played.blocks(path, rows=_BLOCK_ROWS, last_slot=self._slots)
        self._rows = _rows(blocks)
        self._agent = _Agent(Problem(len(self.channels), self._spectrum.rewards), None)
        self._engine = Engine(self._agent, self._spectrum, Setup())
        self._slots_left = self._slots
        self._tuned: int | None = None
        self._arrives_in_slot = 0
        return self._nothing.copy(), {}

    def step(
        self, action: int | np.integer[Any]
    ) -> tuple[States, float, bool, bool, dict[str, Any]]:
        if not self._slots_left:
            raise gymnasium.error.ResetNeeded("no episode is under way; call reset first")
        engine, self._agent.action = self._engine, self._checked(action)
        self._slots_left -= 1
        ((slot, channel, _, _),) = engine.begin(_NOW)
        states, truth = next(self._rows)
        outcome = self._sense(slot, channel, states, truth)
        engine.answer(slot, 0, outcome, _NOW)
        engine.end(1.0, _NOW)

        observation = (states if self._sees_all else self._nothing).copy()
        if isinstance(outcome, Observation):
            reward, missed = self._spectrum.rewards[outcome.scored_state], ""
            observation[channel] = outcome.state
        else:
            reward, missed = 0.0, outcome.reason
        info = {"slot": slot, "channel": channel, "missed": missed}
        return observation, reward, False, not self._slots_left, info

    def _checked(self, action: Any) -> int:
        try:
            if 0 <= (channel := operator.index(action)) < len(self._nothing):
                return channel
        except TypeError:
            pass
        raise InputError(
            f"the action is {action!r}; give a channel's index, from 0 to {len(self._nothing) - 1}"
        )

    def _sense(
        self, slot: int, channel: int, states: States, truth: States | None
    ) -> Observation | Missed:
        if channel != self._tuned:
            if self._tuned is not None:
                self._arrives_in_slot = slot + self._switch_cost
            self._tuned = channel
        if slot < self._arrives_in_slot:
            return RETUNING
        if (state := states.item(channel)) == UNKNOWN:
            return NO_DATA
        return Observation(state, true_state=None if truth is None else truth.item(channel))


def _rows(blocks: Iterator[Block]) -> Iterator[tuple[States, States | None]]:
    """Each slot's states as sensed, and the true ones if they differ."""
    for block in blocks:
        truth = itertools.repeat(None) if block.truth is None else block.truth
        yield from zip(np.ascontiguousarray(block.states), truth, strict=False)


def _stretch(recording: Recording, start: float | None, stop: float | None) -> States:
    length = recording.slots

    def row(name: str, place: object, default: int) -> int:
        if place is None:
            return default
        if isinstance(place, Integral) and abs(int(place)) <= length:
            return int(place)
        if isinstance(place, Real) and 0 <= float(place) <= 1:
            return math.floor(round(float(place) * length, 6))
        raise InputError(
            f"{name} is {place!r}; give a row from 0 to {length:,}, or a fraction from 0.0 to 1.0"
        )

    states = np.concatenate([block.states for block in recording.blocks])
    stretch = np.ascontiguousarray(states[row("start", start, 0) : row("stop", stop, length)])
    if not len(stretch):
        raise InputError(f"there is no slot from start={start} to stop={stop}")
    return stretch


gymnasium.register("cradio/Channels-v0", entry_point="cradio.gym:ChannelsEnv")
