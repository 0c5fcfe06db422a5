"""Many consecutive draws of a tiny problem in one call, which spares Python's overhead."""

from typing import Any

import numpy as np
from numba import njit
from numba.extending import overload

from pymc_projected.checks import Array
from pymc_projected.solvers import chain, dense


def _kernel(fixed: Any, draw: Any, x: Array, limit: int) -> Any:
    """The kernel that takes these arguments. Numba cannot cache code that is handed a function."""
    raise NotImplementedError


@overload(_kernel, strict=False)
def _choose_kernel(fixed: Any, draw: Any, x: Any, limit: Any) -> Any:
    kernel = {4: dense.dual, 5: chain.solve, 6: dense.primal}[len(fixed)]
    return lambda fixed, draw, x, limit: kernel(*(*fixed, draw, x, limit))


@njit(cache=True)
def solve(fixed: Any, stretch: Any, targets: Array, previous: Any, limit: int, tol: float) -> Any:
    """The fields of `Solutions`, up to the first draw that misses ``tol``."""
    (noise, numerators, rates, coupling), (x, active, misfits) = stretch, previous
    count, weights, x = len(noise), numerators.copy(), x.copy()
    xs, actives = np.empty((count, len(x))), np.empty((count, len(active)), np.bool_)
    sums, pivots, errors = np.empty_like(weights), np.empty(count, np.int64), np.empty(count)
    done = 0
    while done < count:
        for term in range(len(rates)):
            rate = rates[term]
            for other in range(len(rates)):
                rate += coupling[term, other] * misfits[other]
            weights[done, term] /= rate
        draw = weights[done], targets, noise[done]
        active, misfits, pivots[done], errors[done] = _kernel(fixed, draw, x, limit)
        if not errors[done] <= tol:
            break
        for i in range(len(x)):
            xs[done, i] = x[i]
        for i in range(len(active)):
            actives[done, i] = active[i]
        for i in range(len(misfits)):
            sums[done, i] = misfits[i]
        done += 1
    return xs[:done], actives[:done], sums[:done], weights[:done], pivots[:done], errors[:done]
