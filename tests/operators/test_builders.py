"""Convolutions, graphs, interpolation, and products along axes."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

import pymc_projected as pmp
from pymc_projected.operators.algebra import column_squares, to_dense


@given(
    st.lists(st.tuples(st.integers(1, 6), st.integers(1, 9)), min_size=1, max_size=3),
    st.sampled_from([("zero", "constant"), ("periodic", "wrap"), ("reflect", "symmetric")]),
)
def test_convolution_matches_scipy(lengths, boundary):
    (shape, widths) = zip(*lengths, strict=True)
    rng = np.random.default_rng(0)
    x = rng.standard_normal(shape)
    kernel = rng.standard_normal(widths)
    padded = np.pad(x, 9, boundary[1])
    expected = signal.convolve(padded, kernel, "same", "direct")[(slice(9, -9),) * x.ndim]
    A = pmp.convolution(kernel, shape, boundary[0])
    entries = A.toarray()
    assert_allclose(A @ x.ravel(), expected.ravel(), atol=1e-12)
    assert_allclose(entries @ x.ravel(), expected.ravel(), atol=1e-12)
    assert_allclose(A.T @ np.eye(x.size), entries.T, atol=1e-12)
    assert_allclose(A.T @ x.ravel(), entries.T @ x.ravel(), atol=1e-12)
    assert_allclose(column_squares(A), (entries**2).sum(axis=0), atol=1e-11)


def test_differences_along_chosen_axes_and_on_a_graph():
    x = np.random.default_rng(0).standard_normal((3, 4, 2))
    expected = np.r_[np.diff(x, axis=0).ravel(), np.diff(x, axis=1).ravel()]
    assert_allclose(pmp.difference(x.shape, axes=(0, -2)) @ x.ravel(), expected)
    path = pmp.graph_difference(np.transpose([range(4), range(1, 5)]), 5)
    assert (path != pmp.difference(5)).nnz == 0


def test_interpolation_matches_numpy():
    knots = np.geomspace(0.3, 70, 9)
    values = np.cos(np.arange(9))
    points = np.r_[70, 0.3, knots[3], np.random.default_rng(0).uniform(0.3, 70, 20)]
    assert_allclose(pmp.interpolation(points, knots) @ values, np.interp(points, knots, values))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pmp.convolution([1, 2], (3, 3)), "same number of axes"),
        (lambda: pmp.convolution([0, 0], 3), "all zeros"),
        (lambda: pmp.convolution([1, np.nan], 3), "finite"),
        (lambda: pmp.difference((3, 3), axes=(0, -2)), "`axes` must be distinct"),
        (lambda: pmp.difference((3, 3), axes=2), "`axes` must be"),
        (lambda: pmp.graph_difference([(1, 3)], 3), "from 0 to 2"),
        (lambda: pmp.graph_difference([(1, 1)], 3), "two different"),
        (lambda: pmp.graph_difference(np.eye(3), 3), "adjacency"),
        (lambda: pmp.interpolation([4], [0, 1]), "outside"),
        (lambda: pmp.interpolation([1], [0, 1, 1]), "strictly increasing"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


TIMES = np.geomspace(0.1, 10, 24)
K1 = np.exp(-np.linspace(0, 3, 6)[:, None] / TIMES)
K2 = np.exp(-np.arange(700)[:, None] / 40 / TIMES)


@pytest.mark.parametrize(
    "mean",
    [
        lambda F: K1 @ F @ K2.T,
        lambda F: 0.5 * (K1 @ (2 * F @ K2.T)).ravel(),
        lambda F: (K2 @ F.T @ K1.T).T,
        lambda F: pt.einsum("ia,ab,jb->ij", K1, F, K2),
        lambda F: pmp.forward(np.kron(K1, K2), F),
    ],
)
def test_a_tall_product_is_compressed_and_keeps_its_misfit(mean):
    rng = np.random.default_rng(0)
    b = rng.standard_normal((6, 700))
    x = rng.random((24, 24))
    with pm.Model():
        mu = mean(pmp.ProjectedGaussian("F", constraint=pmp.Nonnegative(), shape=x.shape))
        pm.Normal("b", mu, observed=b if mu.ndim == 2 else b.ravel())
        objective = pmp.PolyhedralConeGibbs().sampler.blocks[0].numbers.objective
    matrix, rows = objective.problem.terms[0]
    assert matrix.shape[0] < 300 and objective.terms[0].observations == b.size
    residual = to_dense(matrix) @ x.ravel() - objective.targets[rows]
    full = K1 @ x @ K2.T - b
    assert_allclose(residual @ residual, (full**2).sum())
    assert_allclose(matrix.T @ residual, (K1.T @ full @ K2).ravel())


def test_interpolation_takes_times_in_any_unit_and_single_precision():
    days = np.array([0, 5, 10], "m8[D]")
    seconds = np.array([0, 864_000], "m8[s]")
    start = np.datetime64("2020-01-01")
    for points, knots in [(days, seconds), (start + days, start + seconds)]:
        assert_allclose(pmp.interpolation(points, knots) @ [0, 10], [0, 5, 10])
    assert_allclose(pmp.interpolation(np.float32([0.3]), [0.1, 0.3]).toarray(), [[0, 1]])
    with pytest.raises(TypeError, match="must both be dates"):
        pmp.interpolation(days, [0, 10])


@pytest.mark.parametrize("left", [False, True])
def test_a_product_with_a_large_stack_stays_as_its_factor(left):
    rng = np.random.default_rng(0)
    E = rng.standard_normal((9, 3))
    truth = rng.standard_normal((4000, 3, 3))

    def product(X):
        return E @ X if left else X @ E.T

    with pm.Model():
        X = pmp.ProjectedGaussian("X", constraint=pmp.Unconstrained(), shape=truth.shape)
        pm.Normal("b", product(X), 1e-3, observed=product(truth))
        assert_allclose(pmp.find_mode()["X"], truth, atol=1e-4)
