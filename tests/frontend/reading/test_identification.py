"""Equalities can identify a model, and a datum of weight 0 says nothing."""

import numpy as np
import pymc as pm
import pytest
from scipy.linalg import null_space

import pymc_projected as pmp

D = np.diff(np.eye(4), axis=0)
Y = np.array([0.3, -0.1, 0.2])
ONES, FIRST, FREE = np.ones((1, 4)), np.eye(4)[:1], [np.inf] * 3


def draw(count, **options):
    step = pmp.PolyhedralConeGibbs(rng=0, **options)
    point, rows = pm.modelcontext(None).initial_point(), []
    for _ in range(count):
        point, (stats,) = step.step(point)
        assert stats["converged"]
        rows.append(point)
    return {name: np.array([row[name] for row in rows]) for name in point}


def assert_moments(draws, mean, variance):
    """Within 4.5 standard errors, for independent and nearly Gaussian draws."""
    count = len(draws)
    assert (abs(draws.mean(0) - mean) <= 4.5 * np.sqrt(variance / count) + 1e-9).all()
    assert (abs(draws.var(0) - variance) <= 4.5 * variance * np.sqrt(2 / count) + 1e-9).all()


PIN = pmp.Box([2.0, *np.negative(FREE)], [2.0, *FREE])
SUM = pmp.Polyhedron(None, None, A_eq=ONES, b_eq=[2.0])


@pytest.mark.parametrize(
    ("constraint", "row", "solver"),
    [
        *((PIN, FIRST, solver) for solver in ("auto", "coordinate", "fista")),
        *((SUM, ONES, solver) for solver in ("auto", "osqp", "cvxpy")),
        (pmp.Polyhedron(np.vstack([ONES, -3 * ONES]), [2.0, -6.0]), ONES, "auto"),
        (pmp.Simplex(2.0), ONES, "auto"),
    ],
)
def test_an_equality_identifies_the_level(constraint, row, solver):
    with pm.Model():
        x = pmp.ProjectedGaussian("x", L=D, constraint=constraint)
        pm.Normal("y", D @ x, 0.05, observed=Y)
        draws = draw(400, solver=solver)["x"]
    # The Gaussian on the plane. The simplex's bounds are over 5 standard deviations away.
    N, origin = null_space(row), 2 * row[0] / row.sum()
    cov = N @ np.linalg.inv(401 * N.T @ D.T @ D @ N) @ N.T
    assert_moments(draws, origin + cov @ D.T @ (400 * Y - 401 * D @ origin), cov.diagonal())


@pytest.mark.filterwarnings("ignore::pymc_projected.PriorScaleWarning")
def test_an_equality_adds_nothing_to_a_precision():
    """With x[0] pinned, the differences are free, and lam's marginal is one integral."""
    with pm.Model():
        x = pmp.ProjectedGaussian("x", L=D, tau=25, constraint=PIN)
        pm.Normal("y", D @ x, tau=pm.Gamma("lam", 2, 1), observed=Y)
        lam = np.exp(draw(2000)["lam_log__"])
    grid = np.linspace(1e-3, 40, 20_000)
    variance = 1 / grid + 1 / 25
    density = grid * np.exp(-grid - Y @ Y / variance / 2) * variance**-1.5
    batches = lam.reshape(40, -1).mean(1)
    assert abs(lam.mean() - grid @ density / density.sum()) < 4.5 * batches.std() / np.sqrt(40)


@pytest.mark.parametrize(
    "constraint",
    [
        pmp.Box(0, 1),
        pmp.Box(0, 1e-12) & pmp.Increasing(),
        pmp.Polyhedron(np.vstack([ONES, -ONES]), [1e-12, 0]),
        pmp.Polyhedron(None, None, A_eq=D[:1], b_eq=[0.0]),
        pmp.Increasing() & pmp.Decreasing(),
    ],
)
def test_a_set_that_leaves_the_level_any_room_does_not_identify_it(constraint):
    with pm.Model(), pytest.raises(pmp.ModelError, match="'x' is improper"):
        pm.Normal("y", D @ pmp.ProjectedGaussian("x", L=D, constraint=constraint), observed=Y)
        pmp.PolyhedralConeGibbs()


def test_a_pin_identifies_an_additive_monotone_model():
    rng = np.random.default_rng(0)
    a, c = rng.integers(0, 4, (2, 200))
    y = np.sqrt(a) + 0.3 * c + 0.02 * rng.normal(size=200)
    with pm.Model():
        f = pmp.ProjectedGaussian("f", L=D, constraint=pmp.Increasing())
        g = pmp.ProjectedGaussian("g", L=D, constraint=pmp.Increasing() & PIN)
        pm.Normal("y", f[a] + g[c], 0.02, observed=y)
        draws = draw(300)["g"]
    # No inequality is near, so this is a regression on all but g[0].
    X, L = np.hstack([np.eye(4)[a], np.eye(4)[c]]) / 0.02, np.kron(np.eye(2), D)
    M, target = np.vstack([X, L]), np.r_[y / 0.02, np.zeros(6)]
    M, target = np.delete(M, 4, axis=1), target - 2 * M[:, 4]
    cov = np.linalg.inv(M.T @ M)
    assert (draws[:, 0] == 2).all()
    assert_moments(draws[:, 1:], (cov @ M.T @ target)[4:], cov.diagonal()[4:])


W, DATA = np.array([0, 1, 2, 0, 1, 1.0]), np.array([90, 1.0, 1.2, -70, 0.7, 1.1])


def weighted(noise, data=DATA):
    x = pmp.ProjectedGaussian("x", sigma=1e-9, mu=1.0, constraint=pmp.Nonnegative(), shape=1)
    pm.Normal("y", x * np.ones(6), observed=data, **noise(pm.Gamma("lam", 2, 0.01)))


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize(
    "noise",
    [
        lambda lam: {"tau": lam * W},
        lambda lam: {"tau": lam * pm.Data("w", W)},
        lambda lam: {"sigma": np.array([np.inf, 1, 0.5**0.5, np.inf, 1, 1]) / lam**0.5},
    ],
)
def test_a_datum_of_weight_zero_does_not_count_in_the_precision(noise, missing):
    data = np.r_[DATA[:5], np.nan] if missing else DATA
    with pm.Model():
        weighted(noise, data)
        lam = np.exp(draw(1500)["lam_log__"])
    shape, rate = 2 + (4 - missing) / 2, 0.01 + np.nansum(W * (data - 1) ** 2) / 2
    assert abs(lam.mean() - shape / rate) < 4.5 * np.sqrt(shape / len(lam)) / rate


def test_pm_sample_follows_weights_that_become_zero():
    with pm.Model():
        x = pmp.ProjectedGaussian("x", constraint=pmp.Unconstrained(), shape=2)
        pm.Normal("y", x, tau=pm.Data("w", [3.0, 3.0]), observed=[4.0, 8.0])
        step = pmp.PolyhedralConeGibbs()
        for w in np.array([[0, 3.0], [3.0, 0], [0, 0]]):
            pm.set_data({"w": w})
            idata = pm.sample(500, tune=0, chains=1, step=step, progressbar=False, random_seed=0)
            assert_moments(idata.posterior["x"].values[0], w * [4, 8] / (1 + w), 1 / (1 + w))


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
@pytest.mark.parametrize(
    ("noise", "data", "message"),
    [
        (lambda lam: {"tau": lam * np.r_[np.nan, W[1:]]}, DATA, "positive scale"),
        (lambda lam: {"tau": lam * -W}, DATA, "positive scale"),
        (lambda lam: {"tau": lam * W}, np.r_[np.nan, DATA[1:]], "cannot be imputed"),
        (lambda lam: {"tau": pm.HalfNormal("t") * lam * W}, DATA, "weight 0.*Leave those rows"),
    ],
)
def test_weights_that_cannot_be_dropped_are_refused(noise, data, message):
    with pm.Model(), pytest.raises(pmp.ModelError, match=message):
        weighted(noise, data)
        pmp.PolyhedralConeGibbs()
