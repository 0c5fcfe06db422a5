"""Measure what projection adds to a total and to the noise, so that a health check can tell.

For any fixed w, the mean of ``wᵀ∇f(x)`` over draws is 0 unless bounds hold x back, where f is the
objective without its perturbation. With ``H w = 1`` it is how far they have moved the total.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from pymc_projected.checks import Array
from pymc_projected.constraints.region import Region
from pymc_projected.gibbs.curved import working
from pymc_projected.gibbs.objective import Posterior
from pymc_projected.gibbs.start.evidence import fit_once
from pymc_projected.gibbs.start.pilot import Pilot
from pymc_projected.operators.algebra import diagonal
from pymc_projected.solvers.base import Problem, Solver

_FEWEST_BOUNDS = 16
# More steps would reach directions that only the bounds determine, where no total can be compared.
_STEPS = 4
_FEWEST_SPARE_DATA = 8
_REFITS = 8


def can_build_up(region: Region) -> bool:
    """Whether a set is plain bounds, on enough components for their excess to matter."""
    bounded = (np.isfinite(region.lower) | np.isfinite(region.upper)) & (
        region.lower < region.upper
    )
    return region.is_box and not region.penalties and int(bounded.sum()) >= _FEWEST_BOUNDS


def has_two_sides(region: Region) -> bool:
    """Whether the excess at lower bounds and that at upper ones can cancel in the total."""
    loose = region.lower < region.upper
    sides = (np.isfinite(bound[loose]).sum() for bound in (region.lower, region.upper))
    return bool(min(sides) >= _FEWEST_BOUNDS)


class Excess:
    """The shift in the total of the components ``part``, for any later posterior of the model.

    If it is ``inward``, components count negatively where the pilot is nearer their upper bound.
    """

    def __init__(self, posterior: Posterior, pilot: Pilot, part: slice, inward: bool) -> None:
        problem, ones = posterior.problem, np.zeros(posterior.problem.size)
        (x, _, _, residuals, drawn), curvatures = pilot.state, None
        if residuals is not None and drawn is not None:
            curvatures = working(posterior, residuals, drawn).curvatures
        rows, ones[part] = problem.row_weights(pilot.weights, curvatures), 1
        if inward:
            ones[problem.region.upper - x < x - problem.region.lower] *= -1
        hessian = LinearOperator(
            (problem.size,) * 2, lambda v: problem.adjoint(rows * problem.apply(v)), dtype=float
        )
        scaling = diagonal(1 / problem.curvatures(pilot.weights))
        self._w = abs(ones) * cg(hessian, ones, rtol=0.01, maxiter=_STEPS, M=scaling)[0]
        self._curvatures = np.zeros(0) if curvatures is None else curvatures
        self._problem: Problem | None = None
        self._targets: Array | None = None

    def __call__(self, posterior: Posterior, x: Array, weights: Array) -> Array:
        """For draws along any leading axes."""
        problem = posterior.problem
        if problem is not self._problem:
            self._problem, self._targets, self._images = problem, None, problem.apply(self._w)
            self._images[: len(self._curvatures)] *= self._curvatures
            self._slopes = np.array([M.T @ self._images[part] for M, part in problem.terms]).T
        if posterior.targets is not self._targets:
            self._targets, products = posterior.targets, self._images * posterior.targets
            self._offsets = np.array([products[part].sum() for _, part in problem.terms])
        return np.vecdot(x @ self._slopes - self._offsets, weights[..., : len(self._offsets)])


def fitted_noise(posterior: Posterior, solver: Solver, pilot: Pilot) -> Array:
    """Each term's weight by the best fit's misfit, for a likelihood of unknown noise, and else 0.

    A fit at too high a noise level is too smooth, so it is repeated at the level that it leaves,
    with the priors' weights lowered as far as the evidence rule asks.
    """
    weights, x, drawn = pilot.weights, pilot.state.x, pilot.state.drawn
    shapes = [] if drawn is None else drawn.shapes.tolist()
    unknown = np.array([w.precision is not None or w.learnt for w in posterior.weights])
    noise = unknown & np.array([w.observations > 0 for w in posterior.weights])
    priors = unknown & np.array([w.prior is not None for w in posterior.weights])
    priors[len(posterior.problem.matrices) :] = False
    for _ in range(_REFITS):
        fit = fit_once(posterior.held_at(weights), solver, shapes, x)
        x, misfits = fit.state.x, fit.state.misfits
        asked = fit.counts / np.where(misfits > 0, misfits, np.inf)
        found = np.where(noise & (fit.counts >= _FEWEST_SPARE_DATA), asked, 0)
        if (found < 1.3 * weights).all():
            break
        weights = np.where(
            priors, np.clip(asked, weights / 10, weights), np.maximum(weights, found)
        )
    return found
