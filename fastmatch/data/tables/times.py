"""Dates and durations, which only some roles can take.

A column's *role* is what it is used as: the treatment, a covariate, a survival time and so on. A date can say which
units belong together, but has no natural zero or scale as a number. A duration can be a survival time, in days.

Types are told by their names, which NumPy, pandas and Arrow spell much alike, so that none need be imported.
"""

from typing import TYPE_CHECKING

import numpy as np

from fastmatch.arrays import Array
from fastmatch.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# Roles that only ask which units are alike. A reserved column is checked again when it is given its role.
_GROUPING_ROLES = frozenset({"exact", "reserved", "cluster", "clusters", "subgroup", "subgroups", "by"})
_DURATION_ROLES = ("time", "imputed")


def is_duration(dtype: object) -> bool:
    return str(dtype).lower().startswith(("timedelta", "duration"))


def is_time(dtype: object) -> bool:
    """Whether a type's name is that of dates, times of day, periods or durations."""
    return str(dtype).lower().startswith(("date", "time", "period", "duration", "extension<pandas.period"))


def check_role(name: str, dtype: object, role: str) -> None:
    """Refuse a column of dates or durations in a role that cannot take them."""
    if role in _GROUPING_ROLES or (role in _DURATION_ROLES and is_duration(dtype)):
        return
    if role == "time":
        raise InputError(f"{name!r} holds dates or times of day. Subtract each unit's start, to give a duration.")
    raise InputError(f"{name!r} holds dates or times. Turn it into a number, such as days since a start or a year.")


def as_series(name: str, values: object) -> "pd.Series":
    """Times from NumPy, pandas or Arrow as a pandas series."""
    import pandas as pd

    try:
        return values.to_pandas() if hasattr(values, "to_pandas") else pd.Series(values)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"{name!r} holds times that cannot be read ({error}). Turn it into a number.") from error


def as_days(name: str, durations: "pd.Series") -> Array:
    """Durations as numbers of days, with NaN where one is missing."""
    import pandas as pd

    try:
        if durations.dtype.kind != "m":  # Python's own timedelta objects
            durations = pd.to_timedelta(durations)
        values = durations.to_numpy()
    except (ValueError, OverflowError) as error:
        raise InputError(f"{name!r} holds durations that cannot be read ({error}). Turn it into a number.") from error
    return np.asarray(values / np.timedelta64(1, "D"))


def time_label(value: object) -> str:
    """A time or an interval as a label. Midnight is left off, so that a date reads alike from every library."""
    return str(value).removesuffix(" 00:00:00")
