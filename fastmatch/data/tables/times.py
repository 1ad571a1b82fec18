"""Dates and durations, which only some roles can take."""

from typing import Any

import numpy as np

from fastmatch.arrays import Array
from fastmatch.errors import InputError

# Roles that only ask which units are alike. A reserved column is checked again when it is given its role.
_GROUPING = frozenset({"exact", "reserved", "cluster", "clusters", "subgroup", "subgroups", "by"})


def is_duration(kind: object) -> bool:
    return str(kind).lower().startswith(("timedelta", "duration"))


def is_time(kind: object) -> bool:
    """Whether a type's name is that of dates, times of day, periods or durations."""
    return str(kind).lower().startswith(("date", "time", "period", "duration", "extension<pandas.period"))


def check_role(name: str, kind: object, role: str) -> None:
    if role in _GROUPING or (role in ("time", "imputed") and is_duration(kind)):
        return
    if role == "time":
        raise InputError(f"{name!r} holds dates or times of day. Subtract each unit's start, to give a duration.")
    raise InputError(f"{name!r} holds dates or times. Turn it into a number, such as days since a start or a year.")


def as_series(name: str, values: Any) -> Any:
    import pandas as pd

    try:
        return values.to_pandas() if hasattr(values, "to_pandas") else pd.Series(values)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"{name!r} holds times that cannot be read ({error}). Turn it into a number.") from error


def as_days(name: str, series: Any) -> Array:
    """NaN where a duration is missing."""
    import pandas as pd

    try:
        durations = (series if series.dtype.kind == "m" else pd.to_timedelta(series)).to_numpy()
    except (ValueError, OverflowError) as error:
        raise InputError(f"{name!r} holds durations that cannot be read ({error}). Turn it into a number.") from error
    return np.asarray(durations / np.timedelta64(1, "D"))


def time_label(value: object) -> str:
    return str(value).removesuffix(" 00:00:00")
