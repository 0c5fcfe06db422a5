"""What a result's statistics say of the model, so that `diagnose` needs no model."""

import json

import pymc as pm
import xarray as xr

from pymc_projected.declare.distribution import projected_variables
from pymc_projected.graphs.graph import Graph
from pymc_projected.reading.roles import read_model
from pymc_projected.results import GIVENS


def with_data_bounds(statistics: xr.Dataset, constants: xr.Dataset, model: pm.Model) -> xr.Dataset:
    """Copy the bounds that come from data, since predictive sampling rewrites ``constants``."""
    variables = [rv for rv in projected_variables(model) if rv.owner.op.prior.remake]
    names = [f"{rv.name}_{side}_bound" for rv in variables for side in ("lower", "upper")]
    return statistics.assign({name: constants[name] for name in names if name in constants})


def with_data_dims(statistics: xr.Dataset, model: pm.Model) -> xr.Dataset:
    """Give a statistic with an entry for each datum the dims and the coords of the data."""
    for name in map(str, list(statistics.data_vars)):
        dims = model.named_vars_to_dims.get(name.removesuffix("_weight"), ())
        for axis, dim in enumerate(dims if name.endswith("_weight") else ()):
            if dim and (old := f"{name}_dim_{axis}") in statistics.dims:
                statistics = statistics.drop_vars(old, errors="ignore")
                statistics[name] = statistics[name].rename({old: dim})
                if model.coords.get(dim) is not None and dim not in statistics.coords:
                    statistics = statistics.assign_coords(
                        {dim: xr.Variable(dim, list(model.coords[dim]))}
                    )
    return statistics


def with_givens(statistics: xr.Dataset, model: pm.Model) -> xr.Dataset:
    """Note the variables in the means that cannot be drawn with x."""
    graph = Graph(model.basic_RVs)
    givens = {rv.name for block in read_model(model, graph) for rv in block.givens(graph)}
    return statistics.assign_attrs({GIVENS: json.dumps(sorted(givens))} if givens else {})
