"""Folders in which a log, and not the list of files, says which rows the table holds.

Delta Lake, Iceberg and Hudi keep deleted and replaced rows in their files, so their tables are refused. Databricks and
Spark's streams only list which whole files are *committed*, that is, written by a job that finished. Those lists are
followed.
"""

import json
import os
import re
from collections.abc import Callable
from pathlib import Path

from fastmatch.errors import InputError

# What marks the top folder of each kind of table. Hudi marks its partitions too.
_TABLE_MARKS = {
    "_delta_log": "a Delta Lake",
    ".hoodie": "a Hudi",
    ".hoodie_partition_metadata*": "a Hudi",
    "metadata/*.metadata.json*": "an Iceberg",
}
_JOB_IN_NAME = re.compile(r"-tid-([0-9a-z]+)-")  # Databricks names each file after the job that wrote it
_STREAM_LOG = "_spark_metadata"


def refuse_logged_table(folder: Path) -> None:
    """Refuse a folder that is the top of a table with deleted rows."""
    table_kind = _table_kind(folder)
    if table_kind is not None:
        raise InputError(
            f"It holds {table_kind} table, whose files include rows that were deleted or replaced. "
            "Export it as Parquet."
        )


def refuse_part_of_logged_table(path: Path) -> None:
    """Refuse a partition of such a table, which has deleted rows just as the whole does."""
    table = enclosing_table(path)
    if table is not None:
        raise InputError(
            f"It reads from {table}, whose files include rows that were deleted or replaced. "
            "Export the rows as Parquet, to a folder outside the table."
        )


def enclosing_table(path: Path) -> str | None:
    """The table with deleted rows that a file or a folder lies in, described for a message, if there is one."""
    real_path = Path(os.path.realpath(path))
    for member in (real_path, *real_path.parents):
        table_kind = _table_kind(member.parent)
        # Iceberg's mark is a common name, so it counts only for the folders in which Iceberg keeps rows.
        could_hold_rows = table_kind != "an Iceberg" or member.name == "data" or "=" in member.name
        if table_kind is not None and could_hold_rows:
            return f"{table_kind} table in {member.parent}"
    return None


def _table_kind(folder: Path) -> str | None:
    return next((table_kind for mark, table_kind in _TABLE_MARKS.items() if any(folder.glob(mark))), None)


def uncommitted_files(files: list[Path]) -> set[Path]:
    """Which of a folder's files were left by a job that did not finish, or were replaced by a later job."""
    names_by_folder: dict[Path, list[str]] = {}
    for file in files:
        names_by_folder.setdefault(file.parent, []).append(file.name)
    names_by_stream: dict[Path, set[str]] = {}  # a stream's log is read once, however many partitions it has
    uncommitted = set()
    for folder, names in names_by_folder.items():
        is_committed = _committed_by_job(folder)
        uncommitted |= {folder / name for name in names if not is_committed(name)}
        stream_log = _stream_log_above(folder)
        if stream_log is not None:
            if stream_log not in names_by_stream:
                names_by_stream[stream_log] = _names_in_stream_log(stream_log)
            uncommitted |= {folder / name for name in names if name not in names_by_stream[stream_log]}
    return uncommitted


def _committed_by_job(folder: Path) -> Callable[[str], bool]:
    """A test of a file's name against the marks that Databricks leaves in its folder.

    A job writes `_started_<job>` first. Last it writes `_committed_<job>`, which lists the files that it added and
    those that it replaced. Old marks are tidied away, so a file whose job has neither is committed.
    """
    started_jobs = [mark.name.removeprefix("_started_") for mark in folder.glob("_started_*")]
    added_by_job: dict[str, set[str]] = {job: set() for job in started_jobs}
    replaced: set[str] = set()
    for mark in folder.glob("_committed_*"):
        try:
            changes = json.loads(mark.read_bytes())
            added_by_job[mark.name.removeprefix("_committed_")] = set(changes["added"])
            replaced.update(changes["removed"])
        except (ValueError, KeyError, TypeError) as error:
            raise _unreadable_log_error(mark) from error

    def is_committed(name: str) -> bool:
        if name in replaced:
            return False
        job = _JOB_IN_NAME.search(name)
        return job is None or job[1] not in added_by_job or name in added_by_job[job[1]]

    return is_committed


def _stream_log_above(folder: Path) -> Path | None:
    """The log of the Spark stream that writes to this folder, or to the table of which it is a partition."""
    table_folder = Path(os.path.realpath(folder))
    while "=" in table_folder.name and not (table_folder / _STREAM_LOG).is_dir():
        table_folder = table_folder.parent
    return table_folder / _STREAM_LOG if (table_folder / _STREAM_LOG).is_dir() else None


def _names_in_stream_log(log: Path) -> set[str]:
    """The names of a stream's committed files. A batch has a line for its version, then a record for each file."""
    names = set()
    for batch in log.glob("[0-9]*"):
        try:
            records = map(json.loads, batch.read_bytes().splitlines()[1:])
            names.update([record["path"].rpartition("/")[2] for record in records])
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise _unreadable_log_error(batch) from error
    return names


def _unreadable_log_error(path: Path) -> InputError:
    return InputError(
        f"{path} should list the files that hold the table's rows, but is unfinished or damaged. "
        "Wait for the job that writes the folder, or write it again."
    )
