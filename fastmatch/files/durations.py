"""Durations in Stata, SAS and SPSS files.

These programs store a time as a count of seconds, or in Stata of milliseconds. A display format shows it as hours and
minutes, whether it is a time of day or a stay of 73 hours. pyreadstat takes every such column for a time of day and
drops the days, so the counts are read again.
"""

import datetime
import re

import pandas as pd

_DAY = pd.Timedelta(days=1)
# These formats show the time of day of a moment, which is counted from the start of 1960.
_CLOCK_FORMAT = re.compile(r"%tc|TOD|TIMEAMPM", re.IGNORECASE)
_ORIGIN = pd.Timestamp("1960-01-01")


def holds_times_of_day(values: pd.Series) -> bool:
    first_row = values.first_valid_index() if values.dtype == object else None
    return first_row is not None and isinstance(values[first_row], datetime.time)


def with_days(times_of_day: pd.Series, counts: pd.Series, display_format: str, file_format: str) -> pd.Series:
    """The column as durations or moments, or as it was if it can be times of day. `counts` are its stored numbers."""
    durations = pd.to_timedelta(counts, unit="ms" if file_format == "dta" else "s").dt.round("us")
    shows_days = display_format.upper().startswith("DTIME")
    if not shows_days and durations.dropna().between(pd.Timedelta(0), _DAY, inclusive="left").all():
        return times_of_day
    return _ORIGIN + durations if _CLOCK_FORMAT.match(display_format) else durations
