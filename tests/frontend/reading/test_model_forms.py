"""One model, written in many ways, gives one posterior."""

import numpy as np
import pandas as pd
import pylops
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
import xarray as xr
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import pymc_projected as pmp
from pymc_projected.gibbs import propriety
from pymc_projected.gibbs.injectivity import Rank
from pymc_projected.solvers.choose import Options
from tests.models import hierarchical, run, sample, small_problem
from tests.reference import assert_mean, assert_same_mean

A, B, L = small_problem()
A = A.round(0) + np.eye(14, 6)
B = (A @ [0, 0, 1, 3, 5, 8] + np.random.default_rng(0).standard_normal(14)).round()
W = np.linspace(0.5, 3, 14)
ROOT = np.linalg.cholesky(0.6 ** abs(np.subtract.outer(range(14), range(14))))
COV = ROOT @ ROOT.T


def build(likelihood=None, lam=None, delta=None, **prior):
    with pm.Model() as model:
        lam = lam() if lam else pm.Gamma("lam", 1, 0.5)
        prior |= delta() if delta else {"tau": pm.Gamma("delta", 1, 0.5)}
        x = pmp.ProjectedGaussian("x", **{"L": L, "constraint": pmp.Nonnegative()} | prior)
        (likelihood or mean(lambda x: A @ x))(x, lam)
    return model


def mean(function, data=B):
    return lambda x, lam: pm.Normal("b", function(x), tau=lam, observed=data)


@pytest.fixture(scope="module")
def expected():
    return run(build(), 4000)


def in_two(x, lam):
    pm.Normal("first", A[:5] @ x, tau=lam, observed=B[:5])
    pm.Normal("second", 2 * A[5:] @ x, tau=lam / 4, observed=2 * B[5:])


def correlated(**noise):
    ((name, scale),) = noise.items()
    return lambda x, lam: pm.MvNormal("b", ROOT @ A @ x, **{name: scale(lam)}, observed=ROOT @ B)


SAME_CHAIN = {
    "x @ A.T": mean(lambda x: x @ A.T),
    "pm.math.dot": mean(lambda x: pm.math.dot(A, x)),
    "sparse dot": mean(
        lambda x: pytensor.sparse.dot(pytensor.sparse.as_sparse(sp.csr_matrix(A)), x)
    ),
    "structured dot": mean(
        lambda x: pytensor.sparse.structured_dot(sp.csc_matrix(A), x[:, None])[:, 0]
    ),
    "einsum": mean(lambda x: pt.einsum("ij,j->i", A, x)),
    "sum of products": mean(lambda x: (A * x).sum(axis=1)),
    "indexing": mean(lambda x: A[:, [5, 0, 1, 2, 3, 4]] @ x[[5, 0, 1, 2, 3, 4]]),
    "slices": mean(lambda x: A[:, :2] @ x[:2] + A[:, :1:-1] @ x[:1:-1]),
    "reshapes": mean(
        lambda x: (A @ x.reshape((2, 3)).T.T.ravel()).reshape((7, 2)), B.reshape(7, 2)
    ),
    "cumsum": mean(lambda x: pt.cumsum(np.diff(A, axis=0, prepend=0) @ x)),
    "scaling and offsets": mean(lambda x: (3 * (A @ (x + 1)) - 2) / 3 + 2 / 3 - A.sum(axis=1)),
    "deterministic": mean(lambda x: pm.Deterministic("m", A @ pm.Deterministic("y", x))),
    "solve": mean(lambda x: pt.linalg.solve(ROOT, ROOT @ A @ x)),
    "shape of x": mean(lambda x: A @ (x + pt.zeros_like(x)) * x.shape[0] / 6),
    "data matrix": mean(lambda x: pm.Data("A", A) @ x),
    "operator": mean(lambda x: pmp.forward(aslinearoperator(A), x)),
    "flat-only operator": mean(
        lambda x: pmp.forward(
            LinearOperator(
                A.shape, lambda v: (A * v).sum(1), lambda v: (A.T * v).sum(1), dtype=float
            ),
            x,
        )
    ),
    "pylops": mean(lambda x: pmp.forward(pylops.MatrixMult(A), x)),
    "sigma": lambda x, lam: pm.Normal("b", A @ x, sigma=1 / pt.sqrt(lam), observed=B),
    "weighted sigma": lambda x, lam: pm.Normal(
        "b", W * (A @ x), sigma=W * lam**-0.5, observed=W * B
    ),
    "weighted tau": lambda x, lam: pm.Normal("b", W * (A @ x), tau=lam / W**2, observed=W * B),
    "two likelihoods": in_two,
    "cov": correlated(cov=lambda lam: COV / lam),
    "tau": correlated(tau=lambda lam: lam * np.linalg.inv(COV)),
    "chol": correlated(chol=lambda lam: ROOT / pt.sqrt(lam)),
    "diagonal cov": lambda x, lam: pm.MvNormal(
        "b", W * (A @ x), cov=pt.diag(W**2 / lam), observed=W * B
    ),
    "masked": mean(lambda x: np.vstack([A, A[:2]]) @ x, np.ma.masked_equal([*B, 99, 99], 99)),
    "nan": mean(lambda x: np.vstack([A[:1], A]) @ x, np.r_[np.nan, B]),
    "series": mean(lambda x: A @ x, pd.Series(B)),
    "integer data": mean(lambda x: A @ x, B.astype(int).tolist()),
}
ARRAYS = [
    A.tolist(),
    A.astype(int),
    A.astype("f4"),
    np.asfortranarray(A),
    pd.DataFrame(A),
    xr.DataArray(A),
]
ARRAYS += [
    kind(A).asformat(f)
    for kind in (sp.coo_array, sp.coo_matrix)
    for f in ("bsr", "coo", "csc", "dia", "dok", "lil")
]


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("way", SAME_CHAIN)
def test_each_way_of_writing_the_likelihood_gives_the_same_chain(expected, way):
    chain = run(build(SAME_CHAIN[way]), 30)
    for key in ("x", "lam", "delta"):
        np.testing.assert_allclose(chain[key], expected[key][:30], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("matrix", ARRAYS, ids=lambda matrix: type(matrix).__name__)
def test_each_kind_of_array_gives_the_same_chain(expected, matrix):
    chain = run(build(mean(lambda x: pmp.forward(matrix, x)), mu=pd.Series(np.zeros(6, int))), 10)
    np.testing.assert_allclose(chain["x"], expected["x"][:10], atol=1e-9)


HYPERPRIORS = {
    "mean and sd": (lambda name: pm.Gamma(name, mu=2, sigma=2), lambda g: g),
    "exponential": (lambda name: pm.Exponential(name, 0.5), lambda g: g),
    "times a constant": (lambda name: pm.Gamma(name, 1, 5), lambda g: 10 * g),
    "variance": (lambda name: pm.InverseGamma(name, 1, 0.5), lambda g: 1 / g),
    "scaled variance": (lambda name: pm.InverseGamma(name, 1, 2), lambda g: pt.sqrt(g / 4) ** -2),
    "length one": (lambda name: pm.Gamma(name, 1, 0.5, shape=1), lambda g: g),
    "no transform": (lambda name: pm.Gamma(name, 1, 0.5, default_transform=None), lambda g: g),
}


@pytest.mark.parametrize("way", HYPERPRIORS)
def test_each_conjugate_hyperprior_gives_the_same_chain(expected, way):
    declare, precision = HYPERPRIORS[way]
    model = build(
        lam=lambda: precision(declare("lam")),
        delta=lambda: {"sigma": precision(declare("delta")) ** -0.5},
    )
    chain = run(model, 30)
    np.testing.assert_allclose(chain["x"], expected["x"][:30], rtol=1e-5, atol=1e-6)
    values = precision(pt.as_tensor(chain["lam"].ravel())).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(values, expected["lam"][:30], rtol=1e-5)


@pytest.mark.slow
def test_nuts_on_logp_agrees_with_the_conjugate_step(expected):
    with build() as model:
        posterior = sample(
            draws=2000, tune=300, step=pmp.PolyhedralConeGibbs([model["x"]])
        ).posterior
    for key in ("x", "lam", "delta"):
        assert_same_mean(posterior[key].values[0], expected[key])


@pytest.mark.parametrize(
    "lam",
    [
        lambda: pm.Gamma("lam", 2, 1) + 1,
        lambda: pm.Gamma("lam", 2, 1) + pm.Data("floor", 0.0),
        lambda: pm.Gamma("lam", 2, 1) ** pm.Data("power", 1.0),
        lambda: (g := pm.Gamma("lam", 2, 1), pm.Censored("c", pm.Normal.dist(g), 0, 9, observed=1))[
            0
        ],
        lambda: (g := pm.Gamma("lam", 2, 1), pm.Normal("other", g, observed=1.0))[0],
        lambda: (g := pm.Gamma("lam", 2, 1), pm.Potential("other", -(g**2)))[0],
        lambda: (g := pm.Gamma("lam", 2, 1)) * pt.exp(-g),
    ],
)
def test_a_variable_that_does_more_than_weight_a_term_is_left_to_pymc(lam):
    assert [var.name for var in pmp.PolyhedralConeGibbs(model=build(lam=lam)).vars] == [
        "delta_log__",
        "x",
    ]


def slow(*solvers):
    return [pytest.param(solver, marks=pytest.mark.slow) for solver in solvers]


@pytest.mark.parametrize("solver", ["active_set", *slow("coordinate", "fista")])
def test_an_unknown_intercept_has_the_closed_form_posterior(solver):
    with pm.Model():
        x = pmp.ProjectedGaussian("x", constraint=pmp.Unconstrained(), shape=6)
        intercept = pm.Normal("intercept")
        pm.Normal("b", A @ x + intercept, observed=B + 2)
        step = [pmp.PolyhedralConeGibbs(solver=solver), pm.Slice([intercept])]
        posterior = sample(draws=1500, step=step).posterior
    design = np.column_stack([A, np.ones(14)])
    cov = np.linalg.inv(design.T @ design + np.eye(7))
    centred = np.column_stack([posterior["x"][0], posterior["intercept"][0]]) - cov @ design.T @ (
        B + 2
    )
    assert_mean(centred, 0)
    assert_mean(centred**2, np.diag(cov))


@pytest.mark.slow
def test_an_unknown_blur_width_has_the_posterior_found_by_quadrature():
    from scipy.stats import multivariate_normal

    gaps = np.subtract.outer(np.linspace(0, 3, 14), np.arange(4)) ** 2
    data = np.exp(-gaps / 0.8) @ [1, -1, 2, 0.5] + 0.3 * np.random.default_rng(0).standard_normal(
        14
    )
    with pm.Model():
        x = pmp.ProjectedGaussian("x", constraint=pmp.Unconstrained(), shape=4)
        width = pm.Uniform("width", 0.2, 2)
        pm.Normal("b", pt.exp(-gaps / width) @ x, 0.3, observed=data)
        draws = sample(draws=1500, step=[pmp.PolyhedralConeGibbs(), pm.Slice([width])]).posterior[
            "width"
        ]
    grid = np.linspace(0.2, 2, 200)
    blurs = [np.exp(-gaps / value) for value in grid]
    density = [multivariate_normal(cov=K @ K.T + 0.09 * np.eye(14)).pdf(data) for K in blurs]
    assert_mean(draws.values[0], np.average(grid, weights=density))


def test_integer_parameters_are_read_as_real_numbers():
    def chain(number):
        with pm.Model():
            delta = pm.Gamma("delta", number(5), number(5))
            x = pmp.ProjectedGaussian("x", number(0), tau=delta, L=L, constraint=pmp.Nonnegative())
            pm.Normal("b", A @ x / number(2), sigma=number(3), observed=B)
            return run(draws=10)["x"]

    np.testing.assert_allclose(chain(int), chain(float), atol=1e-5)


def test_a_likelihood_that_pymc_lists_twice_counts_once(expected):
    model = build()
    model.observed_RVs.append(model["b"])
    np.testing.assert_allclose(run(model, 5)["x"], expected["x"][:5])


def test_a_tall_dense_matrix_is_reduced_without_changing_the_posterior():
    from tests.reference import gibbs

    tall, data, _ = small_problem(m=200)
    chain, expected = run(hierarchical(tall, data, L), 3000), gibbs(tall, data, L, 3000)
    for key in ("x", "lam", "delta", "face_dim"):
        assert_same_mean(chain[key], expected[key])
    assert_same_mean(
        (chain["x"] - expected["x"].mean(0)) ** 2, (expected["x"] - expected["x"].mean(0)) ** 2
    )


@pytest.mark.parametrize("mu", [np.arange(6.0), np.arange(3.0)])
def test_an_images_mean_may_be_flat_data_or_a_row_of_it(mu):
    def chain(wrap):
        with pm.Model():
            x = pmp.ProjectedGaussian("x", wrap(mu), constraint=pmp.Nonnegative(), shape=(2, 3))
            pm.Normal("b", pmp.forward(A, x), observed=B)
            return run(draws=5)["x"]

    np.testing.assert_allclose(chain(lambda v: pm.Data("mu", v)), chain(np.array))


def test_replicates_broadcast():
    data = np.stack([B, B + 1, B - 2])
    stacked = run(build(mean(lambda x: np.tile(A, (3, 1)) @ x, data.ravel())), 20)
    np.testing.assert_allclose(
        run(build(mean(lambda x: A @ x, data)), 20)["x"], stacked["x"], atol=1e-9
    )
    rows = run(build(lambda x, lam: pm.MvNormal("b", A @ x, np.eye(14) / lam, observed=data)), 20)
    np.testing.assert_allclose(rows["x"], stacked["x"], atol=1e-9)


def test_separate_precisions_each_follow_their_own_data():
    def likelihood(x, lam):
        pm.Normal("b", A @ x, tau=lam, observed=B)
        pm.Normal("c", A[:8] @ x, tau=pm.Gamma("other", 3, 2), observed=B[:8] + 3)

    chain = run(build(likelihood), 3000)
    residuals = chain["x"][:-1] @ A.T - B
    assert_mean(chain["lam"][1:] * (0.5 + (residuals**2).sum(axis=1) / 2), 1 + 7)
    assert_mean(chain["other"][1:] * (2 + ((residuals[:, :8] - 3) ** 2).sum(axis=1) / 2), 3 + 4)


def test_with_no_likelihood_the_draws_are_the_priors():
    with pm.Model():
        x = pmp.ProjectedGaussian("x", 0.3, L=L, constraint=pmp.Nonnegative())
        chain = run(draws=3000)
    assert_same_mean(chain["x"], pm.draw(x, 3000, random_seed=1))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("cov", [None, COV])
def test_missing_data_are_imputed_from_their_conditional(cov):
    hidden = np.isin(np.arange(14), [2, 7, 8])
    with pm.Model():
        x = pmp.ProjectedGaussian("x", constraint=pmp.Unconstrained(), shape=6)
        data = np.where(hidden, np.nan, B)
        pm.Normal("b", A @ x, W, observed=data) if cov is None else pm.MvNormal(
            "b", A @ x, cov, observed=data
        )
        draws = sample(draws=3000).posterior["b"].values[0]
    joint = A @ A.T + (np.diag(W**2) if cov is None else cov)
    gain = np.linalg.solve(joint[~hidden][:, ~hidden], joint[~hidden][:, hidden]).T
    centred = draws[:, hidden] - gain @ B[~hidden]
    assert (draws[:, ~hidden] == B[~hidden]).all()
    assert_mean(centred, 0)
    assert_mean(centred**2, np.diag(joint[hidden][:, hidden] - gain @ joint[~hidden][:, hidden]))


def test_variables_that_share_a_likelihood_are_projected_jointly():
    with pm.Model():
        delta = pm.Gamma("delta", 1, 0.5)
        u = pmp.ProjectedGaussian("u", tau=delta, constraint=pmp.Increasing(), shape=4)
        v = pmp.ProjectedGaussian("v", tau=delta * np.array([1, 4]), constraint=pmp.Nonnegative())
        alone = pmp.ProjectedGaussian("alone", constraint=pmp.Simplex(), shape=3)
        pm.Normal("b", A @ pt.concatenate([u, v]), tau=pm.Gamma("lam", 1, 0.5), observed=B[::-1])
        pm.Normal("c", alone, observed=[0, 1, 0])
        split = run(draws=3000)
    cone = pmp.PolyhedralCone(sp.block_diag([-pmp.difference(4), -np.eye(2)]))
    whole = run(hierarchical(A, B[::-1], np.diag([1, 1, 1, 1, 1, 2]), cone, beta=0.5), 3000, seed=1)
    assert_same_mean(np.hstack([split["u"], split["v"]]), whole["x"])
    assert_same_mean(split["delta"], whole["delta"])
    assert_same_mean(split["face_dim"] - (split["alone"] > 0).sum(axis=1) + 1, whole["face_dim"])


HARD = {
    "wide": (A[:3], B[:3]),
    "zero rows and columns": (A * (np.arange(14) != 3)[:, None] * (np.arange(6) != 4), B),
    "zero data": (A, 0 * B),
    "negative data": (abs(A), -abs(B) - 1),
    "graded columns": (A * np.logspace(-4, 4, 6), B),
}


@pytest.mark.filterwarnings("ignore::pymc_projected.PriorScaleWarning")
@pytest.mark.parametrize("solver", ["auto", *slow("coordinate", "fista", "osqp")])
@pytest.mark.parametrize("case", HARD)
def test_hard_but_ordinary_problems_agree_with_the_reference(case, solver):
    from tests.reference import gibbs

    matrix, data = HARD[case]
    chain = run(
        hierarchical(matrix, data, L, beta=0.5), 400 if solver == "osqp" else 1000, solver=solver
    )
    expected = gibbs(matrix, data, L, 1000, beta=0.5)
    assert chain["converged"].all()
    for key in ("lam", "delta"):
        assert_same_mean(np.log(chain[key]), np.log(expected[key]))


@pytest.mark.parametrize("run", [pmp.PolyhedralConeGibbs, pmp.find_mode])
def test_a_rank_that_cannot_be_found_gives_one_warning(run, monkeypatch):
    def rank_on(objective, basis, is_confined):
        return Rank.UNKNOWN if is_confined else Rank.FULL

    monkeypatch.setattr(propriety, "_rank_on", rank_on)
    with pm.Model():
        penalty = pmp.TotalVariation(1)
        x = pmp.ProjectedGaussian(
            "x", constraint=pmp.Nonnegative(), tau=0, penalty=penalty, shape=3
        )
        pm.Normal("b", x, 1, observed=np.ones(3))
        with pytest.warns(pmp.ApproximationWarning, match="Could not check") as given:
            run()
    assert sum("Could not check" in str(each.message) for each in given) == 1


@pytest.mark.parametrize(("size", "is_blamed"), [(1, True), (20, False)])
def test_a_refusal_blames_a_zero_sum_only_if_it_is_most_of_x(size, is_blamed, monkeypatch):
    def refuse(self, problem):
        raise pmp.ModelError("No solver fits.")

    monkeypatch.setattr(Options, "candidates", refuse)
    with pm.Model():
        x = pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), shape=size)
        effects = pm.ZeroSumNormal("effects", shape=5)
        pm.Normal("b", x[:, None] + effects, 1, observed=np.ones((size, 5)))
        with pytest.raises(pmp.ModelError, match="No solver fits") as refusal:
            pmp.PolyhedralConeGibbs()
    assert ("ZeroSumNormal" in str(refusal.value)) == is_blamed
