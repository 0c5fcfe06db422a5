"""Draw a likelihood's unknown shape parameter, such as ν, by inverting its conditional CDF."""

from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.gibbs.tables import NEGLIGIBLE, Table, invert
from pymc_projected.jit import kernel

# So many pieces for each root of an interval's second difference leave errors of about 0.005.
_PIECES_PER_ROOT = 5


class ShapePrior(NamedTuple):
    """The prior of a positive quantity g, and the shape's logarithm at each of its nodes."""

    table: Table
    log_shapes: Array

    def shape(self, g: float) -> float:
        """Return the shape parameter at this value of g."""
        return float(np.exp(np.interp(np.log(g), self.table.logs, self.log_shapes)))

    def quantile(self, grid: Array, likelihood: Array, count: int, level: float) -> float:
        """Return a quantile of g, given the log-likelihood of ``count`` data on a grid."""
        logs = self.table.logs
        densities = self.table.densities
        return _quantile(logs, densities, self.log_shapes, grid, likelihood, count, level)


@kernel
def _cubic(grid: Array, values: Array, point: float) -> float:
    """Interpolate through four nodes of an even grid. Past its end the shape no longer matters."""
    if not point >= grid[0]:
        return -np.inf
    place = (min(point, grid[-1]) - grid[0]) / (grid[1] - grid[0])
    i = min(max(int(place), 1), len(grid) - 3)
    t = place - i
    outer = t * (t - 1) * ((t + 1) * values[i + 2] - (t - 2) * values[i - 1]) / 6
    return outer + (t + 1) * (t - 2) * ((t - 1) * values[i] - t * values[i + 1]) / 2


@kernel
def _quantile(
    logs: Array,
    densities: Array,
    log_shapes: Array,
    grid: Array,
    likelihood: Array,
    count: int,
    level: float,
) -> float:
    """Return the conditional's quantile, from pieces in which its log-density is nearly linear."""
    heights = densities.copy()
    pieces = np.zeros(len(logs) - 1, np.int64)
    for i in range(len(logs)):
        heights[i] += _cubic(grid, likelihood, log_shapes[i])
    floor = heights.max() - NEGLIGIBLE
    for i in range(len(pieces)):
        # The log-likelihood's second derivative is at most about 1 for each datum.
        second_difference = count * min((log_shapes[i + 1] - log_shapes[i]) ** 2, 1.0)
        ends = heights[i], heights[i + 1]
        if min(ends) > -np.inf and max(ends) + second_difference / 8 > floor:
            pieces[i] = 1 + int(_PIECES_PER_ROOT * np.sqrt(second_difference))
    starts, widths, lefts, rights = np.empty((4, pieces.sum()))
    done = 0
    for i in range(len(pieces)):
        if not pieces[i]:
            continue
        width = (logs[i + 1] - logs[i]) / pieces[i]
        left = heights[i]
        for j in range(pieces[i]):
            share = (j + 1) / pieces[i]
            right = densities[i] + share * (densities[i + 1] - densities[i])
            point = log_shapes[i] + share * (log_shapes[i + 1] - log_shapes[i])
            right += _cubic(grid, likelihood, point)
            starts[done] = logs[i] + j * width
            widths[done] = width
            lefts[done] = left
            rights[done] = right
            done += 1
            left = right
    return np.exp(invert(starts, widths, lefts, rights, level))
