"""The scripts behind docs/paper.md and docs/meaning.md, in quick mode."""

import numpy as np
import pytest

pytestmark = pytest.mark.slow


def test_oblique_projection_narrows_intervals_more_than_euclidean(example):
    results = example("paper_deblurring", "--quick")
    widths, errors = results["widths"], results["errors"]
    for name in ("non-negative", "[0, 1]"):
        oblique, euclidean = f"{name}, oblique", f"{name}, Euclidean"
        assert widths[oblique]["all"] < widths[euclidean]["all"] < widths["unconstrained"]["all"]
        assert errors[oblique]["all"] < errors[euclidean]["all"]
    assert widths["[0, 1], oblique"]["truth 1"] < widths["non-negative, oblique"]["truth 1"] / 2


def test_ct_finds_the_noise_level_and_empties_the_background(example):
    results = example("paper_ct", "--quick")
    chains, empty = results["chains"], results["empty"]
    for chain in chains.values():
        assert chain["converged"].all()
        assert abs(chain["lam"].mean() - 5) < 3 * chain["lam"].std()
    assert chains["non-negative"]["delta"].mean() < chains["unconstrained"]["delta"].mean()
    assert results["errors"]["non-negative"] < results["errors"]["unconstrained"]
    assert np.mean(results["summaries"]["non-negative"]["median"].values[empty] == 0) > 0.75
    assert results["change"][empty].mean() < 0


def test_recipe_is_harmless_only_on_well_conditioned_problems(example):
    results = example("paper_recipe", "--quick")
    distances, tables = results["distances"], results["tables"]
    assert distances["Deblurring"] < 0.02
    assert distances["Limited-angle CT"] > 0.3
    (converged, recipe, _), _ = tables["Deblurring"]["interval width"]
    assert recipe == pytest.approx(converged, rel=0.01)
    (_, _, change), (_, _, error) = tables["Limited-angle CT"]["interval width"]
    assert change < -4 * error


def test_only_the_projected_prior_covers_true_zeros(example):
    results = example("compare_priors", "--quick")
    zeros, table = results["empty"].sum(), results["results"]
    assert table["projected"]["truth 0: covered"] == zeros
    assert table["projected"]["truth 0: share of draws at 0"] > 0.5
    for prior in ("truncated", "log-normal"):
        assert table[prior]["truth 0: covered"] == 0
        assert 0 < table[prior]["truth 0: mean of the medians"] < 0.1


def test_intervals_cover_x_but_too_few_drawn_entries_are_zero(example):
    results = example("calibration", "--quick")
    for case in ("unconstrained", "non-negative"):
        share, error = results["coverage"][case, "x"]
        assert abs(share - 0.95) < 3 * error < 0.1
    assert results["true_share"] == pytest.approx(0.5, abs=0.1)
    assert results["drawn_share"] > results["true_share"] + 0.1


def test_the_quarter_discs_masses_agree_with_its_draws(example):
    results = example("quarter_disc", "--quick")
    for name, hit in results["hits"].items():
        mass = results["mass"][name]
        assert abs(hit.mean() - mass) < 5 * np.sqrt(mass * (1 - mass) / len(hit))


def test_balanced_draws_remove_most_of_a_totals_bias(example):
    for plain, balanced in example("sums", "--quick")["results"].values():
        assert abs(balanced[:, 1].mean()) < plain[:, 1].mean() / 3
