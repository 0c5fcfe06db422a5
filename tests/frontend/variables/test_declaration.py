"""What a declaration records, and how that fares in copies of the model and in results."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_projected as pmp
from pymc_projected.frontend.compat import to_groups
from tests.models import run, sample, small_problem

A, B, _ = small_problem(n=4)
BIG = 1000 * np.eye(4)


def build(computed=False):
    with pm.Model() as model:
        L = pm.Data("L", np.eye(4))
        L = pm.Deterministic("scaled", np.exp(0.1) * L) if computed else L
        x = pmp.ProjectedGaussian("x", L=L, constraint=pmp.Nonnegative())
        pm.Normal("b", pmp.forward(A, x), 0.3, observed=B)
    return model


def changed(model):
    pm.set_data({"L": BIG}, model=model)
    return model


def pickled(model):
    return cloudpickle.loads(cloudpickle.dumps(model))


@pytest.mark.parametrize(
    "make",
    [
        lambda: pm.do(build(), {"L": BIG}),
        lambda: pm.do(build(computed=True), {"scaled": BIG}),
        lambda: changed(build().copy()),
        lambda: changed(pickled(build())),
        lambda: freeze_dims_and_data(changed(build())),
    ],
)
def test_a_copy_refuses_a_new_structure(make):
    model = make()
    for use in (
        lambda: pmp.PolyhedralConeGibbs(model=model),
        lambda: pm.draw(model["x"]),
        lambda: pm.logp(model["x"], np.ones(4)).eval(),
    ):
        with pytest.raises(pmp.ModelError, match="structure of 'x' has changed"):
            use()


@pytest.mark.parametrize("copy", [pm.Model.copy, pickled, freeze_dims_and_data])
def test_an_unchanged_copy_gives_the_same_draws(copy):
    assert_array_equal(run(copy(build(True)), 5)["x"], run(build(True), 5)["x"])


def test_sparse_shared_structure_is_watched():
    L = pytensor.shared(sp.csr_matrix(np.eye(4)))
    x = pmp.ProjectedGaussian.dist(L=L, constraint=pmp.Nonnegative())
    assert pm.draw(x).shape == (4,)
    L.set_value(sp.csr_matrix(BIG))
    with pytest.raises(pmp.ModelError, match="has changed"):
        pm.draw(x)


def test_a_batch_on_a_copy_refuses_to_vary_the_structure():
    with pytest.raises(pmp.ModelError, match="structure of 'x' comes from 'L'"):
        pmp.sample_batch({"L": BIG[None]}, 5, tune=0, chains=1, random_seed=0, model=build().copy())


def test_the_length_of_a_dim_is_checked_in_the_given_model():
    with pm.Model(coords={"i": range(2)}) as model:
        op = pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), dims="i").owner.op
    copy = model.copy()
    copy.set_dim("i", 3, coord_values=range(3))
    assert op.is_outdated(copy) and not op.is_outdated(model)


@pytest.mark.parametrize("dims", [None, "i"])
def test_prediction_keeps_the_bounds_and_the_draws(dims):
    with pm.Model(coords={"i": list("abcd")}) as model, pm.Model("sub"):
        data, L = pm.Data("A", A), pm.Data("L", np.eye(4))
        box = pmp.Box([0.1, 0.1, 0.2, 0.3], 1.5)
        x = pmp.ProjectedGaussian("x", L=L, constraint=box, shape=data.shape[1], dims=dims)
        pm.Normal("b", pmp.forward(data, x), 0.3, observed=B)
        pm.Deterministic("mean", pmp.forward(data, x))
    idata = sample(model, 20, tune=0)
    draws = idata.posterior["sub::x"].values
    with model:
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False)
        pm.set_data({"sub::A": A[:3]})
        new = pm.sample_posterior_predictive(idata, var_names=["sub::mean"], progressbar=False)
    assert_allclose(new.posterior_predictive["sub::mean"], draws @ A[:3].T)
    share = ((draws == [0.1, 0.1, 0.2, 0.3]) | (draws == 1.5)).mean(axis=(0, 1))
    assert share.any()
    assert_allclose(pmp.summary(idata, "sub::x")["p_at_bound"], share)
    assert_array_equal(to_groups(new)["constant_data"]["sub::x_upper_bound__"], [1.5] * 4)


def test_bounds_are_exact_constants_and_leave_the_plain_names_free():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        pmp.ProjectedGaussian("x", constraint=pmp.Box(0, 0.1), shape=2)
        own = pm.Data("x_lower_bound", 7.0)
    assert model["x_lower_bound"] is own
    assert model.copy()["x_upper_bound__"].data.tolist() == [0.1, 0.1]
    with pytest.raises(TypeError, match="x_upper_bound__"):
        pm.set_data({"x_upper_bound__": [1, 1]}, model=model)


def test_an_empty_shape_is_a_scalar():
    with pm.Model() as model:
        x = pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), shape=())
        pm.Normal("b", x, 1, observed=0.0)
    assert x.ndim == 0 and pm.draw(x).shape == ()
    assert model.compile_logp([x])({"x": 2.0}) == pytest.approx(-2)
    idata = sample(model, 400, tune=0)
    assert idata.posterior["x"].shape == (1, 400)
    assert abs(pmp.summary(idata, "x")["p_at_bound"].item() - 0.5) < 4 * 0.5 / 400**0.5


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_covariance_that_is_singular_by_rounding_gives_the_gaussian_process(dtype):
    t, count = np.linspace(0, 1, 60), 400
    K, y = np.exp(-0.5 * (t[:, None] - t) ** 2 / 0.2**2), np.sin(6 * t[::3])
    assert np.linalg.eigvalsh(K)[0] < 0
    with pm.Model() as model:
        x = pmp.ProjectedGaussian("x", cov=K.astype(dtype), constraint=pmp.Unconstrained())
        pm.Normal("y", x[::3], 0.1, observed=y)
    gain = K[:, ::3] @ np.linalg.inv(K[::3, ::3] + 0.01 * np.eye(20))
    result = run(model, count)
    z = (result["x"] - gain @ y) / np.sqrt(np.diag(K - gain @ K[::3]))
    assert result["converged"].all()
    assert abs(z.mean(0)).max() < 4.5 / count**0.5
    assert abs(z.std(0) - 1).max() < 4.5 / (2 * count) ** 0.5


def test_labels_are_followed_through_a_rescaling_and_across_kinds_of_date():
    days = pd.date_range("2020-01-01", periods=3)
    upper = pd.Series([3.0, 1.0, 2.0], index=[days[i].date() for i in (2, 0, 1)])
    design = pd.DataFrame(np.eye(3), columns=days[[2, 0, 1]])
    with pm.Model(coords={"day": days, "year": [2001, 2002, 2003]}):
        x = pmp.ProjectedGaussian("x", constraint=pmp.Box(0, upper), dims="day")
        assert_array_equal(pmp.forward(design, 2 * x).eval({x: [1.0, 2, 3]}), [6, 2, 4])
        shifted = pd.Series({2003: 3, 2002: 2, 2004: 4})
        with pytest.raises(ValueError, match="only in part"):
            pmp.ProjectedGaussian("z", constraint=pmp.Box(0, shifted), dims="year")
    assert_array_equal(x.owner.op.prior.region.upper, [1, 2, 3])
