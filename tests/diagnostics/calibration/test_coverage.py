"""The report's numbers, against theory and against simulations made without it."""

import numpy as np
import pymc as pm
import pytest
from scipy.optimize import nnls

import pymc_projected as pmp
from pymc_projected.diagnostics.calibration.scores import Score, pool
from tests.diagnostics.calibration.models import A, X, build, informative, study


@pytest.mark.slow
def test_exact_bayes_covers_at_the_stated_rate():
    model = build(pmp.Unconstrained(), informative)
    report = study(model, simulations=200, draws=100, quantities={"total": np.sum})
    assert list(report.coverage) == ["x", "lam", "delta", "total"]
    for name, coverage in report.coverage.items():
        assert abs(coverage - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / 200), name
    for name in ("x", "total"):
        assert abs(report.bias[name]) < 3.5 * report.bias_se[name]
    assert len(report.plot().axes) == 1
    with pytest.raises(ValueError, match="'x' has no bounds"):
        report.probability_at_bound([0.5])


@pytest.mark.slow
def test_bias_is_the_shrinkage_of_a_gaussian_posterior():
    report = study(build(pmp.Unconstrained(), lambda: (0.3**-2, 100.0)), X, simulations=100)
    gram = A.T @ A / 0.3**2
    expected = (np.linalg.solve(gram + 100 * np.eye(4), gram @ X) - X).mean()
    assert abs(report.bias["x"] - expected) < 3.5 * report.bias_se["x"] < abs(expected) / 5


def test_standard_errors_treat_a_simulation_as_one_observation():
    hits = np.array([1, 0, 1, 1, 0, 1])
    pooled = pool([Score(50, 50 * hit, 0.0, 0.0) for hit in hits])
    assert pooled.coverage_se == pytest.approx(hits.std(ddof=1) / np.sqrt(6))


@pytest.mark.slow
def test_totals_of_a_mostly_empty_x_are_badly_covered_unless_balanced():
    truth = np.zeros(60)
    truth[20:24] = 1
    blur = pmp.gaussian_blur(60, 1.5)
    reports = []
    for balanced in (False, True):
        with pm.Model() as model:
            x = pmp.ProjectedGaussian(
                "x", constraint=pmp.Nonnegative(), shape=60, balanced=balanced
            )
            pm.Normal("b", pmp.forward(blur, x), 0.05, observed=blur @ truth)
        reports.append(study(model, truth, simulations=30, draws=80, quantities={"sum": np.sum}))
    plain, balanced = reports
    assert plain.coverage["sum"] < 0.3 < 0.6 < balanced.coverage["sum"]
    assert plain.bias["sum"] > 2 * abs(balanced.bias["sum"])
    on = plain.coverage["x on a bound"]
    off = plain.coverage["x off a bound"]
    assert plain.coverage["x"] == pytest.approx((56 * on + 4 * off) / 60)


def brier_scores(sigma):
    """Of the share and of its map, on 150 new simulations that SciPy alone samples."""
    rng = np.random.default_rng(0)
    design = rng.standard_normal((40, 20))
    with pm.Model() as model:
        x = pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), shape=20)
        pm.Normal("b", design @ x, sigma, observed=np.zeros(40))
    report = study(model, simulations=150, draws=400)
    stacked = np.vstack([design / sigma, np.eye(20)])
    shares = []
    truths = rng.standard_normal((150, 20)).clip(0)
    for truth in truths:
        target = np.append(design @ truth / sigma + rng.standard_normal(40), np.zeros(20))
        draws = [nnls(stacked, target + noise)[0] for noise in rng.standard_normal((400, 60))]
        shares.append(np.mean(np.equal(draws, 0), axis=0))
    return [
        np.mean((p - (truths == 0)) ** 2) for p in (shares, report.probability_at_bound(shares))
    ]


@pytest.mark.slow
def test_the_mapped_share_is_a_good_probability_on_held_out_data():
    share, mapped = brier_scores(sigma=0.3)
    assert mapped < 0.05 < 0.12 < share
