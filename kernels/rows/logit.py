"""The multinomial logit over one block of rows. The first arm's linear predictor is zero."""

import math

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutCube, OutLongs, OutMatrix, kernel
from fastmatch_kernels.rows.tiles import TILE, add_products, combine, load_tile, mirror, next_rows, scale_tile, tiles
from fastmatch_kernels.simd import LANES, exp, fma, load, log, maximum, minimum, splat, store, total, where_equal

# Smaller probabilities change no sum, and their products would be slow subnormal numbers.
_LOWEST_LOG = -200.0


@kernel
def _sums(
    x: Matrix, arm: Ints, weights: Floats, center: Floats, coefficients: Matrix,
    gradient: OutMatrix, information: OutCube,
    tile: OutMatrix, weighted: OutMatrix, predictor: OutMatrix, chance: OutMatrix, spare: OutMatrix, rows: OutLongs,
) -> float:  # fmt: skip
    free = len(coefficients)
    zero, one, lowest = splat(0.0), splat(1.0), splat(_LOWEST_LOG)
    likelihood = 0.0
    for start in range(0, len(x), TILE):
        load_tile(x, rows, next_rows(start, len(x), rows), center, tile)
        combine(coefficients, tile, predictor)
        for slot in range(TILE):
            spare[0, slot] = arm[rows[slot]] - 1.0
            spare[3, slot] = weights[rows[slot]] * tile[0, slot] if len(weights) else 1.0
        for at in range(0, TILE, LANES):
            top = zero
            for other in range(free):
                top = maximum(top, load(predictor, other, at))
            store(top, spare, 1, at)
            store(exp(maximum(zero - top, lowest)), spare, 2, at)
        for other in range(free):
            for at in range(0, TILE, LANES):
                odds = exp(maximum(load(predictor, other, at) - load(spare, 1, at), lowest))
                store(odds, chance, other, at)
                store(load(spare, 2, at) + odds, spare, 2, at)
        # Each sum is between 1 and the number of arms, so a lane's product stays finite and needs one logarithm.
        observed, product = zero, one
        for at in range(0, TILE, LANES):
            own, real, summed = load(spare, 0, at), load(tile, 0, at), load(spare, 2, at)
            share, taken, weight = one / summed, zero, load(spare, 3, at)
            if len(weights):
                observed = observed - weight * log(summed)
            else:
                product = product * where_equal(real, one, summed, one)
            for other in range(free):
                probability = load(chance, other, at) * share
                received = where_equal(own, splat(float(other)), one, zero)
                taken = fma(received, load(predictor, other, at), taken)
                store(probability, chance, other, at)
                store((received - probability) * weight, predictor, other, at)
            observed = observed + (taken - load(spare, 1, at)) * weight
        likelihood += total(observed - log(product))
        add_products(predictor, tile, False, gradient)
        pair = 0
        for first in range(free if len(information) else 0):
            for second in range(first, free):
                same = splat(1.0 if first == second else 0.0)
                for at in range(0, TILE, LANES):
                    curvature = load(chance, first, at) * (same - load(chance, second, at))
                    store(curvature * load(spare, 3, at), spare, 0, at)
                scale_tile(tile, spare[0], weighted)
                add_products(weighted, tile, True, information[pair])
                pair += 1
    for pair in range(len(information)):
        mirror(information[pair])
    return likelihood


def logit_sums(
    x: Array, arm: Array, weights: Array, center: Array, coefficients: Array, with_information: bool
) -> tuple[float, Array, Array]:
    """The log-likelihood, its gradient, and the information's blocks for pairs of arms j ≤ k after the first.

    Empty `weights` are all one.
    """
    free, terms = coefficients.shape
    gradient = np.zeros((free, terms))
    information = np.zeros((math.comb(free + 1, 2) if with_information else 0, terms, terms))
    likelihood = _sums(
        x, arm, weights, center, coefficients, gradient, information, *tiles(terms, terms, free, free, 4)
    )
    return likelihood, gradient, information


@kernel
def _scores(
    x: Matrix, center: Floats, coefficients: Matrix, out: OutMatrix,
    tile: OutMatrix, predictor: OutMatrix, odds: OutMatrix, spare: OutMatrix, rows: OutLongs,
) -> None:  # fmt: skip
    # Odds are taken against the runner-up, so that the favourite's score stays finite however far ahead it is.
    arms = len(coefficients)
    zero, one, lowest = splat(0.0), splat(1.0), splat(_LOWEST_LOG)
    for start in range(0, len(x), TILE):
        size = next_rows(start, len(x), rows)
        load_tile(x, rows, size, center, tile)
        combine(coefficients, tile, predictor)
        for at in range(0, TILE, LANES):
            top = second = splat(-np.inf)
            for arm in range(arms):
                value = load(predictor, arm, at)
                second = maximum(second, minimum(top, value))
                top = maximum(top, value)
            store(top, spare, 0, at)
            store(second, spare, 1, at)
            store(exp(maximum(second - top, lowest)), spare, 2, at)
            store(zero - one, spare, 3, at)
        for arm in range(arms):
            for at in range(0, TILE, LANES):
                value = exp(maximum(minimum(load(predictor, arm, at) - load(spare, 1, at), zero), lowest))
                store(value, odds, arm, at)
                store(load(spare, 3, at) + value, spare, 3, at)
        for arm in range(arms):
            for at in range(0, TILE, LANES):
                value, top, trailing = load(predictor, arm, at), load(spare, 0, at), load(spare, 3, at)
                rest = where_equal(value, top, trailing, fma(load(spare, 2, at), trailing - load(odds, arm, at), one))
                store(value - where_equal(value, top, load(spare, 1, at), top) - log(rest), odds, arm, at)
            for slot in range(size):
                out[start + slot, arm] = odds[arm, slot]


def logit_scores(x: Array, out: Array, center: Array, coefficients: Array) -> None:
    """out = log(r / (1 − r)) for every arm. Here `coefficients` has a row for the first arm too."""
    arms, terms = coefficients.shape
    _scores(x, center, coefficients, out, *tiles(terms, arms, arms, 4))
