"""Small monotone regressions, beside NUTS on a cumulative sum of half-normal steps."""

import time

import arviz as az
import pymc as pm

import pymc_projected as pmp
from examples.monotone_coverage import Problem, projected_model, recipe_model, simulate

PROBLEMS = {
    "binomial, logit link, 12 doses": Problem("Binomial", "logit", 12, 0.1, 0.8),
    "Poisson, log link, 30 bins": Problem("Poisson", "log", 30, 1, 8),
}


def effective_rate(name: str, is_projected: bool, draws: int) -> float:
    """Return the least bulk ESS of the curve for each second, with tuning but without compiling.

    Both methods learn the scale of the steps. NUTS is PyMC's own, with 1,000 tuning draws.
    """
    problem = PROBLEMS[name]
    data = simulate(problem, 1)[1][0]
    model = projected_model(problem, data, True) if is_projected else recipe_model(problem, data)
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    with model:
        step = pmp.PolyhedralConeGibbs() if is_projected else pm.NUTS()
        pm.sample(10, tune=10, step=step, random_seed=0, **options)  # This run compiles the code.
        started = time.perf_counter()
        idata = pm.sample(
            draws, tune=20 if is_projected else 1000, step=step, random_seed=1, **options
        )
        seconds = time.perf_counter() - started
    return float(az.ess(idata, var_names=["mean"])["mean"].min()) / seconds
