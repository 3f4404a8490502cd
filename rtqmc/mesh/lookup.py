"""Lets scikit-fem find points in quadrilaterals and hexahedra, at map coordinates too.

Its own Newton iteration asks for more digits than such coordinates have, and its search takes every face for flat.
"""

from functools import partial
from typing import Any

import numpy as np
import skfem

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.cells import kind_of
from rtqmc.mesh.frame import point_text
from rtqmc.mesh.geometry import invert_maps
from rtqmc.mesh.mesh import Mesh
from rtqmc.mesh.points import locate


def with_lookup(fem: skfem.Mesh, mesh: Mesh) -> skfem.Mesh:
    """`fem`, a copy of `mesh` in the coordinates x. It keeps its class, by which scikit-fem writes files."""
    if not fem.affine:
        vars(fem).update(_cached_mapping=_Mapping(fem, fem.elem(), fem.bndelem), element_finder=partial(_finder, mesh))
    return fem


class _Mapping(skfem.MappingIsoparametric):
    def invF(self, x: Floats, tind: Ints | None = None, **_: Any) -> Floats:
        """The reference points of x (dim, cells, Q), found from each cell's own corner."""
        corners = self.mesh.p[:, self.mesh.t if tind is None else self.mesh.t[:, tind]]
        return invert_maps(kind_of(self.mesh), corners, x)[0]


def _finder(mesh: Mesh, mapping: Any = None) -> Any:
    def find(*coordinates: Floats) -> Ints:
        cells = locate(mesh, points := np.array(coordinates))
        if (cells < 0).any():
            raise InputError(f"the point {point_text(points[:, cells.argmin()])} is outside the mesh. Move it inside.")
        return cells

    return find
