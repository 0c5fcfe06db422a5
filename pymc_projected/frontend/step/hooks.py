"""The only places where PyMC's own functions are wrapped.

Each does something for which a step has no supported way. A step is not told which other steps
there are, how many chains or workers, or where the draws go; it is not told when the run ends; and
a warning in a worker never reaches the user. For a model without a `ProjectedGaussian` the wrappers
only pass the call on.
"""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, wraps
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.sampling import mcmc
from pytensor.link.jax.linker import JAXLinker

from pymc_projected import machine
from pymc_projected.frontend.compat import (
    flatten_steps,
    merge_statistics,
    refuse_jax,
    register_step,
    set_group,
    to_groups,
)
from pymc_projected.frontend.reading.observed import note_truncation
from pymc_projected.frontend.results import warn_unconverged, with_bounds
from pymc_projected.frontend.step import wrappers
from pymc_projected.frontend.step.annotations import with_bound_copies, with_data_dims, with_givens
from pymc_projected.frontend.step.assignment import arrange, unnest_for_population
from pymc_projected.frontend.step.method import PolyhedralConeGibbs
from pymc_projected.frontend.step.wrapping import Arguments, Hook, attach

_log = logging.getLogger("pymc.projected")


def _ours(step: Any) -> list[PolyhedralConeGibbs]:
    return [each for each in flatten_steps(step) if isinstance(each, PolyhedralConeGibbs)]


def _arrange(call: Arguments) -> None:
    call["selected_steps"] = arrange(call["model"], call["steps"], call["selected_steps"])
    call["steps"] = unnest_for_population(call["steps"])
    # A program may pass `target_accept` for variables that no longer need NUTS.
    if (
        "nuts" in (settings := call.get("step_kwargs") or {})
        and pm.NUTS not in call["selected_steps"]
    ):
        call["step_kwargs"] = {name: value for name, value in settings.items() if name != "nuts"}


def _check_run(call: Arguments) -> None:
    point = call["initial_point"]
    for step in _ours(call["step"]):
        step.sampler.refresh()
        step.sampler.check_start(point)
    if call["backend"] is None:
        kept = [var.name for var in call.get("trace_vars") or call["model"].value_vars]
        each = sum(np.asarray(value).nbytes for name, value in point.items() if name in kept)
        shapes = (
            s for step in _ours(call["step"]) for s in step.sampler.further_statistics.values()
        )
        each += sum(8 * prod(shape) for shape in shapes if shape)
        # PyMC copies the draws after tuning once more, to build its result.
        length = 2 * call["expected_length"] - call.get("tune", 0)
        machine.check_memory(each * call["chains"] * length, "sample_to_store")


def _share_cores(call: Arguments) -> None:
    share = machine.cores() // min(call["cores"], call["chains"])
    # PyMC has already divided `blas_cores` among the workers.
    asked = share if call.get("blas_cores") is None else call["blas_cores"]
    for step in _ours(call["step"]):
        step.limit_workers(max(1, min(share, asked)))


@contextmanager
def _without_arviz_warnings() -> Iterator[None]:
    """Silence ArviZ, whose R-hat is 0/0 for a component that is always at its bound."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=RuntimeWarning, module="arviz")
        yield


@contextmanager
def _keeping_draws(duty: str) -> Iterator[None]:
    """Log an exception with its traceback, because raising it would discard a finished run."""
    try:
        yield
    except Warning:
        raise  # The user has asked for this warning to be an error.
    except Exception:
        _log.exception(
            "pymc-projected failed while %s. The draws are returned, but summary and diagnose may "
            "miss something. This is a bug in pymc-projected; please report it.",
            duty,
        )


def _finish_run(call: Arguments, result: Any) -> None:
    in_zarr = hasattr(call["traces"], "straces")
    if in_zarr:
        with _keeping_draws("writing the bounds to the trace"):
            _store_bounds(call["traces"], call["model"])
    if not isinstance(result, pm.backends.base.MultiTrace) and result is not call["traces"]:
        with _keeping_draws("recording the bounds and labelling the statistics"):
            # PyMC does not apply `idata_kwargs` to a ZarrTrace.
            _annotate(result, call["model"], {} if in_zarr else call["idata_kwargs"])
    with _keeping_draws("counting the unconverged solves"):
        warn_unconverged(_stored_convergence(call["traces"]) if in_zarr else _convergence(result))


def _annotate(result: Any, model: pm.Model, idata_kwargs: Arguments) -> None:
    groups = to_groups(result)
    coords = idata_kwargs.get("coords") or {}
    dims = idata_kwargs.get("dims") or {}
    for name in groups.keys() & {"sample_stats", "warmup_sample_stats"}:
        groups[name] = with_data_dims(groups[name], model, coords, dims)
        set_group(result, name, groups[name])
    if "posterior" not in groups:
        return
    constants = with_bounds(groups, model)
    set_group(result, "constant_data", constants)
    if "sample_stats" in groups:
        statistics = with_bound_copies(groups["sample_stats"], constants, model, coords, dims)
        set_group(result, "sample_stats", with_givens(statistics, model))


def _convergence(result: Any) -> np.ndarray:
    """Return whether each draw of a result in memory converged."""
    if not isinstance(result, pm.backends.base.MultiTrace):
        statistics = merge_statistics(to_groups(result).get("sample_stats", xr.Dataset()))
        return np.asarray(statistics.get("converged", True))
    if "converged" not in result.stat_names:
        return np.array(True)
    flags = result.get_sampler_stats("converged")
    return flags.all(axis=1) if flags.ndim > 1 else flags


def _stored_groups(trace: Any) -> dict[str, xr.Dataset]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        return to_groups(trace.to_inferencedata())


def _store_bounds(trace: Any, model: pm.Model) -> None:
    """Write the bounds into a ``ZarrTrace``'s store."""
    groups = _stored_groups(trace)
    stored = list(groups.get("constant_data", xr.Dataset()).variables)
    bounds = with_bounds(groups, model).drop_vars(stored, errors="ignore")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        bounds.to_zarr(trace.root.store, group="constant_data", mode="a")


def _stored_convergence(trace: Any) -> np.ndarray:
    """Return whether each draw converged, of those that a ``ZarrTrace`` has made."""
    statistics = merge_statistics(_stored_groups(trace)["sample_stats"])
    if "converged" not in statistics:
        return np.array(True)
    made = trace._sampling_state["draw_idx"][:] - trace.tuning_steps
    return statistics["converged"].values[np.arange(statistics.sizes["draw"]) < made[:, None]]


def _note_truncation(call: Arguments, result: Any) -> None:
    note_truncation(call["self"], call["data"])


HOOKS = (
    Hook(
        mcmc,
        "instantiate_steppers",
        "keeping other steps off x and the precisions",
        ("model", "steps", "selected_steps"),
        before=_arrange,
    ),
    Hook(
        mcmc,
        "init_traces",
        "checking that the draws fit in memory",
        ("model", "step", "initial_point", "backend", "chains", "expected_length"),
        before=_check_run,
    ),
    Hook(
        mcmc,
        "_mp_sample",
        "sharing the cores among the workers",
        ("step", "cores", "chains"),
        before=_share_cores,
    ),
    Hook(
        mcmc,
        "_sample_return",
        "recording the bounds and warning of unconverged solves",
        ("model", "traces", "idata_kwargs"),
        during=_without_arviz_warnings,
        after=_finish_run,
    ),
    Hook(
        pm.Model,
        "make_obs_var",
        "refusing fractional counts",
        ("self", "data"),
        after=_note_truncation,
    ),
)


@cache
def install() -> None:
    """Register the step and attach the hooks, once."""
    register_step(PolyhedralConeGibbs)
    wrappers.install()
    for hook in HOOKS:
        attach(hook)
    # Registering with JAX's compiler imports JAX, which is slow, so it waits until that is used.
    if callable(convert := getattr(JAXLinker, "fgraph_convert", None)):

        @wraps(convert)
        def to_jax(*args: Any, **kwargs: Any) -> Any:
            refuse_jax()
            return convert(*args, **kwargs)

        JAXLinker.fgraph_convert = to_jax  # type: ignore[method-assign]
