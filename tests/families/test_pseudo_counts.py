"""The pseudo-counts follow the face, and balanced draws hold the counts that were observed."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_projected as pmp
from tests.families.test_poisson import build
from tests.models import run

RATE = 0.1 + 0.02 * (np.arange(100) - 60).clip(0)
RARE = np.random.default_rng(0).poisson(RATE)
POSITIVE = pmp.Nonnegative()


def pseudo_counts(model):
    posterior = (
        pmp.PolyhedralConeGibbs(model=model).sampler.blocks[0].initialiser.fitted_objective()
    )
    return posterior.terms[0].family.pseudo_counts


def test_each_run_of_tied_bins_shares_half_a_count():
    b = np.array([5, 0, 0, 0, 40, 30, 20, 90])
    model = build(b, np.eye(8), tau=lambda: 1e-12, constraint=pmp.Increasing() & POSITIVE)
    np.testing.assert_allclose(pseudo_counts(model), 0.5 / np.repeat([4, 3, 1], [4, 3, 1]), 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"constraint": pmp.Increasing() & POSITIVE},
        {"constraint": pmp.Convex() & POSITIVE},
        {"A": np.tril(np.ones((100, 100)))},
        {"penalty": pmp.TotalVariation(5.0)},
        {"constraint": pmp.Increasing() & POSITIVE & pmp.Ball(radius=100.0)},
    ],
    ids=["increasing", "convex", "cumulative sum", "total variation", "ball"],
)
def test_rare_counts_keep_their_total_however_bins_are_tied(options):
    options = {"A": np.eye(100)} | options
    draws = run(build(RARE, tau=lambda: 0.04, **options), 40)
    totals = (draws["x"] @ options["A"].T).sum(axis=1)
    assert abs(totals.mean() - RARE.sum()) < 1.5 * np.sqrt(RARE.sum())


@pytest.mark.parametrize(
    ("shape", "exposure"), [(pmp.Decreasing(), np.arange(1.0, 101)), (pmp.Convex(), np.ones(100))]
)
def test_an_empty_tail_gains_few_counts_even_where_half_counts_would_fit_the_shape(shape, exposure):
    b = np.r_[np.random.default_rng(0).poisson(3000 * np.exp(-np.arange(30) / 2)), [0] * 70]
    model = build(b, np.diag(exposure), tau=lambda: 1e-7, constraint=shape & POSITIVE)
    # Half a count in each bin would be 35.
    assert pseudo_counts(model)[30:].sum() < 5


def test_a_background_leaves_an_empty_bin_its_upper_limit():
    draws = run(build(np.array([0, 1, 9]), np.eye(3), lambda: 1.5, lambda: 1e-12), 1000)
    share = stats.gamma.sf(1.5, [0.5, 1.5, 9.5])
    errors = np.sqrt(share * (1 - share) / 1000)
    assert (abs((draws["x"] > 0).mean(axis=0) - share) < 4 * errors + 1e-3).all()


def test_a_few_empty_bins_have_an_upper_limit_in_balanced_draws():
    draws = run(build(np.array([0, 0, 30, 12]), np.eye(4), tau=lambda: 1e-6, balanced=True), 600)
    assert (np.quantile(draws["x"][:, :2], 0.975, axis=0) > 1.2).all()


def test_a_few_counts_among_many_spectra_keep_their_balanced_total():
    rng = np.random.default_rng(0)
    spectra = rng.dirichlet(np.full(96, 0.2), 80).T
    b = rng.multinomial(50, spectra[:, 0])
    draws = run(build(b, spectra, tau=lambda: 1e-8, balanced=True), 200)
    assert abs(draws["b_surplus"].mean() - 0.3) < 4 / np.sqrt(200) + 0.1


@pytest.mark.parametrize("background", [0.0, 2.0])
def test_a_balanced_image_holds_its_photons(background):
    radius = np.hypot(*(np.indices((24, 24)) - 10.0)).ravel()
    truth = 40 * np.exp(-(radius**2) / 2) + 3 * np.exp(-radius / 4)
    A, L = pmp.gaussian_blur((24, 24), 1.2), pmp.difference((24, 24), boundary="zero")
    b = np.random.default_rng(0).poisson(A @ truth + background)
    model = build(b, A, lambda: background, lambda: pm.Gamma("d", 1, 1e-4), L=L, balanced=True)
    surplus = run(model, 128)["b_surplus"]
    assert abs(surplus.mean() - 0.3) < 4 / np.sqrt(128)
    assert abs(surplus.std() - 1) < 4 / np.sqrt(2 * 128)
