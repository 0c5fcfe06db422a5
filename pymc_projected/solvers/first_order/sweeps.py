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

# The columns of ``bounds``, which has a row for each slot. The kink of an L1 penalty is the offset
# at which x is 0, and the slot's penalty is the last column times its lane's strength.
LOWER, UPPER, KINK, L1_WEIGHT = range(4)
# A sum in float32 loses digits if it has many more terms than this.
_PARTIAL_SUM_LENGTH = 128


class IrlsWeights(NamedTuple):
    """Each lane's weight of each row of the first ``terms``, and each panel's Hessian at those."""

    terms: int
    values: Array
    hessians: Array

    @classmethod
    def empty(cls, panels: Panels, terms: int, rows: int) -> "IrlsWeights":
        """Allocate the arrays for so many reweighted terms and rows."""
        dtype = panels.values.dtype.type
        entries = len(panels.grams) * WIDTH**2 * bool(terms)
        return cls(terms, aligned_zeros(rows, dtype), aligned_zeros(entries, dtype))


@kernel(inline="always")
def _gather_weighted(
    rows: Indices, values: Array, start: int, stop: int, weights: Array, residual: Array
) -> tuple[Vector, ...]:
    """Return the products of a block's four columns with the weighted residual."""
    a = b = c = d = splat(residual, 0)
    for entry in range(start, stop):
        row = load(residual, rows[entry]) * load(weights, rows[entry])
        a = fma(splat(residual, values[entry, 0]), row, a)
        b = fma(splat(residual, values[entry, 1]), row, b)
        c = fma(splat(residual, values[entry, 2]), row, c)
        d = fma(splat(residual, values[entry, 3]), row, d)
    return a, b, c, d


@kernel(inline="always")
def _gather(
    rows: Indices, values: Array, start: int, stop: int, residual: Array
) -> tuple[Vector, ...]:
    """Return the products of a block's four columns with the residual."""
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
    """Add a panel's product with ``steps`` to the residual, and prefetch the following panel."""
    rows = panels.rows
    values = panels.values
    a = load(steps, 0)
    b = load(steps, 1)
    c = load(steps, 2)
    d = load(steps, 3)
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
    linear_terms: Array,
    final_gradient: Array,
    irls: IrlsWeights,
) -> None:
    """Lower ``Σ w_t ‖r_t‖²`` over each panel in turn, keeping the residual r in step with x.

    Within a panel, projected Gauss-Seidel runs forwards and backwards on its Gram matrix, with the
    gradient multiplied by ``relaxation``. An L1 penalty is applied by soft thresholding. Unless
    they are empty, ``linear_terms`` is added to the gradient, and ``final_gradient`` receives the
    gradient with which each panel is left.
    """
    pointers, rows, values, grams = panels
    terms = len(weights)
    reweighted = irls.terms
    zero = splat(x, 0)
    gradient = np.empty((WIDTH, LANES), x.dtype)
    steps = np.empty((WIDTH, LANES), x.dtype)
    hessian = np.empty((WIDTH * WIDTH, LANES), x.dtype)
    for place, panel in enumerate(order):
        first = panel * terms
        if pointers[first] == pointers[first + terms]:
            continue

        # Form the panel's gradient and Hessian.
        for i in range(WIDTH):
            linear = load(linear_terms, panel * WIDTH + i) if len(linear_terms) else zero
            store(gradient, i, linear * splat(x, relaxation))
            store(steps, i, load(x, panel * WIDTH + i))
            for j in range(WIDTH):
                entry = load(irls.hessians, (panel * WIDTH + i) * WIDTH + j) if reweighted else zero
                for term in range(reweighted, terms):
                    entry = fma(load(weights, term), splat(x, grams[panel, term, i, j]), entry)
                store(hessian, i * WIDTH + j, entry)
        if reweighted:
            start = pointers[first]
            stop = pointers[first + reweighted]
            sums = _gather_weighted(rows, values, start, stop, irls.values, residual)
            for i in range(WIDTH):
                store(gradient, i, fma(splat(x, relaxation), sums[i], load(gradient, i)))
        for term in range(reweighted, terms):
            weight = load(weights, term) * splat(x, relaxation)
            sums = _gather(
                rows, values, pointers[first + term], pointers[first + term + 1], residual
            )
            for i in range(WIDTH):
                store(gradient, i, fma(weight, sums[i], load(gradient, i)))

        # Minimise over each of its components, in the order 0, 1, 2, 3, 2, 1, 0.
        for visit in range(1 - WIDTH, WIDTH):
            i = WIDTH - 1 - abs(visit)
            slot = panel * WIDTH + i
            if bounds[slot, LOWER] == bounds[slot, UPPER]:
                continue
            old = load(x, slot)
            new = old - load(gradient, i) / load(hessian, i * WIDTH + i)
            if bounds[slot, L1_WEIGHT]:
                threshold = splat(x, relaxation * bounds[slot, L1_WEIGHT]) * load(strengths, 0)
                threshold = threshold / load(hessian, i * WIDTH + i)
                new = clip(splat(x, bounds[slot, KINK]), new - threshold, new + threshold)
            new = clip(new, splat(x, bounds[slot, LOWER]), splat(x, bounds[slot, UPPER]))
            store(x, slot, new)
            for j in range(WIDTH):
                store(gradient, j, fma(load(hessian, i * WIDTH + j), new - old, load(gradient, j)))

        # Update the residual, unless the panel has stayed at its bounds in every lane.
        moved = False
        for i in range(WIDTH):
            step = load(x, panel * WIDTH + i) - load(steps, i)
            store(steps, i, step)
            if len(final_gradient):
                store(final_gradient, panel * WIDTH + i, load(gradient, i) / splat(x, relaxation))
            moved |= differs(step, zero)
        if moved:
            following = pointers[order[(place + 1) % len(order)] * terms]
            _scatter(panels, pointers[first], pointers[first + terms], following, steps, residual)


@kernel
def form_hessians(panels: Panels, irls: IrlsWeights) -> None:
    """Compute each panel's Hessian at the IRLS weights, in two passes that fit the registers."""
    pointers, rows, values, grams = panels
    reweighted, weights, out = irls
    for panel in range(len(grams)):
        start = pointers[panel * grams.shape[1]]
        stop = pointers[panel * grams.shape[1] + reweighted]
        aa = ab = ac = ad = dd = bb = bc = bd = cc = cd = splat(out, 0)
        for entry in range(start, stop):
            a = values[entry, 0]
            b = values[entry, 1]
            c = values[entry, 2]
            d = values[entry, 3]
            weight = load(weights, rows[entry])
            row = weight * splat(out, a)
            aa = fma(row, splat(out, a), aa)
            ab = fma(row, splat(out, b), ab)
            ac = fma(row, splat(out, c), ac)
            ad = fma(row, splat(out, d), ad)
            dd = fma(weight, splat(out, d * d), dd)
        for entry in range(start, stop):
            b = values[entry, 1]
            c = values[entry, 2]
            d = values[entry, 3]
            weight = load(weights, rows[entry])
            row = weight * splat(out, b)
            bb = fma(row, splat(out, b), bb)
            bc = fma(row, splat(out, c), bc)
            bd = fma(row, splat(out, d), bd)
            row = weight * splat(out, c)
            cc = fma(row, splat(out, c), cc)
            cd = fma(row, splat(out, d), cd)
        place = panel * WIDTH**2
        for entries in ((aa, ab, ac, ad), (ab, bb, bc, bd), (ac, bc, cc, cd), (ad, bd, cd, dd)):
            for j in range(WIDTH):
                store(out, place + j, entries[j])
            place += WIDTH


@kernel
def load_models(
    term_starts: Indices,
    order: Indices,
    centre_residual: Array,
    noise_scales: Array,
    weights: Array,
    irls_weights: Array,
    responses: Array,
    irls: IrlsWeights,
    noise: Array,
    residual: Array,
    last: Array,
) -> None:
    """Store each lane's IRLS weights, and put its working response into both residuals."""
    for term in range(irls.terms):
        for row in range(term_starts[term], term_starts[term + 1]):
            old = load(noise, row)
            for lane in range(LANES):
                irls.values[row, lane] = weights[term, lane] * irls_weights[lane, order[row]]
                noise[row, lane] = responses[lane, order[row]] - centre_residual[row]
            change = load(noise_scales, term) * (load(noise, row) - old)
            store(residual, row, load(residual, row) + change)
            store(last, row, load(last, row) + change)


@kernel
def reweighted_residuals(
    term_starts: Indices,
    order: Indices,
    centre_residual: Array,
    noise_scales: Array,
    noise: Array,
    residual: Array,
) -> Array:
    """Return ``M x - c`` of the reweighted terms, with a row for each lane."""
    found = np.empty((LANES, len(order)))
    for term in range(len(term_starts) - 1):
        unit = 1 / np.float64(noise_scales[term, 0])
        for row in range(term_starts[term], term_starts[term + 1]):
            for lane in range(LANES):
                found[lane, order[row]] = (
                    centre_residual[row] + noise[row, lane] - unit * residual[row, lane]
                )
    return found


@kernel
def add_product(panels: Panels, x: Array, residual: Array) -> None:
    """Add ``M @ x`` to the residual."""
    pointers = panels.pointers
    count, terms = panels.grams.shape[:2]
    for panel in range(count):
        start = pointers[panel * terms]
        stop = pointers[(panel + 1) * terms]
        _scatter(panels, start, stop, stop, x[panel * WIDTH : (panel + 1) * WIDTH], residual)


@kernel
def extrapolate(factors: Array, current: Array, last: Array) -> None:
    """Add ``factors * (current - last)`` to ``current``, and keep its old value in ``last``."""
    factor = load(factors, 0)
    for row in range(len(current)):
        value = load(current, row)
        store(current, row, fma(factor, value - load(last, row), value))
        store(last, row, value)


@kernel
def add_noise(
    term_starts: Indices, noise_scales: Array, noise: Array, current: Array, last: Array
) -> None:
    """Add ``noise_scales[t] * noise`` to the rows of each term t, in both arrays."""
    for term in range(len(noise_scales)):
        noise_scale = load(noise_scales, term)
        for row in range(term_starts[term], term_starts[term + 1]):
            change = noise_scale * load(noise, row)
            store(current, row, load(current, row) + change)
            store(last, row, load(last, row) + change)


@kernel
def swap_noise(
    term_starts: Indices,
    noise_scales: Array,
    lane: int,
    new: Array,
    order: Indices,
    noise: Array,
    residual: Array,
) -> None:
    """Replace one lane's noise by ``new[order]``, both in ``noise`` and in the residual."""
    for term in range(len(noise_scales)):
        for row in range(term_starts[term], term_starts[term + 1]):
            residual[row, lane] += noise_scales[term, lane] * (new[order[row]] - noise[row, lane])
            noise[row, lane] = new[order[row]]


@kernel
def misfits(term_starts: Indices, noise_scales: Array, noise: Array, residual: Array) -> Array:
    """Return each lane's and term's sum of squares of ``residual - noise_scales * noise``."""
    totals = np.zeros((LANES, len(noise_scales)))
    partial = np.empty((1, LANES), residual.dtype)
    for term in range(len(noise_scales)):
        noise_scale = load(noise_scales, term)
        for start in range(term_starts[term], term_starts[term + 1], _PARTIAL_SUM_LENGTH):
            squares = splat(residual, 0)
            for row in range(start, min(start + _PARTIAL_SUM_LENGTH, term_starts[term + 1])):
                value = load(residual, row) - noise_scale * load(noise, row)
                squares = fma(value, value, squares)
            store(partial, 0, squares)
            for lane in range(LANES):
                totals[lane, term] += partial[0, lane]
    return totals


@kernel
def unpack(
    x: Array, bounds: Array, slots: Indices, centre: Array, scale: Array, lower: Array, upper: Array
) -> Array:
    """Return ``centre + scale * x`` with a row for each lane, exactly at a bound wherever x is."""
    points = np.empty((LANES, len(slots)))
    for column, slot in enumerate(slots):
        low = lower[column]
        high = upper[column]
        for lane in range(LANES):
            at_kink = bounds[slot, L1_WEIGHT] != 0 and x[slot, lane] == bounds[slot, KINK]
            value = 0.0 if at_kink else centre[column] + scale[column] * x[slot, lane]
            value = min(max(value, low), high)
            value = low if x[slot, lane] <= bounds[slot, LOWER] else value
            points[lane, column] = high if x[slot, lane] >= bounds[slot, UPPER] else value
    return points
