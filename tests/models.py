"""Small models that many tests share."""

import numpy as np
import pymc as pm

import pymc_projected as pmp


def hierarchical(A, b, L, constraint=None, beta=1e-4, **prior):
    """The README's model."""
    with pm.Model() as model:
        lam = pm.Gamma("lam", alpha=1, beta=beta)
        delta = pm.Gamma("delta", alpha=1, beta=beta)
        constraint = constraint or pmp.Nonnegative()
        x = pmp.ProjectedGaussian("x", tau=delta, L=L, constraint=constraint, **prior)
        pm.Normal("b", mu=pmp.forward(A, x), tau=lam, observed=b)
    return model


def sample(model=None, draws=500, **options):
    """``pm.sample``, quietly."""
    defaults = {"tune": 50, "chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}
    return pm.sample(draws, model=model, compute_convergence_checks=False, **defaults | options)


def run(model=None, draws=500, seed=0, **options):
    """Drive the step alone, which spares compiling a trace. Values are on their natural scale."""
    model = pm.modelcontext(model)
    sampler, rows = pmp.PolyhedralConeGibbs(model=model, **options).sampler, []
    sampler.start((seed,))
    for _ in range(draws):
        point, stats = sampler.step({})
        natural = {
            k.removesuffix("_log__"): np.exp(v) if k.endswith("_log__") else v
            for k, v in point.items()
        }
        rows.append(natural | stats)
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def small_problem(m=14, n=6, seed=0):
    """A, b and L, with a truth that is partly zero."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    b = A @ np.maximum(np.linspace(-1, 2, n), 0) + 0.3 * rng.standard_normal(m)
    return A, b, pmp.difference(n, boundary="zero")
