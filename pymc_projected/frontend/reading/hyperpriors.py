"""The variables that only weight terms, and so are drawn as precisions."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable

from pymc_projected.checks import Array, Shape
from pymc_projected.errors import ModelError
from pymc_projected.frontend.compat import shape_of
from pymc_projected.frontend.graphs.graph import Derived, Graph, Values, ancestors
from pymc_projected.frontend.graphs.powers import Dependence, dependence
from pymc_projected.gibbs.hyperpriors import Gamma, Hyperprior
from pymc_projected.gibbs.tables import Table, TableSizeError, tabulate

_log = logging.getLogger("pymc.projected")

MOST_GROUPS = 256
"""Each entry of a vector of precisions has a term of its own."""

# A prior is probed at these logarithms of its precision, which find narrow and wide supports.
_NEAR_CENTRE = np.array([-1, -0.1, -1e-3, 0, 1e-3, 0.1, 1])
_EVERYWHERE = np.linspace(-200, 200, 801)
# A prior that is finite at any of these values does not keep its variable positive.
_NEGATIVE_VALUES = -np.geomspace(1e-30, 1e30, 241)
# Two draws of a vector may have equal entries, where a tie between them would not show.
_PROBES = 6
# Both sides make the same operations, so only the order of a sum differs.
_PROBE_RTOL = 1e-6


class _UnsupportedPriorError(ModelError):
    """PyMC could not build or evaluate a prior's logp or its support point."""


@contextmanager
def _calling_pymc() -> Iterator[None]:
    """Tell the failures of a user's distribution apart from errors in this package."""
    try:
        yield
    except (NotImplementedError, TypeError, ValueError, IndexError, AssertionError) as error:
        raise _UnsupportedPriorError(f"PyMC raised {error!r}.") from error


def positive(values: Values, var: Variable, what: str) -> Array:
    """The flat value of a variable that must be positive."""
    value = np.ravel(values[var]).astype(float)
    if not (np.isfinite(value) & (value > 0)).all():
        raise ModelError(f"{what} must be positive and finite, got {value.min():g}.")
    return value


@dataclass(frozen=True, eq=False)
class Precision:
    """A variable, each entry of which gives one precision by the ``link``.

    A point holds the logarithm of its distance from each of the ``bounds`` that is not None.
    """

    rv: Variable
    shape: Shape
    link: Dependence
    bounds: tuple[Variable | None, Variable | None]
    conjugate: bool

    @cached_property
    def size(self) -> int:
        """The number of its entries."""
        return prod(self.shape)

    def natural(self, precision: Any) -> Any:
        """The variable itself."""
        power, exponential = self.link
        return np.log(precision) / power if exponential else precision ** (1 / power)

    def to_value(self, values: Values, precision: Any) -> Any:
        """What a point holds."""
        natural, (lower, upper) = np.float64(self.natural(precision)), self.bounds
        if isinstance(upper, Variable):
            lower = -np.inf if lower is None else values[lower]
            return _unbound(natural, lower, values[upper])
        return natural if lower is None else _unbound(natural, values[lower], np.inf)

    def from_value(self, values: Values, value: Any) -> Array:
        """The inverse of `to_value`, for each entry."""
        value, (lower, upper) = np.ravel(value).astype(float), self._limits(values)
        with np.errstate(all="ignore"):
            options = [
                lower + (upper - lower) / (1 + np.exp(-value)),
                lower + np.exp(value),
                upper - np.exp(value),
            ]
            natural = np.select([np.isfinite(option) for option in options], options, value)
            power, exponential = self.link
            return np.exp(power * natural) if exponential else natural**power

    def _limits(self, values: Values) -> list[Array]:
        pairs = zip(self.bounds, (-np.inf, np.inf), strict=True)
        return [self._each(absent if var is None else values[var]) for var, absent in pairs]

    def _each(self, value: Any) -> Array:
        return np.broadcast_to(value, self.shape).ravel().astype(float)

    def hyperpriors(self, values: Values) -> list[Hyperprior]:
        """The prior of each precision, at the current values of its parameters."""
        if not self.conjugate:
            return list(self._tables(values))
        what, params = f"Each parameter of {self.rv.name!r}", self.rv.owner.op.dist_params
        *alpha, last = (
            self._each(positive(values, param, what).reshape(values.shape(param)))
            for param in params(self.rv.owner)
        )
        # PyTensor's Gamma and Exponential take a scale, but its inverse Gamma takes our rate.
        rates = last if self.link.power < 0 else 1 / last
        return [Gamma(*pair) for pair in zip(*(alpha or [np.ones(self.size)]), rates, strict=True)]

    @cached_property
    def _tables(self) -> Derived[list[Table]]:
        return Derived(self._tabulate)

    def _tabulate(self, values: Values) -> list[Table]:
        prior = _Density(self.rv, self.shape)
        for source in prior.data:
            prior.values[source] = values[source]
        lower, upper = self._limits(values)

        def log_density(logs: Array) -> Array:
            with np.errstate(all="ignore"):
                natural = self.from_log(logs)[:, None]
                found = prior(natural[:, 0]) + self.log_jacobian(logs)[:, None]
            return np.where(
                np.isfinite(found) & (lower < natural) & (natural < upper), found, -np.inf
            )

        try:
            with np.errstate(all="ignore"):
                return tabulate(log_density, self._log_centres(prior.values))
        except TableSizeError as error:
            raise ModelError(
                f"The prior of {self.rv.name!r} is too rough to be drawn with x: {error}. Use a "
                "smoother prior, or give the variable a step of its own, such as pm.Slice."
            ) from None

    def from_log(self, logs: Array) -> Array:
        """Return the variable itself, given the precision's logarithm."""
        scaled = logs / self.link.power
        return scaled if self.link.exponential else np.exp(scaled)

    def log_jacobian(self, logs: Array) -> Array:
        """Return the logarithm of the slope of `from_log`, up to a constant."""
        return np.zeros_like(logs) if self.link.exponential else logs / self.link.power

    def _log_centres(self, values: Values) -> Array:
        """Return the logarithm of a typical precision for each entry."""
        lower, upper = self._limits(values)
        with _calling_pymc():
            point = values[support_point(self.rv)]
        centre = self._each(point)
        outside = ~((lower < centre) & (centre < upper)) & np.isfinite(upper - lower)
        centre[outside] = (lower[outside] + upper[outside]) / 2
        return self.link.power * (centre if self.link.exponential else np.log(centre))

    def can_tabulate(self) -> bool:
        """Return whether PyMC's logp works on a grid, and each entry has its own density."""
        try:
            with np.errstate(all="ignore"):
                density = _Density(self.rv, self.shape)
                # A square would hide the sign of a variable that may be negative.
                if not self.link.exponential and np.isfinite(density(_NEGATIVE_VALUES)).any():
                    return False
                centres = np.unique(self._log_centres(density.values))[:, None]
                logs = np.append(centres + _NEAR_CENTRE, _EVERYWHERE)
                logs = logs[np.isfinite(logs)]
                return density.is_elementwise(self.from_log(logs), self.log_jacobian(logs))
        except _UnsupportedPriorError as error:
            _log.info("The prior of %r cannot be tabulated: %s", self.rv.name, error)
            return False

    def are_default(self, values: Values, precisions: Array) -> list[bool]:
        """Whether PyMC may have chosen each of these initial values, and not the user."""
        usual = []
        for prior in self.hyperpriors(values):
            if isinstance(prior, Gamma) and self.link.power < 0:
                prior = Gamma(prior.alpha - 1 if prior.alpha > 1 else prior.alpha + 1, prior.beta)
            usual.append(prior.typical)
        varies = self.conjugate and bool(values.graph.parents(*self.rv.owner.inputs))
        # PyMC starts some truncated variables on their bound, where no fit can be made.
        unusable = ~(np.isfinite(precisions) & (precisions > 0))
        return (np.isclose(precisions, usual, 1e-4, 0) | varies | unusable).tolist()


def _unbound(natural: Any, lower: Any, upper: Any) -> Any:
    if np.ndim(lower) == 0 and upper is np.inf and lower > -np.inf:
        return np.log(natural - lower)
    with np.errstate(all="ignore"):
        above, below = np.log(natural - lower), np.log(upper - natural)
        options = [above - below, above, below]
    return np.select([np.isfinite(option) for option in options], options, natural)


class _Density:
    """A prior's log-density at many values, with a column for each entry of the variable."""

    def __init__(self, rv: Variable, shape: Shape) -> None:
        self._value, self._shape = pt.tensor(dtype="float64", shape=(None, *[1] * rv.ndim)), shape
        with _calling_pymc():
            self._logp = pm.logp(rv, self._value)
        self.values = Values()
        self._rv = rv
        self.data = [var for var in ancestors(self._logp) if isinstance(var, SharedVariable)]

    def __call__(self, grid: Array) -> Array:
        self.values[self._value] = grid.reshape(-1, *[1] * len(self._shape))
        with _calling_pymc():
            found = np.broadcast_to(self.values[self._logp], (len(grid), *self._shape))
        return found.reshape(len(grid), -1)

    def is_elementwise(self, grid: Array, log_spacings: Array) -> bool:
        """Whether the columns add up to PyMC's logp, at draws of each column from the grid.

        They do not if the logp sums over its value, or ties one entry to another.
        """
        columns = self(grid).T
        # The density at one node must not depend on which other nodes are evaluated with it.
        if not np.allclose(self(grid[1::2]).T, columns[:, 1::2], _PROBE_RTOL, equal_nan=True):
            return False
        columns = np.where(np.isfinite(columns), columns, -np.inf)
        if not np.isfinite(columns).any(axis=1).all():
            return False
        value = pt.tensor(dtype="float64", shape=self._shape)
        with _calling_pymc():
            logp = pm.logp(self._rv, value)
        rng = np.random.default_rng(0)
        for _ in range(_PROBES):
            nodes = np.argmax(columns + log_spacings + rng.gumbel(size=columns.shape), axis=1)
            self.values[value] = grid[nodes].reshape(self._shape)
            entries = columns[np.arange(len(nodes)), nodes]
            with _calling_pymc():
                total = np.sum(self.values[logp])
            if not abs(total - entries.sum()) <= _PROBE_RTOL * (1 + abs(entries).sum()):
                return False
        return True


def as_precision(
    model: pm.Model, graph: Graph, rv: Variable, link: Dependence, tabulated: bool = False
) -> Precision | None:
    """The variable as a precision, unless its prior or its transform rules that out."""
    op, transform = rv.owner.op, model.rvs_to_transforms.get(rv)
    if getattr(op, "ndim_supp", None) != 0 or not rv.dtype.startswith("float") or not link.power:
        return None
    if isinstance(transform, IntervalTransform):
        ends = transform.args_fn(*rv.owner.inputs)
    elif isinstance(transform, LogTransform | LogOddsTransform | None):
        ends = transform and 0.0, 1.0 if isinstance(transform, LogOddsTransform) else None
    else:
        return None
    lower, upper = (None if end is None else pt.as_tensor_variable(end) for end in ends)
    kinds = {1.0: pm.Gamma | pm.Exponential, -1.0: pm.InverseGamma}.get(link.power, ())
    conjugate = isinstance(op, kinds) and isinstance(transform, LogTransform | None)
    conjugate &= not (link.exponential or tabulated)
    if prod(shape := shape_of(rv)) > MOST_GROUPS:
        return None
    # A table is too slow to remake for each draw.
    fixed = graph.parents(*rv.owner.inputs).isdisjoint(model.basic_RVs)
    precision = Precision(rv, shape, link, (lower, upper), conjugate)
    return precision if conjugate or (fixed and precision.can_tabulate()) else None


def find_precisions(
    model: pm.Model, graph: Graph, candidates: list[Variable], scales: list[tuple[Variable, int]]
) -> dict[Variable, Precision]:
    """Map each scale to the precision that its weight is proportional to, if there is one.

    ``scales`` pairs each with the power of it that is a weight. Of two variables in one scale, a
    conjugate one comes first.
    """
    found = []
    for rv in candidates:
        uses = [(scale, exponent) for scale, exponent in scales if rv in graph.parents(scale)]
        links = {
            (link := dependence(graph, scale, rv, exponent in (-2, 1))) and link.raised(exponent)
            for scale, exponent in uses
        }
        if len(links) == 1 and (link := links.pop()):
            found.append((as_precision(model, graph, rv, link), [scale for scale, _ in uses]))
    owners: dict[Variable, Precision] = {}
    for conjugate in (True, False):
        for precision, used in found:
            if precision and precision.conjugate == conjugate and not owners.keys() & used:
                owners |= dict.fromkeys(used, precision)
    return owners
