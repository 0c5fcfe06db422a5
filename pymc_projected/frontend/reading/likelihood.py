"""A likelihood, as whitened rows of a least-squares problem."""

from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from pytensor.graph.basic import Variable
from scipy.linalg import solve_triangular

from pymc_projected.checks import Array, Indices, Mask, Shape
from pymc_projected.errors import ModelError
from pymc_projected.families.base import Family
from pymc_projected.families.links import Identity, Link
from pymc_projected.frontend.graphs.affine import UPDATING, AffineMap, broadcasting
from pymc_projected.frontend.graphs.graph import Derived, Values, kinds, names
from pymc_projected.frontend.reading.links import Linked
from pymc_projected.operators.algebra import (
    Matrix,
    compact,
    compose,
    diagonal,
    is_explicit,
    selection,
)
from pymc_projected.operators.compression import Compressed
from pymc_projected.operators.structure import cholesky

_INDEXING = {"AdvancedSubtensor", "AdvancedSubtensor1"}


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A variable whose mean is affine in x, as the model's graph has it.

    ``scale`` is a sigma, or a covariance if ``multivariate``. ``data`` holds the observed entries
    and the free variable ``missing`` the others; if there are both, ``mask`` marks the missing.
    """

    name: str
    mean: AffineMap
    scale: Variable
    multivariate: bool
    data: Variable | None = None
    missing: Variable | None = None
    mask: Variable | None = None
    whole: Variable | None = None
    """If PyMC has split the data by indexing the parameters, the variable that joins them."""
    family: type[Family] | None = None
    """None if it is Gaussian."""
    shape: Variable | None = None
    link: Linked | None = None
    """How the mean comes from the predictor, which is what ``mean`` maps x to."""

    @property
    def has_linear_counts(self) -> bool:
        """Whether the data are counts whose mean is itself linear in x."""
        is_linear = self.link is None or self.link.link is Identity
        return self.family is not None and self.family.is_discrete and is_linear

    @property
    def exponent(self) -> int:
        """The power of the scale that is a weight."""
        return -1 if self.multivariate else -2


class Piece(NamedTuple):
    """The rows of one ``group``, which stand for so many ``data``."""

    matrix: Matrix
    target: Array
    group: int
    data: int
    places: Indices
    """Where those are in the flat data."""


class Layout(NamedTuple):
    """The shape of the data as the user gave them, and where a term's flat data are in those."""

    shape: Shape
    places: Indices


class _Noise(NamedTuple):
    """At weight 1, ``whiten @ observed`` is standard normal, and the missing noise is
    ``gain @ whiten @ observed + scatter @ standard normal``. ``whiten`` has a row of zeros for
    each of the ``weightless`` data.
    """

    whiten: Matrix
    gain: Matrix
    scatter: Matrix
    weightless: Mask
    condition: float = 1.0
    """An estimate of the condition number of the noise's correlation matrix."""


class LikelihoodTerm:
    """Keeps a likelihood's numbers up to date, and recomputes only what a change affects."""

    def __init__(
        self,
        likelihood: Likelihood,
        columns: dict[Variable, Matrix],
        values: Values,
        groups: Indices | None = None,
        factored: bool = True,
    ) -> None:
        """``groups`` says which entry of a vector of precisions is in each entry of the scale."""
        self.likelihood, self._columns, self._factored = likelihood, columns, factored
        self.shape = self._full_shape(values)
        self.layout = self._read_layout(values)
        mask = likelihood.data is None if likelihood.mask is None else values[likelihood.mask]
        mask = np.reshape(mask, np.shape(mask) + (1,) * (len(self.shape) - np.ndim(mask)))
        self._missing: Mask = np.broadcast_to(mask, self.shape).ravel()
        self._unseen = self._missing
        if likelihood.missing is None and likelihood.data is not None:
            self._unseen = np.isnan(self.data(values))
        self.groups = np.broadcast_to(0 if groups is None else groups, self.shape).ravel()
        self._pattern: Array | None = None
        self._operator, self._scale = Derived(self._read_operator), Derived(self._read_scale)
        self._whitened: tuple[Any, ...] = (None, None, None)
        self._reduced: tuple[Any, ...] = (None, None)
        self._offset, self.target = Derived(self._read_offset), Derived(self._read_target)

    def _full_shape(self, values: Values) -> Shape:
        likelihood = self.likelihood
        parameters = likelihood.mean.mean, likelihood.scale
        if (joined := likelihood.whole) is not None:
            # PyMC indexes a mean of the wrong shape without complaint, so look behind that.
            while kinds(joined.owner) & (UPDATING | {"ViewOp"}):
                joined = joined.owner.inputs[0]
            unsplit = [
                p.owner.inputs[0] if p.owner and kinds(p.owner) & _INDEXING else p
                for p in parameters
            ]
            self._broadcast(
                values, joined, *(p if p.ndim >= joined.ndim else None for p in unsplit)
            )
        data = likelihood.mask if likelihood.mask is not None else likelihood.data
        return self._broadcast(values, data, *parameters)

    def _broadcast(self, values: Values, *variables: Variable | None) -> Shape:
        """The shape of the data, which the mean and the noise must not enlarge."""
        likelihood = self.likelihood
        data, mean, scale = (() if var is None else values.shape(var) for var in variables)
        scale = scale[:-1] if likelihood.multivariate else scale
        data = np.broadcast_shapes(mean, scale) if variables[0] is None else data
        try:
            full = np.broadcast_shapes(data, mean, scale)
        except ValueError:
            full = None
        if full is None or prod(full) != prod(data):
            outcome = "do not match" if full is None else f"would broadcast to {full}"
            raise ModelError(
                f"The data of {likelihood.name!r} have shape {data}, its mean {mean} and its noise "
                f"{scale}, which {outcome}. Give them the same shape; .ravel() flattens a column."
            )
        return full

    def _read_layout(self, values: Values) -> Layout:
        joined, own = self.likelihood.whole, np.arange(prod(self.shape))
        if joined is None or self.likelihood.data is None:
            return Layout(self.shape, own)
        while "ViewOp" in kinds(joined.owner):
            joined = joined.owner.inputs[0]
        # The last step of joining puts the observed part in its places.
        node, shape = joined.owner, values.shape(joined.owner.inputs[0].owner.inputs[0])
        marks = [np.zeros(shape, joined.dtype), np.ones(self.shape, joined.dtype)]
        marked = values.run(node, marks + [values[index] for index in node.inputs[2:]])[0]
        return Layout(shape, np.flatnonzero(marked))

    def _check_finite(self, numbers: Any, what: str) -> None:
        if not np.isfinite(numbers).all():
            raise ModelError(
                f"There are NaN or infinite values in {what} of {self.likelihood.name!r}. Remove "
                "them. Missing data are NaN in an array that is given directly to `observed`."
            )

    def _read_operator(self, values: Values) -> Matrix:
        mean = self.likelihood.mean
        matrix = mean.matrix(values, self._columns, self._factored)
        for part in filter(is_explicit, getattr(matrix, "factors", [matrix])):
            self._check_finite(part.data if sp.issparse(part) else part, "the matrix in the mean")
        return compose(broadcasting(values.shape(mean.mean), self.shape), matrix, self._factored)

    def _read_offset(self, values: Values) -> Array:
        offset = np.broadcast_to(values[self.likelihood.mean.mean], self.shape).ravel()
        self._check_finite(offset, "the mean")
        return offset

    def _read_scale(self, values: Values) -> tuple[float, _Noise]:
        """Split the noise into a weight and a pattern, so that a new weight keeps the matrices."""
        scale, multivariate = (
            np.asarray(values[self.likelihood.scale], float),
            self.likelihood.multivariate,
        )
        positive = np.einsum("...ii->...i", scale) if multivariate else scale
        finite = np.isfinite(scale)
        if not (positive > 0).all() or (multivariate and not finite.all()):
            remedy = "Check its `sigma`, `tau` or `cov`."
            if free := values.graph.parents(self.likelihood.scale):
                remedy += (
                    f" If the starting value of {names(free)} is the cause, as 0 is for abs(h), "
                    "declare it with another `initval`, or with a prior such as HalfNormal."
                )
            raise ModelError(
                f"The noise of {self.likelihood.name!r} must have a positive scale, and a finite "
                f"one in an MvNormal. {remedy}"
            )
        unit = scale.flat[finite.argmax()] if finite.any() else 1.0
        pattern, rounding = (
            scale / unit,
            1e-6 if self.likelihood.scale.dtype == "float32" else 1e-12,
        )
        sizes = (
            np.sqrt(positive[..., None] * positive[..., None, :]) / unit
            if multivariate
            else pattern
        )
        # No finite entry is 0 in a pattern of sigmas, so 0 can stand for infinity.
        marks, slack = np.where(finite, pattern, 0), rounding * np.where(finite, sizes, 0)
        if self._pattern is None or (abs(marks - self._pattern) > slack).any():
            self._noise = (self._correlated if multivariate else self._independent)(pattern)
            self._pattern = marks
        return unit ** (-1 if multivariate else -2), self._noise

    def _independent(self, pattern: Array) -> _Noise:
        sigmas, missing = np.broadcast_to(pattern, self.shape).ravel(), self._unseen
        gain = sp.csr_array((missing.sum(), (~missing).sum()))
        if np.isinf(sigmas[self._missing]).any():
            raise ModelError(
                f"Some missing data of {self.likelihood.name!r} have weight 0, so they cannot be "
                "imputed. Give them a positive weight; they are left out of the fit all the same."
            )
        whiten, scatter = diagonal(1 / sigmas[~missing]), diagonal(sigmas[missing])
        return _Noise(whiten, gain, scatter, np.isinf(sigmas[~missing]))

    def _correlated(self, pattern: Array) -> _Noise:
        length = self.shape[-1]
        matrices, missing = pattern.reshape(-1, length, length), self._unseen.reshape(-1, length)
        which = np.broadcast_to(
            np.arange(len(matrices)).reshape(pattern.shape[:-2]), self.shape[:-1]
        )
        known, blocks = {}, []
        condition = 1.0
        for number, absent in zip(which.ravel(), missing, strict=True):
            if (key := (number, absent.tobytes())) not in known:
                order, seen = np.argsort(absent, kind="stable"), (~absent).sum()
                try:
                    root = cholesky(matrices[number][np.ix_(order, order)], "cov")
                except ValueError as error:
                    raise ModelError(f"In {self.likelihood.name!r}: {error}") from None
                whiten = solve_triangular(root[:seen, :seen], np.eye(seen), lower=True)
                variances = np.diag(matrices[number])[order[:seen]]
                condition = max(condition, seen * (whiten**2 @ variances).sum())
                known[key] = whiten, root[seen:, :seen], root[seen:, seen:]
            blocks.append(known[key])
        if len(blocks) == 1:
            whiten, gain, scatter = map(compact, blocks[0])
        else:
            whiten, gain, scatter = (
                sp.block_diag(list(map(sp.csr_array, part)), format="csr")
                for part in zip(*blocks, strict=True)
            )
        return _Noise(whiten, gain, scatter, np.zeros(whiten.shape[0], bool), condition)

    def weight(self, values: Values) -> float:
        """The precision, when any conjugate variable in it is 1."""
        return self._scale(values)[0]

    def weightless(self, values: Values) -> int:
        """How many data have weight 0. They drop out, and say nothing of the precision."""
        return int(self._scale(values)[1].weightless.sum())

    def counted(self, values: Values) -> Mask:
        """Mark those of the flat data that are observed and have a positive weight."""
        counted = ~self._unseen
        counted[counted] = ~self._scale(values)[1].weightless
        return counted

    def condition(self, values: Values) -> float:
        """Return the factor by which whitening can magnify rounding errors."""
        return self._scale(values)[1].condition

    def magnitude(self, values: Values) -> float:
        """Return the norm that the target would have if the data and the offset did not cancel."""
        sizes = (abs(self.data(values)) + abs(self._offset(values)))[~self._unseen]
        return float(np.linalg.norm(abs(self._scale(values)[1].whiten) @ sizes))

    @property
    def has_gaps(self) -> bool:
        """Whether some data are NaN, as in a batch, and are left out without being imputed."""
        return bool((self._unseen != self._missing).any())

    def matrix(self, values: Values) -> Matrix:
        """The whitened observed rows. It is the same object for as long as they are unchanged."""
        operator, noise = self._operator(values), self._scale(values)[1]
        if self._whitened[0] is not operator or self._whitened[1] is not noise:
            seen = selection(np.flatnonzero(~self._unseen), len(self._unseen))
            observed = compose(seen, operator, self._factored)
            self._whitened = (
                operator,
                noise,
                compact(compose(noise.whiten, observed, self._factored)),
            )
        return self._whitened[2]

    def pieces(self, values: Values) -> list[Piece]:
        """`matrix` and `target` for each group, with far fewer rows where that is possible."""
        matrix, target = self.matrix(values), self.target(values)
        groups, counted = self.groups[~self._unseen], ~self._scale(values)[1].weightless
        seen = np.flatnonzero(~self._unseen)
        if self._reduced[0] is not matrix:
            curved = self.likelihood.family is not None
            kept = counted | (not curved)
            parts = {int(g): np.flatnonzero(kept & (groups == g)) for g in np.unique(groups[kept])}
            blocks = [
                (
                    group,
                    rows,
                    Compressed(compose(selection(rows, len(groups)), matrix, True), not curved),
                )
                for group, rows in parts.items()
            ]
            self._reduced = matrix, blocks
        return [
            Piece(
                block.matrix,
                block.target(target[rows]),
                group,
                int(counted[rows].sum()),
                seen[rows],
            )
            for group, rows, block in self._reduced[1]
        ]

    def _read_target(self, values: Values) -> Array:
        data, family = self.data(values)[~self._unseen], self.likelihood.family
        self._check_finite(np.nan if self._unseen.all() else data, "the data")
        if family is not None and family.is_discrete:
            # The predictor of counts is not a residual, so the data are no part of its offset.
            data = 0 * data
        return self._scale(values)[1].whiten @ (data - self._offset(values)[~self._unseen])

    def data(self, values: Values) -> Array:
        """The flat data, as they were before any cast to whole numbers, and NaN where missing."""
        var, data = self.likelihood.data, np.full(len(self._missing), np.nan)
        assert var is not None
        while var.owner is not None and "Cast" in kinds(var.owner) and "float" not in var.dtype:
            var = var.owner.inputs[0]
        data[~self._missing] = np.ravel(values[var])
        return data

    def family(self, values: Values, places: Indices, shape_index: int | None) -> Family | None:
        """Return the family of the data at these places, or None if they are Gaussian."""
        if self.likelihood.family is None:
            return None
        shapes = self.shapes(values)[places]
        shape = shapes if np.ptp(shapes) else shapes[0]
        return self.likelihood.family(
            self.data(values)[places], shape, shape_index, self._link(values, places)
        )

    def _link(self, values: Values, places: Indices | Mask) -> Link:
        """Return the link of the data at these places."""
        linked = self.likelihood.link
        if linked is None or linked.link is Identity:
            return Identity()
        multiplier, background = (
            np.broadcast_to(values[var], self.shape).ravel()[places].astype(float)
            for var in (linked.multiplier, linked.background)
        )
        return linked.link(multiplier, background)

    def shapes(self, values: Values) -> Array:
        """The likelihood's shape parameter, for each of the flat data."""
        if (var := self.likelihood.shape) is None:
            return np.ones(len(self._missing))
        shapes = np.broadcast_to(values[var], self.shape).ravel().astype(float)
        family = self.likelihood.family
        assert family is not None
        is_allowed = (shapes > 0) | ((shapes == 0) & family.shape_may_be_zero)
        wrong = np.flatnonzero(~(np.isfinite(shapes) & is_allowed))
        if wrong.size:
            raise ModelError(
                f"`{family.shape_name}` of {self.likelihood.name!r} must be positive and finite, "
                f"got {shapes[wrong[0]]:g} at entry {self.layout.places[wrong[0]]}."
            )
        return shapes

    def impute(
        self,
        values: Values,
        x: Array,
        precisions: Array,
        rng: np.random.Generator | None,
        shape: float | None = None,
    ) -> Array:
        """Draw the missing entries given x, the observed entries and each group's precision.

        Without ``rng``, give their means. ``shape`` is the likelihood's, if it has been drawn.
        """
        weight, noise = self._scale(values)
        predictor = (self._operator(values) @ x + self._offset(values))[self._missing]
        draw = self._link(values, self._missing).mean(predictor)
        family = self.likelihood.family
        if self.likelihood.data is not None and family is None:
            draw += noise.gain @ (self.target(values) - self.matrix(values) @ x)
        if rng is not None:
            roots = np.sqrt(weight * precisions[self.groups[self._missing]])
            if family is None:
                draw += noise.scatter @ rng.standard_normal(len(draw)) / roots
            else:
                shapes = self.shapes(values)[self._missing] if shape is None else shape
                draw = family.simulate(rng, draw, noise.scatter.diagonal() / roots, shapes)
        return draw if self.likelihood.data is not None else draw.reshape(self.shape)
