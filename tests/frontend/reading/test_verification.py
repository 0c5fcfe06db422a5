"""The comparison with PyMC's logp notices each kind of misreading, and raises no false alarm."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.sparse.linalg import LinearOperator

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


def single_precision_operator():
    matrix = np.random.default_rng(0).uniform(size=(1500, 1500)).astype("float32")
    operator = LinearOperator(
        matrix.shape,
        lambda x: (matrix @ x.astype("float32")).astype(float),
        lambda y: (matrix.T @ y.astype("float32")).astype(float),
    )
    pm.Normal("b", pmp.forward(operator, unknown(shape=1500)), 0.1, observed=np.ones(1500))


def ill_conditioned_solve():
    hilbert = 1 / (1 + np.add.outer(np.arange(8.0), np.arange(8)))
    pm.Normal("b", pt.linalg.solve(hilbert, hilbert @ unknown(shape=8)), 1, observed=B[:8])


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
    "single-precision operator": single_precision_operator,
    "ill-conditioned solve": ill_conditioned_solve,
    "offsets that cancel": lambda: pm.Normal("b", (1e10 + A @ unknown()) - 1e10, 1, observed=B),
    "huge counts": lambda: pm.Poisson("b", A @ unknown() + 1e9, observed=1e9 + GROUP),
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
def test_a_model_that_is_read_correctly_passes_and_keeps_its_numbers(name, dtype, caplog):
    with pytensor.config.change_flags(floatX=dtype):
        numbers = read((MODELS | ROUNDED)[name])
        before = numbers.objective
        verification.check_against_logp(numbers)
    assert numbers.objective is before
    assert "not checked" not in caplog.text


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
    alter_terms(monkeypatch, variable, lambda term: replace(term, factor=1.01 * term.factor))
    with pytest.raises(pmp.ModelError, match=f"misread the prior of '{variable}'"):
        verification.check_against_logp(read(MODELS[name]))


def alter_terms(monkeypatch, name, change):
    original = BlockNumbers._scaled

    def altered(self, term, *args):
        return original(self, change(term) if term.name == name else term, *args)

    monkeypatch.setattr(BlockNumbers, "_scaled", altered)


LIKELIHOODS = {
    "Normal": lambda mean, data: pm.Normal("b", mean, pm.HalfNormal("s"), observed=data),
    "StudentT": lambda mean, data: pm.StudentT("b", 4, mu=mean, sigma=0.75, observed=data),
    "Poisson": lambda mean, data: pm.Poisson("b", mean + 0.5, observed=data),
}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_one_wrong_index_among_many_data_is_noticed(name, dtype, monkeypatch):
    index = np.arange(200_000) % 4
    data = np.random.default_rng(0).poisson(3, len(index))
    original = LikelihoodTerm._read_operator

    def build():
        LIKELIHOODS[name](unknown()[index], data)

    def repeat_a_row(*args):
        return original(*args)[np.r_[1, 1 : len(index)]]

    with pytensor.config.change_flags(floatX=dtype):
        verification.check_against_logp(read(build))
        monkeypatch.setattr(LikelihoodTerm, "_read_operator", repeat_a_row)
        with pytest.raises(pmp.ModelError, match="misread the likelihood 'b'"):
            verification.check_against_logp(read(build))


@pytest.mark.parametrize("name", ["huge data", "weight 0", "MvNormal with gaps", "StudentT"])
def test_a_wrong_count_of_data_is_noticed(name, monkeypatch):
    alter_terms(monkeypatch, "b", lambda term: replace(term, count=term.count + 1))
    with pytest.raises(pmp.ModelError, match="misread the likelihood 'b'"):
        verification.check_against_logp(read(MODELS[name]))


def test_an_offset_that_is_small_beside_the_data_is_noticed(monkeypatch):
    original = LikelihoodTerm._read_offset
    monkeypatch.setattr(LikelihoodTerm, "_read_offset", lambda *args: original(*args) + 1)
    with pytest.raises(pmp.ModelError, match="misread the likelihood 'b'"):
        verification.check_against_logp(read(lambda: normal(data=1e6 * B)))


@pytest.mark.parametrize("failure", ["raises", "is not finite"])
def test_a_factor_that_cannot_be_compared_is_named(failure, monkeypatch, caplog):
    original = verification._Logp.__call__

    def fail(self):
        if failure == "raises":
            raise np.linalg.LinAlgError("singular")
        return np.nan * original(self)

    monkeypatch.setattr(verification._Logp, "__call__", fail)
    verification.check_against_logp(read(normal))
    for label in ("likelihood 'b'", "prior of 'x'", "prior of 's'"):
        assert f"The {label} was not checked" in caplog.text


@pytest.mark.parametrize(("name", "variable"), [("groups", "lam"), ("Normal", "s")])
def test_a_wrong_hyperprior_is_noticed(name, variable, monkeypatch):
    monkeypatch.setattr(Precision, "hyperpriors", lambda self, _: [Gamma(2.0, 1.0)] * self.size)
    with pytest.raises(pmp.ModelError, match=f"misread the prior of '{variable}'"):
        verification.check_against_logp(read(MODELS[name]))


def test_a_wrong_shape_is_noticed():
    numbers = read(student)
    numbers.objective.shape_priors[0].log_shapes[:] += 0.2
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
    assert numbers.objective.terms
    compiled = []
    monkeypatch.setattr(pytensor, "function", lambda *args, **kwargs: compiled.append(args))
    verification.check_against_logp(numbers)
    assert not compiled
