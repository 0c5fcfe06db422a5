"""The examples of operators, penalties and batches, in quick mode."""

import numpy as np
import pytest

pytestmark = pytest.mark.slow


def test_deblurring_comes_closer_than_the_data(example):
    errors = example("image_deblurring", "--quick")["errors"]
    assert errors["median"] < errors["data"] / 2


def test_total_variation_suits_few_angles(example):
    errors = example("sparse_angle_ct", "--quick")["errors"]
    assert errors["total variation"] < errors["smooth"]


def test_unmixing_recovers_the_shares(example):
    results = example("unmixing", "--quick")
    assert results["error"] < 0.05
    np.testing.assert_allclose(results["idata"].posterior["shares"].sum("material"), 1)


def test_both_slices_of_the_tooth_are_alike_but_not_the_same(example, measured):
    x = example("ct_slices", measured / "tooth/tooth.h5", "--quick")["idata"].posterior["x"]
    first, second = x.median(("chain", "draw")).values.reshape(2, -1)
    assert 0.98 < np.corrcoef(first, second)[0, 1] < 1


def test_a_volume_keeps_its_total(example):
    found = example("volume", "--quick")
    assert abs(found["totals"].mean() - found["truth"].sum()) < 4 * found["totals"].std()
