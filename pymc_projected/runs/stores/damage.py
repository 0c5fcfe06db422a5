"""Find what a store has lost. Lost draws are refused, and the rest is written again."""

import shutil
import warnings
from collections.abc import Iterator, Mapping
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pymc_projected.runs.runner import Runner
from pymc_projected.runs.stores import checkpoint
from pymc_projected.runs.stores.folder import GROUPS, METADATA, Json, Store, checksum, read
from pymc_projected.runs.workers import require

if TYPE_CHECKING:
    from zarr import Array as ZarrArray

# NUTS leaves these blank unless it is told to compute them.
_BLANK_STATISTICS = ("largest_eigval", "smallest_eigval")


def repair_layout(store: Store, groups: Mapping[str, xr.Dataset], chunk_draws: int) -> None:
    """Restore the metadata from the root's copy of it, and labels and data from the model."""
    root = store.root()
    files = store.empty_files(groups, chunk_draws)
    copies = (root.get("consolidated_metadata") or {}).get("metadata", {})
    copies = {key: node for key, node in copies.items() if key.split("/")[0] in GROUPS}
    lost = {} if store.read_json(METADATA) == root else {METADATA: root}
    for key, copy in copies.items():
        file = f"{key}/{METADATA}"
        node = store.read_json(file)
        if not node:
            lost[file] = {name: v for name, v in copy.items() if name != "consolidated_metadata"}
        elif _essentials(node) != _essentials(copy):
            raise ValueError(
                f"The store {store.path} is damaged: {file} disagrees with the copy of it in "
                f"{METADATA}. Delete {store.path / file} to have it restored from that copy, or "
                "give a new folder to draw every chain again."
            )
    for file, node in lost.items():
        store.write_json(file, node)
    zarr = require("zarr", "store")
    repaired = list(lost)
    for key, copy in copies.items():
        is_fixed = "shape" in copy and "draw" not in (copy.get("dimension_names") or ())
        if is_fixed and f"{key}/{METADATA}" in files:
            fresh = zarr.open_array(zarr.storage.MemoryStore(files), path=key, mode="r+")
            if not _is_whole(store.array(key), fresh):
                store.put(key, files)
                store.consolidate(root)
                repaired.append(key)
    if repaired:
        warnings.warn(
            f"In the store {store.path}, these were missing or damaged, and have been written "
            f"again: {', '.join(repaired)}.",
            RuntimeWarning,
            stacklevel=3,
        )


def _essentials(node: Json) -> list[object]:
    """Return the metadata that must agree with the root's copy of it.

    The number of draws is left out, since the copy lags if a run stops while it makes room.
    """
    dims = node.get("dimension_names") or ()
    shape = [n for dim, n in zip(dims, node.get("shape", ()), strict=False) if dim != "draw"]
    fields = "zarr_format node_type data_type chunk_grid chunk_key_encoding codecs fill_value"
    return [dims, shape, *map(node.get, fields.split())]


def _is_whole(array: "ZarrArray", fresh: "ZarrArray") -> bool:
    """Return whether an array can be read, and lacks no file that the ``fresh`` one needs."""
    values = read(array, ...)
    if values is None:
        return False
    if array.nchunks_initialized == array.nchunks:
        return True
    # A chunk of nothing but the fill value has no file.
    return np.array_equal(values, fresh[...], equal_nan=values.dtype.kind in "fc")


def checked_checkpoint(store: Store, chain: int, runner: Runner) -> checkpoint.Checkpoint:
    """Return a chain's checkpoint, and refuse one that is not whole."""
    try:
        saved = checkpoint.load(store.checkpoint(chain))
    except checkpoint.DamagedError:
        raise _lost(store, chain, "its checkpoint") from None
    if saved.point is not None and not runner.initial.keys() <= saved.point.keys():
        raise _lost(store, chain, "part of its checkpoint")
    return saved


def verify_draws(
    store: Store, chain: int, draws: int, expected: Mapping[str, int], runner: Runner
) -> dict[str, int]:
    """Read a chain's first draws, refuse any that are not as written, and return checksums."""
    sums = {}
    for group, arrays in runner.template._asdict().items():
        for name, template in arrays.items():
            key = store.key(group, name)
            # Another version of PyMC may have had other statistics.
            is_absent = group == "sample_stats" and not (store.path / key).exists()
            if not draws or not prod(template.shape[1:]) or (is_absent and key not in expected):
                continue
            if not store.read_json(f"{key}/{METADATA}"):
                raise ValueError(
                    f"The store {store.path} has lost {key}/{METADATA}. Restore that file, or "
                    "give a new folder to draw every chain again."
                )
            array = store.array(key)
            total = 0
            what = f"draws of {name!r}"
            for first in range(0, draws, array.chunks[1]):
                part = slice(first, min(first + array.chunks[1], draws))
                values = read(array, (chain, part))
                if values is None or len(values) < part.stop - first:
                    raise _lost(store, chain, what)
                total = checksum(values, total)
                if key not in expected and _lacks_files(store, key, array, chain, first):
                    _check_missing_chunk(store, chain, group, name, part, runner)
            if total != expected.get(key, total):
                raise _lost(store, chain, what)
            sums[key] = total
    return sums


def _lacks_files(store: Store, key: str, array: "ZarrArray", chain: int, first: int) -> bool:
    """Return whether a file is missing from the chunk that begins with the draw ``first``."""
    top = store.path / key / "c" / str(chain) / str(first // array.chunks[1])
    files = [path for path in (top, *top.rglob("[0-9]*")) if path.is_file() and not path.suffix]
    return len(files) < prod(array.cdata_shape[2:])


def _check_missing_chunk(
    store: Store, chain: int, group: str, name: str, part: slice, runner: Runner
) -> None:
    """Refuse a chunk with no file and no checksum if it cannot have been blank, or else warn."""
    kind = getattr(runner.template, group)[name].dtype.kind
    if group == "posterior":
        is_lost = kind == "f" and any(rv.name == name for rv in runner.model.free_RVs)
    elif name == "converged":
        errors = read(store.array(store.key(group, "solver_error")), (chain, part))
        is_lost = errors is None or (errors < runner.sampler.options.tol).all()
    else:
        is_lost = name == "solver_iterations"
    if is_lost:
        raise _lost(store, chain, f"draws of {name!r}")
    if group == "posterior" or (kind != "b" and name not in _BLANK_STATISTICS):
        warnings.warn(
            f"The store {store.path} has no file for some draws of {name!r} in chain {chain}, "
            "which read as NaN, -1 or false. If they should not, delete "
            f"{store.checkpoint(chain)} to draw that chain again.",
            RuntimeWarning,
            stacklevel=5,
        )


def clear_unreadable(store: Store, chain: int, draws: int) -> None:
    """Remove damaged chunks past a chain's first draws: Zarr reads a chunk to write part of it."""
    has_draws = False
    for key in store.growing():
        for chunk in _chunks(store.path / key / "c" / str(chain)):
            has_draws = True
            array = store.array(key)
            first = int(chunk.name) * array.chunks[1]
            part = slice(first, first + array.chunks[1])
            if first >= draws and read(array, (chain, part)) is None:
                remove = shutil.rmtree if chunk.is_dir() else Path.unlink
                remove(chunk)
    if has_draws and not store.checkpoint(chain).exists():
        warnings.warn(
            f"The store {store.path} has no checkpoint for chain {chain}, so that chain is drawn "
            "again from its start.",
            RuntimeWarning,
            stacklevel=3,
        )


def _chunks(folder: Path) -> Iterator[Path]:
    if folder.is_dir():
        yield from (path for path in sorted(folder.iterdir()) if path.name.isdecimal())


def _lost(store: Store, chain: int, what: str) -> ValueError:
    return ValueError(
        f"The store {store.path} has lost {what} in chain {chain}: a file is missing or damaged. "
        f"Restore its files, or delete {store.checkpoint(chain)} to draw that chain again."
    )
