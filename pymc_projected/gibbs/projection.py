"""Project many given points onto a region, in the norm ``‖L x‖``."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array
from pymc_projected.constraints.curved import Sphere
from pymc_projected.constraints.region import Region
from pymc_projected.errors import ConvergenceWarning
from pymc_projected.gibbs.batch import Batch
from pymc_projected.gibbs.minimise.choose import make_minimiser
from pymc_projected.operators.algebra import Matrix
from pymc_projected.solvers.base import Problem
from pymc_projected.solvers.choose import Options

# A projection should be exact, but the conic solvers of curved sets reach only the looser value.
_TOL = 1e-9
_CURVED_TOL = 1e-3
# A point that violates a constraint by less than this share is in the set but for rounding.
_ROUNDING = 1e-13


def warn_missed(missed: int, count: int) -> None:
    """Warn if any of ``count`` projections has not converged."""
    if missed:
        warnings.warn(
            f"{missed} of {count} projections did not converge. They are in the set, but may not "
            "be its nearest points. Try another `solver`, or a better conditioned precision. "
            "In a ConvexSet, keep the numbers near 1 and prefer cp.norm to cp.sum_squares.",
            ConvergenceWarning,
            stacklevel=3,
        )


def is_separable(problem: Problem) -> bool:
    """Return whether a projection is only a matter of clipping each component."""
    L = problem.matrices[0]
    simple = problem.region.is_box and not problem.region.penalties and sp.issparse(L)
    return bool(simple and L.shape == (L.nnz, L.nnz) and L.diagonal().all())


def project_points(problem: Problem, points: Array, solver: str, start: Array) -> tuple[Array, int]:
    """Project each row of ``points``, and count the projections that did not converge.

    The problem's one matrix is L. ``start`` should be feasible.
    """
    region = problem.region
    L = problem.matrices[0]
    options = Options(solver, _CURVED_TOL if region.curves else _TOL)
    if solver == "auto" and is_separable(problem):
        return np.clip(points, region.lower, region.upper), 0
    minimiser = make_minimiser(problem, options)
    projected = points.copy()
    missed = 0
    outside = np.flatnonzero([not _is_its_own_projection(region, point) for point in points])
    lengths = np.array([np.linalg.norm(L @ (points[row] - start)) or 1.0 for row in outside])
    # The error is measured against a batch's spread, so only points of one size may share a batch.
    # The offset rounds up, but keeps a length that is a power of 10 off the edge of a decade.
    decades = np.floor(np.log10(lengths / lengths.max(initial=0)) + 0.999)
    for decade in np.unique(decades):
        rows = outside[decades == decade]
        # Scale the norm so that the points are of the size of a standard normal draw.
        root = np.sqrt(problem.size) / lengths[decades == decade].max()
        source = partial(_as_noise, root, L, start, points, rows)
        solved = np.empty((len(rows), problem.size))
        batch = Batch(L @ start, np.array([root**2]), len(rows), source)
        missed += batch.fill(minimiser, start, solved)
        projected[rows] = solved
    return projected, missed


def _as_noise(
    root: float, L: Matrix, start: Array, points: Array, rows: Array, index: int
) -> Array:
    """Return the perturbation whose unconstrained minimiser is the point ``rows[index]``."""
    return root * (L @ (points[rows[index]] - start))


def _is_its_own_projection(region: Region, x: Array) -> bool:
    """Return whether x is in the set to within rounding, and on no boundary of a CVXPY set."""
    return region.contains(x, rtol=_ROUNDING) and all(
        isinstance(curve, Sphere) or curve.boundary_dim(x[part]) is None
        for part, curve in region.curves
    )


def feasible_point(region: Region, near: Array) -> Array:
    """Return a point of the region close to ``near``. Raise ValueError if the region is empty."""
    point = np.clip(near, region.lower, region.upper)
    if region.contains(point):
        return point
    region = replace(region, penalties=()) if region.penalties else region
    problem = Problem((sp.eye_array(region.size, format="csr"),), region, ((region.size,),))
    point = project_points(problem, near[None], "auto", point)[0][0]
    if not region.contains(point):
        message = "`constraint` is empty: no point was found in all of its parts."
        message += " Loosen or remove one."
        if region.curves:
            message += " A ConvexSet may instead be badly scaled."
        raise ValueError(message)
    return point
