"""One self-contained HTML page about an analysis."""

from __future__ import annotations

import base64
import importlib.util
import io
import json
import shlex
import warnings
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any, NamedTuple

from fastmatch._version import __version__
from fastmatch.arrays import Label
from fastmatch.design.balance import Balance
from fastmatch.errors import InputError
from fastmatch.reporting.distribution_plots import new_panels
from fastmatch.reporting.plots import AS_TEXT, off_screen
from fastmatch.reporting.text import Summary, html_table, printable
from fastmatch.results import description
from fastmatch.results.contrasts import same_arms, same_label
from fastmatch.results.survival.result import Survival

_MOST_PLOTTED_ARMS = 12
_MOST_PLOTTED_COVARIATES = 150
_MOST_PLOTTED_ROWS = 200
_BALANCED = 0.1


class _Outcome(NamedTuple):
    name: str
    summary: Summary
    plot: str | None
    curves: bool  # the plot is of curves, not of differences


def require_report_packages() -> None:
    if absent := [name for name in ("jinja2", "matplotlib") if importlib.util.find_spec(name) is None]:
        raise InputError(f"A report needs {' and '.join(absent)}: pip install {' '.join(absent)}")


@off_screen()
def render_report(
    effects: Any, design: Any, source: str, command: Sequence[str], baseline: Label | None, extra: Any
) -> str:
    """For pooled effects, `design` is that of the first imputed table."""
    require_report_packages()
    import jinja2
    from markupsafe import Markup

    results = _results_of(effects, design)
    first, few_arms = _overall(results[0]), len(design.arms) <= _MOST_PLOTTED_ARMS
    analysis, balance = first._analysis, design.balance(extra=extra)
    outcomes = [_outcome(result, baseline, few_arms) for result in results]
    lines = [[*outcome.summary.above, *outcome.summary.below] for outcome in outcomes]
    by_covariate = _by_covariate(balance)
    worst = by_covariate["KS", "after"].idxmax()
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(table=lambda frame: Markup(html_table(frame)), printable=printable)
    template = resources.files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        title=outcomes[0].summary.title
        if len(outcomes) == 1
        else f"Effects of {analysis.treatment} on {len(outcomes)} outcomes",
        analysis=analysis,
        source=source,
        shared=[line for line in lines[0] if all(line in own for own in lines) and _is_general(line, outcomes[0])],
        warned=any(result.warnings for result in results),
        outcomes=outcomes,
        pooled=first._imputations is not None,
        table_one=balance._table_one(),
        balance=by_covariate,
        threshold=_BALANCED,
        unbalanced=(balance.table > _BALANCED).sum().to_dict(),
        retained=f"{balance.retained_share:.1%}",
        balance_plot=_image(balance.plot()) if len(by_covariate) <= _MOST_PLOTTED_COVARIATES else None,
        worst=worst,
        shapes=_covariate_images(balance, worst, design.arms) if few_arms else None,
        overlap=_overlap_images(design) if few_arms else [None],
        most_arms=_MOST_PLOTTED_ARMS,
        most_covariates=_MOST_PLOTTED_COVARIATES,
        most_rows=_MOST_PLOTTED_ROWS,
        options={
            name: json.dumps(value, ensure_ascii=False)
            for name, value in description.applicable_options(design.arms, analysis).items()
            if all(_overall(result)._analysis.options.get(name) == value for result in results)
        },
        command=shlex.join(command),
        version=__version__,
    )


def _overall(result: Any) -> Any:
    return getattr(result, "overall", result)


def _results_of(effects: Any, design: Any) -> list[Any]:
    results = list(effects.values()) if isinstance(effects, dict) else [effects]
    if not results or not all(hasattr(_overall(result), "_analysis") for result in results):
        raise InputError("report takes what this design's estimate returned, or the pool of such results.")
    for result in map(_overall, results):
        if (
            not same_arms(result.arms, design.arms)
            or not same_label(result._analysis.reference, design.reference)
            or result._analysis.rows != len(design.weights)
        ):
            raise InputError(
                f"The effects on {result._analysis.outcome!r} have other arms, rows or reference than this design, so "
                "its balance would not be theirs. Call report on the design that gave them."
            )
    return results


def _is_general(line: tuple[str, str], outcome: _Outcome) -> bool:
    """Whether it belongs at the head of the page, not under an outcome's tables."""
    return line in outcome.summary.above or line[0] in ("Note", "Warning")


def _outcome(result: Any, baseline: Label | None, few_arms: bool) -> _Outcome:
    summary = result.summary(baseline=baseline, sensitivity=True)
    fits = few_arms and (not isinstance(result, Mapping) or len(summary.tables[1][1]) <= _MOST_PLOTTED_ROWS)
    curves = isinstance(result, Survival)
    plot = _image(result.plot() if curves else result.plot(baseline=baseline)) if fits else None
    return _Outcome(_overall(result)._analysis.outcome, summary, plot, curves)


def _by_covariate(balance: Balance) -> Any:
    import pandas as pd

    table, pairs = balance.table, balance.by_pair
    widest = {stage: pairs[f"ks_{stage}"].to_numpy().reshape(len(table), -1).max(1) for stage in table}
    return pd.concat({"Max2SB": table, "KS": pd.DataFrame(widest, table.index)}, axis=1)


# Before and after are two narrow images, which stand side by side on a wide page and stay legible on a phone.
def _overlap_images(design: Any) -> list[tuple[str, ...]]:
    arms, stages = design.arms, []
    for stage in ("Before", "After"):
        panels = design.plot_overlap(after=stage == "After", ax=[new_panels(arms, 1)[0] for _ in arms])
        for panel in panels:
            panel.set_title(stage, **AS_TEXT)
        stages.append(map(_image, panels[1:] if len(arms) == 2 else panels))  # two scores mirror each other
    return list(zip(*stages, strict=True))


def _covariate_images(balance: Balance, covariate: str, arms: Sequence[Label]) -> list[str]:
    return list(map(_image, balance.plot_covariate(covariate, ax=[new_panels(arms, 1)[0] for _ in range(2)])))


def _image(ax: Any) -> str:
    """A plot as a data address. Inside <img> it can run no script, and the browser's fonts cover any alphabet."""
    import matplotlib

    drawing = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "fastmatch"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        ax.figure.savefig(drawing, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
