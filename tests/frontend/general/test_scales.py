"""Scales are held in a projection, and the variables of the mean move, however they are spelled."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_projected as pmp
from pymc_projected.frontend.general.density import unconstrained_terms
from pymc_projected.frontend.general.scales import moving_variables

Y = np.array([0, 1, 1, 2])


def censored(mean, sigma):
    pm.Censored("y", pm.Normal.dist(mean, sigma), lower=0, upper=None, observed=Y)


def with_log_sigma(x):
    h = pm.Normal("h")
    pm.Potential("y", -(((Y - x - pm.Normal("a")) / pt.exp(h)) ** 2).sum() / 2 - len(Y) * h)


def poisson_potential(x):
    eta = x + pm.Normal("a")
    pm.Potential("y", Y * eta - pt.exp(eta))


def predictor_written_twice(x):
    a = pm.Normal("a")
    pm.Potential("y", Y * (x[Y] + a) - pt.exp(x[Y] + a))


def logistic_potential(x):
    eta = x + pm.Normal("a")
    pm.Potential("y", (Y > 0) * eta - pt.logaddexp(0, eta))


def cox(x):
    eta = x + Y * pm.Normal("a")
    pm.Potential("y", eta[0] - pt.logsumexp(eta))


def ordinal(x):
    cuts = pm.Normal("a", [0, 1], transform=pm.distributions.transforms.ordered)
    pm.OrderedLogistic("y", x, cuts, observed=Y)


MODELS = {
    "censored": lambda x: censored(x + pm.Normal("a"), pm.HalfNormal("s")),
    "positive amplitude": lambda x: censored(pm.HalfNormal("a") * pt.exp(x), pm.HalfNormal("s")),
    "centred": lambda x: censored(x + pm.Normal("a", 0, pm.HalfNormal("s"), shape=4), 1),
    "non-centred": lambda x: censored(x + pm.HalfNormal("s") * pm.Normal("a", shape=4), 1),
    "logp": lambda x: pm.Potential(
        "y", pm.logp(pm.Normal.dist(x + pm.Normal("a"), pm.HalfNormal("s")), Y).sum()
    ),
    "log sigma": with_log_sigma,
    "poisson": poisson_potential,
    "predictor written twice": predictor_written_twice,
    "logistic": logistic_potential,
    "cox": cox,
    "ordinal": ordinal,
    "zero-inflated": lambda x: pm.ZeroInflatedNegativeBinomial(
        "y", pm.Beta("psi", 1, 1), pt.exp(x + pm.Normal("a")), pm.HalfNormal("s"), observed=Y
    ),
    "mixture": lambda x: pm.NormalMixture(
        "y",
        pm.Dirichlet("w", np.ones(2)),
        (x + pm.Normal("a"))[:, None],
        pm.HalfNormal("s", shape=2),
        observed=Y,
    ),
    "student": lambda x: pm.StudentT(
        "y", nu=pm.HalfNormal("nu"), mu=x**3 + pm.Normal("a"), sigma=pm.HalfNormal("s"), observed=Y
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_only_the_variable_of_the_mean_moves(name):
    with pm.Model() as model:
        pm.Normal("unrelated")
        tau = pm.Gamma("tau", 2, 1)
        MODELS[name](pmp.ProjectedGaussian("x", tau=tau, constraint=pmp.Increasing(), shape=4))
    assert moving_variables(model, unconstrained_terms(model)) == [model["a"]]
