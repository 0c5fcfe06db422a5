"""Detect a change in the data that a variable's shape or structure was computed from."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph

from pymc_projected.errors import ModelError
from pymc_projected.frontend.compat import DifferentiableOp
from pymc_projected.frontend.graphs.graph import Graph, Value, Values, ancestors, same


class Sources:
    """Records the symbolic values that were read when a variable was declared.

    `guard` puts the model's own variables among their sources into the graph, so the check survives
    a copy of the model. The lengths of dims and of data must stay out of the graph. Otherwise
    PyMC's posterior predictive would draw x afresh from its prior whenever it could not show them
    to be unchanged.
    """

    def __init__(self) -> None:
        self._read: dict[Variable, Value] = {}

    def read(self, var: Variable) -> Value:
        """Return and record the value of ``var``, which must not change from now on."""
        self._read[var] = Values()[var]
        return self._read[var]

    def changed(self, model: pm.Model | None = None) -> bool:
        """Return whether a recorded value differs now, in ``model`` if one is given."""
        named = {**model.dim_lengths, **model.named_vars} if model is not None else {}
        values = Values()
        for var in ancestors(*self._read):
            if var.name in named:
                values[var] = Values()[named[var.name]]
        return not all(same(values[var], value) for var, value in self._read.items())

    def guard(self, mu: pt.TensorVariable) -> pt.TensorVariable:
        """Return ``mu`` as a variable that cannot be evaluated once a source has changed."""
        model = pm.Model.get_context(error_if_none=False)
        found = Graph().sources(*self._read)
        if model is None:
            watched = [var for var in found if isinstance(var, SharedVariable)]
        else:
            watched = [var for var in model.root.named_vars.values() if var in found]
        return Unchanged(watched)(mu, *watched) if watched else mu


class Unchanged(DifferentiableOp):
    """Returns its first input, and raises if the others differ from the ``watched`` values."""

    label = "a ProjectedGaussian"

    def __init__(self, watched: list[Variable]) -> None:
        values = Values()
        self.names = [str(var) for var in watched]
        self._recorded = [values[var] for var in watched]
        self._computed = [v.owner is not None and v.dtype.startswith("float") for v in watched]

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False  # A rewrite would log the error and go on.

    def perform(
        self, node: Apply, inputs: Sequence[Value], output_storage: list[list[Value]]
    ) -> None:
        records = zip(self.names, self._recorded, self._computed, inputs[1:], strict=True)
        for name, old, computed, new in records:
            if not (_close(old, new) if computed else _equal(old, new)):
                raise ModelError(
                    f"The shape or the structure of {self.label} has changed since it was "
                    f"declared: {name!r} differs. Build the model again."
                )
        output_storage[0][0] = inputs[0].copy()

    def _reverse(
        self, inputs: Sequence[Variable], cotangents: Sequence[Variable]
    ) -> list[Variable]:
        rest = (grad_undefined(self, place, var) for place, var in enumerate(inputs) if place)
        return [cotangents[0], *rest]


def guard_of(rv: Variable) -> Unchanged | None:
    """Return the guard on the ``mu`` of a `ProjectedGaussian`, if it has one."""
    node = rv.owner.inputs[2].owner
    return node.op if node is not None and isinstance(node.op, Unchanged) else None


def _equal(old: Value, new: Value) -> bool:
    return sp.issparse(old) == sp.issparse(new) and same(old, new)


def _close(old: Value, new: Value) -> bool:
    """Return whether two values are equal up to rounding, which differs between backends."""
    if np.shape(old) != np.shape(new):
        return False
    return bool(abs(new - old).max() <= np.sqrt(np.finfo(old.dtype).eps) * abs(old).max())
