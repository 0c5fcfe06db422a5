"""Pass the bounds and totals that are ``pm.Data`` as one more parameter of the distribution."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_projected.checks import Array, Shape
from pymc_projected.constraints.base import Constraint
from pymc_projected.constraints.labels import Layout
from pymc_projected.constraints.region import Region
from pymc_projected.errors import ModelError
from pymc_projected.frontend.graphs.graph import Graph, Values, names


@dataclass(frozen=True)
class _Placeholder:
    """Stands for a variable in a constraint, which then holds no part of the model's graph."""

    start: int
    stop: int
    shape: Shape
    owner = None


class Limits:
    """Builds a constraint from the concatenated values of the variables that it was given."""

    def __init__(self, constraint: Constraint, layout: Layout) -> None:
        self._layout = layout
        self._length = 0
        self.variables: list[Variable] = []
        self._template = constraint._replaced(self._placeholder)

    def _placeholder(self, var: Variable) -> _Placeholder:
        if used := Graph().parents(var):
            raise ModelError(
                f"The `constraint` depends on the free variable {names(used)}. The density on each "
                "face is not known as a function of the set, so give numbers or pm.Data."
            )
        value = np.asarray(Values()[var])
        start = self._length
        self.variables.append(var)
        self._length += value.size
        return _Placeholder(start, self._length, value.shape)

    def take_parameter(self) -> list[Variable]:
        """Return a list of the concatenated variables, which is empty if the set is fixed.

        The variables are then forgotten, so that this object holds no part of the model's graph.
        """
        parts = [var.ravel().astype("float64") for var in self.variables]
        self.variables = []
        return [pt.concatenate(parts)] if parts else []

    def constraint(self, values: Array) -> Constraint:
        """Return the constraint at these values."""
        if len(values) != self._length:
            raise ModelError(
                "The pm.Data of a `constraint` have changed shape since it was declared. Build the "
                "model again."
            )
        filled = self._template._replaced(lambda s: values[s.start : s.stop].reshape(s.shape))
        return filled._aligned(self._layout)

    def region(self, shape: Shape, values: Array) -> Region:
        """Return the constraint's region at these values, for an x of this shape."""
        return self.constraint(values)._region(shape)
