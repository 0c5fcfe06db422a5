"""Prove from a graph's structure that it is affine in x, and recover its matrix."""

from collections.abc import Iterable, Iterator
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_projected.checks import Array, Shape, widened
from pymc_projected.errors import ModelError
from pymc_projected.frontend.graphs.graph import Graph, Values, kinds, names, op_name, post_order
from pymc_projected.operators.algebra import (
    CHEAP_ENTRIES,
    Matrix,
    compact,
    compose,
    diagonal,
    expanded,
    selection,
    total,
)
from pymc_projected.operators.differences import along_axis
from pymc_projected.operators.foreign import FunctionOperator
from pymc_projected.operators.kronecker import Kronecker

# Each entry of the output is one entry of the first input.
REARRANGING = {
    *("DimShuffle", "Reshape", "Flatten", "JoinDims", "SplitDims", "Split", "Repeat", "Alloc"),
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "ExtractDiag", "SpecifyShape"),
    *(
        "ViewOp",
        "TypeCastingOp",
        "DeepCopyOp",
        "CheckAndRaise",
        "TensorFromScalar",
        "ScalarFromTensor",
    ),
}
JOINING = {"Join", "MakeVector"}
UPDATING = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
_PRODUCTS = {"Dot", "BatchedDot", "StructuredDot", "TrueDot"}
# Linear in either of the first two inputs while the other is fixed.
_BILINEAR = _PRODUCTS | {"Convolve1d", "Convolve2d"}
SOLVING = {"Solve", "SolveBase", "SolveTriangular", "CholeskySolve"}
_MOST_PROBED = 2_000_000_000


class _Parts(NamedTuple):
    """The real (1) or the imaginary (1j) part of a node's input, and that of its output."""

    source: complex
    result: complex

    def of(self, response: Any) -> Any:
        """Return the output's part of a response."""
        return response.real if self.result == 1 else response.imag


def is_complex(var: Variable) -> bool:
    """Whether the variable holds complex numbers."""
    return getattr(var.type, "dtype", "").startswith("complex")


def linear_inputs(node: Apply, varying: list[int]) -> set[int]:
    """The inputs in which the node is jointly linear, given those that vary with x."""
    names, everything = kinds(node), set(range(len(node.inputs)))
    if not node.outputs[0].dtype.startswith(("float", "complex")):
        return set()
    if "Forward" in names and is_complex(node.inputs[0]):
        return set()
    if isinstance(node.op, Elemwise):
        for group, inputs in [
            ({"Add", "Sub", "Neg", "Identity", "Cast"}, everything),
            ({"Real", "Imag", "Conj", "Complex"}, everything),
            ({"Mul"}, set(varying[:1])),
            ({"TrueDiv"}, {0}),
            ({"Switch"}, {1, 2}),
            ({"Second"}, {1}),
        ]:
            if names & group:
                return inputs
        return set()
    sums = isinstance(node.op, CAReduce) and type(node.op.scalar_op).__name__ == "Add"
    accumulates = "CumOp" in names and getattr(node.op, "core_op", node.op).mode == "add"
    if sums or accumulates or names & (REARRANGING | {"Forward", "RFFTOp", "IRFFTOp"}):
        return {0}
    if names & JOINING:
        return {i for i in everything if "Join" not in names or node.inputs[i].type.ndim}
    if names & _BILINEAR:
        return set(varying[:1]) & {0, 1}
    return {0, 1} if names & UPDATING else {1} if names & SOLVING else set()


class AffineMap:
    """The likelihood ``label`` has a ``mean`` that is affine in ``unknowns``, or this raises."""

    def __init__(
        self, graph: Graph, mean: Variable, unknowns: frozenset[Variable], label: str
    ) -> None:
        if is_complex(mean):
            raise ModelError(
                f"The mean of {label!r} is complex, but PyMC's likelihoods are real, and discard "
                "the imaginary part of their data. Use two likelihoods: one for mean.real with "
                "observed=data.real, and one for mean.imag with observed=data.imag."
            )
        self.mean, self.unknowns, self._label = mean, unknowns, label
        self.steps: dict[Variable, list[int]] = {}
        """The way from the unknowns to the mean, with the places of the inputs that vary."""

        def varying(var: Variable) -> list[Variable]:
            return [operand for operand in graph.operands(var) if graph.parents(operand) & unknowns]

        for var in post_order([mean], varying, self.steps):
            self.steps[var] = []
            if var in unknowns or graph.inline(var) is not None or not varying(var):
                continue
            node, operands = var.owner, varying(var)
            skipped = len(node.inputs) - len(graph.operands(var))
            places = [
                i for i, source in enumerate(node.inputs) if i >= skipped and source in operands
            ]
            if not set(places) <= linear_inputs(node, places):
                used = names(graph.parents(var) & unknowns)
                how = (
                    f"{op_name(node)} of two terms that both depend on it"
                    if len(places) > 1
                    else op_name(node)
                )
                raise ModelError(
                    f"The mean of {label!r} is not linear in {used}: it passes through {how}. "
                    "PolyhedralConeGibbs needs a mean of the form A @ x + offset. If this step is "
                    "linear, write it with pymc_projected.forward."
                )
            self.steps[var] = places

    def matrix(
        self, values: Values, columns: dict[Variable, Matrix], factored: bool = True
    ) -> Matrix:
        """The matrix at the other variables' current values; ``columns`` picks each unknown.

        If it is ``factored``, products along the axes of an array stay as their factors.
        """
        # A complex variable has one real matrix for each of its parts.
        matrices: dict[Variable, dict[complex, Matrix]] = {
            var: {1: matrix} for var, matrix in columns.items()
        }
        for var, places in self.steps.items():
            if places:
                matrices[var] = {}
                for part in (1, 1j) if is_complex(var) else (1,):
                    if terms := list(self._chain_rule(values, var, part, matrices, factored)):
                        terms = list(map(expanded, terms)) if factored and terms[1:] else terms
                        matrices[var][part] = total(terms)
            elif var not in columns:
                matrices[var] = matrices[values.graph.operands(var)[0]]
        if not matrices[self.mean]:
            width = next(iter(columns.values())).shape[1]
            return sp.csr_array((prod(values.shape(self.mean)), width))
        return compact(matrices[self.mean][1])

    def _chain_rule(
        self,
        values: Values,
        var: Variable,
        part: complex,
        matrices: dict[Variable, dict[complex, Matrix]],
        factored: bool,
    ) -> Iterator[Matrix]:
        """Yield what each part of each varying input adds to one part of a variable's matrix."""
        for place in self.steps[var]:
            for source, inner in matrices[var.owner.inputs[place]].items():
                local = self._local(values, var, place, _Parts(source, part), factored)
                if local is not None:
                    yield compose(local, inner, factored)

    def check_matrices(self) -> None:
        """Raise if one that the user shares with the model has changed."""
        for var, places in self.steps.items():
            if places and "Forward" in kinds(var.owner):
                _ = var.owner.op.matrix

    def _local(
        self, values: Values, var: Variable, place: int, parts: _Parts, factored: bool
    ) -> Matrix | None:
        """Return the derivative of a node's flat output with respect to one flat input.

        It is None if the node cannot carry this part of its input into this part of its output.
        """
        node, names = var.owner, kinds(var.owner)
        before, after = values.shape(node.inputs[place]), values.shape(var)
        multiplies = isinstance(node.op, Elemwise) or names & (_BILINEAR | SOLVING)
        if parts.source != parts.result and not multiplies:
            return None
        if "Forward" in names and prod(before[:-1]) == 1:
            return node.op.matrix
        if isinstance(node.op, CAReduce):
            axes = (
                range(len(before))
                if node.op.axis is None
                else [a % len(before) for a in node.op.axis]
            )
            kept = tuple(1 if axis in axes else length for axis, length in enumerate(before))
            return broadcasting(kept, before).T.tocsr()
        linear = linear_inputs(node, [place]) | ({0} if "Second" in names else set())
        inputs = [
            np.zeros(values.shape(v), v.dtype) if i in linear else values[v]
            for i, v in enumerate(node.inputs)
        ]

        def respond(value: Any) -> Array:
            inputs[place] = parts.source * np.reshape(value, before)
            if is_complex(node.inputs[place]):
                inputs[place] = inputs[place].astype(complex)
            return parts.of(np.ravel(values.run(node, inputs)[node.outputs.index(var)]))

        if isinstance(node.op, Elemwise):
            slopes, spread = respond(np.ones(before)).astype(float), broadcasting(before, after)
            if names & {"Real", "Imag", "Conj", "Complex"} and not slopes.any():
                return None
            return sp.csr_array(diagonal(slopes) @ spread)
        if names & (REARRANGING | JOINING) or (
            names & UPDATING and getattr(node.op, "set_instead_of_inc", False)
        ):
            return selection(
                respond(np.arange(1.0, prod(before) + 1)).astype(int) - 1, prod(before)
            )
        if names & _PRODUCTS and prod(np.shape(inputs[1 - place])[:-2]) == 1:
            stacked = prod(before[:-2]) > 1
            if not stacked or hasattr(node.op, "core_op"):
                shape = before if stacked else before[-2:]
                fixed = inputs[1 - place]
                if is_complex(var):
                    fixed = parts.of(parts.source * fixed)
                return _product(fixed, shape, place, factored)
        if "CumOp" in names and hasattr(node.op, "axis"):
            return _cumulative(before, node.op.axis)
        if prod(before) * (prod(before) + prod(after)) > _MOST_PROBED:
            raise ModelError(
                f"The mean of {self._label!r} passes {prod(before):,} values through "
                f"{op_name(node)}, which is too many to recover its matrix. Write that step with "
                "pymc_projected.forward."
            )
        unit = partial(np.eye, 1, prod(before))
        return sp.vstack(
            [sp.csr_array(respond(unit(j))[None]) for j in range(prod(before))]
        ).T.tocsr()


def is_affine(graph: Graph, var: Variable, unknowns: Iterable[Variable]) -> bool:
    """Whether `AffineMap` can prove it."""
    try:
        AffineMap(graph, var, frozenset(unknowns), "")
    except ModelError:
        return False
    return True


def broadcasting(before: Shape, after: Shape) -> sp.csr_array:
    """The matrix that broadcasts an array."""
    return selection(
        np.broadcast_to(np.arange(prod(before)).reshape(before), after).ravel(), prod(before)
    )


def _product(fixed: Any, shape: Shape, place: int, factored: bool) -> Matrix:
    """``fixed @ x`` if ``place`` is 1, and ``x @ fixed`` if it is 0."""
    if sp.issparse(fixed):
        matrix = sp.csr_array(widened(fixed if place else fixed.T))
    else:
        core = np.asarray(fixed, float).reshape(np.shape(fixed)[-2:])
        matrix = compact(np.atleast_2d(core if place else core.T))
    axis = max(len(shape) - 1 - place, 0)
    if prod(shape) == shape[axis]:
        return matrix
    if factored:
        return Kronecker.along(matrix, shape, axis)
    if matrix.size * prod(shape) / shape[axis] <= CHEAP_ENTRIES:
        return along_axis(sp.csr_array(matrix), shape, axis)
    return Kronecker.along(matrix, shape, axis)


def _cumulative(shape: Shape, axis: int | None) -> Matrix:
    shape, axis = ((prod(shape),), 0) if axis is None else (shape, axis % len(shape))
    length = shape[axis]
    if prod(shape) * length <= CHEAP_ENTRIES:
        return along_axis(sp.csr_array(np.tri(length)), shape, axis)
    sums = FunctionOperator((length, length), partial(np.cumsum, axis=0), _sums_from_the_end)
    return Kronecker.along(sums, shape, axis)


def _sums_from_the_end(x: Array) -> Array:
    return np.cumsum(x[::-1], axis=0)[::-1]
