"""What one node learns from one feature: a constant, a line, and a step or a bend at one knot.

The node sees only the feature's *histogram*: for each bin, the sum g of its rows' gradients and the sum h of their
curvatures. The bin's value x is the feature's standardised mean in it. All sums below run over the bins. The fit is
the Newton step of `fastmatch/learners/booster.py`, which is least squares of g / h with the weights h.

**The constant and the line.** Let u = x − Σ h x / Σ h, which is orthogonal to the constant. With a ridge penalty λ,

    level = Σ g / Σ h,    scatter = Σ h u² + λ,    slope = Σ g u / scatter.

They leave the gradients e = g − h (level + slope · u).

**The knot.** At a knot k, the *shape* s is 0 up to k. Above k it is 1 for a step, or x − x(k) for a bend. Only the
part of s that the constant and the line cannot fit adds anything. By the usual partial regression,

    score = Σ e s,    information = Σ h s² − (Σ h s)² / Σ h − (Σ h s u)² / scatter + λ.

The shape's coefficient is score / information, and the gain of the line and the shape together is

    slope² · scatter + score² / information.

The constant's gain is left out, as it is the same for every feature. Since s is 0 up to the knot, every sum that
involves it follows from five running sums over the bins above. So one pass downwards tries both shapes at every knot.

**Shrinkage.** Each of the three terms has a score and an information, and under pure noise score² / information is
about the noise variance φ times a χ² on one degree of freedom. Its coefficient is multiplied by

    max(0, 1 − EVIDENCE · φ · information / score²).

Constants that are "in rows" are multiplied by `row_curvature`, the mean curvature of one row. So they mean the same
whatever the link and the scale of the weights.
"""

from typing import NamedTuple

from fastmatch_kernels.jit import Floats, Matrix, OutFloats, helper

GRADIENT, CURVATURE = range(2)  # the columns of a histogram

# The penalty λ, in rows. It steadies the coefficient of a shape that few rows inform, and is lost among many.
RIDGE_ROWS = 2.0

# The least curvature on each side of a knot, in rows. Less lets a node chase single outliers. More hides the tails.
LEAST_SIDE_ROWS = 5.0

# A term is dropped unless its χ² exceeds this, that is, unless it is two standard errors from zero. A higher bar lets
# less noise in, and leaves weak signals unfitted.
EVIDENCE = 4.0

# A gain must beat another by this factor, so that rounding, and with it a column's units, cannot decide.
CLEARLY_MORE = 1 + 1e-9

NO_KNOT = -1
_INFINITE_SCATTER = 1e300  # which makes the slope zero
_TINY = 1e-300


class Line(NamedTuple):
    curvature: float  # Σ h
    level: float
    center: float  # the weighted mean of the bins' values
    scatter: float
    slope: float


class Split(NamedTuple):
    gain: float
    knot: int  # the last bin at which the shape is zero
    is_bend: bool  # or else a step


class Scales(NamedTuple):
    """The two scales of a tree's training rows, against which its nodes judge size."""

    row_curvature: float  # the mean of h
    noise: float  # φ


@helper
def _fit_line(histogram: Matrix, values: Floats, row_curvature: float) -> Line:
    """Fit the constant and the line. A feature with two bins gets no line, because a step says the same."""
    sum_g = sum_gx = sum_h = sum_hx = sum_hxx = 0.0
    for number in range(len(histogram)):
        g = histogram[number, GRADIENT]
        h = histogram[number, CURVATURE]
        x = values[number]
        sum_g += g
        sum_gx += g * x
        sum_h += h
        sum_hx += h * x
        sum_hxx += h * x * x
    if not sum_h > 0:
        return Line(curvature=0.0, level=0.0, center=0.0, scatter=1.0, slope=0.0)
    center = sum_hx / sum_h
    scatter = sum_hxx - sum_hx * center + RIDGE_ROWS * row_curvature if len(histogram) > 2 else _INFINITE_SCATTER
    slope = (sum_gx - sum_g * center) / scatter
    return Line(curvature=sum_h, level=sum_g / sum_h, center=center, scatter=scatter, slope=slope)


@helper
def best_split(histogram: Matrix, values: Floats, row_curvature: float) -> Split:
    """Find the knot and the shape that gain most. The gain is 0 if no knot has enough rows on both sides."""
    line = _fit_line(histogram, values, row_curvature)
    per_curvature = 1 / max(line.curvature, _TINY)
    per_scatter = 1 / line.scatter
    ridge = RIDGE_ROWS * row_curvature
    least_side = LEAST_SIDE_ROWS * row_curvature

    best_gain = 0.0
    best_knot = NO_KNOT
    is_bend = False
    sum_h = sum_hu = sum_huu = sum_e = sum_eu = 0.0  # over the bins above the knot
    for knot in range(len(histogram) - 2, -1, -1):
        u = values[knot + 1] - line.center
        h = histogram[knot + 1, CURVATURE]
        e = histogram[knot + 1, GRADIENT] - h * (line.level + line.slope * u)
        sum_h += h
        sum_hu += h * u
        sum_huu += h * u * u
        sum_e += e
        sum_eu += e * u
        if sum_h < least_side or line.curvature - sum_h < least_side:
            continue

        # A step: s = 1 above the knot. Gains are compared without dividing, which is slow and seldom needed.
        information = sum_h - sum_h * sum_h * per_curvature - sum_hu * sum_hu * per_scatter + ridge
        if sum_e * sum_e > best_gain * information * CLEARLY_MORE:
            best_gain = sum_e * sum_e / information
            best_knot = knot
            is_bend = False

        # A bend: s = u − corner above the knot.
        corner = values[knot] - line.center
        sum_hs = sum_hu - corner * sum_h
        sum_hsu = sum_huu - corner * sum_hu
        sum_hss = sum_hsu - corner * sum_hs
        score = sum_eu - corner * sum_e
        information = sum_hss - sum_hs * sum_hs * per_curvature - sum_hsu * sum_hsu * per_scatter + ridge
        if len(histogram) > 2 and score * score > best_gain * information * CLEARLY_MORE:
            best_gain = score * score / information
            best_knot = knot
            is_bend = True

    gain = 0.0 if best_knot == NO_KNOT else line.slope * line.slope * line.scatter + best_gain
    return Split(gain=gain, knot=best_knot, is_bend=is_bend)


@helper
def _shrunken_coefficient(score: float, information: float, noise: float) -> float:
    """Give score / information, shrunk by its evidence."""
    excess = score * score - EVIDENCE * noise * information
    return excess / (score * information) if excess > 0 else 0.0


@helper
def fill_table(histogram: Matrix, values: Floats, split: Split, scales: Scales, table: OutFloats) -> None:
    """Write the node's shrunken fit for each bin. It stays level beyond the bins in which the node has rows."""
    line = _fit_line(histogram, values, scales.row_curvature)
    ridge = RIDGE_ROWS * scales.row_curvature

    sum_hs = sum_hsu = sum_hss = score = 0.0
    lowest_seen = len(histogram)
    highest_seen = 0
    for number in range(len(histogram)):
        shape = 0.0
        if number > split.knot:
            shape = values[number] - values[split.knot] if split.is_bend else 1.0
        table[number] = shape  # kept here until its coefficient is known
        u = values[number] - line.center
        h = histogram[number, CURVATURE]
        sum_hs += h * shape
        sum_hsu += h * shape * u
        sum_hss += h * shape * shape
        score += (histogram[number, GRADIENT] - h * (line.level + line.slope * u)) * shape
        if h > 0:
            lowest_seen = min(lowest_seen, number)
            highest_seen = number

    # The shape's coefficient is that of its orthogonal part, so its projections come off the constant and the slope.
    information = sum_hss - sum_hs * sum_hs / line.curvature - sum_hsu * sum_hsu / line.scatter + ridge
    shape_coefficient = _shrunken_coefficient(score, information, scales.noise)
    constant = _shrunken_coefficient(line.level * line.curvature, line.curvature + ridge, scales.noise)
    constant -= shape_coefficient * sum_hs / line.curvature
    slope = 0.0
    if len(histogram) > 2:
        slope = _shrunken_coefficient(line.slope * line.scatter, line.scatter, scales.noise)
        slope -= shape_coefficient * sum_hsu / line.scatter

    for number in range(lowest_seen, highest_seen + 1):
        table[number] = constant + slope * (values[number] - line.center) + shape_coefficient * table[number]
    for number in range(len(histogram)):
        table[number] = table[min(max(number, lowest_seen), highest_seen)]
