"""ASR's selection rule: how many exploration samples each channel needs."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from cradio.errors import InputError
from cradio.policies.base import Problem
from cradio.settings.section import AnyCase, Section
from cradio.simulation import theory


class AsrOptions(Section):
    guard: bool = True
    L: float | None = Field(None, ge=0)
    floor: float | None = Field(None, ge=0)
    max_wait: int = Field(200, ge=1)
    rule: Annotated[Literal["practical", "theoretical"], AnyCase] | None = None
    delta: float | None = Field(None, gt=0)
    epsilon: float | None = Field(None, gt=0)
    rate_function: float | None = Field(None, gt=0, alias="I")

    @property
    def theoretical(self) -> bool:
        """Whether the theoretical rule is asked for, by name or by an option that only it has."""
        return self.rule == "theoretical" or any((self.delta, self.epsilon, self.rate_function))

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        if self.theoretical and self.rule == "practical":
            raise InputError("delta, epsilon and I belong to rule=theoretical; remove them")
        if self.floor is not None and self.rate_function is not None:
            raise InputError("floor stands for 2 / I; give one of the two")
        return self


@dataclass(frozen=True, slots=True)
class Rule:
    """A channel is due while its samples are at most its rate times ln t."""

    L: float
    floor: float
    delta: float = 0.0
    epsilon: float = 0.0
    """The practical rule has neither `delta` nor `epsilon`."""

    @classmethod
    def of(cls, problem: Problem, options: AsrOptions) -> Self:
        if options.theoretical:
            return cls(*_theoretical(problem, options))
        span = max(problem.rewards) - min(problem.rewards)
        return cls(
            span * span / 8 if options.L is None else options.L,
            2.0 if options.floor is None else options.floor,
        )

    def gaps(self, means: NDArray[np.float64]) -> NDArray[np.float64]:
        """Each mean's distance from the highest. A channel whose mean is -inf is left out."""
        leader = int(means.argmax())
        gaps: NDArray[np.float64] = np.full(len(means), np.inf)
        if means[leader] > -np.inf:
            gaps = means[leader] - means
            if not self.delta:
                gaps[leader] = np.inf
                gaps[leader] = gaps.min()
        return gaps

    def rates(self, gaps: NDArray[np.float64]) -> NDArray[np.float64]:
        """Samples needed per unit of ln t: infinite at a gap of 0, under the practical rule."""
        with np.errstate(all="ignore"):
            squares = np.maximum(gaps * gaps - self.epsilon, self.delta)
            return np.where(squares > 0, np.fmax(4 * self.L / squares, self.floor), np.inf)


def _theoretical(problem: Problem, options: AsrOptions) -> tuple[float, float, float, float]:
    """L, floor, delta and epsilon: as given, and otherwise from the true model."""
    scale, delta, epsilon = options.L, options.delta, options.epsilon
    floor = 2 / options.rate_function if options.rate_function else options.floor
    if scale is not None and floor is not None and delta and epsilon:
        return scale, floor, delta, epsilon
    if problem.model is None:
        raise InputError(
            "ASR's theoretical rule takes its constants from the true model, which only a "
            "simulation has; give all of L, I, delta and epsilon, or use the practical rule"
        )
    model = theory.constants(problem.model.plain_chains(), problem.rewards)
    delta, epsilon = delta or model.closest_gap**2 / 2, epsilon or model.closest_gap**2 / 2
    if not (delta and epsilon):
        raise InputError("this model has no gap below its best channel; give delta and epsilon")
    if floor is None:
        try:
            floor = 2 / model.I(epsilon)
        except ArithmeticError:
            raise InputError(f"epsilon={epsilon:g} gives no finite 2 / I; try 0.01") from None
    return model.L if scale is None else scale, floor, delta, epsilon
