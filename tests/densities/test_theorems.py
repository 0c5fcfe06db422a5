"""The paper's three results about a projected Gaussian."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import multivariate_normal

import pymc_projected as pmp
from tests.densities.simulation import COV, MU, assert_frequency, draw
from tests.reference import standard_error

OUTSIDE = np.array([-0.5, -0.3])

# Each set with the slacks of its inequalities: all are positive in its relative interior only.
SETS = {
    "half-space": (pmp.Halfspace([-1, -2], 0), lambda x: x @ [[1], [2]]),
    "orthant": (pmp.Nonnegative(), lambda x: x),
    "segment": (pmp.Simplex(), lambda x: x),
    "disc": (pmp.Ball(0.5), lambda x: 1 - np.linalg.norm(x - 0.5, axis=1, keepdims=True)),
    "quarter disc": (
        pmp.Ball() & pmp.Nonnegative(),
        lambda x: np.column_stack([x, 1 - np.linalg.norm(x, axis=1)]),
    ),
}


@pytest.fixture(scope="module", params=SETS)
def slacks(request):
    constraint, slack = SETS[request.param]
    return slack(draw(constraint, OUTSIDE, size=2000))


def test_both_boundary_and_interior_get_mass(slacks):
    inside = (slacks > 1e-12).all(axis=1)
    assert 5 * standard_error(inside) < inside.mean() < 1 - 5 * standard_error(inside)


def test_the_mean_lies_in_the_relative_interior(slacks):
    # Slacks are concave, so the slack of the mean is at least the mean of the slacks.
    assert (slacks.mean(axis=0) > 5 * standard_error(slacks)).all()


def test_on_a_face_the_density_is_proportional_to_the_gaussian():
    rng = np.random.default_rng(0)
    mu = rng.standard_normal(5)
    cov = np.cov(rng.standard_normal((5, 12)))
    cone = pmp.Nonnegative() & pmp.Increasing()
    points = np.cumsum(rng.random((6, 5)) * [0, 0, 1, 0, 1], axis=1)
    logs = [pmp.face_density(x, mu, cov, cone, log=True) for x in points]
    assert np.ptp(logs - multivariate_normal(mu, cov).logpdf(points)) < 1e-5


def test_draws_on_a_face_follow_the_gaussian_restricted_to_it():
    def integral(stop):
        return quad(lambda t: multivariate_normal.pdf([t, 0], MU, COV), 0, stop)[0]

    draws = draw(pmp.Nonnegative(), size=20_000)
    edge = draws[(draws[:, 0] > 0) & (draws[:, 1] == 0), 0]
    for stop in (0.2, 0.5, 1, 1.5):
        assert_frequency(edge < stop, integral(stop) / integral(np.inf))


def test_on_a_circle_the_density_is_not_proportional_to_the_gaussian():
    logs = pmp.densities.disc_boundary_density([0, np.pi], MU, COV, log=True)
    assert np.ptp(logs - multivariate_normal(MU, COV).logpdf([[1, 0], [-1, 0]])) > 0.1
