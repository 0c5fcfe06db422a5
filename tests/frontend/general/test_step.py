"""The general route's draws, against NUTS, the paper's posterior and simulated truths."""

import logging

import arviz as az
import cloudpickle
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.optimize import nnls

import pymc_projected as pmp
from pymc_projected.frontend.general import projection
from pymc_projected.frontend.general.step import ProjectedNUTS
from tests.models import sample, small_problem

pytestmark = pytest.mark.slow

TRUTH = np.array([0, 0, 0, 0.5, 1, 1, 1, 1.5])
GROUP = np.arange(160) % len(TRUTH)


def mean_and_error(draws):
    """The mean of each column of one chain, and its Monte Carlo standard error."""
    draws = np.asarray(draws, float)
    return draws.mean(0), np.array([az.mcse(column[None]) for column in draws.T]).ravel()


def assert_same_means(first, second):
    mean, error = mean_and_error(first)
    other, other_error = mean_and_error(second)
    assert (abs(mean - other) <= 4 * np.hypot(error, other_error)).all()


def curve():
    return pmp.ProjectedGaussian("f", sigma=2, constraint=pmp.Increasing(), shape=len(TRUTH))


def censored_data(rng):
    return rng.normal(TRUTH[GROUP], 0.5).clip(0)


@pytest.fixture(scope="module")
def censored():
    """A model and its step, which is compiled once."""
    with pm.Model() as model:
        data = pm.Data("data", censored_data(np.random.default_rng(0)))
        f = curve()
        pm.Deterministic("rise", f[1:] - f[:-1])
        latent = pm.Normal.dist(f[GROUP], pm.HalfNormal("sigma"))
        pm.Censored("y", latent, lower=0, upper=None, observed=data)
        return model, ProjectedNUTS()


def test_without_a_constraint_it_equals_nuts():
    data = np.random.default_rng(0).logistic(np.arange(40) % 4)
    L = pmp.difference(4)

    def draws(declare):
        with pm.Model():
            tau = pm.Gamma("tau", 3, 3)
            pm.Logistic("y", declare(tau)[np.arange(40) % 4], 1, observed=data)
            posterior = sample(draws=1500, tune=300, nuts_sampler="pymc").posterior
        values = np.column_stack([posterior["x"][0], np.log(posterior["tau"][0])])
        return np.hstack([values, (values - values.mean(0)) ** 2])

    def plain(tau):
        x = pm.Flat("x", shape=4)
        pm.Potential("prior", pm.logp(pm.Normal.dist(0, tau=tau), x[1:] - x[:-1]))
        return x

    def ours(tau):
        return pmp.ProjectedGaussian("x", tau=tau, L=L, constraint=pmp.Unconstrained())

    assert_same_means(draws(ours), draws(plain))


def test_a_normal_potential_gives_the_papers_posterior(caplog):
    A, b, L = small_problem()
    with pm.Model(), caplog.at_level(logging.INFO, "pymc.projected"):
        x = pmp.ProjectedGaussian("x", L=L, constraint=pmp.Nonnegative())
        pm.Potential("b", -((A @ x - b) ** 2).sum() / 2)
        found = sample(draws=1500, tune=300, target_accept=0.85).posterior["x"].values[0]
    assert sum("general route" in message for message in caplog.messages) == 1
    stacked = np.vstack([A, L.toarray()])
    noise = np.random.default_rng(1).normal(size=(4000, len(stacked)))
    exact = np.array([nnls(stacked, np.r_[b, np.zeros(L.shape[0])] + row)[0] for row in noise])

    def features(draws):
        return np.hstack([draws, draws**2, (draws == 0)[:, :4]])

    assert_same_means(features(found), features(exact))


def test_intervals_cover_a_censored_curve_with_flat_stretches(censored):
    model, step = censored
    rng = np.random.default_rng(1)
    point = model.initial_point()
    covered = []
    for _ in range(20):
        pm.set_data({"data": censored_data(rng)}, model=model)
        step.set_rng(rng.spawn(1)[0])
        step.prepare(point)
        draws = []
        for index in range(260):
            step.tune = index < 60
            point, _ = step.step(point)
            draws.append(point["f"])
        low, high = np.quantile(draws[60:], [0.025, 0.975], axis=0)
        covered.append((low <= TRUTH) & (high >= TRUTH))
    assert np.mean(covered) >= 0.88


def test_the_result_describes_the_projected_draws(censored):
    model, step = censored
    idata = sample(model, draws=300, tune=200, chains=2, cores=2, step=step)
    f = idata.posterior["f"].values
    np.testing.assert_array_equal(idata.posterior["rise"], np.diff(f))
    assert (np.diff(f) >= 0).all() and (np.diff(f) == 0).any()
    np.testing.assert_array_equal(idata.sample_stats["face_dim"], 1 + (np.diff(f) > 0).sum(-1))
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    data = model["data"].get_value()
    noise = stats.norm(f[..., GROUP], idata.posterior["sigma"].values[..., None])
    expected = np.where(data > 0, noise.logpdf(data), noise.logcdf(0))
    np.testing.assert_allclose(idata.log_likelihood["y"], expected, atol=1e-8)
    assert pmp.diagnose(idata).unconverged == 0
    np.testing.assert_allclose(pmp.summary(idata, "f")["median"], np.median(f, axis=(0, 1)))
    pmp.plot_signal(idata, "f")
    assert plt.gca().lines
    plt.close("all")


def test_divergences_and_failed_projections_reach_diagnose(censored, monkeypatch):
    model, step = censored
    monkeypatch.setattr(step._nuts, "Emax", 0.3)
    monkeypatch.setattr(projection, "_MOST_STEPS", 1)
    with pytest.warns(pmp.ConvergenceWarning, match="projections failed"):
        idata = sample(model, draws=100, step=step)
    advice = " ".join(pmp.diagnose(idata).advice)
    assert "NUTS diverged" in advice and "projections failed" in advice
    assert (np.diff(idata.posterior["f"]) >= 0).all()


def test_a_seed_a_restored_state_and_a_pickle_repeat_the_draws(censored):
    model, step = censored
    first, second = (sample(model, draws=5, tune=5, step=step).posterior["f"] for _ in range(2))
    np.testing.assert_array_equal(first, second)
    point, _ = step.step(model.initial_point())
    state = step.sampling_state
    copy = cloudpickle.loads(cloudpickle.dumps(step))
    expected = step.step(point)[0]["f"]
    step.sampling_state = state
    np.testing.assert_array_equal(step.step(point)[0]["f"], expected)
    np.testing.assert_array_equal(copy.step(point)[0]["f"], expected)


def ordinal(mean, rng):
    data = np.digitize(rng.logistic(TRUTH[GROUP]), [0, 1])
    pm.OrderedLogistic("y", mean, np.array([0.0, 1.0]), observed=data, compute_p=False)


def zero_inflated(mean, rng):
    data = rng.poisson(4 * np.exp(TRUTH[GROUP])) * (rng.random(len(GROUP)) < 0.7)
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), 4 * pt.exp(mean), observed=data)


def heteroscedastic(mean, rng):
    data = rng.normal(TRUTH[GROUP], 0.4 * np.exp(TRUTH[GROUP] / 2))
    pm.Normal("y", mean, pm.HalfNormal("sigma") * pt.exp(mean / 2), observed=data)


def nonlinear(mean, rng):
    time = rng.uniform(0, 3, len(GROUP))
    data = rng.normal(3 * np.exp(-time * TRUTH[GROUP]), 0.3)
    pm.Normal("y", pm.HalfNormal("amplitude", 5) * pt.exp(-time * mean), 0.3, observed=data)


@pytest.mark.parametrize("observe", [ordinal, zero_inflated, heteroscedastic, nonlinear])
def test_other_models_recover_the_curve(observe):
    with pm.Model():
        observe(curve()[GROUP], np.random.default_rng(0))
        idata = sample(draws=200, tune=150)
    f = idata.posterior["f"].values[0]
    assert (abs(f.mean(0) - TRUTH) < 4 * f.std(0)).all()
    assert (np.diff(f) >= 0).all() and (np.diff(f) == 0).any()
    assert pmp.diagnose(idata).unconverged == 0
