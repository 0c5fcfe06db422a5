"""The standard Gaussian measure of a polyhedron, accurate in relative terms however small it is.

The method is separation of variables (Genz, 1992) with exponential tilting (after Botev, 2017), on
fixed Sobol points. SciPy's ``multivariate_normal.cdf`` controls only the absolute error, so its
logarithm is of no use in the tails.
"""

import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.integrate import IntegrationWarning
from scipy.special import log_ndtr, logsumexp, ndtri_exp
from scipy.stats import qmc

from pymc_projected.checks import Array, Indices
from pymc_projected.densities.gaussian import LOG_ROOT_2PI

NEGLIGIBLE = 1e-10
"""A unit normal has no component in a subspace if its projection is shorter than this."""

# Independently scrambled blocks of Sobol points give the estimate and its standard error. Their
# number doubles until the relative error meets the target, and an error above the worst warns.
_BLOCK = 4096
_BLOCK_COUNTS = (4, 8, 16, 32)
_TARGET_ERROR = 2e-5
_WORST_ERROR = 1e-2
# A huge logarithm has this relative rounding error, which more points cannot remove.
_LOG_ROUNDING = 1e-13
# Newton's method for the centre is damped, so a remote start needs many steps. It stops when no
# slack changes by more than the tolerance, and each step uses at most a fraction of any slack.
_MAX_NEWTON_STEPS = 500
_NEWTON_RTOL = 1e-6
_FRACTION_TO_BOUNDARY = 0.7
# A slack that agrees this well with its recomputed value is kept, since it is more accurate.
_RESIDUAL_RTOL = 1e-12
# Crowding the points towards the ends tames the integrand's singularities there, but adds variance
# with each coordinate, so it pays only in a few dimensions.
_MAX_SMOOTHED_DIMENSION = 3
# On an interval this narrow or this far into the tail, differences of the normal CDF cancel, and a
# truncated exponential is as good a proposal.
_NARROW_INTERVAL = 1e-4
_FAR_TAIL = 1e3
# These keep points off the ends of the unit interval, and a rate off 0. Sobol points have 30 bits.
_HALF_SOBOL_STEP = 2.0**-31
_BELOW_ONE = 1 - 1e-15
_MIN_RATE = 1e-20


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
    """Return log P(z ∈ cell) for a standard normal z."""
    if not len(cell.slack):
        return 0.0
    cell, stage = _triangularised(_centred(cell, np.ones(len(cell.slack))))
    pivots = abs(cell.normals[np.arange(len(stage)), stage])
    cell = _centred(cell, pivots)
    # The tilt shifts each coordinate's proposal towards satisfying the rows of later stages.
    later = stage[:, None] > np.arange(len(cell.inside))
    tilt = -_mean_shift(cell.slack, pivots) @ (cell.normals * later)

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
        error -= _LOG_ROUNDING * abs(estimate)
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


def _mean_shift(slack: Array, scale: Array) -> Array:
    """Return how far a truncation moves a Gaussian's mean, given the slack left at that mean.

    It is the inverse Mills ratio to within a fifth, and exact in the tail. An imperfect tilt adds
    variance but no bias.
    """
    return np.exp(-((slack / scale) ** 2) / 2) / slack


def _centred(cell: Cell, scale: Array) -> Cell:
    """Move the cell's inner point to about the mean of the Gaussian truncated to the cell.

    That point equals the sum of the rows' mean shifts, and is found by a damped Newton method.
    """
    normals = cell.normals
    slack = cell.slack
    inside = cell.inside
    for _ in range(_MAX_NEWTON_STEPS):
        # After a remote start, the updated slack still carries the rounding errors of that start.
        residual = cell.bounds - normals @ inside - slack
        rounding = _RESIDUAL_RTOL * (1 + abs(cell.bounds) + np.linalg.norm(inside))
        residual[abs(residual) < rounding] = 0
        # This is the root of minus the derivative of the log of each mean shift.
        root_slope = np.sqrt(1 / slack + slack / scale**2)
        # The step is found by least squares, since the normal equations are singular in thin cells.
        roots = np.sqrt(_mean_shift(slack, scale))
        system = np.vstack([(roots * root_slope)[:, None] * normals, np.eye(len(inside))])
        target = np.concatenate([roots * (root_slope * residual - 1 / root_slope), -inside])
        step = np.linalg.lstsq(system, target, rcond=0)[0]
        used = (normals @ step - residual) / slack
        length = _FRACTION_TO_BOUNDARY / max(used.max(), _FRACTION_TO_BOUNDARY)
        slack = slack * (1 - length * used)
        inside = inside + length * step
        if abs(used).max() < _NEWTON_RTOL and not residual.any():
            break
    return Cell(normals, cell.bounds, inside, slack)


def _triangularised(cell: Cell) -> tuple[Cell, Indices]:
    """Rotate the cell so that row i involves only the coordinates up to ``stage[i]``.

    This is Gram-Schmidt orthogonalisation, which takes the most restrictive rows first.
    """
    rest = cell.normals.copy()
    stage = np.full(len(cell.slack), -1)
    axes = np.zeros((0, len(cell.inside)))
    while (waiting := stage < 0).any():
        axis = rest[np.argmax(waiting * np.linalg.norm(rest, axis=1) / cell.slack)]
        # Orthogonalise again, because a nearly dependent row leaves an inexact remainder.
        axis = axis - axes.T @ (axes @ axis)
        axis /= np.linalg.norm(axis)
        rest -= np.outer(rest @ axis, axis)
        stage[waiting & (np.linalg.norm(rest, axis=1) <= NEGLIGIBLE)] = len(axes)
        axes = np.vstack([axes, axis])
    return Cell(cell.normals @ axes.T, cell.bounds, axes @ cell.inside, cell.slack), stage


@lru_cache(maxsize=32)
def _nodes(dimension: int, block: int) -> tuple[Array, Array]:
    """Return a block of points in the open unit cube, in columns, and their log weights."""
    points = qmc.Sobol(dimension, rng=block).random(_BLOCK).T + _HALF_SOBOL_STEP
    weights = np.ones(_BLOCK)
    if dimension <= _MAX_SMOOTHED_DIMENSION:
        # The last coordinate is integrated exactly, so its points stay as they are.
        outer = points[:-1]
        weights = (outer * (1 - outer)).prod(axis=0)
        points[:-1] = np.minimum(outer**2 * (3 - 2 * outer), _BELOW_ONE)
    return np.ascontiguousarray(points), np.log(weights / weights.sum())


def _log_integrand(cell: Cell, stage: Indices, tilt: Array, points: Array) -> Array:
    """Draw each coordinate within the limits that the earlier ones leave; return log weights."""
    offsets = np.zeros_like(points)
    total = np.zeros(points.shape[1])
    for axis, uniform in enumerate(points):
        normals = cell.normals[stage == axis]
        slack = cell.slack[stage == axis]
        pivots = normals[:, axis]
        limits = (slack[:, None] - normals[:, :axis] @ offsets[:axis]) / pivots[:, None]
        lower = limits[pivots < 0].max(axis=0, initial=-np.inf)
        upper = limits[pivots > 0].min(axis=0, initial=np.inf)
        empty = lower >= upper
        lower[empty] = -1
        upper[empty] = 1
        total[empty] = -np.inf
        offsets[axis], log_proposal = _truncated_normal(
            tilt[axis] - cell.inside[axis], lower, upper, uniform
        )
        total -= (cell.inside[axis] + offsets[axis]) ** 2 / 2 + LOG_ROOT_2PI + log_proposal
    return total


def _truncated_normal(
    mean: float, lower: Array, upper: Array, uniform: Array
) -> tuple[Array, Array]:
    """Return quantiles of N(mean, 1) truncated to each interval, and the log density there."""
    # Reflect into the lower tail, where the normal CDF keeps its relative accuracy.
    mirrored = lower - mean > mean - upper
    sign = np.where(mirrored, -1, 1)
    uniform = np.where(mirrored, 1 - uniform, uniform)
    edge = np.where(mirrored, lower, upper)
    width = upper - lower
    top = sign * (edge - mean)
    log_top = log_ndtr(top)
    with np.errstate(divide="ignore", invalid="ignore"):
        mass = -np.expm1(log_ndtr(top - width) - log_top)
        standard = ndtri_exp(log_top + np.log1p(-mass * (1 - uniform)))
        log_density = -(standard**2) / 2 - LOG_ROOT_2PI - log_top - np.log(mass)
    values = mean + sign * standard
    exponential = (width < _NARROW_INTERVAL) | (top < -_FAR_TAIL)
    if exponential.any():
        rate = np.maximum(-top[exponential], _MIN_RATE)
        mass = -np.expm1(-rate * width[exponential])
        depth = -np.log1p(-mass * (1 - uniform[exponential])) / rate
        values[exponential] = edge[exponential] - sign[exponential] * depth
        log_density[exponential] = np.log(rate / mass) - rate * depth
    return values, log_density
