"""Accelerated block coordinate descent on 16 draws at once, for large problems with bounds."""

import logging

import numpy as np

from pymc_projected.checks import Array, Indices
from pymc_projected.operators.algebra import CHEAP_ENTRIES, diagonal, is_explicit, stored_entries
from pymc_projected.solvers.base import Problem
from pymc_projected.solvers.first_order import sweeps
from pymc_projected.solvers.first_order.lanes import LaneSolver, LinearTerms, ReducedGradient
from pymc_projected.solvers.first_order.panels import (
    TILE,
    SharedPanels,
    preconditioner_root,
    slots_of,
)
from pymc_projected.solvers.first_order.simd import LANES, aligned_zeros
from pymc_projected.solvers.first_order.spectrum import Spectrum

_log = logging.getLogger("pymc.projected")

_RECENTRE_EVERY = 400
# The share of the preconditioned Hessian's least eigenvalue that a random sweep is sure to gain.
_SWEEP_GAIN = 0.7
# A row with a larger curvature has entries whose squares are near the end of float32's range.
_LARGEST_CURVATURE = 1e16


class CoordinateSolver(LaneSolver):
    """Sweeps over panels of four columns in random order, with momentum between sweeps.

    The order is new in each sweep. A fixed one leaves smooth modes of the error oscillating, and
    momentum then amplifies them.

    Lanes hold the scaled offset from a float64 centre. All that they store is then of the size of
    the noise, whatever the units and the size of the signal, and float32 is usually enough.
    """

    name = "coordinate"
    width = LANES
    weight_limits = 0.01, 30.0

    def __init__(self, problem: Problem, tol: float, max_iter: int | None) -> None:
        super().__init__(problem, tol, max_iter)
        is_extreme = problem.typical_weights.max(initial=0) > _LARGEST_CURVATURE
        self._dtype: type = np.float64 if is_extreme else np.float32
        self._caution = 1.0

    @staticmethod
    def unsupported_reason(problem: Problem) -> str | None:
        if not problem.region.is_box:
            return "it handles only bounds on x"
        if reason := LaneSolver.unsupported_reason(problem):
            return reason
        if len(problem.region.penalties) > 1 or any(
            D.nnz != D.shape[0] for D in problem.region.penalties
        ):
            return "it handles no penalty but a single L1"
        for matrix in problem.matrices:
            if not is_explicit(matrix) and stored_entries(matrix) > CHEAP_ENTRIES:
                return "it needs the entries of A, which is a large operator"
        return None

    def _estimate(self, weights: Array, curvatures: Array) -> Spectrum:
        if not hasattr(self, "_panels"):
            self._shared = SharedPanels.of(self.problem, weights)
            self._unit_weights = self._shared.weights
            self._scale = self.problem.hessian_diagonal(self._unit_weights) ** -0.5
            self._store_matrices()
        relative, curved = weights / self._unit_weights, self.problem.n_reweighted
        grams = np.einsum("ptij,t->pij", self._panels.grams[:, curved:], relative[curved:])
        if curved:
            rows = self.problem.row_weights(relative, curvatures)[self._curved_rows]
            bends = sweeps.Bends.empty(self._panels, curved, len(rows))
            bends.curvatures[:] = rows[:, None]
            sweeps.form_hessians(self._panels, bends)
            grams += bends.hessians[:, 0].reshape(grams.shape)
        root = diagonal(self._scale) @ preconditioner_root(grams)[self._slots][:, self._slots]
        return Spectrum.estimate(self.problem, weights, root, self.is_rough, curvatures)

    def _store_matrices(self) -> None:
        self._panels, self._layout = self._shared.get(self.problem, self._scale, self._dtype)
        self._slots = slots_of(self._layout.columns)
        self._edges = np.concatenate([[0], np.cumsum(self.problem.heights)])
        self._curved_rows = self._layout.rows[: len(self.problem.typical_weights)]

    @property
    def _relaxation(self) -> float:
        # Strong momentum amplifies the randomness of the order, so slow problems relax less.
        slowness = np.log10(self.spectrum.low)
        return self._caution * float(np.interp(slowness, [-3, -1.3], [0.8, 1.1]))

    def _rates(self) -> Array:
        gain = _SWEEP_GAIN * 2 * self._relaxation / (2 - self._relaxation)
        return -np.expm1(-gain * self.spectrum.low / self.spectrum.drift(self.weights))

    def _damp(self) -> None:
        self._caution = max(0.6 * self._caution, 0.02)
        _log.debug("Coordinate descent is not settling; relaxing by %.2f.", self._relaxation)

    def _start(self, x: Array, targets: Array) -> None:
        self._rng = np.random.default_rng(0)
        heights = (len(self._layout.columns),) * 2 + (len(targets),) * 3
        self._offset, self._last_offset, self._residual, self._last_residual, self._noise = (
            aligned_zeros(height, self._dtype) for height in heights
        )
        self._linear_terms = self._forces = self._offset[:0]
        self._bends = sweeps.Bends.empty(
            self._panels, self.problem.n_reweighted, len(self._curved_rows)
        )
        self._centre, self._unit_strength = x, self.weights[0, -1]
        self._amounts = self._noise_amounts()
        self.retarget(targets)

    def add_linear_terms(self) -> LinearTerms:
        self._linear_terms, self._forces = (
            aligned_zeros(len(self._offset), self._dtype) for _ in "tf"
        )
        return LinearTerms(self._linear_terms, self._slots, self._scale)

    def _lanes(self, values: Array) -> Array:
        return np.ascontiguousarray(values.T, self._dtype)

    def _noise_amounts(self) -> Array:
        """A lane's residual is ``M x - c`` plus this much of its noise, for each term.

        A curved term's is measured from the centre, and its noise is its model's target.
        """
        weights = self.weights[:, : len(self._unit_weights)].copy()
        weights[:, : self.problem.n_reweighted] = 1
        return self._lanes(-np.sqrt(self._unit_weights / weights))

    def retarget(self, targets: Array) -> None:
        """Recompute the bounds and the residuals about the centre, free of gathered rounding."""
        self._targets, self._since_centring = targets, 0
        region, scale = self.problem.region, self._scale
        self._bounds: Array = np.zeros((len(self._offset), 4), self._dtype)
        marks = np.stack([region.lower, region.upper, np.zeros(region.size)])
        with np.errstate(over="ignore"):
            self._bounds[self._slots, :3] = ((marks - self._centre) / scale).T
        for D in region.penalties:
            self._bounds[self._slots[D.indices], 3] = (scale * self._unit_strength)[D.indices]
        roots = np.repeat(np.sqrt(self._unit_weights), self.problem.heights)
        central = self.problem.apply(self._centre) - targets
        self._central, count = central[self._curved_rows], len(self._curved_rows)
        central = (roots * central)[self._layout.rows]
        central[:count] = self._noise[:count] = 0
        self._residual[:] = self._last_residual[:] = central[:, None]
        sweeps.add_product(self._panels, self._offset, self._residual)
        sweeps.add_product(self._panels, self._last_offset, self._last_residual)
        self._add_noise(self._amounts)

    def _add_noise(self, amounts: Array) -> None:
        sweeps.add_noise(self._edges, amounts, self._noise, self._residual, self._last_residual)

    def load(self, lane: int, noise: Array) -> None:
        # The lane restarts without momentum, so its last residual is never read.
        curved = self.problem.n_reweighted
        sweeps.swap_noise(
            self._edges[curved:],
            self._amounts[curved:],
            lane,
            noise,
            self._layout.rows,
            self._noise,
            self._residual,
        )

    def _order(self) -> Indices:
        tiles = np.arange(len(self._panels.grams)).reshape(-1, TILE)
        return self._rng.permuted(tiles[self._rng.permutation(len(tiles))], axis=1).ravel()

    def prepare(self) -> None:
        amounts = self._noise_amounts()
        if (amounts != self._amounts).any():
            self._add_noise(amounts - self._amounts)
            self._amounts = amounts
        self._weights = self._lanes(self.weights[:, : len(self._unit_weights)] / self._unit_weights)
        self._strengths = self._lanes(self.weights[:, -1:] / self._unit_strength)
        if self.problem.n_reweighted:
            self._take_models(self._weights)
        self.rates = self._rates()
        self._current_relaxation = self._relaxation

    def iterate(self) -> None:
        factors = self._lanes(self.momentum.next(self.rates)[:, None])
        sweeps.extrapolate(factors, self._offset, self._last_offset)
        sweeps.extrapolate(factors, self._residual, self._last_residual)
        sweeps.sweep(
            self._panels,
            self._order(),
            self._current_relaxation,
            self._weights,
            self._strengths,
            self._bounds,
            self._offset,
            self._residual,
            self._linear_terms,
            self._forces,
            self._bends,
        )
        self._since_centring += 1

    def reduced_gradient(self) -> ReducedGradient:
        return ReducedGradient(self._offset, self._bounds, self._forces, self._centre)

    def _take_models(self, weights: Array) -> None:
        curvatures = np.array([model.weights for model in self.models])
        targets = np.array([model.response for model in self.models])
        arrays = self._noise, self._residual, self._last_residual
        rows = self._edges, self._curved_rows, self._central
        sweeps.take_models(*rows, self._amounts, weights, curvatures, targets, self._bends, *arrays)
        sweeps.form_hessians(self._panels, self._bends)

    def _read(self) -> tuple[Array, Array, Array]:
        region, scale = self.problem.region, self._scale
        self._points = sweeps.unpack(
            self._offset, self._bounds, self._slots, self._centre, scale, region.lower, region.upper
        )
        misfits = sweeps.misfits(self._edges, self._amounts, self._noise, self._residual)
        sums = [abs(self._points[:, D.indices]).sum(axis=1) for D in region.penalties]
        misfits = np.column_stack([misfits / self._unit_weights, *sums])
        return self._points, misfits, self.residuals()

    def residuals(self) -> Array:
        rows = self._edges[: self.problem.n_reweighted + 1], self._curved_rows, self._central
        return sweeps.curved_residuals(*rows, self._amounts, self._noise, self._residual)

    def _adapt(self, spread: float, head: int) -> Array | float:
        rate = self._rates()[head]
        reach = np.linalg.norm(self._points[head] - self._centre)
        # A correction below the last digit of an offset is lost, so slow modes stall about here.
        floor = float(np.finfo(self._offset.dtype).eps) * (reach + spread) / (8 * rate)
        if reach > 4 * spread or self._since_centring > _RECENTRE_EVERY:
            self._recentre(self._points[head])
        elif floor > self.tol * spread / 3 and self._dtype is np.float32:
            self._promote()
        return floor

    def _recentre(self, centre: Array) -> None:
        shift = (centre - self._centre) / self._scale
        for offset in (self._offset, self._last_offset):
            offset[self._slots] = offset[self._slots] - shift[:, None]
        self._centre = centre
        self.retarget(self._targets)

    def _promote(self) -> None:
        _log.debug("float32 cannot reach the tolerance; changing to float64.")
        self._dtype = np.float64
        self._store_matrices()
        self.must_restart = True  # the noise in flight has been rounded
