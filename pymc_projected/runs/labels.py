"""Give a run's arrays the dims and coords that ``pm.sample`` would."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations


def labelled(
    model: pm.Model, arrays: Mapping[str, Any], leading: tuple[str, ...] = ()
) -> xr.Dataset:
    """A dataset of model variables, each with the ``leading`` dims before its own."""
    variables, coords = {}, {}
    for name, array in arrays.items():
        declared = dims_of(model, name)
        dims = list(leading)
        for axis in range(np.ndim(array) - len(leading)):
            dims.append((declared[axis] if axis < len(declared) else None) or f"{name}_dim_{axis}")
        variables[name] = dims, array
        for dim, length in zip(dims, np.shape(array), strict=True):
            labels = model.coords.get(dim)
            coords[dim] = np.arange(length) if labels is None or dim in leading else _labels(labels)
    return xr.Dataset(variables, coords)


def dims_of(model: pm.Model, name: str) -> Any:
    """Those of a variable, or of the data that a statistic has an entry for each of."""
    source = name if name in model.named_vars else name.removesuffix("_weight")
    return model.named_vars_to_dims.get(source, ())


def _labels(values: Any) -> Any:
    return xr.Variable("label", [str(v) if isinstance(v, tuple) else v for v in values]).values


def data_groups(model: pm.Model) -> dict[str, xr.Dataset]:
    """The observed data, and the other ``pm.Data``."""
    constants = {name: v for name, v in find_constants(model).items() if isinstance(v, np.ndarray)}
    return {
        "observed_data": labelled(model, find_observations(model)),
        "constant_data": labelled(model, constants),
    }


def blank(dtype: Any) -> Any:
    """What stands in for a draw that is not there."""
    return {"f": np.nan, "i": -1}.get(np.dtype(dtype).kind, np.dtype(dtype).type(0))
