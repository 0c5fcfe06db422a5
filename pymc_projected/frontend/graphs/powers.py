"""Write a variable as something fixed, times powers of random quantities.

``pm.Normal(tau=3 * lam)`` stores ``sigma = abs(3 * lam) ** -0.5 * sign(3 * lam)``, which comes out
as ``{lam: -0.5}``. Whatever is not such a product is a quantity of its own, to the power 1.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Variable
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

# These tables give the degree to which an operation is homogeneous in each of its leading inputs.
# Any further input, such as an index, must be fixed.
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
# In these operations, an entry of the output may depend on several entries of an input.
_MIXING = {"Sum", "Dot", "Solve", "SolveTriangular", "MatrixInverse", "Cholesky", "CholeskySolve"}


def is_scalar(var: Variable) -> bool:
    """Return whether the variable has one entry."""
    return all(var.type.broadcastable)


def is_zero(graph: Graph, var: Variable) -> bool:
    """Return whether the variable is 0, whatever the data and the other variables are."""
    return not graph.parents(var) and not _value(graph, var).any()


def powers(graph: Graph, target: Variable, vector: Variable | None = None) -> Powers:
    """Return the power of each random quantity in ``target``.

    The ``vector`` is such a quantity if each entry of the target has a power of just one of its
    entries.
    """
    known: dict[Variable, Powers] = {}

    def random_operands(var: Variable) -> list[Variable]:
        return [operand for operand in graph.operands(var) if graph.parents(operand)]

    def is_factor(quantity: Variable, var: Variable) -> bool:
        # Only scalars pass through sums and matrix functions as a factor.
        return is_scalar(quantity) or (quantity is vector and not _mixes(var, known, vector))

    for var in post_order([target], random_operands, known):
        if not graph.parents(var):
            known[var] = {}
        elif (inlined := graph.inline(var)) is not None:
            known[var] = known[inlined]
        else:
            result = None if var in graph.parents(var) else _combine(graph, var, known)
            if result is None or not all(is_factor(quantity, var) for quantity in result):
                result = {var: 1.0}
            known[var] = result
    return known[target]


def _mixes(var: Variable, known: dict[Variable, Powers], vector: Variable) -> bool:
    """Return whether an entry of ``var`` may depend on several entries of the vector."""
    operation = kinds(var.owner)
    if operation & (UPDATING - {"IncSubtensor"}) and not var.owner.op.set_instead_of_inc:
        return True  # An index may be repeated, and then its increments are added.
    uses = sum(vector in known.get(source, {}) for source in var.owner.inputs)
    return bool(operation & _MIXING) or (uses > 1 and not operation & JOINING)


class Dependence(NamedTuple):
    """A proportionality to ``v ** power``, or to ``exp(power * v)`` if it is ``exponential``."""

    power: float
    exponential: bool = False

    def raised(self, exponent: float) -> "Dependence":
        """Return the dependence of the same quantity raised to this exponent."""
        power = self.power * exponent
        if self.exponential:  # A rate has the units of 1 / v, so it may be of any size.
            return Dependence(float(f"{power:.{_DIGITS}g}"), True)
        return Dependence(round(power, _DIGITS))


def dependence(
    graph: Graph, target: Variable, rv: Variable, by_entry: bool = False
) -> Dependence | None:
    """Return how ``target`` depends on ``rv``, or None unless as a power or an exponential.

    The variable must be a scalar, unless ``by_entry`` lets each entry of the target depend on one
    entry of a vector.
    """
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


_Scalings = set[tuple[Variable | None, Dependence]]


def scalings(
    graph: Graph, means: list[AffineMap], rv: Variable
) -> dict[Variable | None, Dependence] | None:
    """Return the unknowns whose columns the scalar ``rv`` multiplies, each with its dependence.

    The key None stands for the offset. The result is None if the scalar enters a mean in any other
    way, or multiplies one unknown in two ways.
    """
    found: _Scalings = set()
    for mean in means:
        if (pairs := _scalings_of(graph, mean, rv)) is None:
            return None
        found |= pairs
    links = dict(found)
    if len(links) < len(found):
        return None
    return {unknown: link for unknown, link in links.items() if link.power}


def _scalings_of(graph: Graph, mean: AffineMap, rv: Variable) -> _Scalings | None:
    """Return each unknown of one mean with each way in which its columns depend on ``rv``."""
    unscaled = Dependence(0.0)
    known: dict[Variable, _Scalings] = {}
    for var, places in mean.steps.items():
        if not places:
            if (inlined := graph.inline(var)) in known:
                known[var] = known[inlined]
            elif rv in graph.parents(var):
                return None
            else:
                known[var] = {(var if var in mean.unknowns else None, unscaled)}
            continue
        node = var.owner
        factor = unscaled
        known[var] = set().union(*(known[node.inputs[place]] for place in places))
        for place, source in enumerate(node.inputs):
            if place in places or source not in graph.operands(var):
                continue
            if place in linear_inputs(node, places):
                known[var].add((None, unscaled))
            if rv in graph.parents(source):
                link = dependence(graph, source, rv)
                if link is None or factor.power or not kinds(node) & {"Mul", "TrueDiv", "Dot"}:
                    return None
                factor = link.raised(-1 if "TrueDiv" in kinds(node) else 1)
        if factor.power:
            if any(link.power for _, link in known[var]):
                return None
            known[var] = {(unknown, factor) for unknown, _ in known[var]}
    return known[mean.mean]


def _combine(graph: Graph, var: Variable, known: dict[Variable, Powers]) -> Powers | None:
    """Return a variable's powers from those of its inputs, or None if it is not their product."""
    if not var.dtype.startswith("float"):
        return None
    node = var.owner
    operation = kinds(node)
    parts = [known.get(source, {}) for source in node.inputs]
    if operation & _ADDING:
        return _common_powers(graph, node, parts)
    table = _ELEMENTWISE if isinstance(node.op, Elemwise) else _OTHER
    exponents = next((table[name] for name in table if name in operation), None)
    if "Mul" in operation:
        exponents = (1,) * len(parts)
    elif "Pow" in operation and not parts[1]:
        distinct = np.unique(_value(graph, node.inputs[1]))
        exponents = (float(distinct[0]),) if len(distinct) == 1 else None
    if exponents is None or (any(parts[len(exponents) :]) and "CheckAndRaise" not in operation):
        return None
    result: Powers = {}
    for part, exponent in zip(parts, exponents, strict=False):
        for quantity, power in part.items():
            result[quantity] = result.get(quantity, 0) + exponent * power
    return {quantity: power for quantity, power in result.items() if power}


def _common_powers(graph: Graph, node: Apply, parts: list[Powers]) -> Powers | None:
    """Return the powers that all nonzero terms of a sum or a join share, or None if they differ."""
    terms = []
    for place, part in enumerate(parts):
        if not _is_term(node, place):
            if part:
                return None
        elif part or _value(graph, node.inputs[place]).any():
            terms.append(part)
    return terms[0] if terms and all(term == terms[0] for term in terms) else None


def _is_term(node: Apply, place: int) -> bool:
    """Return whether an input is added or joined, as opposed to being an index or an axis."""
    if kinds(node) & {"Add", "Sub", "MakeVector"}:
        return True
    return node.inputs[place].type.ndim > 0 if "Join" in kinds(node) else place < 2


def _value(graph: Graph, var: Variable) -> np.ndarray:
    """Return a fixed variable's value, with 1 for each random variable whose shape it takes.

    If such a shape is not known, or ``pm.set_data`` could change the value, the result is one that
    is neither zero nor uniform.
    """
    arbitrary = np.array([1.0, 2.0])
    if _follows_data(graph, var):
        return arbitrary
    values = Values(graph)
    while True:
        try:
            return np.asarray(values[var])
        except UnknownValueError as error:
            if None in error.variable.type.shape:
                return arbitrary
            values[error.variable] = np.ones(error.variable.type.shape)
