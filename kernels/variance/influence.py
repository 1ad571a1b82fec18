"""The sums of the weighting estimators and of their sandwich variance."""

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutFloats, OutLongs, OutMatrix, kernel
from fastmatch_kernels.rows.tiles import TILE, add_products, combine, load_tile, mirror, next_rows, tiles
from fastmatch_kernels.simd import LANES, fma, gather, load, splat, store, where_equal


@kernel
def _pulls(
    arm: Ints, weights: Floats, outcome: Floats, levels: Floats, scales: Floats, pull: OutFloats, sums: OutFloats
) -> None:
    for row in range(len(arm)):
        own = np.uint32(arm[row])
        pull[row] = value = weights[row] * (outcome[row] - levels[own]) * scales[own]
        sums[own] += value


def pulls(arm: Array, weights: Array, outcome: Array, levels: Array, scales: Array) -> tuple[Array, Array]:
    """Each unit's weight · (outcome − its arm's level) · its arm's scale, and each arm's sum of those."""
    pull, sums = np.empty(len(arm)), np.zeros(len(levels))
    _pulls(arm, weights, outcome, levels, scales, pull, sums)
    return pull, sums


@kernel
def _corrected(
    arm: Ints, weights: Floats, outcome: Floats, fitted: Matrix, tilt: Floats, reference: int,
    pull: OutFloats, direct: OutFloats, sums: OutFloats,
) -> None:  # fmt: skip
    for row in range(len(arm)):
        own = np.uint32(arm[row])
        residual = outcome[row] - fitted[row, own]
        pull[row] = value = weights[row] * residual
        direct[row] = value + tilt[row] * residual
        sums[own] += value
        if reference < 0 or own == reference:
            for other in range(len(sums)):
                sums[other] += fitted[row, other]


def corrected_pulls(
    arm: Array, weights: Array, outcome: Array, fitted: Array, tilt: Array, reference: int
) -> tuple[Array, Array, Array]:
    """With e a unit's residual: weight · e, (weight + tilt) · e, and each arm's sum of the first plus its fitted
    values over the targets. With `reference` −1, every unit is a target."""
    pull, direct, sums = np.empty(len(arm)), np.empty(len(arm)), np.zeros(fitted.shape[1])
    _corrected(arm, weights, outcome, fitted, tilt, reference, pull, direct, sums)
    return pull, direct, sums


@kernel
def _gram(
    x: Matrix, arm: Ints, scores: Matrix, fitted: Matrix, direct: Floats, center: Floats, directions: Matrix,
    means: Floats, reference: int, gram: OutMatrix,
    tile: OutMatrix, along: OutMatrix, influence: OutMatrix, spare: OutMatrix, rows: OutLongs,
) -> None:  # fmt: skip
    arms, zero, one = len(means), splat(0.0), splat(1.0)
    free = len(directions) // arms
    for start in range(0, len(x), TILE):
        load_tile(x, rows, next_rows(start, len(x), rows), center, tile)
        combine(directions, tile, along)
        for slot in range(TILE):
            spare[0, slot], spare[1, slot] = arm[rows[slot]], direct[rows[slot]]
        for at in range(0, TILE, LANES):
            chosen, own, real = load(rows, at), load(spare, 0, at), load(tile, 0, at)
            target = real if reference < 0 else where_equal(own, splat(float(reference)), real, zero)
            for mean in range(arms):
                value = where_equal(own, splat(float(mean)), load(spare, 1, at) * real, zero)
                if fitted.shape[1]:
                    value = fma(target, gather(fitted, chosen, mean) - splat(means[mean]), value)
                store(value, influence, mean, at)
            for other in range(free):
                surprise = where_equal(own, splat(other + 1.0), one, zero) - gather(scores, chosen, other + 1)
                for mean in range(arms):
                    value = fma(surprise, load(along, mean * free + other, at), load(influence, mean, at))
                    store(value, influence, mean, at)
        add_products(influence, influence, True, gram)
    mirror(gram)


def influence_gram(
    x: Array, arm: Array, scores: Array, fitted: Array, direct: Array,
    center: Array, directions: Array, means: Array, reference: int,
) -> Array:  # fmt: skip
    """Σ ψψ′. A unit's ψ(w) adds `direct` if it is in arm w, `fitted` − `means` if it is a target (unless `fitted` has
    no columns), and its log-likelihood gradient · directions[w]. With `reference` −1, every unit is a target."""
    arms, free, terms = directions.shape
    gram, scratch = np.zeros((arms, arms)), tiles(terms, arms * free, arms, 2)
    _gram(x, arm, scores, fitted, direct, center, directions.reshape(-1, terms), means, reference, gram, *scratch)
    return gram
