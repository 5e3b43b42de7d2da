"""Plots as PNG files' bytes, and a web page that holds the summary and the plots."""

import base64
import html
import io
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from e2bstats._util.notes import Note
from e2bstats._util.warning_filters import quiet
from e2bstats.estimands.doses import can_follow, partners
from e2bstats.estimands.survival import has_competing
from e2bstats.fitting.fit import Fit
from e2bstats.results.plots.balance import plot_balance
from e2bstats.results.plots.checks import plot_overlap
from e2bstats.results.plots.curve import plot_curve, plotted_doses
from e2bstats.results.plots.surface import plot_effect, plot_surface
from e2bstats.results.plots.survival import plot_survival
from e2bstats.results.plots.weights import plot_base_weights, plot_training, plot_weights
from e2bstats.results.policy import Policies
from e2bstats.results.report.document import (
    TABLE_STYLE,
    Section,
    facts_html,
    printable,
    section_html,
)
from e2bstats.results.report.summary import facts, local_slope_sections, sections
from e2bstats.results.sequential.plots import period_plots
from e2bstats.results.wording import wording

# Each plot, and how to read it.
PLOTS: dict[str, tuple[Callable[[Fit, Any], Any], str]] = {
    "curve": (
        plot_curve,
        "The outcome to expect had everyone received each dose or level, with its 95% interval. "
        "Grey dashes or crosses show the raw association, so the gap is what weighting removed. "
        "Bars along the foot show where the rows lie, and their outline where the weight lies.",
    ),
    "effect": (
        plot_effect,
        "The effect of one change in the treatment, at each value of another variable, with its "
        "95% interval. A flat line means that it is the same throughout.",
    ),
    "surface": (
        plot_surface,
        "The outcome to expect at each pair of values. Dots show the rows, and the blank parts lie "
        "too far from them to be estimated.",
    ),
    "survival": (
        plot_survival,
        "The share still free of the event at each time, for each dose or level, with 95% "
        "intervals. The curves assume proportional hazards.",
    ),
    "overlap": (
        plot_overlap,
        "The share of the population with a positivity violation at each dose or level. Above "
        "the dotted line, the curve leans on extrapolation, whatever the balance.",
    ),
    "balance": (
        plot_balance,
        "How strongly each confounder goes with the treatment. Exact balance puts the diamonds at "
        "zero by construction, so read the small marks: they show what is left. Right of the "
        "dotted line, a term that also drives the outcome may bias the curve.",
    ),
    "weights": (
        plot_weights,
        "Each row's weight; the average is 1. If a few points stand far above the rest, the "
        "estimate near their doses rests on those rows.",
    ),
    "base_weights": (
        plot_base_weights,
        "What E2B learned before balancing. Yellow rows start with more weight and purple rows "
        "with less. A row that lies low had a dose that was unusual for its confounders.",
    ),
    "training": (
        plot_training,
        "E2B's error on invented outcomes as it trained. The further below EB's dashed line it "
        "ends, the more E2B expects to gain on data like this.",
    ),
}
_UNADJUSTED = "The outcome among those who received each dose or level, with its 95% interval."
_PROPENSITY = (
    "Each unit's estimated chance of a level, for those who received it (above) and those who did "
    "not (below). Where one side has bars and the other none, the estimate is an extrapolation."
)
_POLICY = (
    "How the mean outcome would differ from what it is, had each unit's own dose been changed by "
    "that rule, with 95% intervals."
)
_STRATEGY = (
    "The outcome to expect had everyone followed each strategy, with 95% intervals, beside that "
    "under the doses as they were. Both allow for loss to follow-up."
)
_INCIDENCE = (
    "The share that has not had the event by each time, for each dose or level, with 95% intervals "
    "and no assumption of proportional hazards. Those lost to a competing event have not had it."
)
_HAZARD = (
    "The hazard at each dose or level over that at the reference, with its 95% interval. Above 1, "
    "the event comes sooner. Grey dashes or crosses, if any, show the raw association."
)
_STYLE = (
    "body{font-family:sans-serif;margin:2em auto;max-width:74em;padding:0 1em}"
    "body .e2bstats{max-width:none}"
    ".pair{display:flex;flex-wrap:wrap;gap:1em 2em}.pair>*{flex:1 1 30em;min-width:0}"
    ".pair>div{font-size:.85em}h1{font-size:1.6em}"
    # The estimates go below the plot if they do not fit beside it, and get small type on a phone.
    "@media(min-width:701px){.pair>div{min-width:min-content}"
    ".e2bstats .pair .wide{overflow:visible}"
    ".pair tbody th{white-space:nowrap}.pair>figure:first-child{flex-basis:24em}}"
    "@media(max-width:700px){body{margin:1em auto;padding:0 .5em}h1{font-size:1.2em}"
    ".e2bstats table{font-size:10px}body .e2bstats :is(td,th){padding:.2em .25em}"
    ".e2bstats tbody th{min-width:5em}}"
    "figure{margin:0;max-width:38em}img{width:100%}figcaption{color:#444;font-size:.9em}"
    ".e2bstats .warning{border-left:4px solid #D55E00;background:#FFF4EC;padding:.4em .7em;"
    "margin:.6em 0}"
)


def _applicable(fit: Fit) -> list[str]:
    sample = fit.groups[0].sample
    numbers = [not variable.discrete for variable in fit.variables]
    late = any(group.sample.entry is not None for group in fit.groups)
    wanted = dict.fromkeys(("overlap", "balance", "weights"), bool(sample.within.scaling.names)) | {
        "curve": bool(can_follow(fit, plotted_doses(fit)).sum() > 1),
        "effect": bool(partners(fit, 0)) or "effect" in wording(fit).captions,
        "surface": sum(numbers[j] for j in fit.treatment.separate) > 1 and not fit.design.groups,
        "survival": fit.design.outcome_form == "Surv"
        and not (late and has_competing(fit) and not fit.treatment.discrete),
    }
    return [name for name in PLOTS if wanted.get(name, fit.method.learns)]


def _plots(fit: Fit) -> dict[str, tuple[Callable[[Fit, Any], Any], str]]:
    """Return the plots that apply, and their captions."""
    if fit.design.ends:
        return period_plots(fit)
    captions = {} if fit.method.adjusts else {"curve": _UNADJUSTED}
    if fit.kind.cox:
        captions = {"curve": _HAZARD}
    if has_competing(fit) or not fit.kind.cox:
        captions["survival"] = _INCIDENCE
    if fit.treatment.discrete:
        captions["overlap"] = _PROPENSITY
    captions |= wording(fit).captions
    return {k: (PLOTS[k][0], captions.get(k, PLOTS[k][1])) for k in _applicable(fit)}


def pictures(fit: Fit, policies: Callable[[Any], Any] | None = None) -> dict[str, bytes]:
    """Draw every plot that applies, and any of `policies`, without pyplot or a screen."""
    from matplotlib.figure import Figure

    images = {}
    plots: dict[str, Callable[[Any], Any]] = {
        k: partial(p, fit) for k, (p, _) in _plots(fit).items()
    }
    if policies is not None:
        plots["policy"] = policies
    for name, plot in plots.items():
        figure = Figure(layout="constrained")
        buffer = io.BytesIO()
        with quiet():
            plot(figure.subplots())
            figure.savefig(buffer, format="png", dpi=150)
        images[name] = buffer.getvalue()
    return images


def _text(words: str) -> str:
    return html.escape(printable(words))


def _figure(name: str, image: bytes, caption: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(image).decode()}"
    title = name.replace("_", " ").capitalize()
    return (
        f'<figure><img alt="Plot: {title.lower()}" src="{source}">'
        f"<figcaption><b>{title}.</b> {_text(caption)}</figcaption></figure>"
    )


@quiet()
def web_page(
    fit: Fit,
    notes: list[Note],
    images: dict[str, bytes],
    policies: Section | None = None,
    details: bool = False,
) -> str:
    """Return one HTML document that needs no other file. It leads with the answer."""
    effects, *others = sections(fit, details)
    others[:0] = local_slope_sections(Policies(fit), notes)
    title = _text(effects.heading)
    figures = [_figure(k, images[k], words) for k, (_, words) in _plots(fit).items() if k in images]
    asked = []
    if policies is not None:
        figure = _figure("policy", images["policy"], _STRATEGY if fit.design.ends else _POLICY)
        asked = [f'<div class="pair">{figure}<div>', section_html(policies), "</div></div>"]
    warnings = [
        f'<p class="warning"><b>Warning.</b> {_text(note.text)}</p>'
        for note in notes
        if note.category
    ]
    lines = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width,initial-scale=1">',
        f"<title>{title}</title><style>{TABLE_STYLE}{_STYLE}</style></head>",
        f'<body><main class="e2bstats"><h1>{title}</h1><p>{_text(fit.method.title)}</p>',
        facts_html(tuple(facts(fit))),
        *warnings,
        *asked,
        f'<div class="pair">{figures[0]}<div>',
        section_html(replace(effects, heading="Estimates")),
        "</div></div>",
        *map(section_html, others),
        *(f"<p>{_text(note.text)}</p>" for note in notes if not note.category),
        *(["<h2>Checks</h2>", '<div class="pair">', *figures[1:], "</div>"] if figures[1:] else []),
        "</main></body></html>\n",
    ]
    return "\n".join(lines)
