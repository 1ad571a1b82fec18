"""The check of fit: do a regression's residuals follow a curve, a step or a product of the covariates?

Why it matters. Take one donor arm, and write its expected outcome as d′β + g(x), where d is a unit's regressors and g
is what the regression leaves out. The arm's corrected mean is Σ L y / N, over its own units, and estimates the mean
over the N targets. The weights L balance d exactly (see `regression_weights.py`), so d′β cancels, and

    bias = (Σ over the arm of L g − Σ over the targets of g) / N.

The test. A probe is a function p(x) that g might resemble. If the regression is right, its residuals e are noise, so
the score Σ p e over the arm has mean zero, and a variance of about Σ p² σ². The noise σ² may differ between units, so
each unit's is estimated by v, its squared residual with a floor. The score over its standard error is then nearly a
standard normal z. An arm fails if any probe's z passes its critical value. There are three kinds of probe.

1. The imbalance probe h is the one second-order term that would bias the mean most. Let u be the intercept and the
   covariates, made orthonormal over the arm, and let B be the imbalance that L leaves in their products:

       B = Σ over the targets of uu′ − Σ over the arm of L uu′.

   Any second-order term is u′Au for some matrix A, and by the formula above its bias is −Σ Aⱼₖ Bⱼₖ / N. Among the A of
   one size ‖A‖, the root of the sum of squared entries, that is largest when A is a multiple of B (Cauchy–Schwarz). So
   h = u′Bu, and the imbalance in h is ‖B‖². B comes from the design and not from the noise, so this is a single test,
   and it can find many slight curves that add up. It counts only if the bias would also matter: see `bias_in_errors`.
2. The product probes are the products of two standardised covariates, squares included.
3. The bend probes are an even and an odd bend in each standardised covariate, which find kinks, steps and S-shapes.

Bonferroni's rule shares one chance of a false alarm among the arms' imbalance probes, and another among all their
products and bends. The tests take units as independent. `fastmatch_kernels.rows.curvature` takes all the sums in one
pass over the rows.
"""

import functools
import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fastmatch.arrays import Array
from fastmatch.data.vectors import sum_rows
from fastmatch.errors import listed
from fastmatch.estimators.corrections.fit import Fit, Imbalance, ModelContext
from fastmatch_kernels.rows.checks import arm_squares
from fastmatch_kernels.rows.curvature import BENDS, CurvatureSums, Probes, curvature_sums
from fastmatch_kernels.rows.moments import weighted_grams
from fastmatch_kernels.threads import Workers

# The chances of a false alarm, over all arms. Higher ones would find slighter curves, but would more often boost, or
# warn, where the regression is right.
_IMBALANCE_LEVEL = 0.05
_PRODUCT_AND_BEND_LEVEL = 0.03

# The bias, in standard errors of an arm's mean, that the imbalance probe must imply. A 95% interval with this bias
# covers 92%. With less, a large cohort would be boosted for curves that are real but harmless.
_MATERIAL_BIAS = 0.5

# The least v, as a share of the arm's mean squared residual. It keeps a few small residuals that happen to agree, as of
# a rare event, from passing for a signal. It costs some power, since it raises every variance a little.
_NOISE_FLOOR = 0.5

# Each of these marks a quantity as mere rounding error, which no test should be run on.
_EXACT_FIT = 1e-18  # the mean squared residual, over the outcome's variance
_NO_IMBALANCE = 1e-16  # n Σh², as when the regression is quadratic and so balances every second-order term
_NOTHING_UNEXPLAINED = 1e-9  # the share of Σh² that the regression cannot fit, as with one covariate of two values


class Finding(NamedTuple):
    """A probe that an arm's residuals follow."""

    statistic: float  # its z
    arm: int
    shape: str  # the probe, in words


class LackOfFit(NamedTuple):
    """The arms that fail the check, and the strongest finding among them."""

    arms: list[int]
    strongest: Finding

    def in_words(self, context: ModelContext) -> str:
        labels = listed(context.cohort.arms[arm] for arm in self.arms)
        where = f"arm {labels}" if len(self.arms) == 1 else f"the arms {labels}"
        return f"in {where} its residuals follow {self.strongest.shape} (z = {self.strongest.statistic:.1f})"


class ProbeSums(NamedTuple):
    """The sums over one arm that test the imbalance probe h."""

    probe_times_residual: float  # Σ h e
    centered_squares: float  # Σ (h − h̄)²
    unexplained_squares: float  # the sum of squares that is left when h is regressed on the covariates
    noise: float  # Σ (h − h̄)² v


class Evidence(NamedTuple):
    """All that the probes are judged by. Each array has an entry, or a table, for each arm."""

    sums: CurvatureSums
    imbalance: Imbalance
    mean_squared_residuals: Array
    sizes: list[float]  # n, the arm's units
    # (n − the regression's rank) / n. Fitting shrinks squared residuals by this share, so each z² is multiplied by it.
    residual_shares: list[float]
    explained_squares: list[float]  # the part of Σh² that a regression on the covariates fits
    product_chi_squares: Array  # covariates × covariates: z², before the residual share is applied
    bend_chi_squares: Array  # bends × covariates: likewise


def find_lack_of_fit(context: ModelContext, fit: Fit, outcome_spread: float, workers: Workers) -> LackOfFit | None:
    """Check a regression in every donor arm, and give None if all pass.

    `outcome_spread` is the outcome's standard deviation, which tells residuals from rounding error.
    """
    if not outcome_spread > 0:
        return None
    names = context.cohort.names
    donor_arm_count = len(context.donor_arms)
    product_count = len(names) * (len(names) + 1) // 2
    bend_count = BENDS * len(names)
    product_and_bend_tests = donor_arm_count * (product_count + bend_count)
    product_and_bend_critical = critical_value(_PRODUCT_AND_BEND_LEVEL, tests=product_and_bend_tests)
    imbalance_critical = critical_value(_IMBALANCE_LEVEL, tests=donor_arm_count)

    evidence = gather_evidence(context, fit, workers)
    findings = []
    for arm in context.donor_arms:
        if evidence.mean_squared_residuals[arm] < _EXACT_FIT * outcome_spread**2:
            continue
        product = probe_products(evidence, arm, names, product_and_bend_critical)
        bend = probe_bends(evidence, arm, names, product_and_bend_critical)
        # A product or a bend names the covariates to mend, so it is reported in preference to the imbalance probe.
        finding = _stronger(product, bend) or probe_imbalance(evidence, arm, imbalance_critical)
        if finding is not None:
            findings.append(finding)
    if not findings:
        return None
    strongest = max(findings, key=lambda finding: (finding.statistic, finding.arm))
    return LackOfFit(arms=[finding.arm for finding in findings], strongest=strongest)


@functools.lru_cache(64)
def critical_value(level: float, tests: int) -> float:
    """Bonferroni's bound: the chance that any of so many standard normal |z| passes it is at most `level`."""
    return -NormalDist().inv_cdf(level / 2 / tests)


def _stronger(first: Finding | None, second: Finding | None) -> Finding | None:
    if first is None or second is None:
        return first or second
    return second if second.statistic > first.statistic else first


# The three kinds of probe. Each gives its finding in one arm, or None.


def probe_products(evidence: Evidence, arm: int, names: list[str], critical: float) -> Finding | None:
    """The product of two covariates that the residuals follow most, if that is beyond chance."""
    chi_squares = evidence.product_chi_squares[arm]
    first, second = sorted(divmod(int(chi_squares.argmax()), len(names)))
    statistic = math.sqrt(chi_squares[first, second] * evidence.residual_shares[arm])
    if not statistic > critical:
        return None
    if first == second:
        return Finding(statistic, arm, f"a curve in {names[first]!r}")
    return Finding(statistic, arm, f"the product of {names[first]!r} and {names[second]!r}")


def probe_bends(evidence: Evidence, arm: int, names: list[str], critical: float) -> Finding | None:
    """The bend in one covariate that the residuals follow most, if that is beyond chance."""
    chi_squares = evidence.bend_chi_squares[arm]
    bend, covariate = divmod(int(chi_squares.argmax()), len(names))
    statistic = math.sqrt(chi_squares[bend, covariate] * evidence.residual_shares[arm])
    if not statistic > critical:
        return None
    return Finding(statistic, arm, f"a curve in {names[covariate]!r}")


def probe_imbalance(evidence: Evidence, arm: int, critical: float) -> Finding | None:
    """The probe h, if the residuals follow it beyond chance, and by enough to bias the arm's mean."""
    sums = _probe_sums(evidence, arm)
    if sums is None:
        return None
    statistic = probe_statistic(sums) * math.sqrt(evidence.residual_shares[arm])
    is_significant = statistic > critical
    is_material = bias_in_errors(sums, evidence.imbalance.relative_size[arm]) > _MATERIAL_BIAS
    if not (is_significant and is_material):
        return None
    return Finding(statistic, arm, "second-order terms that the arms do not share")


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


def _probe_sums(evidence: Evidence, arm: int) -> ProbeSums | None:
    """One arm's sums, centred on the mean of h. It is None if h has nothing to test but rounding error."""
    sums = evidence.sums
    size = evidence.sizes[arm]
    total = sums.probe_times_regressors.item(arm, 0, 0)  # the first regressor is 1
    mean = total / size
    squares = sums.probe_squares.item(arm)
    centered_squares = squares - total * mean
    # The intercept explains h's mean at the least, whatever the rounding or the sampling weights.
    unexplained_squares = min(squares - evidence.explained_squares[arm], centered_squares)
    noise = (  # Σ (h − h̄)² v = Σ v h² − 2 h̄ Σ v h + h̄² Σ v
        sums.noise_times_probe_squares.item(arm)
        - 2 * mean * sums.noise_times_probe.item(arm)
        + mean * mean * sums.noise.item(arm)
    )
    if not (squares > _NO_IMBALANCE / size and unexplained_squares > _NOTHING_UNEXPLAINED * squares and noise > 0):
        return None
    return ProbeSums(
        probe_times_residual=sums.probe_times_residual.item(arm),
        centered_squares=centered_squares,
        unexplained_squares=unexplained_squares,
        noise=noise,
    )


# The passes over the rows.


def gather_evidence(context: ModelContext, fit: Fit, workers: Workers) -> Evidence:
    """Build the probes, and take their sums with the residuals in every donor arm."""
    assert fit.regression is not None
    cohort = context.cohort
    moments = cohort.moments
    if fit.name not in context.imbalance:
        context.imbalance[fit.name] = measure_imbalance(context, fit, workers)
    imbalance = context.imbalance[fit.name]

    # A weighted regression makes s·e orthogonal to the regressors, so that stands for e throughout.
    residuals = fit.residuals if cohort.sampling is None else fit.residuals * cohort.sampling
    mean_squared_residuals = sum_rows(arm_squares, cohort.arm, residuals, shared=(len(cohort.arms),)) / moments.sizes
    means, variances = moments.columns_by_arm
    with np.errstate(divide="ignore"):  # a covariate that is constant in an arm gets the scale zero
        scales = np.where(variances > 0, variances**-0.5, 0)
    probes = Probes(
        center=moments.center,
        means=means,
        scales=scales,
        forms=imbalance.probe_forms,
        floors=_NOISE_FLOOR * mean_squared_residuals,
    )
    sums = CurvatureSums._make(
        cohort.rows.run(workers, curvature_sums, inputs=(cohort.arm, residuals), shared=(probes, context.reference))
    )

    sizes = moments.sizes.tolist()
    ranks = fit.regression.terms.ranks
    return Evidence(
        sums=sums,
        imbalance=imbalance,
        mean_squared_residuals=mean_squared_residuals,
        sizes=sizes,
        residual_shares=[(size - rank) / size for size, rank in zip(sizes, ranks, strict=True)],
        explained_squares=_explained_squares(context, sums, workers),
        product_chi_squares=_chi_squares(sums.product_scores, sums.product_variances),
        bend_chi_squares=_chi_squares(sums.bend_scores, sums.bend_variances),
    )


def _explained_squares(context: ModelContext, sums: CurvatureSums, workers: Workers) -> list[float]:
    """For each arm, the part of Σh² that the covariates fit. Since u is orthonormal, it is ‖Σ h u‖².

    Under sampling weights u is orthonormal only in weighted sums, which these are not. Then nothing but h's mean counts
    as explained, which overstates the standard error.
    """
    if context.cohort.sampling is not None:
        return [0.0] * len(context.cohort.arms)
    projections = sums.probe_times_regressors @ context.terms(workers).factors
    explained: list[float] = (projections**2).sum((1, 2)).tolist()
    return explained


def _chi_squares(scores: Array, variances: Array) -> Array:
    """Each probe's z². It is zero where there is no variance, as for a covariate that is constant in an arm."""
    return np.asarray(np.divide(scores * scores, variances, out=np.zeros(scores.shape), where=variances > 0))


def measure_imbalance(context: ModelContext, fit: Fit, workers: Workers) -> Imbalance:
    """Find B for each donor arm, and from it the probe h and the imbalance in h."""
    cohort = context.cohort
    center = cohort.moments.center
    arm_count = len(cohort.arms)
    if context.uneven_targets is None:
        target_grams = cohort.moments.grams
    else:
        target_grams = cohort.rows.run(
            workers, weighted_grams, inputs=(cohort.arm, context.uneven_targets), shared=(center, arm_count)
        )
    donor_grams, squared_weights = cohort.rows.run(
        workers,
        _total_weight_sums,
        inputs=(cohort.arm, context.weights, fit.regression_weights),
        shared=(center, arm_count, context.reference),
    )
    # These sums are of dd′. With the arm's factor T, u′ = d′T. So B = T′ (their difference) T, and h = d′ (TBT′) d.
    factors = context.terms(workers).factors
    transposed = factors.transpose(0, 2, 1)
    imbalance = transposed @ (context.sum_over_targets(target_grams) - donor_grams) @ factors
    return Imbalance(
        probe_forms=factors @ imbalance @ transposed,
        relative_size=(imbalance * imbalance).sum((1, 2)) / np.sqrt(squared_weights),
    )


def _total_weight_sums(
    x: Array, arm: Array, weights: Array, regression_weights: Array, center: Array, arm_count: int, skipped: int | None
) -> tuple[Array, Array]:
    """Each arm's Σ L dd′ and Σ L² over one block of rows."""
    total_weights = weights + regression_weights
    grams = weighted_grams(x, arm, total_weights, center, arm_count, skipped)
    return grams, arm_squares(arm, total_weights, arm_count)
