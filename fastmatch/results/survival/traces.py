"""The arms' curves as they are shown and stored, without the rows behind them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.results.effects import Effects
from fastmatch.results.rubin import observed_df

if TYPE_CHECKING:
    import pandas as pd


class Trace(NamedTuple):
    """One arm's curve, from time zero to the end of its follow-up."""

    time: Array
    incidence: Array
    std_error: Array
    df: Array
    at_risk: Array

    def table(self, as_incidence: bool, level: float) -> pd.DataFrame:
        """The band is symmetric in log(−log(1 − incidence)), which keeps it between 0 and 1."""
        import pandas as pd
        from scipy.special import stdtrit

        free, inside = 1 - self.incidence, (self.incidence > 0) & (self.incidence < 1)
        reach = np.zeros(len(free))
        reach[inside] = self.std_error[inside] / -(free[inside] * np.log1p(-self.incidence[inside]))
        reach = np.minimum(reach * stdtrit(np.minimum(self.df, 1e12), (1 + level) / 2), 100)
        with np.errstate(under="ignore"):
            low, high = free ** np.exp(reach), free ** np.exp(-reach)
        estimate, lower, upper = (self.incidence, 1 - high, 1 - low) if as_incidence else (free, low, high)
        columns = {"estimate": estimate, "std_error": self.std_error, "lower": lower, "upper": upper}
        return pd.DataFrame({"time": self.time, **columns, "at_risk": self.at_risk})


class Traces(NamedTuple):
    arms: Sequence[Trace]
    ticks: Array  # round times, at which every trace that reaches them has a row
    record: Effects  # one of the estimates behind the bands: it says who was counted, and how


def pool_traces(traces: Sequence[Trace]) -> Trace:
    """Rubin's rules at each time, for as long as every table has follow-up."""
    time = np.unique(np.concatenate([trace.time for trace in traces]))
    time = time[time <= min(trace.time[-1] for trace in traces)]
    rows = [trace.time.searchsorted(time, "right") - 1 for trace in traces]
    incidence = np.array([trace.incidence[at] for trace, at in zip(traces, rows, strict=True)])
    added = (1 + 1 / len(traces)) * incidence.var(0, ddof=1)
    total = added + np.mean([trace.std_error[at] ** 2 for trace, at in zip(traces, rows, strict=True)], 0)
    share = np.divide(added, total, out=np.zeros(len(time)), where=total > 0)
    complete = min(1e12, *(trace.df[0] for trace in traces))
    df = 1 / (share**2 / (len(traces) - 1) + 1 / observed_df(complete, share))
    at_risk = np.min([trace.at_risk[trace.time.searchsorted(time)] for trace in traces], 0)
    return Trace(time, incidence.mean(0), np.sqrt(total), df, at_risk)
