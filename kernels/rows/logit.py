"""The multinomial logit over one block of rows: its likelihood with two derivatives, and its logit scores.

Arm k has the linear predictor ηₖ = βₖ′d, and the probability rₖ = exp ηₖ / Σ exp η. The first arm's η is zero, and the
others are called free. With s a unit's weight and w its arm,

    the log-likelihood is   Σ s (η_w − log Σ exp η),
    its gradient in βₖ is   Σ s ([w = k] − rₖ) d,
    and the information for βⱼ and βₖ is   Σ s rⱼ ([j = k] − rₖ) dd′.

A unit's largest η is taken off all of them first. That changes no probability, and keeps exp from overflowing.
"""

import math
from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutCube, OutLongs, OutMatrix, helper, kernel
from fastmatch_kernels.rows.tiles import TILE, add_products, combine, load_tile, mirror, next_rows, scale_tile, tiles
from fastmatch_kernels.simd import LANES, exp, fma, load, log, maximum, minimum, splat, store, total, where_equal

# Smaller probabilities change no sum, and their products would be slow subnormal numbers.
_LOWEST_LOG = -200.0

# The rows of the tile of unit values, for the likelihood and for the scores. Both start with the largest η.
_LIKELIHOOD_VALUES = 5
_LARGEST, _ARM, _WEIGHT, _ODDS_TOTAL, _CURVATURE = range(_LIKELIHOOD_VALUES)
_SCORE_VALUES = 4
_RUNNER_UP, _RUNNER_UP_ODDS, _TRAILING_ODDS = range(1, _SCORE_VALUES)


class _LikelihoodScratch(NamedTuple):
    tile: OutMatrix
    weighted: OutMatrix  # the tile times each unit's part in one block of the information
    predictors: OutMatrix  # a row for each free arm: η, and then s ([w = k] − r)
    probabilities: OutMatrix  # a row for each free arm: exp(η − the largest η), and then r
    unit_values: OutMatrix
    rows: OutLongs


def logit_sums(
    x: Array, arm: Array, weights: Array, center: Array, coefficients: Array, information_stride: int
) -> tuple[float, Array, Array]:
    """The log-likelihood, its gradient, and the information's blocks for the pairs of free arms j ≤ k.

    `coefficients` and the gradient are free arms × terms. Empty `weights` are all one. The information is exact if
    its stride is 1, and left out if that is 0. With a longer stride it is scaled up from one tile in so many.
    """
    free_arms, term_count = coefficients.shape
    block_count = math.comb(free_arms + 1, 2) if information_stride else 0
    gradient = np.zeros((free_arms, term_count))
    information = np.zeros((block_count, term_count, term_count))
    scratch = _LikelihoodScratch._make(tiles(term_count, term_count, free_arms, free_arms, _LIKELIHOOD_VALUES))
    log_likelihood = _add_logit_sums(
        x, arm, weights, center, coefficients, information_stride, gradient, information, scratch
    )
    return log_likelihood, gradient, information


@helper
def _load_arms_and_weights(arm: Ints, weights: Floats, scratch: _LikelihoodScratch) -> None:
    """Put a tile's arms and weights among the unit values. A slot that holds no unit gets the weight zero."""
    for slot in range(0, TILE, LANES):
        store(load(scratch.tile, 0, slot), scratch.unit_values, _WEIGHT, slot)
    for slot in range(len(weights)):
        scratch.unit_values[_WEIGHT, slot] = weights[slot]
    for slot in range(len(arm)):
        scratch.unit_values[_ARM, slot] = arm[slot]


@helper
def _exponentiate(predictors: Matrix, odds: OutMatrix, unit_values: OutMatrix) -> None:
    """Find each unit's largest η, each free arm's odds exp(η − largest), and the total of all arms' odds."""
    zero = splat(0.0)
    lowest_log = splat(_LOWEST_LOG)
    for slot in range(0, TILE, LANES):
        largest = zero
        for free_arm in range(len(predictors)):
            largest = maximum(largest, load(predictors, free_arm, slot))
        store(largest, unit_values, _LARGEST, slot)
        first_arm_odds = exp(maximum(zero - largest, lowest_log))
        store(first_arm_odds, unit_values, _ODDS_TOTAL, slot)
    for free_arm in range(len(predictors)):
        for slot in range(0, TILE, LANES):
            arm_odds = exp(maximum(load(predictors, free_arm, slot) - load(unit_values, _LARGEST, slot), lowest_log))
            store(arm_odds, odds, free_arm, slot)
            store(load(unit_values, _ODDS_TOTAL, slot) + arm_odds, unit_values, _ODDS_TOTAL, slot)


@helper
def _likelihood_and_residuals(is_weighted: bool, scratch: _LikelihoodScratch) -> float:
    """Give the tile's log-likelihood. Turn its odds into probabilities, and its predictors into weighted residuals."""
    predictors = scratch.predictors
    probabilities = scratch.probabilities
    unit_values = scratch.unit_values
    zero = splat(0.0)
    one = splat(1.0)
    log_likelihood = zero
    # Without weights, the sum of the totals' logarithms is the logarithm of their product, which is much cheaper. Each
    # total is between 1 and the number of arms, so a lane's product stays finite.
    product_of_totals = one
    for slot in range(0, TILE, LANES):
        weight = load(unit_values, _WEIGHT, slot)
        odds_total = load(unit_values, _ODDS_TOTAL, slot)
        if is_weighted:
            log_likelihood = log_likelihood - weight * log(odds_total)
        else:
            holds_unit = load(scratch.tile, 0, slot)
            product_of_totals = product_of_totals * where_equal(holds_unit, one, odds_total, one)
        unit_arm = load(unit_values, _ARM, slot)
        reciprocal_total = one / odds_total
        own_arm_predictor = zero
        for free_arm in range(len(predictors)):
            probability = load(probabilities, free_arm, slot) * reciprocal_total
            is_own_arm = where_equal(unit_arm, splat(free_arm + 1.0), one, zero)
            own_arm_predictor = fma(is_own_arm, load(predictors, free_arm, slot), own_arm_predictor)
            store(probability, probabilities, free_arm, slot)
            store((is_own_arm - probability) * weight, predictors, free_arm, slot)
        log_likelihood = log_likelihood + (own_arm_predictor - load(unit_values, _LARGEST, slot)) * weight
    return total(log_likelihood - log(product_of_totals))


@helper
def _add_information(multiple: float, information: OutCube, scratch: _LikelihoodScratch) -> None:
    """Add a multiple of the tile's part to the upper triangle of each block."""
    probabilities = scratch.probabilities
    unit_values = scratch.unit_values
    block = 0
    for j in range(len(probabilities)):
        for k in range(j, len(probabilities)):
            is_same_arm = splat(1.0 if j == k else 0.0)
            for slot in range(0, TILE, LANES):
                curvature = load(probabilities, j, slot) * (is_same_arm - load(probabilities, k, slot))
                store(curvature * load(unit_values, _WEIGHT, slot) * splat(multiple), unit_values, _CURVATURE, slot)
            scale_tile(scratch.tile, unit_values[_CURVATURE], scratch.weighted)
            add_products(scratch.weighted, scratch.tile, True, information[block])
            block += 1


@kernel
def _add_logit_sums(
    x: Matrix,
    arm: Ints,
    weights: Floats,
    center: Floats,
    coefficients: Matrix,
    information_stride: int,
    gradient: OutMatrix,
    information: OutCube,
    scratch: _LikelihoodScratch,
) -> float:
    tile = scratch.tile
    rows = scratch.rows
    is_weighted = len(weights) > 0
    log_likelihood = 0.0
    for start in range(0, len(x), TILE):
        size = next_rows(start, len(x), rows)
        load_tile(x, rows, size, center, tile)
        combine(coefficients, tile, scratch.predictors)
        _load_arms_and_weights(arm[start : start + size], weights[start : start + size], scratch)
        _exponentiate(scratch.predictors, scratch.probabilities, scratch.unit_values)
        log_likelihood += _likelihood_and_residuals(is_weighted, scratch)
        add_products(scratch.predictors, tile, False, gradient)
        if information_stride and start % (information_stride * TILE) == 0:
            rows_stood_for = min(information_stride * TILE, len(x) - start)
            _add_information(rows_stood_for / size, information, scratch)
    for block in range(len(information)):
        mirror(information[block])
    return log_likelihood


class _ScoreScratch(NamedTuple):
    tile: OutMatrix
    predictors: OutMatrix  # a row for each arm: η
    odds: OutMatrix  # a row for each arm: its odds against the runner-up, and then its logit score
    unit_values: OutMatrix
    rows: OutLongs


def logit_scores(x: Array, out: Array, center: Array, coefficients: Array) -> None:
    """out = log(r / (1 − r)), as units × arms. Here `coefficients` has a row for the first arm too.

    An arm's score is its η less the log of Σ exp η over the other arms. For a unit's favourite arm, 1 − r can round to
    zero. So odds are taken against the runner-up: let o = exp(η − the runner-up's η), and let T be Σ o over all arms
    but the favourite, which is at least one. Then

        the favourite's score is   η − the runner-up's η − log T,
        and any other arm's is     η − the favourite's η − log(1 + (T − o) · exp(runner-up's η − favourite's η)).

    Both stay finite however far ahead the favourite is.
    """
    arm_count, term_count = coefficients.shape
    scratch = _ScoreScratch._make(tiles(term_count, arm_count, arm_count, _SCORE_VALUES))
    _fill_logit_scores(x, center, coefficients, out, scratch)


@helper
def _find_two_largest(predictors: Matrix, unit_values: OutMatrix) -> None:
    """Find each unit's η of the favourite and of the runner-up, and the runner-up's odds against the favourite."""
    for slot in range(0, TILE, LANES):
        largest = runner_up = splat(-np.inf)
        for arm in range(len(predictors)):
            predictor = load(predictors, arm, slot)
            runner_up = maximum(runner_up, minimum(largest, predictor))
            largest = maximum(largest, predictor)
        store(largest, unit_values, _LARGEST, slot)
        store(runner_up, unit_values, _RUNNER_UP, slot)
        store(exp(maximum(runner_up - largest, splat(_LOWEST_LOG))), unit_values, _RUNNER_UP_ODDS, slot)


@helper
def _odds_against_runner_up(predictors: Matrix, odds: OutMatrix, unit_values: OutMatrix) -> None:
    """Find each o, and T. The favourite's o is cut to one, so T starts at −1 to leave it out."""
    for slot in range(0, TILE, LANES):
        store(splat(-1.0), unit_values, _TRAILING_ODDS, slot)
    for arm in range(len(predictors)):
        for slot in range(0, TILE, LANES):
            log_odds = minimum(load(predictors, arm, slot) - load(unit_values, _RUNNER_UP, slot), splat(0.0))
            arm_odds = exp(maximum(log_odds, splat(_LOWEST_LOG)))
            store(arm_odds, odds, arm, slot)
            store(load(unit_values, _TRAILING_ODDS, slot) + arm_odds, unit_values, _TRAILING_ODDS, slot)


@kernel
def _fill_logit_scores(x: Matrix, center: Floats, coefficients: Matrix, out: OutMatrix, scratch: _ScoreScratch) -> None:
    predictors = scratch.predictors
    odds = scratch.odds
    unit_values = scratch.unit_values
    for start in range(0, len(x), TILE):
        size = next_rows(start, len(x), scratch.rows)
        load_tile(x, scratch.rows, size, center, scratch.tile)
        combine(coefficients, scratch.tile, predictors)
        _find_two_largest(predictors, unit_values)
        _odds_against_runner_up(predictors, odds, unit_values)
        for arm in range(len(coefficients)):
            for slot in range(0, TILE, LANES):
                predictor = load(predictors, arm, slot)
                largest = load(unit_values, _LARGEST, slot)
                trailing_odds = load(unit_values, _TRAILING_ODDS, slot)
                odds_if_trailing = fma(
                    load(unit_values, _RUNNER_UP_ODDS, slot), trailing_odds - load(odds, arm, slot), splat(1.0)
                )
                # The best of the other arms, and all the other arms' odds against that one.
                best_rival = where_equal(predictor, largest, load(unit_values, _RUNNER_UP, slot), largest)
                rivals_odds = where_equal(predictor, largest, trailing_odds, odds_if_trailing)
                store(predictor - best_rival - log(rivals_odds), odds, arm, slot)
            for slot in range(size):
                out[start + slot, arm] = odds[arm, slot]
