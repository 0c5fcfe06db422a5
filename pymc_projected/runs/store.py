"""The Zarr store of a run. ``docs/long-runs.md`` gives the format.

A chain's draws are written before its checkpoint, each file is replaced in one step, and both are
forced to disk. So
whenever a run stops, every draw up to the checkpoint is whole.
"""

import json
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_projected.front.compat import from_groups
from pymc_projected.runs.labels import blank
from pymc_projected.runs.runner import Piece
from pymc_projected.runs.workers import require

FORMAT_VERSION = 1
_ATTRIBUTE = "pymc_projected"
# `summary` needs all draws of a few components at once, so a chunk is narrow.
_COMPONENTS_IN_A_CHUNK = 2048


@dataclass(frozen=True)
class Store:
    """A folder that holds a run, or will."""

    path: Path

    @property
    def run(self) -> Path:
        """The folder of locks and checkpoints."""
        return self.path / "pymc_projected_run"

    def checkpoint(self, chain: int) -> Path:
        """A chain's checkpoint file."""
        return self.run / f"chain-{chain}.npz"

    def header(self) -> dict[str, Any] | None:
        """The run's settings, or None if there is no run yet. Refuse anything that is not ours."""
        if not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir())):
            return None
        try:
            header = json.loads((self.path / "zarr.json").read_text())["attributes"][_ATTRIBUTE]
        except (OSError, ValueError, KeyError, TypeError):
            if self.run.is_dir() and not any(self.run.glob("*.npz")):
                return None  # a run that was stopped while it made the store
            raise ValueError(
                f"`store` is {self.path}, which exists and is not a store made by sample_to_store. "
                "Give a new or empty folder."
            ) from None
        if (version := header.get("format_version")) != FORMAT_VERSION:
            raise ValueError(
                f"The store {self.path} has format version {version}, and this release knows only "
                f"version {FORMAT_VERSION}. Upgrade pymc-projected."
            )
        return header

    @contextmanager
    def lock(self, name: str, seconds: float) -> Iterator[None]:
        """Be the only writer. The system frees the lock if the process dies."""
        filelock = require("filelock", "store")
        lock = filelock.FileLock(self.run / f"{name}.lock")
        try:
            lock.acquire(timeout=seconds)
        except filelock.Timeout:
            raise RuntimeError(
                f"Another run is writing to the store {self.path}. Wait for it, or use another "
                "folder."
            ) from None
        try:
            yield
        finally:
            lock.release()

    def _group(self, name: str = "", mode: str = "r+") -> Any:
        return require("zarr", "store").open_group(
            self.path, path=name, mode=mode, use_consolidated=False
        )

    def create(self, header: dict[str, Any], groups: dict[str, xr.Dataset]) -> None:
        """Lay out the groups, which have no draws yet. Writing the header completes the store."""
        zarr = require("zarr", "store")
        root = self._group(mode="a")
        for name, dataset in groups.items():
            growing = {
                key: array for key, array in dataset.variables.items() if "draw" in array.dims
            }
            fixed = dataset.drop_vars(growing)
            text = {
                key: (fixed[key].dims, np.array(list(map(str, fixed.indexes[key])), object))
                for key in fixed.coords
                if not _is_storable(fixed[key].dtype)
            }
            fixed.assign_coords(text).to_zarr(self.path, group=name, mode="w", consolidated=False)
            for key, array in growing.items():
                chunks = (
                    (1, header["chunk_draws"], *_slab(array.shape[2:]))
                    if key != "draw"
                    else (2**20,)
                )
                self._group(name).create_array(
                    key,
                    shape=array.shape,
                    chunks=chunks,
                    dtype=array.dtype,
                    fill_value=blank(array.dtype),
                    dimension_names=array.dims,
                    compressors=zarr.codecs.ZstdCodec(level=1),
                )
        root.attrs[_ATTRIBUTE] = {"format_version": FORMAT_VERSION, **header}

    def grow(self, draws: int) -> None:
        """Make room for this many draws. If that is cut short, doing it again completes it."""
        for group in Piece._fields:
            for name, array in self._group(group).arrays():
                dims = array.metadata.dimension_names or ()
                if "draw" in dims and array.shape[dims.index("draw")] < draws:
                    array.resize(
                        [
                            draws if d == "draw" else n
                            for d, n in zip(dims, array.shape, strict=True)
                        ]
                    )
                if name == "draw":
                    array[:] = np.arange(array.shape[0])
        with warnings.catch_warnings():
            # Zarr warns of the run's folder, and that the index is an extension of its format.
            warnings.simplefilter("ignore", UserWarning)
            require("zarr", "store").consolidate_metadata(self.path)

    def write(self, chain: int, first: int, piece: Piece) -> None:
        """Store one chain's draws, from the draw ``first`` on."""
        for name, arrays in piece._asdict().items():
            group = self._group(name)
            for key, values in arrays.items():
                if values.size:
                    array = group[key]
                    array[chain, first : first + len(values)] = values
                    for file in self._files(f"{name}/{key}", chain, first // array.chunks[1]):
                        with file.open("r+b") as handle:
                            os.fsync(handle.fileno())

    def _files(self, array: str, chain: int, chunk: int) -> list[Path]:
        top = self.path / array / "c" / str(chain) / str(chunk)
        return [path for path in (top, *top.rglob("[0-9]*")) if path.is_file() and not path.suffix]

    def check_whole(self, chain: int, draws: int, names: Iterable[str]) -> None:
        """Refuse to build on draws of these float variables that should be there, and are not."""
        for name in names:
            array = self._group("posterior")[name]
            for chunk in range(-(-draws // array.chunks[1])):
                if len(self._files(f"posterior/{name}", chain, chunk)) < prod(
                    array.cdata_shape[2:]
                ):
                    raise ValueError(
                        f"The store {self.path} has lost draws of {name!r} in chain {chain}. "
                        f"Restore its files, or delete {self.checkpoint(chain)} to draw that "
                        "chain again."
                    )

    def open(self, draws: int) -> Any:
        """The first draws, which are read only when they are used."""
        tree = xr.open_datatree(self.path, engine="zarr", cache=False)
        groups = {name: node.to_dataset() for name, node in tree.children.items()}
        return from_groups(
            {n: g.isel(draw=slice(draws), missing_dims="ignore") for n, g in groups.items()}
        )


def _is_storable(dtype: Any) -> bool:
    """Other labels, such as periods and dates with a time zone, are stored as text."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biufmM"


def _slab(shape: tuple[int, ...]) -> list[int]:
    return [
        max(1, min(length, _COMPONENTS_IN_A_CHUNK // max(prod(shape[axis + 1 :]), 1)))
        for axis, length in enumerate(shape)
    ]
