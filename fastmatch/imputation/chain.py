"""One arm's chained equations. statsmodels' MICEData cycles; the step is bootstrapped predictive mean matching.

MICEData's own step cannot take unordered categories, returns to the same few donors when predictions tie, and before
statsmodels 0.15 draws from NumPy's global random state.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fastmatch.arrays import Array

DONORS = 5
_CYCLES = 10
_RIDGE = 0.01  # of one row's weight: enough for constant and collinear predictors
_TIE_DIGITS = 9


class Variable(NamedTuple):
    codes: Array  # each row's position among the distinct values; −1 where missing
    numbers: Array | None  # the distinct values; None for categories

    def within(self, rows: Array) -> "Variable":
        return Variable(self.codes[rows], self.numbers)

    def features(self) -> Array:
        """Standardised numbers, or an indicator for each category. Missing rows hold zeros."""
        observed = self.codes >= 0
        if self.numbers is None:
            levels = np.unique(self.codes[observed])
            features = (self.codes[:, None] == (levels[1:] if len(levels) == 2 else levels)).astype(float)
        else:
            features = self.numbers[self.codes][:, None]
            features = features - features[observed][0]
            features /= features[observed].std() or 1.0
        return np.where(observed[:, None], features - features[observed].mean(axis=0), 0.0)


def draw(variables: Sequence[Variable], generator: np.random.Generator) -> dict[int, Array]:
    """For each incomplete variable, by position, the row that each of its gaps is copied from."""
    import pandas as pd

    gaps = {j: variable.codes < 0 for j, variable in enumerate(variables) if (variable.codes < 0).any()}
    if not gaps:
        return {}
    blocks = [variable.features() for variable in variables]
    design, edges = np.hstack(blocks), np.cumsum([0, *(block.shape[1] for block in blocks)])
    donors = {}
    # The first cycle predicts only from what is already complete. From an arbitrary start, collinear variables that
    # are missing together would keep confirming each other.
    complete = np.repeat([j not in gaps for j in range(len(blocks))], np.diff(edges))

    def update(name: str) -> None:
        j = int(name.removeprefix("v"))
        own = slice(edges[j], edges[j + 1])
        complete[own] = False
        donors[j] = _matched_donors(design[:, complete], design[:, own], gaps[j], generator)
        design[gaps[j], own], complete[own] = design[donors[j], own], True

    # MICEData drops a row that is missing throughout; the constant keeps it.
    pattern = pd.DataFrame({"constant": 1.0} | {f"v{j}": np.where(gap, np.nan, 0.0) for j, gap in gaps.items()})
    # With one incomplete variable, no draw depends on the one before.
    _chain_class()(pattern, update).update_all(_CYCLES if len(gaps) > 1 else 1)
    return donors


@cache
def _chain_class() -> Any:
    # Importing statsmodels installs warning filters of its own.
    with warnings.catch_warnings():
        from statsmodels.imputation.mice import MICEData

    class Chain(MICEData):  # type: ignore[misc]
        def __init__(self, pattern: Any, update: Callable[[str], None]) -> None:
            super().__init__(pattern)
            self.update = update

    return Chain


def _matched_donors(predictors: Array, features: Array, gaps: Array, generator: np.random.Generator) -> Array:
    """Predict a variable's features, and give each gap a donor whose prediction is near its own.

    Both the regression and the donors come from a bootstrap sample of the observed rows. That carries the uncertainty
    of the model into the imputations, as Rubin's rules require.
    """
    observed = np.flatnonzero(~gaps)
    sample = observed[generator.integers(len(observed), size=len(observed))]
    centred = predictors[sample]
    centred -= centred.mean(axis=0)
    gram = centred.T @ centred + _RIDGE * np.eye(centred.shape[1])
    predictions = predictors @ np.linalg.solve(gram, centred.T @ features[sample])
    return np.asarray(sample[_near(predictions[sample], predictions[gaps], generator)])


def _near(candidates: Array, queries: Array, generator: np.random.Generator) -> Array:
    """For each query, one of its DONORS nearest candidates at random, counting all that tie with the last."""
    from scipy.spatial import KDTree

    rounded = candidates.round(_TIE_DIGITS)
    order = np.lexsort(rounded.T)
    starts = np.flatnonzero(np.append(True, np.diff(rounded[order], axis=0).any(axis=1)))
    sizes = np.diff(starts, append=len(order))
    groups = KDTree(rounded[order[starts]]).query(queries, k=min(DONORS, len(starts)))[1].reshape(len(queries), -1)
    reached, rows = sizes[groups].cumsum(axis=1), np.arange(len(queries))
    last = (reached[:, :-1] < DONORS).sum(axis=1)
    ranks = generator.integers(reached[rows, last])
    chosen = (reached <= ranks[:, None]).sum(axis=1)
    group = groups[rows, chosen]
    return np.asarray(order[starts[group] + sizes[group] - (reached[rows, chosen] - ranks)])
