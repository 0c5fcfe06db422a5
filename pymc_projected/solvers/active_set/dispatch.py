"""Call the kernel that a workspace belongs to, from Python or from compiled code."""

from typing import Any, TypeAlias

from numba.extending import overload

from pymc_projected.checks import Array
from pymc_projected.solvers.active_set import dual, knots, primal, sequence, working
from pymc_projected.solvers.active_set.terms import Outcome
from pymc_projected.solvers.base import Inputs

Workspace: TypeAlias = primal.Primal | dual.Dual | sequence.Banded | knots.Knotted | working.Working
_KERNELS = {
    primal.Primal: primal.solve,
    dual.Dual: dual.solve,
    sequence.Banded: sequence.solve,
    knots.Knotted: knots.solve,
    working.Working: working.solve,
}


def solve_one(fixed: Workspace, inputs: Inputs, x: Array, limit: int) -> Outcome:
    """The kernel for this record. Numba cannot cache code that is handed a function."""
    return _KERNELS[type(fixed)](fixed, inputs, x, limit)


@overload(solve_one, strict=False)
def _compile_one(fixed: Any, inputs: Any, x: Any, limit: Any) -> Any:
    chosen = _KERNELS[fixed.instance_class]
    return lambda fixed, inputs, x, limit: chosen(fixed, inputs, x, limit)
