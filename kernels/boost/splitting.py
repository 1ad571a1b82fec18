"""What one node learns from one feature's histogram: a line in the feature, and a step or a bend at one knot.

Lines and bends fit a smooth surface in far fewer trees than steps alone. `sums` has a bin's gradient and curvature
in each row, and `values` its standardised mean. `unit` is one row's worth of curvature.
"""

from fastmatch_kernels.jit import Floats, Matrix, OutFloats, helper

RIDGE = 2.0  # rows' worth, against each coefficient
FEWEST = 5.0  # rows' worth, on each side of a knot
DOUBT = 4.0  # a part that gains less than this many noise variances is left out, and any other shrunk to match


@helper
def fit_line(sums: Matrix, values: Floats, unit: float) -> tuple[float, float, float, float, float]:
    """The total curvature, the mean gradient, the mean value, the values' penalised scatter, and the slope."""
    gradient = curvature = first = second = cross = 0.0
    for at in range(len(sums)):
        g, h, value = sums[at, 0], sums[at, 1], values[at]
        gradient, curvature, cross = gradient + g, curvature + h, cross + g * value
        first, second = first + h * value, second + h * value * value
    if not curvature > 0:
        return 0.0, 0.0, 0.0, 1.0, 0.0
    middle = first / curvature
    scatter = second - first * middle + RIDGE * unit if len(sums) > 2 else 1e300  # two bins have only a step
    return curvature, gradient / curvature, middle, scatter, (cross - gradient * middle) / scatter


@helper
def best_knot(sums: Matrix, values: Floats, unit: float) -> tuple[float, int, bool]:
    """The gain of the line and the knot together, the last bin below the knot (−1 if none will do), and if it bends."""
    curvature, level, middle, scatter, slope = fit_line(sums, values, unit)
    best, knot, bends = 0.0, -1, False
    per_total, per_scatter, ridge, fewest = 1 / max(curvature, 1e-300), 1 / scatter, RIDGE * unit, FEWEST * unit
    h = hu = huu = g = gu = 0.0
    for at in range(len(sums) - 1, 0, -1):
        u = values[at] - middle
        weight, left = sums[at, 1], sums[at, 0] - sums[at, 1] * (level + slope * u)
        h, hu, huu, g, gu = h + weight, hu + weight * u, huu + weight * u * u, g + left, gu + left * u
        if h < fewest or curvature - h < fewest:
            continue
        # Gains that differ only by rounding must not decide, or a column's scale would.
        size = h - h * h * per_total - hu * hu * per_scatter + ridge
        if g * g > best * size * (1 + 1e-9):
            best, knot, bends = g * g / size, at - 1, False
        corner = values[at - 1] - middle
        total, along, signal = hu - corner * h, huu - corner * hu, gu - corner * g
        size = along - corner * total - total * total * per_total - along * along * per_scatter + ridge
        if len(sums) > 2 and signal * signal > best * size * (1 + 1e-9):
            best, knot, bends = signal * signal / size, at - 1, True
    return (slope * slope * scatter + best if knot >= 0 else 0.0), knot, bends


@helper
def shrunk(signal: float, size: float, noise: float) -> float:
    excess = signal * signal - DOUBT * noise * size
    return excess / (signal * size) if excess > 0 else 0.0


@helper
def fill_table(sums: Matrix, values: Floats, knot: int, bends: bool, unit: float, noise: float, out: OutFloats) -> None:
    """The node's fitted value for each bin. It stays level beyond the bins that the node has seen."""
    curvature, level, middle, scatter, slope = fit_line(sums, values, unit)
    total = along = square = signal = 0.0
    lowest, highest = len(sums), 0
    for at in range(len(sums)):
        u, h = values[at] - middle, sums[at, 1]
        out[at] = shape = 0.0 if at <= knot else values[at] - values[knot] if bends else 1.0
        total, along, square = total + h * shape, along + h * shape * u, square + h * shape * shape
        signal += (sums[at, 0] - h * (level + slope * u)) * shape
        if h > 0:
            lowest, highest = min(lowest, at), at
    size = square - total * total / curvature - along * along / scatter + RIDGE * unit
    extra = shrunk(signal, size, noise)
    constant = shrunk(level * curvature, curvature + RIDGE * unit, noise) - extra * total / curvature
    rise = (shrunk(slope * scatter, scatter, noise) - extra * along / scatter) if len(sums) > 2 else 0.0
    for at in range(lowest, highest + 1):
        out[at] = constant + rise * (values[at] - middle) + extra * out[at]
    for at in range(len(sums)):
        out[at] = out[min(max(at, lowest), highest)]
