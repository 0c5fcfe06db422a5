"""Simplices along an axis, and bounds and totals that are data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_projected as pmp
from tests.models import sample
from tests.reference import clarabel

QUIET = {"tune": 0, "chains": 1, "random_seed": 0, "progressbar": False}


@pytest.mark.parametrize("axis", [0, -1, (0, 2)])
def test_each_slice_of_a_simplex_has_its_total(axis):
    v = np.random.default_rng(0).standard_normal((2, 3, 4))
    totals = 1 + np.random.default_rng(1).random(v.sum(axis).shape)
    sums = np.eye(24).reshape(2, 3, 4, 24).sum(tuple(np.atleast_1d(axis) % 3)).reshape(-1, 24)
    expected = clarabel(np.eye(24), v.ravel(), lambda x: [x >= 0, sums @ x == totals.ravel()])
    with pm.Model():
        x = pmp.ProjectedGaussian(
            "x", tau=1e-9, constraint=pmp.Simplex(totals, axis), shape=v.shape
        )
        pm.Normal("b", x, observed=v)
        found = pmp.find_mode()["x"]
    assert_allclose(found.ravel(), expected, atol=1e-6)
    assert pmp.Simplex(totals, axis).face_dim(found) == np.count_nonzero(found) - totals.size


def test_a_plain_simplex_warns_on_several_axes_and_an_axis_may_be_a_dim():
    with pm.Model(coords={"pixel": list("ab"), "material": list("xyz")}):
        with pytest.warns(UserWarning, match="one sum"):
            whole = pmp.ProjectedGaussian("x", constraint=pmp.Simplex(), dims=("pixel", "material"))
        each = pmp.Simplex(pd.Series([1, 2], list("ba")), "material")
        by_pixel = pmp.ProjectedGaussian("z", constraint=each, dims=("pixel", "material"))
    assert pm.draw(whole).sum() == pytest.approx(1)
    assert_allclose(pm.draw(by_pixel).sum(axis=1), [2, 1])


@pytest.fixture
def capped():
    with pm.Model() as model:
        box = pmp.Box(0, pm.Data("cap", [1.0, 2.0]))
        x = pmp.ProjectedGaussian("x", sigma=10, constraint=box)
        shares = pmp.Simplex(pm.Data("total", 1.0)) & pmp.Increasing()
        pmp.ProjectedGaussian("z", constraint=shares, shape=3)
        pm.Normal("b", x, 0.1, observed=pm.Data("data", [5.0, 5.0]))
        yield model


def test_bounds_and_totals_follow_set_data(capped):
    step = pmp.PolyhedralConeGibbs()
    pm.set_data({"cap": [3.0, 9.0], "total": 4.0})
    idata = sample(draws=30, step=step)
    pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False)
    assert_allclose(idata.posterior["z"].sum("z_dim_0"), 4)
    assert_allclose(idata.posterior_predictive["b"].mean(("chain", "draw")), [3, 5], atol=0.15)
    assert_allclose(pmp.summary(idata, "x")["p_at_bound"], [1, 0])
    assert pm.draw(capped["x"], 50, random_seed=0).max(axis=0).tolist() == [3, 9]
    assert pmp.project([4.0, 4.0], pmp.Box(0, capped["cap"])).tolist() == [3, 4]
    pm.set_data({"cap": [-1.0, 1.0]})
    with pytest.raises(ValueError, match="box is empty"):
        pmp.find_mode()


def test_each_data_set_of_a_batch_has_its_bounds_labels_and_gaps(capped):
    data = pd.DataFrame([[5, 5], [5, np.nan], [np.nan, np.nan], [5, 5]], list("pqrs"), dtype=float)
    cap = np.array([[1.0, 9], [9, 1e3], [1, 1], [9, 2]])
    with pytest.warns(RuntimeWarning, match="1 of 4 data sets failed, at index 2"):
        idata = pmp.sample_batch({"data": data, "cap": cap}, 200, **QUIET)
    table = pmp.summary(idata, "x")
    assert_allclose(table["p_at_bound"].sel(batch=["p", "s"]), np.eye(2))
    assert table["p_at_bound"].sel(batch="q")[1] == pytest.approx(0.5, abs=4 * 0.5 / 200**0.5)


def test_a_batch_keeps_the_coords_of_stacked_pixels(capped):
    scene = xr.DataArray(np.ones((2, 3, 2)), {"row": [5, 6]}, ("row", "column", "band"))
    pixels = scene.stack(pixel=("row", "column")).transpose("pixel", ...)
    median = pmp.summary(pmp.sample_batch({"data": pixels}, 5, **QUIET), "x")["median"]
    assert median.unstack("batch").sel(row=6).sizes == {"x_dim_0": 2, "column": 3}


def test_a_bound_that_is_a_free_variable_is_refused():
    with pm.Model(), pytest.raises(pmp.ModelError, match="depends on the free variable 'cap'"):
        pmp.ProjectedGaussian("x", constraint=pmp.Box(0, pm.HalfNormal("cap")), shape=2)
