"""Stata, SAS and SPSS files, with their value labels."""

from collections import Counter
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fastmatch.arrays import Array
from fastmatch.errors import InputError
from fastmatch.files.cells import narrowed
from fastmatch.files.labels import from_categories
from fastmatch.files.names import Chosen, choose
from fastmatch.files.request import Request, option, optional_reader
from fastmatch.files.typed import from_arrow, is_missing_code

_KINDS = {
    "dta": "a Stata file",
    "sav": "an SPSS file",
    "por": "an SPSS portable file",
    "sas7bdat": "a SAS file",
    "xport": "a SAS transport file",
}

_Labels = dict[Any, str]


def read_labelled(path: Path, form: str, request: Request) -> pd.DataFrame:
    kind = _KINDS[form]
    request.refuse_options(kind, "decimal", "sheet", *(["encoding"] if form == "por" else []))
    pyreadstat = optional_reader("pyreadstat", "pyreadstat", kind)
    read = getattr(pyreadstat, f"read_{form}")
    options = {} if request.encoding is None else {"encoding": request.encoding}
    try:
        names = read(str(path), metadataonly=True, **options)[1].column_names
        chosen = choose(names, request)
        # Codes that the file declares missing arrive as NaN.
        frame, about = read(str(path), usecols=[names[column.position] for column in chosen], **options)
        labels = about.variable_value_labels
        if form in ("sas7bdat", "xport"):
            labels = _catalog_labels(pyreadstat, path, about.original_variable_types, options)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # pyreadstat's error classes differ between its versions
        raise InputError(
            f"It does not open as {kind} ({error}). It is damaged, or its text needs another {option('encoding')}."
        ) from error
    for name in frame if request.missing_numbers else ():
        if frame[name].dtype == np.float64:
            frame[name] = frame[name].mask(_is_stored_code(frame[name].to_numpy(), name, about, form, request))
    columns = {
        column.name: _column(frame[names[column.position]], labels.get(names[column.position], {}), column, request)
        for column in chosen
    }
    return pd.DataFrame(columns, copy=False)


def _is_stored_code(values: Array, name: str, about: Any, form: str, request: Request) -> Array:
    """Every number arrives as a double, though Stata may have kept it in four bytes and SAS in as few as two."""
    width = about.variable_storage_width.get(name, 8)
    if form in ("sas7bdat", "xport") and 0 < width < 8:
        lost = 2.0 ** (12 - 8 * width)  # SAS drops the last bytes
        found = np.zeros(len(values), bool)
        for code in request.missing_numbers:
            if len(near := values[(np.abs(values) <= abs(code)) & (np.abs(values - code) <= lost * abs(code))]):
                found |= (values == near[np.abs(near).argmax()]) & (code % 1 > 0 or lost * abs(code) >= 1)
        return found
    return is_missing_code(
        values.astype(np.float32) if about.readstat_variable_types[name] == "float" else values, request
    )


def _catalog_labels(
    pyreadstat: ModuleType, path: Path, formats: dict[str, str | None], options: dict[str, str]
) -> dict[str, _Labels]:
    """SAS keeps value labels in a second file, under the name of each column's format."""
    for catalog in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")):
        if catalog.is_file():
            found = pyreadstat.read_sas7bcat(str(catalog), **options)[1].value_labels
            by_format = {_format_name(name): labels for name, labels in found.items()}
            return {name: by_format.get(_format_name(written), {}) for name, written in formats.items() if written}
    return {}


def _format_name(written: str) -> str:
    """A width and a point may follow the name, which itself never ends in a digit."""
    return written.upper().rstrip("0123456789.")


def _column(values: pd.Series, labels: _Labels, column: Chosen, request: Request) -> pd.Series:
    labels = {code: label.strip() for code, label in labels.items() if label.strip()}
    if labels:
        declared = [code for code, label in labels.items() if label in request.missing_words]
        values = values.mask(values.isin([*declared, *request.missing_words, *request.missing_numbers]))
        codes = sorted(values.dropna().unique())
        named = [code for code in codes if code in labels]
        if named and (len(named) == len(codes) or isinstance(codes[0], str)):
            return _categories(values, {code: labels.get(code, code) for code in codes}, column, request)
        if named:
            examples = ", ".join(f"{code:g} is {labels[code]!r}" for code in named[:4])
            request.warnings.append(
                f"Only some values of column {column.name!r} have labels ({examples}), so it keeps its numbers. "
                f"If a label means missing, list it in {option('missing_values')}."
            )
    series = from_arrow(pa.array(values, from_pandas=True), column, request)
    return narrowed(series.to_numpy()) if series.dtype == np.float64 else series


def _categories(values: pd.Series, labels: _Labels, column: Chosen, request: Request) -> pd.Series:
    uses = Counter(labels.values())
    # Two codes that share a label must not become one arm.
    distinct = [
        label if uses[label] == 1 else f"{label} ({str(code).removesuffix('.0')})" for code, label in labels.items()
    ]
    positions = pd.Index(list(labels)).get_indexer(values)
    return from_categories(pa.array(positions, mask=positions < 0), pa.array(distinct), column, request)
