"""The wrappers leave PyMC's interface alone, hide no bug, and work beside other packages."""

import inspect
import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.sampling import mcmc
from pymc.step_methods.compound import CompoundStep

import pymc_projected as pmp
from pymc_projected.frontend.compat import to_groups
from pymc_projected.frontend.step import finishing, hooks, wrapping
from tests.models import sample

BUGS = [AttributeError, KeyError, TypeError]


def declare():
    x = pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), shape=2)
    pm.Normal("b", x, 0.1, observed=[-1.0, 1.0])
    return x


def raising(kind):
    def fail(*args, **kwargs):
        raise kind("our own bug")

    return fail


@pytest.mark.parametrize("hook", hooks.HOOKS, ids=lambda hook: hook.name)
def test_pymc_has_the_arguments_that_a_hook_relies_on(hook):
    original = getattr(hook.owner, hook.name).__wrapped__
    assert set(hook.arguments) <= set(inspect.signature(original).parameters)


@pytest.mark.parametrize("hook", [h for h in hooks.HOOKS if not h.always], ids=lambda h: h.name)
def test_sampling_outlasts_a_renamed_argument(hook, monkeypatch):
    changed = hook._replace(arguments=(*hook.arguments, "old_name"))
    original = getattr(hook.owner, hook.name).__wrapped__
    monkeypatch.setattr(hook.owner, hook.name, wrapping.wrap(changed, original))
    message = f"{hook.name}.*old_name.*without {hook.duty}"
    with pm.Model(), pytest.warns(RuntimeWarning, match=message):
        declare()
        idata = sample(draws=5, tune=0, chains=2, cores=2 if hook.name == "_mp_sample" else 1)
        if hook.name == "compute_log_density":
            pm.compute_log_likelihood(idata, progressbar=False)
    assert idata.posterior["x"].shape == (2, 5, 2)


@pytest.mark.parametrize(
    ("has_scale", "asked", "expected"),
    [(False, True, []), (True, True, ["lam"]), (True, ["x"], []), (True, ("x", "lam"), ["lam"])],
)
def test_asking_for_the_log_prior_of_x_loses_no_run(has_scale, asked, expected):
    options = {"log_prior": asked}
    with pm.Model(), pytest.warns(UserWarning, match="log prior of 'x'.*left out") as seen:
        x = declare()
        if has_scale:
            pm.Normal("c", x, tau=pm.Gamma("lam", 1, 1), observed=[3.0, -2.0])
        idata = sample(draws=5, tune=0, idata_kwargs=options)
    assert idata.posterior["x"].shape == (1, 5, 2)
    assert list(to_groups(idata).get("log_prior", ())) == expected
    if expected:
        assert_allclose(idata.log_prior["lam"], -idata.posterior["lam"])
    assert sum("log prior" in str(warning.message) for warning in seen) == 1
    assert options == {"log_prior": asked}


def test_a_function_that_is_gone_is_named_when_a_step_is_made(monkeypatch):
    monkeypatch.setattr(pmp.PolyhedralConeGibbs, "lost_checks", [])
    wrapping.attach(wrapping.Hook(mcmc, "_no_such_function", "checking something", (), print))
    with pm.Model(), pytest.warns(RuntimeWarning, match="without checking something"):
        declare()
        pmp.PolyhedralConeGibbs()


@pytest.mark.parametrize("kind", BUGS)
def test_our_own_bug_before_sampling_is_raised(kind, monkeypatch):
    monkeypatch.setattr(hooks, "arrange", raising(kind))
    with pm.Model(), pytest.raises(kind, match="our own bug"):
        declare()
        sample(draws=5)


@pytest.mark.parametrize("kind", [KeyError, ValueError])
def test_our_own_bug_after_sampling_is_logged_and_loses_no_draws(kind, monkeypatch, caplog):
    monkeypatch.setattr(finishing, "with_bounds", raising(kind))
    with pm.Model(), pytest.warns(pmp.ConvergenceWarning) as seen:
        x = declare()
        pm.Normal("total", x.sum(), observed=1.0)
        step = pmp.PolyhedralConeGibbs(solver="fista", max_iter=1, tol=1e-12)
        idata = sample(draws=5, tune=0, step=step)
    assert idata.posterior["x"].shape == (1, 5, 2)
    [record] = [record for record in caplog.records if record.exc_info]
    assert record.exc_info[0] is kind
    assert "bug in pymc-projected" in record.getMessage()
    assert not any("has changed" in str(warning.message) for warning in seen)


def test_make_obs_var_takes_pymcs_own_keywords():
    options = dict.fromkeys(["dims", "default_transform", "transform", "total_size"])
    for projected in (False, True):
        with pm.Model() as model:
            rv = pm.Poisson.dist(declare() + 1 if projected else 1, shape=2)
            rv.name = "y"
            assert model.make_obs_var(rv_var=rv, data=[0.5, 2], **options) is model["y"]
    with pytest.raises(pmp.ModelError, match=r"whole.*0\.5"):
        pmp.PolyhedralConeGibbs(model=model)


@pytest.mark.slow
def test_the_step_is_chosen_after_another_package_has_rebound_the_list_of_steps():
    script = """
import pymc as pm
pm.STEP_METHODS = list(pm.step_methods.STEP_METHODS)
import pymc_projected as pmp
with pm.Model():
    x = pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), shape=())
    pm.Normal("b", x, 0.1, observed=-1.0)
    assert (pm.sample(5, tune=0, chains=1, random_seed=0).posterior["x"] == 0).all()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize(
    "copy",
    [lambda model: model, pm.Model.copy, freeze_dims_and_data, lambda m: pm.do(m, {"c": 0.2})],
    ids=["original", "copy", "frozen", "do"],
)
@pytest.mark.parametrize(
    "observed",
    [list, pd.Series, lambda y: [*y[:2], np.nan] * np.ones(3), lambda y: pm.Data("y", y)],
    ids=["list", "series", "missing", "data"],
)
def test_a_copy_of_a_model_refuses_fractional_counts(copy, observed):
    def build(counts):
        with pm.Model(coords={"row": range(3)}) as model:
            x = pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), dims="row")
            pm.Poisson("b", x + pm.Data("c", 0.1), observed=observed(counts), dims="row")
        return copy(model)

    with pytest.raises(pmp.ModelError, match=r"counts of 'b' must be whole.*0\.9"):
        pmp.PolyhedralConeGibbs(model=build([0.9, 0.8, 2.7]))
    assert pmp.PolyhedralConeGibbs(model=build([1.0, 0.0, 3.0])).vars[0].name == "x"


def test_nested_compound_steps_follow_resized_data():
    with pm.Model():
        x = pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), shape=())
        c = pm.HalfNormal("c")
        y = pm.Data("y", np.arange(5.0))
        pm.StudentT("b", nu=4, mu=x, sigma=c + 1, observed=y, shape=y.shape)
        step = CompoundStep([CompoundStep([pmp.PolyhedralConeGibbs()]), pm.Slice([c])])
        pm.set_data({"y": np.arange(3.0)})
        assert sample(draws=4, tune=0, step=step).sample_stats["b_weight"].shape == (1, 4, 3)
    assert step.stats_dtypes_shapes["sampler_0__sampler_0__b_weight"][1] == [3]


@pytest.mark.parametrize(
    ("declared", "idata_kwargs"),
    [
        ("row", {"coords": {"row": [2, 1, 0]}}),
        ("row", {"dims": {"b": ["site"], "x": ["site"]}, "coords": {"site": list("cab")}}),
        (None, {"dims": {"b": ["row"], "x": ["row"]}}),
        (None, {"coords": {"b_dim_0": list("cab"), "x_dim_0": list("cab")}}),
    ],
)
@pytest.mark.parametrize("as_data", [False, True])
def test_weights_and_bounds_are_labelled_by_idata_kwargs(declared, idata_kwargs, as_data):
    lower = np.array([0.0, 10.0, 20.0])
    with pm.Model(coords={"row": range(3)}) as model:
        box = pmp.Box(pm.Data("lower", lower) if as_data else lower, 30)
        x = pmp.ProjectedGaussian("x", constraint=box, shape=3, dims=declared)
        pm.StudentT("b", nu=4, mu=x, observed=[-1.0, 2.0, 9.0], dims=declared)
        idata = sample(draws=6, tune=2, discard_tuned_samples=False, idata_kwargs=idata_kwargs)

    def labels(array):
        return array.dims[-1], array[array.dims[-1]].values.tolist()

    for statistics in (idata.sample_stats, idata.warmup_sample_stats):
        assert labels(statistics["b_weight"]) == labels(idata.observed_data["b"])
    for group in (idata.constant_data, idata.sample_stats):
        assert labels(group["x_lower_bound"]) == labels(idata.posterior["x"])
        assert_array_equal(group["x_lower_bound"], lower)
    share = (idata.posterior["x"].values == lower).mean(axis=(0, 1))
    assert_array_equal(pmp.summary(idata, "x")["p_at_bound"], share)
    pm.sample_posterior_predictive(idata, model, extend_inferencedata=True, progressbar=False)
    assert_array_equal(pmp.summary(idata, "x")["p_at_bound"], share)
