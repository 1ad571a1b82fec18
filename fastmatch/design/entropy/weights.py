"""From a cohort and a tolerance to entropy balancing weights.

The tolerance is a promise about the table of balance: no standardised difference between two arms will exceed it.
"""

from dataclasses import replace

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.cohort import Cohort
from fastmatch.data.treatment import find_reference
from fastmatch.design.balance_gaps import has_filled_values
from fastmatch.design.balance_measures import measure_balance, standard_deviations
from fastmatch.design.code_moments import unbiased_variances
from fastmatch.design.entropy.design import EntropyWeights
from fastmatch.design.entropy.dual import PRECISION, Constraints, balancing_weights, solve_duals
from fastmatch.design.entropy.faults import check_ranges, joint_fault
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError, listed
from fastmatch_kernels.threads import Workers

_ROUNDING_SHARE = 1e-12  # of a mean square. The table of balance takes a smaller variance for zero.
_NEGLIGIBLE_DIFFERENCE = 1e-6  # which counts as exact balance

# A column with filled gaps that the table shows beyond the tolerance is aimed at this share of it, at most this many
# times. A higher share would keep the weights a little more even, and would need more tries.
_AIMED_SHARE = 0.98
_MOST_TIGHTENINGS = 5


def find_entropy_weights(
    cohort: Cohort, reference: Label | None, tolerance: float | None, workers: Workers
) -> EntropyWeights:
    """Balance each arm, or refuse with the terms that cannot be balanced."""
    _refuse_codes(cohort)
    reference_arm = find_reference(reference, cohort.arms)
    tolerance = tolerance or 0.0
    design = _balanced(cohort, reference_arm, tolerance, np.ones(cohort.rows.width), workers)
    return _with_observed_values_balanced(design, workers) if has_filled_values(cohort) else design


def _balanced(
    cohort: Cohort, reference: int | None, tolerance: float, shares: Array, workers: Workers
) -> EntropyWeights:
    """The weights under which each column uses no more than its share of the tolerance."""
    moments, arms = cohort.moments, range(len(cohort.arms))
    donor_arms = [arm for arm in arms if arm != reference]
    target_arms = list(arms) if reference is None else [reference]
    target_sums = moments.grams[target_arms, 0].sum(0)
    target_total, target_means = float(target_sums[0]), target_sums[1:] / target_sums[0]

    # Two arms may err on opposite sides of the targets, so each gets half of the tolerance unless it is the only one.
    per_tolerance = shares * _standard_deviations_of_table(cohort, reference) / min(len(donor_arms), 2)
    scales = np.where(moments.sd > 0, moments.sd, 1.0)
    allowances = np.maximum(tolerance * per_tolerance / scales - 2 * PRECISION, 0)  # so that rounding stays inside
    constraints = Constraints(target_means, scales, allowances, is_balanced=moments.varies)

    check_ranges(cohort, donor_arms, constraints, per_tolerance)
    duals = solve_duals(cohort, donor_arms, constraints, workers)
    if failures := [dual for dual in duals if not dual.is_solved]:
        raise joint_fault(cohort, failures, constraints, workers)

    arm_means = np.tile(target_means, (len(arms), 1))
    inverse_scatters = np.zeros((len(arms), len(scales), len(scales)))
    for dual in duals:
        arm_means[dual.arm] += dual.gaps * scales
        inverse_scatters[dual.arm] = dual.inverse_covariance() / target_total
    return EntropyWeights(
        cohort=cohort,
        reference=reference,
        weights=balancing_weights(cohort, duals, target_total, workers),
        target_count=int(moments.sizes[target_arms].sum()),
        dropped=cohort.dropped,
        notes=cohort.notes,
        warnings=cohort.warnings,
        tolerance=tolerance,
        target_means=target_means,
        arm_means=arm_means,
        inverse_scatters=inverse_scatters,
    )


def _with_observed_values_balanced(design: EntropyWeights, workers: Workers) -> EntropyWeights:
    """Keep the promise for columns whose gaps were filled, which the table describes in the units that have a value.

    There, a column's difference is nearly linear in those of the filled column and of its indicator, so shrinking both
    of their allowances shrinks it alike. That is not so for a product with another column, which then gets a warning.
    """
    cohort, tolerance = design.cohort, design.tolerance
    assert cohort.encoder is not None
    shares = np.ones(cohort.rows.width)
    for tightenings in range(_MOST_TIGHTENINGS + 1):
        differences = measure_balance(design, None, workers).table["after"].to_numpy()
        too_different = np.flatnonzero(differences > (tolerance or _NEGLIGIBLE_DIFFERENCE)).tolist()
        if not too_different:
            return design
        if not tolerance or tightenings == _MOST_TIGHTENINGS:
            break
        factors = np.ones(len(shares))
        for column in filter(cohort.encoder.gaps.reads_filled_values, too_different):
            with_indicators = [column, *cohort.encoder.gaps.indicators_by_column[column]]
            factor = _AIMED_SHARE * tolerance / differences[column]
            factors[with_indicators] = np.minimum(factors[with_indicators], factor)
        shares *= factors
        try:
            design = _balanced(cohort, design.reference, tolerance, shares, workers)
        except InputError:  # The last weights stand, since they balance the filled columns as was asked.
            break
    text = (
        f"The weights balance {listed([cohort.names[column] for column in too_different])} with the gaps filled. In "
        f"the units that have a value, the arms differ by up to {differences.max():.2g} standard deviations. Look at "
        "balance(), and impute the gaps if that is too much."
    )
    return replace(design, warnings=(*design.warnings, Diagnostic("filled-terms-balanced", text)))


def _standard_deviations_of_table(cohort: Cohort, reference: int | None) -> Array:
    """Those by which the table of balance divides a difference of means."""
    moments = cohort.moments
    sizes = moments.sizes
    if cohort.sampling is not None:
        sizes = moments.totals**2 / np.bincount(cohort.arm, cohort.sampling**2)
    means, variances = moments.arm_means, moments.arm_variances
    return standard_deviations(unbiased_variances(means, variances + means**2, sizes, _ROUNDING_SHARE), reference)


def _refuse_codes(cohort: Cohort) -> None:
    if cohort.codes is None:
        return
    if cohort.coded_covariates:
        subject, remedy = f"so many levels as those of {listed(cohort.coded_covariates)}", "Merge rare levels"
    else:
        subject, remedy = "codes=", "Pass the few that matter most as covariates"
    raise InputError(
        f"method='entropy' cannot take {subject}: no weights equate the means of thousands of sparse columns, many of "
        f"which some arm lacks. {remedy}, or leave out method= to weight by the lasso's scores."
    )
