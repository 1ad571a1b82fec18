"""Each unit's contribution φ to each subgroup's mean in each arm, over one block of rows."""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Floats, Ints, Matrix, OutLongs, OutMatrix, kernel
from fastmatch_kernels.rows.tiles import TILE, add_products, combine, load_tile, mirror, next_rows, tiles
from fastmatch_kernels.simd import LANES, fma, gather, load, splat, store, where_equal


class Units(NamedTuple):
    """φ(g, w) adds direct[g] for a unit of arm w, and target · (fitted[w] − levels[g, w]) for one of subgroup g."""

    arm: Array
    group: Array  # empty for one subgroup
    target: Array
    fitted: Array  # with no columns, the second part is left out
    direct: Array
    scores: Array
    sampling: Array  # scales the log-likelihood gradient, if not empty


@kernel
def _gram(
    x: Matrix, arm: Ints, group: Ints, target: Floats, fitted: Matrix, direct: Matrix, scores: Matrix, sampling: Floats,
    out: OutMatrix, center: Floats, directions: Matrix, levels: Matrix, gram: OutMatrix,
    tile: OutMatrix, along: OutMatrix, influence: OutMatrix, spare: OutMatrix, rows: OutLongs,
) -> None:  # fmt: skip
    (groups, arms), zero, one = levels.shape, splat(0.0), splat(1.0)
    free = len(directions) // levels.size
    for start in range(0, len(x), TILE):
        size = next_rows(start, len(x), rows)
        load_tile(x, rows, size, center, tile)
        combine(directions, tile, along)
        for slot in range(TILE):
            row = np.uint64(rows[slot])
            spare[0, slot], spare[1, slot] = arm[row], group[row] if len(group) else 0
            spare[2, slot], spare[3, slot] = target[row], sampling[row] if len(sampling) else 1.0
        for at in range(0, TILE, LANES):
            chosen, own, real = load(rows, at), load(spare, 0, at), load(tile, 0, at)
            for level in range(groups):
                pull = gather(direct, chosen, level) * real
                aim = where_equal(load(spare, 1, at), splat(float(level)), load(spare, 2, at) * real, zero)
                for mean in range(arms):
                    value = where_equal(own, splat(float(mean)), pull, zero)
                    if fitted.shape[1]:
                        value = fma(aim, gather(fitted, chosen, mean) - splat(levels[level, mean]), value)
                    store(value, influence, level * arms + mean, at)
            for other in range(free):
                surprise = where_equal(own, splat(other + 1.0), one, zero) - gather(scores, chosen, other + 1)
                surprise = surprise * load(spare, 3, at)
                for mean in range(levels.size):
                    value = fma(surprise, load(along, mean * free + other, at), load(influence, mean, at))
                    store(value, influence, mean, at)
        if out.shape[1]:
            for slot in range(size):
                for mean in range(levels.size):
                    out[start + slot, mean] = influence[mean, slot]
        else:
            add_products(influence, influence, True, gram)
    mirror(gram)


def influence_gram(x: Array, *rest: Array) -> Array:
    """Takes the fields of `Units`, then out, center, directions and levels. Returns Σ φφ′, or fills `out` with φ.

    φ(g, w) also adds the unit's log-likelihood gradient · directions[g, w], which are free arms × terms.
    """
    *per_row, center, directions, levels = rest
    free, terms = directions.shape[-2:]
    gram, scratch = np.zeros((levels.size, levels.size)), tiles(terms, levels.size * free, levels.size, 4)
    _gram(x, *per_row, center, directions.reshape(-1, terms), levels, gram, *scratch)  # type: ignore[call-arg]
    return gram
