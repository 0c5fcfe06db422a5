import tracemalloc
from collections import Counter

import arviz as az
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from pymc_projected import diagnose, summary
from pymc_projected.diagnostics import draws
from pymc_projected.frontend.compat import from_groups, to_groups
from tests.diagnostics.results import noise, result


@pytest.mark.parametrize("block_bytes", [1, 5000, 2**27])
@pytest.mark.parametrize("prob", [0.5, 0.95])
def test_summary_agrees_with_numpy_in_blocks_of_any_size(monkeypatch, block_bytes, prob):
    monkeypatch.setattr(draws, "BLOCK_BYTES", block_bytes)
    x = noise(2, 37, 5, 3).clip(0, 1)
    table = summary(result(x.copy(), ("row", "column"), lower=0, upper=1), "x", prob)
    lower, median, upper = np.quantile(x, [0.5 - prob / 2, 0.5, 0.5 + prob / 2], axis=(0, 1))
    at_bound = np.isin(x, [0, 1]).mean(axis=(0, 1))
    assert list(table) == ["median", "lower", "upper", "width", "p_at_bound"]
    assert_allclose(table.to_dataarray(), [median, lower, upper, upper - lower, at_bound])
    assert table["median"].dims == ("row", "column")
    assert_array_equal(table["column"], [0, 10, 20])


def test_draws_are_left_as_they_were():
    x = noise(1, 50, 1)
    summary(result(x), "x")
    assert_array_equal(x, noise(1, 50, 1))


@pytest.mark.parametrize("lower", [None, -np.inf])
def test_no_shares_without_bounds_or_zeros(lower):
    assert len(summary(result(noise(1, 9, 2), lower=lower), "x")) == 4


def test_zeros_away_from_a_bound_are_counted_apart():
    x = np.array([[[-1.0], [0], [0], [2]]])
    table = summary(result(x, lower=-1), "x")
    assert (table["p_at_bound"].item(), table["p_zero"].item()) == (0.25, 0.5)


def test_single_precision_draws_meet_their_bound():
    x = np.array([[[0.1], [0.5]]], np.float32)
    assert summary(result(x, lower=0.1), "x")["p_at_bound"].item() == 0.5


def test_a_batch_is_kept_and_its_failures_are_nan():
    x = noise(3, 2, 20, 4).clip(0)
    x[1] = np.nan
    table = summary(result(x, lower=0), "x")
    assert table["median"].dims == ("batch", "i")
    assert table.isel(batch=1).to_dataarray().isnull().all()
    assert_allclose(table["p_at_bound"][2], (x[2] == 0).mean(axis=(0, 1)))


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("which", [2, [3, 1], slice(1, None)])
def test_bounds_follow_a_selection_of_components(which, whole):
    lower = np.array([-1, -0.5, 0.2, 0.5])
    idata = result(noise(2, 30, 4).clip(lower), lower=lower)
    groups = to_groups(idata)
    groups["posterior"] = groups["posterior"].isel(i=which)
    selected = idata.isel(i=which) if whole else from_groups(groups)
    xr.testing.assert_identical(summary(selected, "x"), summary(idata, "x").isel(i=which))


@pytest.mark.parametrize("which", [{"chain": 1}, {"draw": 3}, {"draw": slice(5, None, 2)}])
def test_draws_can_be_selected(which):
    idata = result(noise(2, 30, 4))
    expected = idata.posterior["x"].isel(which).values.reshape(-1, 4)
    assert_allclose(summary(idata.isel(**which), "x")["median"], np.median(expected, axis=0))


def test_a_saved_result_gives_the_same_summary(tmp_path):
    idata = result(noise(2, 30, 4).clip(0), lower=0)
    idata.to_netcdf(str(tmp_path / "run.nc"), engine="h5netcdf")
    loaded = az.from_netcdf(str(tmp_path / "run.nc"))
    xr.testing.assert_identical(summary(loaded, "x"), summary(idata, "x"))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("report", [summary, diagnose])
def test_each_chunk_on_disk_is_read_once(tmp_path, monkeypatch, report):
    zarr = pytest.importorskip("zarr")
    idata = result(noise(2, 40, 10, 4), ("row", "column"))
    to_groups(idata)["posterior"].to_zarr(tmp_path, encoding={"x": {"chunks": (1, 20, 3, 4)}})
    lazy = from_groups({"posterior": xr.open_zarr(tmp_path, chunks=None)})
    reads = Counter()
    get = zarr.storage.LocalStore.get

    async def counting(self, key, *args, **kwargs):
        reads[key] += 1
        return await get(self, key, *args, **kwargs)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", counting)
    monkeypatch.setattr(draws, "BLOCK_BYTES", 8 * 80 * 17)
    found = report(lazy, "x")
    expected = report(idata, "x")
    assert found.identical(expected) if report is summary else found == expected
    assert [count for key, count in reads.items() if key.startswith("x/c")] == [1] * 16
    assert not lazy.posterior["x"].variable._in_memory


@pytest.mark.parametrize("report", [summary, diagnose])
def test_no_second_copy_of_the_draws(report):
    x = noise(1, 2000, 4000)
    idata = result(x)
    tracemalloc.start()
    report(idata, "x")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 3


@pytest.mark.parametrize("prob", [0, 1, 95, np.nan, "most", [0.5]])
def test_prob_must_be_a_probability(prob):
    with pytest.raises(ValueError, match="`prob` must"):
        summary(result(noise(1, 9, 2)), "x", prob)


def test_other_mistakes_are_named():
    idata = result(noise(1, 9, 2), lower=0)
    with pytest.raises(ValueError, match=r"\['x'\], got 'y'"):
        summary(idata, "y")
    with pytest.raises(ValueError, match="must have draws"):
        summary(idata.isel(draw=slice(0)), "x")
    with pytest.raises(TypeError, match="ndarray"):
        summary(noise(3), "x")
    groups = to_groups(idata)
    with pytest.raises(ValueError, match="no posterior group"):
        summary(from_groups({"prior": groups["posterior"]}), "x")
    groups["posterior"] = groups["posterior"].rename(i="j")
    with pytest.raises(ValueError, match="does not match"):
        summary(from_groups(groups), "x")
