import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from pymc_projected import plot_image, plot_signal
from tests.diagnostics.results import noise, result

SIGNAL = noise(2, 21, 4).clip(0)
IMAGE = noise(2, 21, 3, 5).clip(0)


@pytest.fixture(autouse=True)
def _no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def heights(area):
    """The top of a filled area at each of the signal's positions."""
    x, y = area.get_paths()[0].vertices.T
    return [y[abs(x - position) <= 1].max() for position in (0, 30)]


def test_signal_shows_the_median_band_share_truth_and_data():
    given = plt.subplots()[1]
    idata = result(SIGNAL, ("time",), lower=0)
    ax = plot_signal(idata, "x", prob=0.8, truth=[1, 2, 3, 4], data=([5, 6], [7, 8]), ax=given)
    ax.figure.canvas.draw()
    median, truth, data = ax.lines
    assert ax is given
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "x")
    assert_allclose(median.get_data(), [[0, 10, 20, 30], np.median(SIGNAL, axis=(0, 1))])
    assert_allclose(truth.get_ydata(), [1, 2, 3, 4])
    assert_allclose(data.get_data(), [[5, 6], [7, 8]])
    assert_allclose(heights(ax.collections[0]), np.quantile(SIGNAL, 0.9, axis=(0, 1))[[0, -1]])
    share = (SIGNAL == 0).mean(axis=(0, 1))
    assert_allclose(heights(ax.child_axes[0].collections[0]), share[[0, -1]])
    assert "80% interval" in [text.get_text() for text in ax.get_legend().texts]


def test_an_unbounded_signal_has_no_strip():
    assert not plot_signal(result(noise(1, 9, 4)), "x").child_axes


def test_image_shows_the_median_width_and_share():
    axes = plot_image(result(IMAGE, ("row", "column"), lower=0), "x")
    lower, median, upper = np.quantile(IMAGE, [0.025, 0.5, 0.975], axis=(0, 1))
    expected = [median, upper - lower, (IMAGE == 0).mean(axis=(0, 1))]
    assert_allclose([ax.images[0].get_array() for ax in axes], expected)
    assert (axes[0].get_xlabel(), axes[0].get_ylabel()) == ("column", "row")
    assert_allclose(axes[0].images[0].get_extent(), [-5, 45, 25, -5])


def test_image_fills_the_axes_it_is_given():
    given = plt.subplots(1, 2)[1]
    axes = plot_image(result(IMAGE, ("row", "column"), lower=0), "x", axes=given)
    assert list(axes) == list(given)


@pytest.mark.parametrize(
    ("plot", "idata", "options", "message"),
    [
        (plot_signal, result(IMAGE, ("row", "column")), {}, r"shape \(3, 5\)"),
        (plot_image, result(SIGNAL), {}, r"shape \(4,\)"),
        (plot_signal, result(SIGNAL[None]), {}, r"isel\(batch=0\)"),
        (plot_image, result(SIGNAL[None]), {}, r"isel\(batch=0\)"),
        (plot_signal, result(SIGNAL * np.nan), {}, "NaN draws"),
        (plot_signal, result(SIGNAL), {"truth": [1]}, "`truth` must have shape"),
        (plot_signal, result(SIGNAL), {"data": [1]}, r"\(positions, values\)"),
        (plot_image, result(IMAGE, ("row", "column")), {"axes": [1]}, "`axes` must be"),
    ],
)
def test_mistakes_are_named_and_leave_no_figure(plot, idata, options, message):
    with pytest.raises(ValueError, match=message):
        plot(idata, "x", **options)
    assert not plt.get_fignums()


def test_missing_matplotlib_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        plot_signal(result(SIGNAL), "x")


def labelled(values, **coords):
    posterior = xr.Dataset({"x": (("chain", "draw", *coords), values)}, coords)
    return xr.DataTree.from_dict({"posterior": posterior})


def test_categories_get_bars_and_a_labelled_truth_is_aligned():
    truth = pd.Series([4, 3, 2, 1], list("dcba"))
    ax = plot_signal(labelled(SIGNAL, donor=list("abcd")), "x", truth=truth)
    assert len(ax.collections[0].get_segments()) == 4
    assert_allclose(ax.lines[1].get_ydata(), [1, 2, 3, 4])


def test_geometric_coords_get_logarithmic_axes():
    assert plot_signal(labelled(SIGNAL, T=[1, 10, 100, 1000]), "x").get_xscale() == "log"
    ax = plot_image(labelled(IMAGE, T=[1, 10, 100], y=np.arange(5)), "x")[0]
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")


def test_a_slice_is_chosen_by_its_label_and_named():
    idata = labelled(IMAGE, depth=[0.5, 1.5, 2.5], y=np.arange(5))
    ax = plot_signal(idata, "x", at={"depth": 1.4})
    assert ax.get_title() == "depth = 1.5"
    assert_allclose(ax.lines[0].get_ydata(), np.median(IMAGE[:, :, 1], axis=(0, 1)))
    with pytest.raises(ValueError, match="whose labels are"):
        plot_signal(idata, "x", at={"depth": 400})


def test_a_stack_gets_a_row_for_each_map_and_a_volume_its_middle():
    stack = labelled(noise(1, 9, 8, 8, 2), y=range(8), z=range(8), material=["soil", "water"])
    assert plot_image(stack, "x")[1, 0].get_title().endswith("material = water")
    volume = labelled(noise(1, 9, 7, 8, 8), depth=range(7), y=range(8), z=range(8))
    assert plot_image(volume, "x")[0].get_title().endswith("depth = 3")
