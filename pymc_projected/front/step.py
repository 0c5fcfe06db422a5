"""The PyMC step method."""

import logging
import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence, StepMethodState
from pytensor.graph.basic import Variable
from rich.progress import TextColumn
from rich.table import Column

from pymc_projected.errors import ModelError
from pymc_projected.front import hooks
from pymc_projected.front.block import BlockSampler, Bookmark, Point
from pymc_projected.front.compat import ChainAwareStep
from pymc_projected.front.distribution import ProjectedGaussianRV
from pymc_projected.front.graph import Graph, Values, same
from pymc_projected.front.ops import step_assignment
from pymc_projected.front.progress import SetUp
from pymc_projected.front.reader import Block, names, projected_variables, read_model
from pymc_projected.sampler.gibbs import Draw
from pymc_projected.sampler.randomness import Key
from pymc_projected.solvers.choose import Options

_log = logging.getLogger("pymc.projected")


@dataclass(kw_only=True)
class GibbsState(StepMethodState):
    """The step's ``sampling_state``. It has no bookmarks until a chain has begun."""

    _bookmarks: list[Bookmark]


class PolyhedralConeGibbs(ChainAwareStep):
    r"""The Gibbs sampler of Everink, Dong and Andersen, for `ProjectedGaussian` variables.

    Each iteration draws the conjugate precisions given x,

    .. math::

        \lambda \sim \Gamma(\alpha + m/2,\ \beta + \|A x - b\|^2 / 2), \qquad
        \delta \sim \Gamma(\alpha + k/2,\ \beta + \|L (x - \mu)\|^2 / 2),

    where k is the rank of L on the face of x. It then draws x by solving a randomly perturbed,
    constrained least-squares problem. A, b and L are read from the model.

    Parameters
    ----------
    vars : list of model variables, optional
        By default, every `ProjectedGaussian` and every conjugate precision. PyMC's own samplers
        take the rest.
    solver : {"auto", "active_set", "coordinate", "fista", "osqp", "cvxpy"}
        ``"auto"`` logs its choice, and changes method if that one fails or is slow.
    tol : float
        The distance allowed from each exact solution, as a fraction of the spread of the draws.
    max_iter : int, optional
        A limit on the iterations for each draw. ``solver="fista", tol=0, max_iter=100`` is the
        paper's recipe.
    model : pymc.Model, optional
        By default, the one in context.
    rng : int or numpy.random.Generator, optional
        Used only outside ``pm.sample``, which seeds each chain itself.

    Notes
    -----
    Each draw reports ``face_dim``, ``solver_iterations``, ``solver_error`` (in the units of
    ``tol``) and ``converged``. A restored ``sampling_state`` repeats the draws: to rounding with
    ``"active_set"``, and to within ``tol`` with a solver that iterates.

    Examples
    --------
    >>> from pymc_projected import Nonnegative, ProjectedGaussian
    >>> with pm.Model():
    ...     x = ProjectedGaussian("x", constraint=Nonnegative(), shape=2)
    ...     _ = pm.Normal("b", mu=x, sigma=0.1, observed=[-1.0, 1.0])
    ...     idata = pm.sample(200, tune=0, chains=1, step=PolyhedralConeGibbs(), progressbar=False)
    >>> (idata.posterior["x"] == 0).mean(("chain", "draw")).values
    array([1., 0.])
    """

    name = "polyhedral_cone_gibbs"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "face_dim": (np.int64, []),
        "solver_iterations": (np.int64, []),
        "solver_error": (np.float64, []),
        "converged": (bool, []),
    }
    _state_class = GibbsState

    def __init__(
        self,
        vars: Any = None,
        *,
        solver: str = "auto",
        tol: float = 0.01,
        max_iter: int | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Any = None,
        blocked: bool = True,
    ) -> None:
        # PyMC passes the last three to any step that it assigns.
        model = pm.modelcontext(model)
        self._options = Options(solver, tol, max_iter)
        self.rng = pm.util.get_random_generator(rng)
        self._blas_threads = 0
        self._set_up = SetUp(model)
        with self._set_up.watched():
            self._assemble(model, vars, initial_point)
            self._prepare()
        self._begin_chain()

    def _assemble(self, model: pm.Model, vars: Any, initial_point: Point | None) -> None:
        graph = Graph(model.basic_RVs)
        blocks = _choose_blocks(model, graph, vars)
        own = [rv for block in blocks for rv in block.variables]
        self.vars = [model.rvs_to_values[rv] for rv in model.free_RVs if rv in own]
        self._values = _values_of(model, graph, blocks)
        others = [rv for rv in model.free_RVs if rv not in own]
        self._others = [model.rvs_to_values[rv] for rv in others]
        self._seen: Point = {}
        if others:
            self._initial = initial_point or model.initial_point(random_seed=0)
            self._observe(self._initial)
        self._blocks = [BlockSampler(model, block, self._values, self._options) for block in blocks]

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        return super().__new__(cls, *args, **{**kwargs, "blocked": True})

    def _read(self, only_observations: bool = False) -> list[Warning]:
        """Check the model at its current data, and fit it. New observations keep the matrices."""
        if self._others:
            self._observe(self._initial)
        found: list[Warning] = []
        for block in self._blocks:
            if not only_observations:
                self._set_up.stage = "reading and checking the matrices"
                block.read()
                found += block.check(alone=not self._others)
            self._set_up.stage = "fitting a start (the first use of a solver also compiles it)"
            found += block.fit()
        return found

    def _prepare(self) -> None:
        for warning in self._read():
            warnings.warn(warning, stacklevel=3)
        for block in self._blocks:
            unknowns = names(unknown.rv for unknown in block.block.unknowns)
            _log.info("Solver for %s: %r.", unknowns, block.solver_name)

    def _refresh(self) -> None:
        """Follow any ``pm.set_data`` since the step was made."""
        if self._values.refresh():
            with self._set_up.watched():
                self._prepare()

    def _before_sampling(self, point: Point) -> None:
        """Raise and warn in the user's process."""
        self._refresh()
        for block in self._blocks:
            block.check_start(point)

    def _begin_chain(self) -> None:
        self._running = False

    @property
    def _bookmarks(self) -> list[Bookmark]:
        return [block.bookmark() for block in self._blocks] if self._running else []

    @_bookmarks.setter
    def _bookmarks(self, bookmarks: list[Bookmark]) -> None:
        self._running = bool(bookmarks)
        for block, bookmark in zip(self._blocks, bookmarks, strict=self._running):
            block.begin(*bookmark)

    def _start(self, key: Key, point: Point | None, index: int = 0) -> None:
        """Begin a chain at ``point`` or at the fit, or resume it from the draw before ``index``."""
        for number, block in enumerate(self._blocks):
            x = block.position(point) if index and point else block.starting_x(point)
            block.begin((*key, number), x, index)
        self._running = True

    def _observe(self, point: Point) -> None:
        for var in self._others:
            if var.name not in self._seen or not same(point[var.name], self._seen[var.name]):
                # A copy, because a worker's point is a view of memory that PyMC overwrites.
                self._values[var] = self._seen[var.name] = np.array(point[var.name])

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one Gibbs iteration."""
        if not self._running:
            if self._blas_threads:
                hooks.limit_blas(self._blas_threads)
            self._refresh()
            self._observe(point)
            self._start(tuple(self.rng.integers(2**32, size=4).tolist()), point)
        else:
            self._observe(point)
            for block in self._blocks:
                block.follow(point)
        point, draws = dict(point), []
        for block in self._blocks:
            draws.append(block.advance())
            block.write(draws[-1], point)
        return point, [self._statistics(draws)]

    def _statistics(self, draws: list[Draw]) -> dict[str, Any]:
        _, _, dimension, iterations, error = draws[0]
        for draw in draws[1:]:
            unknown = np.minimum(dimension, draw.face_dim) < 0
            dimension = np.where(unknown, -1, dimension + draw.face_dim)[()]
            iterations, error = (
                np.maximum(iterations, draw.iterations),
                np.maximum(error, draw.error),
            )
        return {
            "face_dim": dimension,
            "solver_iterations": iterations,
            "solver_error": error,
            "converged": self._options.met_by(error),
        }

    @staticmethod
    def competence(var: Variable, has_grad: bool = False) -> Competence:
        """Ideal for a `ProjectedGaussian`, its conjugate precisions and its missing data."""
        if isinstance(var.owner.op, ProjectedGaussianRV):
            return Competence.IDEAL
        # Whether a Gamma is conjugate depends on the model, which PyMC does not pass.
        scope = frame.f_locals if (frame := step_assignment()) else {}
        model = scope.get("model") or pm.Model.get_context(error_if_none=False)
        if model is not None and projected_variables(model):
            for block in read_model(model, Graph(model.basic_RVs)):
                taken = model.rvs_to_values[block.unknowns[0].rv] in scope.get("assigned_vars", ())
                if var in block.variables and not taken:
                    return Competence.IDEAL
        return Competence.INCOMPATIBLE

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, Any]]:
        column = TextColumn("{task.fields[face_dim]}", table_column=Column("Face dim", ratio=1))
        return [column], {"face_dim": [0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        return (lambda stats: {"face_dim": stats["face_dim"], "failing": not stats["converged"]},)


def _choose_blocks(model: pm.Model, graph: Graph, variables: Any) -> list[Block]:
    if variables is None:
        return read_model(model, graph)
    variables = variables if isinstance(variables, list | tuple) else [variables]
    wanted = {model.values_to_rvs.get(var, var) for var in variables}
    blocks = [b for b in read_model(model, graph, wanted) if wanted & set(b.variables)]
    for block in blocks:
        if absent := {unknown.rv for unknown in block.unknowns} - wanted:
            raise ModelError(
                f"{names(absent)} must be drawn jointly with "
                f"{names(wanted & set(block.variables))}. Add it to `vars`, or leave `vars` out."
            )
    if extra := wanted - {rv for block in blocks for rv in block.variables}:
        raise ModelError(
            f"PolyhedralConeGibbs cannot sample {names(extra)}, which is neither a "
            "ProjectedGaussian nor a conjugate precision. Leave it out of `vars`, and PyMC will "
            "assign it a sampler."
        )
    return blocks


def _values_of(model: pm.Model, graph: Graph, blocks: list[Block]) -> Values:
    """With x at 0 a mean evaluates to its offset, and with a Gamma at 1 a weight to its factor."""
    aliases = {rv: model.rvs_to_values[rv] for rv in model.basic_RVs}
    for rv in model.free_RVs:
        if (transform := model.rvs_to_transforms.get(rv)) is not None:
            aliases[rv] = transform.backward(aliases[rv], *rv.owner.inputs)
    values = Values(graph, aliases)
    for block in blocks:
        for unknown in block.unknowns:
            values[unknown.rv] = np.zeros(unknown.prior.shape)
        for rv in block.gammas:
            values[rv] = np.ones(rv.type.shape, rv.dtype)
    return values


STEP_METHODS.append(PolyhedralConeGibbs)
