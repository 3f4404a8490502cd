"""Load a mesh from a file or from scikit-fem."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path

import skfem

from rtqmc.base.errors import InputError, located
from rtqmc.base.text import StrPath, read_bytes
from rtqmc.mesh.convert import raw_from_skfem
from rtqmc.mesh.formats import parse
from rtqmc.mesh.limits import LARGEST_FILE, require_memory_to_parse
from rtqmc.mesh.mesh import Mesh
from rtqmc.mesh.refinement import Numbering
from rtqmc.mesh.repair import repaired
from rtqmc.mesh.write import NUMBERING


def read_mesh(path: StrPath, *, merge: bool | None = None) -> Mesh:
    """Read, check and repair a mesh file. Nothing is printed: `Mesh.repairs` says what was changed.

    Coincident nodes are merged where that joins separate parts, and a crack within one part stays open.
    `merge=True` merges them all, and `merge=False` none.

    Args:
        path: A file of Gmsh, Abaqus, Netgen, VTK, Exodus, MED, XDMF or another format that meshio reads.
        merge: What to do with coincident nodes.

    >>> import rtqmc, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rtqmc.write_mesh(f"{folder}/square.msh", rtqmc.builtin_mesh("square"))
    ...     sorted(read_mesh(f"{folder}/square.msh").regions)
    ['inner', 'rim']
    """
    file = Path(path)
    with suppress(OSError):  # reading the file reports these
        require_memory_to_parse(f"{file}: reading it", file.stat().st_size)
    contents = read_bytes(file, LARGEST_FILE)
    with located(file):
        return _with_numberings(Mesh(*repaired(parse(file, contents), merge)))


def _with_numberings(mesh: Mesh) -> Mesh:
    """Restore the numberings that `write_mesh` put among the cell arrays."""
    numberings, arrays = [], dict(mesh.cell_arrays)
    for name, numbers in mesh.cell_arrays.items():
        count = name.removeprefix(NUMBERING)
        if name != count and count.isdecimal() and ((numbers >= 0) & (numbers < int(count))).all():
            numberings.append(Numbering(int(count), arrays.pop(name).astype(int)))
    return replace(mesh, cell_arrays=arrays, numberings=tuple(numberings)) if numberings else mesh


def as_mesh(source: Mesh | skfem.Mesh | StrPath, *, merge: bool | None = None) -> Mesh:
    """Return a `Mesh` from itself, a path or a scikit-fem mesh, which gets the same checks as a file; see `read_mesh`.

    Args:
        source: The mesh, or its file.
        merge: As for `read_mesh`.

    >>> as_mesh(skfem.MeshTri().refined(2)).cell_count
    32
    """
    if isinstance(source, Mesh):
        if merge is not None:
            raise InputError("merge has no effect on a Mesh that is already made. Give it where the mesh is read.")
        return source
    if isinstance(source, str | PathLike):
        return read_mesh(source, merge=merge)
    if isinstance(source, skfem.Mesh):
        with located("the scikit-fem mesh"):
            return Mesh(*repaired(raw_from_skfem(source), merge))
    raise InputError(f"the mesh is a {type(source).__name__}. Give a Mesh, a scikit-fem mesh or a file's path.")
