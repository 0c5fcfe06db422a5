"""The scripts behind docs/paper.md and docs/meaning.md, in quick mode."""

import logging
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run_script(name):
        script, output = ROOT / "examples" / f"{name}.py", tmp_path / "new" / "folder"
        monkeypatch.setattr(sys, "argv", [str(script), "--quick", "--output", str(output)])
        variables = runpy.run_path(str(script), run_name="__main__")
        made = {path.name for path in output.iterdir()}
        assert made and made == {path.name for path in ROOT.glob(f"docs/figures/{name}*.png")}
        return variables

    plt.switch_backend("agg")
    # A script may silence PyMC, which must not reach other tests.
    logger = logging.getLogger("pymc")
    level = logger.level
    yield run_script
    logger.setLevel(level)
    plt.close("all")


def test_oblique_projection_narrows_intervals_more_than_euclidean(run):
    results = run("paper_deblurring")
    widths, errors = results["widths"], results["errors"]
    for name in ("non-negative", "[0, 1]"):
        oblique, euclidean = f"{name}, oblique", f"{name}, Euclidean"
        assert widths[oblique]["all"] < widths[euclidean]["all"] < widths["unconstrained"]["all"]
        assert errors[oblique]["all"] < errors[euclidean]["all"]
    assert widths["[0, 1], oblique"]["truth 1"] < widths["non-negative, oblique"]["truth 1"] / 2


def test_ct_finds_the_noise_level_and_empties_the_background(run):
    results = run("paper_ct")
    chains, empty = results["chains"], results["empty"]
    for chain in chains.values():
        assert chain["converged"].all()
        assert abs(chain["lam"].mean() - 5) < 3 * chain["lam"].std()
    assert chains["non-negative"]["delta"].mean() < chains["unconstrained"]["delta"].mean()
    assert results["errors"]["non-negative"] < results["errors"]["unconstrained"]
    assert np.mean(results["summaries"]["non-negative"]["median"].values[empty] == 0) > 0.75
    assert results["change"][empty].mean() < 0


def test_recipe_is_harmless_only_on_well_conditioned_problems(run):
    results = run("paper_recipe")
    distances, tables = results["distances"], results["tables"]
    assert distances["Deblurring"] < 0.02
    assert distances["Limited-angle CT"] > 0.3
    (converged, recipe, _), _ = tables["Deblurring"]["interval width"]
    assert recipe == pytest.approx(converged, rel=0.01)
    (_, _, change), (_, _, error) = tables["Limited-angle CT"]["interval width"]
    assert change < -4 * error


def test_only_the_projected_prior_covers_true_zeros(run):
    results = run("compare_priors")
    zeros, table = results["empty"].sum(), results["results"]
    assert table["projected"]["truth 0: covered"] == zeros
    assert table["projected"]["truth 0: share of draws at 0"] > 0.5
    for prior in ("truncated", "log-normal"):
        assert table[prior]["truth 0: covered"] == 0
        assert 0 < table[prior]["truth 0: mean of the medians"] < 0.1


def test_intervals_cover_x_but_too_few_drawn_entries_are_zero(run):
    results = run("calibration")
    for case in ("unconstrained", "non-negative"):
        share, error = results["coverage"][case, "x"]
        assert abs(share - 0.95) < 3 * error < 0.1
    assert results["true_share"] == pytest.approx(0.5, abs=0.1)
    assert results["drawn_share"] > results["true_share"] + 0.1
