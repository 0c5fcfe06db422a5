"""The step method that runs NUTS without the constraint, and reports each draw's projection."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.hmc.base_hmc import BaseHMCState
from pytensor.graph.basic import Variable
from rich.progress import TextColumn
from scipy.special import chdtri

from pymc_projected.checks import Array
from pymc_projected.constraints.region import Region
from pymc_projected.frontend import statistic_names as stat
from pymc_projected.frontend.compat import ChainAwareStep, Point, begin_chain
from pymc_projected.frontend.general import checks
from pymc_projected.frontend.general.density import Density, unconstrained_terms
from pymc_projected.frontend.general.projection import TOL, Projected, Space, project
from pymc_projected.frontend.general.scales import moving_variables
from pymc_projected.frontend.step.sampler import Statistics
from pymc_projected.frontend.variables.distribution import current_prior, projected_variables

FAILURE_REMEDY = (
    "Those draws are in the set, but are not projections. Replace any kink in the log-density, "
    "such as a Laplace's, by something smooth, check that the data do not contradict the "
    "constraint, or strengthen the priors."
)

# This many draws of NUTS bring the checks to where the posterior is.
_PILOT_DRAWS = 100
# Each start is jittered as PyMC does it, and again at most so often if it has no density.
_JITTER_TRIES = 20
# A model whose truth is in its set has a mean misfit above 1 at most this often.
_FALSE_ALARMS = 1e-3


@dataclass(kw_only=True)
class ProjectedNUTSState(StepMethodState):
    """The step's ``sampling_state``. ``_z`` is None until a chain has begun."""

    tune: bool
    _nuts: BaseHMCState
    _z: Array | None


class ProjectedNUTS(ChainAwareStep):
    """Draws all of a model's variables. The chain of NUTS stays within the step.

    Further keywords, such as ``target_accept``, go to NUTS.
    """

    # Under this name, `pm.sample` passes on what the user has asked of NUTS.
    name = pm.NUTS.name
    stats_dtypes_shapes: dict[str, Any] = pm.NUTS.stats_dtypes_shapes | {
        stat.FACE_DIM: (np.int64, []),
        stat.SOLVER_ITERATIONS: (np.int64, []),
        stat.SOLVER_ERROR: (np.float64, []),
        stat.CONVERGED: (bool, []),
        stat.DAMPING: (np.float64, []),
        stat.MISFIT: (np.float64, []),
    }
    _state_class = ProjectedNUTSState

    def __init__(
        self,
        vars: Sequence[Variable] | None = None,
        *,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, object] | None = None,
        **options: object,
    ) -> None:
        model = pm.modelcontext(model)
        checks.check_variables(model)
        initial = initial_point or model.initial_point(random_seed=0)
        terms = unconstrained_terms(model)
        checks.check_terms(model, terms)
        self.vars = model.value_vars
        self._xs = projected_variables(model)
        moving = [*moving_variables(model, terms), *self._xs]
        checks.check_size(moving, sum(initial[model.rvs_to_values[rv].name].size for rv in moving))
        self._density = Density(model, terms, initial, compile_kwargs or {})
        self._moving = self._density.indices(moving)
        self._nuts = pm.NUTS(
            self.vars,
            model=model,
            logp_dlogp_func=self._density.function,
            initial_point=initial,
            **options,
        )
        self._space: Space | None = None
        self.set_rng(np.random.default_rng())

    def prepare(self, point: Point) -> None:
        """Check the model at its current data, about the end of a short run from this point."""
        density = self._density
        rng = np.random.default_rng(0)
        initial = density.vector(point)
        # A mean that must be positive has no density at the default x of 0.
        raised = initial.copy()
        raised[density.indices(self._xs)] += 1
        with np.errstate(all="ignore"):
            draw = self._jittered(initial, rng, [raised, initial])
            checks.check_start(density, draw)
            begin_chain(self._nuts, rng, _PILOT_DRAWS)
            for _ in range(_PILOT_DRAWS):
                draw, _statistics = self._advance(draw)
            spreads = np.zeros(density.size)
            spreads[self._moving] = checks.checked_spreads(density, draw, self._moving)
            checks.check_proper(density, draw, spreads)
        self._pilot_draw = draw
        self._priors = [current_prior(rv) for rv in self._xs]
        region = Region.product([prior.region for prior in self._priors])
        shapes = tuple(prior.shape or (1,) for prior in self._priors)
        self._space = Space(region, shapes, spreads[self._moving])

    def _jittered(self, start: Array, rng: np.random.Generator, fallbacks: list[Array]) -> Array:
        """Return a point near ``start`` that has a density, or else such a fallback or the last."""
        candidates = [*(start + rng.uniform(-1, 1, (_JITTER_TRIES, len(start)))), *fallbacks]
        return next((z for z in candidates if self._density(z)[0] < np.inf), fallbacks[-1])

    def _advance(self, z: Array) -> tuple[Array, Statistics]:
        point, [statistics] = self._nuts.step(self._density.point(z))
        return self._density.vector(point), statistics

    def _begin_chain(self) -> None:
        self.tune = True
        self._z: Array | None = None

    def step(self, point: Point) -> tuple[Point, list[Statistics]]:
        """Make one draw of NUTS, and return its projection."""
        if self._space is None:
            self.prepare(point)
        last = self._density.vector(point)
        with np.errstate(all="ignore"):
            if self._z is None:
                begin_chain(self._nuts, self.rng.spawn(1)[0], self.tune)
                self._z = self._jittered(last, self.rng, [last, self._pilot_draw])
            self._nuts.tune = self.tune
            self._z, statistics = self._advance(self._z)
            projected = self._project(self._z, last)
        draw = self._z.copy()
        draw[self._moving] = projected.x
        statistics |= {
            stat.FACE_DIM: self._face_dim(draw),
            stat.SOLVER_ITERATIONS: projected.steps,
            stat.SOLVER_ERROR: projected.error,
            stat.CONVERGED: projected.error <= TOL,
            stat.DAMPING: projected.damping,
            stat.MISFIT: self._misfit(draw, self._z),
        }
        return self._density.point(draw), [statistics]

    def _project(self, z: Array, last: Array) -> Projected:
        """Project the moving entries of z, with its scales held. ``last`` is the draw before."""
        space = self._space
        assert space is not None
        vector = z.copy()

        def function(x: Array) -> tuple[float, Array]:
            vector[self._moving] = x
            value, gradient = self._density(vector)
            return value, gradient[self._moving]

        feasible = last[self._moving]
        # NUTS may start outside the set.
        if not space.region.contains(feasible[space.constrained]):
            feasible[space.constrained] = np.concatenate([prior.point for prior in self._priors])
        return project(function, z[self._moving], space, feasible)

    def _misfit(self, draw: Array, z: Array) -> float:
        """Return the log-density that projecting z has cost, over the most that chance explains.

        If the truth is in the set, twice the mean cost is about a likelihood ratio statistic, whose
        degrees of freedom are at most the number of moving unknowns.
        """
        with np.errstate(all="ignore"):
            cost = self._density(draw)[0] - self._density(z)[0]
        return float(2 * cost / chdtri(len(self._moving), _FALSE_ALARMS))

    def _face_dim(self, draw: Array) -> int:
        dimensions = []
        for rv, prior in zip(self._xs, self._priors, strict=True):
            x = draw[self._density.indices([rv])]
            dimensions.append(prior.faces.dim(x, prior.region.active(x)))
        return -1 if min(dimensions) < 0 else sum(dimensions)

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[int]]]:
        return pm.NUTS._progressbar_config(n_chains)

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[Statistics], Statistics]]:
        return pm.NUTS._make_progressbar_update_functions()
