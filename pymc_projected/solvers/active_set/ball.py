"""Solve within a ball, by a search for the multiplier of its sphere."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from pymc_projected.checks import Array
from pymc_projected.constraints.curved import Sphere
from pymc_projected.solvers.active_set.terms import relative_length
from pymc_projected.solvers.base import State
from pymc_projected.solvers.snap import ROUNDING

# The multiplier can be as small as the Hessian's least eigenvalue. Brent's method would need
# hundreds of bisections to get there from the largest, so the bracket changes by this factor first.
_BRACKET_RATIO = 256
# This many changes of the bracket span more than the range of any Hessian that QR can solve.
_MOST_BRACKETS = 20
# A point whose distance from the sphere is this small a part of the spread is taken as it is.
_NEGLIGIBLE = 1e-6
# This stands in for zero where a positive number is needed.
_TINY = 1e-300


class Trial(NamedTuple):
    """The minimiser over the polyhedron alone, with ``multiplier / 2 * ‖x - center‖²`` added."""

    multiplier: float
    state: State
    pivots: int
    error: float
    excess: float


def solve(
    solve_at: Callable[[float], tuple[State, int, float]],
    sphere: Sphere,
    part: slice,
    curvatures: Array,
) -> tuple[Array, int, float]:
    """Return x, the pivots and the error. ``solve_at`` solves for a given multiplier."""
    trials: dict[float, Trial] = {}

    def secular(multiplier: float) -> float:
        if multiplier not in trials:
            state, pivots, error = solve_at(multiplier)
            excess = sphere.excess(state.x[part])
            trials[multiplier] = Trial(multiplier, state, pivots, error, excess)
        # This is nearly linear in the multiplier, as in a trust-region step
        # (Moré and Sorensen, 1983).
        return 1 - 1 / max(1 + trials[multiplier].excess, _TINY)

    if not secular(0.0) > ROUNDING:
        interior = trials[0.0]
        return interior.state.x, interior.pivots, interior.error
    _search(secular, curvatures[part].mean())
    x, error = _on_sphere(list(trials.values()), sphere, part, curvatures)
    return x, sum(trial.pivots for trial in trials.values()), error


def _search(secular: Callable[[float], float], high: float) -> None:
    """Evaluate a falling function, which is positive at 0, ever closer to its root."""
    for _ in range(_MOST_BRACKETS):
        low = high / _BRACKET_RATIO
        if secular(high) > 0:
            high *= _BRACKET_RATIO
        elif secular(low) <= 0:
            high = low
        else:
            break
    else:
        low = 0.0
    if secular(high) <= 0 < secular(low):
        brentq(secular, low, high, xtol=_TINY, rtol=ROUNDING, disp=False)


def _on_sphere(
    trials: list[Trial], sphere: Sphere, part: slice, curvatures: Array
) -> tuple[Array, float]:
    """Return the nearest trial if it is on the sphere, or else a mix of two, with its error."""
    nearest = min(trials, key=lambda trial: abs(trial.excess))
    x = nearest.state.x
    radial = np.zeros(len(x))
    radial[part] = (x[part] - sphere.center) * nearest.excess
    # In the norm of the Hessian, the solution moves less with the radius than this step does.
    missed = relative_length(radial, curvatures)
    if missed <= _NEGLIGIBLE and sphere.contains(x[part]) and sphere.boundary_dim(x[part]) == 0:
        return x, nearest.error + missed
    insides = [trial for trial in trials if trial.excess <= 0]
    if not insides:
        return x, np.inf
    inside = min(insides, key=lambda trial: trial.multiplier)
    outsides = [trial for trial in trials if trial.multiplier < inside.multiplier]
    outside = max(outsides, key=lambda trial: trial.multiplier)
    # Rounding in the solves lies along the weak directions. So does this chord, whereas a radial
    # step would spoil the fit along the strong ones.
    chord = outside.state.x - inside.state.x
    room = -(sphere.radius**2) * inside.excess * (2 + inside.excess)
    slope = (inside.state.x[part] - sphere.center) @ chord[part]
    share = room / (slope + np.sqrt(slope**2 + chord[part] @ chord[part] * room)) if room else 0.0
    deviation = min(share, abs(1 - share)) * relative_length(chord, curvatures)
    if np.array_equal(inside.state.active, outside.state.active):
        # On one face the path of solutions is smooth, and leaves its chord only to second order.
        deviation *= 1 - outside.multiplier / inside.multiplier
    return inside.state.x + share * chord, max(inside.error, outside.error) + deviation
