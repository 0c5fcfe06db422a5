"""Sample the README's model with each solver, and into a store that is then extended."""

import numpy as np
import pymc as pm
import xarray as xr
from numpy.testing import assert_allclose

import pymc_projected as pmp
from pymc_projected.solvers.choose import SOLVERS

problem = pmp.problems.deblurring()
A, b = problem.A, problem.b

with pm.Model():
    lam = pm.Gamma("lam", alpha=1, beta=1e-4)
    delta = pm.Gamma("delta", alpha=1, beta=1e-4)
    L = pmp.difference(A.shape[1], boundary="zero")
    x = pmp.ProjectedGaussian("x", tau=delta, L=L, constraint=pmp.Nonnegative())
    pm.Normal("b", mu=pmp.forward(A, x), tau=lam, observed=b)

    run = {"tune": 20, "chains": 1, "random_seed": 0, "progressbar": False}
    draws = {}
    for solver in SOLVERS:
        step = pmp.PolyhedralConeGibbs(solver=solver)
        idata = pm.sample(50, step=step, compute_convergence_checks=False, **run)
        assert idata.sample_stats["converged"].all(), solver
        draws[solver] = idata.posterior["x"].values[0]

    first = pmp.sample_to_store("run.zarr", 30, **run).posterior["x"].values
    pmp.sample_to_store("run.zarr", 60, **run)

# The solvers share their random numbers, so they differ by far less than the draws' spread.
exact = draws["active_set"]
for solver, found in draws.items():
    distance = np.linalg.norm(found - exact) / np.linalg.norm(exact - exact.mean(axis=0))
    print(f"{solver}: {distance:.2g} of the spread from the exact draws")
    assert distance < 0.05, solver

stored = xr.open_datatree("run.zarr", engine="zarr")
assert stored.posterior.sizes["draw"] == 60
assert_allclose(stored.posterior["x"][:, :30], first, rtol=0)
assert stored.sample_stats["converged"].all()
assert pmp.summary(stored, "x")["median"].min() == 0
print(pmp.diagnose(stored))
pmp.plot_signal(stored, "x").figure.savefig("posterior.png")
