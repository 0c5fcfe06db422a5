"""Put pandas and xarray input in the order of the components of x."""

from collections.abc import Hashable, Iterable, Sequence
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
    """Return the axes of a pandas or xarray object, and none for anything else."""
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return [Axis(dim, _labels(value.indexes.get(dim))) for dim in value.dims]
    if hasattr(value, "iloc"):
        return [Axis(index.name, _labels(index)) for index in value.axes]
    return []


def _labels(index: Any) -> list[Hashable] | None:
    """Return the labels of a pandas index, or None if it only numbers the positions."""
    numbered = index is None or (hasattr(index, "step") and (index.start, index.step) == (0, 1))
    return None if numbered else as_labels(index)


def as_labels(values: Iterable[Any]) -> list[Hashable]:
    """Return labels that hash alike whichever library held them. Times become nanoseconds."""
    times = np.datetime64 | date
    plain = (v.to_datetime64() if hasattr(v, "to_datetime64") else v for v in values)
    labels: list[Any] = [np.array(v, "M8[ns]")[()] if isinstance(v, times) else v for v in plain]
    return labels


def snapshot(value: Any, checked: Any) -> Any:
    """Return a copy of an input if it has labels, and otherwise its ``checked`` array."""
    return value.copy() if axes_of(value) else checked


@dataclass(eq=False)
class Layout:
    """The axes of x, to which labelled input is aligned. There are none if they are unknown.

    Labels that are unrelated to those of x are taken by position.
    """

    axes: Sequence[Axis] = ()
    _unplaced: dict[frozenset[Hashable], tuple[str, list[Hashable]]] = field(default_factory=dict)

    def array(self, value: Any, name: str) -> Any:
        """Align an input that is flat, or that broadcasts to x."""
        given = axes_of(value)
        if not given:
            return value
        array = np.asarray(value)
        if len(given) > len(self.axes):
            if len(given) > 1 and all(axis.name is not None for axis in given):
                self._check_same_order([axis.name for axis in given], name)
            for axis in given:
                self._order(axis, Axis(), name)
            return array
        if len(given) == 1 and len(self.axes) > 1 and len(array) == self._size():
            return self.matrix(value, name, 0)
        places = self._match_axes(given, name)
        for number, (axis, place) in enumerate(zip(given, places, strict=True)):
            array = _take(array, self._order(axis, self.axes[place], name), number)
        absent = [place for place in range(min(places), len(self.axes)) if place not in places]
        array = array.transpose(np.argsort(places))
        return np.expand_dims(array, tuple(place - min(places) for place in absent))

    def matrix(self, value: Any, name: str, *over_x: int) -> Any:
        """Align a matrix whose axes ``over_x`` run over the flat x."""
        given = axes_of(value)
        if len(given) <= max(over_x):
            return value
        array = np.asarray(value)
        flat = self._flat()
        if len(given) == 2 and len(over_x) == 1:
            own = given[over_x[0]]
            other = given[1 - over_x[0]]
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

    def _match_axes(self, given: list[Axis], name: str) -> list[int]:
        """Return the axis of x for each given one: by name, by labels, or as NumPy broadcasts."""
        everywhere = range(len(self.axes))
        found = dict[int, int]()
        usual = everywhere[len(self.axes) - len(given) :]
        for number, axis in enumerate(given):
            named = [
                p for p in everywhere if axis.name is not None and self.axes[p].name == axis.name
            ]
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
        """Return the position of each target label in the input, or None to keep its order."""
        if given.labels is None:
            return None
        labels = list(given.labels)
        wanted = list(target.labels or ())
        shared = set(labels) & set(wanted)
        if not shared:
            self._check_same_order(labels, name)
            return None
        if len(labels) == len(wanted):
            pairs = zip(labels, wanted, strict=True)
            if all(a == b or (a not in shared and b not in shared) for a, b in pairs):
                return None
            if len(shared) == len(labels):
                where = {label: place for place, label in enumerate(labels)}
                return [where[label] for label in wanted]
        # Filtering a table leaves row numbers, which overlap coords 0, 1, 2, ... only by chance.
        unnamed = given.name is None or given.name != target.name
        counting = set(wanted) <= set(range(len(wanted) + 1))
        if unnamed and counting and all(isinstance(label, Integral) for label in labels):
            return None
        unmatched = [label for label in (*labels, *wanted) if label not in shared]
        raise ValueError(
            f"The labels of `{name}` match those of {target.name or 'x'!r} only in part: "
            + (f"{unmatched[0]!r} is not in both." if unmatched else "some are repeated.")
            + " Give one value for each label, or pass a plain array to go by position."
        )

    def _check_same_order(self, labels: list[Hashable], name: str) -> None:
        """Refuse inputs that list the same labels in two orders, when x has no such coords."""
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


def _take(array: np.ndarray, order: list[int] | None, axis: int) -> np.ndarray:
    return array if order is None else array.take(order, axis)
