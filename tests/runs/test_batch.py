from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_projected as pmp
from pymc_projected.frontend.step import sampler
from tests.models import run
from tests.reference import assert_same_mean
from tests.runs.shared import A, B, assert_same_run, build

DATA = B * np.array([[1], [2], [-1], [3.0]])


def batch(data, draws=50, model=None, **options):
    defaults = {"tune": 10, "chains": 2, "random_seed": 0, "progressbar": False}
    return pmp.sample_batch(data, draws, model=model or build(), **defaults | options)


@pytest.mark.parametrize("designs", [None, [A, A[::-1], 2 * A, A]])
@pytest.mark.slow
def test_each_data_set_gets_its_own_posterior(designs):
    model, labels = build(), list("abcd")
    data = {"data": xr.DataArray(DATA.T, {"batch": labels}, ("row", "batch"))} | (
        {"A": designs} if designs else {}
    )
    idata = batch(data, 1500, model)
    assert idata.posterior["x"].dims == ("chain", "draw", "batch", "part")
    np.testing.assert_array_equal(idata.observed_data["b"], DATA)
    np.testing.assert_array_equal(model["data"].get_value(), B)
    assert pmp.summary(idata, "x")["median"].dims == ("batch", "part")
    for label, b, design in zip(labels, DATA, designs or [A] * 4, strict=True):
        expected = run(build(b, design=design), 1500)
        for name in ("x", "lam"):
            assert_same_mean(idata.posterior[name].sel(batch=label, chain=1).values, expected[name])


@pytest.mark.parametrize("threads", [1, 3])
def test_the_result_does_not_depend_on_the_workers_and_the_model_is_read_once(threads, monkeypatch):
    expected, calls, read = batch({"data": DATA}), [], sampler._choose_blocks
    monkeypatch.setattr(sampler, "_choose_blocks", lambda *args: calls.append(None) or read(*args))
    with ThreadPoolExecutor(threads) as executor:
        assert_same_run(batch({"data": DATA}, executor=executor), expected)
    assert len(calls) == 1


def test_deterministics_and_pymcs_samplers_see_each_data_set():
    with pm.Model() as model:
        data, x = (
            pm.Data("data", B),
            pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), shape=3),
        )
        sigma = pm.HalfNormal("sigma", 50)
        pm.Normal("b", A @ x, sigma, observed=data)
        pm.Deterministic("residual", data - A @ x)
        values, steps = np.stack([B, -30 * abs(B), B]), pm.Slice([sigma])
    idata = batch({"data": values}, model=model, step=steps)
    posterior = idata.posterior
    np.testing.assert_allclose(
        posterior["residual"], values - posterior["x"].values @ A.T, atol=1e-12
    )
    assert posterior["sigma"][..., 1].min() > 5 * posterior["sigma"][..., 0].median()
    assert_same_run(
        batch({"data": values}, model=model, step=steps, executor=ThreadPoolExecutor(1)), idata
    )


def test_a_failure_is_reported_by_index_and_the_rest_are_kept():
    spoilt = DATA.copy()
    spoilt[2, 0] = np.inf
    with pytest.warns(RuntimeWarning, match=r"1 of 4 data sets failed, at index 2.*NaN.*'b'"):
        idata = batch({"data": spoilt})
    assert idata.posterior["x"].sel(batch=2).isnull().all()
    assert list(idata.sample_stats["failure"].values != "") == [False, False, True, False]
    good = {"batch": [0, 1, 3]}
    np.testing.assert_array_equal(
        idata.posterior["x"].sel(good), batch({"data": DATA}).posterior["x"].sel(good)
    )


def test_a_batched_structure_is_refused():
    with (
        pm.Model() as model,
        pytest.raises(pmp.ModelError, match="structure of 'x' comes from 'L'"),
    ):
        pmp.ProjectedGaussian("x", L=pm.Data("L", np.eye(2)), constraint=pmp.Nonnegative())
        batch({"L": [np.eye(2)]}, model=model)


def test_a_rate_that_outweighs_some_data_sets_warns_once():
    with pytest.warns(pmp.PriorScaleWarning, match="In 1 data sets, at index 1"):
        batch({"data": [10 * B, B / 1000]})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"b": DATA}, r"'b'.*\['A', 'data'\]"),
        ({"data": B}, r"has shape \(5,\)"),
        ({"data": DATA, "A": [A]}, "same number of data sets"),
        ({}, "must map"),
        (
            {
                "data": xr.DataArray(DATA[:2], {"batch": [0, 1]}, ("batch", "i")),
                "A": xr.DataArray([A, A], {"batch": [1, 0]}, ("batch", "i", "j")),
            },
            "'batch' labels",
        ),
    ],
)
def test_bad_data_are_named(data, message):
    with pytest.raises(ValueError, match=message):
        batch(data)
