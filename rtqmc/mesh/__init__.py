"""Read, repair, name, refine and search meshes."""

from rtqmc.mesh.builtin import BUILTIN_MESHES, box_mesh, builtin_mesh
from rtqmc.mesh.clip import clip_to_box
from rtqmc.mesh.load import as_mesh, read_mesh
from rtqmc.mesh.mesh import Mesh
from rtqmc.mesh.outline import outline_mesh
from rtqmc.mesh.points import locate, reference_coordinates
from rtqmc.mesh.refinement import Refinement, refine

__all__ = [
    "BUILTIN_MESHES",
    "Mesh",
    "Refinement",
    "as_mesh",
    "box_mesh",
    "builtin_mesh",
    "clip_to_box",
    "locate",
    "outline_mesh",
    "read_mesh",
    "reference_coordinates",
    "refine",
]
