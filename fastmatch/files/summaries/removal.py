"""Deciding which candidates are summaries, and saying so."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import listed
from fastmatch.files.grid import Grid
from fastmatch.files.options import ReadOptions
from fastmatch.files.summaries.candidates import (
    MEAN_WORDS,
    NON_LATIN_WORDS,
    STATISTIC_LABEL,
    TOTAL_WORDS,
    find_candidates,
    number_runs,
)
from fastmatch.files.summaries.evidence import has_word_for_total, weigh_evidence

# The chance of taking units for summaries that the evidence must get below, shared among the distinct labels. A smaller
# one would keep the mean of a table with one or two columns of small whole numbers, where agreement proves little.
_FALSE_REMOVAL_CHANCE = 1e-3
# More than this share of a label's rows must agree. Where "Average" is a rating, a few of its rows do so by chance. To
# ask it of all would keep every subtotal because one group has a single unit, or has been edited.
_LEAST_SHARE_AGREEING = 0.75
# A label that says nothing else, such as "Grand total:". "Total knee" is not one.
_BARE_LABEL = f"(?i)(?:grand |overall )?(?:{TOTAL_WORDS}|{MEAN_WORDS}|{NON_LATIN_WORDS}):?"


def without_summaries(grid: Grid, row_texts: pa.Array, separator: str, options: ReadOptions) -> Grid:
    """The grid without its summary rows.

    `row_texts` holds each row's whole text, since the label is often in a column that is not read.
    """
    labels = find_candidates(row_texts, separator)
    if labels.empty or not grid.cells:
        return grid
    with np.errstate(all="ignore"):  # cells that are no numbers are NaN throughout
        evidence = weigh_evidence([pc.utf8_trim_whitespace(cells) for cells in grid.cells.values()], labels)
    is_summary = _is_summary(labels, pd.Series(evidence.strength, labels.index))

    looks_like_summary = _is_bare_label_at_end(labels, len(row_texts)) | _is_lone_total_at_edge(labels, len(row_texts))
    is_doubtful = (looks_like_summary | evidence.has_far_total) & ~is_summary
    if is_doubtful.any():
        message = (
            f"Part of the table, {_describe_rows(grid, labels[is_doubtful])}, looks like totals or means but is "
            "read as data, since its numbers do not sum up the other rows. If it is no unit, delete it."
        )
        options.warnings.append(Diagnostic("possible-summary-row", message))
    if not is_summary.any():
        return grid
    message = f"Totals or means are not units, and were left out: {_describe_rows(grid, labels[is_summary])}."
    options.warnings.append(Diagnostic("summary-rows-left-out", message))
    return grid.take(np.delete(np.arange(len(row_texts)), labels.index[is_summary]))


def _is_summary(labels: pd.Series, evidence: pd.Series) -> pd.Series:
    """Which candidates to leave out.

    Rows with the same label are judged together, and their evidence adds up. A proven row then vouches for the
    candidates in its run: those that agree but are too few to prove it, and statistics such as SD, which are not
    checked.
    """
    label_agrees = (evidence > 0).groupby(labels).transform("mean") > _LEAST_SHARE_AGREEING
    label_evidence = evidence.groupby(labels).transform("sum")
    is_proven = label_agrees & (label_evidence > np.log(labels.nunique() / _FALSE_REMOVAL_CHANCE))
    run_is_proven = is_proven.groupby(number_runs(labels.index)).transform("any")
    is_statistic = labels.str.fullmatch(STATISTIC_LABEL)
    return is_proven | (run_is_proven & (is_statistic | label_agrees))


def _is_bare_label_at_end(labels: pd.Series, row_count: int) -> pd.Series:
    """Which candidates are worth a warning even without evidence: a bare label that only the table's last rows have.

    That is where people put summaries. Anywhere else, the warning would fire on every column of ratings.
    """
    runs = number_runs(labels.index)
    last_run_length = np.count_nonzero(runs == runs[-1])
    is_at_end = labels.index >= row_count - last_run_length
    only_at_end = labels.isin(labels[is_at_end]) & ~labels.isin(labels[~is_at_end])
    return only_at_end & labels.str.fullmatch(_BARE_LABEL)


def _is_lone_total_at_edge(labels: pd.Series, row_count: int) -> NDArray[np.bool_]:
    """Which candidate is the first or the last row, and the only one that speaks of a total, as "Total (n=90)" may.

    Where the word belongs to a category, such as "Total knee", other rows have it too.
    """
    says_total = has_word_for_total(labels)
    is_lone_total: NDArray[np.bool_] = says_total & (np.count_nonzero(says_total) == 1)
    return is_lone_total & np.isin(labels.index, [0, row_count - 1])


def _describe_rows(grid: Grid, labels: pd.Series) -> str:
    return f"{grid.row_noun} {listed(grid.row_numbers[labels.index].tolist())} ({listed(labels.unique(), 4)})"
