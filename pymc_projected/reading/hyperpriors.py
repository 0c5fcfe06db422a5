"""The variables that only weight terms, and so are drawn as precisions."""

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
from pymc_projected.compat import shape_of
from pymc_projected.errors import ModelError
from pymc_projected.graphs.graph import Derived, Graph, Values, post_order
from pymc_projected.graphs.powers import Dependence, dependence
from pymc_projected.sampler.posterior import Hyperprior
from pymc_projected.sampler.precisions import Gamma
from pymc_projected.sampler.tables import Table, tabulate

MOST_GROUPS = 256
"""Each entry of a vector of precisions has a term of its own."""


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
        prior, (power, exponential) = _Density(self.rv, self.shape), self.link
        for source in prior.data:
            prior.values[source] = values[source]
        lower, upper = self._limits(values)

        def log_density(logs: Array) -> Array:
            with np.errstate(all="ignore"):
                natural = (logs / power if exponential else np.exp(logs / power))[:, None]
                found = prior(natural[:, 0]) + (0 if exponential else logs[:, None] / power)
            return np.where(
                np.isfinite(found) & (lower < natural) & (natural < upper), found, -np.inf
            )

        centre = self._each(prior.values[support_point(self.rv)])
        outside = ~((lower < centre) & (centre < upper)) & np.isfinite(upper - lower)
        centre[outside] = (lower[outside] + upper[outside]) / 2
        with np.errstate(all="ignore"):
            return tabulate(log_density, power * (centre if exponential else np.log(centre)))

    def are_default(self, values: Values, precisions: Array) -> list[bool]:
        """Whether PyMC may have chosen each of these initial values, and not the user."""
        usual = []
        for prior in self.hyperpriors(values):
            if isinstance(prior, Gamma) and self.link.power < 0:
                prior = Gamma(prior.alpha - 1 if prior.alpha > 1 else prior.alpha + 1, prior.beta)
            usual.append(prior.typical)
        varies = self.conjugate and bool(values.graph.parents(*self.rv.owner.inputs))
        return (np.isclose(precisions, usual, 1e-4, 0) | varies).tolist()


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
        self._logp, self.values = pm.logp(rv, self._value), Values()
        seen: set[Variable] = set()
        for var in post_order([self._logp], lambda v: v.owner.inputs if v.owner else [], seen):
            seen.add(var)
        self.data = [var for var in seen if isinstance(var, SharedVariable)]

    def __call__(self, grid: Array) -> Array:
        self.values[self._value] = grid.reshape(-1, *[1] * len(self._shape))
        found = np.broadcast_to(self.values[self._logp], (len(grid), *self._shape))
        return found.reshape(len(grid), -1)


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
    if conjugate or (fixed and _can_tabulate(rv, shape, link)):
        return Precision(rv, shape, link, (lower, upper), conjugate)
    return None


def _can_tabulate(rv: Variable, shape: Shape, link: Dependence) -> bool:
    """A square would hide the sign of a variable that may be negative."""
    try:
        density = _Density(rv, shape)
        density.values[support_point(rv)]
        negative = density(-np.geomspace(1e-30, 1e30, 241))
    except (NotImplementedError, TypeError, ValueError, IndexError):
        return False
    return link.exponential or not np.isfinite(negative).any()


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
