"""Find the likelihoods' shape parameters, such as ν, that can be drawn in the step.

Each must be a function of one scalar variable that has no other use.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph

from pymc_projected.frontend.graphs.affine import REARRANGING
from pymc_projected.frontend.graphs.graph import Derived, Graph, Values, kinds
from pymc_projected.frontend.graphs.powers import Dependence, is_scalar
from pymc_projected.frontend.reading.hyperpriors import Precision, as_precision
from pymc_projected.frontend.reading.likelihood import Likelihood
from pymc_projected.gibbs.shape_priors import ShapePrior
from pymc_projected.gibbs.tables import Table

# The exponential of anything beyond this would overflow or vanish in double precision.
_LARGEST_LOG = 700


@dataclass(frozen=True, eq=False)
class UnknownShape:
    """A shape parameter, whose ``value`` is a scalar function of the ``variable``."""

    variable: Precision
    value: Variable

    @cached_property
    def prior(self) -> Derived[ShapePrior]:
        """Return the function that gives the shape's prior at the current data."""
        return Derived(self._tabulate)

    def _tabulate(self, values: Values) -> ShapePrior:
        table = self.variable.hyperpriors(values)[0]
        rv = self.variable.rv
        assert isinstance(table, Table)
        nodes = pt.tensor(dtype=rv.dtype, shape=(None, *rv.type.shape))
        local = Values()
        for source in values.graph.sources(self.value):
            if source.owner is None:
                local[source] = values[source]
        with np.errstate(all="ignore"):
            local[nodes] = self.variable.natural(table.values).reshape(-1, *rv.type.shape)
            logs = np.log(np.ravel(local[vectorize_graph(self.value, {rv: nodes})]).astype(float))
        return ShapePrior(
            table, np.clip(np.nan_to_num(logs, nan=-np.inf), -_LARGEST_LOG, _LARGEST_LOG)
        )


def find_shapes(
    model: pm.Model, graph: Graph, likelihoods: list[Likelihood], candidates: Collection[Variable]
) -> dict[Variable, UnknownShape]:
    """Map the likelihoods' shapes to those of the ``candidates`` that can be drawn in the step."""
    found: dict[Variable, UnknownShape] = {}
    used = graph.parents(*(var for each in likelihoods for var in (each.mean.mean, each.scale)))
    shapes = [each.shape for each in likelihoods if each.shape is not None]
    for rv in model.free_RVs:
        if rv not in candidates or rv in used or not is_scalar(rv):
            continue
        own = [shape for shape in shapes if rv in graph.parents(shape)]
        value, *others = {_before_broadcasting(graph, shape) for shape in own}
        if others or not is_scalar(value) or graph.parents(*own) != {rv}:
            continue
        # The table is over the variable if that is positive, and otherwise over its exponential.
        links = (Dependence(1.0, exponential) for exponential in (False, True))
        options = (as_precision(model, graph, rv, link, tabulated=True) for link in links)
        if variable := next(filter(None, options), None):
            found |= dict.fromkeys(own, UnknownShape(variable, value))
    return found


def _before_broadcasting(graph: Graph, var: Variable) -> Variable:
    """Return the variable that PyMC has cast, broadcast or indexed to make ``var``."""
    while graph.operands(var) and kinds(var.owner) & {*REARRANGING, "Second", "Cast"}:
        var = graph.operands(var)[0]
    return var
