"""Reading a column after the design, when the user may have edited their table in between.

A design keeps a *snapshot* of the table as it was. Users often add or correct an outcome afterwards, and expect the
new values to be used. That is safe only if the rows have not moved, since otherwise the outcomes would be paired with
the wrong units.
"""

import copy
from collections.abc import Collection, Sequence

from fastmatch.data.tables.columns import read_column
from fastmatch.data.tables.names import is_name
from fastmatch.data.tables.original import same_values
from fastmatch.data.tables.table import Table, open_table
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import warn


def table_for_later_columns(snapshot: Table, names: Sequence[object], design_columns: Collection[str]) -> Table:
    """The user's table as it is now, if these columns were edited or added and its rows are in place.

    Otherwise it is the snapshot. `design_columns` names the treatment, the covariates and the exact columns.
    """
    snapshot = copy.copy(snapshot)  # Reading a pandas column may record its index in the table.
    users_data = snapshot.original.data
    if users_data is None or not all(map(is_name, names)):
        return snapshot
    current = open_table(users_data)
    edited = [name for name in names if name in current.names and not _is_unchanged(name, snapshot, current)]
    if not edited:
        return snapshot
    if _rows_are_in_place(snapshot, current, design_columns):
        return current
    for name in edited:
        # A column that was only sorted along with its table has lost nothing, and needs no warning.
        if name in snapshot.names and not _is_unchanged(name, snapshot, current, in_order=False):
            message = (
                f"{name!r} has changed since the design was made, and so have the table's rows or covariates. "
                "Its values from then are used. To use the new ones, make the design again."
            )
            warn(Diagnostic("column-changed-since-design", message))
    return snapshot


def _rows_are_in_place(snapshot: Table, current: Table, design_columns: Collection[str]) -> bool:
    """Whether the index and the design's columns are as they were.

    One column, such as the treatment, is too little evidence: rows could have moved among its equal values.
    """
    names = [name for name in snapshot.names if str(name) in design_columns]
    if len(names) < 2:
        return False
    if snapshot.index is not None and current.index is not None and not snapshot.index.equals(current.index):
        return False
    return all(_is_unchanged(name, snapshot, current) for name in names)


def _is_unchanged(name: object, snapshot: Table, current: Table, in_order: bool = True) -> bool:
    if snapshot.names[name] != 1 or current.names[name] != 1:
        return False
    # The role "exact" takes every type of column, dates included.
    before = read_column(str(name), snapshot.data[name], "exact")
    after = read_column(str(name), current.data[name], "exact")
    return same_values(before, after, in_order)
