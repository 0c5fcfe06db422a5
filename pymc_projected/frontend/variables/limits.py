"""Bounds and totals that are ``pm.Data``, and so are one more parameter of the distribution."""

from dataclasses import dataclass
from typing import Any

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
class _Slot:
    """Stands for a variable, so that the set holds no part of the model's graph."""

    start: int
    stop: int
    shape: Shape
    owner = None


class Limits:
    """Makes a set's region from the values of its variables, laid end to end."""

    def __init__(self, constraint: Constraint, layout: Layout) -> None:
        self._layout, self._length = layout, 0
        self.variables: list[Variable] = []
        self._template = constraint._replaced(self._slot)

    def _slot(self, var: Variable) -> _Slot:
        if used := Graph().parents(var):
            raise ModelError(
                f"The `constraint` depends on the free variable {names(used)}. The density on each "
                "face is not known as a function of the set, so give numbers or pm.Data."
            )
        value, start = np.asarray(Values()[var]), self._length
        self.variables.append(var)
        self._length += value.size
        return _Slot(start, self._length, value.shape)

    def take_parameter(self) -> list[Any]:
        """The flat values as one variable, or nothing if the set is fixed."""
        parts, self.variables = [var.ravel().astype("float64") for var in self.variables], []
        return [pt.concatenate(parts)] if parts else []

    def constraint(self, values: Array) -> Constraint:
        """The set at these values."""
        if len(values) != self._length:
            raise ModelError(
                "The pm.Data of a `constraint` have changed shape, and it cannot follow. Build the "
                "model again."
            )
        filled = self._template._replaced(lambda s: values[s.start : s.stop].reshape(s.shape))
        return filled._aligned(self._layout)

    def region(self, shape: Shape, values: Array) -> Region:
        """Its region, for an x of this shape."""
        return self.constraint(values)._region(shape)
