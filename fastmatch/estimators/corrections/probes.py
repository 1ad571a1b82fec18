"""The probes of the check of fit, one at a time: each in words, and its value for every unit.

The check's own pass takes the sums of all the probes without storing any. These values serve the second test that a
probe gets when there are clusters. `lack_of_fit.py` says what the probes are for.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from fastmatch.arrays import Array
from fastmatch_kernels.rows.curvature import SQUARES, Probes, bend_values
from fastmatch_kernels.rows.predict import predict


class ProductProbe(NamedTuple):
    """The product of two standardised covariates, which may be the same one."""

    first: int
    second: int

    def in_words(self, names: list[str]) -> str:
        if self.first == self.second:
            return f"a curve in {names[self.first]!r}"
        return f"the product of {names[self.first]!r} and {names[self.second]!r}"

    def values(self, x: Array, probes: Probes, arm: int) -> Array:
        return np.asarray(_standardised(x, self.first, probes, arm) * _standardised(x, self.second, probes, arm))


class BendProbe(NamedTuple):
    """The even or the odd bend in one standardised covariate."""

    bend: int
    covariate: int

    def in_words(self, names: list[str]) -> str:
        return f"a curve in {names[self.covariate]!r}"

    def values(self, x: Array, probes: Probes, arm: int) -> Array:
        return bend_values(self.bend, _standardised(x, self.covariate, probes, arm))


class ImbalanceProbe(NamedTuple):
    """One of the two imbalance probes h."""

    kind: int

    def in_words(self, names: list[str]) -> str:
        if self.kind == SQUARES:
            return "slight curves in covariates whose spread the arms do not share"
        return "second-order terms that the arms do not share"

    def values(self, x: Array, probes: Probes, arm: int) -> Array:
        if self.kind == SQUARES:
            deviations = x - probes.center - probes.means[arm]
            return np.asarray((deviations * deviations * probes.square_weights[arm]).sum(1))
        form_times_regressors = np.empty((len(x), x.shape[1] + 1))
        predict(x, form_times_regressors, probes.center, probes.forms[arm])
        return np.asarray(form_times_regressors[:, 0] + (form_times_regressors[:, 1:] * (x - probes.center)).sum(1))


Probe: TypeAlias = ProductProbe | BendProbe | ImbalanceProbe


def _standardised(x: Array, covariate: int, probes: Probes, arm: int) -> Array:
    deviations = x[:, covariate] - probes.center[covariate] - probes.means[arm, covariate]
    return np.asarray(deviations * probes.scales[arm, covariate])
