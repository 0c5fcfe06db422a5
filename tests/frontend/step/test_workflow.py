"""The step within ``pm.sample``, and the rest of PyMC's workflow around it."""

import logging
import warnings
from unittest.mock import Mock

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.sampling.mcmc import assign_step_methods

import pymc_projected as pmp
from tests.models import hierarchical, sample, small_problem
from tests.reference import assert_mean

A, B, L = small_problem()


@pytest.fixture(scope="module")
def model():
    return hierarchical(A, B, L)


def test_a_bare_sample_assigns_the_step_and_arviz_reads_the_result(model, caplog):
    with caplog.at_level(logging.INFO, "pymc.projected"):
        idata = pm.sample(150, tune=10, chains=2, cores=1, model=model, random_seed=0)
    assert "'active_set'" in caplog.text
    (update,) = pmp.PolyhedralConeGibbs._make_progressbar_update_functions()
    (column,), _ = pmp.PolyhedralConeGibbs._progressbar_config()
    assert column.render(Mock(fields=update({"face_dim": 5, "converged": True}))).plain == "5"
    assert {"face_dim", "solver_iterations", "solver_error", "converged"} <= set(idata.sample_stats)
    assert list(az.summary(idata, var_names=["lam", "delta"]).index) == ["lam", "delta"]
    assert az.plot_trace(idata, var_names=["lam", "delta"]) is not None
    assert az.plot_autocorr(idata, var_names=["lam", "delta"]) is not None


def test_other_models_keep_their_samplers():
    with pm.Model() as other:
        pm.Normal("y", tau=pm.Gamma("tau", 1, 1), observed=[1.0, 2.0])
    assert list(assign_step_methods(other)[1]) == [pm.NUTS]


@pytest.mark.parametrize(
    "solver", ["active_set", "coordinate", pytest.param("osqp", marks=pytest.mark.slow), "cvxpy"]
)
def test_a_seed_repeats_its_chains_however_they_run(model, solver):
    step = pmp.PolyhedralConeGibbs(model=model, solver=solver)
    ways = [{}, {"cores": 2, "mp_ctx": "fork"}] + [{"cores": 2, "mp_ctx": "spawn"}] * (
        solver == "osqp"
    )
    first, *others = (
        sample(model, 20, tune=5, chains=2, step=step, **way).posterior["x"].values for way in ways
    )
    assert (first[0] != first[1]).any()
    for other in others:
        np.testing.assert_array_equal(other, first)


def test_initial_values_are_honoured(model):
    def first(**initvals):
        return sample(model, 1, tune=0, initvals=initvals).posterior["lam"].item()

    fitted = first()
    assert first(x=np.zeros(6)) < fitted / 10
    assert first(x=np.full(6, 100.0)) < fitted / 1000
    assert first(delta=1e9) < fitted / 10
    with pytest.raises(pmp.ModelError, match="initial value of 'x' is outside"):
        first(x=-np.ones(6))


@pytest.mark.parametrize("cores", [1, 2])
def test_unconverged_draws_give_one_warning_with_their_count(model, cores):
    step = pmp.PolyhedralConeGibbs(model=model, solver="fista", tol=1e-9, max_iter=3)
    with pytest.warns(pmp.ConvergenceWarning, match=r"40 of 40 draws.*max_iter") as caught:
        idata = sample(model, 20, chains=2, cores=cores, step=step)
    assert sum(w.category is pmp.ConvergenceWarning for w in caught) == 1
    assert not idata.sample_stats["converged"].any()


def test_ctrl_c_returns_the_draws_so_far(model):
    def interrupt(trace, draw):
        if len(trace) == 30:
            raise KeyboardInterrupt

    assert sample(model, 100, tune=10, callback=interrupt).posterior.sizes["draw"] == 20


@pytest.mark.slow
def test_data_coords_prediction_and_model_comparison():
    with pm.Model(coords={"feature": list("abcdef"), "row": range(14)}) as model:
        design, data = pm.Data("A", A, dims=("row", "feature")), pm.Data("data", B, dims="row")
        x = pmp.ProjectedGaussian(
            "x", tau=pm.Gamma("delta", 2, 1), constraint=pmp.Nonnegative(), dims="feature"
        )
        mean = pm.Deterministic("mean", pmp.forward(design, x), dims="row")
        pm.Normal("b", mean, tau=pm.Gamma("lam", 1, 0.01), observed=data, dims="row")
        step = pmp.PolyhedralConeGibbs()
        idata = sample(draws=400, step=step)
        np.testing.assert_allclose(idata.posterior["mean"], idata.posterior["x"].values @ A.T)
        pm.compute_log_likelihood(idata, progressbar=False)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            assert az.loo(idata, pointwise=True).pareto_k.shape == (14,)
        assert "x -> mean" in pm.model_to_graphviz(model).source
        assert "ProjectedGaussian" in model.str_repr()

        pm.set_data({"A": A[:9], "data": 5 * B[:9]}, coords={"row": range(9)})
        reused, fresh = (sample(draws=20, step=s) for s in (step, pmp.PolyhedralConeGibbs()))
        predicted = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=0)
        assert_mean(
            predicted.posterior_predictive["b"].values[0]
            - idata.posterior["mean"].values[0, :, :9],
            0,
        )
    np.testing.assert_allclose(reused.posterior["x"], fresh.posterior["x"])


def test_forward_works_in_deterministics_and_predictions():
    with pm.Model("outer"), pm.Model("inner"):
        x = pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), shape=(2, 3))
        pm.Normal(
            "b",
            pm.Deterministic("mean", pmp.forward(A, x)),
            tau=pm.Gamma("lam", 1, 0.01),
            observed=B,
        )
        with warnings.catch_warnings(action="error", category=UserWarning):
            warnings.filterwarnings("ignore", "PyTensor could not link")
            idata = sample(draws=200)
            predicted = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=0)
    means = idata.posterior["outer::inner::x"].values.reshape(-1, 6) @ A.T
    np.testing.assert_allclose(idata.posterior["outer::inner::mean"][0], means)
    assert_mean(predicted.posterior_predictive["outer::inner::b"].values[0] - means, 0)


def test_float32_gives_the_same_chain(model):
    with pytensor.config.change_flags(floatX="float32"):
        single = sample(hierarchical(A, B, L), 20).posterior
    np.testing.assert_allclose(single["x"], sample(model, 20).posterior["x"], atol=1e-4)


def test_vars_may_leave_a_precision_to_pymc(model):
    step = pmp.PolyhedralConeGibbs([model["x"], model["lam"]], model=model)
    selected = assign_step_methods(model, step)[1]
    assert {kind: [v.name for v in each] for kind, each in selected.items()} == {
        pm.NUTS: ["delta_log__"]
    }
