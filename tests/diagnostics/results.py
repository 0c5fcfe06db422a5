"""Results made from arrays, of the kind that pm.sample returns."""

import numpy as np
import xarray as xr

from pymc_projected.frontend.compat import from_groups


def result(x, dims=("i",), *, lower=None, upper=np.inf, stats=None, **scalars):
    """``x`` is (chain, draw, *dims), after a batch axis if it has one more."""
    names = ("batch", "chain", "draw", *dims)[-x.ndim :]
    coords = {
        name: np.arange(length) * (10 if name in dims else 1)
        for name, length in zip(names, x.shape, strict=True)
    }
    groups = {"posterior": xr.Dataset({"x": (names, x), **_by_draw(scalars)}, coords)}
    if lower is not None:
        shape = x.shape[x.ndim - len(dims) :]
        sides = {"x_lower_bound": lower, "x_upper_bound": upper}
        groups["constant_data"] = xr.Dataset(
            {name: (dims, np.full(shape, side, float)) for name, side in sides.items()},
            {dim: coords[dim] for dim in dims},
        )
    if stats:
        groups["sample_stats"] = xr.Dataset(_by_draw(stats))
    return from_groups(groups)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def _by_draw(arrays):
    return {name: (("chain", "draw"), values) for name, values in arrays.items()}
