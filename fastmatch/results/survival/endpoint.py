"""The words and the times of a time-to-event outcome."""

import datetime
import math
from typing import Any, NamedTuple

import numpy as np

from fastmatch.errors import InputError

RISK, MEAN = "risk", "restricted_mean"


class Endpoint(NamedTuple):
    time: str  # the column's name
    unit: str | None  # "days", if it held durations
    event: str  # such as "death" or "status = 2"
    competing: bool  # a cause was named, so curves are its incidence

    def moment(self, time: float, digits: int = 10) -> str:
        number = np.format_float_positional(time, digits, fractional=False, trim="-")
        return f"{number} {self.unit}" if self.unit else f"{self.time} = {number}"

    def outcome(self, quantity: str, horizon: float) -> str:
        if quantity == RISK:
            return f"{self.event} by {self.moment(horizon)}"
        spent = "lost to" if self.competing else "free of"
        return f"time {spent} {self.event} until {self.moment(horizon)} (restricted mean)"

    @property
    def curve(self) -> str:
        return f"Cumulative incidence of {self.event}" if self.competing else f"Survival free of {self.event}"

    def horizon(self, name: str, given: Any) -> float:
        """A time that the user gave, in the unit of the time column."""
        number = given
        if isinstance(given, datetime.timedelta | np.timedelta64):
            if self.unit is None:
                raise InputError(f"{name} is a duration, but {self.time!r} holds numbers. Give a number in its unit.")
            try:
                number = np.timedelta64(given) / np.timedelta64(1, "D")
            except TypeError:
                raise InputError(f"{name}={given!r} has no fixed length. Give it in days.") from None
        if isinstance(number, bool) or not isinstance(number, int | float | np.integer | np.floating):
            kinds = "a duration or a number of days" if self.unit else f"a number, in the unit of {self.time!r}"
            raise InputError(f"{name} must be one time: {kinds}; got {given!r}.")
        if not 0 < number < math.inf:
            raise InputError(f"{name} must be a finite time above zero; got {given!r}.")
        return float(number)
