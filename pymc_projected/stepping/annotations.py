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


def with_givens(statistics: xr.Dataset, model: pm.Model) -> xr.Dataset:
    """Note the variables in the means that cannot be drawn with x."""
    graph = Graph(model.basic_RVs)
    givens = {rv.name for block in read_model(model, graph) for rv in block.givens(graph)}
    return statistics.assign_attrs({GIVENS: json.dumps(sorted(givens))} if givens else {})
