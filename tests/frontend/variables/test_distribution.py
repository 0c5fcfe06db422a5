import numpy as np
import pymc as pm
import pytest
import scipy.sparse as sp
from pymc.distributions.shape_utils import change_dist_size
from scipy import stats

import pymc_projected as pmp
from tests.reference import assert_mean, assert_same_mean, dense

L = pmp.difference(4, boundary="zero")
Q = (L.T @ L).toarray()
BANDED = (L.T @ L) @ (L.T @ L)
MU = np.array([0.5, -0.3, 0.0, 1.0])
STRUCTURES = [
    ({"L": L}, Q),
    ({"L": L.toarray()}, Q),
    ({"Q": Q}, Q),
    ({"Q": sp.coo_matrix(Q)}, Q),
    ({"Q": BANDED}, BANDED.toarray()),
    ({"cov": np.linalg.inv(Q)}, Q),
    ({"cov": sp.diags_array([1, 2, 4, 8.0])}, np.diag([1, 0.5, 0.25, 0.125])),
    ({}, np.eye(4)),
]


def dist(constraint=None, **options):
    return pmp.ProjectedGaussian.dist(constraint=constraint or pmp.Nonnegative(), **options)


@pytest.mark.parametrize(("structure", "precision"), STRUCTURES)
def test_forward_draws_are_the_oblique_projection(structure, precision):
    from scipy.optimize import nnls

    draws = pm.draw(dist(mu=MU, tau=3, size=3000, **structure), random_seed=0, mode="FAST_COMPILE")
    root = np.linalg.cholesky(3 * precision).T
    noise = np.random.default_rng(1).standard_normal((3000, 4))
    expected = np.array([nnls(root, root @ MU + row)[0] for row in noise])
    assert_same_mean(draws, expected)
    assert_same_mean(draws == 0, expected == 0)


@pytest.mark.parametrize(("structure", "precision"), STRUCTURES)
def test_logp_counts_the_face(structure, precision):
    x = np.array([0, 2, 0, 0.5])
    value = pm.logp(dist(mu=MU, sigma=0.5, **structure), np.stack([x, -x])).eval(
        mode="FAST_COMPILE"
    )
    np.testing.assert_allclose(value, [np.log(4) - 2 * (x - MU) @ precision @ (x - MU), -np.inf])


@pytest.mark.parametrize("name", ["L", "Q"])
def test_a_singular_structure_has_a_logp_but_no_draws(name):
    D = pmp.difference(4)
    rv = dist(tau=np.e, **{name: D if name == "L" else dense(D.T @ D)})
    assert pm.logp(rv, np.ones(4)).eval(mode="FAST_COMPILE") == pytest.approx(3 / 2)
    with pytest.raises(ValueError, match=r"singular.*cannot be drawn"):
        pm.draw(rv)


def test_a_vector_precision_scales_each_component():
    tau = np.array([1, 4, 100.0])
    draws = pm.draw(dist(mu=0.2, tau=tau, size=4000), random_seed=0)
    assert_mean(draws == 0, stats.norm.cdf(-0.2 * np.sqrt(tau)))


def test_an_image_is_one_event():
    rv = dist(shape=(2, 3))
    assert rv.type.shape == (2, 3)
    assert pm.draw(rv, 5, random_seed=0).shape == (5, 2, 3)
    assert pm.draw(change_dist_size(rv, (4,)), random_seed=0).shape == (4, 2, 3)
    assert pm.logp(rv, np.ones((2, 3))).ndim == 0


@pytest.mark.parametrize(
    "constraint",
    [
        pmp.Box(1, 2),
        pmp.Simplex(2),
        pmp.Ball(3, 1),
        pmp.Halfspace([1, 1, 1], -1),
        pmp.Convex() & pmp.Decreasing(),
        pmp.ConvexSet(lambda x: [x @ np.ones(3) >= 1, x**2 <= 1]),
    ],
)
def test_the_support_point_and_prior_draws_are_feasible(constraint):
    with pm.Model(coords={"i": list("abc")}) as model:
        tau = 1 if isinstance(constraint, pmp.Ball | pmp.ConvexSet) else pm.Gamma("tau", 2, 1)
        pmp.ProjectedGaussian("x", tau=tau, constraint=constraint, dims="i")
        draws = pm.sample_prior_predictive(
            20, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"}
        ).prior["x"]
    assert draws.dims == ("chain", "draw", "i")
    assert all(map(constraint.contains, [model.initial_point()["x"], *draws.values[0]]))


@pytest.mark.slow
def test_large_forward_draws_have_the_closed_form_variance():
    L = sp.vstack([pmp.difference((30, 30)), sp.eye_array(900)])
    draws = pm.draw(dist(pmp.Unconstrained(), L=L, size=200), random_seed=0)
    assert_mean(((L @ draws.T) ** 2).sum(axis=0), 900)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 0}, "`tau` must be positive"),
        ({"sigma": -1}, "`sigma` must be positive"),
        ({"tau": np.nan}, "`tau` must be finite"),
        ({"tau": 1, "sigma": 1}, "`tau` or `sigma`"),
        ({"mu": [0, np.inf, 0, 0]}, "`mu` must be finite"),
        ({"mu": np.zeros(3)}, r"`mu` has shape \(3,\)"),
        ({"tau": np.ones(3)}, r"`tau` has shape \(3,\)"),
        ({"L": np.eye(5)}, "`L` has 5 columns"),
        ({"L": np.full((4, 4), np.nan)}, "`L` must be finite"),
        ({"L": L, "Q": Q}, "only one of"),
        ({"L": L, "tau": np.ones(4)}, "must be scalar"),
        ({"Q": np.tri(4)}, "`Q` must be symmetric"),
        ({"Q": -Q}, "`Q` is not positive semi-definite"),
        ({"cov": np.ones((4, 4))}, "`cov` is not positive definite"),
        ({"constraint": pmp.Box(np.zeros(3), 1)}, r"`lower` has shape \(3,\)"),
        ({"constraint": pmp.Simplex() & pmp.Box(0, 0.1)}, "`constraint` is empty"),
        ({"shape": None}, "Give `shape` or `dims`"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        dist(**{"shape": 4} | options)


def test_a_constraint_class_must_be_called():
    with pytest.raises(TypeError, match=r"Call it: Nonnegative"):
        dist(pmp.Nonnegative, shape=2)


@pytest.mark.parametrize(
    "structure",
    [
        lambda s: {"cov": s**2 * np.linalg.inv(Q)},
        lambda s: {"cov": pm.math.exp(2 * pm.math.log(s)) * pm.Data("K", np.linalg.inv(Q))},
        lambda s: {"cov": s**2 * np.linalg.inv(2 * Q) + s**2 * np.linalg.inv(2 * Q)},
        lambda s: {"Q": s**-2 * Q},
        lambda s: {"Q": Q / s, "tau": 1 / s},
        lambda s: {"L": L.toarray() / s},
        lambda s: {"L": L.toarray() / -s},
    ],
)
def test_a_scale_may_multiply_the_structure(structure):
    with pm.Model():
        s = pm.HalfNormal("s")
        x = pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), **structure(s))
    value = np.array([0, 2, 0, 0.5])
    found = pm.logp(x, value).eval({s: 0.5}, mode="FAST_COMPILE")
    assert found == pytest.approx(np.log(4) - 2 * value @ Q @ value)


@pytest.mark.parametrize("order", [1, 2])
def test_the_advice_for_a_singular_structure_leaves_the_far_end_free(order):
    with pytest.raises(ValueError, match=r"eye_array\(order, n\), difference\(n, order\)"):
        pm.draw(dist(L=pmp.difference(8, order)), mode="FAST_COMPILE")
    advised = sp.vstack([0.1 * sp.eye_array(order, 8), pmp.difference(8, order)])
    prior = dist(pmp.Unconstrained(), L=advised, size=2000)
    draws = pm.draw(prior, random_seed=0, mode="FAST_COMPILE")
    assert_mean(draws[:, 0] ** 2, 100)
    assert_mean(np.diff(draws, order) ** 2, np.ones(8 - order))
