"""The files of a store that has no draws yet, made in memory."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from pymc_projected.runs.labels import blank
from pymc_projected.runs.workers import require

# `summary` needs all draws of a few components at once, so a chunk is narrow.
_COMPONENTS_IN_A_CHUNK = 2048
_LABELS_IN_A_CHUNK = 2**20


def empty_files(groups: Mapping[str, xr.Dataset], chunk_draws: int) -> dict[str, Any]:
    """Zarr's buffer for each file, by its path within the store."""
    zarr, files = require("zarr", "store"), dict[str, Any]()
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
            is_index = key == "draw"
            group.create_array(
                key,
                shape=array.shape,
                chunks=(
                    (_LABELS_IN_A_CHUNK,) if is_index else (1, chunk_draws, *_slab(array.shape[2:]))
                ),
                dtype=array.dtype,
                fill_value=blank(array.dtype),
                dimension_names=array.dims,
                compressors=codec,
            )
    return files


def _is_storable(dtype: Any) -> bool:
    """Other labels, such as periods and dates with a time zone, are stored as text."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biufmM"


def _slab(shape: tuple[int, ...]) -> list[int]:
    return [
        max(1, min(length, _COMPONENTS_IN_A_CHUNK // max(prod(shape[axis + 1 :]), 1)))
        for axis, length in enumerate(shape)
    ]
