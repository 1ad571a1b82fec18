"""The sums by which the check of fit tells whether residuals follow a curve, over one block of rows.

A probe is a function p of a unit's covariates. If the regression is right, the score Σ p e of its residuals e has mean
zero, and about the variance Σ p² v, where v = max(e², floor) stands for a unit's noise. This module takes those sums in
each arm, for three kinds of probe. `fastmatch.estimators.corrections.lack_of_fit` derives the tests, and decides.

- The two imbalance probes h are a quadratic form in the regressors, d′Fd, and a weighted sum of the covariates'
  squared distances from their means.
- The products are zⱼ zₖ, where z is a covariate that is standardised within the arm.
- The bends are two functions of each z. A regression has fitted the line already, so any part of a probe that is a line
  would add to Σ p² v and not to the score. Each bend therefore has its line taken out, as if z were standard normal:

      the even bend, a V, is |z| − E|z|, where E|z| = √(2 / π);
      the odd bend, a step with a ramp, is clip(z, ±KNEE) − b z, where b = E[z clip(z, ±KNEE)] = P(|z| < KNEE).

  By symmetry the even bend has no slope and the odd one no mean, so both are uncorrelated with 1 and with z.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Cube, Floats, Matrix, OutCube, OutLongs, OutMatrix, helper, kernel
from fastmatch_kernels.rows.tiles import (
    TILE,
    ArmQueue,
    add_products,
    combine,
    load_tile,
    next_arm_rows,
    queue_arms,
    scale_tile,
    tiles,
)
from fastmatch_kernels.simd import LANES, fma, load, maximum, minimum, splat, store, total

BENDS = 2  # for each covariate
EVEN, ODD = range(BENDS)
MEAN_ABSOLUTE = 0.798  # E|z|
KNEE = 0.5  # a nearer one would suit a sharp step at the mean better, and a further one a slow S-shape
RAMP_SLOPE = 0.383  # b, for that knee

IMBALANCE_PROBES = 2

# The rows of the tile of unit values. The imbalance probes come first.
_UNIT_VALUES = 4
ALL_TERMS, SQUARES, _RESIDUAL, _NOISE = range(_UNIT_VALUES)


class Probes(NamedTuple):
    """What defines the probes in each arm."""

    center: Floats  # of the regressors d
    means: Matrix  # arms × covariates: z = (x − center − mean) · scale
    scales: Matrix  # arms × covariates
    forms: Cube  # arms × terms × terms: F
    square_weights: Matrix  # arms × covariates: of each (x − center − mean)²
    floors: Floats  # for each arm, the least v
    # Empty, unless some columns were left out of x because they are constant in each arm. Then it is their part of each
    # arm's weighted sum of squares, and the products get the intercept as a first factor, which stands in for them.
    square_constants: Floats = np.empty(0)


class CurvatureSums(NamedTuple):
    """The sums over each arm. The first axis of every field is the arms."""

    probe_times_residual: OutMatrix  # for each imbalance probe, Σ h e
    probe_squares: OutMatrix  # for each imbalance probe, Σ h²
    probe_times_regressors: OutCube  # imbalance probes × terms: Σ h d′
    noise: OutMatrix  # for each imbalance probe, Σ v
    noise_times_probe: OutMatrix  # for each imbalance probe, Σ v h
    noise_times_probe_squares: OutMatrix  # for each imbalance probe, Σ v h²
    product_scores: OutCube  # covariates × covariates: Σ zⱼ zₖ e, of which only the upper triangle is complete
    product_variances: OutCube  # likewise Σ (zⱼ zₖ)² v
    bend_scores: OutCube  # bends × covariates: Σ bend · e
    bend_variances: OutCube  # likewise Σ bend² v


class _Scratch(NamedTuple):
    tile: OutMatrix  # it holds d at first, then z after its first row, and last z²
    weighted: OutMatrix  # the tile times something else
    unit_values: OutMatrix  # each h, then e and v
    rows: OutLongs


def bend_values(bend: int, z: Array) -> Array:
    """The even or the odd bend of some standardised values."""
    return np.asarray(np.abs(z) - MEAN_ABSOLUTE if bend == EVEN else z.clip(-KNEE, KNEE) - RAMP_SLOPE * z)


def curvature_sums(
    x: Array, arm: Array, residuals: Array, probes: Probes, skipped: int | slice | None
) -> CurvatureSums:
    """The sums of all the probes in every arm. Those of the skipped arms are zero."""
    arm_count, term_count, _ = probes.forms.shape
    width = term_count - 1
    factor_count = term_count if len(probes.square_constants) else width
    sums = CurvatureSums(
        probe_times_residual=np.zeros((arm_count, IMBALANCE_PROBES)),
        probe_squares=np.zeros((arm_count, IMBALANCE_PROBES)),
        probe_times_regressors=np.zeros((arm_count, IMBALANCE_PROBES, term_count)),
        noise=np.zeros((arm_count, IMBALANCE_PROBES)),
        noise_times_probe=np.zeros((arm_count, IMBALANCE_PROBES)),
        noise_times_probe_squares=np.zeros((arm_count, IMBALANCE_PROBES)),
        product_scores=np.zeros((arm_count, factor_count, factor_count)),
        product_variances=np.zeros((arm_count, factor_count, factor_count)),
        bend_scores=np.zeros((arm_count, BENDS, width)),
        bend_variances=np.zeros((arm_count, BENDS, width)),
    )
    scratch = _Scratch._make(tiles(term_count, term_count, _UNIT_VALUES))
    _add_curvature_sums(x, residuals, probes, queue_arms(arm, arm_count, skipped), sums, scratch)
    return sums


@helper
def _load_residuals(residuals: Floats, floor: float, scratch: _Scratch) -> None:
    """Put e and v among the unit values. Both are zero in the slots that hold no unit."""
    tile = scratch.tile
    unit_values = scratch.unit_values
    for slot in range(TILE):
        unit_values[_RESIDUAL, slot] = residuals[scratch.rows[slot]] * tile[0, slot]
    for slot in range(0, TILE, LANES):
        residual = load(unit_values, _RESIDUAL, slot)
        store(maximum(residual * residual, splat(floor)) * load(tile, 0, slot), unit_values, _NOISE, slot)


@helper
def _load_imbalance_probes(probes: Probes, arm: int, scratch: _Scratch) -> None:
    """Put both imbalance probes among the unit values, from a tile that holds d."""
    tile = scratch.tile
    form_times_regressors = scratch.weighted
    means, square_weights = probes.means[arm], probes.square_weights[arm]
    square_constant = probes.square_constants[arm] if len(probes.square_constants) else 0.0
    combine(probes.forms[arm], tile, form_times_regressors)
    for slot in range(0, TILE, LANES):
        is_unit = load(tile, 0, slot)
        all_terms = is_unit * load(form_times_regressors, 0, slot)
        squares = splat(square_constant)
        for column in range(len(means)):
            regressor = load(tile, column + 1, slot)
            all_terms = fma(regressor, load(form_times_regressors, column + 1, slot), all_terms)
            deviation = regressor - splat(means[column])
            squares = fma(deviation * splat(square_weights[column]), deviation, squares)
        store(all_terms, scratch.unit_values, ALL_TERMS, slot)
        store(squares * is_unit, scratch.unit_values, SQUARES, slot)


@helper
def _add_imbalance_probes(arm: int, sums: CurvatureSums, scratch: _Scratch) -> None:
    """Add the sums of each imbalance probe h, from a tile that holds d."""
    unit_values = scratch.unit_values
    for probe in range(IMBALANCE_PROBES):
        probe_times_residual = probe_squares = noise = noise_times_probe = noise_times_probe_squares = splat(0.0)
        for slot in range(0, TILE, LANES):
            h = load(unit_values, probe, slot)
            v = load(unit_values, _NOISE, slot)
            probe_times_residual = fma(h, load(unit_values, _RESIDUAL, slot), probe_times_residual)
            probe_squares = fma(h, h, probe_squares)
            noise = noise + v
            noise_times_probe = fma(h, v, noise_times_probe)
            noise_times_probe_squares = fma(h, v * h, noise_times_probe_squares)
        sums.probe_times_residual[arm, probe] += total(probe_times_residual)
        sums.probe_squares[arm, probe] += total(probe_squares)
        sums.noise[arm, probe] += total(noise)
        sums.noise_times_probe[arm, probe] += total(noise_times_probe)
        sums.noise_times_probe_squares[arm, probe] += total(noise_times_probe_squares)
    # The sums have a row for each probe, and so take only the first rows of the unit values.
    add_products(unit_values, scratch.tile, False, sums.probe_times_regressors[arm])


@helper
def _standardise(means: Floats, scales: Floats, covariates: OutMatrix) -> None:
    """Turn a tile of x − center into z."""
    for column in range(len(covariates)):
        mean = splat(means[column])
        scale = splat(scales[column])
        for slot in range(0, TILE, LANES):
            store((load(covariates, column, slot) - mean) * scale, covariates, column, slot)


@helper
def _add_bend_probes(standardised: Matrix, unit_values: Matrix, scores: OutMatrix, variances: OutMatrix) -> None:
    """Add the sums of both bends in each covariate, from a tile that holds z."""
    zero = splat(0.0)
    for column in range(len(standardised)):
        even_score = odd_score = even_variance = odd_variance = zero
        for slot in range(0, TILE, LANES):
            z = load(standardised, column, slot)
            even_bend = maximum(z, zero - z) - splat(MEAN_ABSOLUTE)
            odd_bend = minimum(maximum(z, splat(-KNEE)), splat(KNEE)) - z * splat(RAMP_SLOPE)
            residual = load(unit_values, _RESIDUAL, slot)
            v = load(unit_values, _NOISE, slot)
            even_score = fma(even_bend, residual, even_score)
            odd_score = fma(odd_bend, residual, odd_score)
            even_variance = fma(even_bend * even_bend, v, even_variance)
            odd_variance = fma(odd_bend * odd_bend, v, odd_variance)
        scores[EVEN, column] += total(even_score)
        scores[ODD, column] += total(odd_score)
        variances[EVEN, column] += total(even_variance)
        variances[ODD, column] += total(odd_variance)


@helper
def _add_product_probes(
    standardised: OutMatrix, unit_values: Matrix, weighted: OutMatrix, scores: OutMatrix, variances: OutMatrix
) -> None:
    """Add the sums of each product of two covariates, from a tile that holds z. It is left holding z²."""
    scale_tile(standardised, unit_values[_RESIDUAL], weighted)
    add_products(weighted, standardised, True, scores)
    for column in range(len(standardised)):
        for slot in range(0, TILE, LANES):
            z = load(standardised, column, slot)
            square = z * z
            store(square, standardised, column, slot)
            store(square * load(unit_values, _NOISE, slot), weighted, column, slot)
    add_products(weighted, standardised, True, variances)


@kernel
def _add_curvature_sums(
    x: Matrix, residuals: Floats, probes: Probes, queue: ArmQueue, sums: CurvatureSums, scratch: _Scratch
) -> None:
    covariates = scratch.tile[1:]  # without the intercept
    factors = scratch.tile[0 if len(probes.square_constants) else 1 :]
    while True:
        arm, size = next_arm_rows(queue, scratch.rows)
        if not size:
            break
        load_tile(x, scratch.rows, size, probes.center, scratch.tile)
        _load_residuals(residuals, probes.floors[arm], scratch)
        # The order matters, since the tile is changed in place to keep it in cache.
        _load_imbalance_probes(probes, arm, scratch)
        _add_imbalance_probes(arm, sums, scratch)
        _standardise(probes.means[arm], probes.scales[arm], covariates)
        _add_bend_probes(covariates, scratch.unit_values, sums.bend_scores[arm], sums.bend_variances[arm])
        _add_product_probes(
            factors, scratch.unit_values, scratch.weighted, sums.product_scores[arm], sums.product_variances[arm]
        )
