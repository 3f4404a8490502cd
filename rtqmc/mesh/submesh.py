"""Some of a mesh's cells as a mesh of their own."""

import numpy as np

from rtqmc.base.arrays import Ints
from rtqmc.mesh.cells import kind_of
from rtqmc.mesh.frame import Frame
from rtqmc.mesh.mesh import Mesh


def submesh(mesh: Mesh, cells: Ints) -> Mesh:
    """These cells in the same coordinates, without any names."""
    corners = mesh.fem.t[:, cells]
    used, renumbered = np.unique(corners, return_inverse=True)
    points = mesh.fem.p[:, used]
    low = points.min(axis=1, keepdims=True)
    frame = Frame(mesh.frame.axes, tuple(mesh.frame.embed(low + mesh.origin[:, None])[0].tolist()))
    return Mesh(kind_of(mesh.fem).make_fem(points - low, renumbered.reshape(corners.shape)), frame, {}, {})
