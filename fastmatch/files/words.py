"""Columns of words, which become labels, or booleans if they say yes and no.

Beside numbers, `NA` can only mean a missing value. Beside labels it may be one of them (North America, or sodium), so
it is kept, with a warning, until the user says which it is.
"""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastmatch.data.tables.numerals import MISSING_LIKE
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import listed
from fastmatch.files.names import ChosenColumn
from fastmatch.files.options import ReadOptions, spell_option

# Y, N, T and F are left out, since they are also codes for other things, as F is for female.
_TRUTH_OF_WORD = {"yes": True, "true": True, "no": False, "false": False}
# A column with more distinct cells is not searched for yes and no. This spares a column of free text a loop in Python,
# and leaves room for the four words and the marks of missing values in all their usual capitals.
_MOST_BOOLEAN_SPELLINGS = 64


def mask_words(cells: pa.Array, words: list[str], *, any_case: bool = False) -> pa.Array:
    """The cells with these words made missing. With `any_case`, give the words in lower case."""
    is_listed = pc.is_in(pc.ascii_lower(cells) if any_case else cells, pa.array(words, cells.type))
    if not pc.any(is_listed).as_py():
        return cells
    return pc.if_else(is_listed, pa.scalar(None, cells.type), cells)


def trimmed(cells: pa.Array, options: ReadOptions) -> pa.Array:
    """The cells without padding, and missing where they are empty or listed in `missing_values`."""
    return mask_words(pc.utf8_trim_whitespace(cells), options.missing_words)


def from_booleans(values: pa.Array) -> pd.Series:
    """NumPy's booleans, or pandas' nullable ones if a value is missing."""
    if values.null_count:
        return values.to_pandas(types_mapper={pa.bool_(): pd.BooleanDtype()}.get)
    return values.to_pandas()


def from_words(cells: pa.Array, column: ChosenColumn, options: ReadOptions) -> pd.Series:
    """Trimmed cells as booleans if they all say yes or no, and otherwise as text."""
    distinct = pc.unique(cells).drop_null()
    if _says_yes_or_no(distinct, column, options):
        truths = pa.array([_TRUTH_OF_WORD.get(word.lower()) for word in distinct.to_pylist()], pa.bool_())
        return from_booleans(truths.take(pc.index_in(cells, distinct)))

    looks_missing = pc.is_in(pc.ascii_lower(distinct), pa.array(MISSING_LIKE, distinct.type))
    doubtful = distinct.filter(looks_missing).to_pylist()
    if doubtful and options.missing_values is None:
        message = (
            f"Column {column.name!r} is text, so {listed(doubtful)} is kept as a label. If it means missing, pass "
            f"{spell_option('missing_values', doubtful)}; if it is a label, {spell_option('missing_values', [])}."
        )
        options.warnings.append(Diagnostic("missing-word-kept-as-label", message))
    return cells.to_pandas()


def _says_yes_or_no(distinct: pa.Array, column: ChosenColumn, options: ReadOptions) -> bool:
    """Whether a column with these distinct cells is to be read as booleans."""
    if column.as_text or len(distinct) > _MOST_BOOLEAN_SPELLINGS:
        return False
    words = {word.lower() for word in distinct.to_pylist()}.difference(MISSING_LIKE)
    # The arms should be reported, and rows copied, with the words that the file gives them.
    keeps_words = column.name == options.treatment or options.copy_to is not None
    if keeps_words and not words.isdisjoint(("yes", "no")):
        return False
    return bool(words) and words <= _TRUTH_OF_WORD.keys()


def from_categories(codes: pa.Array, labels: pa.Array, column: ChosenColumn, options: ReadOptions) -> pd.Series:
    """A categorical in the order of `labels`, which `codes` index; or booleans or text, where `from_words` says so."""
    labels = trimmed(labels, options)
    values = from_words(labels.take(codes), column, options)
    if column.as_text or pd.api.types.is_bool_dtype(values.dtype):
        return values
    return values.astype(pd.CategoricalDtype(pc.unique(labels).drop_null().to_pylist()))
