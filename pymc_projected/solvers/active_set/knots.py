"""An exact kernel for a convex or concave sequence, which may be monotone and have bounds.

This is the support reduction algorithm (Groeneboom, Jongbloed and Wellner, 2008). A face is a
piecewise linear function, whose Hessian in the values at its few knots is small and banded. Each
round adds the best new knot to every segment, and then takes Newton steps on the knots alone,
dropping those that straighten. The kernel negates a concave sequence.
"""

from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Array, Indices, Mask
from pymc_projected.constraints.cones import ConvexSequence
from pymc_projected.constraints.region import ACTIVE_RTOL
from pymc_projected.jit import kernel
from pymc_projected.solvers.active_set.bands import (
    GRADIENT_REFINEMENTS,
    MOST_IDLE_ROUNDS,
    distance_bound,
    negative_gradient_at,
    rounding_step,
    solve_bands,
)
from pymc_projected.solvers.active_set.terms import (
    ROUNDS,
    Outcome,
    Terms,
    hessian,
    hessian_diagonal,
    misfits,
    move,
    negative_gradient,
    relative_length,
)
from pymc_projected.solvers.base import Inputs
from pymc_projected.solvers.snap import (
    ROUNDING,
    ROUNDING_MARGIN,
    PackedRows,
    noise_level,
    slack,
    snap,
)

# A face whose `distance_bound` is below this is not worth another pivot.
_CLOSE_ENOUGH = 1e-5
# After this many rounds without a move, rows are released one at a time.
_MOST_JOINT_RELEASES = 2


class Knots(NamedTuple):
    """The workspace of this kernel, in which the Gram matrices and the Hessian are bands."""

    terms: Terms
    rows: PackedRows
    hessian: Array
    factor: Array
    convex: ConvexSequence


class Line(NamedTuple):
    """A convex sequence on a grid, with its face.

    It is flat beyond its outer ``knots``. An end is always a knot, unless it is the low end of a
    monotone sequence. ``bound_side`` is -1 or 1 where a knot's lower or upper bound is active.
    """

    grid: Array
    values: Array
    knots: Mask
    bound_side: Indices


class Limits(NamedTuple):
    """The sign of a monotone sequence's slope, or else 0, and the bounds."""

    slope: int
    lower: float
    upper: float


@kernel
def _hats(grid: Array, knots: Indices) -> tuple[Indices, Array]:
    """Return the knot to the left of each point, and the share of the next knot in its value."""
    left = np.zeros(len(grid), np.int64)
    share = np.zeros(len(grid))
    for k in range(len(knots) - 1):
        start = grid[knots[k]]
        rate = 1 / (grid[knots[k + 1]] - grid[knots[k]])
        for i in range(knots[k], knots[k + 1]):
            left[i] = k
            share[i] = (grid[i] - start) * rate
    for i in range(knots[-1], len(grid)):
        left[i] = len(knots) - 1
    return left, share


@kernel
def _interpolate(left: Indices, share: Array, values: Array, out: Array) -> None:
    """Write the piecewise linear function with these values at the knots into ``out``."""
    for i in range(len(out)):
        first = values[left[i]]
        out[i] = first + share[i] * (values[left[i] + 1] - first) if share[i] else first


@kernel
def _restrict(left: Indices, share: Array, vector: Array) -> Array:
    """Apply the transpose of `_interpolate`."""
    sums = np.zeros(left[-1] + 2)
    for i in range(len(vector)):
        sums[left[i]] += (1 - share[i]) * vector[i]
        sums[left[i] + 1] += share[i] * vector[i]
    return sums[:-1]


@kernel
def _coarsen(left: Indices, share: Array, H: Array) -> Array:
    """Return the bands of the Hessian in the values at the knots."""
    size = len(left)
    width = H.shape[1]
    K = np.zeros((left[-1] + 2, width + 1))
    for i in range(size):
        k = left[i]
        b = share[i]
        a = 1 - b
        # Multiply the row by the first two hat functions, counting half of its diagonal entry.
        near = H[i, 0] * a / 2
        far = H[i, 0] * b / 2
        for d in range(1, min(width, size - i)):
            gap = left[i + d] - k
            second = H[i, d] * share[i + d]
            first = H[i, d] - second
            if gap == 0:
                near += first
                far += second
                continue
            if gap == 1:
                far += first
            else:
                K[k, gap] += a * first
                K[k + 1, gap - 1] += b * first
            K[k, gap + 1] += a * second
            K[k + 1, gap] += b * second
        K[k, 0] += 2 * a * near
        K[k, 1] += a * far + b * near
        K[k + 1, 0] += 2 * b * far
    return K[:-1, :width].copy()


@kernel
def _slope_change(grid: Array, values: Array, knots: Indices, k: int) -> float:
    """Return the rise in slope at knot k."""
    here = knots[k]
    rise = 0.0
    if k + 1 < len(knots):
        rise += (values[k + 1] - values[k]) / (grid[knots[k + 1]] - grid[here])
    if k:
        rise -= (values[k] - values[k - 1]) / (grid[here] - grid[knots[k - 1]])
    return rise


@kernel
def _drop_redundant_bounds(line: Line, limits: Limits) -> None:
    """Keep the lower bound active only at knots where no other active row implies it.

    In a monotone sequence that is the lowest knot. Otherwise it is the two ends of the stretch
    that lies on the bound, between which there is no knot.
    """
    on_bound = np.nonzero(line.bound_side < 0)[0]
    if not len(on_bound):
        return
    if limits.slope:
        for point in on_bound:
            line.bound_side[point] = 0
        knots = np.nonzero(line.knots)[0]
        line.bound_side[knots[0 if limits.slope > 0 else -1]] = -1
    else:
        for i in range(on_bound[0] + 1, on_bound[-1]):
            line.bound_side[i] = 0
            line.knots[i] = False


@kernel
def _solve_free_knots(K: Array, step: Array, bound_side: Indices) -> bool:
    """Call `solve_bands` for a step that does not move the knots at active bounds."""
    for k in range(len(bound_side)):
        if bound_side[k]:
            for d in range(K.shape[1]):
                K[k, d] = 0
                if d <= k:
                    K[k - d, d] = 0
            K[k, 0] = 1
            step[k] = 0
    return solve_bands(K, step)


@kernel
def _minimise_on_face(line: Line, H: Array, first: Array, limits: Limits, ends: Mask) -> int:
    """Move to the minimiser on a face within this one; return the steps, or -1 if singular.

    ``ends`` marks the points that must stay knots.
    """
    grid = line.grid
    x = line.values
    size = len(line.values)
    origin = x.copy()
    minus_gradient = np.empty(size)
    change = np.empty(size)
    for steps in range(1, 2 * size + 2):
        knots = np.nonzero(line.knots)[0]
        left, share = _hats(grid, knots)
        negative_gradient_at(H, origin, first, x, minus_gradient)
        K = _coarsen(left, share, H)
        step = _restrict(left, share, minus_gradient)
        values = x[knots]
        if not _solve_free_knots(K, step, line.bound_side[knots]):
            return -1
        length = 1.0
        blocker = -1
        side = 0
        for k in range(len(knots)):
            lowest = limits.slope == 0 or k == (0 if limits.slope > 0 else len(knots) - 1)
            if step[k] < 0 and lowest and values[k] - limits.lower < -length * step[k]:
                length = max(values[k] - limits.lower, 0.0) / -step[k]
                blocker = k
                side = -1
            if step[k] > 0 and ends[knots[k]] and limits.upper - values[k] < length * step[k]:
                length = max(limits.upper - values[k], 0.0) / step[k]
                blocker = k
                side = 1
            closing = 0.0 if ends[knots[k]] else -_slope_change(grid, step, knots, k)
            room = max(_slope_change(grid, values, knots, k), 0.0)
            if room < length * closing:
                length = room / closing
                blocker = k
                side = 0
        _interpolate(left, share, step, change)
        for i in range(size):
            x[i] += length * change[i]
        if blocker < 0:
            return steps
        place = knots[blocker]
        if side:
            line.bound_side[place] = side
            x[place] = limits.lower if side < 0 else limits.upper
            _drop_redundant_bounds(line, limits)
        else:
            line.knots[place] = False
            _drop_redundant_bounds(line, limits)
            line.bound_side[place] = 0
    return -1


@kernel
def _gains(line: Line, minus_gradient: Array, slope: int, out: Array, signed: bool) -> None:
    """Write the objective's rate of decrease on releasing each active row into ``out``.

    That is minus the row's multiplier. A point that is no knot has the gain of a new knot there,
    and a knot has that of leaving its bound. Unless ``signed``, the directions are taken in
    absolute value, to carry rounding through.
    """
    grid = line.grid
    knots = np.nonzero(line.knots)[0]
    sign = -1.0 if signed else 1.0
    left, share = _hats(grid, knots)
    hats = _restrict(left, share, minus_gradient)
    for k in range(len(knots) - 1):
        start = knots[k]
        stop = knots[k + 1]
        total = 0.0
        for i in range(start + 1, stop):
            total += share[i] * minus_gradient[i]
            out[i] = total * (grid[stop] - grid[i])
        total = 0.0
        for i in range(stop - 1, start, -1):
            out[i] = sign * (out[i] + total * (grid[i] - grid[start]))
            total += (1 - share[i]) * minus_gradient[i]
        if line.bound_side[start] < 0 and line.bound_side[stop] < 0:
            # A new knot cannot sink below the bound, so one end of the segment must rise instead.
            for i in range(start + 1, stop):
                out[i] += max(
                    hats[k] * (grid[i] - grid[start]), hats[k + 1] * (grid[stop] - grid[i])
                )
    if slope:
        # These are the gains along the flat end. If that is on its bound, the knot must rise.
        k = 0 if slope > 0 else len(knots) - 1
        knot = knots[k]
        end = 0 if slope > 0 else len(grid) - 1
        total = moment = 0.0
        for i in range(end, knot, slope):
            total += minus_gradient[i]
            out[i] = total
        for i in range(knot - slope, end - slope, -slope):
            moment += out[i] * abs(grid[i + slope] - grid[i])
            out[i] = sign * moment + (line.bound_side[knot] < 0) * hats[k] * abs(
                grid[knot] - grid[i]
            )
    for k in range(len(knots)):
        side = line.bound_side[knots[k]]
        out[knots[k]] = (-side if signed else abs(side)) * hats[k]


@kernel
def _add_knot(line: Line, gains: Array, new: int) -> None:
    """Add a knot. In a segment on the lower bound, it takes the place of the end that rises."""
    line.knots[new] = True
    start = new - 1
    while start >= 0 and not line.knots[start]:
        start -= 1
    stop = new + 1
    while stop < len(gains) and not line.knots[stop]:
        stop += 1
    if (
        start >= 0
        and stop < len(gains)
        and line.bound_side[start] < 0
        and line.bound_side[stop] < 0
    ):
        left_gain = gains[start] * (line.grid[new] - line.grid[start])
        right_gain = gains[stop] * (line.grid[stop] - line.grid[new])
        line.bound_side[start if left_gain >= right_gain else stop] = 0
        line.bound_side[new] = -1


@kernel
def _release(line: Line, gains: Array, dual_tol: Array, limits: Limits, only_one: bool) -> bool:
    """Add the best knot to each segment, or else release bounds; return whether any was."""
    size = len(gains)
    best = -1
    found = False
    for i in range(size + 1):
        if i < size and not line.knots[i]:
            if gains[i] > dual_tol[i] and (best < 0 or gains[i] > gains[best]):
                best = i
        elif best >= 0 and (i == size or not only_one):
            _add_knot(line, gains, best)
            best = -1
            found = True
    _drop_redundant_bounds(line, limits)
    for i in range(0 if found else size):
        if line.bound_side[i] and gains[i] > dual_tol[i] and not (found and only_one):
            line.bound_side[i] = 0
            found = True
    return found


@kernel
def _is_certain(line: Line, gains: Array, dual_tol: Array) -> bool:
    """Return whether every active row's multiplier has the right sign beyond its rounding."""
    for i in range(len(gains)):
        if (line.bound_side[i] or not line.knots[i]) and not gains[i] <= -dual_tol[
            i
        ] / ROUNDING_MARGIN:
            return False
    return True


@kernel
def _refine_gradient(line: Line, H: Array, minus_gradient: Array) -> None:
    """Replace the gradient by that at the face's exact minimiser, which floats may miss."""
    knots = np.nonzero(line.knots)[0]
    left, share = _hats(line.grid, knots)
    K = _coarsen(left, share, H)
    change = np.empty(len(minus_gradient))
    for _ in range(GRADIENT_REFINEMENTS):
        step = _restrict(left, share, minus_gradient)
        if _solve_free_knots(K.copy(), step, line.bound_side[knots]):
            _interpolate(left, share, step, change)
            negative_gradient_at(
                H, np.zeros(len(minus_gradient)), minus_gradient, change, minus_gradient
            )


@kernel
def _residual(line: Line, minus_gradient: Array, gains: Array) -> Array:
    """Return the KKT residual, the part of the gradient that valid multipliers leave over."""
    grid = line.grid
    knots = np.nonzero(line.knots)[0]
    left, share = _hats(grid, knots)
    hats = _restrict(left, share, minus_gradient)
    residual = np.zeros(len(grid))
    for i in range(len(grid)):
        if line.knots[i]:
            if gains[i] > 0 or not line.bound_side[i]:
                residual[i] += hats[left[i]]
        elif gains[i] > 0:
            for neighbour in (i - 1, i + 1):
                if 0 <= neighbour < len(grid):
                    part = gains[i] / abs(grid[neighbour] - grid[i])
                    residual[neighbour] += part
                    residual[i] -= part
    return residual


@kernel
def _face_of(workspace: Knots, x: Array, limits: Limits) -> Line:
    """Return x as a convex sequence, with its knots and active bounds."""
    size = len(x)
    convex = workspace.convex
    line = Line(convex.grid, convex.sign * x, np.ones(size, np.bool_), np.zeros(size, np.int64))
    for i in range(size):
        if convex.rows[i] >= 0:
            gap, terms = slack(workspace.rows, workspace.rows.bound_rows + convex.rows[i], x)
            line.knots[i] = gap > ACTIVE_RTOL * terms
        if line.knots[i] and line.values[i] == limits.lower:
            line.bound_side[i] = -1
        elif convex.rows[i] < 0 and line.values[i] == limits.upper:
            line.bound_side[i] = 1
    return line


@kernel
def _refit(line: Line, H: Array, minus_gradient: Array, limits: Limits, ends: Mask) -> int:
    """Minimise over the values at the knots and interpolate; return the steps, or -1."""
    knots = np.nonzero(line.knots)[0]
    left, share = _hats(line.grid, knots)
    coarse = Line(line.grid[knots], line.values[knots], line.knots[knots], line.bound_side[knots])
    steps = _minimise_on_face(
        coarse,
        _coarsen(left, share, H),
        _restrict(left, share, minus_gradient),
        limits,
        ends[knots],
    )
    for k in range(len(knots)):
        line.knots[knots[k]] = coarse.knots[k]
        line.bound_side[knots[k]] = coarse.bound_side[k]
        if coarse.bound_side[k]:
            coarse.values[k] = limits.lower if coarse.bound_side[k] < 0 else limits.upper
    if steps > 1:
        left, share = _hats(line.grid, knots[coarse.knots])
    _interpolate(left, share, coarse.values[coarse.knots], line.values)
    return steps


@kernel
def solve(workspace: Knots, inputs: Inputs, x: Array, limit: int) -> Outcome:
    """Move x to the minimiser, in at most ``limit`` Newton steps."""
    terms = workspace.terms
    rows = workspace.rows
    sign = workspace.convex.sign
    size = len(x)
    H = hessian(terms, inputs.weights, workspace.hessian)
    curvatures = hessian_diagonal(terms, inputs.weights)
    low = sign * rows.lower[0]
    high = sign * rows.upper[0]
    limits = Limits(workspace.convex.slope, min(low, high), max(low, high))
    ends = workspace.convex.rows < 0
    line = _face_of(workspace, x, limits)
    minus_gradient = np.empty(size)
    gains = np.empty(size)
    dual_tol = np.empty(size)
    pivots = 0
    error = np.inf
    is_certain = False
    distance = np.inf
    for attempt in range(ROUNDS):
        first, sizes = negative_gradient(terms, inputs, x)
        origin = line.values.copy()
        first *= sign
        negative_gradient_at(H, origin, first, line.values, minus_gradient)
        stalls = 0
        while pivots < limit:
            is_certain = False
            distance = np.inf
            before = line.values.copy()
            steps = _refit(line, H, minus_gradient, limits, ends)
            pivots += steps if steps > 0 else limit
            negative_gradient_at(H, origin, first, line.values, minus_gradient)
            _gains(line, minus_gradient, limits.slope, gains, True)
            _gains(line, ROUNDING * sizes, limits.slope, dual_tol, False)
            # Rows that are released together can block each other, and one alone cannot.
            stalls = stalls + 1 if move(before, line.values - before, curvatures)[1] else 0
            if stalls > size:
                break
            if _release(line, gains, dual_tol, limits, stalls > _MOST_JOINT_RELEASES):
                continue
            is_certain = _is_certain(line, gains, dual_tol)
            if is_certain:
                break
            _refine_gradient(line, H, minus_gradient)
            _gains(line, minus_gradient, limits.slope, gains, True)
            distance = distance_bound(H, workspace.factor, _residual(line, minus_gradient, gains))
            if distance <= _CLOSE_ENOUGH or stalls > MOST_IDLE_ROUNDS:
                break
            _gains(line, ROUNDING * np.abs(minus_gradient), limits.slope, dual_tol, False)
            if not _release(line, gains, dual_tol, limits, stalls > _MOST_JOINT_RELEASES):
                break
            negative_gradient_at(H, origin, first, line.values, minus_gradient)
        error, converged = move(x, sign * line.values - x, curvatures)
        if pivots >= limit or (converged and attempt):
            break
    active_set = np.zeros(len(rows.d), np.bool_)
    for i in range(size):
        x[i] = sign * line.values[i]
        if not line.knots[i]:
            active_set[rows.bound_rows + workspace.convex.rows[i]] = True
    if not is_certain:
        # The distance is for the gradient as it was rounded, so the rounding's effect is added.
        error += distance + relative_length(
            rounding_step(H, workspace.factor, ROUNDING * sizes), curvatures
        )
    active, face_error = snap(rows, x, active_set, noise_level(sizes, curvatures, True), curvatures)
    error = error + face_error if pivots < limit and stalls <= size else np.inf
    return Outcome(active, misfits(terms, inputs, rows, x), pivots, error)
