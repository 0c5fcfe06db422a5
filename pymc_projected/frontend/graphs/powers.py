"""Write a variable as something fixed, times powers of random quantities.

``pm.Normal(tau=3 * lam)`` stores ``sigma = abs(3 * lam) ** -0.5 * sign(3 * lam)``, which comes out
as ``{lam: -0.5}``. Whatever is not such a product is a quantity of its own, to the power 1.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.tensor.elemwise import Elemwise

from pymc_projected.frontend.graphs.affine import (
    JOINING,
    UPDATING,
    AffineMap,
    is_affine,
    linear_inputs,
)
from pymc_projected.frontend.graphs.graph import (
    Graph,
    UnknownValueError,
    Values,
    kinds,
    post_order,
)

Powers = dict[Variable, float]

# Powers are rounded to this many digits, so that equivalent spellings give equal ones.
_DIGITS = 12
# A scale exp(a + c * v) is split into exp(a) and a precision. For a larger |a|, the first would
# overflow in single precision, and the second would leave the range of a tabulated prior.
_LARGEST_LOG_FACTOR = 80.0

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
_MIXING = {"Sum", "Dot", "Solve", "SolveTriangular", "MatrixInverse", "Cholesky", "CholeskySolve"}


def is_scalar(var: Variable) -> bool:
    """Whether the variable has one entry."""
    return all(var.type.broadcastable)


def is_zero(graph: Graph, var: Variable) -> bool:
    """Whether the variable is 0, whatever the data and the other variables are."""
    return not graph.parents(var) and not _value(graph, var).any()


def powers(graph: Graph, target: Variable, vector: Variable | None = None) -> Powers:
    """The power of each random quantity in ``target``.

    The ``vector`` counts as one if each entry of the target has a power of just one of its entries.
    """
    known: dict[Variable, Powers] = {}

    def random_operands(var: Variable) -> list[Variable]:
        return [operand for operand in graph.operands(var) if graph.parents(operand)]

    for var in post_order([target], random_operands, known):
        if not graph.parents(var):
            known[var] = {}
        elif (inlined := graph.inline(var)) is not None:
            known[var] = known[inlined]
        else:
            result = None if var in graph.parents(var) else _combine(graph, var, known)
            # Only scalars pass through sums and matrix functions as a factor.
            sound = result is not None and all(
                is_scalar(quantity) or (quantity is vector and not _mixes(var, known, vector))
                for quantity in result
            )
            known[var] = result if sound and result is not None else {var: 1.0}
    return known[target]


def _mixes(var: Variable, known: dict[Variable, Powers], vector: Variable) -> bool:
    """Whether an entry of ``var`` may depend on several entries of the vector."""
    names = kinds(var.owner)
    if names & (UPDATING - {"IncSubtensor"}) and not var.owner.op.set_instead_of_inc:
        return True  # An index may be repeated, and then its increments are added.
    uses = sum(vector in known.get(source, {}) for source in var.owner.inputs)
    return bool(names & _MIXING) or (uses > 1 and not names & JOINING)


class Dependence(NamedTuple):
    """Something is proportional to ``v ** power``, or if ``exponential`` to ``exp(power * v)``."""

    power: float
    exponential: bool = False

    def raised(self, exponent: float) -> "Dependence":
        """That of a power of it."""
        power = self.power * exponent
        if self.exponential:  # A rate has the units of 1 / v, so it may be of any size.
            return Dependence(float(f"{power:.{_DIGITS}g}"), True)
        return Dependence(round(power, _DIGITS))


def dependence(
    graph: Graph, target: Variable, rv: Variable, by_entry: bool = False
) -> Dependence | None:
    """How ``target`` depends on a scalar, or ``by_entry`` on a vector; None if in another way."""
    found = powers(graph, target, rv if by_entry else None)
    found = {quantity: power for quantity, power in found.items() if rv in graph.parents(quantity)}
    if set(found) <= {rv} and (by_entry or is_scalar(rv)):
        return Dependence(found.get(rv, 0.0))
    rates = [_exponential_rate(graph, quantity, rv) for quantity in found]
    if None in rates or not found:
        return None
    return Dependence(float(np.array(rates) @ list(found.values())), True)


def at_unit_scale(graph: Graph, target: Variable) -> Variable | None:
    """Return a fixed variable of which ``target`` is a scalar multiple, if there is one."""
    quantities = powers(graph, target)
    if not all(map(is_scalar, quantities)):
        return None
    ones = {var: pt.constant(np.ones(var.type.shape, var.dtype)) for var in quantities}
    fixed = ones[target] if target in ones else graph_replace(target, ones, strict=False)
    return None if graph.parents(fixed) else fixed


def _exponential_rate(graph: Graph, quantity: Variable, rv: Variable) -> float | None:
    """Return c if the quantity is ``exp(a + c * rv)`` for a moderate a, and otherwise None."""
    node = quantity.owner
    if not (is_scalar(rv) and is_scalar(quantity) and kinds(node) & {"Exp", "Exp2", "Pow"}):
        return None
    *base, exponent = node.inputs
    if _follows_data(graph, quantity) or graph.parents(*base) or graph.parents(exponent) != {rv}:
        return None
    if not is_affine(graph, exponent, {rv}):
        return None
    # Only the exponent is evaluated, because the quantity itself may overflow.
    values = Values(graph)
    values[rv] = np.zeros(rv.type.shape)
    intercept = np.asarray(values[exponent]).item()
    matrix = AffineMap(graph, exponent, frozenset([rv]), "").matrix(values, {rv: np.ones((1, 1))})
    slope = (matrix @ np.ones(1)).item()
    radix = np.asarray(values[base[0]]).item() if base else 2 if "Exp2" in kinds(node) else np.e
    if not radix > 0 or not abs(intercept * np.log(radix)) <= _LARGEST_LOG_FACTOR:
        return None
    return slope * np.log(radix)


def _follows_data(graph: Graph, var: Variable) -> bool:
    """Return whether ``pm.set_data`` could change the variable."""
    return any(isinstance(source, SharedVariable) for source in graph.sources(var))


def scalings(
    graph: Graph, means: list[AffineMap], rv: Variable
) -> dict[Variable | None, Dependence] | None:
    """The unknowns whose columns a scalar multiplies, and how; None if it does more than that.

    The key None stands for the offset.
    """
    found: set[tuple[Variable | None, Dependence]] = set()
    for mean in means:
        known: dict[Variable, set[tuple[Variable | None, Dependence]]] = {}
        for var, places in mean.steps.items():
            if not places:
                if (inlined := graph.inline(var)) in known:
                    known[var] = known[inlined]
                elif rv in graph.parents(var):
                    return None
                else:
                    known[var] = {(var if var in mean.unknowns else None, Dependence(0.0))}
                continue
            node, factor = var.owner, Dependence(0.0)
            known[var] = set().union(*(known[node.inputs[place]] for place in places))
            for place, source in enumerate(node.inputs):
                if place in places or source not in graph.operands(var):
                    continue
                if place in linear_inputs(node, places):
                    known[var].add((None, Dependence(0.0)))
                if rv in graph.parents(source):
                    link = dependence(graph, source, rv)
                    if link is None or factor.power or not kinds(node) & {"Mul", "TrueDiv", "Dot"}:
                        return None
                    factor = link.raised(-1 if "TrueDiv" in kinds(node) else 1)
            if factor.power:
                if any(link.power for _, link in known[var]):
                    return None
                known[var] = {(unknown, factor) for unknown, _ in known[var]}
        found |= known[mean.mean]
    if len(links := dict(found)) < len(found):
        return None
    return {unknown: link for unknown, link in links.items() if link.power}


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
    if _follows_data(graph, var):
        return np.array([1.0, 2.0])
    values = Values(graph)
    while True:
        try:
            return np.asarray(values[var])
        except UnknownValueError as error:
            if None in error.variable.type.shape:
                return np.array([1.0, 2.0])
            values[error.variable] = np.ones(error.variable.type.shape)
