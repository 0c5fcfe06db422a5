"""Between a block's arrays and PyMC's points."""

import numpy as np
import pymc as pm

from pymc_projected.checks import Array
from pymc_projected.compat import Point
from pymc_projected.reading.numbers import BlockNumbers
from pymc_projected.sampler.chain import Bookmark, Draw


class Coding:
    """A point holds transformed values by name, and a chain one flat x and the precisions."""

    def __init__(self, model: pm.Model, numbers: BlockNumbers) -> None:
        self._numbers, self._block = numbers, numbers.block
        self._vars = {rv: model.rvs_to_values[rv] for rv in self._block.variables}
        self._parts = list(zip(self._block.unknowns, numbers.parts, strict=True))

    def position(self, point: Point) -> Array:
        """The block's x in a point, as a new array."""
        values = [np.ravel(point[self._vars[unknown.rv].name]) for unknown, _ in self._parts]
        return np.concatenate(values, dtype=float)

    def precisions(self, point: Point) -> list[float]:
        """The block's precisions in a point."""
        return [
            each.from_value(float(np.ravel(point[self._vars[each.rv].name])[0]))
            for each in self._block.precisions
        ]

    def place(self, x: Array, point: Point) -> None:
        """Put x into a point."""
        for unknown, part in self._parts:
            point[self._vars[unknown.rv].name] = x[part].reshape(unknown.prior.shape).copy()

    def write(self, draw: Draw[float], after: Bookmark, point: Point) -> None:
        """Put a draw into a point, and impute any missing data."""
        self.place(draw.x, point)
        for each, precision in zip(self._block.precisions, draw.precisions.tolist(), strict=True):
            var = self._vars[each.rv]
            point[var.name] = np.array(each.to_value(precision), var.dtype, ndmin=var.type.ndim)
        for number, term in enumerate(self._numbers.terms):
            if (missing := term.likelihood.missing) is not None:
                owner = self._block.owner(term.likelihood.scale)
                precision = 1.0 if owner is None else draw.precisions[owner]
                rng = np.random.default_rng([*after.key, 3 + number, after.draws])
                values = term.impute(self._numbers.values, draw.x, precision, rng)
                point[self._vars[missing].name] = values.astype(self._vars[missing].dtype)

    def natural_values(self, x: Array, precisions: Array) -> dict[str, Array]:
        """The variables themselves, for draws along any leading axes."""
        batch = x.shape[:-1]
        result = {
            unknown.rv.name: x[..., part].reshape(batch + unknown.prior.shape)
            for unknown, part in self._parts
        }
        for number, each in enumerate(self._block.precisions):
            value = each.natural(precisions[..., number])
            result[each.rv.name] = np.reshape(value, batch + each.rv.type.shape)
        return result
