"""What a comparison comes to: the best policy, and whether its lead is outside the noise.

Policies meet the same sample paths, so a lead is judged by its differences run by run, in which
the luck of the path cancels. A recording is one path, and its runs differ only in the policies'
own dice: there a lead must also hold from one tenth of the recording to the next.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cradio.errors import InputError
from cradio.experiments.experiment import Experiment
from cradio.experiments.recording import Recording
from cradio.experiments.statistics import Result, t_95
from cradio.policies.spec import PolicySpec
from cradio.slot.arrays import Floats

_PARTS = 10


@dataclass(frozen=True, slots=True)
class Verdict:
    policy: str
    rival: str | None
    """The nearest policy that the best does not clearly beat, or else the second."""
    lead: float | None
    """In mean regret."""
    margin: float | None
    """Half the width of the lead's 95% confidence interval; None where it cannot be known."""
    clear: bool
    """Whether the lead over every other policy is outside the noise."""
    text: str


def judge(experiment: Experiment, results: Sequence[Result]) -> Verdict:
    entries = {str(spec): result for spec, result in zip(experiment.specs, results, strict=True)}
    live = {str(spec) for spec in experiment.specs if _runs_live(experiment, spec)}
    name, *others = sorted(live or entries, key=lambda each: _place(entries[each], results))
    best = entries[name]
    told = " of those not told the model" if 0 < len(live) < len(entries) else ""
    advice = f"To use it: [policy] name = {json.dumps(name)}"
    if not live:
        advice = "It is told the model, so it runs on scenarios only."
    if not others:
        return Verdict(name, None, None, None, False, f"{name} had no rival{told}. {advice}")

    leads = [(each, *_lead(experiment, best, entries[each])) for each in others]
    close = [(each, lead, margin) for each, lead, margin in leads if not lead > margin]
    rival, lead, margin = (close or leads)[0]
    claim = f"its lead over {rival}, {lead:,.1f}"
    if experiment.too_short:
        claim += ", means little in so few slots"
    elif math.isnan(margin):
        claim += ", may be noise: one run cannot tell"
    elif lead == 0:
        claim = f"it ties with {rival}"
    else:
        claim += f" +/- {margin:,.1f} (95%), is {'within' if close else 'outside'} the noise"
    if best.sees == "all" and (alike := [each for each in others if entries[each].sees != "all"]):
        claim += f". It sees all channels; of those that see only the chosen one, {alike[0]} leads"
    text = f"Best{told}: {name}; {claim}. {advice}"
    return Verdict(name, rival, lead, None if math.isnan(margin) else margin, not close, text)


def _place(result: Result, results: Sequence[Result]) -> tuple[float, int]:
    return result.regret_mean, results.index(result)


def _runs_live(experiment: Experiment, spec: PolicySpec) -> bool:
    try:
        spec.build(replace(experiment.problem(0), model=None))
    except InputError:
        return False
    return True


def _lead(experiment: Experiment, best: Result, other: Result) -> tuple[float, float]:
    lead = other.regret_mean - best.regret_mean
    if experiment.too_short:
        return lead, math.nan
    margin = _margin(other.regrets - best.regrets)
    if isinstance(experiment.spectrum, Recording):
        edges = np.linspace(0, experiment.slots, _PARTS + 1)
        so_far = np.interp(edges, [0, *experiment.marks], [0, *(other.curve - best.curve)])
        margin = math.hypot(np.nan_to_num(margin), _margin_of_parts(np.diff(so_far) * _PARTS))
    return lead, margin


def _margin_of_parts(leads: Floats) -> float:
    """A rival's one very bad part, as while it explores, must not pass for doubt about the lead.

    So the lead may also be bounded from below with that part cut down to the next.
    """
    cut = np.minimum(leads, np.sort(leads)[-2])
    return min(_margin(leads), float(leads.mean() - cut.mean()) + _margin(cut))


def _margin(samples: Floats) -> float:
    if len(samples) < 2:
        return math.nan
    return t_95(len(samples) - 1) * float(samples.std(ddof=1)) / math.sqrt(len(samples))
