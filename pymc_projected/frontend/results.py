"""Add the bounds to a result, and warn of its unconverged solves."""

import warnings

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_projected.constraints.region import Region
from pymc_projected.errors import ConvergenceWarning
from pymc_projected.frontend.variables.distribution import current_prior, projected_variables

RUN_DIMS = ("batch", "chain", "draw")
"""The dims of a result that are not a variable's own."""
GIVENS = "parameters_of_the_mean"
"""This attribute of ``sample_stats`` lists, as JSON, the means' variables that x is drawn given."""


def with_bounds(groups: dict[str, xr.Dataset], model: pm.Model) -> xr.Dataset:
    """Return the constant data with each variable's bounds, so that `summary` needs no model."""
    constants = groups.get("constant_data", xr.Dataset())
    for rv in projected_variables(model):
        if rv.name in groups["posterior"]:
            region = current_prior(rv).region
            constants = assign_bounds(constants, groups["posterior"][rv.name], region)
    return constants


def assign_bounds(constants: xr.Dataset, draws: xr.DataArray, region: Region) -> xr.Dataset:
    """Add ``<name>_lower_bound`` and ``<name>_upper_bound``, in place of the model's own copies."""
    dims = [dim for dim in draws.dims if dim not in RUN_DIMS]
    coords = {dim: draws[dim].values for dim in dims if dim in draws.coords}
    shape = [draws.sizes[dim] for dim in dims]
    sides = {"lower": region.lower, "upper": region.upper}
    bounds = {
        f"{draws.name}_{side}_bound": xr.DataArray(b.reshape(shape), coords, dims)
        for side, b in sides.items()
    }
    copies = tuple(f"{name}__" for name in bounds)
    stale = [name for name in constants.variables if str(name).startswith(copies)]
    return constants.drop_vars(stale).assign(bounds)


def warn_unconverged(converged: ArrayLike, stacklevel: int = 5) -> None:
    """Warn once for a whole run if any draw did not converge."""
    flags = np.asarray(converged, bool)
    if not flags.all():
        warnings.warn(
            f"{np.count_nonzero(~flags)} of {flags.size} draws did not reach `tol`; "
            "sample_stats['solver_error'] says by how much. Raise `max_iter` or leave it out, use "
            "solver='auto', or strengthen the prior.",
            ConvergenceWarning,
            stacklevel=stacklevel,
        )
