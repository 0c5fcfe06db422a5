import numpy as np
import pymc as pm

import pymc_projected as pmp

A = np.random.default_rng(0).standard_normal((12, 4))
X = np.array([0.0, 1.0, 0.0, 2.0])
B = A @ X + 0.3 * np.random.default_rng(1).standard_normal(12)


def build(constraint=None, precisions=None, observed=lambda: B, **prior):
    with pm.Model(coords={"part": list("abcd")}) as model:
        lam, delta = precisions() if precisions else (0.3**-2, 1.0)
        constraint = constraint or pmp.Nonnegative()
        x = pmp.ProjectedGaussian("x", tau=delta, constraint=constraint, dims="part", **prior)
        pm.Normal("b", A @ x, tau=lam, observed=observed())
    return model


def vague():
    return pm.Gamma("lam", 1, 1e-4), pm.Gamma("delta", 1, 1e-4)


def informative():
    return pm.Gamma("lam", 5, 0.5), pm.Gamma("delta", 5, 5)


def study(model, truths=None, **options):
    defaults = {"simulations": 6, "draws": 40, "random_seed": 0, "progressbar": False}
    return pmp.calibrate("x", truths, model=model, **defaults | options)
