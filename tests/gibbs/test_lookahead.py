"""The solvers that keep 16 draws in flight: the same chain, and an honest error."""

import logging
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import pymc_projected as pmp
from pymc_projected.gibbs.batch import Batch
from pymc_projected.gibbs.chain import Chain, ChainState
from pymc_projected.gibbs.minimise.choose import MinimiserCache, make_minimiser
from pymc_projected.gibbs.randomness import normals
from pymc_projected.solvers.base import Problem
from pymc_projected.solvers.choose import Options
from pymc_projected.solvers.first_order import sweeps
from pymc_projected.solvers.first_order.coordinate import CoordinateSolver
from pymc_projected.solvers.first_order.panels import WIDTH, build_panels
from pymc_projected.solvers.first_order.spectrum import extremes
from tests.models import hierarchical, run

PIPELINED = ["coordinate", "fista"]


def phantom(A, noise, n=24):
    truth = pmp.problems.tomography(n).truth.ravel()
    b = A @ truth + noise * np.random.default_rng(0).standard_normal(A.shape[0])
    return A, b, pmp.difference((n, n), boundary="zero")


PROBLEMS = {
    "ct": phantom(pmp.parallel_beam(24, np.arange(0, 180, 4), 34), 0.2),
    "limited angle": phantom(pmp.parallel_beam(24, np.linspace(0, 60, 30), 34), 0.02),
    "blur": phantom(pmp.gaussian_blur((24, 24), 1.5), 0.002),
}


def sampler(model, **options):
    step = pmp.PolyhedralConeGibbs(model=model, **options)
    step.sampler.start((0,))
    return step.sampler.blocks[0]


def spread(x):
    return np.sqrt(np.var(x, axis=0).sum())


@pytest.mark.parametrize("solver", PIPELINED)
@pytest.mark.parametrize("moving", [False, True])
def test_the_pipelined_chain_is_the_sequential_one(solver, moving):
    block = sampler(hierarchical(*PROBLEMS["ct"], pmp.Box(0, np.inf)))
    posterior, rng = block.numbers.objective, np.random.default_rng(0)
    posteriors = [posterior] * 40
    if moving:  # as when another step changes an intercept and a noise scale
        data, prior = posterior.terms
        posteriors = []
        for _ in range(40):
            shift = rng.normal(0, 0.1)
            terms = [
                replace(
                    term, predictor=term.predictor._replace(offset=term.predictor.offset + shift)
                )
                for term in (replace(data, factor=rng.uniform(0.5, 2)), prior)
            ]
            posteriors.append(replace(posterior, terms=tuple(terms)))
    chains = []
    for name in (solver, "active_set"):
        chain = Chain(MinimiserCache.of(Options(name, 1e-4)), ChainState((0,), block.chain.x))
        chains.append(np.array([chain.advance(each).x for each in posteriors]))
    # A component that crosses 0 changes δ's shape, which passes a little error down the chain.
    errors = np.linalg.norm(chains[0] - chains[1], axis=1) / spread(chains[1])
    assert np.median(errors) < 1e-4
    assert errors.max() < 0.01


def true_and_reported_errors(block, draws=48):
    posterior, chain = block.numbers.objective, block.chain
    exact, noise = (
        make_minimiser(posterior.problem, Options("active_set")),
        normals(chain.key, len(posterior.targets)),
    )
    rows = []
    for index in range(draws):
        draw = block.advance()
        batch = Batch(posterior.targets, posterior.weights(draw.parameters), draws, noise)
        solution = batch.minimise(exact, index, chain.state)
        rows.append((solution.state.x, np.linalg.norm(draw.x - solution.state.x), draw.error))
    x, distances, reported = map(np.array, zip(*rows, strict=True))
    return distances / spread(x), reported


@pytest.mark.parametrize("solver", PIPELINED)
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("max_iter", [None, 30])
def test_the_reported_error_is_honest(name, solver, max_iter):
    true, reported = true_and_reported_errors(
        sampler(hierarchical(*PROBLEMS[name]), solver=solver, max_iter=max_iter)
    )
    assert (true <= 3 * reported).all()
    assert max_iter or true.max() <= 0.01


@pytest.mark.parametrize("solver", PIPELINED)
@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize(("overlap", "evidence"), [(0.1, -2), (0.03, -2), (0.01, 2)])
def test_two_nearly_opposite_columns_are_solved_also_if_rarely_free(
    solver, first, overlap, evidence
):
    B = sp.eye_array(98) + 0.3 * sp.eye_array(98, k=1)
    pair = np.array([[1, -1], [overlap, overlap]]), [0, evidence]
    bulk = B, B @ np.random.default_rng(0).normal(0, 3, 98).clip(0)
    blocks, data = zip(*([pair, bulk] if first else [bulk, pair]), strict=True)
    with pm.Model() as model:
        x = pmp.ProjectedGaussian("x", tau=1e-6, constraint=pmp.Nonnegative(), shape=100)
        pm.Normal("b", pmp.forward(sp.block_diag(blocks), x), observed=np.concatenate(data))
    found, exact = (run(model, 600, solver=name)["x"] for name in (solver, "active_set"))
    assert np.linalg.norm(found - exact, axis=1).max() < 0.02 * spread(exact)


def test_one_small_eigenvalue_is_found_in_any_direction():
    bulk, missed = np.linspace(0.2, 2, 300), 0
    for mode in np.random.default_rng(1).standard_normal((1000, 300)):
        mirror = mode / np.linalg.norm(mode) - np.eye(1, 300)[0]

        def reflect(v, mirror=mirror):
            return v - 2 * mirror * (mirror @ v) / (mirror @ mirror)

        low = extremes(lambda v: reflect(np.r_[1e-3, bulk[1:]] * reflect(v)), 300)[0]
        missed += low > 2e-3
    assert missed <= 1


@pytest.mark.parametrize("solver", ["auto", *PIPELINED])
def test_the_reported_error_is_honest_on_an_impedance_spectrum(measured, solver):
    frequency, real, imaginary = np.loadtxt(measured / "impedance/battery.csv", delimiter=",").T
    omega, Z = 2 * np.pi * frequency[:, None], real + 1j * imaginary
    A = (
        np.hstack([omega**0, 1j * omega, 0.23 / (1 + 1j * omega * np.logspace(-6, 3, 91))])
        / abs(Z)[:, None]
    )
    b = np.r_[real, imaginary] / np.tile(abs(Z), 2)
    model = hierarchical(np.vstack([A.real, A.imag]), b, np.eye(93), beta=1e-9)
    true, reported = true_and_reported_errors(sampler(model, solver=solver))
    assert (true <= 3 * reported + 1e-8).all()
    assert solver != "auto" or true.max() <= 0.01


@pytest.mark.parametrize("solver", PIPELINED)
def test_a_component_in_large_units_does_not_hide_the_error_of_the_rest(solver):
    A, b, L = PROBLEMS["blur"]
    with pm.Model() as model:
        x = pmp.ProjectedGaussian("x", tau=10, L=L, constraint=pmp.Nonnegative())
        c = pmp.ProjectedGaussian("c", sigma=1e6, constraint=pmp.Unconstrained(), shape=1)
        pm.Normal("b", pmp.forward(A, x) + 1e-6 * (-1) ** np.arange(576) * c, tau=1e4, observed=b)
    found, exact = (run(model, 20, solver=name)["x"] for name in (solver, "active_set"))
    assert np.linalg.norm(found - exact, axis=1).max() < 0.01 * spread(exact)


def test_the_rounding_of_a_float32_operator_is_reported():
    G = pmp.gaussian_blur(450, 3).toarray().astype("f4")
    rough = LinearOperator(G.shape, lambda v: G @ v.astype("f4"), lambda v: G.T @ v.astype("f4"))
    b, chains = G @ np.linspace(1000, 1001, 450), []
    for A, solver in ((rough, "fista"), (G, "active_set")):
        with pm.Model():
            x = pmp.ProjectedGaussian(
                "x", tau=1e3, L=pmp.difference(450), constraint=pmp.Nonnegative()
            )
            pm.Normal("b", pmp.forward(A, x), 0.01, observed=b)
            chains.append(run(draws=8, solver=solver, max_iter=500))
    true = np.linalg.norm(chains[0]["x"] - chains[1]["x"], axis=1) / spread(chains[1]["x"])
    assert (true < 3 * chains[0]["solver_error"]).all()


def test_auto_leaves_a_method_that_is_slow(caplog):
    A, b, L = phantom(pmp.gaussian_blur((24, 24), 2), 1e-5)
    with pm.Model() as model, caplog.at_level(logging.INFO, "pymc.projected"):
        x = pmp.ProjectedGaussian("x", L=L, constraint=pmp.Nonnegative())
        pm.Normal("b", pmp.forward(A, x), sigma=1e-5, observed=b)
        true, reported = true_and_reported_errors(sampler(model), 8)
    assert "'coordinate' is slow here; changing to 'active_set'" in caplog.text
    assert max(true.max(), reported.max()) <= 0.01


def test_float32_gives_way_to_float64():
    block = sampler(hierarchical(*PROBLEMS["ct"]), solver="coordinate", tol=1e-9)
    true, _ = true_and_reported_errors(block, 20)
    assert (
        block.minimisers.get(block.numbers.objective.problem).solver._residual.dtype == np.float64
    )
    assert true.max() < 3e-9


def test_a_tolerance_of_0_gives_the_papers_recipe():
    A, b, L = PROBLEMS["limited angle"]
    block = sampler(hierarchical(A, b, L), solver="fista", tol=0, max_iter=100)
    noise, norms = (
        normals(block.chain.key, len(b) + L.shape[0]),
        [np.linalg.norm(M.toarray(), 2) ** 2 for M in (A, L)],
    )
    for index in range(3):
        x = y = block.chain.x
        draw, t = block.advance(), 1.0
        M = sp.vstack(
            [
                np.sqrt(weight) * matrix
                for weight, matrix in zip(draw.parameters, (A, L), strict=True)
            ]
        )
        side = noise(index) + np.r_[np.sqrt(draw.parameters[0]) * b, np.zeros(L.shape[0])]
        for _ in range(100):
            new = np.maximum(y - 0.99 / np.dot(draw.parameters, norms) * (M.T @ (M @ y - side)), 0)
            last, t = t, (1 + np.sqrt(1 + 4 * t * t)) / 2
            x, y = new, new + (last - 1) / t * (new - x)
        np.testing.assert_allclose(draw.x, x, atol=1e-5)
        assert draw.iterations == 100


def test_a_large_operator_is_used_in_blocks_and_never_formed():
    A, widths = pmp.gaussian_blur((64, 64), 0.7), []

    def product(x):
        widths.append(x.size // 64**2)
        return A @ x

    operator = LinearOperator(A.shape, product, product, product, float, product)
    chain = run(hierarchical(operator, *phantom(A, 0.05, 64)[1:]), 20)
    assert chain["converged"].all()
    assert max(widths) == 16


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_sweep_is_projected_gauss_seidel_on_each_panel(dtype):
    rng, region = np.random.default_rng(0), pmp.Unconstrained()._region((16,))
    matrices = tuple(sp.random_array((m, 16), density=0.4, format="csr", rng=rng) for m in (20, 9))
    panels, layout = build_panels(
        Problem(matrices, region, ((16,),)), np.ones(2), np.ones(16), dtype
    )
    M = sp.vstack(matrices).toarray()[layout.rows][:, layout.columns]
    weights, strengths, order = (
        rng.uniform(1, 2, (2, 16)),
        rng.uniform(0, 1, (1, 16)),
        rng.permutation(4),
    )
    x, residual = np.zeros((16, 16)), rng.standard_normal((29, 16))
    arrays = [
        a.astype(dtype)
        for a in (weights, strengths, np.tile([-0.2, 0.5, 0, 1], (16, 1)), x, residual)
    ]
    sweeps.sweep(
        panels, order, 1.0, *arrays, arrays[3][:0], arrays[3][:0], sweeps.Bends.empty(panels, 0, 0)
    )
    row_weights = np.repeat(weights, [20, 9], axis=0)
    for j in (order[:, None] * WIDTH + [0, 1, 2, 3, 2, 1, 0]).ravel():
        curvature = M[:, j] ** 2 @ row_weights
        new = x[j] - M[:, j] @ (row_weights * residual) / curvature
        new = np.clip(np.sign(new) * np.maximum(abs(new) - strengths[0] / curvature, 0), -0.2, 0.5)
        residual += np.outer(M[:, j], new - x[j])
        x[j] = new
    np.testing.assert_allclose(arrays[3], x, atol=1e-5)
    np.testing.assert_allclose(arrays[4], residual, atol=1e-5)


def test_the_kernels_are_correct_without_avx512_and_are_cached(tmp_path):
    test = f"{__file__}::test_a_sweep_is_projected_gauss_seidel_on_each_panel[float32]"
    cpu = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-m", "pytest", "-q", test], env=os.environ | cpu, check=True)
    assert list(tmp_path.rglob("sweeps.sweep-*.nbc"))


def test_many_projections_share_the_lanes(monkeypatch):
    A, _, L = PROBLEMS["ct"]
    points, precision = np.random.default_rng(0).standard_normal((64, 576)), (A.T @ A + 9 * L.T @ L)
    counts, iterate = [], CoordinateSolver.iterate
    monkeypatch.setattr(CoordinateSolver, "iterate", lambda self: counts.append(1) or iterate(self))
    pmp.project(points[0], pmp.Nonnegative(), precision, solver="coordinate")
    alone, found = (
        sum(counts),
        pmp.project(points, pmp.Nonnegative(), precision, solver="coordinate"),
    )
    assert sum(counts) < 8 * alone
    np.testing.assert_allclose(
        found, pmp.project(points, pmp.Nonnegative(), precision, solver="active_set"), atol=1e-7
    )
