"""A comparison as one HTML page, with no script and nothing to fetch."""

from collections.abc import Mapping
from html import escape

from cradio.experiments import curves
from cradio.experiments.analysis import Analysis
from cradio.experiments.comparison import Comparison, Table
from cradio.simulation.scenarios import Scenario

DOCTYPE = "<!doctype html>"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.15rem; margin: 2rem 0 .5rem }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .1rem 1.2rem }
dt, .hint { color: #595959 } dd { margin: 0 }
.wide { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .6rem; border-bottom: 1px solid #ddd; text-align: right;
         white-space: nowrap }
tr > :first-child { text-align: left } thead th { border-color: #888 }
.doubt { font-weight: bold; border-left: .3rem solid #d55e00; padding-left: .8rem }
pre { background: #f4f4f4; padding: .8rem; white-space: pre-wrap }
svg { width: 100%; break-inside: avoid }
"""


def as_html(comparison: Comparison, analysis: Analysis | None = None) -> str:
    experiment = comparison.experiment
    title = escape(f"Policies compared on {experiment.spectrum.name}")
    bands = "Bands are 95% confidence intervals of the mean. " if experiment.runs > 1 else ""
    origin = {"seed": str(experiment.seed), **comparison.versions}
    if isinstance(experiment.spectrum, Scenario):
        origin["scenario's fingerprint"] = experiment.spectrum.fingerprint
    parts = [
        f'{DOCTYPE}\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">",
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        *(f'<p class="doubt">Doubt: {escape(doubt)}</p>' for doubt in comparison.doubts),
        _facts(comparison.facts()),
        *(f"<p>Note: {escape(notice)}</p>" for notice in comparison.other_notices),
        "<h2>Results</h2>",
        _table(comparison.table()),
        f"<p><strong>{escape(comparison.verdict.text)}</strong></p>",
        '<p class="hint">Means over the runs. Less regret is better, and below 0 a policy beats '
        "the best channel. The standard error (s.e.) and the 99th percentile are the regret's. "
        '"On best" is the share of slots spent on the best channel.</p>',
        "<h2>Idle share</h2>",
        curves.idle_share_chart(comparison),
        '<p class="hint">The dashed line is the bound of sensing first: the idle share of choosing '
        "after each slot has been sensed.</p>",
        "<h2>Regret / ln t</h2>",
        curves.per_ln_t_chart(comparison),
        f'<p class="hint">{bands}A curve levels off where regret grows as ln t. An arrow marks one '
        "that ends off the chart.</p>",
        "<h2>Regret, on logarithmic axes</h2>",
        curves.regret_chart(comparison),
    ]
    if analysis:
        parts += ["<h2>Model constants</h2>", _table(analysis.table()), _facts(analysis.facts())]
    command = f"<pre>{escape(comparison.command)}</pre>" if comparison.command else ""
    parts += [f"<h2>To reproduce</h2>{command}", _facts(origin)]
    return "\n".join([*parts, "</body></html>\n"])


def _facts(facts: Mapping[str, str]) -> str:
    items = (f"<dt>{escape(label)}</dt><dd>{escape(value)}</dd>" for label, value in facts.items())
    return f"<dl>{''.join(items)}</dl>"


def _table(table: Table) -> str:
    head = "".join(f'<th scope="col">{escape(heading)}</th>' for heading in table.headings)
    rows = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in table.rows)
    body = "\n".join(f"<tr>{row}</tr>" for row in rows)
    inside = f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody>"
    return f'<div class="wide"><table>{inside}</table></div>'
