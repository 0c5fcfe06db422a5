import json
import os
import sys
from concurrent import futures
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_projected as pmp
from pymc_projected.frontend.compat import IS_PYMC_6
from pymc_projected.runs import workers
from pymc_projected.runs.stores.names import folder_names
from tests.runs.shared import A, B, assert_same_run, build, contents, store

PATHS = [
    "run#2",
    "run?a=b",
    "r%75n",
    "zip::run",
    "~run",
    " a b ",
    "{run}",
    "r*[n]",
    "run;1",
    "a\\b",
]


@pytest.mark.skipif(sys.platform == "win32", reason="most of these paths are illegal there")
@pytest.mark.parametrize("name", [*PATHS, "run#2/é"])
def test_any_path_works_and_nothing_outside_it_changes(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    neighbour, before = store("run", 4, chains=1), contents(tmp_path)
    assert_same_run(store(name, 4, chains=1), neighbour)
    assert (tmp_path / name / "posterior/x/c/0/0/0").is_file()
    assert set(os.listdir(tmp_path)) == {"run", Path(name).parts[0]}
    assert contents(tmp_path / "run") == before


@pytest.mark.parametrize(
    "name",
    [
        "sub::x",
        "a/b",
        "..\\x",
        "..",
        "",
        "con",
        "NUL.txt",
        "com1",
        "x.",
        "x ",
        "Zarr.json",
        "é" * 200,
    ],
)
def test_an_unsafe_name_gets_a_plain_stand_in(name):
    (stand_in,) = folder_names([xr.Dataset({name: 0, "sub__x": 0, "y": 0})]).values()
    assert stand_in.isidentifier()
    assert stand_in.isascii()
    assert stand_in.lower() not in ("con", "com1", "sub__x", "y")


def test_only_names_that_share_a_folder_collide():
    assert folder_names([xr.Dataset({"a": 0, "σ.1": 0}), xr.Dataset({"A": 0})]) == {}
    assert folder_names([xr.Dataset({"x": 0, "X": 0})]) == {"X": "X_2"}
    assert len(folder_names([xr.Dataset({"\u00e9": 0, "e\u0301": 0})])) == 1


def named_model(x, lam, dim, data, b):
    with pm.Model(coords={dim: ["u", "v", "w"]}) as model:
        unknown = pmp.ProjectedGaussian(x, constraint=pmp.Nonnegative(), dims=dim)
        pm.Normal(b, pm.Data(data, A) @ unknown, tau=pm.Gamma(lam, 2, 0.125), observed=B)
    return model


@pytest.mark.parametrize(
    "names",
    [
        ("sub::x", "con", "zarr.json", "..", "b?"),
        ("X", "x", "Draw", "aux", "b"),
        pytest.param(
            ("x", "lam", "a/b", "A", "b"),
            marks=pytest.mark.skipif(IS_PYMC_6, reason="a DataTree cannot hold it"),
        ),
    ],
)
def test_the_result_has_the_true_names_and_the_folders_have_safe_ones(tmp_path, names):
    x, lam, dim, data, b = names
    plain = store(tmp_path / "plain", 9, named_model("x", "lam", "i", "A", "b"), chains=1)
    for draws in (4, 9):
        idata = store(tmp_path / "odd", draws, named_model(*names), chains=1)
    assert not idata.posterior[x].variable._in_memory
    np.testing.assert_array_equal(idata.posterior[x].sel({dim: "v"}), plain.posterior["x"][..., 1])
    np.testing.assert_array_equal(idata.posterior[lam], plain.posterior["lam"])
    np.testing.assert_array_equal(idata.constant_data.data_vars[data], A)
    np.testing.assert_array_equal(idata.observed_data[b], B)
    at_bound = pmp.summary(plain, "x")["p_at_bound"]
    np.testing.assert_array_equal(pmp.summary(idata, x)["p_at_bound"], at_bound)

    paths = [p.relative_to(tmp_path).as_posix().lower() for p in (tmp_path / "odd").rglob("*")]
    assert len(set(paths)) == len(paths)
    assert not set("".join(paths)) & set(":?")
    assert not {"con", "aux"} & {Path(path).name for path in paths}
    later = xr.open_datatree(tmp_path / "odd", engine="zarr")
    header = later.attrs["pymc_projected"]
    assert header["format_version"] == 2
    stand_in = header["names"].get(x, x)
    np.testing.assert_array_equal(pmp.summary(later, stand_in)["p_at_bound"], at_bound)


@pytest.mark.skipif(not IS_PYMC_6, reason="an InferenceData can hold it")
def test_a_dim_that_no_result_can_hold_is_refused_first(tmp_path):
    with pytest.raises(ValueError, match=r"(?s)Rename them.*a/b"):
        store(tmp_path / "run", 4, named_model("x", "lam", "a/b", "A", "b"))
    assert not any(tmp_path.iterdir())


def test_safe_names_give_format_1(tmp_path):
    store(tmp_path, 2, build(), chains=1)
    header = json.loads((tmp_path / "zarr.json").read_text())["attributes"]["pymc_projected"]
    assert header["format_version"] == 1
    assert "names" not in header


def test_a_pool_on_windows_has_at_most_61_processes(monkeypatch):
    pool = workers.Workers(None, abs, None, [()] * 100)
    with monkeypatch.context() as patch:
        patch.setattr(futures, "ProcessPoolExecutor", lambda count, *_: count)
        patch.setattr(workers, "cores", lambda: 128)
        patch.setattr(sys, "platform", "win32")
        count = pool._own_pool()
    assert count == 61
