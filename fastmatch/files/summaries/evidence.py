"""How strongly a candidate's numbers say that it sums up other rows.

Suppose that the candidate is an ordinary unit. One of its numbers can still equal a group's sum or mean, to within the
rounding r of its last printed digit. The chance p of that is taken to be the larger of

- r / s, where s is the column's standard deviation: roughly the mass of a continuous column in a window that narrow;
- the share of units that have this very value, which matters in a column of few values, such as a rating.

If the columns were independent, the chance that several agree would be the product of their p. The *evidence* is minus
its logarithm, Σ −log p over the columns that agree, less an allowance for having tried many groups. It is a rough guide
and no p-value, since columns are often correlated.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fastmatch.arrays import Array
from fastmatch.data.tables import numerals
from fastmatch.files.summaries.candidates import MEAN_WORDS, NON_LATIN_TOTALS, TOTAL_WORDS

# A printed number is within half its last digit of the true one. The little more keeps exact halves in, and the
# relative part allows for sums taken in single precision.
_ROUNDING_IN_LAST_DIGITS = 0.501
_RELATIVE_ROUNDING = 1e-6

# A total this many times the largest unit needs no agreement, since its rows may have been edited after it was typed.
# A lower ratio would take the largest unit of a skewed column for a total, if it had the word too.
_FAR_TOTAL_RATIO = 3
_FAR_TOTAL_CHANCE = 1e-4  # two such cells prove a row; one by itself falls just short

# The allowance, as by Bonferroni, for keeping the best of several groupings. It does not grow with their number.
_GROUPINGS_ALLOWED_FOR = 10

# Subtotals are sought by the labels of the first columns, if their first rows hold few enough. Each such column costs
# a pass over the table, and one with more labels is a measurement or an identifier.
_MOST_GROUPING_COLUMNS = 50
_MOST_GROUPS = 1_000
_ROWS_TO_COUNT_GROUPS = 10_000

# What to take off "A Total" and "Average (A)" to leave the group's own label.
_SUMMARY_WORDING = rf"(?i)\b({TOTAL_WORDS}|{MEAN_WORDS})\b|[():]"
# What to take off a number to leave its decimals: all of it if it has no mark, and otherwise all up to the last mark.
_ALL_BUT_DECIMALS = "^[^.,]*$|^.*[.,]"


class Evidence(NamedTuple):
    """What the numbers say of each candidate."""

    strength: NDArray[np.float64]
    has_far_total: NDArray[np.bool_]  # it says "total", and one of its numbers is far beyond every unit's


def weigh_evidence(columns: list[pa.Array], labels: pd.Series) -> Evidence:
    """The evidence for each candidate, under the grouping that suits it best; 0 unless most of its numbers agree.

    `columns` holds the trimmed cells of all rows, and `labels` the candidates' labels by the position of their row. The
    arrays within have a row for each candidate and a column for each of `columns`.
    """
    positions = labels.index.to_numpy()
    is_candidate = np.zeros(len(columns[0]), bool)
    is_candidate[positions] = True
    numbers = pd.DataFrame(dict(enumerate(map(_as_numbers, columns))))
    units = numbers[~is_candidate]
    candidates = numbers.iloc[positions]
    values = candidates.to_numpy()

    says_total = has_word_for_total(labels)[:, None]
    is_far_total = says_total & (np.abs(values) > _FAR_TOTAL_RATIO * units.abs().max().to_numpy())
    rounding = _rounding(columns, positions, values)
    chance = _chance_of_agreement(candidates, units, rounding)
    cell_evidence = -np.log(np.where(is_far_total, _FAR_TOTAL_CHANCE, chance))

    best = np.zeros(len(positions))
    for group_of_row in _groupings(columns, is_candidate):
        grouped = units.groupby(group_of_row[~is_candidate])
        sums, means, medians, deviations = (
            grouped.agg(statistic).reindex(group_of_row[positions]).to_numpy()
            for statistic in ("sum", "mean", "median", "std")
        )
        equals_mean = np.abs(values - means) <= rounding
        equals_sum_or_median = np.abs(values - np.where(says_total, sums, medians)) <= rounding
        # Any unit equals the mean of what is constant in its group, so such a cell says nothing either way.
        is_informative = ~np.isnan(values) & ((deviations > rounding) | ~equals_mean)
        has_several_units = ~np.isnan(deviations)
        agrees = is_far_total | (is_informative & has_several_units & (equals_mean | equals_sum_or_median))
        # Not all need agree: a row of totals may hold a count, or a percentage, in some columns.
        most_agree = 2 * agrees.sum(axis=1) > is_informative.sum(axis=1)
        evidence = most_agree * np.where(agrees, cell_evidence, 0).sum(axis=1)
        best = np.maximum(best, evidence - np.log(_GROUPINGS_ALLOWED_FOR))
    return Evidence(strength=best, has_far_total=is_far_total.any(axis=1))


def has_word_for_total(labels: pd.Series) -> NDArray[np.bool_]:
    """Which labels speak of a total, as against a mean."""
    return np.asarray(labels.str.contains(f"{TOTAL_WORDS}|{NON_LATIN_TOTALS}", flags=re.IGNORECASE), bool)


def _as_numbers(cells: pa.Array) -> NDArray[np.float64]:
    """The cells under the decimal mark that makes most of them numbers, with NaN for the rest."""
    floats = numerals.plain_floats(cells)
    if floats is not None:
        return np.asarray(floats)
    is_number = {mark: np.asarray(numerals.are_numbers(cells, mark)) for mark in ".,"}
    best_mark = max(is_number, key=lambda mark: is_number[mark].sum())
    values = np.full(len(cells), np.nan)
    values[is_number[best_mark]] = numerals.made_plain(cells.filter(is_number[best_mark]), best_mark).cast(pa.float64())
    return values


def _rounding(columns: list[pa.Array], positions: Array, values: Array) -> Array:
    """r: how far each of the candidates' numbers may lie from the value that was rounded to print it."""
    decimals = [
        pc.utf8_length(pc.replace_substring_regex(cells.take(positions), _ALL_BUT_DECIMALS, "")) for cells in columns
    ]
    last_digit = 10.0 ** -np.column_stack(decimals)
    rounding: Array = _ROUNDING_IN_LAST_DIGITS * last_digit + _RELATIVE_ROUNDING * np.abs(values)
    return rounding


def _chance_of_agreement(candidates: pd.DataFrame, units: pd.DataFrame, rounding: Array) -> Array:
    """p for each of the candidates' numbers. One unit with the same value is not counted: a median often has one."""
    shares = [candidates[column].map((units[column].value_counts() - 1) / len(units)) for column in units]
    mass_in_window = rounding / np.fmax(units.std().to_numpy(), rounding)
    chance: Array = np.fmax(np.column_stack(shares), mass_in_window)
    return chance


def _groupings(columns: list[pa.Array], is_candidate: NDArray[np.bool_]) -> Iterator[Array]:
    """The ways in which a candidate may sum up others, each as a group's number for every row.

    Its group is all rows, or the block above it, or the block below it, or the rows that share its label in one column.
    """
    yield np.zeros(len(is_candidate), np.int64)
    follows_candidates = np.append(False, is_candidate[:-1] & ~is_candidate[1:])
    yield np.cumsum(follows_candidates)
    starts_candidates = np.append(False, ~is_candidate[:-1] & is_candidate[1:])
    yield np.cumsum(starts_candidates)
    for cells in columns[:_MOST_GROUPING_COLUMNS]:
        if len(pc.unique(cells[:_ROWS_TO_COUNT_GROUPS])) <= _MOST_GROUPS:
            encoded = cells.dictionary_encode()
            bare_labels = pc.utf8_trim_whitespace(pc.replace_substring_regex(encoded.dictionary, _SUMMARY_WORDING, ""))
            group_of_label = np.asarray(bare_labels.dictionary_encode().indices)
            yield group_of_label[np.asarray(encoded.indices)]
