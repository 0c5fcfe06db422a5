"""Labels, missing bounds, near ties and narrow integers."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.sparse
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_projected as pmp
from pymc_projected.checks import as_matrix
from tests.models import run

NAMES = ["tv", "radio", "rival"]
SHUFFLED = ["rival", "tv", "radio"]
VALUES = pd.Series([1.0, 2.0, 4.0], NAMES)
SQUARE = pd.DataFrame([[2.0, 1, 0], [1, 3, 0.5], [0, 0.5, 5]], NAMES, NAMES)
ROWS = SQUARE.reset_index(drop=True)
SPELLINGS = {
    "bounds": lambda v, m, s: {"constraint": pmp.Box(v - 0.9, VALUES + 0.1) & pmp.Nonnegative()},
    "mu": lambda v, m, s: {"mu": v},
    "tau": lambda v, m, s: {"tau": v},
    "sigma": lambda v, m, s: {"sigma": v},
    "center": lambda v, m, s: {"constraint": pmp.Ball(v)},
    "a": lambda v, m, s: {"constraint": pmp.Halfspace(v, -1)},
    "grid": lambda v, m, s: {
        "constraint": pmp.Convex(v.reindex(NAMES) if hasattr(v, "iloc") else v)
    },
    "L": lambda v, m, s: {"L": m},
    "Q": lambda v, m, s: {"Q": s},
    "cov": lambda v, m, s: {"cov": s},
    "G and h": lambda v, m, s: {"constraint": pmp.Polyhedron(s, -VALUES)},
    "A_eq": lambda v, m, s: {"constraint": pmp.Polyhedron(None, None, m[:1], 1)},
    "R": lambda v, m, s: {"constraint": pmp.PolyhedralCone.from_rays(m.T)},
}


def declare(coords, dims, **options):
    with pm.Model(coords=coords):
        return pmp.ProjectedGaussian(
            "x", dims=dims, **{"constraint": pmp.Unconstrained()} | options
        )


def lower_of(lower, coords, dims):
    return declare(coords, dims, constraint=pmp.Box(lower, None)).owner.op.prior.region.lower


@pytest.mark.parametrize("spelling", SPELLINGS.values(), ids=SPELLINGS)
def test_shuffled_labels_give_the_draws_of_plain_arrays(spelling):
    plain = spelling(VALUES.values, ROWS.values, SQUARE.values)
    labelled = spelling(VALUES[SHUFFLED], ROWS[SHUFFLED], SQUARE.loc[NAMES[::-1], SHUFFLED])
    draws = [
        pm.draw(declare({"channel": NAMES}, "channel", **options), 5, 0, mode="FAST_COMPILE")
        for options in (plain, labelled)
    ]
    assert_allclose(*draws, atol=1e-3)


def test_transposed_and_partial_arrays_follow_the_dims():
    coords = {"a": ["p", "q"], "b": ["u", "v"]}
    values = np.arange(4.0).reshape(2, 2)
    array = xr.DataArray(values, coords)
    frame = pd.DataFrame(values, *coords.values())
    unlabelled = xr.DataArray(values, dims=("a", "b"))
    for lower in (array.T.isel(a=[1, 0]), frame.T[::-1], frame.stack()[::-1], unlabelled.T):
        assert_array_equal(lower_of(lower, coords, ("a", "b")), [0, 1, 2, 3])
    assert_array_equal(lower_of(array.isel(b=1), coords, ("a", "b")), [1, 1, 3, 3])


def test_dates_are_labels():
    days = pd.date_range("2020-01-01", periods=3)
    lower = pd.Series([3.0, 2, 1], days[::-1])
    assert_array_equal(lower_of(lower, {"day": days.values.astype("M8[D]")}, "day"), [1, 2, 3])


@pytest.mark.parametrize("index", [None, ["u", "v", "w"], [1, 2, 7]])
def test_unrelated_labels_go_by_position(index):
    assert_array_equal(lower_of(pd.Series([5.0, 6, 7], index), {"i": [2, 1, 0]}, "i"), [5, 6, 7])


def test_labels_that_cannot_be_aligned_are_refused():
    with pytest.raises(ValueError, match="labels of `lower` match those of 'i' only in part"):
        lower_of(pd.Series([1.0, 2, 3], ["radio", "tv", "web"]), {"i": NAMES}, "i")
    with pytest.raises(ValueError, match="`lower` and `upper` have the same labels"):
        declare({}, None, constraint=pmp.Box(VALUES, VALUES[SHUFFLED]))


def test_labelled_columns_of_a_forward_matrix_and_labelled_points_are_aligned():
    with pm.Model(coords={"i": NAMES}):
        x = pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), dims="i")
        assert_array_equal(pmp.forward(ROWS[SHUFFLED], x).owner.op.matrix, ROWS)
    box = pmp.Box(VALUES[SHUFFLED], None)
    assert_array_equal(pmp.project(0 * VALUES, box), VALUES)
    assert box.contains(VALUES) and box.face_dim(VALUES) == 0
    draws = xr.Dataset({"x": (("chain", "draw", "i"), np.zeros((1, 1, 3)))}, {"i": NAMES})
    result = pmp.project_posterior(xr.DataTree.from_dict({"posterior": draws}), "x", box)
    assert_array_equal(result["posterior"]["x"][0, 0], VALUES)


def test_none_is_no_bound():
    assert pmp.project([-1.0, 1e9], pmp.Box(0, None)).tolist() == [0, 1e9]
    assert pmp.project([-5.0, 5.0], pmp.Box([None, 0], (1, None))).tolist() == [-5, 5]
    with pytest.raises(ValueError, match=r"np\.inf"):
        pmp.Box(0, np.nan)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("gap", [1e-4, 1e-7, 1e-10, 1e-13, 2e-16])
def test_a_near_tie_gives_the_convex_fit_or_is_refused(scale, gap):
    t = np.sort(np.r_[np.arange(11) / 10, 0.3 + gap])
    y = 3 * np.minimum(t, 0.3)
    if gap < 1e-8:
        with pytest.raises(ValueError, match=r"`grid` has positions .* too close"):
            pmp.Convex(scale * t)
        return
    convex = pmp.Convex(scale * t)
    assert_allclose(pmp.project(y, convex), np.polyval(np.polyfit(t, y, 1), t), atol=1e-5)
    assert convex.contains(t**2) and not convex.contains(1 + y / 1000)
    assert not (pmp.Concave(scale * t) & pmp.Nonnegative()).contains(1 - y / 1000)


def test_a_logarithmic_grid_is_no_near_tie():
    t = np.logspace(-12, 0, 40)
    assert pmp.Concave(t).contains(np.sqrt(t)) and not pmp.Convex(t).contains(np.sqrt(t))


@pytest.mark.parametrize(("dtype", "value"), [("uint8", 200), ("int8", 100), ("bool", 1)])
def test_duplicates_of_a_narrow_type_are_added_as_numbers(dtype, value):
    data = np.array([value, value, 1], dtype)
    compressed = (data, [0, 0, 1], [0, 2, 3])
    triplets = sp.coo_array((data, ([0, 0, 1], [0, 0, 1])))
    for A in (
        triplets,
        sp.coo_matrix(triplets),
        sp.csr_array(compressed),
        sp.csc_array(compressed),
    ):
        assert_array_equal(as_matrix(A, "A").toarray(), np.diag([2 * value, 1]))
        assert_array_equal(A.data, data)


def test_duplicates_in_a_symbolic_sparse_matrix_are_added_as_numbers():
    A = sp.csr_matrix((np.array([200, 100, 1], "uint8"), [0, 0, 1], [0, 2, 3]))
    with pm.Model() as model:
        x = pmp.ProjectedGaussian("x", constraint=pmp.Unconstrained(), shape=2)
        pm.Normal(
            "b", pmp.forward(pytensor.sparse.as_sparse_variable(A), x), 1e-5, observed=[300, 1]
        )
    assert_allclose(run(model, 2)["x"], 1, atol=1e-3)
