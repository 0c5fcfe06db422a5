"""Random numbers that depend only on a chain's key and the number of the draw.

A solver can therefore work ahead, and a stored chain can resume, without changing any draw.
"""

from collections.abc import Callable

import numpy as np

from pymc_projected.checks import Array

Key = tuple[int, ...]

_NUMBERS_IN_A_BLOCK = 2**13
_MOST_DRAWS_IN_A_BLOCK = 128


class Stream:
    """``width`` numbers for each draw, made in blocks because a generator is slow to seed."""

    def __init__(
        self, key: Key, width: int, method: Callable[[np.random.Generator, tuple[int, int]], Array]
    ) -> None:
        self._key, self._width, self._method = key, width, method
        self._length = min(max(_NUMBERS_IN_A_BLOCK // max(width, 1), 1), _MOST_DRAWS_IN_A_BLOCK)
        self._blocks: dict[int, Array] = {}

    def __call__(self, index: int) -> Array:
        number, row = divmod(index, self._length)
        return self._block(number)[row]

    def rows(self, index: int, count: int) -> Array:
        """The numbers of ``count`` draws, from ``index`` on."""
        first, row = divmod(index, self._length)
        numbers = range(first, (index + count - 1) // self._length + 1)
        return np.concatenate([self._block(number) for number in numbers])[row : row + count]

    def generator(self, index: int) -> np.random.Generator:
        """A source of further numbers for one draw."""
        return np.random.Generator(np.random.SFC64([*self._key, index, 1]))

    def _block(self, number: int) -> Array:
        if number not in self._blocks:
            if len(self._blocks) > 1:
                del self._blocks[next(iter(self._blocks))]
            rng = np.random.Generator(np.random.SFC64([*self._key, number]))
            self._blocks[number] = self._method(rng, (self._length, self._width))
        return self._blocks[number]


def normals(key: Key, width: int) -> Stream:
    """Standard normal numbers."""
    return Stream((*key, 1), width, np.random.Generator.standard_normal)


def uniforms(key: Key, width: int) -> Stream:
    """Uniform numbers in [0, 1)."""
    return Stream((*key, 2), width, np.random.Generator.random)
