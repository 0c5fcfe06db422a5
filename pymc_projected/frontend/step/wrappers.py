"""Wrappers for two of PyMC's functions that use a model's logp outside any step."""

import inspect
import warnings
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import pymc as pm
from pymc.sampling import mcmc
from pymc.stats import log_density
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.basic import Variable

from pymc_projected.errors import ModelError
from pymc_projected.frontend.compat import flatten_steps
from pymc_projected.frontend.graphs.affine import is_complex
from pymc_projected.frontend.graphs.graph import Graph, ancestors, names
from pymc_projected.frontend.variables.distribution import current_prior, projected_variables


class _Placeholder(BlockedStep):
    """Holds variables, so that PyMC does not take a gradient with respect to them."""

    def step(self, point: Any) -> Any:
        raise NotImplementedError


def _without_complex_gradients(assign: Callable[..., Any]) -> Callable[..., Any]:
    """PyMC differentiates the logp to choose steps, and PyTensor fails on complex values."""

    @wraps(assign)
    def wrapper(model: pm.Model, step: Any = None, methods: Any = None, **kwargs: Any) -> Any:
        sources = ancestors(*model.basic_RVs) if projected_variables(model) else set()
        upstream = Graph(model.basic_RVs).parents(*filter(is_complex, sources))
        if not upstream:
            return assign(model, step, methods, **kwargs)
        given = [] if step is None else list(step) if isinstance(step, list | tuple) else [step]
        taken = {var for each in flatten_steps(given) for var in each.vars}
        held = object.__new__(_Placeholder)
        held.vars = [
            var
            for var in model.value_vars
            if model.values_to_rvs[var] in upstream and var not in taken
        ]
        provided, selected = assign(model, [*given, held], methods, **kwargs)
        for var in held.vars:
            rv = model.values_to_rvs[var]
            best = max(methods or STEP_METHODS, key=lambda kind: kind._competence(rv, False))
            selected.setdefault(best, []).append(var)
        return [each for each in provided if each is not held], selected

    return wrapper


def _has_faces(rv: Variable) -> bool:
    region = current_prior(rv).region
    return bool(len(region.rows.d) or region.curves or region.penalties)


def _without_projected_priors(compute: Callable[..., Any]) -> Callable[..., Any]:
    """The logp of x lacks a constant on each face, so its values at two draws do not compare."""
    signature = inspect.signature(compute)

    @wraps(compute)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        call = signature.bind(*args, **kwargs).arguments
        model = call.get("model") or pm.Model.get_context(error_if_none=False)
        if call.get("kind") != "prior" or model is None:
            return compute(*args, **kwargs)
        asked = call.get("var_names")
        projected = [
            rv
            for rv in projected_variables(model)
            if _has_faces(rv) and (asked is None or rv.name in asked)
        ]
        if not projected:
            return compute(*args, **kwargs)
        reason = (
            f"The log prior of {names(projected)} is known only up to a constant on each face of "
            "its set, so it cannot be compared between draws."
        )
        remedy = "To see how much that prior matters, sample again with another `sigma`."
        others = [rv.name for rv in model.free_RVs if rv not in projected]
        if asked is not None or not others:
            raise ModelError(f"{reason} Name only other variables in `var_names`. {remedy}")
        warnings.warn(f"{reason} It is left out. {remedy}", UserWarning, stacklevel=3)
        return compute(**call | {"var_names": others})

    return wrapper


@cache
def install() -> None:
    """Attach the wrappers, once, to those of the functions that this PyMC has."""
    for module, name, wrap in (
        (mcmc, "assign_step_methods", _without_complex_gradients),
        (log_density, "compute_log_density", _without_projected_priors),
    ):
        if callable(function := getattr(module, name, None)):
            setattr(module, name, wrap(function))
