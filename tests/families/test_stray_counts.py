"""Counts whose mean is near 0: on dark rays, and in the far tail of a decay or of a blur."""

import cvxpy as cp
import numpy as np
import pymc as pm
import pytest
from scipy.sparse.linalg import aslinearoperator

import pymc_projected as pmp
from pymc_projected.gibbs.randomness import normals
from tests.models import run


def decay(end):
    A = np.exp(-np.linspace(0, end, 200)[:, None] / [0.25, 0.5, 1.0])
    counts = np.random.default_rng(0).poisson(A @ [100, 0, 200.0])
    counts[[-1, -30, -70]] += 1
    return A, counts


def blur():
    A = np.exp(-(((np.arange(100)[:, None] - np.arange(40, 60)) / 2) ** 2) / 2)
    counts = np.random.default_rng(0).poisson(A @ (20.0 * (np.arange(20) % 7 == 3)))
    counts[[2, 25, 90]] += 1
    return A, counts


def build(A, counts, **prior):
    with pm.Model() as model:
        prior = {"tau": 1e-4, "shape": A.shape[1]} | prior
        x = pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), **prior)
        pm.Poisson("counts", pmp.forward(A, x), observed=counts)
    return model


def minimiser(A, y, penalty):
    """Scaling a row inside the logarithm only adds a constant, and spares Clarabel its size."""
    x = cp.Variable(A.shape[1], nonneg=True)
    seen = (y > 1e-7) & A.any(axis=1)
    rows = A[seen] / A[seen].max(axis=1, keepdims=True)
    cost = A.sum(axis=0) @ x - y[seen] @ cp.log(rows @ x) + penalty(x)
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    return x.value


@pytest.mark.parametrize("solver", ["active_set", "coordinate", "fista"])
@pytest.mark.parametrize("data", [decay(10), decay(30), decay(200), blur()])
def test_stray_counts_give_the_exact_draws(data, solver):
    A, counts = data
    model = build(aslinearoperator(A) if solver == "fista" else A, counts)
    draws = run(model, 16, solver=solver)
    sampler = pmp.PolyhedralConeGibbs(model=model, solver=solver).sampler
    family = sampler.blocks[0].initialiser.fitted_objective().terms[0].family
    noise = normals((0, 0), sum(A.shape))
    spread = np.sqrt(draws["x"].var(axis=0).sum())
    assert draws["converged"].all()
    for index in (0, 7, 15):
        y = family.variates(noise.generator(index))[0]
        target = noise(index)[len(A) :]
        exact = minimiser(A, y, lambda x, target=target: cp.sum_squares(0.01 * x - target) / 2)
        assert np.linalg.norm(draws["x"][index] - exact) < 0.01 * spread


@pytest.mark.parametrize("solver", ["active_set", "coordinate", "fista"])
@pytest.mark.parametrize("prior", [{"balanced": True}, {"penalty": pmp.L1(0.1)}])
def test_stray_counts_converge_with_a_pull_or_a_penalty(prior, solver):
    assert run(build(*decay(30), **prior), 16, solver=solver)["converged"].all()


def test_counts_on_a_row_whose_curvature_would_overflow_are_refused():
    with pytest.raises(pmp.ModelError, match=r"Entry 170 of 'counts'.*Add a background"):
        pmp.PolyhedralConeGibbs(model=build(*decay(400)))


def test_total_variation_without_a_background_gives_the_exact_draws():
    truth = np.zeros((24, 24))
    truth[6:18, 7:17] = 1
    truth[9:12, 9:13] = 4
    A = pmp.parallel_beam(24, angles=np.arange(0, 180, 6), rays=34)
    counts = np.random.default_rng(0).poisson(A @ truth.ravel())
    model = build(A, counts, tau=0, penalty=pmp.TotalVariation(2.0), shape=truth.shape)
    draws = run(model, 16, solver="fista")
    family = (
        pmp.PolyhedralConeGibbs(model=model, solver="fista")
        .sampler.blocks[0]
        .initialiser.fitted_objective()
        .terms[0]
        .family
    )
    noise = normals((0, 0), len(counts))
    D = pmp.difference(truth.shape)
    spread = np.sqrt(draws["x"].var(axis=0).sum())
    assert draws["converged"].all()
    slowest = int(draws["solver_error"].argmax())
    y = family.variates(noise.generator(slowest))[0]
    exact = minimiser(A.toarray(), y, lambda x: 2 * cp.norm1(D @ x))
    assert np.linalg.norm(draws["x"][slowest].ravel() - exact) < 0.01 * spread
