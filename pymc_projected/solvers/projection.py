"""Project many given points onto a region, in the norm ``‖L x‖``."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array
from pymc_projected.constraints.region import Region
from pymc_projected.errors import ConvergenceWarning
from pymc_projected.solvers.base import Problem, Solver, State
from pymc_projected.solvers.choose import Options


@dataclass(frozen=True, eq=False)
class Batch:
    """A `Schedule` of ``count`` independent draws with the same weights."""

    targets: Array
    fixed: Array
    count: int
    source: Callable[[int], Array]

    def noise(self, index: int) -> Array:
        if index < self.count:
            return self.source(index)
        # Spare lanes get draws of their own, because the error is measured against their spread.
        return np.random.default_rng(index).standard_normal(len(self.targets))

    def weights(self, index: int, previous: State) -> Array:
        return self.fixed


def solve_batch(solver: Solver, batch: Batch, start: Array, out: Array) -> int:
    """Fill the rows of ``out`` with the draws, and return how many missed the tolerance."""
    solver.forget()
    state, missed = solver.problem.state(start, batch.targets), 0
    for index in range(batch.count):
        state, _, _, error = solver.draw(batch, index, state)
        out[index], missed = state.x, missed + (not error <= solver.tol)
    return missed


def warn_missed(missed: int, count: int) -> None:
    """Report the result of `solve_batch`."""
    if missed:
        warnings.warn(
            f"{missed} of {count} projections did not converge. They are in the set, but may not "
            "be its nearest points. Try another `solver`, or a better conditioned precision.",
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
    method, projected = options.build(problem), points.copy()
    outside = np.flatnonzero([not region.contains(point) for point in points])
    if not len(outside):
        return projected, 0
    # Scale the norm so that the points are of the size of a standard normal draw.
    lengths = [np.linalg.norm(L @ points[row]) for row in outside[:: 1 + len(outside) // 100]]
    root = np.sqrt(problem.size) / (max(*lengths, np.linalg.norm(L @ start)) or 1.0)
    batch = Batch(
        np.zeros(L.shape[0]),
        np.array([root**2]),
        len(outside),
        lambda i: root * (L @ points[outside[i]]),
    )
    solved = np.empty((len(outside), problem.size))
    missed = solve_batch(method, batch, start, solved)
    projected[outside] = solved
    return projected, missed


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
            "`constraint` is empty: no point satisfies all of its parts. Loosen or remove one."
        )
    return point
