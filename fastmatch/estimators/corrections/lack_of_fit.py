"""The check of fit: do a regression's residuals follow a curve, a step or a product of the covariates?

Why it matters. Take one donor arm, and write its expected outcome as d′β + g(x), where d is a unit's regressors and g
is what the regression leaves out. The arm's corrected mean is Σ L y / N, over its own units, and estimates the mean
over the N targets. The weights L balance d exactly (see `regression_weights.py`), so d′β cancels, and

    bias = (Σ over the arm of L g − Σ over the targets of g) / N.

The test. A probe is a function p(x) that g might resemble. If the regression is right, its residuals e are noise, so
the score Σ p e over the arm has mean zero, and a variance of about Σ p² σ². The noise σ² may differ between units, so
each unit's is estimated by v, its squared residual with a floor. The score over its standard error is then nearly a
standard normal z. An arm fails if any probe's z passes its critical value. There are four probes, or kinds
of probe.

1. The first imbalance probe h is the one second-order term that would bias the mean most. Let u be the intercept and
   the covariates, made orthonormal over the arm, and let B be the imbalance that L leaves in their products:

       B = Σ over the targets of uu′ − Σ over the arm of L uu′.

   Any second-order term is u′Au for some matrix A, and by the formula above its bias is −Σ Aⱼₖ Bⱼₖ / N. Among the A of
   one size ‖A‖, the root of the sum of squared entries, that is largest when A is a multiple of B (Cauchy–Schwarz). So
   h = u′Bu, and the imbalance in h is ‖B‖². B comes from the design and not from the noise, so this is a single test,
   and it can find many slight curves that add up. It counts only if the bias would also matter: see `bias_in_errors`.
2. The second imbalance probe has the squares alone: h = Σ bⱼ zⱼ², where z is a standardised covariate and b the
   imbalance in its square. Chance adds to every entry of B, and p covariates have about p² / 2 products but only p
   squares. So where each of many covariates has a slight curve, this h follows their sum far more closely.
3. The product probes are the products of two standardised covariates, squares included.
4. The bend probes are an even and an odd bend in each standardised covariate, which find kinks, steps and S-shapes.

Bonferroni's rule shares one chance of a false alarm among the arms for each imbalance probe, and another among all
their products and bends. `evidence.py` takes all the sums in one pass over the rows. The tests take units as
independent, so with clusters a probe that fails is tested again, by `clustered_probes.py`.
"""

import functools
import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.errors import listed
from fastmatch.estimators.corrections.clustered_probes import ClusteredResiduals
from fastmatch.estimators.corrections.evidence import Evidence, gather_evidence
from fastmatch.estimators.corrections.fit import Fit, ModelContext
from fastmatch.estimators.corrections.probes import BendProbe, ImbalanceProbe, Probe, ProductProbe
from fastmatch_kernels.rows.curvature import ALL_TERMS, BENDS, SQUARES
from fastmatch_kernels.threads import Workers

# The chances of a false alarm, over all arms. Higher ones would find slighter curves, but would more often boost, or
# warn, where the regression is right.
_IMBALANCE_LEVELS = {ALL_TERMS: 0.05, SQUARES: 0.02}
_PRODUCT_AND_BEND_LEVEL = 0.03

# The bias, in standard errors of an arm's mean, that an imbalance probe must imply. A 95% interval with this bias
# covers 92%. With less, a large cohort would be boosted for curves that are real but harmless.
_MATERIAL_BIAS = 0.5

# With clusters, so many of an arm's products and bends are tested again, the strongest first. Each costs three passes
# over the rows. With fewer, the false alarms of covariates that a cluster shares could crowd out a real curve.
_MOST_RETESTS = 30

# Each of these marks a quantity as mere rounding error, which no test should be run on.
_EXACT_FIT = 1e-18  # the mean squared residual, over the outcome's variance
_NO_IMBALANCE = 1e-16  # n Σh², as when the regression is quadratic and so balances every second-order term
_NOTHING_UNEXPLAINED = 1e-9  # the share of Σh² that the regression cannot fit, as with one covariate of two values


class Finding(NamedTuple):
    """A probe that an arm's residuals follow."""

    statistic: float  # its z
    critical: float  # the value that z has passed
    arm: int
    probe: Probe


class LackOfFit(NamedTuple):
    """The arms that fail the check, and the strongest finding among them."""

    arms: list[int]
    strongest: Finding

    def in_words(self, context: ModelContext) -> str:
        labels = listed(context.cohort.arms[arm] for arm in self.arms)
        where = f"arm {labels}" if len(self.arms) == 1 else f"the arms {labels}"
        shape = self.strongest.probe.in_words(context.cohort.names)
        return f"in {where} its residuals follow {shape} (z = {self.strongest.statistic:.1f})"


class ProbeSums(NamedTuple):
    """The sums over one arm that test an imbalance probe h."""

    probe_times_residual: float  # Σ h e
    centered_squares: float  # Σ (h − h̄)²
    unexplained_squares: float  # the sum of squares that is left when h is regressed on the covariates
    noise: float  # Σ (h − h̄)² v


def find_lack_of_fit(context: ModelContext, fit: Fit, outcome_spread: float, workers: Workers) -> LackOfFit | None:
    """Check a regression in every donor arm, and give None if all pass.

    `outcome_spread` is the outcome's standard deviation, which tells residuals from rounding error.
    """
    if not outcome_spread > 0 or not context.cohort.names:
        return None
    names = context.cohort.names
    donor_arm_count = len(context.donor_arms)
    product_count = len(names) * (len(names) + 1) // 2
    bend_count = BENDS * len(names)
    product_and_bend_tests = donor_arm_count * (product_count + bend_count)
    product_and_bend_critical = critical_value(_PRODUCT_AND_BEND_LEVEL, tests=product_and_bend_tests)

    evidence = gather_evidence(context, fit, workers)
    findings = []
    for arm in context.donor_arms:
        if evidence.mean_squared_residuals[arm] < _EXACT_FIT * outcome_spread**2:
            continue
        # A product or a bend names the covariates to mend, so it is reported in preference to an imbalance probe.
        suspects = probe_products_and_bends(evidence, arm, product_and_bend_critical)
        for probe, level in _IMBALANCE_LEVELS.items():
            suspects += probe_imbalance(evidence, arm, probe, critical_value(level, tests=donor_arm_count))
        if suspects and context.clusters is not None:
            suspects = _confirmed(suspects, ClusteredResiduals(context, fit, arm, workers), evidence)
        findings += suspects[:1]
    if not findings:
        return None
    strongest = max(findings, key=lambda finding: (finding.statistic, finding.arm))
    return LackOfFit(arms=[finding.arm for finding in findings], strongest=strongest)


@functools.lru_cache(64)
def critical_value(level: float, tests: int) -> float:
    """Bonferroni's bound: the chance that any of so many standard normal |z| passes it is at most `level`."""
    return -NormalDist().inv_cdf(level / 2 / tests)


def _confirmed(suspects: list[Finding], residuals: ClusteredResiduals, evidence: Evidence) -> list[Finding]:
    """The first of an arm's findings that stands when its z allows for the clusters, if any does."""
    for suspect in suspects:
        statistic = suspect.statistic / math.sqrt(residuals.design_effect(suspect.probe, evidence.probes))
        if statistic > suspect.critical:
            return [suspect._replace(statistic=statistic)]
    return []


def probe_products_and_bends(evidence: Evidence, arm: int, critical: float) -> list[Finding]:
    """The products and the bends that an arm's residuals follow beyond chance, the strongest first."""
    share = evidence.residual_shares[arm]
    least_chi_square = critical**2 / share
    if not evidence.chi_squares.largest[arm] > least_chi_square:
        return []
    products = evidence.chi_squares.products[arm]
    bends = evidence.chi_squares.bends[arm]
    findings = [
        Finding(math.sqrt(products[first, second] * share), critical, arm, ProductProbe(first, second))
        for first, second in _largest_entries(np.triu(products), least_chi_square)
    ]
    findings += [
        Finding(math.sqrt(bends[bend, covariate] * share), critical, arm, BendProbe(bend, covariate))
        for bend, covariate in _largest_entries(bends, least_chi_square)
    ]
    return sorted(findings, key=lambda finding: -finding.statistic)[:_MOST_RETESTS]


def _largest_entries(table: Array, least: float) -> list[list[int]]:
    """The row and column of each entry above `least`, or of as many of the largest as may be tested again."""
    positions = np.argwhere(table > least)
    largest: list[list[int]] = positions[np.argsort(-table[table > least], kind="stable")[:_MOST_RETESTS]].tolist()
    return largest


def probe_imbalance(evidence: Evidence, arm: int, probe: int, critical: float) -> list[Finding]:
    """An imbalance probe h, if the residuals follow it beyond chance, and by enough to bias the arm's mean."""
    sums = _probe_sums(evidence, arm, probe)
    if sums is None:
        return []
    statistic = probe_statistic(sums) * math.sqrt(evidence.residual_shares[arm])
    if not (
        statistic > critical and bias_in_errors(sums, evidence.imbalance.relative_size[arm, probe]) > _MATERIAL_BIAS
    ):
        return []
    return [Finding(statistic, critical, arm, ImbalanceProbe(probe))]


def probe_statistic(sums: ProbeSums) -> float:
    """The score test of whether the residuals e follow the probe h: |Σ h e| over its standard error.

    The residuals are orthogonal to the regressors, so only the part of h that the regression cannot fit adds to the
    score. To weight that part by v would take a second pass over the rows. So the variance is that of the centred h,
    times the share of it that is unexplained, which is exact when the noise is equal.
    """
    unexplained_share = sums.unexplained_squares / sums.centered_squares
    return abs(sums.probe_times_residual) / math.sqrt(sums.noise * unexplained_share)


def bias_in_errors(sums: ProbeSums, relative_imbalance: float) -> float:
    """How far it would move the arm's mean to add h to the regression, in standard errors of that mean.

    Let U be h's unexplained sum of squares, and σ the noise. The slope on h would be Σhe / U, and since
    z = |Σhe| / (σ√U), its size is zσ / √U. The mean would move by that slope times the imbalance in h, ‖B‖² / N. Its
    standard error is σ√ΣL² / N. In the ratio σ and N cancel, and z · (‖B‖² / √ΣL²) / √U is left.
    """
    return probe_statistic(sums) * relative_imbalance / math.sqrt(sums.unexplained_squares)


def _probe_sums(evidence: Evidence, arm: int, probe: int) -> ProbeSums | None:
    """One arm's sums, centred on the mean of h. It is None if h has nothing to test but rounding error."""
    sums = evidence.sums
    size = evidence.sizes[arm]
    total = sums.probe_times_regressors.item(arm, probe, 0)  # the first regressor is 1
    mean = total / size
    squares = sums.probe_squares.item(arm, probe)
    centered_squares = squares - total * mean
    # The intercept explains h's mean at the least, whatever the rounding or the sampling weights.
    unexplained_squares = min(squares - evidence.explained_squares.item(arm, probe), centered_squares)
    noise = (  # Σ (h − h̄)² v = Σ v h² − 2 h̄ Σ v h + h̄² Σ v
        sums.noise_times_probe_squares.item(arm, probe)
        - 2 * mean * sums.noise_times_probe.item(arm, probe)
        + mean * mean * sums.noise.item(arm, probe)
    )
    if not (squares > _NO_IMBALANCE / size and unexplained_squares > _NOTHING_UNEXPLAINED * squares and noise > 0):
        return None
    return ProbeSums(
        probe_times_residual=sums.probe_times_residual.item(arm, probe),
        centered_squares=centered_squares,
        unexplained_squares=unexplained_squares,
        noise=noise,
    )
