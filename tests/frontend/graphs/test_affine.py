"""Random affine graphs give back their matrix, and one nonlinear node in any is refused."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator

import pymc_projected as pmp
from pymc_projected.frontend.graphs.affine import AffineMap
from pymc_projected.frontend.graphs.graph import Values

# Each maps a (3, 4) array to another, given an earlier array z and a generator.
AFFINE = [
    lambda y, z, r: r.normal(size=(3, 3)) @ y,
    lambda y, z, r: y @ r.normal(size=(4, 4)),
    lambda y, z, r: y * r.normal(size=4) + r.normal(size=(3, 1)),
    lambda y, z, r: -y / r.uniform(1, 2, (3, 1)) - z,
    lambda y, z, r: y + y,
    lambda y, z, r: y[r.integers(3, size=3)][:, ::-1],
    lambda y, z, r: y.ravel()[r.integers(12, size=(3, 4))],
    lambda y, z, r: y.T.reshape((3, 4)),
    lambda y, z, r: y.cumsum(axis=int(r.integers(2))),
    lambda y, z, r: y.cumsum().reshape(z.shape),
    lambda y, z, r: y - z.mean(axis=0) + z.sum(),
    lambda y, z, r: pt.concatenate([y[:1], np.ones((1, 4)), z[2:]]),
    lambda y, z, r: pt.stack([y[0, 0], 2.0, z[1, 1], y[2, 3]]) + y,
    lambda y, z, r: y[1].set(z[0]),
    lambda y, z, r: y[[0, 0, 2]].inc(z),
    lambda y, z, r: pt.where(r.random((3, 4)) < 0.5, y, z + 1),
    lambda y, z, r: pt.broadcast_to(y[0], (3, 4)) + pt.ones_like(z),
    lambda y, z, r: pt.diff(pt.pad(y, ((0, 0), (1, 0))), axis=1),
    lambda y, z, r: pt.repeat(y[:, :2], 2, axis=1),
    lambda y, z, r: pt.tile(y[:, 2:], (1, 2)),
    lambda y, z, r: pt.roll(y, 1, axis=0),
    lambda y, z, r: pt.outer(y[:, 0], pt.as_tensor(r.normal(size=4))) + z,
    lambda y, z, r: pt.tensordot(r.normal(size=(3, 4, 3, 4)), y, 2),
    lambda y, z, r: (r.normal(size=(3, 4, 4)) @ y[:, :, None])[..., 0],
    lambda y, z, r: pt.signal.convolve1d(y, r.normal(size=3), mode="same"),
    lambda y, z, r: pmp.forward(sp.random_array((12, 12), density=0.3, rng=r), y).reshape((3, 4)),
]
NONLINEAR = [
    pt.exp,
    pt.abs,
    lambda y: pt.maximum(y, -1e12),
    lambda y: pt.where(y > 1e12, 0, y),
    lambda y: y * y[0, 0],
    lambda y: 1 / y,
    lambda y: y @ y.T @ y,
    lambda y: y.cumprod(axis=1),
    lambda y: y + y.max(),
    lambda y: pt.sort(y),
    lambda y: y[pt.argsort(y[:, 0])],
    lambda y: pt.round(y),
]
programs = st.lists(st.sampled_from(AFFINE), min_size=1, max_size=6)


def build(program, shape=(3, 4)):
    x = pmp.ProjectedGaussian.dist(constraint=pmp.Nonnegative(), shape=shape)
    x.name, rng = "x", np.random.default_rng(0)
    return x, apply(program, x, rng)


def apply(program, x, rng):
    history = [x]
    for step in program:
        history.append(step(history[-1], history[rng.integers(len(history))], rng))
    return history[-1]


def recover(x, mean):
    values = Values()
    values[x] = np.zeros(x.type.shape)
    identity = sp.eye_array(values[x].size, format="csr")
    return AffineMap(values.graph, mean, frozenset([x]), "b").matrix(values, {x: identity}), values[
        mean
    ].ravel()


def check(program):
    matrix, offset = recover(*build(program))
    plain, point = pt.tensor(shape=(3, 4)), np.random.default_rng(1).normal(size=(3, 4))
    function = pytensor.function(
        [plain], apply(program, plain, np.random.default_rng(0)), mode="FAST_COMPILE"
    )
    np.testing.assert_allclose(matrix @ point.ravel() + offset, function(point).ravel(), atol=1e-9)


@pytest.mark.parametrize("step", AFFINE)
def test_each_operation_is_recovered(step):
    check([step])


@pytest.mark.slow
@given(programs)
def test_a_random_affine_graph_is_recovered(program):
    check(program)


@given(programs, st.sampled_from(NONLINEAR), st.integers(0, 6))
def test_one_nonlinear_node_is_refused(program, function, place):
    program = [*program[:place], lambda y, z, r: function(y), *program[place:]]
    with pytest.raises(pmp.ModelError, match="not linear in 'x'"):
        recover(*build(program))


def test_indexing_stays_sparse():
    matrix, _ = recover(
        *build([lambda y, z, r: 2 * y[r.integers(50_000, size=200_000)] + 1], 50_000)
    )
    assert matrix.nnz == 200_000


@pytest.mark.parametrize(
    ("shape", "step"),
    [
        (20_000, lambda y, K: y.cumsum()),
        ((250, 250), lambda y, K: K @ y @ K.T),
        ((150, 150), lambda y, K: y.cumsum(0).cumsum(1)),
    ],
)
def test_a_matrix_that_would_be_huge_stays_an_operator(shape, step):
    rng = np.random.default_rng(0)
    K, point = rng.normal(size=(250, 250)), rng.normal(size=shape)
    matrix, _ = recover(*build([lambda y, z, r: step(y, K)], shape))
    image = step(point, K).ravel()
    assert isinstance(matrix, LinearOperator)
    np.testing.assert_allclose(matrix @ point.ravel(), image, atol=1e-8)
    assert (matrix.T @ image) @ point.ravel() == pytest.approx(image @ image)


def test_a_scan_is_refused():
    with pm.Model(), pytest.raises(pmp.ModelError, match="Scan"):
        x = pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), shape=3)
        pm.Normal("b", pytensor.scan(lambda v: 2 * v, x, return_updates=False), observed=np.ones(3))
        pmp.PolyhedralConeGibbs()
