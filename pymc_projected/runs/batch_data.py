"""Check a batch's data, and find the labels of its data sets."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.compile.sharedvalue import SharedVariable

from pymc_projected.constraints.labels import axes_of
from pymc_projected.errors import ModelError
from pymc_projected.frontend.variables.coords import layout_of
from pymc_projected.frontend.variables.distribution import projected_variables
from pymc_projected.frontend.variables.sources import guard_of
from pymc_projected.runs.runner import Arrays


def read_data(model: pm.Model, data: Mapping[str, ArrayLike]) -> tuple[Arrays, xr.Coordinates]:
    """Return plain arrays with the data sets along their first axis, and that axis's coords."""
    options = [name for name, var in model.named_vars.items() if isinstance(var, SharedVariable)]
    if not isinstance(data, Mapping) or not data:
        raise ValueError(f"`data` must map names of the model's pm.Data, {options}, to arrays.")
    if "batch" in model.coords or "batch" in model.named_vars:
        raise ValueError("The model uses the name 'batch', which the result needs. Rename it.")
    arrays = {}
    labels = None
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
            guard = guard_of(rv)
            if guard is not None and name in guard.names:
                raise ModelError(
                    f"The shape or the structure of {rv.name!r} comes from {name!r}, and cannot "
                    "differ between data sets. Make one batch for each, or vary `tau`."
                )
        arrays[name] = _like(model.named_vars[name].get_value(borrow=True), name, values)
    lengths = {name: len(array) for name, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"Each array in `data` needs the same number of data sets, got {lengths}.")
    return arrays, labels or xr.Coordinates({"batch": np.arange(max(lengths.values()))})


def _like(current: np.ndarray, name: str, values: ArrayLike) -> np.ndarray:
    """Return the data sets in the type of the model's ``current`` value, whose shape they need."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    array = np.asarray(values)
    if not array.ndim or not len(array) or array.shape[1:] != current.shape:
        raise ValueError(
            f"`data[{name!r}]` has shape {array.shape}, but the model's has shape "
            f"{current.shape}. Give the same shape, after a first axis of data sets."
        )
    are_integers = current.dtype.kind in "iu" and array.dtype.kind in "iu"
    overflows = are_integers and (array.astype(current.dtype) != array).any()
    if overflows or not np.can_cast(array.dtype, current.dtype, "same_kind"):
        raise ValueError(
            f"`data[{name!r}]` holds {array.dtype}, but the model's holds {current.dtype}. "
            "Declare the pm.Data with values of the same type."
        )
    return array.astype(current.dtype, copy=False)


def _other_labels(dim: str, name: str) -> ValueError:
    return ValueError(
        f"The {dim!r} labels of `data[{name!r}]` differ from those of the model or of another "
        "array. Put them in the same order, with .sel() or .loc."
    )


def _with_batch_first(model: pm.Model, name: str, values: Any) -> tuple[Any, xr.Coordinates | None]:
    """Return the values with the data sets along the first axis, and any coords of that axis.

    They run along the dim ``batch``, or else along the first that the model does not name.
    """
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
    clashing = [c for c in along.coords if c in model.coords or c in model.named_vars]
    along = along.drop_vars([c for c in along.coords if c in clashing or not along[c].ndim])
    if not along.coords:
        return values, None
    if "batch" not in along.indexes:
        along = along.assign_coords(batch=np.arange(len(along)))
    return values, along.coords
