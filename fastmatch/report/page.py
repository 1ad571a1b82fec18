"""One self-contained HTML page about an analysis."""

from __future__ import annotations

import base64
import importlib.util
import io
import json
import shlex
import warnings
from collections.abc import Callable, Sequence
from importlib import resources
from typing import TYPE_CHECKING, Any

import numpy as np

from fastmatch._version import __version__
from fastmatch.display.text import html_table, printable
from fastmatch.errors import InputError
from fastmatch.results import description

if TYPE_CHECKING:
    from fastmatch.results.effects import Effects

_MOST_PLOTTED_ARMS = 12
_MOST_PLOTTED_COVARIATES = 150
_BALANCED = 0.1


def require_report_packages() -> None:
    if absent := [name for name in ("jinja2", "matplotlib") if importlib.util.find_spec(name) is None]:
        raise InputError(f"A report needs {' and '.join(absent)}: pip install {' '.join(absent)}")


def render_report(effects: Effects, design: Any, source: str, command: Sequence[str]) -> str:
    """For pooled effects, `design` is that of the first imputed table."""
    import jinja2
    import pandas as pd
    from markupsafe import Markup

    analysis, balance, summary = effects._analysis, design.balance(), effects.summary()
    counts = pd.DataFrame({
        "arm": pd.Series(effects.arms, dtype=object),
        "units": analysis.arm_sizes,
        "effective size": balance.effective_sizes.to_numpy(),
        "adjusted mean": effects.means,
    })  # fmt: skip
    few_arms, by_covariate = len(effects.arms) <= _MOST_PLOTTED_ARMS, balance.table
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters.update(table=lambda frame: Markup(html_table(frame)), printable=printable)
    template = resources.files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        summary=summary,
        analysis=analysis,
        facts=[fact for fact in summary.above if fact[0] != "Arms"],
        source=source,
        counts=counts,
        global_test=repr(effects.global_test()),
        pooled=effects._imputations is not None,
        balance=by_covariate,
        threshold=_BALANCED,
        unbalanced=(by_covariate > _BALANCED).sum().to_dict(),
        retained=f"{balance.retained_share:.1%}",
        forest=_image(effects.plot) if few_arms else None,
        overlap=_image(design.plot_overlap) if few_arms else None,
        balance_plot=_image(balance.plot) if len(by_covariate) <= _MOST_PLOTTED_COVARIATES else None,
        most_arms=_MOST_PLOTTED_ARMS,
        most_covariates=_MOST_PLOTTED_COVARIATES,
        options={
            name: json.dumps(value, ensure_ascii=False)
            for name, value in description.applicable_options(effects.arms, analysis).items()
        },
        command=shlex.join(command),
        version=__version__,
    )


def _image(draw: Callable[[], Any]) -> str:
    """A plot as a data address. Inside <img> it can run no script, and the browser's fonts cover any alphabet."""
    import matplotlib
    from matplotlib import pyplot

    pyplot.switch_backend("agg")  # a report opens no window
    drawing = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "fastmatch"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = np.ravel(draw())[0].figure
        figure.savefig(drawing, format="svg", metadata={"Date": None})
        pyplot.close(figure)
    return "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
