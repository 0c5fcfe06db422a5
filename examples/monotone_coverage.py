"""How often 95% intervals cover an increasing curve with flat stretches, for each family and link.

Two priors are set beside the usual recipe, NUTS on a cumulative sum of half-normal steps.
"""

import argparse
import logging
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_projected as pmp

INVERSE_LINKS = {
    "logit": pm.math.sigmoid,
    "probit": pm.math.invprobit,
    "log": pm.math.exp,
    "identity": lambda predictor: predictor,
}
TRIALS = 20
DISPERSION = 5


@dataclass(frozen=True)
class Problem:
    """A mean that rises from ``low`` to ``high`` over ``size`` unknowns, each with some data."""

    family: str
    link: str
    size: int
    low: float
    high: float
    repeats: int = 1

    @property
    def is_binary(self) -> bool:
        return self.family in ("Bernoulli", "Binomial")

    @property
    def scale(self) -> float:
        """A generous size for the predictor, from which all the priors take theirs."""
        if self.link == "identity":
            return 1.0 if self.is_binary else 20.0
        return 5.0


PROBLEMS = [
    *(Problem("Binomial", link, 12, 0.1, 0.8) for link in ("logit", "probit", "identity")),
    *(Problem("Bernoulli", link, 100, 0.1, 0.8) for link in ("logit", "probit", "identity")),
    *(Problem("Poisson", link, 30, 1, 8) for link in ("log", "identity")),
    *(Problem("NegativeBinomial", link, 15, 2, 12, repeats=4) for link in ("log", "identity")),
]


def simulate(problem: Problem, simulations: int) -> tuple[np.ndarray, np.ndarray]:
    """Return true means and their data. A ramp, a threshold and a staircase take turns."""
    t = np.linspace(0, 1, problem.size)
    shapes = np.array([(3 * t - 1).clip(0, 1), (2 * t - 1).clip(0), np.digitize(t, [0.3, 0.7]) / 2])
    truths = problem.low + (problem.high - problem.low) * shapes[np.arange(simulations) % 3]
    means = truths.repeat(problem.repeats, axis=1)
    rng = np.random.default_rng(0)
    if problem.is_binary:
        return truths, rng.binomial(TRIALS if problem.family == "Binomial" else 1, means)
    if problem.family == "Poisson":
        return truths, rng.poisson(means)
    return truths, rng.negative_binomial(DISPERSION, DISPERSION / (DISPERSION + means))


def observe(problem: Problem, predictor: pt.TensorVariable, data: np.ndarray) -> None:
    """Add the mean and the likelihood to the model in context."""
    mean = pm.Deterministic("mean", INVERSE_LINKS[problem.link](predictor))
    mean = mean[np.arange(problem.size).repeat(problem.repeats)]
    observed = pm.Data("data", data)
    if problem.family == "Bernoulli":
        pm.Bernoulli("b", mean, observed=observed)
    elif problem.family == "Binomial":
        pm.Binomial("b", TRIALS, mean, observed=observed)
    elif problem.family == "Poisson":
        pm.Poisson("b", mean, observed=observed)
    else:
        pm.NegativeBinomial("b", mu=mean, alpha=pm.Gamma("alpha", 2, 0.1), observed=observed)


def step_scale(problem: Problem) -> pt.TensorVariable:
    """Return the unknown size of a step, which has the same prior in both methods."""
    return pm.HalfNormal("step", problem.scale / np.sqrt(problem.size))


def projected_model(problem: Problem, data: np.ndarray, is_smooth: bool) -> pm.Model:
    """Return the model with a vague prior on the values, or with a learnt one on the steps."""
    constraint = pmp.Increasing()
    if problem.link == "identity":
        constraint &= pmp.Box(0, 1) if problem.is_binary else pmp.Nonnegative()
    with pm.Model() as model:
        prior = {"sigma": problem.scale}
        if is_smooth:
            prior = {"sigma": step_scale(problem), "L": pmp.difference(problem.size)}
        x = pmp.ProjectedGaussian("x", constraint=constraint, shape=problem.size, **prior)
        observe(problem, x, data)
    return model


def recipe_model(problem: Problem, data: np.ndarray) -> pm.Model:
    """Return the cumulative sum of half-normal steps, in its non-centred form."""
    with pm.Model() as model:
        kind = pm.HalfNormal if problem.link == "identity" else pm.Normal
        first = kind("first", sigma=problem.scale, shape=1)
        # From steps of the usual size, the sum would start where a probability rounds to 1.
        steps = pm.HalfNormal(
            "steps", shape=problem.size - 1, initval=np.full(problem.size - 1, 0.05)
        )
        observe(problem, pt.concatenate([first, step_scale(problem) * steps]).cumsum(), data)
    return model


def projected_draws(problem: Problem, data: np.ndarray, draws: int, is_smooth: bool) -> np.ndarray:
    """Return the mean by simulation, draw and unknown."""
    with projected_model(problem, data[0], is_smooth):
        idata = pmp.sample_batch(
            {"data": data}, draws, tune=10, chains=1, random_seed=0, progressbar=False
        )
    return idata.posterior["mean"].isel(chain=0).transpose("batch", "draw", ...).values


def recipe_draws(problem: Problem, data: np.ndarray, draws: int) -> np.ndarray:
    """Return the same from NUTS, which is compiled once."""
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    found = []
    with recipe_model(problem, data[0]):
        step = pm.NUTS()
        for seed, row in enumerate(data):
            pm.set_data({"data": row})
            idata = pm.sample(draws, tune=draws, step=step, random_seed=seed, **options)
            found.append(idata.posterior["mean"].values[0])
    return np.array(found)


def score(draws: np.ndarray, truths: np.ndarray) -> tuple[float, float, float]:
    """Return the coverage, its standard error, and the median's RMS error."""
    low, median, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=1)
    covered = ((low <= truths) & (truths <= high)).mean(axis=1)
    standard_error = covered.std(ddof=1) / np.sqrt(len(covered))
    return covered.mean(), standard_error, np.sqrt(np.mean((median - truths) ** 2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one problem and few simulations")
    parser.add_argument("--no-recipe", action="store_true", help="leave out NUTS, which is slow")
    args = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    simulations, recipe_simulations, draws = (12, 2, 100) if args.quick else (24, 9, 200)

    results = {}
    print("Each cell has the coverage, its standard error, and the median's RMS error.")
    print("| family | link | unknowns | vague prior | learnt steps | half-normal steps |")
    for problem in PROBLEMS[:1] if args.quick else PROBLEMS:
        truths, data = simulate(problem, simulations)
        row = [score(projected_draws(problem, data, draws, s), truths) for s in (False, True)]
        # A cumulative sum cannot be held below 1, so the recipe needs a link for probabilities.
        if not args.no_recipe and not (problem.is_binary and problem.link == "identity"):
            first = slice(recipe_simulations)
            row.append(score(recipe_draws(problem, data[first], draws), truths[first]))
        results[problem.family, problem.link] = row
        cells = " | ".join(f"{100 * c:.1f} ± {se:.1%}, {rms:.3g}" for c, se, rms in row)
        print(f"| {problem.family} | {problem.link} | {problem.size} | {cells} |", flush=True)
