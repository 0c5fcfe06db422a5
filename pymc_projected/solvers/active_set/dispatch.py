"""Many consecutive draws of a tiny problem in one call, which spares Python's overhead."""

from typing import Any, TypeAlias

import numpy as np
from numba.extending import overload

from pymc_projected.checks import Array
from pymc_projected.jit import kernel
from pymc_projected.solvers.active_set import dual, knots, primal, sequence, working
from pymc_projected.solvers.active_set.terms import Outcome
from pymc_projected.solvers.base import Inputs, Solutions, State, Stretch

Fixed: TypeAlias = primal.Primal | dual.Dual | sequence.Banded | knots.Knotted | working.Working
_KERNELS = {
    primal.Primal: primal.solve,
    dual.Dual: dual.solve,
    sequence.Banded: sequence.solve,
    knots.Knotted: knots.solve,
    working.Working: working.solve,
}


def solve_one(fixed: Fixed, inputs: Inputs, x: Array, limit: int) -> Outcome:
    """The kernel for this record. Numba cannot cache code that is handed a function."""
    return _KERNELS[type(fixed)](fixed, inputs, x, limit)


@overload(solve_one, strict=False)
def _compile_one(fixed: Any, inputs: Any, x: Any, limit: Any) -> Any:
    chosen = _KERNELS[fixed.instance_class]
    return lambda fixed, inputs, x, limit: chosen(fixed, inputs, x, limit)


@kernel
def solve(
    fixed: Fixed, stretch: Stretch, targets: Array, previous: State, limit: int, tol: float
) -> Solutions:
    """The draws, up to the first that misses ``tol``."""
    count, weights = len(stretch.noise), stretch.numerators.copy()
    x, misfits = previous.x.copy(), previous.misfits
    xs, actives = np.empty((count, len(x))), np.empty((count, len(previous.active)), np.bool_)
    sums, pivots, errors = np.empty_like(weights), np.empty(count, np.int64), np.empty(count)
    done = 0
    while done < count:
        for term in range(len(stretch.rates)):
            rate = stretch.rates[term]
            for other in range(len(stretch.rates)):
                rate += stretch.coupling[term, other] * misfits[other]
            weights[done, term] /= rate
        inputs = Inputs(weights[done], targets, stretch.noise[done], targets[:0])
        outcome = solve_one(fixed, inputs, x, limit)
        if not outcome.error <= tol:
            break
        misfits, pivots[done], errors[done] = outcome.misfits, outcome.pivots, outcome.error
        for i in range(len(x)):
            xs[done, i] = x[i]
        for i in range(len(outcome.active)):
            actives[done, i] = outcome.active[i]
        for i in range(len(misfits)):
            sums[done, i] = misfits[i]
        done += 1
    return Solutions(
        xs[:done], actives[:done], sums[:done], weights[:done], pivots[:done], errors[:done]
    )
