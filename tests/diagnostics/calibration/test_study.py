"""The forms of model and input that a study takes, and what it says of trouble."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_projected as pmp
from pymc_projected.diagnostics.calibration import study as module
from pymc_projected.diagnostics.calibration.simulate import simulate, with_replaceable_data
from tests.diagnostics.calibration.models import A, B, X, build, informative, study, vague


@pytest.mark.filterwarnings("ignore::pymc_projected.PriorScaleWarning")
def test_the_result_depends_only_on_the_seed_and_the_model_is_unchanged():
    model = build(precisions=informative, observed=lambda: pm.Data("data", B))
    state = repr(model["b"].owner.inputs[0].get_value().bit_generator.state)
    first = study(model)
    with ThreadPoolExecutor(3) as executor:
        assert study(model, executor=executor).bias == first.bias
    assert study(build(precisions=informative)).bias == first.bias
    assert study(model, random_seed=None).bias != first.bias
    np.testing.assert_array_equal(model["data"].get_value(), B)
    assert model.rvs_to_values[model["b"]] is model["data"]
    assert repr(model["b"].owner.inputs[0].get_value().bit_generator.state) == state


def test_vague_precisions_come_from_the_mode():
    model = build(precisions=vague)
    report = study(model)
    mode = pmp.find_mode(model=model)
    assert "too vague" in str(report) and f"lam = {mode['lam']:.4g}" in str(report)
    assert report.notes[-1].startswith("Held in every simulation, from find_mode")
    assert {"lam", "delta"} <= set(report.coverage)


def test_given_truths_have_no_true_prior_precision():
    report = study(build(precisions=vague, L=pmp.difference(4)), [X, 2 * X])
    assert "lam" in report.coverage and "delta" not in report.coverage
    assert "'delta': no true value" in str(report)


@pytest.mark.slow
def test_a_penalty_s_strength_comes_from_the_posterior():
    with pm.Model() as model:
        penalty = pmp.L1(pm.Gamma("strength", 2, 1))
        x = pmp.ProjectedGaussian(
            "x", tau=0, penalty=penalty, constraint=pmp.Nonnegative(), shape=4
        )
        pm.Normal("b", A @ x, tau=pm.Gamma("lam", 1, 1e-4), observed=B)
    assert "central posterior draw" in str(study(model, X))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.filterwarnings("ignore::pymc_projected.PriorScaleWarning")
@pytest.mark.slow
def test_several_likelihoods_with_missing_data_and_an_improper_intercept():
    gappy = np.where(np.arange(12) == 3, np.nan, B)
    with pm.Model() as model:
        x = pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), shape=4)
        pm.Normal("b", A @ x, tau=pm.Gamma("lam", 5, 0.5), observed=gappy)
        pm.MvNormal("c", A @ x, 0.1 * np.eye(12) + 0.02, observed=gappy)
        pm.Normal("d", A @ x + pm.Flat("level"), 0.3, observed=B + 5)
    report = study(model, simulations=4)
    assert list(report.coverage)[3:] == ["lam", "level"]
    assert "improper" in str(report) and not report.failures
    assert abs(report.bias["level"]) < 0.3


def test_data_of_weight_zero_and_a_second_unknown():
    with pm.Model() as model:
        x = pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), shape=(2, 2))
        z = pmp.ProjectedGaussian("z", constraint=pmp.Unconstrained(), shape=())
        pm.Normal("b", A @ x.ravel() + z, tau=10.0 * (np.arange(12) > 0), observed=B)
    report = study(model, X.reshape(2, 2), quantities={"rows": lambda x: x.sum(axis=1)})
    assert not report.failures and {"z", "rows"} <= set(report.coverage)


def test_any_likelihood_is_run_forward():
    with pm.Model() as model:
        x = pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), shape=4)
        pm.Poisson("counts", 10 * x + 1, observed=pm.Data("data", np.arange(4, dtype="int32")))
        pm.StudentT("b", nu=5, mu=x, sigma=0.1, observed=X)
    copy = with_replaceable_data(model)
    data = simulate(copy, {copy["x"]: X[None]}, 1000, (0,)).data
    assert data["counts"].dtype.kind == "i"
    assert (abs(data["counts"].mean(axis=0) - 10 * X - 1) < 4 * np.sqrt((10 * X + 1) / 1000)).all()
    assert (data["b"] - X).std() == pytest.approx(0.1 * np.sqrt(5 / 3), rel=0.1)


def test_labels_are_aligned_and_kept():
    model = build()
    truth = xr.DataArray(X, {"part": list("abcd")})
    report = study(model, X)
    assert study(model, truth[::-1]).bias == report.bias
    assert study(model, truth[::-1].expand_dims(case=2, axis=1)).bias == report.bias
    mapped = report.probability_at_bound(truth.copy(data=[0, 0.3, 1, np.nan]))
    assert list(mapped["part"]) == list("abcd")
    np.testing.assert_array_equal(mapped, [0, 1, 1, np.nan])
    with pytest.raises(ValueError, match="between 0 and 1, got 50"):
        report.probability_at_bound(50)
    with pytest.raises(TypeError, match="p_at_bound"):
        report.probability_at_bound(truth.to_dataset(name="median"))


def test_failed_and_unconverged_simulations_are_reported(monkeypatch):
    def troubled(plan, data, truths, key):
        if key[-1] == 1:
            raise FloatingPointError("overflow")
        return refit(plan, data, truths, key)._replace(converged=key[-1] != 4)

    refit = module.refit
    monkeypatch.setattr(module, "refit", troubled)
    with (
        ThreadPoolExecutor(1) as executor,
        pytest.warns(RuntimeWarning, match="1 of 6 simulations failed"),
        pytest.warns(pmp.ConvergenceWarning, match="1 of 6"),
    ):
        report = study(build(), executor=executor)
    assert (report.failures, report.unconverged) == ({1: "FloatingPointError: overflow"}, [4])
    assert "1 failed, 1 unconverged" in str(report)


def test_a_study_in_which_all_fail_raises():
    with pytest.raises(RuntimeError, match=r"All 6 .* 'odd' are not finite"):
        study(build(), X, quantities={"odd": lambda x: 1 if x[1] == 1 else np.nan})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truths": np.ones(5)}, r"shape \(5,\), but 'x' has shape \(4,\)"),
        ({"truths": np.ones((0, 4))}, "`truths` has shape"),
        ({"truths": [X, -X]}, "Row 1 .* outside the constraint of 'x'"),
        ({"truths": X * np.nan}, "`truths` must be finite"),
        ({"truths": [X] * 7}, "Raise `simulations`"),
        ({"simulations": 1}, "`simulations` must be"),
        ({"draws": 10}, "`draws` must be"),
        ({"executor": 2}, "`executor` must be"),
        ({"quantities": [np.sum]}, "must map names to functions"),
        ({"quantities": {"x": np.sum}}, "Rename"),
        ({"quantities": {"far": lambda x: x[9]}}, "'far' fails at a true value of 'x'"),
    ],
)
def test_bad_input_is_refused_before_sampling(options, message, monkeypatch):
    monkeypatch.delattr(module, "Workers")
    with pytest.raises((TypeError, ValueError), match=message):
        study(build(), **options)


def test_models_that_cannot_be_simulated_are_refused():
    with pytest.raises(pmp.ModelError, match=r"'x' is singular.*`truths`"):
        study(build(L=pmp.difference(4)))
    with pytest.raises(pmp.ModelError, match="no observed variable"):
        study(build(observed=lambda: None))
    with pytest.raises(ValueError, match=r"got 'b'. The model has \['x'\]"):
        pmp.calibrate("b", model=build())
