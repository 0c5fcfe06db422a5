"""An exact kernel for a sequence with monotonicity or total variation, within uniform bounds.

A face is a split into constant segments, so its Hessian is small and stays banded. A proximal
step, solved exactly, splits the segments that should part; Newton steps then merge those that
collide. The edge from i to i + 1 has a multiplier in ``[low, high]``, which is ``[0, inf]`` for an
increasing sequence and ``[-strength, strength]`` for total variation.
"""

from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Array, Indices
from pymc_projected.constraints.region import Region
from pymc_projected.jit import kernel
from pymc_projected.operators.rank import difference_rows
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
    hessian,
    length_of,
    misfits,
    move,
)
from pymc_projected.solvers.active_set.terms import descent as descent_of
from pymc_projected.solvers.base import Inputs
from pymc_projected.solvers.snap import PackedRows, noise_level, snap

_BOLD_ROUNDS = 10
# Every later round descends, so this many that do not are a cycle that rounding has caused.
_MOST_IDLE_ROUNDS = 4


class Banded(NamedTuple):
    """The Gram matrices and the work space are bands, with the `edge_limits`."""

    terms: Terms
    rows: PackedRows
    hessian: Array
    factor: Array
    low: float
    high: float


class Limits(NamedTuple):
    """The range of an edge's multiplier, and the bounds on x."""

    low: float
    high: float
    lower: float
    upper: float


def edge_limits(region: Region) -> tuple[float, float] | None:
    """The multipliers' range without the penalty, or None if the region is no such sequence."""
    matrices = [matrix for matrix in (region.G, *region.penalties) if matrix.shape[0]]
    uniform = (region.lower == region.lower[0]).all() and (region.upper == region.upper[0]).all()
    if not (matrices and uniform) or region.curves or region.h.any() or region.equal.any():
        return None
    path = np.repeat(np.arange(region.size), 2)[1:-1]
    if not all(
        difference_rows(m).all() and np.array_equal(m.sorted_indices().indices, path)
        for m in matrices
    ):
        return None
    signs = set(np.sign(region.G.diagonal()))
    return (
        None if len(signs) > 1 else (-np.inf if -1 in signs else 0.0, np.inf if 1 in signs else 0.0)
    )


@kernel
def proximal(v: Array, steps: Array, low: float, high: float) -> None:
    """The exact proximal step in place, for finite limits, by Johnson's dynamic programme.

    The derivative of the cost so far is piecewise linear in the last value. Its knots lie in a
    double-ended queue, and each pass clips it from both ends.
    """
    size = left = right = len(v)
    knots, slopes, offsets = np.empty(2 * size), np.empty(2 * size), np.empty(2 * size)
    floors, ceilings, least, most = np.empty(size), np.empty(size), 0.0, 0.0
    for i in range(size):
        mass = 1 / steps[i]
        slope, offset, far_offset = mass, least - mass * v[i], most - mass * v[i]
        least, most = (-high, -low) if i < size - 1 else (0.0, 0.0)
        while left < right and slope * knots[left] + offset < least:
            slope, offset, left = slope + slopes[left], offset + offsets[left], left + 1
        floors[i], left = (least - offset) / slope, left - 1
        knots[left], slopes[left], offsets[left] = floors[i], slope, offset - least
        slope, offset = mass, far_offset
        while left + 1 < right and slope * knots[right - 1] + offset > most:
            right -= 1
            slope, offset = slope - slopes[right], offset - offsets[right]
        ceilings[i] = (most - offset) / slope
        knots[right], slopes[right], offsets[right] = ceilings[i], -slope, most - offset
        right += 1
    value = floors[-1]
    for i in range(size - 1, -1, -1):
        value = v[i] = min(max(value, floors[i]), max(ceilings[i], floors[i]))


@kernel
def _newton(
    H: Array, K: Array, descent: Array, x: Array, signs: Indices, limits: Limits, step: Array
) -> bool:
    """The step to the minimiser on the face, by a banded LDLᵀ; False if that is singular."""
    (size, width), (low, high, lower, upper) = H.shape, limits
    label, count = np.empty(size, np.int64), 0
    for i in range(size):
        label[i] = -1 if x[i] == lower or x[i] == upper else count
        count += label[i] >= 0 and (i == size - 1 or signs[i] != 0)
    K[:count], pull = 0, np.zeros(count)
    for i in range(size):
        if label[i] >= 0:
            pull[label[i]] += descent[i]
            pull[label[i]] -= 0 if i == size - 1 or not signs[i] else high if signs[i] > 0 else low
            pull[label[i]] += 0 if i == 0 or not signs[i - 1] else high if signs[i - 1] > 0 else low
            for d in range(min(width, size - i)):
                gap = label[i + d] - label[i]
                if gap >= 0:
                    K[label[i], gap] += H[i, d] * (2 if d and not gap else 1)
    if not solve_bands(K, pull):
        return False
    for i in range(size):
        step[i] = pull[label[i]] if label[i] >= 0 else 0
    return True


@kernel
def _move(x: Array, step: Array, signs: Indices, lower: float, upper: float, bold: bool) -> bool:
    """Take the step and merge what collides; return whether anything did.

    A bold move goes all the way. A careful one stops at the first collision, and so descends.
    """
    size, length, edge, end = len(x), 1.0, -1, -1
    for i in range(0 if bold else size):
        closing = signs[i] * (step[i + 1] - step[i]) if i < size - 1 else 0.0
        if closing > 0 and signs[i] * (x[i] - x[i + 1]) < length * closing:
            length, edge, end = max(signs[i] * (x[i] - x[i + 1]), 0.0) / closing, i, -1
        room = upper - x[i] if step[i] > 0 else x[i] - lower
        if room < length * abs(step[i]):
            length, edge, end = room / abs(step[i]), -1, i
    collided = False
    for i in range(size):
        x[i] += length * step[i]
        if step[i] and (i == end or not lower < x[i] < upper):
            x[i], collided = upper if step[i] > 0 else lower, True
    start, total = 0, 0.0
    for i in range(size):
        if i < size - 1 and signs[i] and (i == edge or signs[i] * (x[i] - x[i + 1]) <= 0):
            signs[i], collided = 0, True
        total += x[i] - x[start]
        if i == size - 1 or signs[i]:
            value = x[start] + total / (i + 1 - start)
            for j in range(start, i + 1):
                value = x[j] if x[j] == lower or x[j] == upper else value
            x[start : i + 1], start, total = value, i + 1, 0.0
    return collided


@kernel
def _release(
    x: Array, descent: Array, steps: Array, limits: Limits, signs: Indices, noise: Array, z: Array
) -> bool:
    """Put a proximal step in z and its face in ``signs``; return whether that leaves x's face."""
    low, high, lower, upper = limits
    far = 0.0  # from a feasible x no multiplier can be larger, so it stands in for infinity
    # The step sums masses times values, where an offset in x would drown the light points.
    offset = x[len(x) // 2]
    for i in range(len(x)):
        far += abs(descent[i])
        z[i] = (x[i] - offset) + steps[i] * descent[i]
    far = 2 * far + min(abs(low), abs(high))
    proximal(z, steps, max(low, -far), min(high, far))
    changed = moved = False
    for i in range(len(x)):
        z[i] = min(max(z[i] + offset, lower), upper)
        moved |= abs(z[i] - x[i]) > noise[i]
        changed |= (z[i] == lower or z[i] == upper) != (x[i] == lower or x[i] == upper)
        if i:
            signs[i - 1] = np.sign(z[i - 1] - z[i])
            changed |= signs[i - 1] != np.sign(x[i - 1] - x[i])
    return changed and moved


@kernel
def _is_sure(x: Array, descent: Array, slop: Array, limits: Limits) -> bool:
    """Whether the face would still be optimal if each entry of the gradient were off by its slop.

    An edge's multiplier is the sum of the descent so far. Along a segment at a bound, the bound's
    own multipliers can only add to it or only take from it.
    """
    least = most = 0.0
    for i in range(len(x)):
        least, most = least + descent[i] - slop[i], most + descent[i] + slop[i]
        jump = x[i] - x[i + 1] if i < len(x) - 1 else 0.0
        ends = jump != 0 or i == len(x) - 1
        known = limits.high if jump > 0 else limits.low if jump < 0 else 0.0
        if x[i] == limits.lower:
            sure = x[i] == limits.upper or most <= (known if ends else limits.high)
        elif x[i] == limits.upper:
            sure = least >= (known if ends else limits.low)
        else:
            sure = ends or (limits.low <= least and most <= limits.high)
        if not sure:
            return False
        if ends:
            least = most = known
        elif x[i] == limits.lower:
            most = max(most, limits.low)
        elif x[i] == limits.upper:
            least = min(least, limits.high)
    return True


@kernel
def _residual(x: Array, descent: Array, limits: Limits) -> Array:
    """The part of the descent that multipliers within their limits do not balance.

    Each edge's multiplier can lie from ``least`` to ``most``, given the points before it.
    """
    residual = np.zeros(len(x))
    least = most = 0.0
    for i in range(len(x)):
        least = -np.inf if x[i] == limits.upper else least + descent[i]
        most = np.inf if x[i] == limits.lower else most + descent[i]
        if i == len(x) - 1:
            low = high = 0.0
        else:
            low = limits.high if x[i] > x[i + 1] else limits.low
            high = limits.low if x[i] < x[i + 1] else limits.high
        residual[i] = max(least - high, 0.0) + min(most - low, 0.0)
        least = min(max(least, low), high)
        most = min(max(most, low), high)
    return residual


@kernel
def _refine_descent(H: Array, K: Array, descent: Array, x: Array, limits: Limits) -> None:
    """Replace the descent by that at the face's exact minimiser, which no float x need reach.

    At a heavily weighted point, the last digit of x makes a force that swamps all the multipliers.
    These Newton steps are never added to x, so they are not rounded to its digits.
    """
    signs = np.sign(x[:-1] - x[1:]).astype(np.int64)
    step = np.empty(len(x))
    for _ in range(FORCE_REFINEMENTS):
        if _newton(H, K, descent, x, signs, limits, step):
            descent_at(H, np.zeros(len(x)), descent, step, descent)


@kernel
def _cost(x: Array, origin: Array, first: Array, descent: Array, strength: float) -> float:
    """The objective at x less that at the origin, from the descents at the two."""
    cost = 0.0
    for i in range(len(x)):
        cost -= (first[i] + descent[i]) * (x[i] - origin[i]) / 2
        if i:
            cost += strength * (abs(x[i] - x[i - 1]) - abs(origin[i] - origin[i - 1]))
    return cost


@kernel
def solve(fixed: Banded, inputs: Inputs, x: Array, limit: int) -> Outcome:
    """Move x to the minimiser, in at most ``limit`` Newton steps."""
    terms, rows, size = fixed.terms, fixed.rows, len(x)
    H = hessian(terms, inputs.weights, fixed.hessian)
    strength = inputs.weights[-1] if len(inputs.weights) > len(terms.grams) else 0.0
    limits = Limits(fixed.low - strength, fixed.high + strength, rows.lower[0], rows.upper[0])
    curvatures = H[:, 0].copy()
    masses = H[:, 0].copy()
    for d in range(1, H.shape[1]):
        for i in range(size - d):
            masses[i] += abs(H[i, d])
            masses[i + d] += abs(H[i, d])
    steps = 1 / masses
    signs = np.zeros(size - 1, np.int64)
    descent, step, z = np.empty(size), np.empty(size), np.empty(size)
    pivots, error = 0, np.inf
    for attempt in range(ROUNDS):
        (first, sizes), origin = descent_of(terms, inputs, x), x.copy()
        noise = noise_level(sizes, curvatures, True)
        lowest = np.inf
        idle = 0
        for release in range(limit):
            descent_at(H, origin, first, x, descent)
            if release > _BOLD_ROUNDS:
                cost = _cost(x, origin, first, descent, strength)
                idle += not cost < lowest
                lowest = min(lowest, cost)
                if idle >= _MOST_IDLE_ROUNDS:
                    break
            if not _release(x, descent, steps, limits, signs, noise, z) and release:
                break
            x[:], collided = z, True
            while collided and pivots < limit:
                descent_at(H, origin, first, x, descent)
                pivots += 1 if _newton(H, fixed.factor, descent, x, signs, limits, step) else limit
                collided = pivots < limit and _move(
                    x, step, signs, limits.lower, limits.upper, release < _BOLD_ROUNDS
                )
            if pivots >= limit:
                break
        error, settled = move(origin, x - origin, curvatures)
        if pivots >= limit or (settled and attempt):
            break
    if pivots < limit and not _is_sure(x, descent, 1e-15 * sizes, limits):
        _refine_descent(H, fixed.factor, descent, x, limits)
        error += distance_bound(H, fixed.factor, _residual(x, descent, limits))
        # The distance is for the gradient as it was rounded, so the rounding's effect is added.
        error += length_of(step_from(H, fixed.factor, noise * masses), curvatures)
    active, off = snap(rows, x, np.zeros(len(rows.d), np.bool_), noise, curvatures)
    error = error + off if pivots < limit else np.inf
    return Outcome(active, misfits(terms, inputs, rows, x), pivots, error)
