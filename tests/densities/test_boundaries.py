import numpy as np
import pytest
from scipy.integrate import dblquad, quad
from scipy.special import erfcx
from scipy.stats import multivariate_normal, norm

import pymc_projected as pmp
from pymc_projected.densities import disc_boundary_density, halfspace_boundary_density
from tests.densities.simulation import COV, MU, assert_frequency, draw, on_circle

gaussian = multivariate_normal(MU, COV).pdf
A = np.array([3.0, -4.0])
B = 1.5
FOOT = A * B / 25
TANGENT = np.array([0.8, 0.6])


def line_mass(start, stop):
    return quad(
        lambda t: halfspace_boundary_density(FOOT + t * TANGENT, MU, COV, A, B), start, stop
    )[0]


def arc_mass(start, stop):
    return quad(disc_boundary_density, start, stop, args=(MU, COV))[0]


def sector_mass(stop):
    return dblquad(lambda r, u: r * gaussian([r * np.cos(u), r * np.sin(u)]), 0, stop, 0, 1)[0]


def test_halfspace_density_is_the_papers_formula():
    x = FOOT + np.linspace(-2, 2, 5)[:, None] * TANGENT
    gamma = 2 * (B - A @ MU) / np.sqrt(8 * A @ COV @ A)
    expected = gaussian(x) * np.sqrt(A @ COV @ A / (A @ A) * np.pi / 2) * erfcx(gamma)
    np.testing.assert_allclose(halfspace_boundary_density(x, MU, COV, A, B), expected)


@pytest.mark.parametrize("mu", [MU, [3.0, -2.0]])
def test_disc_density_is_the_papers_formula_with_alpha_for_a(mu):
    for u in np.linspace(0, 6, 7):
        n = np.array([np.cos(u), np.sin(u)])
        det = np.linalg.det(COV)
        alpha = n @ COV @ n
        beta = 2 * n @ (n - mu)
        K = np.linalg.det([COV @ n, [-n[1], n[0]]])
        tail = np.sqrt(np.pi / 8 / alpha**3) * erfcx(beta / np.sqrt(8 * alpha))
        factor = det / alpha + (2 * alpha * K - beta * det) * tail
        expected = multivariate_normal(mu, COV).pdf(n) * factor
        np.testing.assert_allclose(disc_boundary_density(u, mu, COV), expected)


def test_halfspace_density_integrates_to_the_mass_that_the_interior_leaves():
    halfspace = pmp.Halfspace(A, B)
    boundary = line_mass(-np.inf, np.inf)
    assert boundary == pytest.approx(pmp.face_probability(FOOT, MU, COV, halfspace))
    assert boundary + pmp.face_probability([0, 0], MU, COV, halfspace) == pytest.approx(1)


def test_halfspace_density_agrees_with_simulation():
    draws = draw(pmp.Halfspace(A, B))
    on_line = draws @ A > B - 1e-12
    position = draws @ TANGENT
    for stop in (-0.5, 0, 0.5, 1, np.inf):
        assert_frequency(on_line & (position < stop), line_mass(-np.inf, stop))


def test_halfspace_density_is_the_face_density_in_any_dimension():
    rng = np.random.default_rng(0)
    for size in (1, 2, 5):
        x, mu, a = rng.standard_normal((3, size))
        cov = np.cov(rng.standard_normal((size, 10)))
        expected = pmp.face_density(x, mu, cov, pmp.Halfspace(a, a @ x))
        assert halfspace_boundary_density(x, mu, cov, a, a @ x) == pytest.approx(expected)


def test_disc_masses_sum_to_one():
    assert arc_mass(0, 2 * np.pi) + sector_mass(2 * np.pi) == pytest.approx(1)


def test_disc_density_agrees_with_simulation():
    draws = draw(pmp.Ball())
    angles = np.arctan2(draws[:, 1], draws[:, 0])
    for stop in np.linspace(-np.pi, np.pi, 9)[1:]:
        assert_frequency(on_circle(draws) & (angles < stop), arc_mass(-np.pi, stop))


def test_quarter_disc_masses_sum_to_one_and_agree_with_simulation():
    draws = draw(pmp.Ball() & pmp.Nonnegative())
    arc = on_circle(draws)
    bottom = draws[:, 1] == 0
    left = draws[:, 0] == 0

    def mass(x):
        # The unit square has the same straight edges, and the same normal cones at the corners.
        return pmp.face_probability(x, MU, COV, pmp.Box(0, 1))

    parts = [
        (~arc & ~bottom & ~left, sector_mass(np.pi / 2)),
        (arc & ~bottom & ~left, arc_mass(0, np.pi / 2)),
        (~arc & bottom & ~left, mass([0.5, 0])),
        (~arc & ~bottom & left, mass([0, 0.5])),
        (bottom & left, mass([0, 0])),
        (arc & bottom, mass([1, 0])),
        (arc & left, mass([0, 1])),
    ]
    assert sum(probability for _, probability in parts) == pytest.approx(1)
    for hits, probability in parts:
        assert_frequency(hits, probability)
    edge = quad(lambda t: halfspace_boundary_density([t, 0], MU, COV, [0, -1], 0), 0, 1)[0]
    assert edge == pytest.approx(mass([0.5, 0]))


@pytest.mark.parametrize("radius", [1e-8, 3, 1e8])
def test_disc_density_is_per_unit_of_arc_length(radius):
    center = radius * np.array([2, -1])
    angles = np.arange(6.0).reshape(2, 3)
    moved = disc_boundary_density(
        angles, center + radius * MU, radius**2 * COV, center=center, radius=radius
    )
    np.testing.assert_allclose(radius * moved, disc_boundary_density(angles, MU, COV))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("distance", [-1e9, -1e3, -40, 0, 40, 98.9, 99.1, 1e3, 1e9])
def test_log_densities_are_right_far_in_the_tails(distance):
    flat = halfspace_boundary_density([0, 1], [-distance, 0], 1, [1, 0], 0, log=True)
    assert flat == pytest.approx(norm.logpdf(1) + norm.logsf(distance), rel=1e-12)

    start = 1 + distance
    if start < 0:
        ray = np.log(-distance)
    else:
        decay = quad(lambda s: (1 + s / start) * np.exp(-s - (s / start) ** 2 / 2), 0, np.inf)[0]
        ray = norm.logpdf(start) + np.log(decay / start)
    curved = disc_boundary_density(0, [-distance, 0], 1, log=True)
    assert curved == pytest.approx(norm.logpdf(0) + ray, rel=1e-12, abs=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: halfspace_boundary_density([0, 0], MU, COV, A, B), "not on the plane"),
        (lambda: halfspace_boundary_density([0, 0], MU, COV, [0, 0], 0), "`a` is zero"),
        (lambda: halfspace_boundary_density([0, 0, 0], MU, COV, A, 0), "`a` has 2 components"),
        (lambda: disc_boundary_density(0, MU, np.eye(3)), "`cov` has shape"),
        (lambda: disc_boundary_density(0, MU, COV, radius=0), "`radius` must be positive"),
        (lambda: disc_boundary_density(np.nan, MU, COV), "`angle` must be finite"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
