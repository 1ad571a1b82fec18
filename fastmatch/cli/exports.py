"""The files of rows. --pairs lists each target's donors, and --matched holds the input's rows that have any weight."""

import os
from argparse import Namespace
from collections.abc import Hashable, Iterable, Iterator, Sequence
from pathlib import Path

import pandas as pd

from fastmatch import InputError, read_table
from fastmatch.cli import console
from fastmatch.cli.analyse_table import Design
from fastmatch.cli.inputs import InputTables
from fastmatch.distributed.lazy_tables import fetch_partitions
from fastmatch.files.names import folded
from fastmatch.files.write import replacing, write_csv

PAIRS_FORMAT = 1  # the version of the pairs file, whose columns keep their meaning for as long as this stays
_PAIRS_COLUMNS = ["format", "unit", "arm", "donor", "weight", "distance"]
# A name with one of these endings promises a format that --matched does not write. Any other gets CSV, or Parquet.
_OTHER_FORMATS = (".xlsx", ".xls", ".ods", ".dta", ".sav", ".por", ".sas7bdat", ".xpt", ".tsv", ".rds", ".json")
# The start of a cell such as 007, +44, yes or no, whose spelling would be lost if it were read as a number.
_START_OF_A_CODE = r"0\d|\+|[yYnN]"


def write_pairs(pairs: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    write_csv(pairs.assign(format=PAIRS_FORMAT)[_PAIRS_COLUMNS], path)


def check_matched_paths(*, source: str, destination: str) -> None:
    """Refuse a format that --matched cannot write, or an input that it cannot read twice."""
    suffix = Path(destination).suffix.lower()
    if suffix in _OTHER_FORMATS:
        raise InputError(f"--matched writes CSV or Parquet, not {suffix}. End the name in .csv, .csv.gz or .parquet.")
    source_path = Path(source).expanduser()
    if source_path.exists() and not (source_path.is_file() or source_path.is_dir()):
        raise InputError("--matched reads the file again for its other columns, which a pipe does not allow. Save it.")


def read_all_columns(arguments: Namespace, expected_rows: int) -> pd.DataFrame:
    """The whole file, for --matched. Numbers are numbers, whatever their decimal mark; codes keep their spelling."""

    def read(*, columns: Sequence[str] | None, text: Sequence[str]) -> pd.DataFrame:
        return read_table(
            arguments.file,
            columns=columns,
            text=text,
            decimal=arguments.decimal,
            encoding=arguments.encoding,
            sheet=arguments.sheet,
        )

    # These warnings are dropped: those about the columns in use were given already, and the others bear on no result.
    with console.held_warnings([]):
        try:
            table = read(columns=None, text=[*(arguments.text or ()), *(arguments.categorical or ())])
        except InputError as error:
            raise InputError(f"--matched needs every column. {error}") from error
        numeric = [name for name, column in table.items() if pd.api.types.is_numeric_dtype(column)]
        if numeric:
            for name, spellings in read(columns=numeric, text=numeric).items():
                if spellings[table[name].notna()].drop_duplicates().str.match(_START_OF_A_CODE).any():
                    table[name] = spellings
    if len(table) != expected_rows:
        raise InputError(
            f"--matched finds {len(table):,} rows in all the columns, but {expected_rows:,} in those analysed. "
            "Remove any titles, notes and totals from the file."
        )
    return table


def check_added_names(columns: Iterable[Hashable], prefix: str, *, has_sets: bool) -> None:
    """Refuse an input that already has a column which --matched adds. Many programs ignore case, so this does too."""
    added = ["weight", "set"] if has_sets else ["weight"]
    taken = {folded(prefix + name) for name in added}
    for name in columns:
        if folded(str(name)) in taken:
            raise InputError(
                f"The file already has a column {name!r}. Give the new columns other names: --matched-prefix match_"
            )


def write_matched(design: Design, tables: InputTables, prefix: str, path: str | os.PathLike[str]) -> None:
    """Write the rows that have any weight, with all the input's columns and those that the design adds."""
    matched_rows = design.matched_data(prefix=prefix)
    if tables.all_columns is None:  # a folder, whose design was given every column
        frames = fetch_partitions(matched_rows)
    else:
        added_columns = matched_rows.drop(columns=tables.in_use.columns)
        frames = iter([pd.concat([tables.all_columns.iloc[design.weights > 0], added_columns], axis=1)])
    if Path(path).suffix.lower() == ".parquet":
        _write_parquet(frames, path)
    else:
        write_csv(frames, path)


def _write_parquet(frames: Iterator[pd.DataFrame], path: str | os.PathLike[str]) -> None:
    """Write the frames as one file, with the types of the first that has rows: an empty one may not show them."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    first = pa.Table.from_pandas(next(frame for frame in frames if len(frame)), preserve_index=False)
    with replacing(path) as temporary, pq.ParquetWriter(temporary, first.schema) as writer:
        writer.write_table(first)
        for frame in frames:
            writer.write_table(pa.Table.from_pandas(frame, first.schema, preserve_index=False))
