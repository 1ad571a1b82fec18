"""Finds, from the arms' moments alone, the values that are the sum of the other rows, as in a spreadsheet's last row.

Such a value is its column's maximum M, and makes Σ x = 2 M. The other rows' effective number is their sum squared over
their sum of squares, M² / (Σ x² − M²), and that exceeds k if Σ x² < (1 + 1 / k) M².
"""

from fastmatch_kernels.jit import Cube, Floats, Matrix, OutIntMatrix, helper, kernel

# A total may differ from the sum of its rows by this share, as when it was rounded for print.
_TOLERANCE = 1e-6
# The rows under a total must count as more than this many equal ones, since a few rows can add up to another by chance.
_FEWEST_SUMMED_ROWS = 8


@helper
def _sum_and_squares(gram: Matrix, column: int, center: float) -> tuple[float, float]:
    """A Gram matrix is about the center c, so Σ x = Σ (x − c) + n c, and Σ x² = Σ (x − c)² + (2 Σ x − n c) c."""
    total = gram[0, column + 1] + gram[0, 0] * center
    return total, gram[column + 1, column + 1] + (2 * total - gram[0, 0] * center) * center


@helper
def _is_total(maximum: float, total: float, squares: float) -> bool:
    is_half_the_sum = 2 * maximum - _TOLERANCE * maximum < total < 2 * maximum + _TOLERANCE * maximum
    return is_half_the_sum and squares < (1 + 1 / _FEWEST_SUMMED_ROWS) * maximum * maximum


@kernel
def mark_totals(grams: Cube, high: Matrix, center: Floats, is_total: OutIntMatrix) -> int:
    """Mark, by arm and column, the maxima that are the total of their arm or of the whole cohort, and count them.

    `high` has each arm's maximum of x − center.
    """
    count = 0
    for column in range(len(center)):
        cohort_total = cohort_squares = 0.0
        for arm in range(len(grams)):
            total, squares = _sum_and_squares(grams[arm], column, center[column])
            cohort_total += total
            cohort_squares += squares
        for arm in range(len(grams)):
            maximum = high[arm, column] + center[column]
            total, squares = _sum_and_squares(grams[arm], column, center[column])
            is_total[arm, column] = _is_total(maximum, total, squares) or _is_total(
                maximum, cohort_total, cohort_squares
            )
            count += is_total[arm, column]
    return count
