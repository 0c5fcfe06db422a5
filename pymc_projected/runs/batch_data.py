"""Check a batch's data, and find the labels of its data sets."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable

from pymc_projected.constraints.labels import axes_of
from pymc_projected.errors import ModelError
from pymc_projected.frontend.variables.coords import layout_of
from pymc_projected.frontend.variables.distribution import projected_variables
from pymc_projected.frontend.variables.sources import guard_of
from pymc_projected.runs.runner import Arrays


def read_data(model: pm.Model, data: Mapping[str, Any]) -> tuple[Arrays, xr.Coordinates]:
    """Plain arrays with the data sets along their first axis, and the coords of that axis."""
    options = [name for name, var in model.named_vars.items() if isinstance(var, SharedVariable)]
    if not isinstance(data, Mapping) or not data:
        raise ValueError(f"`data` must map names of the model's pm.Data, {options}, to arrays.")
    if "batch" in model.coords or "batch" in model.named_vars:
        raise ValueError("The model uses the name 'batch', which the result needs. Rename it.")
    arrays, labels = {}, None
    for name, values in data.items():
        if name not in options:
            raise ValueError(f"`data` names {name!r}, but the model's pm.Data are {options}.")
        values, own = _with_batch_first(model, name, values)
        if own is not None:
            if labels is not None and not labels.indexes["batch"].equals(own.indexes["batch"]):
                raise _other_labels("batch", name)
            labels = own if labels is None else labels
        dims = model.named_vars_to_dims.get(name, ())
        if dims and len(axes_of(values)) == len(dims) + 1:
            values = layout_of(model, ("batch", *dims)).array(values, f"data[{name!r}]")
        for rv in projected_variables(model):
            if (guard := guard_of(rv)) is not None and name in guard.names:
                raise ModelError(
                    f"The shape or the structure of {rv.name!r} comes from {name!r}, and cannot "
                    "differ between data sets. Make one batch for each, or vary `tau`."
                )
        current = model.named_vars[name].get_value(borrow=True)
        array = (
            np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else np.asarray(values)
        )
        if not array.ndim or not len(array) or array.shape[1:] != current.shape:
            raise ValueError(
                f"`data[{name!r}]` has shape {array.shape}, but the model's has shape "
                f"{current.shape}. Give the same shape, after a first axis of data sets."
            )
        wraps = (
            current.dtype.kind in "iu"
            and array.dtype.kind in "iu"
            and (array.astype(current.dtype) != array).any()
        )
        if wraps or not np.can_cast(array.dtype, current.dtype, "same_kind"):
            raise ValueError(
                f"`data[{name!r}]` holds {array.dtype}, but the model's holds {current.dtype}. "
                "Declare the pm.Data with values of the same type."
            )
        arrays[name] = array.astype(current.dtype, copy=False)
    lengths = {name: len(array) for name, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"Each array in `data` needs the same number of data sets, got {lengths}.")
    return arrays, labels or xr.Coordinates({"batch": np.arange(max(lengths.values()))})


def _other_labels(dim: Any, name: str) -> ValueError:
    return ValueError(
        f"The {dim!r} labels of `data[{name!r}]` differ from those of the model or of another "
        "array. Put them in the same order, with .sel() or .loc."
    )


def _with_batch_first(model: pm.Model, name: str, values: Any) -> tuple[Any, xr.Coordinates | None]:
    """The data sets run along the dim ``batch``, or else the first that the model does not name."""
    if hasattr(values, "iloc"):
        if axes_of(values)[0].labels is None:
            return values, None
        along = xr.DataArray(np.zeros(len(values)), [values.index])
    elif isinstance(values, xr.DataArray) and values.ndim:
        own = [dim for dim in model.named_vars_to_dims.get(name, ()) if dim in values.dims]
        spare = [dim for dim in values.dims if dim not in own] or list(values.dims)
        values = values.transpose("batch" if "batch" in spare else spare[0], ...)
        for dim in own if "batch" in spare else ():
            coords = model.coords[dim]
            if dim in values.indexes and coords and list(values.indexes[dim]) != list(coords):
                raise _other_labels(dim, name)
        along = values.isel(dict.fromkeys(values.dims[1:], 0), drop=True)
    else:
        return values, None
    along = along.rename({along.dims[0]: "batch"}) if along.dims[0] != "batch" else along
    unfit = [c for c in along.coords if c in model.coords or c in model.named_vars]
    along = along.drop_vars([c for c in along.coords if c in unfit or not along[c].ndim])
    if not along.coords:
        return values, None
    if "batch" not in along.indexes:
        along = along.assign_coords(batch=np.arange(len(along)))
    return values, along.coords
