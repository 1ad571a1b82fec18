"""Rows of totals and means, which are not units. A word makes a row a suspect, and its numbers decide."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastmatch.arrays import Array
from fastmatch.data.tables import numerals
from fastmatch.errors import listed
from fastmatch.files.cells import Grid
from fastmatch.files.request import Request

_TOTALS = "(?:sub|sous|grand)?-?tota(?:ls?|le|al|ux)|sum|summe|zwischensumme|gesamt(?:ergebnis)?|ergebnis|suma|somme"
_MEANS = "means?|average|avg|mittelwert|durchschnitt|moyenne|promedio|gemiddelde|median|overall"
_BESIDE = "sd|std|stdev|stddev|min|max|minimum|maximum|count|n"  # these count only next to a total or a mean
_MINOR = f"(?i)(?:{_BESIDE})[.: ]*(?:dev|deviation)?[.:]?"
_UNSPACED = "合计|合計|小计|小計|总计|総計|平均|итого|всего|среднее"
_GROUPS = 1_000
_CHANCE = 1e-3  # at most about this, of taking a unit for a summary


def _labels(lines: pa.Array, separator: str, words: str, unspaced: str = "") -> pd.Series:
    """The first cell with one of these words, for each line that has one."""
    word = f"(?i:\\b(?:{words})\\b{unspaced and '|'}{unspaced})"
    at = np.flatnonzero(np.asarray(pc.match_substring_regex(lines, word)))
    within = f"[^\\x{ord(separator):02x}]*"
    cells = pc.extract_regex(lines.take(at), f"(?P<cell>{within}{word}{within})").field("cell")
    return pd.Series(pc.utf8_trim(cells, '" \n').to_numpy(zero_copy_only=False), at, object)


def _suspects(lines: pa.Array, separator: str) -> pd.Series:
    labels = _labels(lines, separator, f"{_TOTALS}|{_MEANS}", _UNSPACED)
    labels = labels[labels.str.len() <= 60]
    labels = labels[labels.map(labels.value_counts()) <= min(max(len(lines) / 3, 1), 10 * _GROUPS)]
    if labels.empty:
        return labels
    near = np.unique((labels.index.to_numpy()[:, None] + np.arange(-6, 7)).clip(0, len(lines) - 1))
    beside = _labels(lines.take(near), separator, _BESIDE)
    beside = beside.set_axis(near[beside.index])[beside.str.fullmatch(_MINOR).to_numpy(bool)]
    for label, times in beside.value_counts().items():  # SD is also a state, and N an answer
        edge = f'[\\x{ord(separator):02x}"\\n]'
        anywhere = pc.sum(pc.match_substring_regex(lines, f"(^|{edge}) *\\Q{label}\\E *($|{edge})")).as_py()
        beside = beside[(beside != label) | (anywhere == times <= len(labels))]
    both = labels.combine_first(beside)
    runs = np.cumsum(np.diff(both.index, prepend=-2) > 1)
    return both[np.isin(runs, runs[both.index.isin(labels.index)])]


def _numbers(cells: pa.Array) -> Array:
    """NaN where a cell is no number."""
    if (floats := numerals.plain_floats(cells)) is not None:
        return np.asarray(floats)
    fits = {mark: np.asarray(numerals.fits(cells, mark)) for mark in ".,"}
    mark = max(fits, key=lambda own: fits[own].sum())
    values = np.full(len(cells), np.nan)
    values[fits[mark]] = numerals.made_plain(cells.filter(fits[mark]), mark).cast(pa.float64())
    return values


def _groupings(columns: list[pa.Array], suspect: Array) -> Iterator[Array]:
    """Whom a row may sum up: all, the block above it, the block below it, or those who share one of its labels."""
    yield np.zeros(len(suspect), np.int64)
    yield np.cumsum(np.append(False, suspect[:-1] & ~suspect[1:]))
    yield np.cumsum(np.append(False, ~suspect[:-1] & suspect[1:]))
    for cells in columns[:50]:
        if len(pc.unique(cells[: 10 * _GROUPS])) <= _GROUPS:
            coded = cells.dictionary_encode()
            bare = pc.replace_substring_regex(coded.dictionary, f"(?i)\\b({_TOTALS}|{_MEANS})\\b|[():]", "")
            yield np.asarray(pc.utf8_trim_whitespace(bare).dictionary_encode().indices)[np.asarray(coded.indices)]


def _evidence(columns: list[pa.Array], labels: pd.Series) -> Array:
    """For each suspect: if most of its numbers sum up some group of other rows, −log of the chance of that; else 0."""
    at, suspect = labels.index.to_numpy(), np.zeros(len(columns[0]), bool)
    suspect[at] = True
    numbers = pd.DataFrame(dict(enumerate(map(_numbers, columns))))
    own, units = numbers.iloc[at].to_numpy(), numbers[~suspect]
    is_total = labels.str.contains(f"{_TOTALS}|[合小总総]|итого|всего", flags=re.IGNORECASE).to_numpy(bool)[:, None]
    decimals = [pc.utf8_length(pc.replace_substring_regex(cells.take(at), "^[^.,]*$|^.*[.,]", "")) for cells in columns]
    rounding = 0.501 * 10.0 ** -np.column_stack(decimals) + 1e-6 * np.abs(own)
    # Such a total needs no match: its rows may have changed since.
    far = is_total & (np.abs(own) > 3 * units.abs().max().to_numpy())
    shares = [numbers[column].iloc[at].map((units[column].value_counts() - 1) / len(units)) for column in units]
    chance = np.fmax(np.column_stack(shares), rounding / np.fmax(units.std().to_numpy(), rounding))
    weight, best = -np.log(np.where(far, 1e-4, chance)), np.zeros(len(at))
    for groups in _groupings(columns, suspect):
        grouped = units.groupby(groups[~suspect])
        sums, means, medians, spreads = (
            grouped.agg(how).reindex(groups[at]).to_numpy() for how in ("sum", "mean", "median", "std")
        )
        is_mean = np.abs(own - means) <= rounding
        # Any unit equals the mean of what is constant in its group.
        telling = ~np.isnan(own) & ((spreads > rounding) | ~is_mean)
        close = far | (
            telling & (spreads >= 0) & (is_mean | (np.abs(own - np.where(is_total, sums, medians)) <= rounding))
        )
        most = 2 * close.sum(1) > telling.sum(1)
        best = np.maximum(best, most * np.where(close, weight, 0).sum(1) - np.log(10))  # many groups were tried
    return best


def without_summaries(grid: Grid, lines: pa.Array, separator: str, request: Request) -> Grid:
    """`lines` holds each row's whole text, since the telling word is often in a column that is not read."""
    labels = _suspects(lines, separator)
    if labels.empty or not grid.cells:
        return grid
    with np.errstate(all="ignore"):
        found = _evidence([pc.utf8_trim_whitespace(cells) for cells in grid.cells.values()], labels)
    evidence = pd.Series(found, labels.index)
    # "Average" may be a rating, and then only a few of its rows agree, by chance.
    agree = (evidence > 0).groupby(labels).transform("mean") > 0.75
    proven = agree & (evidence.groupby(labels).transform("sum") > np.log(labels.nunique() / _CHANCE))
    runs = np.cumsum(np.diff(labels.index, prepend=-2) > 1)
    minor = labels.str.fullmatch(_MINOR)
    left_out = proven | ((minor | agree) & proven.groupby(runs).transform("any"))

    def named(chosen: pd.Series) -> str:
        return f"{grid.unit} {listed(grid.row_numbers[chosen.index].tolist())} ({listed(chosen.unique(), 4)})"

    last = labels.index >= len(lines) - np.count_nonzero(runs == runs[-1])
    alone = labels.isin(labels[last]) & ~labels.isin(labels[~last])
    bare = labels.str.fullmatch(f"(?i)(?:grand |overall )?(?:{_TOTALS}|{_MEANS}|{_UNSPACED}):?")
    if (doubtful := alone & bare & ~left_out).any():
        request.warnings.append(
            f"The end of the table, {named(labels[doubtful])}, looks like totals or means but is read as data, since "
            "its numbers do not sum up the other rows. If it is no unit, delete it."
        )
    if not left_out.any():
        return grid
    request.warnings.append(f"Totals or means are not units, and were left out: {named(labels[left_out])}.")
    return grid.take(np.delete(np.arange(len(lines)), labels.index[left_out]))
