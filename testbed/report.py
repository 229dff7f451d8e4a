"""Averages each contender's runs over the seeds, and lays the results out as a table."""

import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from testbed.score import Run

Results = Mapping[str, Sequence[Run]]
"""By contender, its runs in the order of the seeds."""
Figures = Mapping[str, Mapping[str, Any]]
"""By contender, what `over_seeds` returns."""

_EXPECTED = "busy throughout the calibration"  # some incumbent always is
_COLUMNS = {
    # key: heading, factor, format, and whether the spread is shown
    "sent": ("Sent", 1, ",.0f", False),
    "delivered": ("Delivered", 1, ",.0f", True),
    "goodput_bps": ("kbit/s", 1e-3, ".1f", False),
    "granted_share": ("Granted, %", 100, ".1f", False),
    "stepped_on": ("Stepped on, %", 100, ".2f", True),
    "stepped_on_narrow": ("Narrow, %", 100, ".1f", False),
    "stepped_on_radar": ("Radar, %", 100, ".1f", False),
}
_RIVALS = {
    "forecast-retune": ("reactive", "reactive-retune"),
    "forecast": ("reactive", "fixed", "random"),
}


def over_seeds(runs: Sequence[Run]) -> dict[str, Any]:
    """The mean of each figure, its standard deviation under `sd`, and each run under `by_seed`."""
    each = [run.figures() for run in runs]
    series = {key: [one[key] for one in each] for key in each[0] if key != "notices"}
    return {
        **{key: statistics.mean(values) for key, values in series.items()},
        "notices": list(dict.fromkeys(notice for one in each for notice in one["notices"])),
        "sd": {key: statistics.stdev(values) for key, values in series.items() if len(runs) > 1},
        "by_seed": [{"seed": run.plan.seed, **one} for run, one in zip(runs, each, strict=True)],
    }


def table(results: Results, figures: Figures, omit: Sequence[str] = ()) -> list[list[str]]:
    """The headings, a row for each contender, and a row for the bound."""
    first = next(iter(figures.values()))
    keys = [key for key in _COLUMNS if key in first and key not in omit]

    def cell(of: Mapping[str, Any], key: str) -> str:
        _, factor, spec, with_spread = _COLUMNS[key]
        numbers = [of[key], of["sd"][key]] if with_spread and of["sd"] else [of[key]]
        return " ± ".join(format(factor * number, spec) for number in numbers)

    bound = [f"{100 * first['bound']:.1f}" if key == "granted_share" else "" for key in keys]
    return [
        ["", *(_COLUMNS[key][0] for key in keys)],
        *(
            [results[name][0].title, *(cell(figures[name], key) for key in keys)]
            for name in figures
        ),
        ["bound of sensing first", *bound],
    ]


def ratio(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> str | None:
    """Of the packets delivered on the seeds that both played, with its range over those seeds."""
    pairs = [
        (one["delivered"], other["delivered"])
        for one, other in zip(ours["by_seed"], theirs["by_seed"], strict=False)
    ]
    if not all(other for _, other in pairs):
        return None
    each = [one / other for one, other in pairs]
    by_seed = f" ({min(each):.2f} to {max(each):.2f} by seed)" if len(each) > 1 else ""
    return f"{sum(one for one, _ in pairs) / sum(other for _, other in pairs):.2f} times{by_seed}"


def comparisons(results: Results, figures: Figures, own: Sequence[str]) -> Iterator[str]:
    """`own` names the user's policies."""
    for name, rivals in (dict.fromkeys(own, ("reactive", *_RIVALS)) | _RIVALS).items():
        for rival in rivals:
            if {name, rival} <= figures.keys() and (times := ratio(figures[name], figures[rival])):
                ours, theirs = results[name][0].title, results[rival][0].title
                yield f"{ours} delivered {times} as much as {theirs}"


def notes(results: Results, figures: Figures) -> Iterator[str]:
    for name, each in figures.items():
        title, plan = results[name][0].title, results[name][0].plan
        yield from (f"{title}: {notice}" for notice in each["notices"] if _EXPECTED not in notice)
        for one in each["by_seed"]:
            run, missed, late = (
                f"{title}, seed {one['seed']}",
                one["missed_slots"],
                one["sent_late"],
            )
            if max(missed, late) > plan.slots / 50:
                yield (
                    f"{run}: this computer did not keep up ({missed:,} slots were missed, and "
                    f"{late:,} packets ran into the next one); stop other work, or raise --slot"
                    + ", or allow real-time priority (ulimit -r)"
                    * (not one["realtime"])
                )
            if one["delivered_by_cradio"] != one["delivered"] and not plan.ignores_grants:
                yield (
                    f"{run}: the receivers counted {one['delivered']:,} packets, but cradio "
                    f"counted {one['delivered_by_cradio']:,}"
                )
