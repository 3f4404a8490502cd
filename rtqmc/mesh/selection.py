"""Select cells and facets by a condition on their coordinates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.base.errors import InputError, located, warn
from rtqmc.expressions import parse
from rtqmc.mesh.cells import MEASURE_WORDS, facet_normals
from rtqmc.mesh.frame import point_text
from rtqmc.mesh.resolution import is_resolved, scattered_means
from rtqmc.mesh.shapes import is_shape

Predicate = str | Callable[[Floats], Bools]
"""An expression such as "x == 0 and y < 5", or a function from points (dim, n) to n bools."""

_SAMPLE_OFFSET = 0.05  # of the way from a facet's midpoint to a corner
_BAND = 0.25  # the share of a line that must be wide; near a junction even a narrow one is
_ASIDE = 0.5  # of the way from a facet's midpoint to the centre of a cell


class Selection(NamedTuple):
    """The condition behind a name, and what it chose `among`: "cells", or the "outer", "inner" or "all" facets."""

    predicate: Predicate
    among: str


@dataclass(frozen=True)
class Selector:
    """`axes` gives each coordinate's name its axis. In an expression, numbers within `tolerance` count as equal."""

    axes: Mapping[str, int]
    tolerance: float

    def select(self, what: str, predicates: Mapping[str, Predicate], points: Floats, among: str) -> dict[str, Ints]:
        """For each name, return the positions of the points (dim, n) at which its predicate holds."""
        if not isinstance(predicates, Mapping):
            raise InputError(f"give each {what} as a name with a condition, such as {{'left': 'x < 1'}}.")
        sets: dict[str, Ints] = {}
        for name, predicate in predicates.items():
            with located(f"{what} {name!r}"):
                if not isinstance(name, str) or is_shape(predicate):
                    raise InputError(
                        "give a string as the name, and an expression or a function of x as the value. "
                        "Only a mesh that is made from an outline can follow a shape."
                    )
                sets[name] = np.flatnonzero(self._holds(predicate, points))
            if not sets[name].size:
                remedy = "Check its condition" if isinstance(predicate, str) else "Compare numbers with np.isclose"
                raise InputError(f"{what} {name!r} would be empty: it matches no {among}. {remedy}.")
        return sets

    def is_of_position(self, predicate: Predicate, points: Floats, is_chosen: Bools) -> bool:
        """Return whether a condition goes by position alone. One that picks the nearest cell does not."""
        return isinstance(predicate, str) or all(
            (self.holds_anywhere(predicate, points[:, is_chosen == side]) == side).all() for side in (True, False)
        )

    def along(self, predicate: Predicate, corners: Floats) -> Bools:
        """Return which facets (dim, corners, n) lie along the line of an expression, and do not just cross it."""
        if callable(predicate) or corners.shape[1] == 1:
            return np.ones(corners.shape[2], dtype=bool)
        midpoints = corners.mean(axis=1, keepdims=True)
        samples = (midpoints + _SAMPLE_OFFSET * (corners - midpoints)).swapaxes(0, 1)
        return np.sum([self._holds(predicate, points) for points in samples], axis=0) >= corners.shape[1] - 1

    def require_between_cells(self, name: str, predicate: Predicate, vertices: Floats, cells: Ints) -> None:
        """Refuse a line whose equation holds between two corners of a cell, since that part of it has no facet."""
        if callable(predicate):
            return
        first, second = (cells[corners].ravel() for corners in np.triu_indices(len(cells), 1))
        for gap in parse(predicate).gaps({key: vertices[axis] for key, axis in self.axes.items()}):
            before, after = (np.broadcast_to(gap, vertices.shape[1])[ends] for ends in (first, second))
            cut = (np.minimum(before, after) < -self.tolerance) & (np.maximum(before, after) > self.tolerance)
            shares = before[cut] / (before[cut] - after[cut])
            points = (1 - shares) * vertices[:, first[cut]] + shares * vertices[:, second[cut]]
            if (holds := self._holds(predicate, points)).any():
                raise InputError(
                    f"line {name!r} matches no facet at {point_text(points[:, np.argmax(holds)])}, where it runs "
                    "through a cell. Move it onto the mesh's lines, or choose cells that fit it."
                )

    def warn_if_cut(
        self, label: str, predicate: Predicate, corners: Floats, measures: Floats, is_chosen: Bools, *, are_cells: bool
    ) -> None:
        """Warn if the chosen ones of some cells or facets (dim, corners, n) are not the shape that was asked for."""
        dim = len(corners) - (not are_cells)
        if not (dim and self.is_of_position(predicate, corners.mean(axis=1), is_chosen)):
            return
        asked = measures * scattered_means(lambda x: 1.0 * self.holds_anywhere(predicate, x), corners, dim)
        if not are_cells:  # "x < 1" means the left side, and not the ends of the sides that meet it
            asked *= _in_a_plane_of(is_chosen, corners)
        if asked.any() and not is_resolved(used := measures * is_chosen, asked):
            parts = "cells" if are_cells else "facets"
            warn(
                f"the edge of {label} cuts {parts}, which are taken whole or not at all. Its {MEASURE_WORDS[dim]} is "
                f"{used.sum():.4g} where the condition asks for about {asked.sum():.3g}, and "
                f"{abs(used - asked).sum():.2g} is on the wrong side. Choose cells that fit it, or refine the mesh."
            )

    def is_band(self, predicate: Predicate, midpoints: Floats, centres: Floats) -> bool:
        """Return whether a line's condition also holds off its facets, towards the cells' `centres` (dim, 2, n)."""
        return bool(self.holds_anywhere(predicate, (1 - _ASIDE) * midpoints[:, None] + _ASIDE * centres).mean() > _BAND)

    def holds_anywhere(self, predicate: Predicate, points: Floats) -> Bools:
        """Return where a condition holds among any points (dim, ...)."""
        try:
            return self._holds(predicate, points.reshape(len(points), -1)).reshape(points.shape[1:])
        except Exception:  # a function may be written for the centres alone, as one that looks up an array is
            return np.zeros(points.shape[1:], dtype=bool)

    def _holds(self, predicate: Predicate, points: Floats) -> Bools:
        if isinstance(predicate, str):
            expression = parse(predicate)
            if not expression.is_condition:
                raise InputError(f"{predicate!r} is not a condition. Compare with <, > or ==, as in 'y < 1000'.")
            values = expression({name: points[axis] for name, axis in self.axes.items()}, self.tolerance)
            return np.broadcast_to(values == 1, points.shape[1:])
        chosen = np.asarray(predicate(points.copy()))
        if chosen.dtype != bool or chosen.shape != points.shape[1:]:
            raise InputError(
                f"the function gave {chosen.dtype} values of shape {chosen.shape}. "
                f"Return one bool for each column of x, whose shape is {points.shape}."
            )
        return chosen


def _in_a_plane_of(is_chosen: Bools, corners: Floats) -> Bools:
    """Return which of the facets (dim, corners, n) lie in one line or plane with a chosen one."""
    normals, midpoints = facet_normals(corners), corners.mean(axis=1)
    normals *= np.sign(np.sqrt([2.0, 3.0, 7.0])[: len(corners)] @ normals) / np.linalg.norm(normals, axis=0)
    offsets = np.sum(normals * (midpoints - midpoints[:, :1]), axis=0) / np.ptp(corners, axis=(1, 2)).max()
    planes = np.unique(np.vstack([normals, offsets]).round(6) + 0.0, axis=1, return_inverse=True)[1].ravel()
    return np.isin(planes, planes[is_chosen])
