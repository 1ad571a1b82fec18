"""Linear functions of each unit's regressors d, over one block of rows. d is 1, then x − center."""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Cube, Floats, Ints, Matrix, OutFloats, OutLongs, OutMatrix, kernel
from fastmatch_kernels.rows.tiles import TILE, ArmQueue, combine, load_tile, next_arm_rows, next_rows, queue_arms, tiles

_NO_ARMS = np.empty(0, np.int32)
_NO_VALUES = np.empty(0)


class _Scratch(NamedTuple):
    tile: OutMatrix
    predictions: OutMatrix  # a row for each row of coefficients
    rows: OutLongs


def predict(x: Array, out: Array, center: Array, coefficients: Array) -> None:
    """out[i] = coefficients @ dᵢ."""
    scratch = _Scratch._make(tiles(x.shape[1] + 1, len(coefficients)))
    _predict(x, _NO_ARMS, center, coefficients, out, _NO_VALUES, scratch)


def predict_with_own_arm(
    x: Array, arm: Array, out: Array, own_arm_out: Array, center: Array, coefficients: Array
) -> None:
    """Two kinds of prediction from one reading of the rows.

    The first rows of `coefficients`, one for each column of `out`, apply to every unit as in `predict`. After them
    comes a row for each arm, and `own_arm_out[i]` gets the prediction by that of unit i's arm.
    """
    scratch = _Scratch._make(tiles(x.shape[1] + 1, len(coefficients)))
    _predict(x, arm, center, coefficients, out, own_arm_out, scratch)


def predict_in_subgroups(
    x: Array,
    arm: Array,
    group: Array,
    out: Array,
    own_arm_out: Array,
    center: Array,
    coefficients: Array,
    shifts: Array,
) -> None:
    """`predict_with_own_arm`, with `shifts[g]` added to the intercepts in subgroup g. `group` may be empty."""
    predict_with_own_arm(x, arm, out, own_arm_out, center, coefficients)
    if len(group):
        _add_shifts(arm, group, shifts, out, own_arm_out)


@kernel
def _add_shifts(arm: Ints, group: Ints, shifts: Matrix, out: OutMatrix, own_arm_out: OutFloats) -> None:
    for row in range(len(group)):
        row_shifts = shifts[np.uint32(group[row])]
        for column in range(out.shape[1]):
            out[row, column] += row_shifts[column]
        own_arm_out[row] += row_shifts[out.shape[1] + arm[row]]


@kernel
def _predict(
    x: Matrix,
    arm: Ints,
    center: Floats,
    coefficients: Matrix,
    out: OutMatrix,
    own_arm_out: OutFloats,
    scratch: _Scratch,
) -> None:
    predictions = scratch.predictions
    for start in range(0, len(x), TILE):
        size = next_rows(start, len(x), scratch.rows)
        load_tile(x, scratch.rows, size, center, scratch.tile)
        combine(coefficients, scratch.tile, predictions)
        for column in range(out.shape[1]):
            for slot in range(size):
                out[start + slot, column] = predictions[column, slot]
        if len(own_arm_out):
            for slot in range(size):
                own_arm_out[start + slot] = predictions[out.shape[1] + arm[start + slot], slot]


def add_arm_predictions(
    x: Array, arm: Array, scale: Array, base: Array, out: Array, center: Array, coefficients: Array
) -> None:
    """out[i] = base[i] + scale[i] · coefficients[arm[i]] @ dᵢ. An empty `scale` is all one."""
    arm_count, column_count, term_count = coefficients.shape
    scratch = _Scratch._make(tiles(term_count, column_count))
    _add_arm_predictions(x, scale, base, center, coefficients, out, queue_arms(arm, arm_count), scratch)


@kernel
def _add_arm_predictions(
    x: Matrix,
    scale: Floats,
    base: Matrix,
    center: Floats,
    coefficients: Cube,
    out: OutMatrix,
    queue: ArmQueue,
    scratch: _Scratch,
) -> None:
    while True:
        arm, size = next_arm_rows(queue, scratch.rows)
        if not size:
            break
        load_tile(x, scratch.rows, size, center, scratch.tile)
        combine(coefficients[arm], scratch.tile, scratch.predictions)
        for slot in range(size):
            row = np.uint64(scratch.rows[slot])
            factor = scale[row] if len(scale) else 1.0
            for column in range(out.shape[1]):
                out[row, column] = base[row, column] + factor * scratch.predictions[column, slot]


def own_arm_residuals(arm: Array, outcome: Array, fitted: Array) -> Array:
    """Each unit's outcome, less its fitted value in its own arm. `fitted` is units × arms."""
    residuals = np.empty(len(arm))
    _subtract_fitted(arm, outcome, fitted, residuals)
    return residuals


@kernel
def _subtract_fitted(arm: Ints, outcome: Floats, fitted: Matrix, residuals: OutFloats) -> None:
    for row in range(len(arm)):
        residuals[row] = outcome[row] - fitted[row, np.uint32(arm[row])]
