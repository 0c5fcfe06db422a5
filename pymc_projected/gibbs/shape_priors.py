"""An unknown shape of a likelihood, such as ν, drawn by inverting its conditional."""

from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.families.base import LOG_SHAPES
from pymc_projected.gibbs.tables import NEGLIGIBLE, Table, invert
from pymc_projected.jit import kernel


class ShapePrior(NamedTuple):
    """The prior of a positive quantity g, and the shape's logarithm at each of its nodes."""

    table: Table
    log_shapes: Array

    def shape(self, g: float) -> float:
        """The shape itself."""
        return float(np.exp(np.interp(np.log(g), self.table.logs, self.log_shapes)))

    def quantile(self, likelihood: Array, count: int, level: float) -> float:
        """That of g, given the log-likelihood of ``count`` data at `LOG_SHAPES`."""
        logs, densities = self.table[:2]
        return _quantile(logs, densities, self.log_shapes, LOG_SHAPES, likelihood, count, level)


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
    heights, pieces = densities.copy(), np.zeros(len(logs) - 1, np.int64)
    for i in range(len(logs)):
        heights[i] += _cubic(grid, likelihood, log_shapes[i])
    floor = heights.max() - NEGLIGIBLE
    for i in range(len(pieces)):
        bend = count * (log_shapes[i + 1] - log_shapes[i]) ** 2
        ends = heights[i], heights[i + 1]
        if min(ends) > -np.inf and max(ends) + min(bend, count) / 8 > floor:
            pieces[i] = 1 + int(5 * np.sqrt(min(bend, count)))
    starts, widths, lows, highs = np.empty((4, pieces.sum()))
    done = 0
    for i in range(len(pieces)):
        if not pieces[i]:
            continue
        width, low = (logs[i + 1] - logs[i]) / pieces[i], heights[i]
        for j in range(pieces[i]):
            share = (j + 1) / pieces[i]
            high = densities[i] + share * (densities[i + 1] - densities[i])
            point = log_shapes[i] + share * (log_shapes[i + 1] - log_shapes[i])
            high += _cubic(grid, likelihood, point)
            starts[done], widths[done], lows[done], highs[done] = (
                logs[i] + j * width,
                width,
                low,
                high,
            )
            done, low = done + 1, high
    return np.exp(invert(starts, widths, lows, highs, level))
