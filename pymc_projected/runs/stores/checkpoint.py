"""Save what a chain needs in order to go on, as arrays and JSON and never as a pickle."""

import dataclasses
import importlib
import io
import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pymc.step_methods.compound import BlockedStep
from pymc.util import RandomGeneratorState

from pymc_projected.frontend.compat import Point
from pymc_projected.runs.stores.disk import replace_file


class DamagedError(ValueError):
    """A checkpoint's file is not as it was written."""


class Checkpoint(NamedTuple):
    """The point after ``iteration`` iterations, and the checksums of the draws until then.

    ``states`` is that of PyMC's own samplers, as text, since only their version may understand it.
    """

    iteration: int = 0
    point: Point | None = None
    states: str = '{"list": []}'
    checksums: dict[str, int] | None = None


def save(path: Path, checkpoint: Checkpoint) -> None:
    """Replace the file in one step, so that a crash leaves either the old one or the new."""
    arrays = {f"point/{name}": value for name, value in (checkpoint.point or {}).items()}
    file = io.BytesIO()
    np.savez(
        file,
        checksums=json.dumps(checkpoint.checksums),
        iteration=checkpoint.iteration,
        states=checkpoint.states,
        **arrays,
    )
    replace_file(path, file.getvalue(), path.parent)


def iteration_of(path: Path) -> int:
    """Return the number of a chain's iterations that are safely stored."""
    if not path.exists():
        return 0
    with np.load(path) as arrays:
        return int(arrays["iteration"])


def load(path: Path) -> Checkpoint:
    """Read a checkpoint, or return that of a chain that has not begun."""
    if not path.exists():
        return Checkpoint()
    file = io.BytesIO(path.read_bytes())
    try:
        with np.load(file) as arrays:
            if damaged := arrays.zip.testzip():
                raise zipfile.BadZipFile(damaged)
            point = {
                name.removeprefix("point/"): arrays[name]
                for name in arrays
                if name.startswith("point/")
            }
            checksums = json.loads(str(arrays.get("checksums", "null")))
            return Checkpoint(int(arrays["iteration"]), point, str(arrays["states"]), checksums)
    except MemoryError:
        raise
    except Exception as error:  # Its type depends on which byte is wrong.
        raise DamagedError(f"The checkpoint {path} is damaged.") from error


def states_of(steps: list[BlockedStep]) -> str:
    """Return the states of PyMC's samplers, as JSON."""
    return json.dumps(_encode([step.sampling_state for step in steps]))


def restore(steps: list[BlockedStep], states: str) -> None:
    """Put PyMC's samplers in the states that ``states_of`` gave."""
    for step, state in zip(steps, _decode(json.loads(states)), strict=False):
        step.sampling_state = state


def _encode(value: object) -> object:
    """Return a value in the types of JSON. Each container is tagged with its kind."""
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"state": [type(value).__module__, type(value).__name__, _encode(fields)]}
    if isinstance(value, np.ndarray | np.generic):
        kind = "array" if isinstance(value, np.ndarray) else "scalar"
        return {kind: [value.tolist(), value.dtype.str]}
    if isinstance(value, RandomGeneratorState):
        return {"generator": [_encode(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[key, _encode(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [_encode(item) for item in value]}
    return value


def _decode(value: object) -> Any:
    """Invert `_encode`. Only PyMC's own dataclasses are built, so a file cannot run code."""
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
                f"The checkpoint names {module}.{name}, which is not a state of a PyMC sampler."
            )
        return state(**_decode(fields))
    if kind in ("array", "scalar"):
        return np.array(*content) if kind == "array" else np.array(*content)[()]
    if kind == "generator":
        return RandomGeneratorState(*map(_decode, content))
    if kind == "dict":
        return {key: _decode(item) for key, item in content}
    return (list if kind == "list" else tuple)(map(_decode, content))
