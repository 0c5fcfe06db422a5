import errno
import json
import multiprocessing
import os
import shutil
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_projected as pmp
from pymc_projected.runs.runner import Runner, seed_key
from pymc_projected.runs.stores import checkpoint
from pymc_projected.runs.stores.fingerprint import fingerprint
from pymc_projected.runs.stores.folder import Store
from tests.models import run
from tests.reference import assert_same_mean
from tests.runs.shared import A, B, assert_same_run, build, contents, store

FORK = multiprocessing.get_context("fork")


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return store(tmp_path_factory.mktemp("whole"))


def test_the_result_is_lazy_labelled_and_from_the_right_chain(whole):
    x = whole.posterior["x"]
    assert not x.variable._in_memory
    assert (x.dims, list(x["part"].values)) == (("chain", "draw", "part"), ["u", "v", "w"])
    assert_same_mean(x.values[0], run(build(), 1200)["x"])
    np.testing.assert_array_equal(whole.sample_stats["face_dim"], (x > 0).sum("part"))
    np.testing.assert_allclose(
        pmp.summary(whole, "x")["p_at_bound"], (x == 0).mean(("chain", "draw"))
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_extending_equals_one_run_and_plain_xarray_opens_it(whole, tmp_path):
    for draws in (3, 510, 1200):
        store(tmp_path, draws)
    assert_same_run(xr.open_datatree(tmp_path, engine="zarr"), whole)
    assert store(tmp_path, 20).posterior.sizes["draw"] == 20
    assert xr.open_zarr(tmp_path, group="posterior")["draw"][-1] == 1199


def test_thinning_keeps_every_nth_draw(whole, tmp_path):
    store(tmp_path, 11, thin=4)
    np.testing.assert_array_equal(
        store(tmp_path, 300, thin=4).posterior["x"], whole.posterior["x"][:, 3::4]
    )


@pytest.mark.parametrize("case", ["dense", "tiny", "tiny and fixed"])
@pytest.mark.slow
def test_exact_solvers_resume_to_the_last_bit(tmp_path, case):
    problem = pmp.problems.deblurring()
    columns = 128 if case == "dense" else 7
    with pm.Model() as model:
        tau = pm.Gamma("delta", 1, 1e-4) if case == "dense" else 1
        x = pmp.ProjectedGaussian("x", tau=tau, constraint=pmp.Nonnegative(), shape=columns)
        lam = 50 if "fixed" in case else pm.Gamma("lam", 1, 1e-4)
        pm.Normal("b", problem.A[:, :: 127 // (columns - 1)] @ x, tau=2 * lam, observed=problem.b)
    for draws in (1, 4, 9, 30):
        resumed = store(tmp_path / "a", draws, model, chains=1, thin=3)
    assert_same_run(resumed, store(tmp_path / "b", 30, model, chains=1, thin=3))
    # Tiny problems are drawn in stretches, which must be the chain that the step makes.
    step = pmp.PolyhedralConeGibbs(model=model)
    step.sampler.start((*seed_key(1), 0))
    draws = [step.sampler.blocks[0].advance() for _ in range(97)][9::3]
    np.testing.assert_allclose(resumed.posterior["x"][0], [draw.x for draw in draws], atol=1e-9)
    assert resumed.sample_stats["face_dim"].values[0].tolist() == [draw.face_dim for draw in draws]
    if "fixed" not in case:
        np.testing.assert_allclose(resumed.posterior["lam"][0], [d.parameters[-1] for d in draws])


def test_an_iterative_solver_resumes_to_within_its_tolerance(tmp_path):
    with build() as model:
        options = {
            "model": model,
            "chains": 1,
            "step": pmp.PolyhedralConeGibbs(solver="coordinate", tol=1e-6),
        }
    store(tmp_path / "a", 33, **options)
    resumed, direct = (store(tmp_path / name, 80, **options).posterior["x"].values for name in "ab")
    np.testing.assert_allclose(resumed, direct, atol=3e-6 * np.linalg.norm(direct.std(axis=1)))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_pymcs_own_samplers_and_missing_data_resume_too(tmp_path):
    with pm.Model() as model:
        x = pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), shape=3)
        pm.Normal("b", A @ x, pm.HalfNormal("sigma"), observed=np.r_[np.nan, B[1:]])
    options = {"model": model, "chains": 1, "tune": 100}
    store(tmp_path / "a", 15, **options)
    resumed = store(tmp_path / "a", 40, **options)
    assert_same_run(resumed, store(tmp_path / "b", 40, **options))
    assert resumed.posterior["sigma"].std() > 0
    assert (resumed.posterior["b"][0, :, 1:] == B[1:]).all()


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def fail_on_call(owner, name, call, action, patch=setattr):
    original, calls = getattr(owner, name), []

    def wrapper(*args, **kwargs):
        calls.append(None)
        if len(calls) == call:
            action(*args)
        return original(*args, **kwargs)

    patch(owner, name, wrapper)


def die_within_a_file():
    """Leave half of the second chunk of x on the disk."""
    original = Path.replace

    def replace(source, target):
        if Path(target).as_posix().endswith("posterior/x/c/0/1/0"):
            os.truncate(source, source.stat().st_size // 2)
            die()
        return original(source, target)

    Path.replace = replace


MOMENTS = {
    "making the store": lambda: fail_on_call(Store, "put", 2, lambda *_: die()),
    "making room": lambda: fail_on_call(Store, "write_json", 6, lambda *_: die()),
    "tuning": lambda: fail_on_call(Runner, "_iterate_plain", 3, lambda *_: die()),
    "sampling": lambda: fail_on_call(Runner, "_iterate_plain", 1100, lambda *_: die()),
    "writing": die_within_a_file,
    "before the checkpoint": lambda: fail_on_call(checkpoint, "save", 3, lambda *_: die()),
    "within the checkpoint": lambda: fail_on_call(np, "savez", 3, lambda *_: die()),
}
SAFE = {
    "sampling": 1007,
    "writing": 507,
    "before the checkpoint": 507,
    "within the checkpoint": 507,
}


@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.slow
def test_a_killed_run_resumes_and_repeats_at_most_one_chunk(whole, tmp_path, moment, monkeypatch):
    def victim():
        MOMENTS[moment]()
        store(tmp_path, executor=ThreadPoolExecutor(1))

    process = FORK.Process(target=victim)
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    calls, iterate = [], Runner._iterate_plain
    monkeypatch.setattr(
        Runner, "_iterate_plain", lambda *args: calls.append(None) or iterate(*args)
    )
    assert_same_run(store(tmp_path, executor=ThreadPoolExecutor(1)), whole)
    assert len(calls) == 2 * 1207 - SAFE.get(moment, 0)


def wait_for_progress(path):
    deadline = time.monotonic() + 120
    while checkpoint.iteration_of(Store(path).checkpoint(0)) < 500:
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
def test_a_second_writer_is_refused_and_a_killed_parents_workers_stop(whole, tmp_path):
    process = FORK.Process(target=store, args=(tmp_path, 10**6))
    process.start()
    try:
        wait_for_progress(tmp_path)
        with pytest.raises(RuntimeError, match="Another run is writing"):
            store(tmp_path)
    finally:
        process.kill()
        process.join()
    assert_same_run(store(tmp_path), whole)


def test_a_full_disk_loses_nothing(whole, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    store(tmp_path, 700)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left") as caught:
        original = Path.replace
        patch.setattr(
            Path,
            "replace",
            lambda a, b: full() if "/x/c/" in Path(b).as_posix() else original(a, b),
        )
        store(tmp_path, executor=ThreadPoolExecutor(1))
    assert "Repeat the call" in caught.value.__notes__[0]
    assert checkpoint.iteration_of(Store(tmp_path).checkpoint(0)) == 707
    assert_same_run(store(tmp_path), whole)


def test_ctrl_c_returns_the_draws_so_far(whole, tmp_path, request):
    # A job that a shell starts in the background inherits a Ctrl-C that is ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    threading.Thread(
        target=lambda: (wait_for_progress(tmp_path), os.kill(os.getpid(), signal.SIGINT))
    ).start()
    x = store(tmp_path, 10**6, chains=1).posterior["x"]
    assert 500 <= x.sizes["draw"] < 10**6
    np.testing.assert_array_equal(x[0, :500], whole.posterior["x"][0, :500])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: {"model": build(b=B + 1e-12)}, "another model or other data"),
        (lambda: {"model": build(design=A * [1, 1, 1.001])}, "another model"),
        (lambda: {"model": build(beta=0.25)}, "another model"),
        (lambda: {"model": build(constraint=pmp.Increasing())}, "another model"),
        (lambda: {"random_seed": 2}, "`random_seed`=1, not 2"),
        (lambda: {"thin": 2}, "`thin`=1"),
        (lambda: {"chains": 3}, "`chains`=2"),
    ],
)
def test_another_run_is_refused_and_nothing_changes(tmp_path, change, message):
    store(tmp_path, 5)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        store(tmp_path, 9, **change())
    assert contents(tmp_path) == before


@pytest.mark.parametrize("change", ["set", "inverse", "labels", "deterministic"])
def test_the_fingerprint_sees_small_changes(change):
    def digest(change):
        with pm.Model(coords={"i": list("abc" if change == "labels" else "uvw")}) as model:
            constraint = pmp.ConvexSet(lambda x: [x[1 + (change == "set")] <= 0])
            x = pmp.ProjectedGaussian("x", constraint=constraint, dims="i")
            tau = (
                1 / pm.InverseGamma("g", 2, 0.125)
                if change == "inverse"
                else pm.Gamma("g", 2, 0.125)
            )
            pm.Normal("b", A @ x, tau=tau, observed=B)
            pm.Deterministic("count", (x > 0.5 + (change == "deterministic")).sum())
        return fingerprint(Runner(model, None, 0))

    assert digest(None) == digest(None) != digest(change)


def test_a_lost_file_is_noticed_and_the_remedy_works(whole, tmp_path):
    store(tmp_path, 600)
    (tmp_path / "posterior/x/c/1/0/0").unlink()
    with pytest.raises(ValueError, match=r"lost draws of 'x' in chain 1.*chain-1.npz"):
        store(tmp_path)
    Store(tmp_path).checkpoint(1).unlink()
    with pytest.warns(RuntimeWarning, match="no checkpoint for chain 1"):
        assert_same_run(store(tmp_path), whole)


def test_a_stopped_store_is_summarised_by_its_finished_draws(tmp_path):
    expected = pmp.summary(store(tmp_path, 400), "x")
    Store(tmp_path).grow(1000)
    stopped = xr.open_datatree(tmp_path, engine="zarr")
    xr.testing.assert_equal(pmp.summary(stopped, "x"), expected)
    assert (pmp.diagnose(stopped).draws, pmp.diagnose(stopped).unconverged) == (400, 0)


def test_labels_that_zarr_cannot_hold_are_stored_as_text(tmp_path):
    days = pd.date_range("2020-01-01", periods=2, tz="UTC")
    with pm.Model(
        coords={"day": days, "month": pd.period_range("2020-01", periods=2, freq="M")}
    ) as model:
        pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), dims=("day", "month"))
    assert list(store(tmp_path, 2, model, chains=1).posterior["month"].values) == [
        "2020-01",
        "2020-02",
    ]


def test_an_unknown_version_and_a_foreign_folder_are_refused(tmp_path):
    store(tmp_path / "new", 5)
    metadata = json.loads((tmp_path / "new/zarr.json").read_text())
    metadata["attributes"]["pymc_projected"]["format_version"] = 99
    (tmp_path / "new/zarr.json").write_text(json.dumps(metadata))
    xr.Dataset({"a": 1}).to_zarr(tmp_path / "other", consolidated=False)
    before = contents(tmp_path)
    for path, message in [
        ("new", "format version 99"),
        ("other", "not a store"),
        ("", "not a store"),
        ("new/zarr.json", "not a store"),
    ]:
        with pytest.raises(ValueError, match=message):
            store(tmp_path / path)
    assert contents(tmp_path) == before


def test_a_store_of_format_1_opens_and_extends(whole, tmp_path):
    path = shutil.copytree(Path(__file__).parent / "format_1.zarr", tmp_path / "copy")
    old = xr.open_datatree(path, engine="zarr").load()
    assert old.attrs["pymc_projected"]["format_version"] == 1
    assert old.posterior["x"].shape == (2, 10, 3)
    extended = store(path, 30)
    np.testing.assert_array_equal(extended.posterior["x"][:, :10], old.posterior["x"])
    np.testing.assert_allclose(extended.posterior["x"], whole.posterior["x"][:, :30], atol=1e-9)


def test_a_process_pool_gives_the_same_run(whole, tmp_path):
    with ProcessPoolExecutor(1, FORK) as executor:
        assert_same_run(store(tmp_path, executor=executor), whole)


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(ImportError, match=r"pip install \"\.\[store\]\""):
        store(tmp_path)
