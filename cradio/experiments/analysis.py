"""The paper's constants and Theorem 1 for an experiment's scenario, as `--theory` shows them."""

from dataclasses import asdict
from typing import Any

from cradio.errors import InputError
from cradio.experiments.comparison import Table
from cradio.experiments.experiment import Experiment
from cradio.simulation import theory
from cradio.simulation.scenarios import Scenario


class Analysis:
    """Epsilon and delta are those of the first `asr` that sets either, or else the defaults."""

    def __init__(self, experiment: Experiment) -> None:
        scenario = experiment.spectrum
        if not isinstance(scenario, Scenario):
            raise InputError("--theory needs a known model; give a scenario, not a recording")
        self._names, self._slots = scenario.channel_names, experiment.slots
        self._constants = theory.constants(scenario.plain_chains(), scenario.rewards)
        self._unmet = list(self._constants.unmet)
        if not scenario.stationary:
            self._unmet.append("chains that never change (the constants are those of slot 1)")
        if scenario.sensing_errors:
            self._unmet.append("sensing without errors")
        if experiment.switch_cost:
            self._unmet.append("switching at no cost")
        if experiment.links:
            self._unmet.append("one player")
        options = (spec.options.model_dump() for spec in experiment.specs if spec.name == "asr")
        given = ((each["epsilon"], each["delta"]) for each in options)
        epsilon, delta = next(filter(any, given), (None, None))
        self._bound = None if self._unmet else theory.theorem_1(self._constants, epsilon, delta)

    def table(self) -> Table:
        model = self._constants
        columns = zip(
            self._names, model.means, model.eigenvalue_gaps, model.hitting_times, strict=True
        )
        return Table(
            ["channel", "mean reward", "eigenvalue gap", "longest hitting time"],
            [[name, *(f"{value:.4g}" for value in values)] for name, *values in columns],
        )

    def facts(self) -> dict[str, str]:
        model, bound = self._constants, self._bound
        facts = {"L": f"{model.L:.6g}", "A_max": f"{model.A_max:.6g}"}
        if bound is None:
            return facts | {"Theorem 1": f"does not apply: it assumes {'; '.join(self._unmet)}"}
        return facts | {
            "I": f"{model.I(bound.epsilon):.6g}",
            "epsilon, delta": f"{bound.epsilon:.6g}, {bound.delta:.6g}",
            "Theorem 1": f"regret <= {bound.C1:.4g} log4 t + {bound.C2:.4g} ln t "
            f"+ {bound.C3:.4g} log4 ln t + a constant",
            f"at slot {self._slots:,}": f"{bound.at(self._slots):.4g}, for ASR's theoretical rule",
        }

    def as_json(self) -> dict[str, Any]:
        model, bound = self._constants, self._bound
        return asdict(model) | {
            "I": bound and model.I(bound.epsilon),
            "unmet": self._unmet,
            "theorem_1": bound and asdict(bound) | {"regret": bound.at(self._slots)},
        }
