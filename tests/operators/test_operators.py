import numpy as np
import pymc as pm
import pytest
import scipy.sparse as sp
from scipy import ndimage
from scipy.sparse.linalg import svds

import pymc_projected as pmp
from pymc_projected.operators.rank import null_space
from pymc_projected.operators.structure import Structure
from tests.models import sample
from tests.reference import dense


def test_the_ct_problem_has_the_values_of_air_tools():
    problem = pmp.problems.tomography()
    A = problem.A
    truth = problem.truth
    assert (A.shape, A.nnz, np.count_nonzero(truth)) == ((25_200, 10_000), 2_291_472, 4120)
    norm = svds(A, 1, return_singular_vectors=False, rng=0)[0]
    found = A.sum(), (A**2).sum(), norm**2, truth.sum(), np.linalg.norm(A @ truth.ravel())
    np.testing.assert_allclose(
        found, [1_800_013.6411, 1_703_507.2020, 17_381.5730, 1199.2, 1834.3077], atol=1e-4, rtol=0
    )


def test_the_deblurring_problem_has_about_six_percent_noise():
    problem = pmp.problems.deblurring()
    clean = problem.A @ problem.truth
    assert np.linalg.norm(problem.b - clean) / np.linalg.norm(clean) == pytest.approx(
        0.06, abs=0.01
    )
    assert (problem.truth.min(), problem.truth.max()) == (0, 1)


@pytest.mark.parametrize("fan", [False, True])
def test_rays_integrate_an_off_centre_blob(fan):
    n = 200
    size = 0.05
    angles = np.array([0, 33, 90, 200])
    offsets = (np.arange(41) - 18.5) * 0.3
    X, Y = np.meshgrid((np.arange(n) - 99.5) * size, (99.5 - np.arange(n)) * size)
    image = np.exp(-((X - 1) ** 2 + (Y + 0.5) ** 2) / 2)
    cos = np.cos(np.radians(angles))[:, None]
    sin = np.sin(np.radians(angles))[:, None]
    across = cos - 0.5 * sin
    along = -sin - 0.5 * cos
    geometry = {"spacing": 0.3, "pixel_size": size, "center": 18.5}
    if fan:
        A = pmp.fan_beam(n, angles, 41, source_origin=12, source_detector=20, **geometry)
        distance = (20 * across - offsets * (12 + along)) / np.hypot(20, offsets)
    else:
        A = pmp.parallel_beam(n, angles, 41, **geometry)
        distance = across - offsets
    np.testing.assert_allclose(
        A @ image.ravel(), np.sqrt(2 * np.pi) * np.exp(-(distance.ravel() ** 2) / 2), atol=0.04
    )


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("boundary", ["free", "zero", "periodic"])
def test_differences_agree_with_numpy(order, boundary):
    x = np.random.default_rng(0).random((4, 5))
    parts = []
    for axis in range(2):
        widths = [(0, 0), (0, 0)]
        widths[axis] = {"free": (0, 0), "zero": (order, order), "periodic": (0, order)}[boundary]
        parts.append(
            np.diff(
                np.pad(x, widths, "constant" if boundary == "zero" else "wrap"), order, axis
            ).ravel()
        )
    np.testing.assert_allclose(
        pmp.difference((4, 5), order, boundary) @ x.ravel(), np.concatenate(parts)
    )


@pytest.mark.parametrize(
    ("boundary", "mode"), [("zero", "constant"), ("periodic", "wrap"), ("reflect", "reflect")]
)
@pytest.mark.parametrize(("shape", "sigma"), [((70,), 3), ((40, 5), 2), ((4, 6, 5), (1, 0, 0.5))])
def test_blur_agrees_with_scipy(shape, sigma, boundary, mode):
    x = np.random.default_rng(0).random((*shape, 3))
    blur = pmp.gaussian_blur(shape, sigma, boundary)
    expected = ndimage.gaussian_filter(x, sigma, mode=mode, axes=range(len(shape))).reshape(-1, 3)
    columns = x.reshape(-1, 3)
    for found in (
        blur @ columns,
        blur.toarray().T @ columns,
        np.transpose([blur.T @ c for c in columns.T]),
    ):
        np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("shape", "order", "boundary", "nullity"),
    [
        (30, 1, "free", 1),
        (30, 3, "free", 3),
        (5000, 2, "free", 2),
        (5000, 2, "zero", 0),
        ((40, 40), 2, "free", 4),
        ((40, 40), 2, "periodic", 1),
    ],
)
def test_null_spaces_of_differences(shape, order, boundary, nullity):
    L = pmp.difference(shape, order, boundary)
    basis = null_space(L).toarray()
    assert basis.shape[1] == nullity
    np.testing.assert_allclose(L @ basis, 0, atol=1e-10)


@pytest.mark.parametrize(
    ("order", "boundary", "nullity"), [(1, "free", 1), (2, "free", 2), (2, "zero", 0)]
)
@pytest.mark.parametrize("convert", [sp.csr_array, dense])
def test_a_precision_is_factored_with_its_rank(convert, order, boundary, nullity):
    L = pmp.difference(60, order, boundary)
    structure = Structure.from_precision(convert(0.3 * L.T @ L))
    np.testing.assert_allclose(dense(structure.L.T @ structure.L), 0.3 * dense(L.T @ L), atol=1e-9)
    assert structure.null.shape[1] == nullity


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: pmp.difference(0), "shape"),
        (lambda: pmp.difference(3, boundary="mirror"), "boundary"),
        (lambda: pmp.parallel_beam(4, [], 4), "angles"),
        (lambda: pmp.parallel_beam(4, [0], 4, spacing=0), "spacing"),
        (lambda: pmp.fan_beam(40, [0], 4, source_origin=10, source_detector=50), "source_origin"),
        (lambda: pmp.gaussian_blur((4, 4), -1), "sigma"),
    ],
)
def test_bad_arguments_are_named(make, name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        make()


def test_the_solver_shares_a_matrix_that_is_not_copied_and_a_change_to_it_is_noticed():
    A = pmp.parallel_beam(4, [0, 40, 90], 5)
    with pm.Model():
        x = pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), shape=16)
        mean = pmp.forward(A, x, copy=False)
        pm.Normal("b", mean, observed=np.ones(15))
        step = pmp.PolyhedralConeGibbs()
        assert np.shares_memory(
            step.sampler.blocks[0].numbers.objective.problem.matrices[0].data, A.data
        )
        A *= 2
        with pytest.raises(pmp.ModelError, match="changed in place"):
            sample(step=step)
        with pytest.raises(pmp.ModelError, match="changed in place"):
            pmp.find_mode()
