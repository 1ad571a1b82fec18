"""Columns of words: labels, or yes and no."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastmatch.data.tables.numerals import MISSING_LIKE
from fastmatch.errors import listed
from fastmatch.files.names import Chosen
from fastmatch.files.request import Request, option

_TRUTH = {"yes": True, "true": True, "no": False, "false": False}
_FEW = 64


def without(cells: pa.Array, words: list[str], *, any_case: bool = False) -> pa.Array:
    """The cells with these words made missing."""
    found = pc.is_in(pc.ascii_lower(cells) if any_case else cells, pa.array(words, cells.type))
    return pc.if_else(found, pa.scalar(None, cells.type), cells) if pc.any(found).as_py() else cells


def trimmed(cells: pa.Array, request: Request) -> pa.Array:
    """The cells without padding, and missing where empty or declared so."""
    return without(pc.utf8_trim_whitespace(cells), request.missing_words)


def booleans(values: pa.Array) -> pd.Series:
    return values.to_pandas(types_mapper={pa.bool_(): pd.BooleanDtype()}.get if values.null_count else None)


def from_words(cells: pa.Array, column: Chosen, request: Request) -> pd.Series:
    """Trimmed cells as booleans if they all say yes or no, and otherwise as text."""
    distinct = pc.unique(cells).drop_null()
    if not column.as_text and len(distinct) <= _FEW:
        words = {word.lower() for word in distinct.to_pylist()}.difference(MISSING_LIKE)
        names_arms = column.name == request.treatment and not words.isdisjoint(("yes", "no"))
        if words and words <= _TRUTH.keys() and not names_arms:
            meanings = pa.array([_TRUTH.get(word.lower()) for word in distinct.to_pylist()], pa.bool_())
            return booleans(meanings.take(pc.index_in(cells, distinct)))
    doubtful = distinct.filter(pc.is_in(pc.ascii_lower(distinct), pa.array(MISSING_LIKE, distinct.type))).to_pylist()
    if doubtful and request.missing_values is None:
        request.warnings.append(
            f"Column {column.name!r} is text, so {listed(doubtful)} is kept as a label. If it means missing, pass "
            f"{option('missing_values', doubtful)}; if it is a label, {option('missing_values', [])}."
        )
    return cells.to_pandas()


def from_categories(codes: pa.Array, labels: pa.Array, column: Chosen, request: Request) -> pd.Series:
    """A categorical in the order of `labels`, which `codes` index."""
    labels = trimmed(labels, request)
    values = from_words(labels.take(codes), column, request)
    if column.as_text or pd.api.types.is_bool_dtype(values.dtype):
        return values
    return values.astype(pd.CategoricalDtype(pc.unique(labels).drop_null().to_pylist()))
