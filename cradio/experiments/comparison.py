"""A finished experiment, with the bounds and facts that are needed to read its figures."""

import platform
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cradio import __version__
from cradio.experiments.bound import Bound, lagrangian_bound
from cradio.experiments.experiment import Experiment
from cradio.experiments.recording import Recording
from cradio.experiments.statistics import Result
from cradio.experiments.verdict import Verdict, judge, ranked
from cradio.settings import registry
from cradio.slot.channels import BUSY, IDLE

_BASES = {
    "exact": "exact: against the channel with the highest mean, on the same sample path",
    "hindsight": "hindsight: against the best fixed channel, on the same slots",
}
_SEES = "all: it also learns from the channels not chosen, so its lead is not like for like"
BOUND_LABEL = "(sensing first)"


class Table(NamedTuple):
    """Text for a terminal or a page. The first column holds names, and the others numbers."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True, eq=False)
class Comparison:
    experiment: Experiment
    results: Sequence[Result]
    command: str = ""
    """A command that gives the same numbers. It is empty if there is none."""
    notices: Sequence[str] = ()

    @property
    def doubts(self) -> Sequence[str]:
        return self.experiment.doubts

    @property
    def other_notices(self) -> list[str]:
        return [notice for notice in self.notices if notice not in self.doubts]

    @property
    def sensing_bound(self) -> dict[str, float] | None:
        return self.results[0].sensing_bound

    @cached_property
    def bound(self) -> Bound | None:
        spectrum, slots = self.experiment.spectrum, self.experiment.slots
        if self.experiment.links:
            return None
        # The bound ignores lost slots. They earn 0, which beats a negative reward and breaks it.
        if isinstance(spectrum, Recording) or (
            self.experiment.switch_cost and spectrum.rewards[0] < 0
        ):
            return None
        return lagrangian_bound(spectrum, slots)

    @cached_property
    def best_channel(self) -> tuple[str, float] | None:
        """The name and idle share of the best channel; None if the scenario changes in the run."""
        spectrum = self.experiment.spectrum
        if isinstance(spectrum, Recording):
            idle = spectrum.count(IDLE)
            best = int(idle.argmax())
            known = int(idle[best] + spectrum.count(BUSY)[best])
            return spectrum.channel_names[best], int(idle[best]) / max(known, 1)
        if (change := spectrum.next_change(1)) and change <= self.experiment.slots:
            return None
        best = spectrum.best_at(1)[0]
        return spectrum.channel_names[best], spectrum.idle_share_at(1, best)

    @cached_property
    def verdict(self) -> Verdict:
        return judge(self.experiment, self.results)

    @property
    def versions(self) -> dict[str, str]:
        """The versions that the numbers depend on, including those of plug-in policies."""
        points = registry.registered("policies")
        packages = (points[spec.name].dist for spec in self.experiment.specs if not spec.origin)
        theirs = {package.name: package.version for package in packages if package}
        return theirs | {
            "cradio": __version__,
            "numpy": np.__version__,
            "python": platform.python_version(),
        }

    def facts(self) -> dict[str, str]:
        experiment, spectrum = self.experiment, self.experiment.spectrum
        kind = "recording" if isinstance(spectrum, Recording) else "scenario"
        facts = {
            kind: f"{spectrum.name}, with {_counted(len(spectrum.channel_names), 'channel')}",
            "runs": f"{experiment.runs:,} of {_counted(experiment.slots, 'slot')}, "
            f"seed {experiment.seed}",
            "regret": _BASES[experiment.basis],
            "best channel": "{}, idle share {:.3f}".format(*self.best_channel)
            if self.best_channel
            else "whichever has the highest mean in each slot",
        }
        if links := experiment.links:
            best = _counted(min(links, len(spectrum.channel_names)), "best fixed channel")
            who = "each a node of its own" if experiment.apart else "assigned by one node"
            facts["links"] = (
                f"{links}, {who}; shares are of link-slots, and a collision is not idle"
            )
            facts["regret"] = f"{experiment.basis}: against the {best}, summed over the links"
        if experiment.retune:
            facts["moves"] = "a link that finds its channel busy moves to an idle one in that slot"
        if experiment.switch_cost:
            facts["switch cost"] = (
                f"{_counted(experiment.switch_cost, 'slot')}; regret and idle share are net of it"
            )
        if not isinstance(spectrum, Recording) and spectrum.sensing_errors:
            facts["sensing errors"] = f"{spectrum.describe_errors()}; scores follow the true states"
        if sees_all := "all" in experiment.observability:
            facts["sees"] = _SEES
        if self.sensing_bound:
            facts["sensing first"] = (
                f"choosing after each slot is sensed gives an idle share of "
                f"{self.sensing_bound['idle_share']:.3f}, which is the bound for every policy"
            )
            if isinstance(spectrum, Recording) and spectrum.known_share < 1:
                facts["sensing first"] += (
                    "; a policy's share may be higher, since it leaves out the slots in which its "
                    "own channel has no data"
                )
        if self.bound:
            who = "no policy that sees only the chosen channel" if sees_all else "no policy"
            facts["Lagrangian bound"] = (
                f"{who} averages a regret below {_amount(self.bound.regret)}, "
                f"or an idle share above {self.bound.idle_share:.3f}"
            )
        return facts

    def table(self) -> Table:
        """The policies, with the least regret first, and then the bound of sensing first."""
        columns: dict[str, tuple[str, Callable[[Any], str]]] = {
            **({"sees": ("sees", str)} if "all" in self.experiment.observability else {}),
            "regret_mean": ("regret", _amount),
            "regret_se": ("s.e.", _amount),
            "regret_p99": ("99th pct", _amount),
            "idle_share": ("idle share", "{:.3f}".format),
            "switches_mean": ("switches", _amount),
            "best_channel_share": ("on best", "{:.3f}".format),
        }
        if self.experiment.links:
            columns["collisions_mean"] = ("collisions", _amount)
        if self.experiment.retune:
            columns["moves_mean"] = ("moves", _amount)
        if self.experiment.switch_cost:
            columns["lost_mean"] = ("lost", _amount)
        figures: list[dict[str, Any]] = [result.as_json() for result in ranked(self.results)]
        if any(each["missed_mean"] for each in figures):
            columns["missed_mean"] = ("no data", _amount)
        if self.sensing_bound:
            figures.append(dict.fromkeys(columns) | {"policy": BOUND_LABEL, **self.sensing_bound})
        rows = [
            [each["policy"]]
            + ["-" if each[key] is None else form(each[key]) for key, (_, form) in columns.items()]
            for each in figures
        ]
        return Table(["policy", *(heading for heading, _ in columns.values())], rows)

    def as_json(self) -> dict[str, Any]:
        experiment, best = self.experiment, self.best_channel
        return {
            "doubts": list(self.doubts),
            "name": experiment.spectrum.name,
            "channels": len(experiment.spectrum.channel_names),
            "slots": experiment.slots,
            "runs": experiment.runs,
            "seed": experiment.seed,
            "switch_cost": experiment.switch_cost,
            "links": experiment.links or None,
            "apart": experiment.apart,
            "retune": experiment.retune,
            "regret_basis": experiment.basis,
            "best_channel": best and {"name": best[0], "idle_share": best[1]},
            "bound": self.bound and asdict(self.bound),
            "sensing_first_bound": self.sensing_bound,
            "results": [result.as_json() for result in self.results],
            "verdict": asdict(self.verdict),
            "command": self.command,
            "versions": self.versions,
            "notices": list(self.notices),
        }


def _amount(value: float) -> str:
    return f"{value:z,.1f}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
