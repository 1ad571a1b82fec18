"""The files of rows: `--pairs` and `--matched`."""

import os
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from fastmatch import InputError, Matching, Weighting, read_table
from fastmatch.cli import console
from fastmatch.files.names import folded
from fastmatch.files.write import replacing, write_csv

FORMAT = 1  # of the pairs file, whose columns keep their meaning for as long as this does
_COLUMNS = ["format", "unit", "arm", "donor", "weight", "distance"]
_NOT_WRITTEN = (".xlsx", ".xls", ".ods", ".dta", ".sav", ".por", ".sas7bdat", ".xpt", ".tsv", ".rds", ".json")
_CODE = r"0\d|\+|[yYnN]"  # 007, +44, yes and no: reading would change how they are spelt


def write_pairs(pairs: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    write_csv(pairs.assign(format=FORMAT)[_COLUMNS], path)


def check_matched(arguments: Namespace) -> None:
    if (suffix := Path(arguments.matched).suffix.lower()) in _NOT_WRITTEN:
        raise InputError(f"--matched writes CSV or Parquet, not {suffix}. End the name in .csv, .csv.gz or .parquet.")
    source = Path(arguments.file).expanduser()
    if source.exists() and not (source.is_file() or source.is_dir()):
        raise InputError("--matched reads the file again for its other columns, which a pipe does not allow. Save it.")


def every_column(arguments: Namespace, used: pd.DataFrame) -> pd.DataFrame:
    """The whole file. Numbers are numbers, whatever their decimal mark; codes keep their spelling."""
    options = {name: getattr(arguments, name) for name in ("decimal", "encoding", "sheet")}
    with console.held_warnings([]):  # those of the columns in use are given already
        try:
            whole = read_table(arguments.file, text=(arguments.text or []) + (arguments.categorical or []), **options)
        except InputError as error:
            raise InputError(f"--matched needs every column. {error}") from error
        if typed := [name for name, column in whole.items() if pd.api.types.is_numeric_dtype(column)]:
            for name, words in read_table(arguments.file, columns=typed, text=typed, **options).items():
                if words[whole[name].notna()].drop_duplicates().str.match(_CODE).any():
                    whole[name] = words
    if len(whole) != len(used):
        raise InputError(
            f"--matched finds {len(whole):,} rows in all the columns, but {len(used):,} in those analysed. "
            "Remove any titles, notes and totals from the file."
        )
    return whole


def check_names(arguments: Namespace, columns: Iterable[Any]) -> None:
    """Case is no difference to many programs that will read the file."""
    has_sets = arguments.replace is False or arguments.method == "common-referent"
    added = [folded(f"{arguments.matched_prefix or ''}{name}") for name in ("weight", "set")[: 1 + has_sets]]
    for name in columns:
        if folded(str(name)) in added:
            raise InputError(
                f"The file already has a column {name!r}. Give the new columns other names: --matched-prefix match_"
            )


def write_matched(
    design: Matching | Weighting, used: Any, whole: pd.DataFrame | None, prefix: str, path: str | os.PathLike[str]
) -> None:
    """`whole` is None for a folder, whose design has every column."""
    rows = design.matched_data(prefix=prefix)
    if whole is None:
        frames: Iterable[pd.DataFrame] = (part.compute() for part in rows.to_delayed())
    else:
        frames = [pd.concat([whole.iloc[design.weights > 0], rows.drop(columns=used.columns)], axis=1)]
    if Path(path).suffix.lower() == ".parquet":
        _write_parquet(iter(frames), path)
    else:
        write_csv(frames, path)


def _write_parquet(frames: Iterator[pd.DataFrame], path: str | os.PathLike[str]) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    first = pa.Table.from_pandas(next(frame for frame in frames if len(frame)), preserve_index=False)
    with replacing(path) as temporary, pq.ParquetWriter(temporary, first.schema) as writer:
        writer.write_table(first)
        for frame in frames:
            writer.write_table(pa.Table.from_pandas(frame, first.schema, preserve_index=False))
