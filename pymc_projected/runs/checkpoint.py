"""What a chain needs in order to go on, as arrays and JSON and never as a pickle."""

import dataclasses
import importlib
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pymc.util import RandomGeneratorState

from pymc_projected.front.block import Point


class Checkpoint(NamedTuple):
    """The point after ``iteration`` iterations, and the states of PyMC's own samplers."""

    iteration: int = 0
    point: Point | None = None
    states: Any = ()


def save(path: Path, checkpoint: Checkpoint) -> None:
    """Replace the file in one step, so that a crash leaves either the old one or the new."""
    arrays: dict[str, Any] = {
        f"point/{name}": value for name, value in (checkpoint.point or {}).items()
    }
    states = json.dumps(_encode(list(checkpoint.states)))
    with (partial := path.with_suffix(".partial")).open("wb") as file:
        np.savez(file, iteration=checkpoint.iteration, states=states, **arrays)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def iteration_of(path: Path) -> int:
    """How far a chain is safely stored."""
    if not path.exists():
        return 0
    with np.load(path) as arrays:
        return int(arrays["iteration"])


def load(path: Path) -> Checkpoint:
    """Read a checkpoint, or give that of a chain that has not begun."""
    if not path.exists():
        return Checkpoint()
    with np.load(path) as arrays:
        point = {
            name.removeprefix("point/"): arrays[name]
            for name in arrays
            if name.startswith("point/")
        }
        return Checkpoint(
            int(arrays["iteration"]), point, _decode(json.loads(str(arrays["states"])))
        )


def _encode(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"state": [type(value).__module__, type(value).__name__, _encode(fields)]}
    if isinstance(value, np.ndarray | np.generic):
        return {
            "array" if isinstance(value, np.ndarray) else "scalar": [
                value.tolist(),
                value.dtype.str,
            ]
        }
    if isinstance(value, RandomGeneratorState):
        return {"generator": [_encode(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[key, _encode(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [_encode(item) for item in value]}
    return value


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "state":
        module, name, fields = content
        state = (
            getattr(importlib.import_module(module), name) if module.startswith("pymc.") else None
        )
        if not (isinstance(state, type) and dataclasses.is_dataclass(state)):
            raise ValueError(
                f"The checkpoint names {module}.{name}, which is no PyMC sampler state."
            )
        return state(**_decode(fields))
    if kind in ("array", "scalar"):
        return np.array(*content) if kind == "array" else np.array(*content)[()]
    if kind == "generator":
        return RandomGeneratorState(*map(_decode, content))
    if kind == "dict":
        return {key: _decode(item) for key, item in content}
    return (list if kind == "list" else tuple)(map(_decode, content))
