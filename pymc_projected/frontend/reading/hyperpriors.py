"""Find the variables that only scale the terms' weights, and so are drawn as precisions."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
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
"""A vector of precisions is limited to this length, since each entry has a term of its own."""

# A prior is probed at these logarithms of its precision, which find narrow and wide supports.
_NEAR_CENTRE = np.array([-1, -0.1, -1e-3, 0, 1e-3, 0.1, 1])
_EVERYWHERE = np.linspace(-200, 200, 801)
# A prior that is finite at any of these values does not keep its variable positive.
_NEGATIVE_VALUES = -np.geomspace(1e-30, 1e30, 241)
# Two draws of a vector may have equal entries, where a tie between them would not show.
_PROBES = 6
# Both sides make the same operations, so only the order of a sum differs.
_PROBE_RTOL = 1e-6
# An initial value this near PyMC's default is that default, after a transform in single precision.
_DEFAULT_RTOL = 1e-4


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
    """Return the flat value of a variable, and refuse it unless it is positive and finite."""
    value = np.ravel(values[var]).astype(float)
    if not (np.isfinite(value) & (value > 0)).all():
        raise ModelError(f"{what} must be positive and finite, got {value.min():g}.")
    return value


@dataclass(frozen=True, eq=False)
class Precision:
    """A variable of the model, each entry of which gives one precision through the ``link``.

    ``bounds`` are those of its transform. PyMC's points hold the logarithm of its distance from a
    single bound, or its log-odds between two.
    """

    rv: Variable
    shape: Shape
    link: Dependence
    bounds: tuple[Variable | None, Variable | None]
    conjugate: bool

    @cached_property
    def size(self) -> int:
        """Return the number of the variable's entries."""
        return prod(self.shape)

    def natural(self, precision: Array | float) -> Array:
        """Return the value of the variable at this precision."""
        power, exponential = self.link
        return np.log(precision) / power if exponential else precision ** (1 / power)

    def to_value(self, values: Values, precision: Array | float) -> Array:
        """Return the transformed value that a point of PyMC's holds at this precision."""
        natural = np.asarray(self.natural(precision), float)
        lower, upper = self.bounds
        if isinstance(upper, Variable):
            lower = -np.inf if lower is None else values[lower]
            return _unconstrained(natural, lower, values[upper])
        return natural if lower is None else _unconstrained(natural, values[lower], np.inf)

    def from_value(self, values: Values, value: ArrayLike) -> Array:
        """Return the precision of each entry of a transformed value. This inverts `to_value`."""
        value = np.ravel(value).astype(float)
        lower, upper = self._limits(values)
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
        return [self._per_entry(absent if var is None else values[var]) for var, absent in pairs]

    def _per_entry(self, value: ArrayLike) -> Array:
        return np.broadcast_to(value, self.shape).ravel().astype(float)

    def hyperpriors(self, values: Values) -> list[Hyperprior]:
        """Return the prior of each precision, at the current values of its parameters."""
        if not self.conjugate:
            return list(self._tables(values))
        what = f"Each parameter of {self.rv.name!r}"
        *leading, last = (
            self._per_entry(positive(values, param, what).reshape(values.shape(param)))
            for param in self.rv.owner.op.dist_params(self.rv.owner)
        )
        # PyTensor's Gamma and Exponential take a scale, but its inverse Gamma takes our rate.
        rates = last if self.link.power < 0 else 1 / last
        alphas = leading[0] if leading else np.ones(self.size)
        return [Gamma(alpha, rate) for alpha, rate in zip(alphas, rates, strict=True)]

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
            in_support = np.isfinite(found) & (lower < natural) & (natural < upper)
            return np.where(in_support, found, -np.inf)

        try:
            with np.errstate(all="ignore"):
                return tabulate(log_density, self._log_centres(prior.values))
        except TableSizeError as error:
            raise ModelError(
                f"The prior of {self.rv.name!r} is too rough to be drawn with x: {error}. Use a "
                "smoother prior, or give the variable a step of its own, such as pm.Slice."
            ) from None

    def from_log(self, logs: Array) -> Array:
        """Return the value of the variable, given the precision's logarithm."""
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
        centre = self._per_entry(point)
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
        """Return for each initial precision whether PyMC may have chosen it, and not the user."""
        defaults = []
        for prior in self.hyperpriors(values):
            if isinstance(prior, Gamma) and self.link.power < 0:
                prior = Gamma(prior.alpha - 1 if prior.alpha > 1 else prior.alpha + 1, prior.beta)
            defaults.append(prior.typical)
        varies = self.conjugate and bool(values.graph.parents(*self.rv.owner.inputs))
        # PyMC starts some truncated variables on their bound, where no fit can be made.
        unusable = ~(np.isfinite(precisions) & (precisions > 0))
        return (np.isclose(precisions, defaults, _DEFAULT_RTOL, 0) | varies | unusable).tolist()


def _unconstrained(natural: Array, lower: Array | float, upper: Array | float) -> Array:
    """Apply PyMC's interval transform, in which an infinite bound is left out."""
    # The usual case of one lower bound is met at every draw, so it skips `np.select`.
    if np.ndim(lower) == 0 and upper is np.inf and lower > -np.inf:
        return np.log(natural - lower)
    with np.errstate(all="ignore"):
        above = np.log(natural - lower)
        below = np.log(upper - natural)
        options = [above - below, above, below]
    return np.select([np.isfinite(option) for option in options], options, natural)


class _Density:
    """Evaluates a prior's log-density on a grid, with a column for each entry of the variable."""

    def __init__(self, rv: Variable, shape: Shape) -> None:
        self._value = pt.tensor(dtype="float64", shape=(None, *[1] * rv.ndim))
        self._shape = shape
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
        """Return whether the columns add up to PyMC's logp, at random nodes of the grid.

        They do not if the logp sums over its value, or ties one entry to another. Each column's
        node is drawn from its own density, by the Gumbel-max trick.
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
    """Return the variable as a precision, or None if its prior or its transform rules that out.

    With ``tabulated``, even a conjugate prior is held as a table.
    """
    op = rv.owner.op
    if getattr(op, "ndim_supp", None) != 0 or not rv.dtype.startswith("float") or not link.power:
        return None
    transform = model.rvs_to_transforms.get(rv)
    if isinstance(transform, IntervalTransform):
        ends = transform.args_fn(*rv.owner.inputs)
    elif isinstance(transform, LogOddsTransform):
        ends = (0.0, 1.0)
    elif isinstance(transform, LogTransform):
        ends = (0.0, None)
    elif transform is None:
        ends = (None, None)
    else:
        return None
    lower, upper = (None if end is None else pt.as_tensor_variable(end) for end in ends)
    shape = shape_of(rv)
    if prod(shape) > MOST_GROUPS:
        return None
    conjugate_priors = {1.0: pm.Gamma | pm.Exponential, -1.0: pm.InverseGamma}.get(link.power, ())
    conjugate = isinstance(op, conjugate_priors) and isinstance(transform, LogTransform | None)
    conjugate &= not (link.exponential or tabulated)
    # A table is too slow to remake for each draw.
    is_fixed = graph.parents(*rv.owner.inputs).isdisjoint(model.basic_RVs)
    precision = Precision(rv, shape, link, (lower, upper), conjugate)
    return precision if conjugate or (is_fixed and precision.can_tabulate()) else None


def find_precisions(
    model: pm.Model, graph: Graph, candidates: list[Variable], scales: list[tuple[Variable, int]]
) -> dict[Variable, Precision]:
    """Map each scale to the precision that its weight is proportional to, if there is one.

    ``scales`` pairs each scale with the exponent that turns it into a weight. If two variables
    share a scale, a conjugate one is preferred.
    """
    found = []
    for rv in candidates:
        uses = [(scale, exponent) for scale, exponent in scales if rv in graph.parents(scale)]
        links = set()
        for scale, exponent in uses:
            # A sigma or a tau may have a precision for each entry, but a covariance may not.
            link = dependence(graph, scale, rv, by_entry=exponent in (-2, 1))
            links.add(None if link is None else link.raised(exponent))
        if len(links) == 1 and (link := links.pop()):
            found.append((as_precision(model, graph, rv, link), [scale for scale, _ in uses]))
    owners: dict[Variable, Precision] = {}
    for conjugate in (True, False):
        for precision, used in found:
            if precision and precision.conjugate == conjugate and not owners.keys() & used:
                owners |= dict.fromkeys(used, precision)
    return owners
