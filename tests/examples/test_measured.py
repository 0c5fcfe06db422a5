"""The demo, and the examples that read files."""

import runpy
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

EXAMPLES = Path(__file__).parents[2] / "examples"
tables = runpy.run_path(str(EXAMPLES / "tables.py"))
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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "âge,y\n1,-1.5\n2.25,30\n",
        "1,-1.5\r\n2.25,3e1",
        "âge;y\r1;-1,5\r2,25;30\r",
        "My table\n\nâge\ty\t\n1\t-1,5\t\n\t\t\n2,25\t30\t\n",
        "# a note\n  1    -1.5\n  2.25  30\n",
        'âge,y\n"1","-1,5"\n"2,25","30"\n',
        "âge, y\n1, -1.5\n2.25, 30\n",
    ],
)
def test_tables_are_read_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    names, values = tables["read_table"](tmp_path / "t.csv", ("x", "y"))
    assert values.tolist() == [[1, 2.25], [-1.5, 30]]
    assert names == (["âge", "y"] if "âge" in text else ["x", "y"])


def test_columns_are_found_by_name(tmp_path):
    (tmp_path / "t.csv").write_text("Y,id,X\n1,2,3\n")
    assert tables["read_table"](tmp_path / "t.csv", ("x", "y"))[1].tolist() == [[3], [1]]


def test_columns_and_the_decimal_mark_can_be_chosen(tmp_path):
    (tmp_path / "t.csv").write_text("name;x;y\nAda;1,250;2\nBo;3;4\n")
    for decimal, first in (",", 1.25), (".", 1250):
        names, values = tables["read_table"](tmp_path / "t.csv", ("x", "y"), ["Y", "2"], decimal)
        assert (names, values.tolist()) == (["y", "x"], [[2, 4], [first, 3]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no line has two numbers"),
        ("x,y\n1,2\n3,n/a\n", "line 3 has 'n/a'"),
        ("x,y\n1,\n3,4\n", "line 2 has an empty field"),
        ("1,2\n3,4,5\n", "line 2 does not have 2 fields"),
        ("x,y\n1,2\n#DIV/0!,4\n", "line 3 has '#DIV/0!'"),
        ("1,2,3\n", "--columns"),
        ("1,250;2\n", "decimals or thousands"),
        ("1,5;2.5\n", "line 1 has '2.5'"),
        ("PK\x03\x04", "Save the table as CSV"),
    ],
)
def test_bad_tables_are_refused(tmp_path, text, cause):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        tables["read_table"](tmp_path / "t.csv", ("x", "y"))
