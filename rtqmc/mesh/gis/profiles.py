"""Values along lines: from attributes, from z, or between their ends."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import finite_number, spelled_as
from rtqmc.base.errors import InputError, located
from rtqmc.mesh.gis.features import Features
from rtqmc.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Profile:
    """Lines of one part each, with `values`: one for each vertex, or (lines, 2) for their ends."""

    features: Features
    values: Floats

    @classmethod
    def of(cls, features: Features, attribute: Any, ends: Any) -> Profile:
        """Return the profile that an `attribute` gives, or else the `ends`."""
        for index in np.flatnonzero(shapely.get_dimensions(features.geometries) != 1):
            raise InputError(f"{features.label(index)} is no line. Give lines, or choose them with where.")
        if ends is not None:
            return cls._between(features, ends)
        parts, owners = shapely.get_parts(features.geometries, return_index=True)
        lines = replace(features.only(owners), geometries=parts)
        if not spelled_as(attribute, ["z"]) or spelled_as(attribute, features.columns):
            return cls(lines, np.column_stack([_numbers(lines, attribute)] * 2))
        points, owners = shapely.get_coordinates(parts, include_z=True, return_index=True)
        for index in owners[~np.isfinite(points[:, 2]) | ~points[:, 2].any()]:
            raise InputError(f"{lines.label(index)} has no heights z. Give an attribute's name, or ends.")
        return cls(lines, points[:, 2])

    @classmethod
    def _between(cls, features: Features, ends: Any) -> Profile:
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise InputError(f'ends is {ends!r}. Give two numbers, or two attributes such as ["UP", "DOWN"].')
        if all(isinstance(end, str) for end in ends):
            values, joined = np.column_stack([_numbers(features, end) for end in ends]), features.geometries
        else:
            values = np.array([[finite_number("an entry of ends", end) for end in ends]])
            joined = np.array([shapely.MultiLineString(list(shapely.get_parts(features.geometries)))])
        joined = shapely.line_merge(joined, directed=True)
        for index in np.flatnonzero(shapely.get_num_geometries(joined) != 1):
            raise InputError(
                f"{features.label(index)} is not part of one unbroken line that is drawn in one direction, so its "
                "ends are in doubt. Choose one line with where, or give each reach its ends as two attributes."
            )
        return cls(replace(features.only(np.arange(len(joined))), geometries=joined), values)

    def as_given(self) -> list[Floats]:
        """Return the numbers that determine the profile."""
        lines = self.features.geometries
        return [shapely.get_coordinates(lines), shapely.get_num_coordinates(lines).astype(float), self.values]

    def segments_on(self, mesh: Mesh) -> Floats:
        """Return x, y and the value at both ends of each segment, shape (n, 2, 3)."""
        lines = self.features.in_system(mesh.system, []) if self.features.file else self.features.geometries
        reach = mesh.cell_measures.max() ** (1 / mesh.dim)  # a line along the mesh's edge may lie just outside it
        if mesh.dim < 2 or shapely.distance(lines, shapely.box(*mesh.bounds[:, :2].ravel())).min() > reach:
            raise InputError(f"{self.features.label(0)} is not on the mesh. Check its coordinates and their system.")
        points, owners = shapely.get_coordinates(lines, return_index=True)
        starts, values = np.flatnonzero(owners[:-1] == owners[1:]), self.values
        if values.ndim == 2:
            along = np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()]
            along -= along[np.searchsorted(owners, owners)]
            shares = along / np.maximum(shapely.length(lines), np.finfo(float).tiny)[owners]
            values = values[owners, 0] + shares * (values[owners, 1] - values[owners, 0])
        segments = np.column_stack([points, values])[np.column_stack([starts, starts + 1])]
        return segments[(segments[:, 0, :2] != segments[:, 1, :2]).any(axis=1)]


def nearest_values(segments: Floats, points: Floats) -> Floats:
    """Return the values on the segments (m, 2, 3) that are nearest to the points (n, 2)."""
    lines, places = shapely.linestrings(segments[:, :, :2]), shapely.points(points)
    nearest = shapely.STRtree(lines).nearest(places)
    shares = shapely.line_locate_point(lines[nearest], places, normalized=True)
    first, last = segments[nearest, :, 2].T
    return first + shares * (last - first)


def _numbers(features: Features, attribute: str) -> Floats:
    values = []
    for index, value in enumerate(features.column(attribute)):
        with located(features.label(index)):
            values.append(finite_number(attribute, value))
    return np.array(values)
