"""One result from the analyses of several imputed tables, whatever their kind."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar, overload

from fastmatch.errors import InputError
from fastmatch.results.effects import Effects
from fastmatch.results.pooled_effects import check_same_keys, pool_effects_or_subgroups
from fastmatch.results.rubin import POOLED_TESTS
from fastmatch.results.subgroups import Subgroups
from fastmatch.results.survival.result import Survival

_Result = TypeVar("_Result", bound=Effects | Subgroups | Survival)


@overload
def pool(list_of_effects: Iterable[_Result], *, test: str = "D1") -> _Result: ...
@overload
def pool(list_of_effects: Iterable[dict[str, _Result]], *, test: str = "D1") -> dict[str, _Result]: ...
def pool(list_of_effects: Iterable[Any], *, test: str = "D1") -> object:
    """Combine the same analysis of each imputed table by Rubin's rules.

    Intervals are t intervals, each with its own degrees of freedom: Barnard and Rubin's, if there are few clusters.

    Args:
        list_of_effects: each table's `Effects`, `Subgroups`, dict of either, or `Survival`.
        test: the global and interaction tests are "D1" (from the pooled means and covariances) or "D2" (from each
            table's χ² statistic). The region inverts D1 in either case.

    Returns:
        One result of the same kind. It has the notes and warnings of all the tables, and says if only some gave one.

    Examples:
        >>> import fastmatch as fm
        >>> from causaldata import nhefs_complete
        >>> smokers = nhefs_complete.load_pandas().data
        >>> tables = fm.impute(smokers[["wt82_71", "qsmk", "age", "income"]], "qsmk", imputations=5)
        >>> results = [fm.weight("qsmk", ["age", "income"], data=table).estimate("wt82_71") for table in tables]
        >>> fm.pool(results).versus(0).round(1)
            contrast  estimate  std_error  lower  upper  p_value
        0  1.0 - 0.0       3.1        0.5    2.1    4.0      0.0
    """
    if not isinstance(test, str) or test not in POOLED_TESTS:
        raise InputError(f"test must be 'D1' or 'D2', not {test!r}.")
    if isinstance(list_of_effects, Mapping):
        raise InputError("pool takes a list with the result of each imputed table, not one table's mapping of results.")
    results = list(list_of_effects) if isinstance(list_of_effects, Iterable) else [list_of_effects]
    first = results[0] if results else None
    if isinstance(first, Survival):
        return Survival._pooled(results, test)
    if isinstance(first, dict):
        check_same_keys(results, dict, "outcomes")
        return {outcome: pool([result[outcome] for result in results], test=test) for outcome in first}
    return pool_effects_or_subgroups(results, test)
