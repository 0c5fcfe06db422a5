"""The comparison with PyMC's logp notices each kind of misreading, and raises no false alarm."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_projected as pmp
from pymc_projected.frontend.graphs import powers
from pymc_projected.frontend.graphs.graph import Graph
from pymc_projected.frontend.reading import verification
from pymc_projected.frontend.reading.hyperpriors import Precision
from pymc_projected.frontend.reading.likelihood import LikelihoodTerm
from pymc_projected.frontend.reading.numbers import BlockNumbers, values_of
from pymc_projected.frontend.reading.roles import read_model
from pymc_projected.gibbs.hyperpriors import Gamma

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

A = np.random.default_rng(0).uniform(0.1, 1, (12, 4))
B = np.random.default_rng(1).normal(2, 0.5, 12)
GAPS = np.where(np.arange(12) % 5 == 1, np.nan, B)
GROUP = np.arange(12) % 3
DISTANCES = abs(np.arange(12.0)[:, None] - np.arange(12))
K = np.exp(-DISTANCES / 3)


def unknown(**options):
    return pmp.ProjectedGaussian("x", **{"constraint": pmp.Nonnegative(), "shape": 4} | options)


def normal(offset=0.0, data=B, matrix=A, **prior):
    pm.Normal("b", matrix @ unknown(**prior) + offset, pm.HalfNormal("s"), observed=data)


def correlated(cov, data):
    pm.MvNormal("b", A @ unknown(), pm.HalfNormal("s") ** 2 * cov, observed=data)


def student(data=B):
    nu = 1 + pm.Gamma("nu", 2, 0.1)
    pm.StudentT("b", nu, mu=A @ unknown(), sigma=pm.HalfNormal("s"), observed=data)


def walk():
    start = pm.Normal.dist(0, 3)
    normal(pm.GaussianRandomWalk("z", sigma=pm.HalfNormal("w"), init_dist=start, shape=12))


MODELS = {
    "Normal": normal,
    "missing": lambda: normal(data=GAPS),
    "MvNormal": lambda: correlated(K, B),
    "MvNormal with gaps": lambda: correlated(K, GAPS),
    "StudentT": student,
    "StudentT with gaps": lambda: student(GAPS),
    "Poisson": lambda: pm.Poisson("b", A @ unknown() + 0.5, observed=np.arange(12)),
    "groups": lambda: pm.Normal(
        "b", A @ unknown(), tau=pm.Gamma("lam", 2, [1, 2, 3])[GROUP], observed=B
    ),
    "weight 0": lambda: pm.Normal(
        "b", A @ unknown(), tau=pm.Gamma("lam", 2, 1) * GROUP.astype(float), observed=B
    ),
    "non-centred": lambda: normal(pm.HalfNormal("w") * pm.Normal("z", shape=3)[GROUP]),
    "zero sum": lambda: normal(pm.ZeroSumNormal("z", pm.HalfNormal("w"), shape=3)[GROUP]),
    "random walk": walk,
    "penalty": lambda: normal(tau=0, penalty=pmp.TotalVariation(pm.Gamma("d", 2, 1))),
    "smooth": lambda: normal(tau=pm.InverseGamma("v", 2, 1) ** -1, L=pmp.difference(4), mu=1.0),
    "tiny data": lambda: normal(data=1e-12 * B),
    "huge data": lambda: normal(data=1e12 * B),
    "uneven columns": lambda: normal(matrix=A * [1e-9, 1, 1e4, 1e9]),
}
# Rounding is so large in these that it could hide a misreading.
ROUNDED = {
    "huge offset": lambda: normal(1e14 + pm.Normal("z"), B + 1e14),
    "huge prior mean": lambda: normal(mu=1e14, L=pmp.difference(4)),
    "huge bounds": lambda: normal(
        matrix=np.diff(np.eye(4)).T[GROUP], constraint=pmp.Box(1e14, 2e14)
    ),
    "nearly singular noise": lambda: correlated(
        np.exp(-(DISTANCES**2) / 200) + 50 * np.finfo(pytensor.config.floatX).eps * np.eye(12), B
    ),
}


def read(build):
    with pm.Model() as model:
        build()
    graph = Graph(model.basic_RVs)
    [block] = read_model(model, graph)
    numbers = BlockNumbers(model, block, values_of(model, graph, [block]))
    numbers.read()
    return numbers


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", MODELS | ROUNDED)
def test_a_model_that_is_read_correctly_passes_and_keeps_its_numbers(name, dtype):
    with pytensor.config.change_flags(floatX=dtype):
        numbers = read((MODELS | ROUNDED)[name])
        before = numbers.objective
        verification.check_against_logp(numbers)
    assert numbers.objective is before


@pytest.mark.parametrize("name", MODELS)
def test_a_wrong_matrix_is_noticed_in_every_likelihood(name, monkeypatch):
    original = LikelihoodTerm._read_operator
    monkeypatch.setattr(LikelihoodTerm, "_read_operator", lambda *args: 1.01 * original(*args))
    with pytest.raises(pmp.ModelError, match="misread the likelihood 'b'"):
        verification.check_against_logp(read(MODELS[name]))


@pytest.mark.parametrize(
    ("name", "variable"),
    [
        ("non-centred", "z"),
        ("zero sum", "z"),
        ("random walk", "z"),
        ("penalty", "x"),
        ("smooth", "x"),
    ],
)
def test_a_wrong_weight_of_a_prior_is_noticed(name, variable, monkeypatch):
    original = BlockNumbers._weight

    def wrong(self, factor, scale, prior=None, group=0):
        hit = prior is not None and self.block.members[prior].rv.name == variable
        return original(self, factor * (1.01 if hit else 1), scale, prior, group)

    monkeypatch.setattr(BlockNumbers, "_weight", wrong)
    with pytest.raises(pmp.ModelError, match=f"misread the prior of '{variable}'"):
        verification.check_against_logp(read(MODELS[name]))


@pytest.mark.parametrize(("name", "variable"), [("groups", "lam"), ("Normal", "s")])
def test_a_wrong_hyperprior_is_noticed(name, variable, monkeypatch):
    monkeypatch.setattr(Precision, "hyperpriors", lambda self, _: [Gamma(2.0, 1.0)] * self.size)
    with pytest.raises(pmp.ModelError, match=f"misread the prior of '{variable}'"):
        verification.check_against_logp(read(MODELS[name]))


def test_a_wrong_shape_is_noticed():
    numbers = read(student)
    numbers.objective.shapes[0].log_shapes[:] += 0.2
    with pytest.raises(pmp.ModelError, match="misread the likelihood 'b'"):
        verification.check_against_logp(numbers)


def test_making_the_step_makes_the_comparison(monkeypatch):
    monkeypatch.setattr(powers, "_mixes", lambda *args: False)
    with pm.Model():
        variance = pt.zeros(3)[[0, 0, 1, 2]].inc(pm.InverseGamma("v", 3, 2, shape=4))
        pm.Normal("b", A @ unknown(), pt.sqrt(variance)[GROUP], observed=B)
        with pytest.raises(pmp.ModelError, match="misread the likelihood 'b'"):
            pmp.PolyhedralConeGibbs()


@pytest.mark.parametrize("name", MODELS)
def test_the_comparison_compiles_nothing(name, monkeypatch):
    numbers = read(MODELS[name])
    assert numbers.objective.weights
    compiled = []
    monkeypatch.setattr(pytensor, "function", lambda *args, **kwargs: compiled.append(args))
    verification.check_against_logp(numbers)
    assert not compiled
