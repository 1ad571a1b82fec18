"""The columns in use, from a file or from a folder of Parquet files."""

import contextlib
import os
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow as pa

from fastmatch.cli.cluster import require_dask
from fastmatch.cli.question import Question
from fastmatch.errors import InputError
from fastmatch.files.names import folded, position_of
from fastmatch.files.read import read_request
from fastmatch.files.request import Request, as_words


def read_file(arguments: Namespace, question: Question) -> pd.DataFrame:
    categorical = _in_design("--categorical", arguments.categorical, question)
    request = Request(
        columns=tuple(question.columns),
        text=(*_in_design("--text", arguments.text, question), *categorical),
        missing_values=as_words("missing_values", arguments.missing_values),
        decimal=arguments.decimal,
        encoding=arguments.encoding,
        sheet=arguments.sheet,
        treatment=question.treatment,
    )
    table = read_request(arguments.file, request)
    for name in categorical:
        table[name] = _as_categories(table[name])
    table[question.treatment] = _whole_if_possible(table[question.treatment])
    return table


def read_folder(arguments: Namespace, question: Question) -> Any:
    require_dask()
    import dask.dataframe as dd

    categorical = _in_design("--categorical", arguments.categorical, question)
    try:
        # Workers do not share the caller's working folder.
        table = dd.read_parquet(os.path.abspath(os.path.expanduser(arguments.file)))
        stored = [str(name) for name in table.columns]
    except Exception as error:  # Dask and Arrow raise all kinds of errors on a damaged file
        raise _unreadable(arguments.file, error) from error
    if not stored:
        raise InputError(f"Cannot read {arguments.file}. It is a folder with no Parquet files. Name a file in it.")
    asked: dict[str, str] = {}
    for name in question.columns:
        if (other := asked.setdefault(stored[position_of(name, stored)], name)) != name:
            raise InputError(f"{other!r} and {name!r} are the same column. Ask for it once.")
    table = table[list(asked)]
    if any(own != name for own, name in asked.items()):
        table = table.rename(columns=asked)
    return table.astype(dict.fromkeys(categorical, "category")) if categorical else table


@contextlib.contextmanager
def refusing_damage(folder: str) -> Iterator[None]:
    """Most files of a folder are first opened in the middle of the work."""
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        raise _unreadable(folder, error) from error


def _unreadable(folder: str, error: Exception) -> InputError:
    return InputError(f"Cannot read {folder} as a folder of Parquet files. {str(error).partition(chr(10))[0]}")


def _in_design(flag: str, names: list[str] | None, question: Question) -> list[str]:
    """These columns, spelt as the question spells them."""
    used = list(dict.fromkeys(question.design_columns))
    for name in names or ():
        if folded(name) not in map(folded, used):
            raise InputError(f"{flag} names {name!r}, which is not the treatment, a covariate or an exact column.")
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
