"""An exact kernel for a convex or concave sequence, which may be monotone and have bounds.

A face is a broken line. In the values at its few knots the Hessian is small and stays banded.
Each round gives every segment the knot that it wants most, and then takes Newton steps on the
knots alone, dropping those that straighten. The kernel turns a concave sequence upside down.
"""

from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Array, Indices, Mask
from pymc_projected.constraints.cones import ConvexSequence
from pymc_projected.constraints.region import ACTIVE_RTOL
from pymc_projected.jit import kernel
from pymc_projected.solvers.active_set.bands import (
    FORCE_REFINEMENTS,
    descent_at,
    distance_bound,
    solve_bands,
    step_from,
)
from pymc_projected.solvers.active_set.terms import (
    ROUNDS,
    Outcome,
    Terms,
    curvatures_of,
    descent,
    hessian,
    length_of,
    misfits,
    move,
)
from pymc_projected.solvers.base import Inputs
from pymc_projected.solvers.snap import ROUNDING, PackedRows, noise_level, slack, snap

# A face whose `distance_bound` is below this is not worth another pivot.
_CLOSE_ENOUGH = 1e-5
# After this many rounds without a move, what is left to gain is below the rounding of x.
_MOST_IDLE_ROUNDS = 4


class Knotted(NamedTuple):
    """The Gram matrices and the work space are bands."""

    terms: Terms
    rows: PackedRows
    hessian: Array
    factor: Array
    bent: ConvexSequence


class Line(NamedTuple):
    """A convex sequence on a grid, with its face.

    It is flat beyond its outer ``knots``. An end is always a knot, unless it is the low end of a
    monotone sequence. ``pins`` is -1 or 1 where a knot is held at a bound.
    """

    grid: Array
    values: Array
    knots: Mask
    pins: Indices


class Rules(NamedTuple):
    """The sign of a monotone sequence's slope, or else 0, and the bounds."""

    slope: int
    lower: float
    upper: float


@kernel
def _hats(grid: Array, knots: Indices) -> tuple[Indices, Array]:
    """Each point is a mix of knot ``left`` and the next, which has the ``share``."""
    left, share = np.zeros(len(grid), np.int64), np.zeros(len(grid))
    for k in range(len(knots) - 1):
        start, rate = grid[knots[k]], 1 / (grid[knots[k + 1]] - grid[knots[k]])
        for i in range(knots[k], knots[k + 1]):
            left[i], share[i] = k, (grid[i] - start) * rate
    for i in range(knots[-1], len(grid)):
        left[i] = len(knots) - 1
    return left, share


@kernel
def _interpolate(left: Indices, share: Array, values: Array, out: Array) -> None:
    for i in range(len(out)):
        first = values[left[i]]
        out[i] = first + share[i] * (values[left[i] + 1] - first) if share[i] else first


@kernel
def _restrict(left: Indices, share: Array, vector: Array) -> Array:
    """The transpose of `_interpolate`."""
    sums = np.zeros(left[-1] + 2)
    for i in range(len(vector)):
        sums[left[i]] += (1 - share[i]) * vector[i]
        sums[left[i] + 1] += share[i] * vector[i]
    return sums[:-1]


@kernel
def _coarsen(left: Indices, share: Array, H: Array) -> Array:
    """The Hessian in the values at the knots."""
    size, width = len(left), H.shape[1]
    K = np.zeros((left[-1] + 2, width + 1))
    for i in range(size):
        k, b = left[i], share[i]
        a = 1 - b
        # The row's products with the first two hats, from the diagonal on, with half of that.
        near, far = H[i, 0] * a / 2, H[i, 0] * b / 2
        for d in range(1, min(width, size - i)):
            gap, second = left[i + d] - k, H[i, d] * share[i + d]
            first = H[i, d] - second
            if gap == 0:
                near, far = near + first, far + second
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
def _bend(grid: Array, values: Array, knots: Indices, k: int) -> float:
    """The rise in slope at knot k."""
    here, rise = knots[k], 0.0
    if k + 1 < len(knots):
        rise += (values[k + 1] - values[k]) / (grid[knots[k + 1]] - grid[here])
    if k:
        rise -= (values[k] - values[k - 1]) / (grid[here] - grid[knots[k - 1]])
    return rise


@kernel
def _settle_pins(line: Line, rules: Rules) -> None:
    """A monotone sequence's lower bound belongs to its lowest knot, whichever that is now."""
    if rules.slope:
        knots, pinned = np.nonzero(line.knots)[0], False
        for i in range(len(line.pins)):
            if line.pins[i] < 0:
                line.pins[i], pinned = 0, True
        if pinned:
            line.pins[knots[0 if rules.slope > 0 else -1]] = -1


@kernel
def _solve_unpinned(K: Array, step: Array, pins: Indices) -> bool:
    """`solve_bands` with the pinned knots held still."""
    for k in range(len(pins)):
        if pins[k]:
            for d in range(K.shape[1]):
                K[k, d] = 0
                if d <= k:
                    K[k - d, d] = 0
            K[k, 0] = 1
            step[k] = 0
    return solve_bands(K, step)


@kernel
def _descend(line: Line, H: Array, first: Array, rules: Rules, ends: Mask) -> int:
    """Move to the minimiser on a face within this one; return the steps, or -1 if singular.

    ``ends`` marks the points that must stay knots.
    """
    grid, x, size = line.grid, line.values, len(line.values)
    origin, force, change = x.copy(), np.empty(size), np.empty(size)
    for steps in range(1, 2 * size + 2):
        knots = np.nonzero(line.knots)[0]
        left, share = _hats(grid, knots)
        descent_at(H, origin, first, x, force)
        K, step, values = _coarsen(left, share, H), _restrict(left, share, force), x[knots]
        if not _solve_unpinned(K, step, line.pins[knots]):
            return -1
        length, blocker, side = 1.0, -1, 0
        for k in range(len(knots)):
            lowest = rules.slope == 0 or k == (0 if rules.slope > 0 else len(knots) - 1)
            if step[k] < 0 and lowest and values[k] - rules.lower < -length * step[k]:
                length, blocker, side = max(values[k] - rules.lower, 0.0) / -step[k], k, -1
            if step[k] > 0 and ends[knots[k]] and rules.upper - values[k] < length * step[k]:
                length, blocker, side = max(rules.upper - values[k], 0.0) / step[k], k, 1
            closing = 0.0 if ends[knots[k]] else -_bend(grid, step, knots, k)
            room = max(_bend(grid, values, knots, k), 0.0)
            if room < length * closing:
                length, blocker, side = room / closing, k, 0
        _interpolate(left, share, step, change)
        for i in range(size):
            x[i] += length * change[i]
        if blocker < 0:
            return steps
        place = knots[blocker]
        if side:
            line.pins[place], x[place] = side, rules.lower if side < 0 else rules.upper
        else:
            line.knots[place] = False
            _settle_pins(line, rules)
            line.pins[place] = 0
    return -1


@kernel
def _gains(line: Line, force: Array, slope: int, out: Array, signed: bool) -> None:
    """The force along a new knot at each point, and along each knot's hat in its own place.

    Unless ``signed``, the directions are taken in absolute value, to carry rounding through.
    """
    grid, knots, sign = line.grid, np.nonzero(line.knots)[0], -1.0 if signed else 1.0
    left, share = _hats(grid, knots)
    hats = _restrict(left, share, force)
    for k in range(len(knots) - 1):
        start, stop, total = knots[k], knots[k + 1], 0.0
        for i in range(start + 1, stop):
            total += share[i] * force[i]
            out[i] = total * (grid[stop] - grid[i])
        total = 0.0
        for i in range(stop - 1, start, -1):
            out[i] = sign * (out[i] + total * (grid[i] - grid[start]))
            total += (1 - share[i]) * force[i]
    if slope:
        # Along the flat end. If that is held at its bound, the knot must rise instead.
        k = 0 if slope > 0 else len(knots) - 1
        knot, end = knots[k], 0 if slope > 0 else len(grid) - 1
        total = moment = 0.0
        for i in range(end, knot, slope):
            total += force[i]
            out[i] = total
        for i in range(knot - slope, end - slope, -slope):
            moment += out[i] * abs(grid[i + slope] - grid[i])
            out[i] = sign * moment + (line.pins[knot] < 0) * hats[k] * abs(grid[knot] - grid[i])
    for k in range(len(knots)):
        pin = line.pins[knots[k]]
        out[knots[k]] = (-pin if signed else abs(pin)) * hats[k]


@kernel
def _release(line: Line, gains: Array, slop: Array, rules: Rules, only_one: bool) -> bool:
    """Free the best row of each segment, or else the pins that pull away; whether any was."""
    size, best, found = len(gains), -1, False
    for i in range(size + 1):
        if i < size and not line.knots[i]:
            if gains[i] > slop[i] and (best < 0 or gains[i] > gains[best]):
                best = i
        elif best >= 0 and (i == size or not only_one):
            line.knots[best], best, found = True, -1, True
    _settle_pins(line, rules)
    for i in range(0 if found else size):
        if line.pins[i] and gains[i] > slop[i] and not (found and only_one):
            line.pins[i], found = 0, True
    return found


@kernel
def _is_sure(line: Line, gains: Array, slop: Array) -> bool:
    """Whether every held row's multiplier has the right sign by more than its rounding."""
    for i in range(len(gains)):
        if (line.pins[i] or not line.knots[i]) and not gains[i] <= -slop[i] / 10:
            return False
    return True


@kernel
def _refine_force(line: Line, H: Array, force: Array) -> None:
    """Replace the force by that at the face's exact minimiser, which no float x need reach.

    At a heavily weighted point, the last digit of x makes a force that swamps all the multipliers.
    These Newton steps are never added to x, so they are not rounded to its digits.
    """
    knots = np.nonzero(line.knots)[0]
    left, share = _hats(line.grid, knots)
    K = _coarsen(left, share, H)
    change = np.empty(len(force))
    for _ in range(FORCE_REFINEMENTS):
        step = _restrict(left, share, force)
        if _solve_unpinned(K.copy(), step, line.pins[knots]):
            _interpolate(left, share, step, change)
            descent_at(H, np.zeros(len(force)), force, change, force)


@kernel
def _residual(line: Line, force: Array, gains: Array) -> Array:
    """The part of the force that multipliers of the right sign do not balance."""
    grid = line.grid
    knots = np.nonzero(line.knots)[0]
    left, share = _hats(grid, knots)
    hats = _restrict(left, share, force)
    residual = np.zeros(len(grid))
    for i in range(len(grid)):
        if line.knots[i]:
            if gains[i] > 0 or not line.pins[i]:
                residual[i] += hats[left[i]]
        elif gains[i] > 0:
            for neighbour in (i - 1, i + 1):
                if 0 <= neighbour < len(grid):
                    part = gains[i] / abs(grid[neighbour] - grid[i])
                    residual[neighbour] += part
                    residual[i] -= part
    return residual


@kernel
def _face_of(fixed: Knotted, x: Array, rules: Rules) -> Line:
    size, bent = len(x), fixed.bent
    line = Line(bent.grid, bent.sign * x, np.ones(size, np.bool_), np.zeros(size, np.int64))
    for i in range(size):
        if bent.rows[i] >= 0:
            gap, terms = slack(fixed.rows, fixed.rows.bound_rows + bent.rows[i], x)
            line.knots[i] = gap > ACTIVE_RTOL * terms
        if line.knots[i] and line.values[i] == rules.lower:
            line.pins[i] = -1
        elif bent.rows[i] < 0 and line.values[i] == rules.upper:
            line.pins[i] = 1
    return line


@kernel
def _refit(line: Line, H: Array, force: Array, rules: Rules, ends: Mask) -> int:
    """`_descend` on the knots alone, and then draw the line through them."""
    knots = np.nonzero(line.knots)[0]
    left, share = _hats(line.grid, knots)
    few = Line(line.grid[knots], line.values[knots], line.knots[knots], line.pins[knots])
    steps = _descend(
        few, _coarsen(left, share, H), _restrict(left, share, force), rules, ends[knots]
    )
    for k in range(len(knots)):
        line.knots[knots[k]], line.pins[knots[k]] = few.knots[k], few.pins[k]
        if few.pins[k]:
            few.values[k] = rules.lower if few.pins[k] < 0 else rules.upper
    if steps > 1:
        left, share = _hats(line.grid, knots[few.knots])
    _interpolate(left, share, few.values[few.knots], line.values)
    return steps


@kernel
def solve(fixed: Knotted, inputs: Inputs, x: Array, limit: int) -> Outcome:
    """Move x to the minimiser, in at most ``limit`` Newton steps."""
    terms, rows, sign, size = fixed.terms, fixed.rows, fixed.bent.sign, len(x)
    H, curvatures = (
        hessian(terms, inputs.weights, fixed.hessian),
        curvatures_of(terms, inputs.weights),
    )
    low, high = sign * rows.lower[0], sign * rows.upper[0]
    rules, ends = Rules(fixed.bent.slope, min(low, high), max(low, high)), fixed.bent.rows < 0
    line = _face_of(fixed, x, rules)
    force, gains, slop = np.empty(size), np.empty(size), np.empty(size)
    pivots, error = 0, np.inf
    sure = False
    distance = np.inf
    for attempt in range(ROUNDS):
        (first, sizes), origin = descent(terms, inputs, x), line.values.copy()
        first *= sign
        descent_at(H, origin, first, line.values, force)
        stalls = 0
        while pivots < limit:
            before = line.values.copy()
            steps = _refit(line, H, force, rules, ends)
            pivots += steps if steps > 0 else limit
            descent_at(H, origin, first, line.values, force)
            _gains(line, force, rules.slope, gains, True)
            _gains(line, ROUNDING * sizes, rules.slope, slop, False)
            # Rows that are freed together can block each other, and one alone cannot.
            stalls = stalls + 1 if move(before, line.values - before, curvatures)[1] else 0
            if stalls > size:
                break
            if _release(line, gains, slop, rules, stalls > 2):
                continue
            sure = _is_sure(line, gains, slop)
            if sure:
                break
            _refine_force(line, H, force)
            _gains(line, force, rules.slope, gains, True)
            distance = distance_bound(H, fixed.factor, _residual(line, force, gains))
            if distance <= _CLOSE_ENOUGH or stalls > _MOST_IDLE_ROUNDS:
                break
            _gains(line, ROUNDING * np.abs(force), rules.slope, slop, False)
            if not _release(line, gains, slop, rules, stalls > 2):
                break
            descent_at(H, origin, first, line.values, force)
        error, settled = move(x, sign * line.values - x, curvatures)
        if pivots >= limit or (settled and attempt):
            break
    tight = np.zeros(len(rows.d), np.bool_)
    for i in range(size):
        x[i] = sign * line.values[i]
        if not line.knots[i]:
            tight[rows.bound_rows + fixed.bent.rows[i]] = True
    if not sure:
        # The distance is for the gradient as it was rounded, so the rounding's effect is added.
        error += distance + length_of(step_from(H, fixed.factor, ROUNDING * sizes), curvatures)
    active, off = snap(rows, x, tight, noise_level(sizes, curvatures, True), curvatures)
    error = error + off if pivots < limit and stalls <= size else np.inf
    return Outcome(active, misfits(terms, inputs, rows, x), pivots, error)
