"""The kernels of one gradient step. Arrays of shape ``(rows, LANES)`` hold all lanes.

Component i of a lane has the step length ``scale[i] * lengths[0, lane]``. The first two columns of
``bounds`` are the lower and the upper one.
"""

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.jit import kernel
from pymc_projected.solvers.first_order.gradient.products import Stencils
from pymc_projected.solvers.first_order.simd import LANES, clip, fma, load, splat, store


@kernel
def fill_pull(descents: Array, noise: Array, weights: Array, pull: Array) -> None:
    """Minus the gradient at the centre, from each term's share of the data and of the noise."""
    roots = np.sqrt(weights)
    for i in range(len(pull)):
        total = splat(pull, 0)
        for term in range(len(descents)):
            total = fma(load(weights, term), splat(pull, descents[term, i]), total)
            total = fma(load(roots, term), load(noise, term * len(pull) + i), total)
        store(pull, i, total)


@kernel
def extrapolate(factors: Array, current: Array, last: Array, ahead: Array) -> None:
    """``ahead = current + factors * (current - last)``."""
    factor = load(factors, 0)
    for i in range(len(current)):
        value = load(current, i)
        store(ahead, i, fma(factor, value - load(last, i), value))


@kernel
def descend(
    pull: Array,
    tilts: Array,
    image: Array,
    stencils: Stencils,
    weights: Array,
    scale: Array,
    lengths: Array,
    ahead: Array,
    trial: Array,
) -> None:
    """Put the gradient step from ``ahead`` into ``trial``. ``tilts`` and ``image`` may be empty.

    The rows of ``weights`` are those of the stencils, and then that of the image.
    """
    count, indptr, indices, data = stencils
    for i in range(len(ahead)):
        force = load(pull, i) - load(tilts, i) if len(tilts) else load(pull, i)
        if len(image):
            force = force - load(weights, count) * load(image, i)
        for term in range(count):
            total = splat(ahead, 0)
            for entry in range(indptr[i * count + term], indptr[i * count + term + 1]):
                total = fma(splat(ahead, data[entry]), load(ahead, indices[entry]), total)
            force = force - load(weights, term) * total
        store(trial, i, fma(splat(ahead, scale[i]) * load(lengths, 0), force, load(ahead, i)))


@kernel
def accept(
    bounds: Array, scale: Array, trial: Array, ahead: Array, last: Array, new: Array
) -> Array:
    """Clip ``trial`` into ``new``. A lane's result is positive if its momentum pointed uphill."""
    uphill, total = np.empty((1, LANES), new.dtype), splat(new, 0)
    for i in range(len(trial)):
        value = clip(load(trial, i), splat(new, bounds[i, 0]), splat(new, bounds[i, 1]))
        change = splat(new, 1 / scale[i]) * (value - load(last, i))
        total = fma(load(ahead, i) - value, change, total)
        store(new, i, value)
    store(uphill, 0, total)
    return uphill[0]


@kernel
def to_forces(scale: Array, lengths: Array, new: Array, trial: Array, forces: Array) -> None:
    """The gradient that the bounds hold back."""
    for i in range(len(new)):
        length = splat(new, scale[i]) * load(lengths, 0)
        store(forces, i, (load(new, i) - load(trial, i)) / length)
