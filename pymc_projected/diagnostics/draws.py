"""One variable of a result, with its bounds, read a few components at a time."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_projected.checks import Array, Shape
from pymc_projected.frontend.statistic_names import SOLVER_ITERATIONS

# Draws are read from disk in blocks of about this size, which bounds the memory.
BLOCK_BYTES = 2**27
# A piece is small enough to stay in the cache while it is transposed and sorted.
_PIECE_BYTES = 2**21
# Fewer components than fill a cache line would waste most of each read.
_MIN_PIECE_COMPONENTS = 8
_SAMPLE_DIMS = ("chain", "draw")


@dataclass(frozen=True, eq=False)
class Draws:
    """A variable that may be on disk. ``lower`` and ``upper`` are flat, and infinite if unknown."""

    array: xr.DataArray
    dims: tuple[Hashable, ...]
    """Every dimension but chain and draw."""
    lower: Array
    upper: Array

    @classmethod
    def find(cls, groups: Mapping[str, xr.Dataset], name: str, group: str = "posterior") -> "Draws":
        """Look a variable up, without reading its draws."""
        if group not in groups:
            raise ValueError(f"`idata` has no {group} group, only {list(groups)}.")
        options = list(groups[group].data_vars)
        if not isinstance(name, str) or name not in options:
            raise ValueError(
                f"`var_name` must be one of the {group}'s variables {options}, got {name!r}."
            )
        array = groups[group][name].isel(finished(groups), missing_dims="ignore")
        if not set(_SAMPLE_DIMS) & set(array.dims) or not array.size:
            raise ValueError(
                f"{name!r} must have draws along 'chain' or 'draw', but its sizes are "
                f"{dict(array.sizes)}."
            )
        dims = tuple(dim for dim in array.dims if dim not in _SAMPLE_DIMS)
        lower = _bound(recorded_bound(groups, name, "lower"), -np.inf, array, dims)
        upper = _bound(recorded_bound(groups, name, "upper"), np.inf, array, dims)
        return cls(array, dims, lower, upper)

    @property
    def shape(self) -> Shape:
        """The lengths of `dims`."""
        return tuple(self.array.sizes[dim] for dim in self.dims)

    @property
    def counts(self) -> tuple[int, int]:
        """The number of chains, and of draws in each."""
        return self.array.sizes.get("chain", 1), self.array.sizes.get("draw", 1)

    def label(self, values: Array) -> xr.DataArray:
        """Give one value for each component the variable's dims and coords."""
        coords = {
            name: coord.variable.compute()
            for name, coord in self.array.coords.items()
            if name not in _SAMPLE_DIMS and set(coord.dims) <= set(self.dims)
        }
        return xr.DataArray(values.reshape(self.shape), coords, self.dims)

    def require_one_data_set(self) -> None:
        """Refuse the result of a whole batch."""
        if "batch" in self.dims:
            raise ValueError(
                f"{self.array.name!r} holds a batch of {self.array.sizes['batch']} data sets. "
                "Select one, as in idata.isel(batch=0)."
            )

    def pieces(self) -> Iterator[tuple[NDArray[np.intp], Array]]:
        """Yield flat indices, and a new (component, chain, draw) array of those components."""
        component_bytes = 8 * prod(self.counts)
        tile = _tile(self.shape, self._chunks(), max(1, BLOCK_BYTES // component_bytes))
        step = max(_MIN_PIECE_COMPONENTS, _PIECE_BYTES // component_bytes)
        numbers = np.arange(prod(self.shape)).reshape(self.shape)
        for corner in product(*(range(0, n, t) for n, t in zip(self.shape, tile, strict=True))):
            window = tuple(slice(c, c + t) for c, t in zip(corner, tile, strict=True))
            block = self._read(window)
            index = numbers[window].ravel()
            for start in range(0, len(index), step):
                piece = block[..., start : start + step].transpose(2, 0, 1)
                yield index[start : start + step], np.array(piece, dtype=float, order="C")
            del block, piece

    def _read(self, window: tuple[slice, ...]) -> NDArray[Any]:
        block = self.array.variable.isel(dict(zip(self.dims, window, strict=True))).compute()
        # Transpose only now, because xarray would read a transposed lazy array entry by entry.
        block = block.transpose(*_SAMPLE_DIMS, ..., missing_dims="ignore")
        return block.values.reshape(*self.counts, -1)

    def _chunks(self) -> Shape:
        """Return the length along each of `dims` of the chunks on disk, or 1 if there are none."""
        encoding = self.array.encoding
        chunks = encoding.get("chunks") or encoding.get("chunksizes") or ()
        # A selection that drops a dimension leaves the tuple stale, but not the mapping.
        sizes = encoding.get("preferred_chunks", {})
        if not sizes and len(chunks) == self.array.ndim:
            sizes = dict(zip(self.array.dims, chunks, strict=True))
        return tuple(sizes.get(dim, 1) for dim in self.dims)


def recorded_bound(groups: Mapping[str, xr.Dataset], name: str, side: str) -> xr.DataArray | None:
    """Return the "lower" or the "upper" bound of a variable, if the result records it.

    Sampling and `project_posterior` write ``x_lower_bound`` to ``constant_data``. Predictive
    sampling rewrites that group, and leaves the model's constant ``x_lower_bound__``, or nothing if
    the bound is data. For that case ``sample_stats`` has a copy, with the labels that were used in
    sampling. The copy cannot always come first, because `project_posterior` outdates it.
    """
    key = f"{name}_{side}_bound"
    constants = groups.get("constant_data", xr.Dataset())
    statistics = groups.get("sample_stats", xr.Dataset())
    if f"{key}__" in constants:
        return statistics.get(key, constants[f"{key}__"])
    return constants.get(key, statistics.get(key))


def finished(groups: Mapping[str, xr.Dataset]) -> dict[str, slice]:
    """Select the draws that every chain has made, if this is a store whose run was stopped."""
    counts = groups.get("sample_stats", xr.Dataset()).get(SOLVER_ITERATIONS)
    if counts is None or counts.dims != _SAMPLE_DIMS:
        return {}
    made = (counts.values >= 0).all(axis=0)
    if made.all():
        return {}
    length = int(made.argmin())
    if not length:
        raise ValueError("The run has no draws: it failed, or was stopped before making any.")
    return {"draw": slice(length)}


def _tile(shape: Shape, chunks: Shape, capacity: int) -> list[int]:
    """Return the shape of a block of about ``capacity`` components, in whole chunks if possible."""
    tile = [min(length, chunk) for length, chunk in zip(shape, chunks, strict=True)]
    if prod(tile) > 2 * capacity:
        # All the draws of one chunk's components are too many, so chunks are read repeatedly.
        for axis in range(len(tile)):
            tile[axis] = min(tile[axis], max(1, capacity // prod(tile[axis + 1 :])))
        return tile
    for axis in reversed(range(len(tile))):
        tile[axis] = min(shape[axis], tile[axis] * max(1, capacity // prod(tile)))
    return tile


def _bound(
    bound: xr.DataArray | None, default: float, array: xr.DataArray, dims: tuple[Hashable, ...]
) -> Array:
    """Return a recorded bound as one value for each component of ``array``."""
    sizes = {dim: array.sizes[dim] for dim in dims}
    if bound is None:
        return np.full(prod(sizes.values()), default)
    name = bound.name
    # PyMC names the axes of a variable without dims after that variable, the bound included.
    own = {d: str(d).replace(f"{name}_dim_", f"{array.name}_dim_") for d in bound.dims}
    bound = bound.rename({old: new for old, new in own.items() if new != str(old)})
    try:
        # Components may have been selected in the posterior group alone.
        for dim in bound.dims:
            if dim in array.coords and not np.array_equal(bound[dim], array[dim]):
                bound = bound.sel({dim: array[dim].values})
        variable = bound.variable.compute()
        if any(sizes.get(dim) != length for dim, length in variable.sizes.items()):
            raise KeyError(name)
    except KeyError:
        raise ValueError(
            f"constant_data[{name!r}] does not match the components of {array.name!r}, {sizes}. "
            "Select from or rename the whole result, not one of its groups."
        ) from None
    values = variable.set_dims(sizes).values.ravel()
    # Draws kept in single precision sit on the rounded bound.
    return values.astype(array.dtype if array.dtype.kind == "f" else float).astype(float)
