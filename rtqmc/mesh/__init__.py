"""Meshes: reading, repair, names, refinement and search."""

from rtqmc.mesh.box import box_mesh
from rtqmc.mesh.builtin import BUILTIN_MESHES, builtin_mesh
from rtqmc.mesh.clip import clip_to_box
from rtqmc.mesh.load import as_mesh, read_mesh
from rtqmc.mesh.mesh import Mesh, Refinement, refine
from rtqmc.mesh.points import locate, reference_coordinates

__all__ = [
    "BUILTIN_MESHES",
    "Mesh",
    "Refinement",
    "as_mesh",
    "box_mesh",
    "builtin_mesh",
    "clip_to_box",
    "locate",
    "read_mesh",
    "reference_coordinates",
    "refine",
]
