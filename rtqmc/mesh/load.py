"""Meshes from files and from scikit-fem."""

from os import PathLike
from pathlib import Path

import skfem

from rtqmc.base.errors import InputError, located
from rtqmc.base.text import StrPath, read_bytes
from rtqmc.mesh.convert import raw_from_skfem
from rtqmc.mesh.formats import parse, require_room_to_read
from rtqmc.mesh.limits import LARGEST_FILE
from rtqmc.mesh.mesh import Mesh
from rtqmc.mesh.repair import repaired


def read_mesh(path: StrPath) -> Mesh:
    """Read, check and repair a mesh file. Nothing is printed: `Mesh.repairs` says what was changed."""
    file = Path(path)
    require_room_to_read(file)
    contents = read_bytes(file, LARGEST_FILE)
    with located(file):
        return Mesh(*repaired(parse(file, contents)))


def as_mesh(source: Mesh | skfem.Mesh | StrPath) -> Mesh:
    """A `Mesh` from itself, a path or a scikit-fem mesh, which gets the same checks as a file."""
    if isinstance(source, Mesh):
        return source
    if isinstance(source, str | PathLike):
        return read_mesh(source)
    if isinstance(source, skfem.Mesh):
        with located("the scikit-fem mesh"):
            return Mesh(*repaired(raw_from_skfem(source)))
    raise InputError(f"the mesh is a {type(source).__name__}. Give a Mesh, a scikit-fem mesh or a file's path.")
