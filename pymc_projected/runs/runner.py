"""Drive a model's step methods without ``pm.sample``, in pieces that can be saved and resumed."""

from collections.abc import Callable, Collection, Iterable
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_projected.checks import as_count
from pymc_projected.errors import ModelError
from pymc_projected.frontend.compat import Point, Steps, begin_chain, shape_of
from pymc_projected.frontend.graphs.graph import Graph
from pymc_projected.frontend.step.assignment import gibbs_steps, steps_for
from pymc_projected.frontend.step.sampler import ModelSampler, Statistics
from pymc_projected.gibbs.randomness import Key

Arrays = dict[str, np.ndarray]

# One compiled call makes at most this many draws, so that Ctrl-C and progress are not delayed.
_MOST_DRAWS_IN_A_CALL = 500


class Piece(NamedTuple):
    """Consecutive kept draws, along the first axis of each array."""

    posterior: Arrays
    sample_stats: Arrays


def draw_bytes(*groups: Arrays) -> int:
    """Return the size of one draw of all these arrays."""
    return sum(a.itemsize * prod(a.shape[1:]) for group in groups for a in group.values())


class Runner:
    """Runs one chain at a time. Its ``iteration`` counts from the start of tuning."""

    def __init__(
        self, model: pm.Model, step: Steps | None, tune: int, reserved: Collection[Variable] = ()
    ) -> None:
        """The ``reserved`` variables are left to PyMC's samplers."""
        self.model = model
        self.tune = tune
        self.initial: Point = model.initial_point(random_seed=0)
        self.steps = steps_for(model, step, self.initial, reserved)
        ours = gibbs_steps(self.steps)
        if len(ours) != 1:
            raise ModelError(
                f"This needs one PolyhedralConeGibbs step, and the model has {len(ours)}. "
                "Declare x with ProjectedGaussian, and leave `step` or its `vars` out."
            )
        self.sampler: ModelSampler = ours[0].sampler
        self._ours = ours[0]
        self.others = [each for each in self.steps if each is not self._ours]
        self._initial_states = [other.sampling_state for other in self.others]
        self.variables = model.free_RVs + model.deterministics
        # If the Gibbs draws are all that there is to record, points are not needed.
        self.is_plain = not (self.others or model.deterministics)
        if not self.is_plain:
            outputs = model.replace_rvs_by_values(self.variables)
            self.record = model.compile_fn(
                outputs, inputs=model.value_vars, on_unused_input="ignore"
            )
        self._stat_types = {
            name: (dtype, tuple(shape))
            for each in [*self.others, self._ours]
            for name, (dtype, shape) in each.stats_dtypes_shapes.items()
            if (each is self._ours or (shape is not None and not len(shape)))
            and np.dtype(dtype).kind in "bif"
        }

    @cached_property
    def template(self) -> Piece:
        """A piece with no draws, which has the names, shapes and types of any other."""
        if self.is_plain:
            values = [np.zeros(shape_of(rv), rv.dtype) for rv in self.variables]
        else:
            values = self.record(self.initial)
        pairs = zip(self.variables, values, strict=True)
        return Piece(
            {var.name: np.zeros((0, *value.shape), value.dtype) for var, value in pairs},
            {
                name: np.zeros((0, *shape), dtype)
                for name, (dtype, shape) in self._stat_types.items()
            },
        )

    def leave_out(self, statistics: Iterable[str]) -> None:
        """Stop recording these statistics."""
        self._stat_types = {n: t for n, t in self._stat_types.items() if n not in statistics}
        self.__dict__.pop("template", None)

    def only_observes(self, names: Iterable[str]) -> bool:
        """Return whether these ``pm.Data`` are used for nothing but observed values."""
        model = self.model
        inputs = [var for rv in model.basic_RVs for var in rv.owner.inputs]
        used = Graph(model.basic_RVs).sources(*inputs)
        return not used & {model.named_vars[name] for name in names}

    def set_data(self, data: Arrays, only_observations: bool) -> list[Warning]:
        """Change ``pm.Data`` to values of the same shape, and return any warnings about them."""
        for name, values in data.items():
            self.model.named_vars[name].set_value(values)
        return self.sampler.read(only_observations, verify=False)

    def start(self, key: Key, point: Point | None = None, iteration: int = 0) -> None:
        """Begin the chain with this key, or resume it from a saved point."""
        for number, other in enumerate(self.others):
            other.sampling_state = self._initial_states[number]
            begin_chain(other, np.random.default_rng([*key, number, 0]), self.tune)
        self.point = dict(point or self.initial)
        self.iteration = iteration
        self.sampler.observe(self.point)
        customised = any(value is not None for value in self.model.rvs_to_initial_values.values())
        self.sampler.start(key, self.point if point or customised else None, iteration)
        self.sampler.place(self.point)

    def advance(
        self, stop: int, thin: int = 1, interrupted: Callable[[], bool] | None = None
    ) -> Piece:
        """Run until iteration ``stop``, and keep the last of every ``thin`` draws after tuning."""
        iterate = self._iterate_plain if self.is_plain else self._iterate
        rows = []
        while self.iteration < stop and not (interrupted and interrupted()):
            since_tuning = self.iteration + 1 - self.tune
            piece = iterate(stop - self.iteration)
            count = len(piece.sample_stats["converged"])
            self.iteration += count
            first = max(thin - since_tuning, -since_tuning % thin)
            if first < count:
                kept = slice(first, None, thin)
                rows.append([{name: a[kept] for name, a in group.items()} for group in piece])
        if self.is_plain:
            self.sampler.place(self.point)
        return Piece._make(
            {
                name: np.concatenate([empty, *(row[g][name] for row in rows)], dtype=empty.dtype)
                for name, empty in group.items()
            }
            for g, group in enumerate(self.template)
        )

    def _iterate_plain(self, most: int) -> Piece:
        """Make up to ``most`` iterations of the Gibbs sampler alone."""
        return Piece(*self.sampler.advance(min(most, _MOST_DRAWS_IN_A_CALL)))

    def _iterate(self, most: int) -> Piece:
        """Make one iteration of every step."""
        statistics: Statistics = {}
        for each in self.steps:
            if each is self._ours:
                self.sampler.follow(self.point)
                self.point, reported = self.sampler.step(self.point)
            else:
                if self.iteration == self.tune:
                    each.stop_tuning()
                self.point, (reported, *_) = each.step(self.point)
            statistics |= reported
        pairs = zip(self.variables, self.record(self.point), strict=True)
        return Piece(
            {var.name: np.array([value]) for var, value in pairs},
            {name: np.array([statistics[name]], t) for name, (t, _) in self._stat_types.items()},
        )


def seed_key(random_seed: object) -> Key:
    """Return the part of the key that all chains with this seed share."""
    seed = as_count(random_seed, "random_seed", minimum=0)
    return tuple(np.random.SeedSequence(seed).generate_state(4).tolist())
