"""What is to be compared, and how it is divided into tasks that any process can play."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cradio.errors import InputError
from cradio.experiments.link_player import LinkPlayer
from cradio.experiments.link_scoring import LinkScore
from cradio.experiments.play import play_together
from cradio.experiments.recording import Recording
from cradio.experiments.scoring import Outcome
from cradio.experiments.sensing_bound import SensingBound
from cradio.experiments.statistics import Observability
from cradio.links.assignment import Spans
from cradio.policies.base import Problem, hears
from cradio.policies.spec import PolicySpec
from cradio.simulation.scenarios import Scenario
from cradio.slot.blocks import Block
from cradio.slot.channels import Channel
from cradio.slot.spectrum import Basis

MAX_POLICIES = 100
MAX_RUNS = 10**6
MAX_SLOTS = 10**12

_SEED_STRIDE = 2**64
_FEW_RUNS = 8
_FEW_SLOTS, _FEW_SLOTS_PER_CHANNEL = 100, 10
_SLOTS_PER_TASK = 200_000
_MAX_RUNS_PER_TASK = 64


class Task(NamedTuple):
    runs: range
    policies: range


@dataclass(frozen=True, eq=False)
class Experiment:
    spectrum: Scenario | Recording
    policies: tuple[str, ...]
    """As the user wrote them. They label the results."""
    slots: int
    runs: int
    seed: int = 0
    switch_cost: int = 0
    links: int = 0
    apart: bool = False
    """Whether each link is a node of its own."""
    retune: bool = False
    """Whether a link that finds its channel busy may move to an idle one within the slot."""
    parsed: tuple[PolicySpec, ...] = ()
    """The same policies, parsed. They must be given if any is a file or a class."""

    def __post_init__(self) -> None:
        for what, count, most in (
            ("policies", len(self.policies), MAX_POLICIES),
            ("runs", self.runs, MAX_RUNS),
            ("slots", self.slots, MAX_SLOTS),
        ):
            if not 1 <= count <= most:
                raise InputError(f"{count:,} {what} are asked for; give from 1 to {most:,}")
        if not 0 <= self.switch_cost <= MAX_SLOTS:
            raise InputError(f"give a switching cost from 0 to {MAX_SLOTS:,} slots")
        if self.apart and not self.links:
            raise InputError("--apart makes each link a node of its own; add --links N")
        _ = self.observability  # this builds each policy, so an unfit one is refused at once

    @cached_property
    def specs(self) -> list[PolicySpec]:
        return list(self.parsed or map(PolicySpec.parse, self.policies))

    @cached_property
    def observability(self) -> list[Observability]:
        """For each policy, the channels whose past slots it learns from."""
        return ["all" if hears(spec.build(self.problem(0))) else "chosen" for spec in self.specs]

    @property
    def doubts(self) -> tuple[str, ...]:
        return self.spectrum.doubts if isinstance(self.spectrum, Recording) else ()

    @property
    def basis(self) -> Basis:
        return "exact" if isinstance(self.spectrum, Scenario) else "hindsight"

    @cached_property
    def too_short(self) -> str | None:
        """A warning if a run ends before a policy can have tried each channel a few times."""
        spectrum = self.spectrum
        slots = spectrum.known_slots if isinstance(spectrum, Recording) else self.slots
        needed = max(_FEW_SLOTS, _FEW_SLOTS_PER_CHANNEL * len(spectrum.channel_names))
        if slots >= needed:
            return None
        return (
            f"a run has only {slots:,} {'slot' if slots == 1 else 'slots'} with data, too few to "
            f"compare policies on these channels; it takes at least {needed:,}"
        )

    @cached_property
    def marks(self) -> list[int]:
        """The slots at which curves have a point, for both a linear and a logarithmic axis."""
        even = np.linspace(0, self.slots, 101)[1:]
        early = np.geomspace(1, max(self.slots / 10, 1), 40)
        return sorted({int(slot) for slot in np.ceil(np.concatenate((early, even)).round(3))})

    def problem(self, run: int) -> Problem:
        """Run 0 has the seed itself, as a live run would. No two seeds share any run."""
        model = self.spectrum if isinstance(self.spectrum, Scenario) else None
        return Problem(
            channels=len(self.spectrum.channel_names),
            rewards=model.rewards if model else (0.0, 1.0),
            seed=self.seed + run * _SEED_STRIDE,
            switch_cost=self.switch_cost,
            channel_names=self.spectrum.channel_names,
            model=model,
        )

    def tasks(self) -> Iterator[Task]:
        """Policies share a task and its simulation, unless that would leave workers idle."""
        count = len(self.policies)
        together = count if self.runs >= _FEW_RUNS else 1
        step = min(
            max(_SLOTS_PER_TASK // (self.slots * count * (1 + self.links)), 1), _MAX_RUNS_PER_TASK
        )
        for run in range(0, self.runs, step):
            for first in range(0, count, together):
                yield Task(range(run, min(run + step, self.runs)), range(first, first + together))

    def play(
        self, task: Task, played: Callable[[int], None] = lambda slots: None
    ) -> list[list[Outcome]]:
        """The outcomes by run and policy. `played` is called with each count of slots played."""
        outcomes = []
        for run in task.runs:
            problem = self.problem(run)
            specs = [self.specs[index] for index in task.policies]
            blocks = self._blocks(problem.seed)
            # The bound is the same for every policy, so only the first one's outcome carries it.
            bound = None
            if task.policies.start == 0:
                bound = SensingBound(self._channels, self._idle, self.links or 1)
                blocks = bound.counting(blocks)
            if self.links:
                of_run = self._play_links(specs, problem, blocks, played)
            else:
                policies = [spec.build(problem) for spec in specs]
                of_run = play_together(policies, blocks, self.switch_cost, self.marks, played)
            if bound:
                of_run[0] = replace(of_run[0], sensing_bound=bound.counts)
            outcomes.append(of_run)
        return outcomes

    @cached_property
    def _channels(self) -> tuple[Channel, ...]:
        spectrum = self.spectrum
        if isinstance(spectrum, Recording) and spectrum.channels:
            # The score is in slots, so bitrates must not count.
            return tuple(replace(each, bitrate=1) for each in spectrum.channels)
        return tuple(map(Channel, spectrum.channel_names))

    @property
    def _idle(self) -> tuple[bool, ...]:
        return self.spectrum.idle if isinstance(self.spectrum, Scenario) else (False, True)

    def _play_links(
        self,
        specs: Sequence[PolicySpec],
        problem: Problem,
        blocks: Iterable[Block],
        played: Callable[[int], None],
    ) -> list[Outcome]:
        """Separate nodes all get the same seed, which is the hardest case for them."""
        nodes = self.links if self.apart else 1
        players = [
            LinkPlayer(
                [spec.build(problem) for _ in range(nodes)],
                self._channels,
                self._idle,
                self.links,
                retune=self.retune,
            )
            for spec in specs
        ]
        spans = Spans(self._channels)
        scores = [LinkScore(problem, spans, self._idle, self.links, self.marks) for _ in specs]
        for block in blocks:
            for player, score in zip(players, scores, strict=True):
                score.add(block, player.play(block))
                played(len(block.states))
        return [score.outcome() for score in scores]

    def _blocks(self, seed: int) -> Iterable[Block]:
        if isinstance(self.spectrum, Recording):
            return self.spectrum.blocks
        return self.spectrum.blocks(seed, last_slot=self.slots)
