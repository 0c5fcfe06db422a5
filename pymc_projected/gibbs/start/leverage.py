"""Each row's leverage: the share of a change in its target that the fit follows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array
from pymc_projected.constraints.region import Region
from pymc_projected.gibbs.minimise.newton import Drawn, Fixed, Loss, Quadratic
from pymc_projected.gibbs.objective import Posterior
from pymc_projected.gibbs.projection import Batch
from pymc_projected.law import EVIDENCE
from pymc_projected.operators.algebra import CHEAP_ENTRIES, Matrix, is_explicit, to_dense
from pymc_projected.operators.rank import is_incidence, null_space
from pymc_projected.solvers.base import Solver, State
from pymc_projected.solvers.choose import Options

_DENSE_WORK = 2e9


@dataclass(frozen=True, eq=False)
class Probes:
    """Leverages of the least squares with this ``model`` of the curved terms.

    They are exact if a dense factor is cheap. Otherwise they come from solves with a little noise:
    none in draw 0, and the same size with a random sign in each row of the later ones.
    """

    posterior: Posterior
    drawn: Drawn
    model: Quadratic

    @cached_property
    def _roots(self) -> Array:
        return np.sqrt(
            self.posterior.problem.row_weights(self.drawn.weights, self.model.curvatures)
        )

    def _noise(self, index: int) -> Array:
        signs = 2.0 * np.random.default_rng(index).integers(2, size=len(self._roots)) - 1
        return EVIDENCE.probe_size * bool(index) * signs

    def loss(self, index: int) -> Loss:
        """A probe's curved terms."""
        shifts = (self._noise(index) / self._roots)[: len(self.model.targets)]
        return Fixed(self.drawn, self.model._replace(targets=self.model.targets + shifts))

    @cached_property
    def batch(self) -> Batch:
        """The probes' schedule."""
        return Batch(
            self.posterior.targets, self.drawn.weights, 2**62, self._noise, None, self.loss
        )

    def on_face(self, solver: Solver, fit: State) -> tuple[Array, list[State]]:
        """Those on the face of a fit, and the states whose faces they stand for."""
        posterior, region = self.posterior, self.posterior.problem.region
        if region.is_box and not region.penalties:
            exact = self._exact(null_space(region.normals[fit.active]))
            if exact is not None:
                return exact, [fit]
        if posterior.problem.curved:
            solver.forget()
            fit = solver.draw(self.batch, 0, fit).state
        count, rows = EVIDENCE.probes * (4 if region.size <= 400 else 1), np.zeros(len(self._roots))
        states, products = [], np.zeros_like(rows)
        for index, (state, change) in enumerate(self._responses(solver, fit, count), 1):
            states.append(state)
            rows += change**2 / count
            products += change * self._noise(index) / (EVIDENCE.probe_size * count)
        for _, part in posterior.problem.terms:
            rows[part] *= max(products[part].sum(), 0) / (rows[part].sum() or 1)
        if not region.curves and rows.any():
            # They add up to the face's dimension, which removes most of the probes' scatter.
            rows *= np.mean([posterior.face_dim(state) for state in states]) / rows.sum()
        return rows, states

    def on_exact_face(self, solver: Solver, fit: State) -> Array:
        """Return those of `on_face`, but without probes on any flat face that is small enough."""
        region = self.posterior.problem.region
        is_flat = all(curve.boundary_dim(fit.x[part]) is None for part, curve in region.curves)
        normals = region.normals[fit.active]
        if is_flat and (is_incidence(normals) or region.size**3 <= _DENSE_WORK):
            exact = self._exact(null_space(normals))
            if exact is not None:
                return exact
        return self.on_face(solver, fit)[0]

    def unconstrained(self) -> Array:
        """Those with no set and no penalty."""
        problem = self.posterior.problem
        if (exact := self._exact(sp.eye_array(problem.size, format="csr"))) is not None:
            return exact
        free = replace(problem, region=Region.everything(problem.size))
        drawn = self.drawn._replace(weights=self.drawn.weights[: len(free.matrices)])
        posterior = replace(self.posterior, problem=free, targets=0 * self.posterior.targets)
        probes = Probes(posterior, drawn, self.model._replace(targets=0 * self.model.targets))
        solver = Options(tol=0.03, max_iter=2000).build(free)
        origin, count = free.state(np.zeros(free.size), posterior.targets), 2 * EVIDENCE.probes + 2
        squares = sum(change**2 for _, change in probes._responses(solver, origin, count))
        return np.minimum(squares / count, 1)

    def _responses(self, solver: Solver, fit: State, count: int) -> Iterator[tuple[State, Array]]:
        state = fit
        for index in range(1, 1 + count):
            state = solver.draw(self.batch, index, state).state
            yield (
                state,
                self._roots * self.posterior.problem.apply(state.x - fit.x) / EVIDENCE.probe_size,
            )

    def _exact(self, basis: sp.csr_array) -> Array | None:
        """Return the leverages on the span of the basis, or None if that is too costly."""
        problem = self.posterior.problem
        if any(not is_explicit(m) and prod(m.shape) > CHEAP_ENTRIES for m in problem.matrices):
            return None
        if problem.heights.sum() * float(basis.shape[1]) ** 2 > _DENSE_WORK:
            return None
        blocks, used = [], []
        for matrix in problem.matrices:
            block: Matrix = (matrix if is_explicit(matrix) else to_dense(matrix)) @ basis
            used.append(np.diff(block.indptr) > 0 if sp.issparse(block) else block.any(axis=1))
            blocks.append(to_dense(block[used[-1]]))
        rows, leverages = np.concatenate(used), np.zeros(len(self._roots))
        leverages[rows] = (np.linalg.qr(self._roots[rows, None] * np.vstack(blocks))[0] ** 2).sum(1)
        return leverages
