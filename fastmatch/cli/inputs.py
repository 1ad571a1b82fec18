"""The columns in use, from a file or from a folder of Parquet files."""

import contextlib
import re
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd
import pyarrow as pa

from fastmatch.cli.question import Question
from fastmatch.distributed.cluster import require_dask
from fastmatch.errors import InputError
from fastmatch.files.folder import open_folder
from fastmatch.files.names import folded, position_of
from fastmatch.files.read import read_request, reading
from fastmatch.files.request import Request, as_words

# The formula's `.`, which stands for the columns that have no other role.
_DOT = re.compile(r"(?<![\w.`)\]])\.(?![\w.])")


def _request(arguments: Namespace, question: Question) -> tuple[Request, list[str]]:
    """What to read, and the columns to make categorical."""
    dot = isinstance(question.covariates, str) and _DOT.search(question.covariates) is not None
    categorical = _in_design("--categorical", arguments.categorical, question, dot)
    text = _in_design("--text", arguments.text, question, dot)
    request = Request(
        columns=tuple(dict.fromkeys([*question.columns, *text, *categorical])),
        text=(*text, *categorical),
        missing_values=as_words("missing_values", arguments.missing_values),
        decimal=arguments.decimal,
        encoding=arguments.encoding,
        sheet=arguments.sheet,
        treatment=question.treatment,
        rest=dot,
    )
    return request, categorical


def read_file(arguments: Namespace, question: Question) -> pd.DataFrame:
    request, categorical = _request(arguments, question)
    table = read_request(arguments.file, request)
    for name in categorical:
        table[name] = _as_categories(table[name])
    table[question.treatment] = _whole_if_possible(table[question.treatment])
    return table


def read_folder(arguments: Namespace, question: Question) -> Any:
    require_dask()
    import dask.dataframe as dd

    request, categorical = _request(arguments, question)
    request = replace(request, rest=request.rest or getattr(arguments, "matched", None) is not None)
    with reading(arguments.file, request) as root:
        reader, parts = open_folder(root, request, labelled=[question.treatment, *categorical])
        for name in categorical:
            reader = reader.recoded(name, _as_categories)
        reader = reader.recoded(question.treatment, _whole_if_possible)
        meta = reader(replace(parts[0], row_groups=[]))
    return dd.from_map(reader, parts, meta=meta, enforce_metadata=False)


@contextlib.contextmanager
def refusing_damage(folder: str) -> Iterator[None]:
    """Most of a folder's values are first read in the middle of the work."""
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"Cannot read {folder} as a folder of Parquet files. {error}") from error


def _in_design(flag: str, names: list[str] | None, question: Question, dot: bool) -> list[str]:
    """These columns, spelt as the question spells them."""
    used = list(dict.fromkeys(question.design_columns))
    for name in names or ():
        if folded(name) not in map(folded, used):
            if not dot or folded(name) in map(folded, question.columns):
                raise InputError(f"{flag} names {name!r}, which is not the treatment, a covariate or an exact column.")
            used.append(name)
    return list(dict.fromkeys(used[position_of(name, used)] for name in names or ()))


def _as_categories(text: pd.Series) -> pd.Series:
    """Codes that are numbers keep their order, and become integers again where that merges none."""
    labels = sorted(text.dropna().unique())
    numbers = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce")
    if numbers.notna().all():
        labels = [labels[at] for at in numbers.argsort(kind="stable")]
    categories = text.astype(pd.CategoricalDtype(labels))
    plain = numbers.dtype.kind == "i" and all(str(int(label)) == label for label in labels)
    return categories.cat.rename_categories(int) if plain else categories


def _whole_if_possible(arms: pd.Series) -> pd.Series:
    """One empty cell must not turn arm 1 into arm 1.0."""
    if arms.dtype.kind != "f" or not (missing := arms.isna()).any():
        return arms
    return arms.astype("Int64") if (missing | ((arms % 1 == 0) & (arms.abs() < 2**53))).all() else arms
