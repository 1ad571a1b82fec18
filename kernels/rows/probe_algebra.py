"""The arithmetic of the check of fit before and after its pass over the rows, for all the arms at once.

In NumPy it would be dozens of calls on tiny arrays, which a small cohort's time would show.
`fastmatch.estimators.corrections.lack_of_fit` derives the probes, and `curvature.py` takes their sums.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Cube, Floats, Matrix, OutCube, OutFloats, OutMatrix, helper, kernel
from fastmatch_kernels.rows.curvature import ALL_TERMS, IMBALANCE_PROBES, SQUARES, CurvatureSums


def weigh_imbalance(gaps: Array, forms: Array, means: Array, precisions: Array, totals: Array) -> tuple[Array, Array]:
    """The weights of the second imbalance probe, as arms × covariates, and the imbalance in each probe.

    `gaps` has each arm's Σ dd′ over the targets, less its own Σ L dd′. So the imbalance in the first probe, d′Fd, is
    the sum of their entries times those of F.

    The second probe is Σ bⱼ zⱼ², where b is the imbalance in z², and so its own imbalance is Σ bⱼ². Each z is scaled to
    length one over the arm, so that both probes are of one size: z² = c (d − m)², where m is the arm's mean, and c is
    its precision over its total weight. So the weight of (d − m)² is b c.
    """
    square_weights = np.empty(means.shape)
    imbalance = np.zeros((len(gaps), IMBALANCE_PROBES))
    _weigh_imbalance(gaps, forms, means, precisions, totals, square_weights, imbalance)
    return square_weights, imbalance


@kernel
def _weigh_imbalance(
    gaps: Cube,
    forms: Cube,
    means: Matrix,
    precisions: Matrix,
    totals: Floats,
    square_weights: OutMatrix,
    imbalance: OutMatrix,
) -> None:
    for arm in range(len(gaps)):
        gap = gaps[arm]
        for row in range(len(gap)):
            for column in range(len(gap)):
                imbalance[arm, ALL_TERMS] += forms[arm, row, column] * gap[row, column]
        for covariate in range(means.shape[1]):
            term = covariate + 1
            mean = means[arm, covariate]
            squared_scale = precisions[arm, covariate] / totals[arm]
            imbalance_in_square = squared_scale * (gap[term, term] - 2 * mean * gap[0, term] + mean * mean * gap[0, 0])
            square_weights[arm, covariate] = imbalance_in_square * squared_scale
            imbalance[arm, SQUARES] += imbalance_in_square * imbalance_in_square


class ChiSquares(NamedTuple):
    """The z² of the product and bend probes. One is zero if it has no variance, as when a covariate is constant."""

    products: OutCube  # arms × covariates × covariates
    bends: OutCube  # arms × bends × covariates
    largest: OutFloats  # of all those in each arm


def chi_squares(sums: CurvatureSums) -> ChiSquares:
    """Each probe's squared score over its variance."""
    results = ChiSquares(
        np.zeros(sums.product_scores.shape), np.zeros(sums.bend_scores.shape), np.empty(len(sums.noise))
    )
    _fill_chi_squares(sums.product_scores, sums.product_variances, sums.bend_scores, sums.bend_variances, results)
    return results


@helper
def _fill_table(scores: Matrix, variances: Matrix, table: OutMatrix) -> float:
    """Fill one arm's zeroed table of z², and return its largest."""
    largest = 0.0
    for row in range(len(table)):
        for column in range(table.shape[1]):
            if variances[row, column] > 0:
                table[row, column] = scores[row, column] * scores[row, column] / variances[row, column]
                largest = max(largest, table[row, column])
    return largest


@kernel
def _fill_chi_squares(
    product_scores: Cube, product_variances: Cube, bend_scores: Cube, bend_variances: Cube, results: ChiSquares
) -> None:
    for arm in range(len(results.largest)):
        largest_product = _fill_table(product_scores[arm], product_variances[arm], results.products[arm])
        largest_bend = _fill_table(bend_scores[arm], bend_variances[arm], results.bends[arm])
        results.largest[arm] = max(largest_product, largest_bend)
