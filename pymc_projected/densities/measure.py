"""The standard Gaussian measure of a polyhedron, accurate in relative terms however small it is.

The method is Genz's separation of variables with Botev's exponential tilting, on fixed Sobol
points. SciPy's ``multivariate_normal.cdf`` controls only the absolute error, so its logarithm is
of no use in the tails.
"""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.integrate import IntegrationWarning
from scipy.special import log_ndtr, logsumexp, ndtri_exp
from scipy.stats import qmc

from pymc_projected.checks import Array
from pymc_projected.densities.gaussian import LOG_ROOT_2PI

NEGLIGIBLE = 1e-10
"""A unit normal has no component in a subspace if its projection is shorter than this."""

_BLOCK, _BLOCK_COUNTS = 4096, (4, 8, 16, 32)
_TARGET_ERROR, _WORST_ERROR = 2e-5, 1e-2


@dataclass(frozen=True, eq=False)
class Cell:
    """The polyhedron ``normals @ z <= bounds``, with unit normals, and a point strictly inside.

    The ``slack`` at that point is kept too, because in a thin cell it would cancel if recomputed.
    """

    normals: Array
    bounds: Array
    inside: Array
    slack: Array


def log_measure(cell: Cell) -> float:
    """log P(z ∈ cell) for a standard normal z."""
    if not len(cell.slack):
        return 0.0
    cell, stage = _staircase(_centred(cell, np.ones(len(cell.slack))))
    pivots = abs(cell.normals[np.arange(len(stage)), stage])
    cell = _centred(cell, pivots)
    # Each coordinate is drawn towards where the rows of later stages will need it to be.
    later = stage[:, None] > np.arange(len(cell.inside))
    tilt = -_push(cell.slack, pivots) @ (cell.normals * later)

    blocks: list[float] = []
    for count in _BLOCK_COUNTS:
        for index in range(len(blocks), count):
            points, log_weights = _nodes(len(tilt), index)
            blocks.append(logsumexp(_log_integrand(cell, stage, tilt, points) + log_weights))
        estimate = float(logsumexp(blocks) - np.log(count))
        if not np.isfinite(estimate):
            error = np.inf
            continue
        error = np.std(np.exp(np.array(blocks) - estimate), ddof=1) / np.sqrt(count)
        # A huge logarithm has rounding errors that more points cannot remove.
        error -= 1e-13 * abs(estimate)
        if error < _TARGET_ERROR:
            break
    if error > _WORST_ERROR:
        warnings.warn(
            f"A Gaussian integral for this face has a relative error of about {error:.0%}. "
            "Check the result against forward draws.",
            IntegrationWarning,
            stacklevel=3,
        )
    return min(estimate, 0.0)


def _push(slack: Array, scale: Array) -> Array:
    """How far a wall moves the mean of a Gaussian, given the slack that is left at that mean.

    It is the inverse Mills ratio to within a fifth, and exact in the tail. An imperfect tilt adds
    variance but no bias.
    """
    return np.exp(-((slack / scale) ** 2) / 2) / slack


def _centred(cell: Cell, scale: Array) -> Cell:
    """Describe the cell from about its centre of mass, where the walls balance the pull to 0."""
    normals, slack, inside = cell.normals, cell.slack, cell.inside
    for _ in range(500):
        # A long way in from a remote start leaves the slack with the rounding errors of the start.
        drift = cell.bounds - normals @ inside - slack
        drift[abs(drift) < 1e-12 * (1 + abs(cell.bounds) + np.linalg.norm(inside))] = 0
        push = _push(slack, scale)
        stiffness = np.sqrt(1 / slack + slack / scale**2)
        # Newton's step as least squares, because the normal equations are singular in thin cells.
        system = np.vstack([(np.sqrt(push) * stiffness)[:, None] * normals, np.eye(len(inside))])
        target = np.concatenate([np.sqrt(push) * (stiffness * drift - 1 / stiffness), -inside])
        step = np.linalg.lstsq(system, target, rcond=0)[0]
        used = (normals @ step - drift) / slack
        length = 0.7 / max(used.max(), 0.7)
        slack, inside = slack * (1 - length * used), inside + length * step
        if abs(used).max() < 1e-6 and not drift.any():
            break
    return Cell(normals, cell.bounds, inside, slack)


def _staircase(cell: Cell) -> tuple[Cell, Any]:
    """Rotate so that row i involves coordinates up to ``stage[i]`` only, the tightest first."""
    rest, stage = cell.normals.copy(), np.full(len(cell.slack), -1)
    axes = np.zeros((0, len(cell.inside)))
    while (waiting := stage < 0).any():
        axis = rest[np.argmax(waiting * np.linalg.norm(rest, axis=1) / cell.slack)]
        # Once more, because the remainder of a nearly dependent row is not quite orthogonal.
        axis = axis - axes.T @ (axes @ axis)
        axis /= np.linalg.norm(axis)
        rest -= np.outer(rest @ axis, axis)
        stage[waiting & (np.linalg.norm(rest, axis=1) <= NEGLIGIBLE)] = len(axes)
        axes = np.vstack([axes, axis])
    return Cell(cell.normals @ axes.T, cell.bounds, axes @ cell.inside, cell.slack), stage


@lru_cache(maxsize=32)
def _nodes(dimension: int, block: int) -> tuple[Array, Array]:
    """One block of points in the open unit cube, in columns, and the logs of their weights."""
    points = qmc.Sobol(dimension, rng=block).random(_BLOCK).T + 2.0**-31
    weights = np.ones(_BLOCK)
    if dimension <= 3:
        # Crowding the ends tames the integrand's singularities there, but adds variance with each
        # coordinate. The last one is integrated exactly.
        outer = points[:-1]
        weights = (outer * (1 - outer)).prod(axis=0)
        points[:-1] = np.minimum(outer**2 * (3 - 2 * outer), 1 - 1e-15)
    return np.ascontiguousarray(points), np.log(weights / weights.sum())


def _log_integrand(cell: Cell, stage: Any, tilt: Array, points: Array) -> Array:
    """Draw each coordinate within the limits that the earlier ones leave; return log weights."""
    offsets, total = np.zeros_like(points), np.zeros(points.shape[1])
    for axis, uniform in enumerate(points):
        normals, slack = cell.normals[stage == axis], cell.slack[stage == axis]
        pivots = normals[:, axis]
        limits = (slack[:, None] - normals[:, :axis] @ offsets[:axis]) / pivots[:, None]
        lower = limits[pivots < 0].max(axis=0, initial=-np.inf)
        upper = limits[pivots > 0].min(axis=0, initial=np.inf)
        empty = lower >= upper
        lower[empty], upper[empty], total[empty] = -1, 1, -np.inf
        offsets[axis], log_proposal = _draw(tilt[axis] - cell.inside[axis], lower, upper, uniform)
        total -= (cell.inside[axis] + offsets[axis]) ** 2 / 2 + LOG_ROOT_2PI + log_proposal
    return total


def _draw(mean: float, lower: Array, upper: Array, uniform: Array) -> tuple[Array, Array]:
    """Quantiles of N(mean, 1) truncated to each interval, and the log density there."""
    # Mirrored into the lower tail, where the normal CDF keeps its relative accuracy.
    mirrored = lower - mean > mean - upper
    sign, uniform = np.where(mirrored, -1, 1), np.where(mirrored, 1 - uniform, uniform)
    edge, width = np.where(mirrored, lower, upper), upper - lower
    top = sign * (edge - mean)
    log_top = log_ndtr(top)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = -np.expm1(log_ndtr(top - width) - log_top)
        standard = ndtri_exp(log_top + np.log1p(-share * (1 - uniform)))
        log_density = -(standard**2) / 2 - LOG_ROOT_2PI - log_top - np.log(share)
    values = mean + sign * standard
    # Those differences cancel in narrow or remote intervals, where an exponential is as good.
    if (flat := (width < 1e-4) | (top < -1e3)).any():
        rate = np.maximum(-top[flat], 1e-20)
        share = -np.expm1(-rate * width[flat])
        depth = -np.log1p(-share * (1 - uniform[flat])) / rate
        values[flat] = edge[flat] - sign[flat] * depth
        log_density[flat] = np.log(rate / share) - rate * depth
    return values, log_density
