"""The only places where PyMC's own functions are wrapped.

Each hook does something for which a step method has no supported way.

======================== ==================================== ====================================
function                 duty                                 why a step cannot do it
======================== ==================================== ====================================
``assign_step_methods``  Chooses the general route, and       ``competence`` does not see the
                         keeps PyMC from differentiating a    model, and PyTensor fails before
                         complex mean.                        any step is asked.
``instantiate_steppers`` Gives scales and Gaussian terms to   ``competence`` sees neither the
                         our step unless another lists them,  model nor the other steps.
                         refuses other steps for x, and
                         updates or dissolves a compound step
                         that would be out of date or shared
                         among chains.
``init_traces``          Checks the start, and that the draws ``setup_chain`` comes later, and is
                         fit in memory.                       not told the chains or the backend.
``_mp_sample``           Limits each worker's BLAS threads,   A step is not told ``cores``.
                         as PyMC does not in forked workers.
``_sample_return``       Records the bounds, labels the       A step is not told that the run has
                         statistics, warns of unconverged     ended, and a warning in a worker
                         solves, leaves x out of              never reaches the user.
                         ``log_prior``, and silences ArviZ's
                         warnings for constant components.
``compute_log_density``  Leaves x out of the log prior.       It reads the logp without a step.
``Model.make_obs_var``   Notes fractional counts.             PyMC truncates them in silence.
``fgraph_convert``       Refuses JAX by name.                 Registering beforehand would import
                                                              JAX, which is slow.
======================== ==================================== ====================================

For a model without a `ProjectedGaussian`, all but the last only pass the call on. If PyMC drops a
function, or an argument that a hook relies on, sampling goes on with a warning that names what is
lost. Any other failure is our own bug. Before sampling it is raised. After sampling it is logged
with its traceback, and the draws are still returned.
"""

import logging
import warnings
from functools import cache
from math import prod

import numpy as np
import pymc as pm
from pymc.backends.zarr import ZarrTrace
from pymc.sampling import mcmc
from pymc.stats import log_density
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep
from pytensor.link.jax.linker import JAXLinker

from pymc_projected import machine
from pymc_projected.frontend.compat import Point, flatten_steps, refuse_jax, register_step
from pymc_projected.frontend.general.step import ProjectedNUTS
from pymc_projected.frontend.graphs.affine import is_complex
from pymc_projected.frontend.graphs.graph import Graph, ancestors
from pymc_projected.frontend.reading.observed import note_truncation
from pymc_projected.frontend.reading.roles import form_refusal
from pymc_projected.frontend.step.assignment import arrange, gibbs_steps, unnest_for_population
from pymc_projected.frontend.step.finishing import finish
from pymc_projected.frontend.step.log_prior import comparable_names
from pymc_projected.frontend.step.method import PolyhedralConeGibbs
from pymc_projected.frontend.step.wrapping import Arguments, Hook, Proceed, attach, model_of

_log = logging.getLogger("pymc.projected")


class _Placeholder(BlockedStep):
    """Claims variables, so that PyMC does not take a gradient with respect to them."""

    def step(self, point: Point) -> object:
        raise NotImplementedError


def _assign_steps(call: Arguments, proceed: Proceed) -> object:
    model = call["model"]
    given = flatten_steps(call["step"] or [])
    # A step of ours that the user has made has read the model already.
    if any(isinstance(step, PolyhedralConeGibbs | ProjectedNUTS) for step in given):
        return _assign_without_complex_gradients(call, proceed)
    refusal = form_refusal(model)
    if refusal is None:
        return _assign_without_complex_gradients(call, proceed)
    if given:
        raise refusal
    cause = refusal.args[0].split(". ")[0].removesuffix(".")
    _log.info("Taking the general route, NUTS and then a projection of each draw. %s.", cause)
    return [], {ProjectedNUTS: model.value_vars}


def _assign_without_complex_gradients(call: Arguments, proceed: Proceed) -> object:
    model = call["model"]
    upstream = Graph(model.basic_RVs).parents(*filter(is_complex, ancestors(*model.basic_RVs)))
    if not upstream:
        return proceed()
    step = [] if call["step"] is None else call["step"]
    given = list(step) if isinstance(step, list | tuple) else [step]
    taken = {var for each in flatten_steps(given) for var in each.vars}
    placeholder = object.__new__(_Placeholder)
    placeholder.vars = [
        var for var in model.value_vars if model.values_to_rvs[var] in upstream and var not in taken
    ]
    call["step"] = [*given, placeholder]
    provided, selected = proceed()
    for var in placeholder.vars:
        rv = model.values_to_rvs[var]
        best = max(call["methods"] or STEP_METHODS, key=lambda kind: kind._competence(rv, False))
        selected.setdefault(best, []).append(var)
    return [each for each in provided if each is not placeholder], selected


def _arrange_steps(call: Arguments, proceed: Proceed) -> object:
    call["selected_steps"] = arrange(call["model"], call["steps"], call["selected_steps"])
    call["steps"] = unnest_for_population(call["steps"])
    # A program may pass `target_accept` for variables that no longer need NUTS.
    settings = call.get("step_kwargs")
    if settings and not {pm.NUTS, ProjectedNUTS} & call["selected_steps"].keys():
        call["step_kwargs"] = {name: value for name, value in settings.items() if name != "nuts"}
    return proceed()


def _check_run(call: Arguments, proceed: Proceed) -> object:
    point = call["initial_point"]
    samplers = [step.sampler for step in gibbs_steps(call["step"])]
    for sampler in samplers:
        sampler.refresh()
        sampler.check_start(point)
    for step in flatten_steps(call["step"]):
        if isinstance(step, ProjectedNUTS):
            step.prepare(point)
    if call["backend"] is None:
        kept = [var.name for var in call.get("trace_vars") or call["model"].value_vars]
        draw_bytes = sum(np.asarray(value).nbytes for name, value in point.items() if name in kept)
        shapes = [shape for each in samplers for shape in each.further_statistics.values() if shape]
        draw_bytes += np.dtype(float).itemsize * sum(map(prod, shapes))
        # PyMC copies the draws after tuning once more, to build its result.
        length = 2 * call["expected_length"] - call.get("tune", 0)
        machine.check_memory(draw_bytes * call["chains"] * length, "sample_to_store")
    return proceed()


def _share_cores(call: Arguments, proceed: Proceed) -> object:
    share = machine.cores() // min(call["cores"], call["chains"])
    # PyMC has already divided `blas_cores` among the workers.
    asked = share if call.get("blas_cores") is None else call["blas_cores"]
    for step in gibbs_steps(call["step"]):
        step.limit_workers(max(1, min(share, asked)))
    return proceed()


def _finish_run(call: Arguments, proceed: Proceed) -> object:
    # PyMC applies neither labels nor `log_prior` to a ZarrTrace.
    options = {} if isinstance(call["traces"], ZarrTrace) else call["idata_kwargs"]
    if asked := options.get("log_prior"):
        # An error here would discard the finished run.
        kept = comparable_names(call["model"], None if asked is True else asked, strict=False)
        call["idata_kwargs"] = options | {"log_prior": kept}
    with warnings.catch_warnings():
        # R-hat is 0/0 for a component that is always at its bound.
        warnings.filterwarnings("ignore", category=RuntimeWarning, module="arviz")
        result = proceed()
    finish(result, call["traces"], call["model"], options)
    return result


def _leave_out_of_log_prior(call: Arguments, proceed: Proceed) -> object:
    if call["kind"] == "prior":
        call["var_names"] = comparable_names(model_of(call), call["var_names"], strict=True)
    return proceed()


def _note_truncation(call: Arguments, proceed: Proceed) -> object:
    result = proceed()
    note_truncation(call["self"], call["data"])
    return result


def _refuse_jax(call: Arguments, proceed: Proceed) -> object:
    refuse_jax()
    return proceed()


HOOKS = (
    Hook(
        mcmc,
        "assign_step_methods",
        "the general route, or choosing steps beside a complex mean",
        ("model", "step", "methods"),
        _assign_steps,
    ),
    Hook(
        mcmc,
        "instantiate_steppers",
        "keeping other steps off x and the precisions",
        ("model", "steps", "selected_steps"),
        _arrange_steps,
    ),
    Hook(
        mcmc,
        "init_traces",
        "checking that the draws fit in memory",
        ("model", "step", "initial_point", "backend", "chains", "expected_length"),
        _check_run,
    ),
    Hook(
        mcmc,
        "_mp_sample",
        "sharing the cores among the workers",
        ("step", "cores", "chains"),
        _share_cores,
    ),
    Hook(
        mcmc,
        "_sample_return",
        "recording the bounds and warning of unconverged solves",
        ("model", "traces", "idata_kwargs"),
        _finish_run,
    ),
    Hook(
        log_density,
        "compute_log_density",
        "leaving x out of the log prior",
        ("model", "kind", "var_names"),
        _leave_out_of_log_prior,
    ),
    Hook(
        pm.Model, "make_obs_var", "refusing fractional counts", ("self", "data"), _note_truncation
    ),
    Hook(JAXLinker, "fgraph_convert", "refusing JAX by name", (), _refuse_jax, always=True),
)


@cache
def install() -> None:
    """Register the step and attach the hooks, once."""
    register_step(PolyhedralConeGibbs)
    for hook in HOOKS:
        attach(hook)
