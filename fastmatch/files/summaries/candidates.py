"""Finding the rows that have a word for a total or a mean.

The lists of words can be generous, since a candidate is left out only if its numbers agree. A word too many costs a
little time. A word too few lets a summary through as a unit.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

# Alternatives for regular expressions, in English, French, German, Spanish, Italian and Dutch. The first stands for
# total, totals, totale, totaal and totaux, alone or as in subtotal and sous-total.
TOTAL_WORDS = (
    "(?:sub|sous|grand)?-?tota(?:ls?|le|al|ux)|sum|summe|zwischensumme|gesamt(?:ergebnis)?|ergebnis|suma|somme"
)
MEAN_WORDS = "means?|average|avg|mittelwert|durchschnitt|moyenne|promedio|gemiddelde|median|overall"
# Totals and means in Chinese, Japanese and Russian. They are matched anywhere in a cell, since Arrow's regular
# expressions find the boundaries of ASCII words only.
NON_LATIN_WORDS = "合计|合計|小计|小計|总计|総計|平均|итого|всего|среднее"
NON_LATIN_TOTALS = "[合小总総]|итого|всего"  # tells the totals among them from the means

# The other statistics of a block of summaries. Their numbers are not checked, so they count only next to a total or a
# mean, and only as a whole cell: "SD", "Min." or "Std. dev:".
_STATISTIC_WORDS = "sd|std|stdev|stddev|min|max|minimum|maximum|count|n"
STATISTIC_LABEL = f"(?i)(?:{_STATISTIC_WORDS})[.: ]*(?:dev|deviation)?[.:]?"
# How far from a total or a mean they are sought: enough for the eight rows of pandas' `describe`.
_STATISTIC_REACH = 6

# A longer cell is a comment that happens to say "mean". A lower limit would miss "Total for" a long name of a site.
_LONGEST_LABEL = 60
# A label on more rows is a category. Each subtotal sums at least two units, so at most one row in three is a subtotal.
# The fixed limit bounds the work on a long table.
_LEAST_ROWS_PER_SUMMARY = 3
_MOST_ROWS_PER_LABEL = 10_000


def find_candidates(row_texts: pa.Array, separator: str) -> pd.Series:
    """The label of each candidate, indexed by the position of its row, in order."""
    labels = _cells_with_words(row_texts, separator, f"{TOTAL_WORDS}|{MEAN_WORDS}", NON_LATIN_WORDS)
    labels = labels[labels.str.len() <= _LONGEST_LABEL]
    most_rows = min(max(len(row_texts) / _LEAST_ROWS_PER_SUMMARY, 1), _MOST_ROWS_PER_LABEL)
    labels = labels[labels.map(labels.value_counts()) <= most_rows]
    if labels.empty:
        return labels
    # A statistic stays only if an unbroken run of candidates joins it to a total or a mean.
    candidates = labels.combine_first(_statistics_nearby(labels, row_texts, separator))
    runs = number_runs(candidates.index)
    runs_with_total_or_mean = runs[candidates.index.isin(labels.index)]
    return candidates[np.isin(runs, runs_with_total_or_mean)]


def number_runs(positions: pd.Index) -> NDArray[np.int64]:
    """For rising positions, the number of the run of adjacent rows that each is in: 1, 1, 2 for rows 4, 5, 9."""
    starts_a_run = np.diff(positions, prepend=-2) > 1  # -2, so that row 0 starts one too
    return np.cumsum(starts_a_run)


def _cells_with_words(row_texts: pa.Array, separator: str, whole_words: str, fragments: str = "") -> pd.Series:
    """The first cell with one of the words or fragments, in any case, for each row that has one, by its position."""
    alternatives = rf"\b(?:{whole_words})\b"
    if fragments:
        alternatives += f"|{fragments}"
    word = f"(?i:{alternatives})"
    positions = np.flatnonzero(np.asarray(pc.match_substring_regex(row_texts, word)))
    rest_of_cell = f"[^{_escaped(separator)}]*"
    cells = pc.extract_regex(row_texts.take(positions), f"(?P<cell>{rest_of_cell}{word}{rest_of_cell})").field("cell")
    return pd.Series(pc.utf8_trim(cells, '" \n').to_numpy(zero_copy_only=False), index=positions, dtype=object)


def _statistics_nearby(labels: pd.Series, row_texts: pa.Array, separator: str) -> pd.Series:
    """The labels such as SD and Min on rows near these totals and means, by the position of their row.

    SD is also a state, and N an answer. So a label is dropped if it turns up anywhere else in the table, or more often
    than the totals and means do.
    """
    offsets = np.arange(-_STATISTIC_REACH, _STATISTIC_REACH + 1)
    nearby_rows = np.unique((labels.index.to_numpy()[:, None] + offsets).clip(0, len(row_texts) - 1))
    statistics = _cells_with_words(row_texts.take(nearby_rows), separator, _STATISTIC_WORDS)
    statistics = statistics.set_axis(nearby_rows[statistics.index])
    statistics = statistics[statistics.str.fullmatch(STATISTIC_LABEL).to_numpy(bool)]

    cell_edge = rf'[{_escaped(separator)}"\n]'
    for label, count_nearby in statistics.value_counts().items():
        as_whole_cell = rf"(^|{cell_edge}) *\Q{label}\E *($|{cell_edge})"  # \Q and \E enclose literal text
        count_anywhere = pc.sum(pc.match_substring_regex(row_texts, as_whole_cell)).as_py()
        if count_anywhere != count_nearby or count_nearby > len(labels):
            statistics = statistics[statistics != label]
    return statistics


def _escaped(separator: str) -> str:
    """The separator by its code, which has no special meaning in a regular expression."""
    return rf"\x{ord(separator):02x}"
