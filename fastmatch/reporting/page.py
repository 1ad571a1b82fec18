"""One self-contained HTML page about an analysis: its effects, with the Table 1, balance and overlap of its design.

This module gathers what the page shows, and `report.html.jinja` lays it out. The page has no scripts and no links: its
plots are embedded, and all of a user's text is escaped.
"""

from __future__ import annotations

import base64
import importlib.util
import io
import json
import shlex
import warnings
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias

from fastmatch._version import __version__
from fastmatch.arrays import Array, Label
from fastmatch.design.balance import Balance
from fastmatch.errors import InputError
from fastmatch.input_types import ColumnsLike
from fastmatch.reporting.distribution_plots import new_panels
from fastmatch.reporting.plot_layout import AS_TEXT, off_screen
from fastmatch.reporting.plots import BALANCED
from fastmatch.reporting.text import Summary, html_table, printable
from fastmatch.results import description
from fastmatch.results.access import analysis_of, imputations_of
from fastmatch.results.contrasts import same_arms, same_label
from fastmatch.results.effects import Effects
from fastmatch.results.subgroups import Subgroups
from fastmatch.results.survival.result import Survival

if TYPE_CHECKING:
    import jinja2
    import pandas as pd
    from matplotlib.axes import Axes

Result: TypeAlias = Effects | Subgroups | Survival

# Past these sizes a plot is left out, and the page says so. It would be too tall to read, and slow to draw.
_MOST_PLOTTED_ARMS = 12
_MOST_PLOTTED_COVARIATES = 150
_MOST_PLOTTED_DIFFERENCES = 200  # over all subgroups


class ReportedDesign(Protocol):
    """What the page needs of a design, such as a `Matching` or a `Weighting`."""

    @property
    def arms(self) -> tuple[Label, ...]: ...
    @property
    def reference(self) -> Label | None: ...
    @property
    def weights(self) -> Array: ...
    def balance(self, *, extra: ColumnsLike | None = None) -> Balance: ...
    def plot_overlap(self, *, after: bool = False, ax: Sequence[Axes] | None = None) -> Array: ...


class _OutcomeSection(NamedTuple):
    """The part of the page that is about one outcome."""

    name: str
    summary: Summary
    plot: str | None  # an image, unless the plot would be too large
    is_survival: bool  # then the plot shows curves, not differences


class _StageImages(NamedTuple):
    """One plot as two narrow images, which stand side by side on a wide page and stay legible on a phone."""

    before: str
    after: str


def require_report_packages() -> None:
    """Refuse, and say what to install, if an optional package that the page needs is absent."""
    absent = [name for name in ("jinja2", "matplotlib") if importlib.util.find_spec(name) is None]
    if absent:
        raise InputError(f"A report needs {' and '.join(absent)}: pip install {' '.join(absent)}")


@off_screen()
def render_report(
    effects: Result | Mapping[str, Result],
    design: ReportedDesign,
    source: str,
    command: Sequence[str],
    baseline: Label | None,
    extra: ColumnsLike | None,
    has_scores: bool,
) -> str:
    """The page, as text. The arguments are those of a design's `report`. Without scores there is no overlap to show."""
    require_report_packages()
    results = _checked_results(effects, design)
    analysis = analysis_of(results[0])
    few_arms = len(design.arms) <= _MOST_PLOTTED_ARMS
    balance = design.balance(extra=extra)
    sections = [_outcome_section(result, baseline, few_arms) for result in results]
    balance_table = _balance_table(balance)
    least_balanced = balance_table["KS", "after"].idxmax()
    if len(sections) == 1:
        title = sections[0].summary.title
    else:
        title = f"Effects of {analysis.treatment} on {len(sections)} outcomes"
    return _template().render(
        title=title,
        analysis=analysis,
        source=source,
        shared_lines=_shared_lines([section.summary for section in sections]),
        has_warnings=any(result.warnings for result in results),
        outcomes=sections,
        pooled=imputations_of(results[0]) is not None,
        table_one=balance._table_one(),
        balance_table=balance_table,
        balanced_below=BALANCED,
        unbalanced_counts=(balance.table > BALANCED).sum().to_dict(),
        retained_share=f"{balance.retained_share:.1%}",
        balance_plot=_image(balance.plot()) if len(balance_table) <= _MOST_PLOTTED_COVARIATES else None,
        least_balanced=least_balanced,
        least_balanced_images=_covariate_images(balance, least_balanced, design.arms) if few_arms else None,
        has_scores=has_scores,
        overlap_images=_overlap_images(design) if few_arms and has_scores else None,
        most_arms=_MOST_PLOTTED_ARMS,
        most_covariates=_MOST_PLOTTED_COVARIATES,
        most_differences=_MOST_PLOTTED_DIFFERENCES,
        options=_shared_options(results, design.arms),
        command=shlex.join(command),
        version=__version__,
    )


def _template() -> jinja2.Template:
    import jinja2
    from markupsafe import Markup

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    # `html_table` has escaped its cells, so the template must not escape its tags.
    environment.filters.update(table=lambda frame: Markup(html_table(frame)), printable=printable)
    source = resources.files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    return environment.from_string(source)


def _checked_results(effects: Result | Mapping[str, Result], design: ReportedDesign) -> list[Result]:
    """The result of each outcome. Results that this design cannot have given are refused."""
    candidates: list[object] = list(effects.values()) if isinstance(effects, dict) else [effects]
    results = [result for result in candidates if isinstance(result, Effects | Subgroups | Survival)]
    if not results or len(results) < len(candidates):
        raise InputError("report takes what this design's estimate returned, or the pool of such results.")
    for result in results:
        analysis = analysis_of(result)
        arms = result.overall.arms if isinstance(result, Subgroups) else result.arms
        if (
            not same_arms(arms, design.arms)
            or not same_label(analysis.reference, design.reference)
            or analysis.rows != len(design.weights)
        ):
            raise InputError(
                f"The effects on {analysis.outcome!r} have other arms, rows or reference than this design, so "
                "its balance would not be theirs. Call report on the design that gave them."
            )
    return results


def _outcome_section(result: Result, baseline: Label | None, few_arms: bool) -> _OutcomeSection:
    summary = result.summary(baseline=baseline, sensitivity=True)
    plot_fits = few_arms
    if isinstance(result, Subgroups):
        _, differences = summary.tables[1]  # the means come first
        plot_fits = few_arms and len(differences) <= _MOST_PLOTTED_DIFFERENCES
    plot = None
    if plot_fits:
        plot = _image(result.plot() if isinstance(result, Survival) else result.plot(baseline=baseline))
    return _OutcomeSection(
        name=analysis_of(result).outcome, summary=summary, plot=plot, is_survival=isinstance(result, Survival)
    )


def _shared_lines(summaries: Sequence[Summary]) -> list[tuple[str, str]]:
    """The facts, notes and warnings that hold for every outcome, and so stand once at the head of the page.

    A test stays under its own outcome's tables, even if it reads the same for all.
    """
    first = summaries[0]
    remarks = [(label, text) for label, text in first.below if label in ("Note", "Warning")]
    return [
        line
        for line in (*first.above, *remarks)
        if all(line in summary.above or line in summary.below for summary in summaries)
    ]


def _shared_options(results: Sequence[Result], arms: Sequence[Label]) -> dict[str, str]:
    """The options that bore on the results and are the same in all of them, with each value as JSON."""
    analyses = [analysis_of(result) for result in results]
    return {
        name: json.dumps(value, ensure_ascii=False)
        for name, value in description.applicable_options(arms, analyses[0]).items()
        if all(analysis.options.get(name) == value for analysis in analyses)
    }


def _balance_table(balance: Balance) -> pd.DataFrame:
    """Each covariate's largest standardised difference and Kolmogorov–Smirnov distance over the pairs of arms."""
    import pandas as pd

    differences = balance.table
    by_pair = balance.by_pair  # a covariate's pairs stand together
    distances = {
        stage: by_pair[f"ks_{stage}"].to_numpy().reshape(len(differences), -1).max(axis=1)
        for stage in ("before", "after")
    }
    return pd.concat({"Max2SB": differences, "KS": pd.DataFrame(distances, index=differences.index)}, axis=1)


def _separate_panels(arms: Sequence[Label], count: int) -> list[Axes]:
    """Panels that each have a figure of their own, and so can become an image each."""
    return [new_panels(arms, 1)[0] for _ in range(count)]


def _overlap_images(design: ReportedDesign) -> list[_StageImages]:
    """Each score's distribution in each arm."""
    arms = design.arms
    before = design.plot_overlap(after=False, ax=_separate_panels(arms, len(arms)))
    after = design.plot_overlap(after=True, ax=_separate_panels(arms, len(arms)))
    shown_scores = [1] if len(arms) == 2 else range(len(arms))  # two scores mirror each other
    images = []
    for score in shown_scores:
        before[score].set_title("Before", **AS_TEXT)
        after[score].set_title("After", **AS_TEXT)
        images.append(_StageImages(before=_image(before[score]), after=_image(after[score])))
    return images


def _covariate_images(balance: Balance, covariate: str, arms: Sequence[Label]) -> _StageImages:
    before, after = balance.plot_covariate(covariate, ax=_separate_panels(arms, 2))
    return _StageImages(before=_image(before), after=_image(after))


def _image(ax: Axes) -> str:
    """The figure of these axes as a data URL of SVG. Inside <img>, it can run no script."""
    import matplotlib
    from matplotlib.figure import Figure

    assert isinstance(ax.figure, Figure)
    drawing = io.BytesIO()
    # Text stays text, so the browser's fonts draw it, and glyphs that matplotlib lacks do not matter. With a fixed salt
    # and no date, the same analysis gives the same page.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "fastmatch"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        ax.figure.savefig(drawing, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
