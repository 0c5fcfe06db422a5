"""Put pandas and xarray input in the order of the components of x."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from datetime import date
from itertools import product
from math import prod
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np


class Axis(NamedTuple):
    """The name and the labels of one axis, either of which may be unknown."""

    name: Hashable = None
    labels: Sequence[Hashable] | None = None


def axes_of(value: Any) -> list[Axis]:
    """The axes of a pandas or xarray object, and none for anything else."""
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return [Axis(dim, _labels(value.indexes.get(dim))) for dim in value.dims]
    if hasattr(value, "iloc"):
        return [Axis(index.name, _labels(index)) for index in value.axes]
    return []


def _labels(index: Any) -> list[Hashable] | None:
    numbered = index is None or (hasattr(index, "step") and (index.start, index.step) == (0, 1))
    return None if numbered else as_labels(index)


def as_labels(values: Any) -> list[Hashable]:
    """Labels that hash alike whichever library held them. Times become nanoseconds."""
    values = [v.to_datetime64() if hasattr(v, "to_datetime64") else v for v in values]
    times = np.datetime64 | date
    values = [np.array(v, "M8[ns]")[()] if isinstance(v, times) else v for v in values]
    return values


def snapshot(value: Any, checked: Any) -> Any:
    """What to keep of an input: a copy if it has labels, and else its ``checked`` form."""
    return value.copy() if axes_of(value) else checked


@dataclass(eq=False)
class Layout:
    """The axes of x, or none if they are unknown. Unrelated labels are taken by position."""

    axes: Sequence[Axis] = ()
    _unplaced: dict[frozenset[Hashable], tuple[str, list[Hashable]]] = field(default_factory=dict)

    def array(self, value: Any, name: str) -> Any:
        """An input that is flat, or that broadcasts to x."""
        given = axes_of(value)
        if not given:
            return value
        array = np.asarray(value)
        if len(given) > len(self.axes):
            if len(given) > 1 and all(axis.name is not None for axis in given):
                self._agree([axis.name for axis in given], name)
            for axis in given:
                self._order(axis, Axis(), name)
            return array
        if len(given) == 1 and len(self.axes) > 1 and len(array) == self._size():
            return self.matrix(value, name, 0)
        places = self._places(given, name)
        for number, (axis, place) in enumerate(zip(given, places, strict=True)):
            array = _take(array, self._order(axis, self.axes[place], name), number)
        absent = [place for place in range(min(places), len(self.axes)) if place not in places]
        array = array.transpose(np.argsort(places))
        return np.expand_dims(array, tuple(place - min(places) for place in absent))

    def matrix(self, value: Any, name: str, *over_x: int) -> Any:
        """A matrix whose axes ``over_x`` run over the flat x."""
        given = axes_of(value)
        if len(given) <= max(over_x):
            return value
        array, flat = np.asarray(value), self._flat()
        if len(given) == 2 and len(over_x) == 1:
            own, other = given[over_x[0]], given[1 - over_x[0]]
            if (
                flat.name is not None
                and other.name == flat.name
                and own.name is not None
                and not _matches(own, flat)
            ):
                raise ValueError(
                    f"`{name}` has {flat.name!r}, the dim of x, along its "
                    f"{('rows', 'columns')[1 - over_x[0]]}. Transpose it, or pass a plain array."
                )
        for number in over_x:
            array = _take(array, self._order(given[number], flat, name), number)
        return array

    def _size(self) -> int:
        return prod(len(axis.labels or ()) for axis in self.axes)

    def _flat(self) -> Axis:
        if len(self.axes) == 1:
            return self.axes[0]
        if not self.axes or not self._size():
            return Axis()
        return Axis(None, list(product(*(axis.labels or () for axis in self.axes))))

    def _places(self, given: list[Axis], name: str) -> list[int]:
        """The axis of x for each given one: by name, else by labels, else as NumPy broadcasts."""
        everywhere, found = range(len(self.axes)), dict[int, int]()
        usual = everywhere[len(self.axes) - len(given) :]
        for number, axis in enumerate(given):
            named = [p for p in everywhere if axis.name is not None and self.axes[p][0] == axis[0]]
            if options := named or [p for p in everywhere if _matches(axis, self.axes[p])]:
                found[number] = usual[number] if usual[number] in options else options[-1]
        if len(set(found.values())) < len(found):
            raise ValueError(
                f"Two axes of `{name}` match the same dim of x. Name them after x's dims, "
                f"{[axis.name for axis in self.axes]}, or pass a plain array."
            )
        spare = [place for place in everywhere if place not in found.values()]
        places = [found[n] if n in found else spare.pop() for n in reversed(range(len(given)))]
        return places[::-1]

    def _order(self, given: Axis, target: Axis, name: str) -> list[int] | None:
        """Where each of the target's labels is in the input, or None to go by position."""
        if given.labels is None:
            return None
        labels, wanted = list(given.labels), list(target.labels or ())
        shared = set(labels) & set(wanted)
        if not shared:
            self._agree(labels, name)
            return None
        if len(labels) == len(wanted):
            pairs = zip(labels, wanted, strict=True)
            if all(a == b or (a not in shared and b not in shared) for a, b in pairs):
                return None
            if len(shared) == len(labels):
                where = {label: place for place, label in enumerate(labels)}
                return [where[label] for label in wanted]
        # The row numbers left by filtering a table meet coords that only count by chance.
        unnamed = given.name is None or given.name != target.name
        counting = set(wanted) <= set(range(len(wanted) + 1))
        if unnamed and counting and all(isinstance(label, Integral) for label in labels):
            return None
        odd = [label for label in (*labels, *wanted) if label not in shared]
        raise ValueError(
            f"The labels of `{name}` match those of {target.name or 'x'!r} only in part: "
            + (f"{odd[0]!r} is not in both." if odd else "some are repeated.")
            + " Give one value for each label, or pass a plain array to go by position."
        )

    def _agree(self, labels: list[Hashable], name: str) -> None:
        """With no coords to settle it, inputs must not list the same labels in two orders."""
        first, order = self._unplaced.setdefault(frozenset(labels), (name, labels))
        if len(order) == len(labels) and order != labels:
            raise ValueError(
                f"`{first}` and `{name}` have the same labels in different orders, and x has no "
                "such coords to align them to. Give x `dims` with coords, or use one order."
            )


def _matches(given: Axis, target: Axis) -> bool:
    if given.name is not None and given.name == target.name:
        return True
    return bool(given.labels) and set(given.labels or ()) == set(target.labels or ())


def _take(array: Any, order: list[int] | None, axis: int) -> Any:
    return array if order is None else array.take(order, axis)
