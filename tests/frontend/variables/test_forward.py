"""A model keeps the numbers that it was declared with, unless it is told not to copy them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import pymc_projected as pmp
from tests.models import hierarchical, run, sample, small_problem

A, B, L = small_problem()


def entries(matrix):
    return matrix.data if sp.issparse(matrix) else np.asarray(matrix)


def declare(matrix, **options):
    x = pmp.ProjectedGaussian("x", L=L, constraint=pmp.Nonnegative())
    mean = pmp.forward(matrix, x, **options)
    pm.Normal("b", mean, 0.3, observed=B)
    return mean


@pytest.mark.parametrize(
    "kind", [np.array, sp.csr_array, sp.csr_matrix, sp.csc_array, sp.coo_array, pd.DataFrame]
)
def test_a_matrix_is_copied_by_default(kind):
    matrix = kind(A.copy())
    product = pmp.forward(matrix, np.ones(6))
    matrix *= 2
    assert not np.shares_memory(entries(product.owner.op.matrix), entries(matrix))
    assert_allclose(product.eval(mode="FAST_COMPILE"), A.sum(axis=1))


def test_a_matrix_of_eleven_million_entries_is_copied_too():
    height, width = 110_000, 100
    columns = np.tile(np.arange(width, dtype=np.int32), height)
    pointers = np.arange(height + 1, dtype=np.int32) * width
    matrix = sp.csr_array((np.ones(height * width), columns, pointers))
    product = pmp.forward(matrix, np.ones(width))
    matrix *= 2
    assert_array_equal(product.eval(mode="FAST_COMPILE"), width)


def test_the_structure_of_the_prior_is_copied():
    factor = sp.csr_array(L, copy=True)
    model = hierarchical(A, B, factor)
    factor *= 2
    assert_array_equal(run(model, 3)["x"], run(hierarchical(A, B, L), 3)["x"])


@pytest.mark.parametrize("kind", [np.array, sp.csr_array, sp.csr_matrix])
def test_a_matrix_that_is_not_copied_gives_the_same_draws(kind):
    matrix = kind(A)
    entries(matrix).flags.writeable = False
    with pm.Model():
        declare(matrix)
        expected = run(draws=3)["x"]
    with pm.Model():
        mean = declare(matrix, copy=False)
        assert_array_equal(run(draws=3)["x"], expected)
    assert np.shares_memory(entries(mean.owner.op.matrix), entries(matrix))


@pytest.mark.parametrize("kind", [np.array, sp.csr_array])
@pytest.mark.parametrize("change", [lambda v: 2 * v, np.negative, np.flip])
def test_a_change_to_a_matrix_that_was_not_copied_is_refused(kind, change):
    matrix = kind(A)
    with pm.Model():
        mean = declare(matrix, copy=False)
        step = pmp.PolyhedralConeGibbs()
        entries(matrix)[...] = change(entries(matrix))
        for use in (
            lambda: sample(step=step),
            pmp.find_mode,
            lambda: pm.draw(mean, mode="FAST_COMPILE"),
        ):
            with pytest.raises(pmp.ModelError, match=r"changed in place.*copy=False"):
                use()


@pytest.mark.parametrize("kind", [np.float32, np.asfortranarray, sp.coo_array, np.ndarray.tolist])
def test_a_matrix_that_cannot_be_shared_is_converted(kind):
    product = pmp.forward(kind(A), np.ones(6), copy=False)
    assert_allclose(product.eval(mode="FAST_COMPILE"), A.sum(axis=1), atol=1e-6)


@pytest.mark.parametrize("kind", [np.array, sp.csr_array])
def test_a_matrix_that_is_not_copied_is_still_checked(kind):
    with pytest.raises(ValueError, match="`A` must be finite"):
        pmp.forward(kind([[1.0, np.nan]]), np.ones(2), copy=False)
    with pytest.raises(TypeError, match="`copy` must be True or False"):
        pmp.forward(kind(A), np.ones(6), copy="no")
