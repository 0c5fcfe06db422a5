"""Walk and evaluate a model's graph without compiling it."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar

import numpy as np
import pytensor
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from pymc_projected.errors import ModelError

T = TypeVar("T")


class UnknownValueError(ModelError):
    """A value was needed of a symbolic input, or of a random variable outside the model."""

    def __init__(self, variable: Variable) -> None:
        super().__init__(f"{variable} has no value. Make it a variable of the model, or pm.Data.")
        self.variable = variable


def kinds(node: Apply) -> set[str]:
    """The class names of a node's core operation, which outlast moves between modules."""
    op: Any = node.op
    core = (
        op.scalar_op
        if isinstance(op, Elemwise)
        else op.core_op
        if isinstance(op, Blockwise)
        else op
    )
    return {kind.__name__ for kind in type(core).__mro__}


def names(variables: Iterable[Variable]) -> str:
    """Variables, as a message lists them."""
    return ", ".join(sorted(repr(var.name) for var in variables))


def op_name(node: Apply) -> str:
    """What to call a node in a message."""
    op = node.op
    return type(getattr(op, "core_op", op.scalar_op if isinstance(op, Elemwise) else op)).__name__


def is_random(var: Variable) -> bool:
    """Whether the variable is the draw of a distribution."""
    node = var.owner
    return node is not None and (
        "PartialObservedRV" in kinds(node)
        or any(isinstance(v.type, RandomType) for v in node.inputs)
    )


def post_order(
    roots: Iterable[Variable], inputs: Callable[[Variable], Iterable[Variable]], done: Any
) -> Iterator[Variable]:
    """Each variable not in ``done``, after its inputs. The caller adds each to ``done``."""
    stack = list(roots)
    while stack:
        if stack[-1] in done:
            stack.pop()
        elif waiting := [var for var in inputs(stack[-1]) if var not in done]:
            stack += waiting
        else:
            yield stack.pop()


def ancestors(*roots: Variable) -> set[Variable]:
    """Return these variables and all that are upstream, also of shapes and random variables."""
    found: set[Variable] = set()
    for var in post_order(roots, lambda v: v.owner.inputs if v.owner else [], found):
        found.add(var)
    return found


def _rebuild(op: OpFromGraph, inputs: list[Variable]) -> list[Variable]:
    """A composite's inner graph on other inputs. PyTensor 3 freezes it, so it cannot be cloned."""
    copies = dict(zip(op.inner_inputs, inputs, strict=True))
    for var in post_order(op.inner_outputs, lambda v: v.owner.inputs if v.owner else [], copies):
        if var.owner is None:
            copies[var] = var
        else:
            node = var.owner.op.make_node(*(copies[source] for source in var.owner.inputs))
            copies.update(zip(var.owner.outputs, node.outputs, strict=True))
    return [copies[var] for var in op.inner_outputs]


class Graph:
    """Which random variables each variable depends on, seeing through composite operations.

    Given a model's ``variables``, it also sees through other random ones, such as the ``.dist()``
    within a mixture, so that nothing can depend on x unnoticed.
    """

    def __init__(self, variables: Iterable[Variable] | None = None) -> None:
        self._variables = None if variables is None else frozenset(variables)
        self._inlined: dict[Variable, Variable] = {}
        self._parents: dict[Variable, frozenset[Variable]] = {}

    def inline(self, var: Variable) -> Variable | None:
        """The same value in simple operations, if ``var`` comes from a composite one."""
        node = var.owner
        if node is None or not isinstance(node.op, OpFromGraph) or is_random(var):
            return None
        if var in (self._variables or ()):  # A random walk has no generator among its inputs.
            return None
        if var not in self._inlined:
            outputs = _rebuild(node.op, node.inputs)
            self._inlined.update(zip(node.outputs, outputs, strict=True))
        return self._inlined[var]

    def operands(self, var: Variable) -> list[Variable]:
        """The inputs whose values matter, and not just their shapes. A model variable has none."""
        node = var.owner
        named = is_random(var) if self._variables is None else var in self._variables
        if node is None or named or isinstance(node.op, Shape | Shape_i):
            return []
        if (inlined := self.inline(var)) is not None:
            return [inlined]
        fills = isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, ps.Second)
        return list(node.inputs[fills:])

    def sources(self, *variables: Variable) -> set[Variable]:
        """Every variable whose value these are computed from, themselves included."""
        found: set[Variable] = set()
        for var in post_order(variables, self.operands, found):
            found.add(var)
        return found

    def parents(self, *variables: Variable) -> frozenset[Variable]:
        """The nearest random variables upstream."""
        for var in post_order(variables, self.operands, self._parents):
            upstream = (self._parents[operand] for operand in self.operands(var))
            own = is_random(var) or var in (self._variables or ())
            self._parents[var] = frozenset([var] if own else ()).union(*upstream)
        return frozenset().union(*(self._parents[var] for var in variables))


class Values:
    """Evaluates variables on demand, and after a change only those that it affects.

    A variable in ``aliases`` has the value of another: a random variable that of its data, or of
    its value variable transformed back.
    """

    def __init__(
        self, graph: Graph | None = None, aliases: dict[Variable, Variable] | None = None
    ) -> None:
        self.graph, self._aliases = graph or Graph(), aliases or {}
        self._known: dict[Variable, Any] = {}
        self._users: dict[Variable, set[Variable]] = {}
        self._runners: dict[Apply, Callable[..., list[Any]]] = {}
        self.log: list[tuple[Variable, Any]] | None = None
        self.changes = 0

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_runners": {}}

    def copy(self, aliases: dict[Variable, Variable]) -> "Values":
        """Return values that share these arrays but change separately, with further aliases."""
        other = Values(self.graph, self._aliases | aliases)
        other._known = dict(self._known)
        other._users = {var: set(users) for var, users in self._users.items()}
        return other

    def __setitem__(self, var: Variable, value: Any) -> None:
        stale = list(self._users.get(var, ()))
        while stale:
            if (user := stale.pop()) in self._known:
                del self._known[user]
                stale += self._users.get(user, ())
        self._known[var] = value
        self.changes += 1

    def __getitem__(self, var: Variable) -> Any:
        value = self._evaluate(var)
        if self.log is not None:
            self.log.append((var, value))
        return value

    def shape(self, var: Variable) -> tuple[int, ...]:
        """The shape of a variable, which unlike its value is not logged."""
        return np.shape(self._evaluate(var))

    def shared(self) -> list[SharedVariable]:
        """The shared variables, such as ``pm.Data``, that have been read."""
        return [var for var in self._known if isinstance(var, SharedVariable)]

    def changed(self) -> list[SharedVariable]:
        """Those of `shared` that have been set since."""
        return [v for v in self.shared() if not same(v.get_value(borrow=True), self._known[v])]

    def refresh(self) -> bool:
        """Read the shared variables again, and return whether any had changed."""
        changed = self.changed()
        for var in changed:
            self[var] = var.get_value()
        return bool(changed)

    def _sources(self, var: Variable) -> list[Variable]:
        if var in self._aliases:
            return [self._aliases[var]]
        if is_random(var):
            raise UnknownValueError(var)
        inlined = self.graph.inline(var)
        return [inlined] if inlined is not None else var.owner.inputs if var.owner else []

    def _evaluate(self, target: Variable) -> Any:
        if target in self._known:
            return self._known[target]
        for var in post_order([target], self._sources, self._known):
            sources = self._sources(var)
            inputs = [self._known[source] for source in sources]
            for source in sources:
                self._users.setdefault(source, set()).add(var)
            if isinstance(var, Constant | SharedVariable):
                self._known[var] = var.data if isinstance(var, Constant) else var.get_value()
            elif var in self._aliases:
                self._known[var] = inputs[0]
            elif var.owner is None:
                raise UnknownValueError(var)
            elif sources is var.owner.inputs:
                value = self.run(var.owner, inputs)[var.owner.outputs.index(var)]
                if _is_sigma_of_tau(var.owner):
                    value = np.where(inputs[1] == 0, inputs[0], value)
                self._known[var] = value
            else:
                self._known[var] = inputs[0]
        return self._known[target]

    def run(self, node: Apply, inputs: list[Any]) -> list[Any]:
        """Apply one node to values."""
        if node not in self._runners:
            # Running a node leaves notes on it that do not pickle, so run a copy.
            self._runners[node] = _Runner(node.clone())
        with np.errstate(all="ignore"):
            return self._runners[node](inputs)


def _is_sigma_of_tau(node: Apply) -> bool:
    """Whether this is PyMC's ``abs(tau) ** -0.5 * sign(tau)``, which at 0 is NaN and means inf."""

    def operand(var: Variable, kind: type) -> Variable | None:
        op = getattr(var.owner and var.owner.op, "scalar_op", None)
        return var.owner.inputs[0] if isinstance(op, kind) else None

    if len(node.inputs) != 2 or operand(node.outputs[0], ps.Mul) is None:
        return False
    base, tau = operand(node.inputs[0], ps.Pow), operand(node.inputs[1], ps.Sign)
    return base is not None and tau is not None and operand(base, ps.Abs) is tau


class _Runner:
    def __init__(self, node: Apply) -> None:
        self._node = node
        self._function: Any = None
        if isinstance(node.op, Blockwise):  # or it would compile its core operation
            node.op.prepare_node(node, None, None, "py")

    def __call__(self, inputs: list[Any]) -> list[Any]:
        node = self._node
        if isinstance(node.op, Elemwise) and (dtype := node.outputs[0].dtype).startswith("float"):
            # In Python an Elemwise leaves types to NumPy, whose reciprocal of 5 is 0.
            inputs = [
                v.astype(dtype) if v.dtype.kind in "iub" else v for v in map(np.asarray, inputs)
            ]
        if isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, ps.Second | ps.Cast):
            # PyTensor would call Python for each entry.
            return [np.broadcast_arrays(*inputs)[-1].astype(node.outputs[0].dtype)]
        if self._function is None:
            storage: list[list[Any]] = [[None] for _ in node.outputs]
            try:
                if "Scan" not in kinds(node):
                    node.op.perform(node, inputs, storage)
                    return [cell[0] for cell in storage]
            except (MethodNotDefined, NotImplementedError):
                pass
            fresh = [var.type() for var in node.inputs]
            outputs = node.op.make_node(*fresh).outputs
            self._function = pytensor.function(
                fresh, outputs, Mode("py", None), on_unused_input="ignore"
            )
        return self._function(*inputs)


def same(first: Any, second: Any) -> bool:
    """Whether two dense or sparse values are equal."""
    if np.shape(first) != np.shape(second):
        return False
    return not (first != second).nnz if hasattr(first, "nnz") else np.array_equal(first, second)


class Derived(Generic[T]):
    """Remembers a result until one of the values that it was computed from changes."""

    def __init__(self, compute: Callable[[Values], T]) -> None:
        self._compute = compute
        self._read: list[tuple[Variable, Any]] | None = None
        self._checked = -1

    def __call__(self, values: Values) -> T:
        if self._checked == values.changes and values.log is None:
            return self._result
        outer, values.log, self._checked = values.log, None, -1
        try:
            if self._read is None or any(values[var] is not old for var, old in self._read):
                self._read, values.log = None, []
                self._result: T = self._compute(values)
                self._read = values.log
        finally:
            values.log = outer
        if outer is not None:
            outer += self._read
        self._checked = values.changes
        return self._result
