"""The kernels of coordinate descent. Each array of shape ``(rows, LANES)`` holds all lanes."""

from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Array, Indices
from pymc_projected.jit import kernel
from pymc_projected.solvers.first_order.panels import WIDTH, Panels
from pymc_projected.solvers.first_order.simd import (
    LANES,
    Vector,
    aligned_zeros,
    clip,
    differs,
    fma,
    load,
    prefetch,
    splat,
    store,
)


class Bends(NamedTuple):
    """For the first ``terms``, each lane's weight of each row, and Gram matrix of each panel."""

    terms: int
    curvatures: Array
    hessians: Array

    @classmethod
    def empty(cls, panels: Panels, terms: int, rows: int) -> "Bends":
        """Room for them."""
        dtype, entries = panels.values.dtype.type, len(panels.grams) * WIDTH**2 * bool(terms)
        return cls(terms, aligned_zeros(rows, dtype), aligned_zeros(entries, dtype))


@kernel(inline="always")
def _gather_curved(
    rows: Indices, values: Array, start: int, stop: int, curvatures: Array, residual: Array
) -> tuple[Vector, ...]:
    a = b = c = d = splat(residual, 0)
    for entry in range(start, stop):
        row = load(residual, rows[entry]) * load(curvatures, rows[entry])
        a = fma(splat(residual, values[entry, 0]), row, a)
        b = fma(splat(residual, values[entry, 1]), row, b)
        c = fma(splat(residual, values[entry, 2]), row, c)
        d = fma(splat(residual, values[entry, 3]), row, d)
    return a, b, c, d


@kernel(inline="always")
def _gather(
    rows: Indices, values: Array, start: int, stop: int, residual: Array
) -> tuple[Vector, ...]:
    a = b = c = d = splat(residual, 0)
    for entry in range(start, stop):
        row = load(residual, rows[entry])
        a = fma(splat(residual, values[entry, 0]), row, a)
        b = fma(splat(residual, values[entry, 1]), row, b)
        c = fma(splat(residual, values[entry, 2]), row, c)
        d = fma(splat(residual, values[entry, 3]), row, d)
    return a, b, c, d


@kernel(inline="always")
def _scatter(
    panels: Panels, start: int, stop: int, following: int, steps: Array, residual: Array
) -> None:
    rows, values = panels.rows, panels.values
    a, b, c, d = load(steps, 0), load(steps, 1), load(steps, 2), load(steps, 3)
    for entry in range(start, stop):
        # This panel is in the cache by now, which leaves the memory free to fetch the next.
        prefetch(values, following + entry - start)
        row = fma(splat(residual, values[entry, 0]), a, load(residual, rows[entry]))
        row = fma(splat(residual, values[entry, 1]), b, row)
        row = fma(splat(residual, values[entry, 2]), c, row)
        store(residual, rows[entry], fma(splat(residual, values[entry, 3]), d, row))


@kernel
def sweep(
    panels: Panels,
    order: Indices,
    relaxation: float,
    weights: Array,
    strengths: Array,
    bounds: Array,
    x: Array,
    residual: Array,
    tilts: Array,
    forces: Array,
    bends: Bends,
) -> None:
    """Lower ``Σ w_t ‖r_t‖²`` over each panel in turn, keeping the residual r in step with x.

    Within a panel, projected Gauss-Seidel runs forwards and backwards on its Gram matrix, with the
    gradient multiplied by ``relaxation``. A row of ``bounds`` is a slot's lower bound, its upper
    bound, the place of its L1 kink, and its multiple of ``strengths``. Unless they are empty,
    ``tilts`` adds to the gradient, and ``forces`` receives the gradient that each panel is left at.
    """
    pointers, rows, values, grams = panels
    terms, curved, zero = len(weights), bends.terms, splat(x, 0)
    gradient, steps = np.empty((WIDTH, LANES), x.dtype), np.empty((WIDTH, LANES), x.dtype)
    hessian = np.empty((WIDTH * WIDTH, LANES), x.dtype)
    for place, panel in enumerate(order):
        first = panel * terms
        if pointers[first] == pointers[first + terms]:
            continue
        for i in range(WIDTH):
            tilt = load(tilts, panel * WIDTH + i) if len(tilts) else zero
            store(gradient, i, tilt * splat(x, relaxation))
            store(steps, i, load(x, panel * WIDTH + i))
            for j in range(WIDTH):
                entry = load(bends.hessians, (panel * WIDTH + i) * WIDTH + j) if curved else zero
                for term in range(curved, terms):
                    entry = fma(load(weights, term), splat(x, grams[panel, term, i, j]), entry)
                store(hessian, i * WIDTH + j, entry)
        if curved:
            start, stop = pointers[first], pointers[first + curved]
            sums = _gather_curved(rows, values, start, stop, bends.curvatures, residual)
            for i in range(WIDTH):
                store(gradient, i, fma(splat(x, relaxation), sums[i], load(gradient, i)))
        for term in range(curved, terms):
            weight = load(weights, term) * splat(x, relaxation)
            sums = _gather(
                rows, values, pointers[first + term], pointers[first + term + 1], residual
            )
            for i in range(WIDTH):
                store(gradient, i, fma(weight, sums[i], load(gradient, i)))

        for visit in range(1 - WIDTH, WIDTH):
            i = WIDTH - 1 - abs(visit)
            slot = panel * WIDTH + i
            if bounds[slot, 0] == bounds[slot, 1]:
                continue
            old = load(x, slot)
            new = old - load(gradient, i) / load(hessian, i * WIDTH + i)
            if bounds[slot, 3]:
                reach = splat(x, relaxation * bounds[slot, 3]) * load(strengths, 0)
                reach = reach / load(hessian, i * WIDTH + i)
                new = clip(splat(x, bounds[slot, 2]), new - reach, new + reach)
            new = clip(new, splat(x, bounds[slot, 0]), splat(x, bounds[slot, 1]))
            store(x, slot, new)
            for j in range(WIDTH):
                store(gradient, j, fma(load(hessian, i * WIDTH + j), new - old, load(gradient, j)))

        moved = False
        for i in range(WIDTH):
            step = load(x, panel * WIDTH + i) - load(steps, i)
            store(steps, i, step)
            if len(forces):
                store(forces, panel * WIDTH + i, load(gradient, i) / splat(x, relaxation))
            moved |= differs(step, zero)
        if moved:
            following = pointers[order[(place + 1) % len(order)] * terms]
            _scatter(panels, pointers[first], pointers[first + terms], following, steps, residual)


@kernel
def form_hessians(panels: Panels, bends: Bends) -> None:
    """Bring the Gram matrices up to date with the curvatures. Two passes fit the registers."""
    (pointers, rows, values, grams), (curved, weights, out) = panels, bends
    for panel in range(len(grams)):
        start, stop = pointers[panel * grams.shape[1]], pointers[panel * grams.shape[1] + curved]
        aa = ab = ac = ad = dd = bb = bc = bd = cc = cd = splat(out, 0)
        for entry in range(start, stop):
            a, b, c, d = values[entry, 0], values[entry, 1], values[entry, 2], values[entry, 3]
            weight = load(weights, rows[entry])
            row = weight * splat(out, a)
            aa, ab = fma(row, splat(out, a), aa), fma(row, splat(out, b), ab)
            ac, ad = fma(row, splat(out, c), ac), fma(row, splat(out, d), ad)
            dd = fma(weight, splat(out, d * d), dd)
        for entry in range(start, stop):
            b, c, d = values[entry, 1], values[entry, 2], values[entry, 3]
            weight = load(weights, rows[entry])
            row = weight * splat(out, b)
            bb, bc = fma(row, splat(out, b), bb), fma(row, splat(out, c), bc)
            bd, row = fma(row, splat(out, d), bd), weight * splat(out, c)
            cc, cd = fma(row, splat(out, c), cc), fma(row, splat(out, d), cd)
        place = panel * WIDTH**2
        for entries in ((aa, ab, ac, ad), (ab, bb, bc, bd), (ac, bc, cc, cd), (ad, bd, cd, dd)):
            for j in range(WIDTH):
                store(out, place + j, entries[j])
            place += WIDTH


@kernel
def take_models(
    edges: Indices,
    order: Indices,
    central: Array,
    amounts: Array,
    weights: Array,
    curvatures: Array,
    targets: Array,
    bends: Bends,
    noise: Array,
    residual: Array,
    last: Array,
) -> None:
    """Put each lane's curvatures in ``bends``, and swap its targets into both residuals."""
    for term in range(bends.terms):
        for row in range(edges[term], edges[term + 1]):
            old = load(noise, row)
            for lane in range(LANES):
                bends.curvatures[row, lane] = weights[term, lane] * curvatures[lane, order[row]]
                noise[row, lane] = targets[lane, order[row]] - central[row]
            change = load(amounts, term) * (load(noise, row) - old)
            store(residual, row, load(residual, row) + change)
            store(last, row, load(last, row) + change)


@kernel
def curved_residuals(
    edges: Indices, order: Indices, central: Array, amounts: Array, noise: Array, residual: Array
) -> Array:
    """``M x - c`` of the curved terms, with one lane to a row."""
    found = np.empty((LANES, len(order)))
    for term in range(len(edges) - 1):
        unit = 1 / np.float64(amounts[term, 0])
        for row in range(edges[term], edges[term + 1]):
            for lane in range(LANES):
                found[lane, order[row]] = (
                    central[row] + noise[row, lane] - unit * residual[row, lane]
                )
    return found


@kernel
def add_product(panels: Panels, x: Array, residual: Array) -> None:
    """``residual += M @ x``."""
    pointers, (count, terms) = panels.pointers, panels.grams.shape[:2]
    for panel in range(count):
        start, stop = pointers[panel * terms], pointers[(panel + 1) * terms]
        _scatter(panels, start, stop, stop, x[panel * WIDTH : (panel + 1) * WIDTH], residual)


@kernel
def extrapolate(factors: Array, current: Array, last: Array) -> None:
    """``current, last = current + factors * (current - last), current``."""
    factor = load(factors, 0)
    for row in range(len(current)):
        value = load(current, row)
        store(current, row, fma(factor, value - load(last, row), value))
        store(last, row, value)


@kernel
def add_noise(edges: Indices, amounts: Array, noise: Array, current: Array, last: Array) -> None:
    """Add ``amounts[t] * noise`` to the rows of each term t, in both arrays."""
    for term in range(len(amounts)):
        amount = load(amounts, term)
        for row in range(edges[term], edges[term + 1]):
            change = amount * load(noise, row)
            store(current, row, load(current, row) + change)
            store(last, row, load(last, row) + change)


@kernel
def swap_noise(
    edges: Indices,
    amounts: Array,
    lane: int,
    new: Array,
    order: Indices,
    noise: Array,
    residual: Array,
) -> None:
    """Replace one lane's noise by ``new[order]``, in a residual that holds ``amounts`` of it."""
    for term in range(len(amounts)):
        for row in range(edges[term], edges[term + 1]):
            residual[row, lane] += amounts[term, lane] * (new[order[row]] - noise[row, lane])
            noise[row, lane] = new[order[row]]


@kernel
def misfits(edges: Indices, amounts: Array, noise: Array, residual: Array) -> Array:
    """Each lane's and term's sum of squares of ``residual - amounts * noise``."""
    totals = np.zeros((LANES, len(amounts)))
    partial = np.empty((1, LANES), residual.dtype)
    for term in range(len(amounts)):
        amount = load(amounts, term)
        # Short partial sums, because a long one loses digits in float32.
        for start in range(edges[term], edges[term + 1], 128):
            squares = splat(residual, 0)
            for row in range(start, min(start + 128, edges[term + 1])):
                value = load(residual, row) - amount * load(noise, row)
                squares = fma(value, value, squares)
            store(partial, 0, squares)
            for lane in range(LANES):
                totals[lane, term] += partial[0, lane]
    return totals


@kernel
def unpack(
    x: Array, bounds: Array, slots: Indices, centre: Array, scale: Array, lower: Array, upper: Array
) -> Array:
    """``centre + scale * x`` with one lane to a row, exactly at a bound wherever x is."""
    points = np.empty((LANES, len(slots)))
    for column, slot in enumerate(slots):
        low, high = lower[column], upper[column]
        for lane in range(LANES):
            at_kink = bounds[slot, 3] != 0 and x[slot, lane] == bounds[slot, 2]
            value = 0.0 if at_kink else centre[column] + scale[column] * x[slot, lane]
            value = min(max(value, low), high)
            value = low if x[slot, lane] <= bounds[slot, 0] else value
            points[lane, column] = high if x[slot, lane] >= bounds[slot, 1] else value
    return points
