"""The variables that only weight terms, and so are drawn as precisions."""

from dataclasses import dataclass
from math import exp, log

import numpy as np
import pymc as pm
from pymc.logprob.transforms import LogTransform
from pytensor.graph.basic import Variable

from pymc_projected.checks import Array
from pymc_projected.errors import ModelError
from pymc_projected.graphs.graph import Graph, Values
from pymc_projected.graphs.powers import is_scalar, powers
from pymc_projected.sampler.precisions import Gamma


def positive(values: Values, var: Variable, what: str) -> Array:
    """The flat value of a variable that must be positive."""
    value = np.ravel(values[var]).astype(float)
    if not (np.isfinite(value) & (value > 0)).all():
        raise ModelError(f"{what} must be positive and finite, got {value.min():g}.")
    return value


@dataclass(frozen=True, eq=False)
class Precision:
    """A Gamma or Exponential precision, or an ``inverted`` one: an InverseGamma variance."""

    rv: Variable
    inverted: bool
    logged: bool
    """Whether a point holds its logarithm."""

    def hyperprior(self, values: Values) -> Gamma:
        """The prior of the precision, at the current values of its parameters."""
        what, params = f"Each parameter of {self.rv.name!r}", self.rv.owner.op.dist_params
        *alpha, last = (positive(values, param, what)[0] for param in params(self.rv.owner))
        # PyTensor's Gamma and Exponential take a scale, but its inverse Gamma takes our rate.
        return Gamma(alpha[0] if alpha else 1.0, last if self.inverted else 1 / last)

    def natural(self, precision: Array) -> Array:
        """The variable itself."""
        return 1 / precision if self.inverted else precision

    def to_value(self, precision: float) -> float:
        """What a point holds."""
        value = 1 / precision if self.inverted else precision
        return log(value) if self.logged else value

    def from_value(self, value: float) -> float:
        """The inverse of `to_value`."""
        value = exp(value) if self.logged else value
        return 1 / value if self.inverted else value

    def is_default(self, values: Values, precision: float) -> bool:
        """Whether PyMC may have chosen this initial value, and not the user."""
        alpha, beta = self.hyperprior(values)
        if self.inverted:
            alpha = alpha - 1 if alpha > 1 else alpha + 1
        usual = np.isclose(precision, alpha / beta, 1e-4, 0)
        return bool(usual or values.graph.parents(*self.rv.owner.inputs))


def find_precisions(
    model: pm.Model, graph: Graph, candidates: list[Variable], scales: list[tuple[Variable, int]]
) -> dict[Variable, Precision]:
    """Map each scale to the precision that its weight is proportional to, if there is one.

    ``scales`` pairs each with the power of it that is a weight.
    """
    owners: dict[Variable, Precision] = {}
    for rv in candidates:
        op, transform = rv.owner.op, model.rvs_to_transforms.get(rv)
        known = isinstance(op, pm.Gamma | pm.Exponential | pm.InverseGamma)
        if not (known and is_scalar(rv) and isinstance(transform, LogTransform | None)):
            continue
        precision = Precision(rv, isinstance(op, pm.InverseGamma), transform is not None)
        uses = [(scale, exponent) for scale, exponent in scales if rv in graph.parents(scale)]
        if all(
            scale not in owners
            and {q: p * exponent for q, p in powers(graph, scale).items() if rv in graph.parents(q)}
            == {rv: -1 if precision.inverted else 1}
            for scale, exponent in uses
        ):
            owners |= {scale: precision for scale, _ in uses}
    return owners
