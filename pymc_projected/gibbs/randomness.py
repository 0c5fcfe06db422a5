"""Random numbers that depend only on a chain's key and the number of the draw.

A minimiser can therefore work ahead, and a stored chain can resume, without changing any draw.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.families.base import Variates
from pymc_projected.gibbs.objective import Objective
from pymc_projected.solvers.first_order.simd import LANES

Key = tuple[int, ...]

# Seeding a generator costs as much as thousands of numbers. Changing these changes seeded draws.
_NUMBERS_IN_A_BLOCK = 2**13
_MOST_DRAWS_IN_A_BLOCK = 128


class Stream:
    """Gives ``width`` numbers for each draw, which it makes in blocks of draws."""

    def __init__(
        self, key: Key, width: int, method: Callable[[np.random.Generator, tuple[int, int]], Array]
    ) -> None:
        self.width = width
        self._key = key
        self._method = method
        self._length = min(max(_NUMBERS_IN_A_BLOCK // max(width, 1), 1), _MOST_DRAWS_IN_A_BLOCK)
        self._blocks: dict[int, Array] = {}

    def __call__(self, number: int) -> Array:
        block, row = divmod(number, self._length)
        return self._block(block)[row]

    def rows(self, number: int, count: int) -> Array:
        """Return the numbers of ``count`` draws, from the draw ``number`` on."""
        first, row = divmod(number, self._length)
        blocks = range(first, (number + count - 1) // self._length + 1)
        return np.concatenate([self._block(block) for block in blocks])[row : row + count]

    def generator(self, number: int) -> np.random.Generator:
        """Return a source of further numbers for one draw."""
        return np.random.Generator(np.random.SFC64([*self._key, number, 1]))

    def _block(self, block: int) -> Array:
        if block not in self._blocks:
            if len(self._blocks) > 1:
                del self._blocks[next(iter(self._blocks))]
            rng = np.random.Generator(np.random.SFC64([*self._key, block]))
            self._blocks[block] = self._method(rng, (self._length, self.width))
        return self._blocks[block]


def normals(key: Key, width: int) -> Stream:
    """Return a stream of standard normal numbers."""
    return Stream((*key, 1), width, np.random.Generator.standard_normal)


def uniforms(key: Key, width: int) -> Stream:
    """Return a stream of uniform numbers in [0, 1)."""
    return Stream((*key, 2), width, np.random.Generator.random)


class Randomness(NamedTuple):
    """The random numbers of one draw.

    There is a uniform number for each precision and then for each shape, a normal number for each
    row, and whatever variates each family asks for.
    """

    number: int
    uniforms: list[float]
    normals: Callable[[], Array]
    variates: list[Variates]


class RandomNumbers:
    """The random numbers of one chain. It keeps those of the draws that may be in the lanes."""

    def __init__(self, key: Key) -> None:
        self._key = key
        self.normals = normals(key, 0)
        self.uniforms = uniforms(key, 0)
        self._version: int | None = None
        self._recent: dict[int, Randomness] = {}

    def adopt(self, objective: Objective) -> None:
        """Make the streams as wide as this objective needs."""
        self._version = objective.version
        self._recent = {}
        if self.normals.width != len(objective.targets):
            self.normals = normals(self._key, len(objective.targets))
        n_parameters = len(objective.hyperpriors) + len(objective.shape_priors)
        if self.uniforms.width != n_parameters:
            self.uniforms = uniforms(self._key, n_parameters)

    def of(self, number: int, objective: Objective) -> Randomness:
        """Return the random numbers of one draw."""
        if objective.version != self._version:
            self.adopt(objective)
        if number not in self._recent:
            if len(self._recent) > LANES:
                del self._recent[next(iter(self._recent))]
            variates = []
            if objective.families:
                rng = self.normals.generator(number)
                variates = [family.variates(rng) for family, _ in objective.families]
            levels = self.uniforms(number).tolist() if self.uniforms.width else []
            noise = partial(self.normals, number)
            self._recent[number] = Randomness(number, levels, noise, variates)
        return self._recent[number]
