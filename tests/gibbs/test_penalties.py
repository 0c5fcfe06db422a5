"""Unknown strengths: the two exact cases, and the refusal of the rest."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, ndimage, stats

import pymc_projected as pmp
from tests.models import run, sample, small_problem
from tests.reference import assert_mean

A, B, _ = small_problem()


def build(prior):
    with pm.Model() as model:
        d = pm.Gamma("d", 2, 1)
        x = pmp.ProjectedGaussian("x", shape=6, **{"constraint": pmp.Nonnegative()} | prior(d))
        pm.Normal("b", A @ x, tau=9, observed=B)
    return model


def runs_off_zero(x):
    return sum(value != 0 and (i == 0 or value != x[i - 1]) for i, value in enumerate(x))


@pytest.mark.parametrize("penalty", [pmp.L1, pmp.TotalVariation])
def test_a_gamma_strength_has_the_stated_conditional(penalty):
    chain = run(build(lambda d: {"tau": 0, "penalty": penalty(3 * d)}), 4000)
    x = chain["x"][:-1]
    d = chain["d"][1:]
    if penalty is pmp.L1:
        k = (x != 0).sum(axis=1)
        norm = abs(x).sum(axis=1)
    else:
        # With no region at the bound, a common shift is free and costs nothing.
        k = np.array([runs_off_zero(row) - row.all() for row in x])
        norm = abs(np.diff(x)).sum(axis=1)
    levels = stats.gamma.cdf(d, 2 + k, scale=1 / (1 + 3 * norm))
    assert_mean(levels, 1 / 2)
    assert_mean(levels**2, 1 / 3)


@pytest.mark.parametrize("tau", [lambda d: 0, lambda d: 0.7 * d**2])
def test_the_mass_of_a_face_does_not_depend_on_the_scale(tau):
    model = build(lambda d: {"tau": tau(d), "penalty": pmp.TotalVariation(2 * d)})
    logp = model.compile_logp(model["x"], jacobian=False)

    def mass(d):
        def density(t):
            return np.exp(logp({"d_log__": np.log(d), "x": t * np.array([0, 0, 1, 1, 1, 0.0])}))

        return integrate.quad(density, 0, np.inf)[0]

    assert mass(0.5) == pytest.approx(mass(4.0), rel=1e-6)


def test_a_tied_strength_and_precision_go_to_pymcs_sampler():
    model = build(lambda d: {"sigma": 2 / d, "penalty": pmp.L1(d)})
    assert [v.name for v in pmp.PolyhedralConeGibbs(model=model).vars] == ["x"]


@pytest.mark.slow
def test_a_tied_strength_and_precision_have_the_stated_conditional():
    model = build(lambda d: {"sigma": 2 / d, "penalty": pmp.L1(d)})
    with model:
        posterior = sample(
            draws=2000, step=[pmp.PolyhedralConeGibbs(), pm.Slice([model["d"]])]
        ).posterior
    x = posterior["x"].values[0]
    d = posterior["d"].values[0]
    # The score of log d under d^(1 + k) exp(-d - d ‖x‖₁ - d² ‖x‖² / 8) has mean 0.
    assert_mean(
        2 + (x != 0).sum(axis=1) - d * (1 + x.sum(axis=1)) - d**2 * (x**2).sum(axis=1) / 4, 0
    )


@pytest.mark.parametrize(
    "prior",
    [
        lambda d: {"tau": 1, "penalty": pmp.L1(d)},
        lambda d: {"tau": d, "penalty": pmp.L1(1)},
        lambda d: {"tau": d, "penalty": pmp.TotalVariation(d)},
        lambda d: {"tau": d**2 + 1, "penalty": pmp.L1(d)},
        lambda d: {"tau": d**2, "penalty": pmp.L1(d), "mu": 1},
    ],
)
def test_other_random_strengths_are_refused_with_the_two_remedies(prior):
    with pytest.raises(pmp.ModelError, match=r"'x'.*tau=0.*d\*\*2"):
        pmp.PolyhedralConeGibbs(model=build(prior))


def test_no_gaussian_part_needs_data_that_determine_x():
    with pm.Model(), pytest.raises(pmp.ModelError, match="improper"):
        x = pmp.ProjectedGaussian(
            "x", tau=0, constraint=pmp.Nonnegative(), penalty=pmp.L1(1), shape=6
        )
        pm.Normal("b", A[:4] @ x, observed=B[:4])
        pmp.PolyhedralConeGibbs()


@pytest.mark.parametrize("solver", ["active_set", "fista"])
def test_face_dimension_of_an_image_counts_its_regions_off_the_bound(solver):
    truth = np.kron([[0, 1], [2, 0.0]], np.ones((4, 4)))
    with pm.Model():
        x = pmp.ProjectedGaussian(
            "x", tau=0, constraint=pmp.Nonnegative(), penalty=pmp.TotalVariation(4), shape=(8, 8)
        )
        pm.Normal("b", x, sigma=0.2, observed=truth)
        chain = run(draws=30, solver=solver)
    for image, dimension in zip(chain["x"], chain["face_dim"], strict=True):
        assert (
            dimension
            == sum(ndimage.label(image == value)[1] for value in np.unique(image[image > 0]))
            < 32
        )


def test_bad_strengths_are_named():
    with pytest.raises(ValueError, match="`strength` must be positive"):
        pmp.L1(-1)
    with pytest.raises(ValueError, match="`strength` must be a scalar"):
        pmp.TotalVariation([1, 2])
