"""The Polyhedral Cone Hierarchical Gibbs sampler.

Each iteration draws every Gamma variable g given x, and then x given the weights::

    g | x  ~  Gamma(α + Σ count / 2,  β + Σ factor ‖M x - c‖² / 2)

The sums run over the terms whose weight is ``factor * g``. A likelihood counts its data, and a
prior the rank of L on the face of x. A penalty counts that rank and ``‖D x‖₁``, without halving.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincinv

from pymc_projected.checks import Array
from pymc_projected.operators.algebra import spans
from pymc_projected.sampler.prior import Prior
from pymc_projected.sampler.randomness import Key, Stream, normals, uniforms
from pymc_projected.solvers.base import Problem, Solver, State, Stretch
from pymc_projected.solvers.choose import Options

# Gamma(0.001) draws underflow to 0, which is no precision.
_SMALLEST = 1e-30


class Gamma(NamedTuple):
    """A hyperprior, by shape and rate."""

    alpha: float
    beta: float


class Weight(NamedTuple):
    """A term's weight: ``factor``, times the Gamma variable ``gamma`` if there is one.

    ``prior`` numbers the variable whose prior the term is, and is None for a likelihood,
    which has ``observations``. ``learnt`` marks a factor that other samplers change.
    """

    factor: float
    gamma: int | None = None
    prior: int | None = None
    learnt: bool = False
    observations: int = 0


@dataclass(frozen=True, eq=False)
class Posterior:
    """A linear Gaussian model, in numbers. x is the ``priors``' variables, end to end."""

    problem: Problem
    targets: Array
    weights: tuple[Weight, ...]
    gammas: tuple[Gamma, ...]
    priors: tuple[Prior, ...]

    @property
    def widths(self) -> tuple[int, int]:
        """How many normal and uniform numbers a draw takes."""
        return len(self.targets), len(self.gammas)

    @cached_property
    def places(self) -> list[tuple[slice, Any]]:
        """Where each variable lies in x, and in the joint active mask."""
        regions = [prior.region for prior in self.priors]
        if len(regions) == 1:
            return [(slice(None), slice(None))]
        sizes = np.array(
            [[r.size, len(r.h), sum(D.shape[0] for D in r.penalties)] for r in regions]
        )
        owners = np.repeat(np.tile(np.arange(len(regions)), 3), sizes.T.ravel())
        return [(part, owners == i) for i, part in enumerate(spans(sizes[:, 0]))]

    @cached_property
    def _owned(self) -> list[tuple[int, int, float, float, Any]]:
        """For each term with a Gamma: its place, Gamma, share, factor and prior."""
        terms = len(self.problem.matrices)
        return [
            (term, gamma, 0.5 if term < terms else 1.0, factor, prior)
            for term, (factor, gamma, prior, *_) in enumerate(self.weights)
            if gamma is not None
        ]

    def evidence(self, state: State) -> list[list[float]]:
        """What x adds to the shape and to the rate of each Gamma."""
        sums, misfits = [[0.0, 0.0] for _ in self.gammas], state.misfits.tolist()
        for term, gamma, share, factor, prior in self._owned:
            if prior is None:
                count = self.weights[term].observations
            else:
                count = self.priors[prior].faces.rank(state.active[self.places[prior][1]])
            sums[gamma][0] += share * count
            sums[gamma][1] += share * factor * misfits[term]
        return sums

    def gamma_values(self, weights: Any) -> list[Any]:
        """The Gamma variables behind a draw's weights, or behind a row for each term."""
        values = [0.0] * len(self.gammas)
        for term, gamma, _, factor, _ in self._owned:
            values[gamma] = weights[term] / factor
        return values

    def face_dim(self, state: State) -> int:
        """The dimension of the face of x, or -1 if it is unknown."""
        total = 0
        for prior, (part, mask) in zip(self.priors, self.places, strict=True):
            if (dimension := prior.faces.dim(state.x[part], state.active[mask])) < 0:
                return -1
            total += dimension
        return total


class Conditionals:
    """The `Schedule` of a chain. Inverting each Gamma's CDF lets its randomness be drawn ahead."""

    def __init__(self, posterior: Posterior, noise: Stream, levels: Stream) -> None:
        self.posterior, self.targets = posterior, posterior.targets
        self._noise, self._levels = noise, levels

    def noise(self, index: int) -> Array:
        return self._noise(index)

    def weights(self, index: int, previous: State) -> Array:
        posterior, values = self.posterior, []
        if posterior.gammas:
            parts = posterior.gammas, posterior.evidence(previous), self._levels(index).tolist()
            for (alpha, beta), (shape, rate), level in zip(*parts, strict=True):
                values.append(max(gammaincinv(alpha + shape, level), _SMALLEST) / (beta + rate))
        return np.array([w[0] if w[1] is None else w[0] * values[w[1]] for w in posterior.weights])

    def stretch(self, index: int, count: int) -> Stretch | None:
        """`weights` and `noise` for several draws, unless a Gamma's shape depends on the face."""
        weights, gammas = self.posterior.weights, self.posterior.gammas
        if any(w.gamma is not None and w.prior is not None for w in weights):
            return None
        numerators = np.tile([w.factor for w in weights], (count, 1)).astype(float)
        rates, coupling = np.ones(len(weights)), np.zeros((len(weights),) * 2)
        for number, (alpha, beta) in enumerate(gammas):
            terms = [term for term, w in enumerate(weights) if w.gamma == number]
            shape = alpha + sum(weights[term].observations for term in terms) / 2
            values = np.maximum(
                gammaincinv(shape, self._levels.rows(index, count)[:, number]), _SMALLEST
            )
            for term in terms:
                numerators[:, term] *= values
                rates[term], coupling[terms, term] = beta, weights[term].factor / 2
        return Stretch(self._noise.rows(index, count), numerators, rates, coupling)


class Draw(NamedTuple):
    """The result of one iteration, or of several with an array of them in each field."""

    x: Array
    gammas: Any
    face_dim: Any
    iterations: Any
    error: Any


class Chain:
    """One chain, whose next draw has the number ``index``."""

    state: State

    def __init__(
        self, options: Options, key: Key, x: Array, index: int = 0, solver: Solver | None = None
    ) -> None:
        self.options, self.key, self.index, self.solver = options, key, index, solver
        self._schedule: Conditionals | None = None
        self.move_to(x)

    def move_to(self, x: Array) -> None:
        """Continue from another point."""
        self.x, self._schedule = x, None
        if self.solver is not None:
            self.solver.forget()

    def advance(self, posterior: Posterior) -> Draw:
        """Make the next draw. Other samplers may have changed the posterior since the last."""
        if self._schedule is None or self._schedule.posterior is not posterior:
            self._adopt(posterior)
        assert self.solver is not None and self._schedule is not None
        self.state, weights, iterations, error = self.solver.draw(
            self._schedule, self.index, self.state
        )
        self.x, self.index = self.state.x, self.index + 1
        return Draw(
            self.x,
            posterior.gamma_values(weights.tolist()),
            posterior.face_dim(self.state),
            iterations,
            error,
        )

    def advance_by(self, posterior: Posterior, most: int) -> Draw:
        """Make the next draws: up to ``most`` if the solver can make them together, or else one."""
        if self._schedule is None or self._schedule.posterior is not posterior:
            self._adopt(posterior)
        assert self.solver is not None and self._schedule is not None
        stretch = self._schedule.stretch(self.index, most) if self.solver.takes_stretches else None
        found = stretch and self.solver.draw_stretch(stretch, posterior.targets, self.state)
        if not found or not len(found.x):
            return Draw._make(np.array([field]) for field in self.advance(posterior))
        self.state = State(found.x[-1].copy(), found.active[-1], found.misfits[-1])
        self.x, self.index = self.state.x, self.index + len(found.x)
        faces = found.active.view(f"V{found.active.shape[1]}").ravel()
        _, firsts, which = np.unique(faces, return_index=True, return_inverse=True)
        dims = [posterior.face_dim(State(*(field[i] for field in found[:3]))) for i in firsts]
        gammas = np.reshape(posterior.gamma_values(found.weights.T), (-1, len(found.x))).T
        return Draw(found.x, gammas, np.array(dims)[which], found.iterations, found.error)

    def _adopt(self, posterior: Posterior) -> None:
        problem, last = posterior.problem, self._schedule
        if self.solver is None or self.solver.problem is not problem:
            self.solver = self.options.build(problem)
        if last is None or last.posterior.widths != posterior.widths:
            self._streams = (
                normals(self.key, len(posterior.targets)),
                uniforms(self.key, len(posterior.gammas)),
            )
        if (
            last is None
            or last.posterior.problem is not problem
            or last.targets is not posterior.targets
        ):
            self.state = self.solver.describe(self.x, posterior.targets)
        self._schedule = Conditionals(posterior, *self._streams)
