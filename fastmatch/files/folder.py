"""A folder of Parquet files as one table.

The parts (see `parts.py`) are read one at a time, perhaps on different machines, yet must together give the table that
one file would. So whatever depends on all rows is settled first: each column's type, and how its labels are read. A
part that holds only yes and no, for example, cannot know that another holds "maybe".
"""

import os
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError, listed
from fastmatch.files.names import ChosenColumn, choose_columns
from fastmatch.files.options import ReadOptions
from fastmatch.files.parquet import data_columns, writer_types
from fastmatch.files.parts import (
    Part,
    columns_of_short_integers,
    damaged_file_error,
    keys_in_path,
    read_part,
    row_group_runs,
    should_be_parquet,
    walk_files,
)
from fastmatch.files.precision import EXACT_DIGITS, as_exact_type, can_exceed_floats, deciding_values, exact_type
from fastmatch.files.table_logs import refuse_part_of_logged_table, uncommitted_files
from fastmatch.files.typed import as_numbers, as_stored, from_arrow, is_text, sorted_dictionary, without_missing_codes

# Past this many labels a column is free text or an identifier, and is read part by part. A higher limit would read more
# of such a column ahead of the work, and send more labels along with each part.
_MOST_LABELS = 10_000

# A key's value as a program writes a number: -1.5, 1e-07 or nan. A leading zero marks a code, and 01 must stay apart
# from 1. Eighteen digits always fit 64 bits.
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,17})(\.\d+)?([eE][-+]?\d+)?|(?i:nan)")


@dataclass(frozen=True)
class _ColumnPlan:
    """How to read one column alike in every part."""

    column: ChosenColumn
    stored_name: str
    arrow_type: pa.DataType  # wide enough for every part
    # For a column with few distinct values: all of them, and what each is read as.
    labels: pa.Array | None = None
    meanings: pd.Series | None = None
    exact_type: str | None = None  # for a column that floats would change, as `precision.exact_type` names it


class _Contents(NamedTuple):
    """What the files' metadata say, before any row is read."""

    parts: list[Part]
    stored_types: dict[str, dict[pa.DataType, str]]  # each type that a column has, with the first file that has it
    writer_types: dict[str, str]  # as `parquet.writer_types` gives them
    perhaps_long: set[str]  # the columns in which some file may hold a number that no float does
    files_left_out: list[str]
    uncommitted_files: list[str]


@dataclass(frozen=True)
class PartReader:
    """A function from a part to its rows, with the types of the whole table."""

    options: ReadOptions
    plans: list[_ColumnPlan]

    def __call__(self, part: Part, columns: Collection[str] | None = None) -> pd.DataFrame:
        """The part's rows. Dask passes the `columns` that a step needs, so that no others are read."""
        plans = [plan for plan in self.plans if not columns or plan.column.name in columns]
        arrays = read_part(part, [plan.stored_name for plan in plans])
        series = {plan.column.name: self._to_series(plan, array) for plan, array in zip(plans, arrays, strict=True)}
        frame = pd.DataFrame(series, copy=False)
        return frame if columns is None else frame[list(columns)]

    def recoded(self, name: str, recode: Callable[[pd.Series], pd.Series]) -> "PartReader":
        """A reader that gives one column's labels other meanings. `recode` is called once, on all of them."""
        plans = []
        for plan in self.plans:
            if plan.column.name == name and plan.meanings is not None:
                plan = replace(plan, meanings=recode(plan.meanings))
            plans.append(plan)
        return replace(self, plans=plans)

    def _to_series(self, plan: _ColumnPlan, values: pa.Array) -> pd.Series:
        if pa.types.is_dictionary(values.type):
            values = values.dictionary_decode()
        values = values.cast(plan.arrow_type)
        if plan.meanings is not None:
            return plan.meanings.take(pc.index_in(values, plan.labels).to_numpy()).reset_index(drop=True)
        if plan.exact_type is not None:
            return as_exact_type(without_missing_codes(values, self.options), plan.exact_type)
        if self.options.copy_to is not None:
            return as_stored(values)
        if pa.types.is_decimal(plan.arrow_type) and not plan.column.as_text:  # another part may hold the fractions
            return as_numbers(without_missing_codes(values, self.options), plan.column, self.options)
        # Free text stays text, even in a part where it happens to say only yes and no.
        column = plan.column._replace(as_text=True) if is_text(plan.arrow_type) else plan.column
        return from_arrow(values, column, self.options)


def open_folder(root: Path, options: ReadOptions, labelled: Collection[str] = ()) -> tuple[PartReader, list[Part]]:
    """A folder's parts, and the reader for them.

    Labels are gathered for text, for categoricals and for the columns in `labelled`. Only those can be recoded.
    """
    options.refuse_unused("a folder of Parquet files", "encoding", "decimal", "sheet")
    contents = _read_contents(root)
    if contents.uncommitted_files and not contents.parts:
        raise InputError("No job that wrote to the folder has finished. Wait for it, or write the folder again.")
    if not contents.parts:
        raise InputError("It is a folder with no Parquet files that hold rows. Name a file in it.")
    if contents.files_left_out:
        message = f"The folder's files that are empty or not Parquet were left out: {listed(contents.files_left_out)}."
        options.warnings.append(Diagnostic("folder-files-left-out", message))
    if contents.uncommitted_files:
        message = (
            "The folder's log shows that some files were replaced, or come from a job that did not finish. "
            f"They were left out: {listed(contents.uncommitted_files)}."
        )
        options.warnings.append(Diagnostic("uncommitted-files-left-out", message))

    stored_types = dict(contents.stored_types)
    for key in dict.fromkeys(key for part in contents.parts for key in part.keys):
        stored_types.setdefault(key, {_key_type(key, contents): "the folders' names"})
        if any(len(part.keys.get(key) or "") > EXACT_DIGITS for part in contents.parts):
            contents.perhaps_long.add(key)
    names = list(stored_types)
    plans = []
    for column in choose_columns(names, options):
        name = names[column.position]
        plan = _ColumnPlan(column=column, stored_name=name, arrow_type=_common_type(name, stored_types[name]))
        categorical = contents.writer_types.get(name) == "categorical"
        if name in contents.perhaps_long and (options.copy_to is not None or not column.as_text):
            plan = _with_exact_type(plan, contents.parts, options)
        is_text_to_interpret = is_text(plan.arrow_type) and options.copy_to is None
        if categorical or is_text_to_interpret or column.name in labelled:
            plan = _with_labels(plan, contents.parts, options, categorical=categorical)
        plans.append(plan)
    return PartReader(options, plans), contents.parts


def _read_contents(root: Path) -> _Contents:
    files = list(walk_files(root, visited={os.path.realpath(root)}))
    refuse_part_of_logged_table(root)
    uncommitted = uncommitted_files(files)
    contents = _Contents(
        parts=[], stored_types={}, writer_types={}, perhaps_long=set(), files_left_out=[], uncommitted_files=[]
    )
    for path in files:
        relative_path = path.relative_to(root)
        if path in uncommitted:
            contents.uncommitted_files.append(str(relative_path))
            continue
        if not should_be_parquet(path):
            contents.files_left_out.append(str(relative_path))
            continue
        try:
            with pq.ParquetFile(path) as source:
                if not source.metadata.num_rows:
                    continue  # the types of a file without rows may be mere placeholders
                for run in row_group_runs(source.metadata):
                    contents.parts.append(Part(os.path.abspath(path), row_groups=run, keys=keys_in_path(relative_path)))
                schema = source.schema_arrow
                short_integers = columns_of_short_integers(source.metadata)
                for name in data_columns(schema):
                    stored_type = schema.field(name).type
                    contents.stored_types.setdefault(name, {}).setdefault(stored_type, str(relative_path))
                    if can_exceed_floats(stored_type) and name not in short_integers:
                        contents.perhaps_long.add(name)
                contents.writer_types.update(writer_types(source))
        except (OSError, KeyError, pa.ArrowException) as error:
            raise damaged_file_error(relative_path, error) from error
    return contents


def _key_type(key: str, contents: _Contents) -> pa.DataType:
    """A key is numbers if all its values are, unless pandas recorded that it was text."""
    values = {value for part in contents.parts if (value := part.keys.get(key)) is not None}
    was_text = contents.writer_types.get(key) in ("unicode", "string", "object")
    if was_text or not all(map(_PLAIN_NUMBER.fullmatch, values)):
        return pa.large_string()
    if all(value.lstrip("-").isdigit() for value in values):
        return pa.int64()
    # A program writes each number in one way, so 250.10 beside 250.1 are codes.
    return pa.float64() if len(set(map(float, values))) == len(values) else pa.large_string()


def _common_type(name: str, file_of_type: dict[pa.DataType, str]) -> pa.DataType:
    """A type that holds a column's values in every file, as floats hold both integers and floats."""
    schemas = []
    for stored_type in file_of_type:
        value_type = stored_type.value_type if pa.types.is_dictionary(stored_type) else stored_type
        schemas.append(pa.schema({name: pa.large_string() if is_text(value_type) else value_type}))
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException as error:
        types = ", ".join(f"{stored_type} in {file}" for stored_type, file in file_of_type.items())
        raise InputError(f"Column {name!r} has different types: {types}. Write the parts with one type.") from error


def _with_exact_type(plan: _ColumnPlan, parts: list[Part], options: ReadOptions) -> _ColumnPlan:
    """The plan with the type that keeps the column's long numbers apart in all parts, if it needs one."""
    name = plan.column.name
    pieces = []
    for part in parts:
        (values,) = read_part(part, [plan.stored_name])
        try:
            values = values.cast(plan.arrow_type)
        except pa.ArrowInvalid as error:
            raise InputError(
                f"Column {name!r} has long numbers in {part.path}, which the type {plan.arrow_type} of other parts "
                "would change. Write the parts with one type."
            ) from error
        if can_exceed_floats(plan.arrow_type):
            pieces.append(deciding_values(without_missing_codes(values, options)))
    is_copied_as_stored = options.copy_to is not None and pa.types.is_decimal(plan.arrow_type)
    if not pieces or is_copied_as_stored:
        return plan
    return replace(plan, exact_type=exact_type(pa.concat_arrays(pieces), is_label=options.is_label(name)))


def _with_labels(plan: _ColumnPlan, parts: list[Part], options: ReadOptions, *, categorical: bool) -> _ColumnPlan:
    """The plan with the column's labels from all parts, and their meanings; or as it was, if there are too many."""
    labels = pa.array([], plan.arrow_type)
    has_stored_order = False
    has_missing = False
    for part in parts:
        (values,) = read_part(part, [plan.stored_name])
        is_dictionary = pa.types.is_dictionary(values.type)
        has_stored_order |= is_dictionary
        has_missing |= values.null_count > 0
        part_labels = values.dictionary if is_dictionary else pc.unique(values)
        labels = pc.unique(pa.concat_arrays([labels, part_labels.cast(plan.arrow_type)])).drop_null()
        if len(labels) > _MOST_LABELS and not categorical:
            return plan
    if has_missing:
        labels = pa.concat_arrays([labels, pa.nulls(1, plan.arrow_type)])

    # Read as a short column of their own, the labels get the type that the whole column would.
    if has_stored_order:
        short_column = labels.dictionary_encode()
    elif categorical:
        short_column = sorted_dictionary(labels)
    else:
        short_column = labels
    return replace(plan, labels=labels, meanings=from_arrow(short_column, plan.column, options))
