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


def warn_missed(missed: int, count: int) -> None:
    """Report the result of `Batch.fill`."""
    if missed:
        warnings.warn(
            f"{missed} of {count} projections did not converge. They are in the set, but may not "
            "be its nearest points. Try another `solver`, or a better conditioned precision. "
            "In a ConvexSet, keep the numbers near 1 and prefer cp.norm to cp.sum_squares.",
            ConvergenceWarning,
            stacklevel=3,
        )


def is_separable(problem: Problem) -> bool:
    """Whether a projection is only a matter of clipping each component."""
    L = problem.matrices[0]
    simple = problem.region.is_box and not problem.region.penalties and sp.issparse(L)
    return bool(simple and L.shape == (L.nnz, L.nnz) and L.diagonal().all())


def project_points(problem: Problem, points: Array, solver: str, start: Array) -> tuple[Array, int]:
    """Project each row, for a problem whose one matrix is L. ``start`` should be feasible."""
    region, L = problem.region, problem.matrices[0]
    options = Options(solver, 1e-3 if region.curves else 1e-9)
    if solver == "auto" and is_separable(problem):
        return np.clip(points, region.lower, region.upper), 0
    method, projected, missed = make_minimiser(problem, options), points.copy(), 0
    outside = np.flatnonzero([not _is_its_own_projection(region, point) for point in points])
    lengths = np.array([np.linalg.norm(L @ (points[row] - start)) or 1.0 for row in outside])
    # The error is measured against a batch's spread, so only points of one size may share a batch.
    decades = np.floor(np.log10(lengths / lengths.max(initial=0)) + 0.999)
    for decade in np.unique(decades):
        rows = outside[decades == decade]
        # Scale the norm so that the points are of the size of a standard normal draw.
        root = np.sqrt(problem.size) / lengths[decades == decade].max()
        source = partial(_as_noise, root, L, start, points, rows)
        solved = np.empty((len(rows), problem.size))
        batch = Batch(L @ start, np.array([root**2]), len(rows), source)
        missed += batch.fill(method, start, solved)
        projected[rows] = solved
    return projected, missed


def _as_noise(
    root: float, L: Matrix, start: Array, points: Array, rows: Array, index: int
) -> Array:
    return root * (L @ (points[rows[index]] - start))


def _is_its_own_projection(region: Region, x: Array) -> bool:
    """Whether x is in the set to within rounding, which is stricter than `Region.contains`."""
    return region.contains(x, rtol=1e-13) and all(
        isinstance(curve, Sphere) or curve.boundary_dim(x[part]) is None
        for part, curve in region.curves
    )


def feasible_point(region: Region, near: Array) -> Array:
    """A point of the region close to ``near``. Raise ValueError if the region is empty."""
    point = np.clip(near, region.lower, region.upper)
    if region.contains(point):
        return point
    region = replace(region, penalties=()) if region.penalties else region
    problem = Problem((sp.eye_array(region.size, format="csr"),), region, ((region.size,),))
    point = project_points(problem, near[None], "auto", point)[0][0]
    if not region.contains(point):
        raise ValueError(
            "`constraint` is empty: no point was found in all of its parts. Loosen or remove one."
            + " A ConvexSet may instead be badly scaled." * bool(region.curves)
        )
    return point
