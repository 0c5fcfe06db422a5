"""The only places where PyMC's own functions are wrapped.

Each does something for which a step has no supported way. A step is not told which other steps
there are, how many chains or workers, or where the draws go; it is not told when the run ends; and
a warning in a worker never reaches the user. For a model without a `ProjectedGaussian` the wrappers
only pass the call on. If PyMC changes a function, sampling goes on without that hook, and warns.
"""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.sampling import mcmc
from pytensor.link.jax.linker import JAXLinker

from pymc_projected import machine
from pymc_projected.compat import flatten_steps, merge_statistics, refuse_jax, set_group, to_groups
from pymc_projected.declare.distribution import projected_variables
from pymc_projected.reading.observed import FRACTIONAL
from pymc_projected.results import warn_unconverged, with_bounds
from pymc_projected.stepping.annotations import with_data_bounds, with_data_dims, with_givens
from pymc_projected.stepping.assignment import arrange
from pymc_projected.stepping.step import PolyhedralConeGibbs

Arguments = dict[str, Any]


class Hook(NamedTuple):
    """``before`` may change a call's arguments; ``after`` sees them, and the call's result."""

    name: str
    duty: str
    before: Callable[[Arguments], None] | None = None
    after: Callable[[Arguments, Any], None] | None = None


def _ours(step: Any) -> list[PolyhedralConeGibbs]:
    return [each for each in flatten_steps(step) if isinstance(each, PolyhedralConeGibbs)]


def _arrange(call: Arguments) -> None:
    call["selected_steps"] = arrange(call["model"], call["steps"], call["selected_steps"])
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


def _finish_run(call: Arguments, result: Any) -> None:
    model, in_zarr = call["model"], hasattr(call["traces"], "straces")
    if in_zarr:
        _finish_zarr(call["traces"], model)
    if isinstance(result, pm.backends.base.MultiTrace):
        if "converged" in result.stat_names:
            flags = result.get_sampler_stats("converged")
            warn_unconverged(flags.all(axis=1) if flags.ndim > 1 else flags)
    elif not hasattr(result, "straces") and "posterior" in (groups := to_groups(result)):
        set_group(result, "constant_data", constants := with_bounds(groups, model))
        if "sample_stats" in groups:
            statistics = with_data_bounds(groups["sample_stats"], constants, model)
            set_group(result, "sample_stats", with_givens(with_data_dims(statistics, model), model))
        if not in_zarr:
            warn_unconverged(merge_statistics(groups["sample_stats"]).get("converged", True))


def _finish_zarr(trace: Any, model: pm.Model) -> None:
    """Write the bounds into a ``ZarrTrace``'s store, and warn of the draws that it has made."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        groups = to_groups(trace.to_inferencedata())
        stored = list(groups.get("constant_data", xr.Dataset()).variables)
        bounds = with_bounds(groups, model).drop_vars(stored, errors="ignore")
        bounds.to_zarr(trace.root.store, group="constant_data", mode="a")
    if "converged" in (stats := merge_statistics(groups["sample_stats"])):
        made = trace._sampling_state["draw_idx"][:] - trace.tuning_steps
        warn_unconverged(stats["converged"].values[np.arange(stats.sizes["draw"]) < made[:, None]])


HOOKS = (
    Hook("instantiate_steppers", "keeping other steps off x and the precisions", _arrange),
    Hook("init_traces", "checking that the draws fit in memory", _check_run),
    Hook("_mp_sample", "sharing the cores among the workers", _share_cores),
    Hook(
        "_sample_return",
        "recording the bounds and warning of unconverged solves",
        after=_finish_run,
    ),
)


def _lost(hook: Hook, cause: str) -> str:
    return (
        f"PyMC {pm.__version__} has changed `{hook.name}` ({cause}), so sampling goes on without "
        f"{hook.duty}. Check the result with diagnose, and upgrade pymc-projected."
    )


@contextmanager
def _tolerant(hook: Hook) -> Iterator[None]:
    try:
        yield
    except (AttributeError, KeyError, TypeError) as error:
        warnings.warn(_lost(hook, repr(error)), RuntimeWarning, stacklevel=4)


def wrap(hook: Hook, function: Callable[..., Any]) -> Callable[..., Any]:
    """``function``, with the hook around any call for a model that has a `ProjectedGaussian`."""
    names = list(inspect.signature(function).parameters)

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        call = dict(zip(names, args, strict=False)) | kwargs
        model = call.get("model") or pm.Model.get_context(error_if_none=False)
        if model is None or not projected_variables(model):
            return function(*args, **kwargs)
        if hook.before is not None:
            with _tolerant(hook):
                hook.before(call)
            args = tuple(call[n] for n in names[: len(args)])
            kwargs = {name: call[name] for name in kwargs}
        if hook.after is None:
            return function(*args, **kwargs)
        with warnings.catch_warnings():
            # R-hat is 0/0 for a component that is always at its bound.
            warnings.filterwarnings("ignore", category=RuntimeWarning, module="arviz")
            result = function(*args, **kwargs)
        with _tolerant(hook):
            hook.after(call, result)
        return result

    return wrapper


def attach(hook: Hook) -> None:
    """Wrap one function, or have each new step warn that it is gone."""
    if callable(function := getattr(mcmc, hook.name, None)):
        setattr(mcmc, hook.name, wrap(hook, function))
    else:
        PolyhedralConeGibbs.lost_checks.append(_lost(hook, "it is gone"))


def _noting_fractions(observe: Callable[..., Any]) -> Callable[..., Any]:
    """PyMC truncates the data of a discrete variable in silence, and keeps no copy."""

    @wraps(observe)
    def wrapper(model: pm.Model, rv: Any, data: Any, *args: Any, **kwargs: Any) -> Any:
        result = observe(model, rv, data, *args, **kwargs)
        if "int" in rv.dtype and isinstance(data, np.ndarray) and projected_variables(model.root):
            values = np.ma.compressed(data)
            if values.dtype.kind == "f" and (fractions := values[values % 1 > 0]).size:
                setattr(result.tag, FRACTIONAL, fractions[0].item())
        return result

    return wrapper


@cache
def install() -> None:
    """Attach the hooks, once."""
    for hook in HOOKS:
        attach(hook)
    if callable(observe := getattr(pm.Model, "make_obs_var", None)):
        pm.Model.make_obs_var = _noting_fractions(observe)
    # Registering with JAX's compiler imports JAX, which is slow, so it waits until that is used.
    if callable(convert := getattr(JAXLinker, "fgraph_convert", None)):

        @wraps(convert)
        def to_jax(*args: Any, **kwargs: Any) -> Any:
            refuse_jax()
            return convert(*args, **kwargs)

        JAXLinker.fgraph_convert = to_jax  # type: ignore[method-assign]
