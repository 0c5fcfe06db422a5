"""What differs between PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

import importlib
import re
import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_funcify

from pymc_projected.errors import ModelError

Point = dict[str, Any]
"""The value variables, by name."""

IS_PYMC_6 = int(pm.__version__.split(".")[0]) >= 6


class ChainAwareStep(BlockedStep):
    """A step that is told when a new chain begins."""

    def _begin_chain(self) -> None:
        raise NotImplementedError

    def set_rng(self, rng: Any) -> None:
        self.rng = pm.util.get_random_generator(rng, copy=False)
        self._begin_chain()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.set_rng(rng)


def register_step(step: type[BlockedStep]) -> None:
    """Let ``pm.sample`` choose this step.

    PyMC 5 reads ``pm.STEP_METHODS``, which a package such as pymc-bart may have bound to a new
    list. PyMC 6 reads the original list, and warns if it is reached through ``pm``.
    """
    for methods in (STEP_METHODS, vars(pm).get("STEP_METHODS", STEP_METHODS)):
        if step not in methods:
            methods.append(step)


def shape_of(rv: Any) -> tuple[int, ...]:
    """A free variable's shape, at the current lengths of its dims."""
    if None not in rv.type.shape:
        return rv.type.shape
    # Without these rewrites PyMC 5 draws the variable to measure it, which a Flat refuses.
    [shape] = pm.pytensorf.constant_fold([rv.shape], raise_not_constant=False)
    if isinstance(shape, np.ndarray):
        return tuple(shape.tolist())
    return tuple(pm.pytensorf.compile([], shape, mode="FAST_COMPILE")().tolist())


def flatten_steps(step: Any) -> list[Any]:
    """The steps within a compound step or a list."""
    methods = step if isinstance(step, list | tuple) else getattr(step, "methods", None)
    return [step] if methods is None else [s for each in methods for s in flatten_steps(each)]


def begin_chain(step: Any, rng: Any, tune: int) -> None:
    """Prepare one of PyMC's own steps, as ``pm.sample`` does."""
    step.setup_chain(rng, tune, 1) if hasattr(step, "setup_chain") else step.set_rng(rng)
    step.tune = bool(tune)
    if hasattr(step, "reset_tuning"):
        step.reset_tuning()
    if hasattr(step, "iter_count"):
        step.iter_count = 0


class DifferentiableOp(Op):
    """An Op that defines ``_reverse(inputs, cotangents)``; PyTensor 3 renamed the hook."""

    def _reverse(self, inputs: Any, cotangents: Any) -> Any:
        raise NotImplementedError

    def _pull_back(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return self._reverse(inputs, cotangents)

    if hasattr(Op, "pullback"):
        pullback = _pull_back
    else:
        L_op = _pull_back


@numba_funcify.register(DifferentiableOp)
def _run_in_python(op: Op, node: Any, **kwargs: Any) -> Any:
    """PyMC 6 compiles with Numba, and warns of each Op that calls Python as these are meant to."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return numba_funcify.dispatch(object)(op, node=node, **kwargs)


@cache
def refuse_jax() -> None:
    """Have JAX's compiler refuse these Ops by name. This imports JAX, which is slow."""

    @importlib.import_module("pytensor.link.jax.dispatch").jax_funcify.register(DifferentiableOp)
    def refuse(op: Op, **kwargs: Any) -> None:
        raise ModelError(
            "JAX cannot compile a ProjectedGaussian or `forward`, which run in Python. Leave out "
            "mode='JAX' and backend='jax', and use PyMC's default backend."
        )


def merge_statistics(stats: xr.Dataset) -> xr.Dataset:
    """One value for each draw, under its plain name, of the statistics that tell of trouble.

    ``ZarrTrace`` prefixes each name with its step's number. Other traces give a name that several
    steps share one more dimension.
    """
    rules = {"converged": "min", "solver_error": "max", "face_dim": "sum", "diverging": "max"}
    plain = (re.sub(r"^sampler_\d+__", "", str(key)) for key in stats.data_vars)
    rules |= {
        name: "max" for name in plain if name.endswith(("_excess", "_surplus", "noise_ratio"))
    }
    merged = {}
    for name, rule in rules.items():
        parts = []
        for key, array in stats.data_vars.items():
            if re.fullmatch(rf"(sampler_\d+__)?{re.escape(name)}", str(key)):
                steps = [dim for dim in array.dims if str(dim).startswith(f"{key}_dim_")]
                parts.append(getattr(array.compute(), rule)(steps, skipna=False))
        if parts:
            merged[name] = getattr(xr.concat(parts, "step"), rule)("step", skipna=False)
    return stats.assign(merged)


def from_groups(groups: Mapping[str, xr.Dataset]) -> Any:
    """The kind of object that ``pm.sample`` returns."""
    if IS_PYMC_6:
        return xr.DataTree.from_dict(groups)
    return importlib.import_module("arviz").InferenceData(**groups)


def to_groups(idata: Any) -> dict[str, xr.Dataset]:
    """The groups of an ``InferenceData`` or a ``DataTree``, sharing its arrays."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    if not callable(getattr(idata, "groups", None)):
        raise TypeError(f"`idata` must be what pm.sample returns, got {type(idata).__name__}.")
    return {name: idata[name] for name in idata.groups()}


def set_group(idata: Any, name: str, dataset: xr.Dataset) -> None:
    """Add or replace a group."""
    if isinstance(idata, xr.DataTree):
        idata[name] = dataset
    elif name in idata.groups():
        setattr(idata, name, dataset)
    else:
        idata.add_groups({name: dataset})
