"""FISTA with restarts on 16 draws at once. It needs only products with each matrix."""

import logging
from dataclasses import replace

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.operators.algebra import diagonal, is_explicit
from pymc_projected.solvers.base import Problem
from pymc_projected.solvers.first_order.gradient import products, steps
from pymc_projected.solvers.first_order.gradient.proximal import Proximal
from pymc_projected.solvers.first_order.lanes import LaneSolver, LinearTerms, ReducedGradient
from pymc_projected.solvers.first_order.simd import LANES, aligned_zeros
from pymc_projected.solvers.first_order.spectrum import Spectrum

_log = logging.getLogger("pymc.projected")

# Products of numbers within this factor of 1 stay far from the ends of float32's range.
_RANGE = 1e16
# A proximal step whose error is below this share of a window's movement does not slow a lane.
_NEGLIGIBLE_SHARE = 0.01


class FistaSolver(LaneSolver):
    """Scaled by the Hessian's diagonal.

    Lanes hold the offset from a float64 centre, so float32 is usually enough for them.
    """

    name = "fista"
    width = LANES
    weight_limits = 0.01, 4.0

    def __init__(self, problem: Problem, tol: float, max_iter: int | None) -> None:
        super().__init__(problem, tol, max_iter)
        self._dtype: type = np.float32
        self._transforms: type = np.float32
        self._ready: tuple[type, type] | None = None

    @staticmethod
    def unsupported_reason(problem: Problem) -> str | None:
        region = problem.region
        if region.is_box or (region.sums is not None and not region.penalties):
            return LaneSolver.unsupported_reason(problem)
        return "it handles only bounds on x, and simplices without a penalty"

    def _estimate(self, weights: Array, curvatures: Array) -> Spectrum:
        self._scale = 1 / self.problem.hessian_diagonal(weights)
        root, self._is_placed = diagonal(np.sqrt(self._scale)), False
        spectrum = Spectrum.estimate(self.problem, weights, root, self.is_rough, curvatures)
        if not self.problem.n_reweighted:
            return spectrum
        return replace(spectrum, high=Spectrum.estimate(self.problem, weights, root, True).high)

    def _lengths(self) -> Array:
        """Each lane's step length."""
        ratios, typical = self.spectrum.ratios(self.weights), self.problem.typical_weights
        for term, (_, part) in enumerate(self.problem.terms[: self.problem.n_reweighted]):
            ratios[:, term] *= [(m.weights[part] / typical[part]).max() for m in self.models]
        return 1 / (1.01 * self.spectrum.high * ratios.max(axis=1))

    def _rates(self) -> Array:
        return self.spectrum.low * self.spectrum.ratios(self.weights).min(axis=1) * self._lengths()

    def _floor(self, dtype: type) -> float:
        """A step below an offset's last digit is lost, so slow modes stall at this share of it."""
        return float(np.finfo(dtype).eps) / (8 * self._rates().min())

    def _fft_floor(self) -> float:
        """A float32 FFT's rounding is white and does not add up, so it serves float64 lanes too."""
        has_fft = any(
            products.precision_for(M, np.float32) is not float for M in self.problem.matrices
        )
        if not has_fft or self._transforms is np.float64:
            return 0.0
        drift = self.spectrum.drift(self.weights).max()
        return float(np.finfo(np.float32).eps * drift * self.spectrum.high**0.5 / self.spectrum.low)

    def _prepare_products(self) -> None:
        problem, dtype, plain = (
            self.problem,
            self._dtype,
            self.problem.terms[self.problem.n_reweighted :],
        )
        pairs = [(M, products.precision_for(M, self._transforms)) for M in problem.matrices]
        self._products = [products.product_with(M, dtype, inner) for M, inner in pairs]
        self._backs = [
            products.product_with(M.T, dtype, inner) for M, inner in pairs[: problem.n_reweighted]
        ]
        self._sparse, self._normals = [], {}
        for term, (M, _) in enumerate(plain, problem.n_reweighted):
            if products.has_sparse_gram(M):
                self._sparse.append(term)
            else:
                self._normals[term] = products.normal_product(
                    M, self._products[term], dtype, pairs[term][1]
                )
        sparse = [problem.matrices[term] for term in self._sparse]
        self._stencils = products.Stencils.of(sparse, problem.size, dtype)
        self._ready = dtype, self._transforms

    def _start(self, x: Array, targets: Array) -> None:
        sizes = np.concatenate([self._scale, self.weights.ravel(), self.problem.diagonals.max(1)])
        sizes = np.append(sizes, self.problem.typical_weights.max(initial=1))
        extreme = abs(np.log(sizes[sizes > 0])).max() > np.log(_RANGE)
        if extreme or 2 * self._floor(np.float32) > self.tol / 3:
            self._dtype = np.float64
        if extreme or self._fft_floor() > self.tol / 5:
            self._transforms = np.float64
        if self._ready != (self._dtype, self._transforms):
            self._prepare_products()
        self._proximal = Proximal(self.problem.region, self._dtype)
        self._current, self._last, self._ahead, self._trial, self._pull = (
            aligned_zeros(len(x), self._dtype) for _ in range(5)
        )
        self._noise = aligned_zeros(len(self._products) * len(x), self._dtype)
        self._linear_terms, self._targets = self._pull[:0], targets
        self._recentre(x)

    def _recentre(self, centre: Array) -> None:
        self._centre, self._central, self._is_placed = centre, self.problem.apply(centre), False
        self._roughness = np.zeros(len(self._central))
        if not all(map(is_explicit, self.problem.matrices)):
            self._roughness = (self._central - self.problem.apply(0.7 * centre) / 0.7) ** 2
        self.retarget(self._targets)

    def add_linear_terms(self) -> LinearTerms:
        size = self.problem.size
        self._linear_terms = aligned_zeros(size, self._dtype)
        return LinearTerms(self._linear_terms, np.arange(size), np.ones(size))

    def _back(self, rows: Array) -> Array:
        plain, none = self.problem.terms[self.problem.n_reweighted :], np.zeros(self.problem.size)
        return np.array(
            [*[none] * self.problem.n_reweighted, *(M.T @ rows[part] for M, part in plain)]
        )

    def retarget(self, targets: Array) -> None:
        self._targets, self._misses = targets, self._central - targets
        self._descents = self._back(-self._misses)

    def load(self, lane: int, noise: Array) -> None:
        self._noise[:, lane] = self._back(noise).ravel()

    def _lanes(self, values: Array) -> Array:
        return np.ascontiguousarray(values.T, self._dtype)

    def _image(self, weights: Array, bends: list[tuple[Array, Array]]) -> Array:
        """The Hessian's product with the point ahead, for the terms that have no stencil.

        If that is one plain term, its weight is left for the kernel.
        """
        images = [
            back(bend * (product(self._ahead) + shift))
            for (bend, shift), product, back in zip(
                bends, self._products, self._backs, strict=False
            )
        ]
        if len(self._normals) == 1 and not images:
            return next(iter(self._normals.values()))(self._ahead)
        images += [weights[term] * normal(self._ahead) for term, normal in self._normals.items()]
        return sum(images[1:], images[0]) if images else self._ahead[:0]

    def prepare(self) -> None:
        problem, proximal, lengths = self.problem, self._proximal, self._lengths()
        if not self._is_placed:
            proximal.place(self._centre, self._scale)
            self._is_placed = True
        weights = self._lanes(self.weights[:, : len(self._products)])
        self._limits = self._lanes(self.weights[:, len(weights) :] * lengths[:, None])
        steps.fill_pull(self._descents, self._noise, weights, self._pull)
        curvatures = np.array([model.weights for model in self.models])
        targets = np.array([model.response for model in self.models])
        bends = [
            (
                w * self._lanes(curvatures[:, part]),
                self._lanes(self._misses[part] - targets[:, part]),
            )
            for w, (_, part) in zip(weights, problem.terms[: problem.n_reweighted], strict=False)
        ]
        alone = len(self._normals) == 1 and not bends
        last = weights[list(self._normals)] if alone else np.ones_like(weights[:1])
        self._factors = np.vstack([weights[self._sparse], last])
        self._weights = weights
        self._bends = bends
        self._step_lengths = self._lanes(lengths[:, None])
        self.rates = self._rates()

    def iterate(self) -> None:
        proximal = self._proximal
        momenta = self._lanes(self.momentum.next(self.rates)[:, None])
        steps.extrapolate(momenta, self._current, self._last, self._ahead)
        image = self._image(self._weights, self._bends)
        forces = self._pull, self._linear_terms, image, self._stencils, self._factors
        steps.descend(*forces, proximal.scale, self._step_lengths, self._ahead, self._trial)
        proximal.shrink(self._trial, self._limits)
        self._current, self._last = self._last, self._current
        arrays = self._trial, self._ahead, self._last, self._current
        self.momentum.restart(steps.accept(proximal.bounds, proximal.scale, *arrays) > 0)

    def reduced_gradient(self) -> ReducedGradient:
        proximal = self._proximal
        steps.to_forces(proximal.scale, self._step_lengths, self._current, self._trial, self._ahead)
        return ReducedGradient(self._current, proximal.bounds, self._ahead, self._centre)

    def _read(self) -> tuple[Array, Array, Array]:
        region, offsets, self._snapped = self.problem.region, self._current, np.zeros(LANES)
        points = self._points = self._proximal.on_face(self._trial, self._limits)
        if self._proximal.is_inexact:
            offsets = self._lanes(points - self._centre)
            self._snapped = np.linalg.norm(offsets - self._current, axis=0)
        residuals, misfits = np.empty((LANES, len(self.problem.typical_weights))), []
        for product, (_, part) in zip(self._products, self.problem.terms, strict=True):
            image = product(offsets)
            misfits.append(products.squares(image, self._misses[part]))
            if part.start < residuals.shape[1]:
                residuals[:, part] = image.T + self._misses[part]
        misfits += [abs(D @ points.T).sum(axis=0) for D in region.penalties]
        return points, np.array(misfits).T, residuals

    def residuals(self) -> Array:
        images = [
            product(self._current).T for product in self._products[: self.problem.n_reweighted]
        ]
        return np.hstack(images) + self._misses[: len(self.problem.typical_weights)]

    def _adapt(self, spread: float, head: int) -> Array | float:
        # An operator's own rounding acts like more noise, beside the perturbation's variance of 1.
        terms = zip(self.weights[head], self.problem.terms, strict=False)
        variance = max(w * self._roughness[part].mean() for w, (M, part) in terms if M.shape[0])
        shift = self._points[head] - self._centre
        reach = float(np.linalg.norm(shift))
        floor = self._floor(self._dtype) * (reach + spread)
        floor += np.finfo(float).eps * float(np.linalg.norm(self._centre))
        if reach > 4 * spread:
            for offset in (self._current, self._last):
                offset -= shift[:, None]
            self._recentre(self._points[head].copy())
        elif floor > self.tol * spread / 3 and self._dtype is np.float32:
            _log.debug("float32 cannot reach the tolerance; changing to float64.")
            self._dtype, self.must_restart = np.float64, True
        self.must_restart |= (rounding := self._fft_floor()) > self.tol / 5
        # The proximal step is at fault if its error is not small beside the lane's movement.
        is_limiting = self._snapped[head] > _NEGLIGIBLE_SHARE * self._moves[head]
        self._proximal.adapt(int(self.ages[head]), bool(is_limiting))
        return self._snapped + spread * (np.sqrt(variance) + rounding) + floor
