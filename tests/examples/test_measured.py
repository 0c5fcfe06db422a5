"""The demo, and the examples that read files."""

import runpy
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"
exchange = runpy.run_path(str(EXAMPLES / "data_exchange.py"))


def test_demo_recovers_the_noise_precision(example):
    lam = example("demo", "--quick")["idata"].posterior["lam"].values
    assert abs(lam.mean() - 5) < 4 * lam.std()


def test_tooth_matches_a_separate_sampler(example, measured):
    found = example("measured_ct", measured / "tooth/tooth.h5", "--draws", 100)
    assert (found["columns"], found["binning"], found["axis"]) == ((86, 505), 3, 69.5)
    posterior, stats = found["idata"].posterior, found["idata"].sample_stats
    # Both runs have about 50 effective draws, so one posterior sd is 5 standard errors of their
    # difference in mean, and 50% is 3.5 of the ratio of their sds.
    for trace, mean, sd in [
        (posterior["lam"], 7320, 70),
        (posterior["delta"], 25_100, 440),
        (stats["face_dim"], 7200, 34),
    ]:
        assert abs(trace.values.mean() - mean) < sd
        assert trace.values.std() == pytest.approx(sd, rel=0.5)
    assert (found["median"] == 0).mean() == pytest.approx(0.61, abs=0.01)
    assert found["residual"] == pytest.approx(0.014, abs=0.0005)


def test_the_tooths_centre_is_found(measured):
    center = exchange["read_slice"](measured / "tooth/tooth.h5")[2]
    assert center == pytest.approx(295.89, abs=0.1)


def test_dugongs_band_holds_the_parametric_curve(example, measured):
    found = example("dugongs", measured / "dugongs/dugongs.csv", "--quick")
    curve, band = 2.658 - 0.964 * 0.871 ** found["ages"], found["band"]
    assert_allclose(found["parametric"], curve, atol=0.002)
    assert ((band["lower"] < curve) & (curve < band["upper"])).all()
    assert band["width"].max() < 0.3


def test_impedance_is_fitted_by_few_relaxation_times(example, measured):
    found = example("impedance", measured / "impedance/battery.csv", "--quick")
    assert found["residual"] == pytest.approx(0.006, abs=0.001)
    assert (found["draws"] == 0).sum(axis=1).mean() == pytest.approx(70, abs=8)


def test_impedance_is_the_same_in_other_units_and_another_order(example, tmp_path):
    frequency = np.geomspace(1, 1e4, 20)
    Z = 0.02 + 0.05 / (1 + 2j * np.pi * frequency * 1e-3)
    Z *= 1 + 0.01 * np.random.default_rng(0).standard_normal(len(Z))
    table = np.column_stack([1e3 * Z.real, -1e3 * Z.imag, frequency / 1e3])
    np.savetxt(tmp_path / "z.txt", table, header="Re(Z)/mOhm -Im(Z)/mOhm freq/kHz")
    with pytest.raises(SystemExit, match="Pass --negated"):
        example("impedance", tmp_path / "z.txt", "--quick")
    found = example("impedance", tmp_path / "z.txt", "--quick", "--negated")
    assert_allclose(found["frequency"], frequency)
    assert_allclose(found["Z"], Z)


def test_engel_curves_are_increasing_and_concave(example):
    found = example("shape_regression", "--quick")
    steps = np.diff(found["idata"].posterior["curve"].values)
    assert steps.min() > -1e-8
    assert np.diff(steps).max() < 1e-8
    line = np.polynomial.Polynomial.fit(found["x"], found["y"], 1)(found["x"])
    assert np.std(found["y"] - found["A"] @ found["median"]) < np.std(found["y"] - line)


@pytest.mark.parametrize("name", ["measured_ct", "impedance", "shape_regression", "dugongs"])
def test_scripts_name_the_cause_of_a_bad_file_in_one_line(example, tmp_path, name):
    (tmp_path / "notes.txt").write_text("no numbers here")
    with pytest.raises(SystemExit, match=r"^.*notes\.txt: no(t a readable| line has two).*$"):
        example(name, tmp_path / "notes.txt")


def scan(path, **changes):
    """A disc of radius 8 and attenuation 0.05, off an axis that is at column 27.3."""
    theta = np.arange(0, 180, 4.0)
    offset = np.arange(64) - 27.3 - 6 * np.cos(np.radians(theta))[:, None]
    sinogram = 0.1 * np.sqrt((64 - offset**2).clip(0))
    sinogram += np.random.default_rng(0).normal(0, 0.003, sinogram.shape)
    datasets = {
        "data": 10 + 1000 * np.exp(-sinogram[:, None]),
        "data_white": np.full((2, 1, 64), 1010),
        "data_dark": np.full((2, 1, 64), 10),
        "theta": theta,
    }
    with h5py.File(path, "w") as file:
        for name, values in (datasets | changes).items():
            if values is not None:
                file[f"exchange/{name}"] = values
    return sinogram, theta


def test_another_scan_is_reconstructed_with_the_defaults(example, tmp_path):
    scan(tmp_path / "disc.h5")
    median = example("measured_ct", tmp_path / "disc.h5", "--quick")["median"]
    assert_allclose(median[13:19, 19:25].mean(), 0.05, rtol=0.05)
    assert (median[:, :10] == 0).mean() > 0.6


def test_radians_and_a_dead_pixel_are_read(tmp_path):
    path = tmp_path / "disc.h5"
    sinogram, theta = scan(path, theta=np.radians(np.arange(0, 180, 4.0)))
    with h5py.File(path, "a") as file:
        file["exchange/theta"].attrs["units"] = np.bytes_("rad")
        file["exchange/data"][:, 0, 3] = 0
    found = exchange["read_slice"](path)
    assert_allclose(found[0], sinogram, atol=0.02)
    assert_allclose(found[1], theta)
    assert found[2] == pytest.approx(27.3, abs=0.05)


@pytest.mark.parametrize(
    ("changes", "index", "cause"),
    [
        ({}, 1, "slices 0 to 0, not 1"),
        ({"data_white": None}, 0, "no exchange/data_white"),
        ({"data": np.ones((3, 3))}, 0, r"shape \(3, 3\)"),
        ({"data_dark": np.ones((1, 1, 9))}, 0, "9 columns, not 64"),
        ({"data": np.zeros((45, 1, 64))}, 0, "no brighter than the dark"),
        ({"theta": np.arange(3)}, 0, "must hold 45 angles"),
        ({"theta": np.linspace(0, 3.1, 45)}, 0, "'radians' or 'degrees'"),
    ],
)
def test_bad_scans_are_refused(tmp_path, changes, index, cause):
    scan(tmp_path / "disc.h5", **changes)
    with pytest.raises(ValueError, match=cause):
        exchange["read_slice"](tmp_path / "disc.h5", index)
