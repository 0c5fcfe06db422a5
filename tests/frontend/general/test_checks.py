"""What the general route cannot do is refused by name, before sampling."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_projected as pmp
from tests.models import sample

Y = np.array([0.0, 0.3, 1.0, 2.0])
RUN = {"tune": 0, "chains": 1, "random_seed": 0}


def prior(**options):
    return pmp.ProjectedGaussian("x", **{"constraint": pmp.Nonnegative(), "shape": 4} | options)


def observe(mean, data=Y):
    pm.Logistic("y", mean, 1, observed=data)


def all_censored():
    level = pm.Normal.dist(prior(L=pmp.difference(4)))
    pm.Censored("y", level, lower=0, upper=None, observed=np.zeros(4))


MODELS = {
    r"'x' a `penalty`": lambda: observe(prior(penalty=pmp.L1(1.0))),
    r"'x' `balanced=True`": lambda: observe(prior(balanced=True)),
    r"discrete 'k'": lambda: observe(prior() + pm.Bernoulli("k", 0.5)),
    r"at most 1,000 unknowns.*1,001 in 'x'": lambda: observe(prior(shape=1001)[:4]),
    r"'y' is not differentiable in 'x'.*Floor": lambda: observe(pt.floor(prior())),
    r"'y' is not differentiable in 'x'.*Cast": lambda: observe(prior().astype(int)),
    r"'y' is random": lambda: pm.Logistic(
        "y", prior()[0], 1, observed=pm.Minibatch(Y, batch_size=2), total_size=4
    ),
    r"'y' have shape \(4, 1\).*\(4, 4\).*ravel": lambda: observe(prior(), Y[:, None]),
    r"'y' at entry 2 is not finite": lambda: observe(prior(), [0, 1, np.inf, 2]),
    r"'y'.*0\.3": lambda: pm.ZeroInflatedPoisson("y", 0.5, pt.exp(prior()), observed=Y),
}
AFTER_A_PILOT = {
    r"undefined at values of 'x'.*softplus": lambda: observe(prior() ** 1.5),
    r"'x' is improper": all_censored,
    r"'a', 'x' is improper": lambda: observe(prior(L=pmp.difference(4)) + pm.Flat("a")),
}


@pytest.mark.parametrize(
    "message", [*MODELS, *(pytest.param(each, marks=pytest.mark.slow) for each in AFTER_A_PILOT)]
)
def test_the_model_is_refused(message):
    with pm.Model():
        (MODELS | AFTER_A_PILOT)[message]()
        with pytest.raises(pmp.ModelError, match=message):
            sample(compile_kwargs={"mode": "FAST_COMPILE"}, nuts={"early_max_treedepth": 4})


@pytest.mark.parametrize(
    "call",
    [
        lambda path: pmp.PolyhedralConeGibbs(),
        lambda path: sample(step=pm.Slice([pm.modelcontext(None)["a"]])),
        lambda path: pmp.find_mode(),
        lambda path: pmp.calibrate("x"),
        lambda path: pmp.sample_to_store(path / "store", 10, **RUN),
        lambda path: pmp.sample_batch({"data": Y[None]}, 10, **RUN),
    ],
)
def test_everything_but_a_plain_sample_says_to_use_one(call, tmp_path):
    with pm.Model():
        observe(prior() + pm.Normal("a"), pm.Data("data", Y))
        with pytest.raises(
            pmp.ModelError, match=r"'y' is Logistic.*pm.sample and leave `step` out"
        ):
            call(tmp_path)
