"""Data along the lines of a map, such as a river's stage."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.base.text import StrPath
from rtqmc.fields.gridded import Gridded, digest_of
from rtqmc.mesh import Mesh


class LineValues(Gridded):
    """Values along lines. Any place takes that of the nearest point on them. This needs the extra `gis`.

    Args:
        file, where, layer: A GIS file, and which of its features to take.
        points: A list of [x, y], in place of a file.
        attribute: The attribute that holds each feature's value, or "z" for the heights of its vertices.
        ends: The values at the line's first and last point, between which they run evenly by length. They are two
            numbers, or two attributes of each feature.
        scale: A number or an expression that the values are multiplied by.

    Give `attribute` or `ends`. In a study file: `{ kind = "line", file = "river.shp", attribute = "STAGE" }`.

    >>> import numpy as np, rtqmc
    >>> stage = LineValues(points=[[0, 0], [100, 0]], ends=[20.0, 18.0])
    >>> stage.values("stage", rtqmc.box_mesh([[0, 0], [100, 50]], [2, 1]), np.array([[25.0], [0.0]]), None)
    array([19.5])
    """

    kind = "line"

    def __init__(
        self,
        file: StrPath | None = None,
        *,
        where: Mapping[str, Any] | None = None,
        layer: str | None = None,
        points: Any = None,
        attribute: str | None = None,
        ends: Sequence[float | str] | None = None,
        scale: float | str = 1.0,
    ) -> None:
        from rtqmc.mesh.gis.features import read_features
        from rtqmc.mesh.gis.profiles import Profile

        super().__init__(scale)
        keys = {
            key: value for key, value in {"file": file, "where": where, "layer": layer}.items() if value is not None
        }
        if bool(keys) == (points is not None):
            raise InputError("give either a file, with any where and layer, or points.")
        if (attribute is None) == (ends is None):
            raise InputError('give exactly one of attribute = "STAGE" (or "z") and ends = [20.1, 18.4].')
        self._profile = Profile.of(read_features(keys or points), attribute, ends)
        self._segments: Floats | None = None

    def on(self, mesh: Mesh) -> LineValues:
        """The values, with the lines in the coordinate system of `mesh`."""
        if self._segments is not None:
            return self
        tied = copy(self)
        vars(tied).update(_segments=self._profile.segments_on(mesh))
        return tied

    def _digest(self) -> str:
        # Of the file's own numbers, which no library's rounding changes.
        return digest_of(*((table.shape, [table]) for table in self._profile.as_given()))

    def _lookup(self, mesh: Mesh, x: Floats, cells: Ints | None) -> Floats:
        from rtqmc.mesh.gis.profiles import nearest_values

        return nearest_values(self._profile.segments_on(mesh) if self._segments is None else self._segments, x[:2].T)
