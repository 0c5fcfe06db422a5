"""Write a variable as something fixed, times powers of random quantities.

``pm.Normal(tau=3 * lam)`` stores ``sigma = abs(3 * lam) ** -0.5 * sign(3 * lam)``, which comes out
as ``{lam: -0.5}``. Whatever is not such a product is a quantity of its own, to the power 1.
"""

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import Elemwise

from pymc_projected.graphs.affine import JOINING, UPDATING
from pymc_projected.graphs.graph import (
    Graph,
    UnknownValueError,
    Values,
    is_random,
    kinds,
    post_order,
)

Powers = dict[Variable, float]

# The exponent of each leading input. Any further input, such as an index, must be fixed.
_ELEMENTWISE: dict[str, tuple[float, ...]] = {
    **dict.fromkeys(("Abs", "Identity", "Cast", "Neg"), (1,)),
    **{"Sqr": (2,), "Sqrt": (0.5,), "Reciprocal": (-1,), "TrueDiv": (1, -1), "Second": (0, 1)},
    # Scales are checked to be positive when they are evaluated.
    "Sign": (0,),
}
_OTHER: dict[str, tuple[float, ...]] = {
    **dict.fromkeys(("DimShuffle", "Reshape", "Alloc", "SpecifyShape", "Repeat", "Sum"), (1,)),
    **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "ExtractDiag"), (1,)),
    **dict.fromkeys(("ViewOp", "TypeCastingOp", "DeepCopyOp", "CheckAndRaise"), (1,)),
    **dict.fromkeys(("Solve", "SolveTriangular"), (-1, 1)),
    **{"Dot": (1, 1), "MatrixInverse": (-1,), "Cholesky": (0.5,), "CholeskySolve": (-2, 1)},
}
_ADDING = {"Add", "Sub"} | JOINING | UPDATING


def is_scalar(var: Variable) -> bool:
    """Whether the variable has one entry."""
    return all(var.type.broadcastable)


def powers(graph: Graph, target: Variable) -> Powers:
    """The power of each random quantity in ``target``."""
    known: dict[Variable, Powers] = {}

    def random_operands(var: Variable) -> list[Variable]:
        return [operand for operand in graph.operands(var) if graph.parents(operand)]

    for var in post_order([target], random_operands, known):
        if not graph.parents(var):
            known[var] = {}
        elif (inlined := graph.inline(var)) is not None:
            known[var] = known[inlined]
        else:
            result = None if is_random(var) else _combine(graph, var, known)
            # Only scalars pass through sums and matrix functions as a factor.
            known[var] = (
                result if result is not None and all(map(is_scalar, result)) else {var: 1.0}
            )
    return known[target]


def _combine(graph: Graph, var: Variable, known: dict[Variable, Powers]) -> Powers | None:
    node, names = var.owner, kinds(var.owner)
    parts = [known.get(source, {}) for source in node.inputs]
    if not var.dtype.startswith("float"):
        return None
    if names & _ADDING:
        terms = [
            part
            for source, part in zip(node.inputs, parts, strict=True)
            if part
            or (
                _is_term(names, node.inputs.index(source), source) and np.any(_value(graph, source))
            )
        ]
        indexed = any(
            part and not _is_term(names, i, node.inputs[i]) for i, part in enumerate(parts)
        )
        return (
            terms[0] if terms and not indexed and all(term == terms[0] for term in terms) else None
        )
    table = _ELEMENTWISE if isinstance(node.op, Elemwise) else _OTHER
    exponents = next((table[name] for name in table if name in names), None)
    if "Mul" in names:
        exponents = (1,) * len(parts)
    elif (
        "Pow" in names
        and not parts[1]
        and len(fixed := np.unique(_value(graph, node.inputs[1]))) == 1
    ):
        exponents = (float(fixed[0]),)
    if exponents is None or (any(parts[len(exponents) :]) and "CheckAndRaise" not in names):
        return None
    result: Powers = {}
    for part, exponent in zip(parts, exponents, strict=False):
        for quantity, power in part.items():
            result[quantity] = result.get(quantity, 0) + exponent * power
    return {quantity: power for quantity, power in result.items() if power}


def _is_term(names: set[str], place: int, source: Variable) -> bool:
    """Whether an input is added or joined, as opposed to being an index or an axis."""
    if names & {"Add", "Sub", "MakeVector"}:
        return True
    return source.type.ndim > 0 if "Join" in names else place < 2


def _value(graph: Graph, var: Variable) -> np.ndarray:
    """A fixed variable's value, with 1 for each random variable whose shape it takes.

    If such a shape is not known, or ``pm.set_data`` could change the value, the result is one that
    is neither zero nor uniform.
    """
    if any(isinstance(source, SharedVariable) for source in graph.sources(var)):
        return np.array([1.0, 2.0])
    values = Values(graph)
    while True:
        try:
            return np.asarray(values[var])
        except UnknownValueError as error:
            if None in error.variable.type.shape:
                return np.array([1.0, 2.0])
            values[error.variable] = np.ones(error.variable.type.shape)
