from itertools import product
from math import lgamma

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import IntegrationWarning, dblquad, quad
from scipy.special import log_ndtr, logsumexp
from scipy.stats import multivariate_normal, norm

import pymc_projected as pmp
from pymc_projected import face_density, face_probability
from pymc_projected.densities import measure
from tests.densities.simulation import COV, MU, assert_frequency, draw

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

MU3 = np.array([0.3, -0.2, 0.1])
COV3 = np.array([[1.0, 0.6, -0.3], [0.6, 1.5, 0.2], [-0.3, 0.2, 0.8]])

# Four rows meet at the apex, in three dimensions.
PYRAMID = np.array([[1.0, 0, -1], [-1, 0, -1], [0, 1, -1], [0, -1, -1]])
PYRAMID_FACES = [(0, 0, 0), *((i, j, 1) for i, j in product((-1, 0, 1), repeat=2))]

POLYHEDRA = {
    "orthant": (pmp.Nonnegative(), list(product((0, 1), repeat=3))),
    "box": (pmp.Box(0, 1), list(product((0, 0.5, 1), repeat=3))),
    "simplex": (pmp.Simplex(), [np.divide(x, sum(x)) for x in product((0, 1), repeat=3) if any(x)]),
    "pyramid": (pmp.PolyhedralCone(PYRAMID), PYRAMID_FACES),
    "redundant": (
        pmp.Nonnegative() & pmp.Increasing(),
        [np.cumsum(x) for x in product((0, 1), repeat=3)],
    ),
    "line": (pmp.Increasing(), [(0, 0, 0), (0, 0, 1), (0, 1, 1), (0, 1, 2)]),
    "implied equality": (
        pmp.Polyhedron([[1, -1, 0], [-2, 2, 0], [0, 1, -1]], 0),
        [(0, 0, 0), (0, 0, 1)],
    ),
    "fixed component": (pmp.Box([0, 1, -np.inf], [np.inf, 1, np.inf]), [(0, 1, 0), (1, 1, 0)]),
    "point": (pmp.Nonnegative() & pmp.Halfspace([1, 1, 1], 0), [(0, 0, 0)]),
    "everything": (pmp.Unconstrained(), [(0, 0, 0)]),
}


def equicorrelated(size):
    return (np.eye(size) + 1) / 2


@pytest.mark.parametrize(("constraint", "points"), POLYHEDRA.values(), ids=POLYHEDRA)
def test_masses_sum_to_one_and_agree_with_simulation(constraint, points):
    masses = [face_probability(x, MU3, COV3, constraint) for x in points]
    assert sum(masses) == pytest.approx(1, abs=2e-5)

    rows = constraint._region((3,)).rows
    tight = abs(draw(constraint, MU3, COV3) @ rows.C.T - rows.d) < 1e-10
    for x, mass in zip(points, masses, strict=True):
        assert_frequency((tight == (abs(rows.C @ np.array(x) - rows.d) < 1e-10)).all(axis=1), mass)


@pytest.mark.parametrize("seed", range(5))
def test_masses_of_a_random_polygon_sum_to_one(seed):
    rng = np.random.default_rng(seed)
    angles = np.sort(rng.uniform(0, 2 * np.pi, 6))
    corners = np.column_stack([np.cos(angles), np.sin(angles)]) @ np.diag(rng.lognormal(size=2))
    sides = np.roll(corners, -1, axis=0) - corners
    G = sides @ [[0, -1], [1, 0]]
    polygon = pmp.Polyhedron(G, (G * corners).sum(axis=1))
    points = [corners.mean(axis=0), *corners, *(corners + sides / 2)]
    assert sum(face_probability(x, MU, COV, polygon) for x in points) == pytest.approx(1, abs=2e-5)


def test_densities_of_a_correlated_orthant_integrate_to_the_masses():
    def density(*x):
        return face_density(x, MU, COV, pmp.Nonnegative())

    def mass(*x):
        return pytest.approx(face_probability(x, MU, COV, pmp.Nonnegative()))

    assert density(0, 0) == mass(0, 0)
    assert quad(density, 0, 8, args=(0,))[0] == mass(1, 0)
    assert quad(lambda t: density(0, t), 0, 8)[0] == mass(0, 1)
    gaussian = multivariate_normal(MU, COV).pdf
    assert density(1, 2) == pytest.approx(gaussian([1, 2]))
    assert dblquad(lambda *x: gaussian(x), 0, 6, 0, 6)[0] == mass(1, 1)


def test_density_is_per_unit_of_the_faces_own_length_and_area():
    def density(x):
        return face_density(x, MU3, COV3, pmp.Simplex())

    def mass(x):
        return pytest.approx(face_probability(x, MU3, COV3, pmp.Simplex()), rel=2e-5)

    nodes, weights = np.polynomial.legendre.leggauss(6)
    rule = list(zip((nodes + 1) / 2, weights / 2, strict=True))
    assert np.sqrt(2) * sum(w * density([t, 1 - t, 0]) for t, w in rule) == mass([0.5, 0.5, 0])
    inside = sum(
        v * w * s * density([1 - s, s * t, s * (1 - t)]) for (s, v), (t, w) in product(rule, rule)
    )
    assert np.sqrt(3) * inside == mass([0.5, 0.25, 0.25])


def test_repeated_and_redundant_rows_change_nothing():
    extra = np.vstack([3 * PYRAMID, PYRAMID[0] + PYRAMID[2], [0, 0, -1], [1, 1, -5]])
    padded = pmp.PolyhedralCone(PYRAMID) & pmp.PolyhedralCone(extra) & pmp.Halfspace([1, 0, -1], 2)
    for function, x in product((face_probability, face_density), PYRAMID_FACES[:6]):
        expected = function(x, MU3, COV3, pmp.PolyhedralCone(PYRAMID))
        assert function(x, MU3, COV3, padded) == pytest.approx(expected, rel=1e-4)


def test_equalities_may_be_stated_repeated_or_implied():
    ones = np.ones((1, 3))
    implied = pmp.Polyhedron(np.vstack([ones, -ones]), [1, -1]) & pmp.Nonnegative()
    for function, x in product((face_probability, face_density), POLYHEDRA["simplex"][1]):
        expected = pytest.approx(function(x, MU3, COV3, pmp.Simplex()), rel=1e-4)
        assert function(x, MU3, COV3, implied) == expected
        assert function(x, MU3, COV3, pmp.Simplex() & pmp.Simplex()) == expected


@pytest.mark.parametrize("units", [[1e-8] * 3, [1e8] * 3, [1e-8, 1, 1e8], [1e8, 1e-8, 1e-8]])
def test_results_do_not_depend_on_units(units):
    plain = pmp.PolyhedralCone(PYRAMID)
    cone = pmp.PolyhedralCone(np.array([[1e-6], [1], [1e3], [1e9]]) * PYRAMID / units)
    scaled = MU3 * units, COV3 * np.outer(units, units), cone
    for x in np.array(PYRAMID_FACES[:6]):
        expected = face_probability(x, MU3, COV3, plain)
        assert face_probability(x * units, *scaled) == pytest.approx(expected, rel=1e-4)
    edge = np.ones(3)
    expected = face_density(edge, MU3, COV3, plain) * np.sqrt(3) / np.linalg.norm(units)
    np.testing.assert_allclose(face_density(edge * units, *scaled), expected)


def test_mass_is_the_same_from_any_point_of_the_face():
    first, *others = [
        face_probability(x, MU3, COV3, pmp.Nonnegative())
        for x in ([1, 1, 0], [1e-30, 1, 0], [1e-300, 1e-300, 0], [1e14, 1e-6, 0], [1e15, 1e15, 0])
    ]
    np.testing.assert_allclose(others, first, rtol=1e-6)


def test_results_are_repeatable():
    arguments = [0, 0, 0, 0, 1], 0.1, equicorrelated(5), pmp.Nonnegative()
    first = face_probability(*arguments)
    measure._nodes.cache_clear()
    assert face_probability(*arguments) == first


@pytest.mark.parametrize(("size", "error"), [(3, 1e-5), (10, 5e-4), (40, 2e-3)])
def test_known_masses(size, error):
    inside = face_probability(np.ones(size), 0, equicorrelated(size), pmp.Nonnegative())
    assert inside == pytest.approx(1 / (size + 1), rel=error)
    # The pools of an isotonic fit to noise are distributed as the cycles of a permutation.
    tied = face_probability(np.zeros(size), 0, 1, pmp.Increasing())
    assert tied == pytest.approx(1 / size, rel=error)


@pytest.mark.parametrize("distance", [30, 1e3, 1e6])
def test_log_mass_is_right_far_in_the_tails(distance):
    # Given the factor that they share, the five components are independent.
    shared = np.sqrt(2) * distance * 5 / 6 + np.linspace(-10, 10, 201)
    terms = norm.logpdf(shared) + 5 * log_ndtr(shared - np.sqrt(2) * distance)
    value = face_probability(np.ones(5), -distance, equicorrelated(5), pmp.Nonnegative(), log=True)
    assert value == pytest.approx(logsumexp(terms) + np.log(0.1), abs=1e-4, rel=1e-14)


@pytest.mark.parametrize("mu", [[0, 0, 1e3], [1e5, 3e4, -1e4], [-1e9, 0, 1e9]])
def test_every_face_has_a_finite_log_mass_and_density_far_away(mu):
    cone = pmp.PolyhedralCone(PYRAMID)
    masses = [face_probability(x, mu, COV3, cone, log=True) for x in PYRAMID_FACES]
    densities = [face_density(x, mu, COV3, cone, log=True) for x in PYRAMID_FACES]
    assert np.isfinite(masses + densities).all()
    assert logsumexp(masses) == pytest.approx(0, abs=1e-4)


def test_a_tiny_face_has_its_volume_times_the_density():
    corner = pmp.Nonnegative() & pmp.Halfspace(np.ones(3), 1e-12)
    expected = 3 * np.log(1e-12) - lgamma(4) + multivariate_normal(MU3, COV3).logpdf(np.zeros(3))
    value = face_probability(np.full(3, 1e-13), MU3, COV3, corner, log=True)
    assert value == pytest.approx(expected, abs=1e-3)


def test_images_and_every_form_of_covariance_are_accepted():
    x = np.array([[0, 1], [2, 0]])
    expected = np.prod(norm.cdf(np.where(x > 0, 1, -1) * np.array([0.5, -1]) / 2))
    for cov in (4, np.full(4, 4), 4 * np.eye(4), 4 * sp.eye_array(4)):
        assert face_probability(x, [0.5, -1], cov, pmp.Nonnegative()) == pytest.approx(expected)
    assert face_probability(0, 1, 1, pmp.Nonnegative()) == pytest.approx(norm.cdf(-1))


def test_equalities_and_loose_rows_do_not_limit_the_density():
    assert face_probability(np.zeros(100), 1, 1, pmp.Box(0, 0)) == 1
    x = np.append(np.ones(99), 0)
    expected = 99 * norm.logpdf(1) + np.log(0.5)
    assert face_density(x, 0, 1, pmp.Nonnegative(), log=True) == pytest.approx(expected)


def test_too_many_inequalities_are_refused():
    with pytest.raises(ValueError, match=r"41 independent inequalities are active.*limit is 40"):
        face_density(np.zeros(41), 0, 1, pmp.Nonnegative())
    with pytest.raises(ValueError, match=r"41 independent inequalities bound.*limit is 40"):
        face_probability(np.ones(41), 0, 1, pmp.Nonnegative())
    angles = np.arange(501)
    polygon = pmp.Polyhedron(np.column_stack([np.cos(angles), np.sin(angles)]), 1)
    with pytest.raises(ValueError, match=r"501 distinct inequalities.*limit is 500"):
        face_probability([0, 0], 0, 1, polygon)
    for size in (10, 30):
        sides = np.vstack([np.eye(size), -np.eye(size)])
        cone = pmp.PolyhedralCone(np.column_stack([sides, -np.ones(2 * size)]))
        with pytest.raises(ValueError, match="more facets than the limit of 500"):
            face_probability(np.zeros(size + 1), 0, 1, cone)


def test_an_inaccurate_integral_warns(monkeypatch):
    monkeypatch.setattr(measure, "_WORST_ERROR", 1e-12)
    with pytest.warns(IntegrationWarning, match="relative error") as caught:
        face_probability(np.ones(3), MU3, COV3, pmp.Nonnegative())
    assert caught[0].filename == __file__


@pytest.mark.parametrize("function", [face_probability, face_density])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"constraint": pmp.Ball() & pmp.Nonnegative()}, "must be a polyhedron"),
        ({"constraint": pmp.ConvexSet(lambda x: [x >= 0])}, "must be a polyhedron"),
        ({"x": [-1, 0]}, "`x` is not in"),
        ({"x": []}, "at least one component"),
        ({"mu": [0, 0, 0]}, "`mu` has shape"),
        ({"cov": np.eye(3)}, "`cov` has shape"),
        ({"cov": [[1, 0], [0.5, 1]]}, "not symmetric"),
        ({"cov": np.ones((2, 2))}, "not positive definite"),
        ({"cov": -1}, "not positive definite"),
        (
            {"x": [0, 0], "cov": [1, 1e-30], "constraint": pmp.PolyhedralCone([[1, 1], [1, -1]])},
            "too close to dependent",
        ),
    ],
)
def test_bad_input_is_explained(function, change, message):
    arguments = {"x": [0.5, 0], "mu": MU, "cov": COV, "constraint": pmp.Nonnegative()}
    with pytest.raises(ValueError, match=message):
        function(**arguments | change)
