"""Make, in memory, the files of a store that has no draws yet."""

from collections.abc import Mapping
from math import prod
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pymc_projected.runs.labels import blank
from pymc_projected.runs.workers import require

if TYPE_CHECKING:
    from zarr.core.buffer import Buffer

# `summary` needs all draws of a few components at once, so a chunk is narrow.
_COMPONENTS_IN_A_CHUNK = 2048
# The draws' labels are read whole, so they are in few files.
_LABELS_IN_A_CHUNK = 2**20


def empty_files(groups: Mapping[str, xr.Dataset], chunk_draws: int) -> dict[str, "Buffer"]:
    """Return Zarr's buffer for each file, by its path within the store."""
    zarr = require("zarr", "store")
    files: dict[str, Buffer] = {}
    memory = zarr.storage.MemoryStore(files)
    codec = zarr.codecs.ZstdCodec(level=1, checksum=True)
    for name, dataset in groups.items():
        growing = {key: array for key, array in dataset.variables.items() if "draw" in array.dims}
        fixed = dataset.drop_vars(growing)
        text = {
            key: (fixed[key].dims, np.array(list(map(str, fixed.indexes[key])), object))
            for key in fixed.coords
            if not _is_storable(fixed[key].dtype)
        }
        fixed.assign_coords(text).to_zarr(
            memory,
            group=name,
            mode="a",
            consolidated=False,
            encoding={key: {"compressors": [codec]} for key in fixed.variables},
        )
        group = zarr.open_group(memory, path=name, mode="r+")
        for key, array in growing.items():
            chunks: tuple[int, ...] = (1, chunk_draws, *_chunk_shape(array.shape[2:]))
            group.create_array(
                key,
                shape=array.shape,
                chunks=(_LABELS_IN_A_CHUNK,) if key == "draw" else chunks,
                dtype=array.dtype,
                fill_value=blank(array.dtype),
                dimension_names=array.dims,
                compressors=codec,
            )
    return files


def _is_storable(dtype: object) -> bool:
    """Return whether Zarr can store such labels. Others, such as periods, are stored as text."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biufmM"


def _chunk_shape(shape: tuple[int, ...]) -> list[int]:
    """Return the shape of one draw's part of a chunk, which keeps the last axes whole."""
    return [
        max(1, min(length, _COMPONENTS_IN_A_CHUNK // max(prod(shape[axis + 1 :]), 1)))
        for axis, length in enumerate(shape)
    ]
