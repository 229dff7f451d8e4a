"""The conclusion of a comparison: the best policy, and whether its lead is outside the noise.

All policies play the same sample paths, so a lead is judged by paired differences, in which the
randomness of the path cancels. A recording is a single path, and its runs differ only in the
policies' own random draws. There a lead must also hold across the ten tenths of the recording.
"""

import json
import math
from collections.abc import Mapping, Sequence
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
    policy: str | None
    """The best policy. None if the recording may have been misread."""
    rival: str | None
    """The nearest policy that the best does not clearly beat, or else the second."""
    lead: float | None
    """The difference in mean regret."""
    margin: float | None
    """Half the width of the lead's 95% confidence interval; None where it cannot be known."""
    clear: bool
    """Whether the lead over every other policy is outside the noise."""
    text: str
    forecast_beats_reactive: bool | None = None
    """Whether that lead is outside the noise. None unless both were compared."""


def ranked(results: Sequence[Result]) -> list[Result]:
    """The least regret comes first. Among equals, the fewest moves within a slot do."""
    return sorted(results, key=lambda result: (round(result.regret_mean, 6), result.moves_mean))


def judge(experiment: Experiment, results: Sequence[Result]) -> Verdict:
    if experiment.doubts:
        text = "No winner is named, because the recording may be misread: settle the doubts first."
        return Verdict(None, None, None, None, False, text)
    pairs = zip(experiment.policies, experiment.specs, strict=True)
    names = [label if spec.is_class else str(spec) for label, spec in pairs]
    entries = dict(zip(names, results, strict=True))
    specs = dict(zip(names, experiment.specs, strict=True))
    live = [name for name in entries if _runs_live(experiment, specs[name])]
    order = ranked(results)
    name, *others = sorted(live or entries, key=lambda each: order.index(entries[each]))
    best = entries[name]
    told = " of those not told the model" if 0 < len(live) < len(entries) else ""
    advice = f"To use it: [policy] name = {json.dumps(name)}"
    if not live:
        advice = "It is told the model, so it runs on scenarios only."
    elif specs[name].is_class:
        advice = f'To use it, save it as mine.py: [policy] name = "mine.py:{specs[name].name}"'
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
        if best.moves_mean < entries[rival].moves_mean:
            claim += " and moves less often"
    else:
        claim += f" +/- {margin:,.1f} (95%), is {'within' if close else 'outside'} the noise"
    if best.sees == "all" and (alike := [each for each in others if entries[each].sees != "all"]):
        claim += f". It sees all channels; of those that see only the chosen one, {alike[0]} leads"
    beats, remark = _against_reactive(experiment, entries)
    text = f"Best{told}: {name}; {claim}. {remark}{advice}"
    return Verdict(
        name, rival, lead, None if math.isnan(margin) else margin, not close, text, beats
    )


def _against_reactive(
    experiment: Experiment, entries: Mapping[str, Result]
) -> tuple[bool | None, str]:
    """Whether the best `forecast` clearly beats the simple rule, and a sentence if it does not."""
    forecasts = [result for name, result in entries.items() if name.partition(":")[0] == "forecast"]
    if not forecasts or "reactive" not in entries:
        return None, ""
    forecast, reactive = ranked(forecasts)[0], entries["reactive"]
    lead, margin = _lead(experiment, forecast, reactive)
    if lead > margin:
        return True, ""
    if lead > 0 and math.isnan(margin):
        return False, "This is too little to tell whether forecast is better than reactive. "
    remark = "Here forecast is no better than reactive"
    if lead > 0:
        remark += f": its lead of {lead:,.1f} +/- {margin:,.1f} is within the noise"
    if forecast.moves_mean < reactive.moves_mean:
        remark += (
            f", but it makes {forecast.moves_mean:,.0f} moves within a slot against "
            f"{reactive.moves_mean:,.0f}"
        )
    return False, f"{remark}. "


def _runs_live(experiment: Experiment, spec: PolicySpec) -> bool:
    try:
        spec.build(replace(experiment.problem(0), model=None))
    except InputError:
        return False
    return True


def _lead(experiment: Experiment, best: Result, other: Result) -> tuple[float, float]:
    lead = other.regret_mean - best.regret_mean
    if abs(lead) < 1e-6:  # equal rewards that were summed in another order
        lead = 0.0
    if experiment.too_short:
        return lead, math.nan
    margin = _margin(other.regrets - best.regrets)
    if isinstance(experiment.spectrum, Recording):
        edges = np.linspace(0, experiment.slots, _PARTS + 1)
        so_far = np.interp(edges, [0, *experiment.marks], [0, *(other.curve - best.curve)])
        margin = math.hypot(np.nan_to_num(margin), _margin_of_parts(np.diff(so_far) * _PARTS))
    return lead, margin


def _margin_of_parts(leads: Floats) -> float:
    """The margin of a lead, from the leads in the parts of a recording.

    A rival may do very badly in one part, as while it explores. That widens the interval although
    it only favours the lead, so the lead is also bounded with that part clipped to the next.
    """
    cut = np.minimum(leads, np.sort(leads)[-2])
    return min(_margin(leads), float(leads.mean() - cut.mean()) + _margin(cut))


def _margin(samples: Floats) -> float:
    if len(samples) < 2:
        return math.nan
    return t_95(len(samples) - 1) * float(samples.std(ddof=1)) / math.sqrt(len(samples))
