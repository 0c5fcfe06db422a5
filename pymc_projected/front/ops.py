"""PyTensor operations that run in Python. Each acts on the last axis and broadcasts the rest."""

import inspect
from itertools import pairwise
from types import FrameType
from typing import Any

import numpy as np
import pytensor.sparse
import pytensor.tensor as pt
from pymc.sampling.mcmc import assign_step_methods
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import _vectorize_node

from pymc_projected.checks import Array
from pymc_projected.constraints.labels import axes_of
from pymc_projected.errors import ModelError
from pymc_projected.front.compat import DifferentiableOp
from pymc_projected.front.coords import declared_layout
from pymc_projected.operators.algebra import Matrix
from pymc_projected.operators.foreign import as_operator
from pymc_projected.sampler.prior import Prior

TRUNCATION = (
    "Any other method would sample or optimise the truncated Gaussian, which is never on the "
    "boundary. Use pm.sample(step=PolyhedralConeGibbs())."
)


class _RowOp(DifferentiableOp):
    length: int

    def _compute(self, *inputs: Array) -> Array:
        raise NotImplementedError

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        batch = np.broadcast_shapes(
            *[[1 if n == 1 else 2 for n in t.type.shape[:-1]] for t in tensors]
        )
        output = pt.tensor(
            dtype="float64", shape=(*(1 if n == 1 else None for n in batch), self.length)
        )
        return Apply(self, tensors, [output])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        batch = np.broadcast_shapes(*(value.shape[:-1] for value in inputs))
        rows = [np.broadcast_to(v, (*batch, v.shape[-1])).reshape(-1, v.shape[-1]) for v in inputs]
        result = self._compute(*(np.asarray(block, float) for block in rows))
        output_storage[0][0] = np.ascontiguousarray(result, float).reshape(*batch, self.length)


@_vectorize_node.register(_RowOp)
def _vectorize(op: _RowOp, node: Apply, *inputs: Any) -> Apply:
    return op.make_node(*inputs)


class Forward(_RowOp):
    """The product with a fixed matrix or operator."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.length = matrix, matrix.shape[0]

    def _compute(self, *inputs: Array) -> Array:
        return (self.matrix @ inputs[0].T).T

    def _reverse(self, inputs: Any, cotangents: Any) -> Any:
        return [Forward(self.matrix.T)(cotangents[0])]


def forward(A: Any, x: Any) -> pt.TensorVariable:
    """``A @ x`` in a model, for x flattened in C order.

    Parameters
    ----------
    A : array, sparse matrix, LinearOperator or model variable
        Any SciPy sparse format is accepted. An operator, from SciPy or PyLops, is checked against
        its adjoint, and its entries are formed only if there are few of them. Labelled columns
        are aligned to the coords of x.
    x : model variable
        It has one component for each column of A.

    Returns
    -------
    TensorVariable
        A vector with one entry for each row of A.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> forward(sp.coo_array([[1.0, 2.0]]), [3.0, 4.0]).eval()
    array([11.])
    """
    x = pt.as_tensor_variable(x)
    flat = x if x.ndim == 1 else x.ravel()
    if isinstance(A, Variable):
        sparse = isinstance(A.type, pytensor.sparse.SparseTensorType)
        return pytensor.sparse.dot(A, flat) if sparse else pt.dot(A, flat)
    if axes_of(A):
        A = declared_layout(x).matrix(A, "A", 1)
    matrix = as_operator(A, "A")
    if None not in x.type.shape and np.prod(x.type.shape) != matrix.shape[1]:
        raise ValueError(
            f"`A` has shape {matrix.shape}, but `x` has shape {x.type.shape}. "
            "A needs one column for each component of x."
        )
    return Forward(matrix)(flat)


def step_assignment() -> FrameType | None:
    """The call in which PyMC is choosing step methods, if it is. PyMC passes on no sign of it."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not inspect.unwrap(assign_step_methods).__code__:
        frame = frame.f_back
    return frame


class FaceRank(_RowOp):
    """The rank of the prior on the face of x, or -1 outside the set.

    Every gradient of the log-density with respect to x passes through here, so this is where
    NUTS, ADVI and optimisers are stopped. An undefined gradient would not stop them all.
    """

    length = 1

    def __init__(self, prior: Prior, label: str) -> None:
        self.prior, self.label = prior, label

    def _compute(self, *inputs: Array) -> Array:
        region, faces = self.prior.region, self.prior.faces
        return np.array(
            [faces.rank(region.active(x)) if region.contains(x) else -1 for x in inputs[0]]
        )

    def _reverse(self, inputs: Any, cotangents: Any) -> Any:
        if step_assignment() is not None:
            return [grad_undefined(self, 0, inputs[0])]
        raise ModelError(
            f"The ProjectedGaussian {self.label!r} has no gradient, so NUTS, ADVI "
            f"and find_MAP cannot move it. {TRUNCATION}"
        )


class Projection(_RowOp):
    """Forward draws, from ``mu``, ``tau``, the penalty's strength and standard normal noise."""

    def __init__(self, prior: Prior) -> None:
        self.prior, self.length = prior, prior.region.size

    def _compute(self, *inputs: Array) -> Array:
        mu, tau, strength, noise = inputs
        changes = np.any([(block[1:] != block[:-1]).any(axis=1) for block in inputs[:3]], axis=0)
        edges = [0, *(np.flatnonzero(changes) + 1), len(noise)]
        draws = np.empty((len(noise), self.length))
        for start, stop in pairwise(edges) if len(noise) else ():
            draws[start:stop] = self.prior.draw(
                mu[start], tau[start], strength[start, 0], noise[start:stop]
            )
        return draws


class SupportPoint(_RowOp):
    """`Prior.default_start`."""

    def __init__(self, prior: Prior) -> None:
        self.prior, self.length = prior, prior.region.size

    def _compute(self, *inputs: Array) -> Array:
        return np.array([self.prior.default_start(mu) for mu in inputs[0]])
