"""The polish on faces with many dependent rows, where the Hessian is ill-conditioned."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import pymc_projected as pmp
from pymc_projected.gibbs.batch import Batch
from pymc_projected.gibbs.minimise.choose import make_minimiser
from pymc_projected.solvers.base import Problem
from pymc_projected.solvers.choose import Options
from pymc_projected.solvers.external import kkt, polish

SIDE = 16
SD = 1e-4
DRAWS = 4
T = np.linspace(0, 1, SIDE)
MONOTONE = pmp.Increasing(0) & pmp.Increasing(1)
IMAGES = {
    "ramp": (MONOTONE, np.outer(T, T)),
    "step": (MONOTONE, T[:, None] + T > 1),
    "convex": (pmp.Increasing(0) & pmp.Convex() & pmp.Nonnegative(), abs(T[:, None] - 0.5) + T),
    "total variation": (pmp.Nonnegative(), T[:, None] + T > 1),
}


def draws(solver, name):
    constraint, image = IMAGES[name]
    region = constraint._region(image.shape)
    weights = [SD**-2, 1]
    if name == "total variation":
        region = replace(region, penalties=(pmp.TotalVariation(1)._matrix(image.shape),))
        weights.append(30)
    rng = np.random.default_rng(0)
    A = pmp.gaussian_blur(image.shape, 1.5).tocsr()
    problem = Problem((A, sp.eye_array(image.size, format="csr")), region, (image.shape,))
    targets = np.r_[A @ image.ravel() + rng.normal(0, SD, image.size), np.zeros(image.size)]
    noise = rng.standard_normal((DRAWS, len(targets)))
    batch = Batch(targets, np.array(weights), DRAWS, noise.__getitem__)
    method = make_minimiser(problem, Options(solver))
    state = problem.state(np.zeros(image.size), targets)
    found = []
    for index in range(DRAWS):
        solution = batch.minimise(method, index, state)
        state = solution.state
        assert solution.error <= 0.01
        found.append(state.x)
    return np.array(found)


@pytest.mark.parametrize("name", IMAGES)
@pytest.mark.filterwarnings("error:Sampling will be slow")
def test_a_draw_needs_few_sparse_factorisations(name, monkeypatch):
    factorised = []
    splu = kkt.splu
    monkeypatch.setattr(kkt, "splu", lambda K: factorised.append(K.shape) or splu(K))
    found = draws("osqp", name)
    assert len(factorised) <= 10 * DRAWS
    np.testing.assert_allclose(found, draws("active_set", name), atol=1e-3 * SD)


@pytest.mark.parametrize("name", ["ramp", "step"])
def test_the_polish_succeeds_without_dense_pivoting(name, monkeypatch):
    monkeypatch.setattr(polish.PolishedSolver, "_can_pivot", False)
    np.testing.assert_allclose(draws("osqp", name), draws("active_set", name), atol=1e-3 * SD)


def test_costly_factorisations_give_one_warning_with_the_way_out(monkeypatch):
    monkeypatch.setattr(polish, "_SLOW_FACTORISATION", 1e6)
    with pytest.warns(UserWarning, match="480 rows on 256 unknowns.*coarser grid") as caught:
        draws("osqp", "ramp")
    assert len(caught) == 1
