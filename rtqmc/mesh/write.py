"""Write a mesh in Gmsh's format 4.1. meshio cannot write groups that overlap."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.base.files import replacing
from rtqmc.base.text import StrPath
from rtqmc.mesh.cells import kind_of
from rtqmc.mesh.mesh import Mesh
from rtqmc.mesh.names import unaliased

NUMBERING = "rtqmc: cell among "  # and a count: the name of an array that holds one of `Mesh.numberings`
_GMSH_TYPES = {"vertex": 15, "line": 1, "triangle": 2, "quad": 3, "tetra": 4, "hexahedron": 5}


def write_mesh(path: StrPath, mesh: Mesh) -> None:
    """Write a `.msh` file for Gmsh and `read_mesh`, with all regions, boundaries, lines and cell arrays.

    It also says which cell of a coarser mesh each cell came from, so `CellValues` for that mesh still fit.

    Args:
        path: The file.
        mesh: The mesh.

    >>> import rtqmc, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_mesh(f"{folder}/box.msh", rtqmc.box_mesh([[0, 0], [2, 1]], [2, 1]))
    ...     rtqmc.read_mesh(f"{folder}/box.msh").cell_count
    4
    """
    if not isinstance(mesh, Mesh):
        raise InputError(f"the mesh is a {type(mesh).__name__}. Give a Mesh, as read_mesh and as_mesh return.")
    if (suffix := Path(path).suffix).lower() != ".msh":
        raise InputError(f"write_mesh writes Gmsh's format, not {suffix!r}. End the name in .msh, or use write_vtu.")
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(f"{line}\n" for line in _lines(mesh))


class _GmshEntities:
    """Elements of one dimension. Those that are in the same groups form one entity."""

    def __init__(self, dim: int, shape: str, corners: Ints, groups: Mapping[str, Ints], are_all_kept: bool) -> None:
        self.dim, self.type, self.corners, self.names = dim, _GMSH_TYPES[shape], corners, list(groups)
        labels, self.tags = np.zeros(len(corners), dtype=int), [list[int]()]
        for tag, members in enumerate(groups.values(), 1):
            old, new = np.unique(labels[members], return_inverse=True)
            labels[members] = len(self.tags) + new
            self.tags += [[*self.tags[label], tag] for label in old]
        order = np.argsort(labels, kind="stable")
        used, starts = np.unique(labels[order], return_index=True)
        kept = [
            (label, part)
            for label, part in zip(used, np.split(order, starts[1:]), strict=True)
            if label or are_all_kept
        ]
        self.members, self.tags = [part for _, part in kept], [self.tags[label] for label, _ in kept]

    def descriptions(self, points: Floats) -> Iterator[str]:
        for number, (members, tags) in enumerate(zip(self.members, self.tags, strict=True), 1):
            own = points[self.corners[members].ravel()]
            box = [*own.min(axis=0).tolist(), *own.max(axis=0).tolist()][: 6 if self.dim else 3]
            yield " ".join(map(str, [number, *box, len(tags), *tags, *[0] * (self.dim > 0)]))


def _lines(mesh: Mesh) -> Iterator[str]:
    kind, whole = kind_of(mesh.fem), mesh.to_meshio()
    facets = _GmshEntities(mesh.dim - 1, kind.facet_meshio_name, mesh.fem.facets.T, unaliased(mesh.boundaries), False)
    cells = _GmshEntities(mesh.dim, kind.meshio_name, whole.cells[0].data, unaliased(mesh.regions), True)
    yield "$MeshFormat\n4.1 0 8\n$EndMeshFormat"
    names = [f'{part.dim} {tag} "{name}"' for part in (facets, cells) for tag, name in enumerate(part.names, 1)]
    yield from ("$PhysicalNames", str(len(names)), *names, "$EndPhysicalNames")
    counts = {part.dim: len(part.members) for part in (facets, cells)}
    yield from ("$Entities", " ".join(str(counts.get(dim, 0)) for dim in range(4)))
    yield from (*facets.descriptions(whole.points), *cells.descriptions(whole.points), "$EndEntities")

    count = mesh.vertex_count
    yield f"$Nodes\n1 {count} 1 {count}\n{mesh.dim} 1 0 {count}"
    yield from (_rows(np.arange(1, count + 1)[:, None]), _rows(whole.points), "$EndNodes")
    count, first_tag = sum(len(members) for part in (facets, cells) for members in part.members), 1
    yield f"$Elements\n{len(facets.members) + len(cells.members)} {count} 1 {count}"
    for part in (cells, facets):
        for number, members in enumerate(part.members, 1):
            yield f"{part.dim} {number} {part.type} {len(members)}"
            yield _rows(np.column_stack([first_tag + np.arange(len(members)), part.corners[members] + 1]))
            first_tag += len(members)
    yield "$EndElements"

    numberings = {f"{NUMBERING}{numbering.count}": numbering.numbers for numbering in mesh.numberings}
    for name, values in {**mesh.cell_arrays, **numberings}.items():
        # meshio needs a value for each facet too.
        padded = np.pad(values[np.concatenate(cells.members)], (0, count - mesh.cell_count))
        yield f'$ElementData\n1\n"{name}"\n1\n0\n3\n0\n1\n{count}'
        yield from (*(f"{tag} {value}" for tag, value in enumerate(padded.tolist(), 1)), "$EndElementData")


def _rows(table: Floats | Ints) -> str:
    return "\n".join([" ".join(["%r"] * table.shape[1])] * len(table)) % tuple(table.ravel().tolist())
