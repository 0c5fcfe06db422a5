"""The Polyhedral Cone Hierarchical Gibbs sampler: the precisions given x, then x given them."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.gibbs.objective import Posterior
from pymc_projected.gibbs.randomness import Key, normals, uniforms
from pymc_projected.gibbs.updates import Conditionals
from pymc_projected.solvers.base import Solver, State
from pymc_projected.solvers.choose import Options

Number = TypeVar("Number", float, Array)


class Draw(NamedTuple, Generic[Number]):
    """The result of one iteration, or of several with an array of them in each field."""

    x: Array
    precisions: Array
    weights: Array
    face_dim: Number
    iterations: Number
    error: Number
    pull: Number


class Bookmark(NamedTuple):
    """All that a chain's next draw depends on, apart from the posterior."""

    key: Key
    x: Array
    draws: int
    precisions: Array | None = None


class Chain:
    """One chain, whose next draw has the number ``index``."""

    state: State

    def __init__(
        self,
        options: Options,
        key: Key,
        x: Array,
        index: int = 0,
        precisions: Array | None = None,
        solver: Solver | None = None,
    ) -> None:
        self.options, self.key, self.index, self.solver = options, key, index, solver
        self.precisions = precisions
        self._schedule: Conditionals | None = None
        self.move_to(x)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Solvers do not all pickle, and a copy builds its own."""
        return Chain, (self.options, *self.bookmark)

    @property
    def bookmark(self) -> Bookmark:
        """The arguments that resume the chain from here."""
        return Bookmark(self.key, self.x, self.index, self.precisions)

    def move_to(self, x: Array) -> None:
        """Continue from another point."""
        self.x, self._schedule = x, None
        if self.solver is not None:
            self.solver.forget()

    def advance(self, posterior: Posterior) -> Draw[float]:
        """Make the next draw. Other samplers may have changed the posterior since the last."""
        solver, schedule = self._adopt(posterior)
        found = solver.draw(schedule, self.index, self.state)
        self.state, self.x, self.index = found.state, found.state.x, self.index + 1
        precisions = posterior.precisions_of(found.weights)
        if self.state.drawn is not None:
            precisions = np.append(precisions, self.state.drawn.shapes)
        self.precisions = precisions
        dimension = posterior.face_dim(self.state)
        return Draw(
            self.x, precisions, found.weights, dimension, found.iterations, found.error, found.pull
        )

    def advance_by(self, posterior: Posterior, most: int) -> Draw[Array]:
        """Make the next draws: up to ``most`` if the solver can make them together, or else one."""
        solver, schedule = self._adopt(posterior)
        stretch = solver.takes_stretches and schedule.stretch(self.index, most, self.state)
        found = solver.draw_stretch(stretch, posterior.targets, self.state) if stretch else None
        if not found or not len(found.x):
            return Draw._make(np.array([field]) for field in self.advance(posterior))
        self.state = State(found.x[-1].copy(), found.active[-1], found.misfits[-1])
        self.x, self.index = self.state.x, self.index + len(found.x)
        faces = found.active.view(f"V{found.active.shape[1]}").ravel()
        _, firsts, which = np.unique(faces, return_index=True, return_inverse=True)
        dims = [
            posterior.face_dim(State(found.x[i], found.active[i], found.misfits[i])) for i in firsts
        ]
        precisions = posterior.precisions_of(found.weights)
        self.precisions = precisions[-1]
        statistics = np.array(dims)[which], found.iterations, found.error, 0 * found.error
        return Draw(found.x, precisions, found.weights, *statistics)

    def _adopt(self, posterior: Posterior) -> tuple[Solver, Conditionals]:
        problem, last = posterior.problem, self._schedule
        if self.solver is None or self.solver.problem is not problem:
            self.solver = self.options.build(problem)
        if last is not None and last.posterior is posterior:
            return self.solver, last
        if last is None or last.posterior.widths != posterior.widths:
            rows, precisions = posterior.widths
            self._streams = normals(self.key, rows), uniforms(self.key, precisions)
        if (
            last is None
            or last.posterior.problem is not problem
            or last.targets is not posterior.targets
        ):
            self.state = self.solver.describe(self.x, posterior.targets)
        known = self.precisions is not None and len(self.precisions) == posterior.widths[1]
        if posterior.families and known:
            self.state = self.state._replace(drawn=posterior.drawn_at(self.precisions))
        self._schedule = Conditionals(posterior, *self._streams)
        return self.solver, self._schedule
