"""Call the kernel that a workspace belongs to, from Python or from compiled code."""

from collections.abc import Callable
from typing import TypeAlias

from numba import types
from numba.extending import overload

from pymc_projected.checks import Array
from pymc_projected.solvers.active_set import dual, knots, primal, sequence, working
from pymc_projected.solvers.active_set.terms import Outcome
from pymc_projected.solvers.base import Inputs

Workspace: TypeAlias = (
    primal.Primal | dual.Dual | sequence.Segments | knots.Knots | working.WorkingSet
)
_KERNELS = {
    primal.Primal: primal.solve,
    dual.Dual: dual.solve,
    sequence.Segments: sequence.solve,
    knots.Knots: knots.solve,
    working.WorkingSet: working.solve,
}


def solve_one(workspace: Workspace, inputs: Inputs, x: Array, limit: int) -> Outcome:
    """Call the workspace's kernel. Numba cannot cache code that is handed a function."""
    return _KERNELS[type(workspace)](workspace, inputs, x, limit)


@overload(solve_one, strict=False)
def _compile_one(
    workspace: types.BaseNamedTuple, inputs: types.Type, x: types.Type, limit: types.Type
) -> Callable[..., Outcome]:
    chosen = _KERNELS[workspace.instance_class]
    return lambda workspace, inputs, x, limit: chosen(workspace, inputs, x, limit)
