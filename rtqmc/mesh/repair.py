"""From a raw mesh to a checked one. Each step adds a sentence to `repairs` when it changes something."""

from typing import NamedTuple

import numpy as np
import skfem

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.cells import CellKind
from rtqmc.mesh.coincident import Vertices, merge_nodes
from rtqmc.mesh.frame import Frame, point_text
from rtqmc.mesh.limits import require_room
from rtqmc.mesh.names import is_alias
from rtqmc.mesh.raw import Block, RawMesh, joined
from rtqmc.mesh.topology import distinct_sets, equal_pairs, find_facets
from rtqmc.mesh.uniform import uniform_cells
from rtqmc.mesh.validate import check_conforming, check_shapes


class Repaired(NamedTuple):
    """The fields of a `Mesh`."""

    fem: skfem.Mesh
    frame: Frame
    regions: dict[str, Ints]
    boundaries: dict[str, Ints]
    repairs: tuple[str, ...]
    cell_arrays: dict[str, Floats]


def repaired(raw: RawMesh, merge: bool | None) -> Repaired:
    """Repair what has a clear meaning, and refuse the rest. `merge` is that of `read_mesh`."""
    repairs = list(raw.notes)
    blocks = [block for block in raw.blocks if block.count]
    points = _checked_points(raw.points, blocks)
    dim = max(block.dim for block in blocks)
    top = [block for block in blocks if block.dim == dim]
    require_room("the mesh", sum(block.count for block in top), dim, "Use a coarser mesh.")

    used = np.unique(np.concatenate([block.nodes.ravel() for block in top]))
    if unused := points.shape[1] - len(used):
        repairs.append(f"Dropped {unused} node(s) that belong to no cell.")
    frame = Frame.around(points[:, used], dim)
    if dim == 1 and unused:  # nodes off the line show that it is one side of a larger geometry
        Frame.around(points, dim)
    if frame.axes != tuple(range(dim)):
        names = "-".join("xyz"[axis] for axis in frame.axes)
        repairs.append(f"Read the mesh in its {names} {'plane' if dim == 2 else 'direction'}.")
    local = points[list(frame.axes)] - frame.origin[:, None]

    kind, cells = uniform_cells(top, local, repairs)
    corners = cells.nodes[np.argsort(kind.vtk_order)]
    check_shapes(kind, local[:, corners], frame)
    vertices = merge_nodes(kind, local, corners, frame, merge, repairs)
    firsts, cell_numbers = distinct_sets(vertices.numbers[corners])
    if repeats := cells.count - len(firsts):
        repairs.append(f"Removed {repeats} repeated cell(s), keeping each in all of its groups.")

    fem = kind.make_fem(local[:, vertices.kept], vertices.numbers[corners[:, firsts]])
    cracks = _crack_facets(fem, frame, vertices, repairs)
    check_conforming(fem, frame, cracks)
    regions = {name: cell_numbers[members] for name, members in cells.groups.items() if members.size}
    boundaries = _named_facets(kind, fem, blocks, points, vertices, cracks)
    if lower := sorted({n for block in blocks if block.dim < dim - 1 for n in block.groups if not is_alias(n)}):
        repairs.append(f"Ignored the groups that hold neither cells nor facets: {', '.join(map(repr, lower))}.")
    arrays = {name: values[firsts] for name, values in cells.arrays.items()}
    return Repaired(fem, frame, regions, boundaries, tuple(repairs), arrays)


def _checked_points(points: Floats, blocks: list[Block]) -> Floats:
    """The points with three coordinates each, once the blocks are known to refer to them."""
    if not any(block.dim for block in blocks):
        raise InputError("there are no cells. Generate the mesh before saving it.")
    if points.ndim != 2 or not 1 <= len(points) <= 3:
        raise InputError(f"the vertices have shape {points.shape}. Give shape (dim, vertices), dim up to 3.")
    for block in blocks:
        stray = block.nodes[(block.nodes < 0) | (block.nodes >= points.shape[1])]
        if stray.size:
            raise InputError(
                f"an element uses node {stray[0]}, but the nodes are 0 to {points.shape[1] - 1}. "
                "Check that the mesh is complete and numbered from zero."
            )
    return np.vstack([points, np.zeros((3 - len(points), points.shape[1]))])


def _crack_facets(fem: skfem.Mesh, frame: Frame, vertices: Vertices, repairs: list[str]) -> Ints:
    """The pairs (2, n) of boundary facets that lie on each other."""
    outer = fem.boundary_facets()
    cracks = outer[equal_pairs(vertices.sites[vertices.kept][fem.facets[:, outer]])]
    if cracks.size:
        example = frame.place(fem.p[:, fem.facets[:, cracks[0, 0]]].mean(axis=1))
        repairs.append(
            f"Left a crack of {cracks.shape[1]} facet(s) open, such as at {example}, so that no flow crosses there. "
            "To close it, set merge = true."
        )
    return cracks


def _named_facets(
    kind: CellKind, fem: skfem.Mesh, blocks: list[Block], points: Floats, vertices: Vertices, cracks: Ints
) -> dict[str, Ints]:
    tagged = [block for block in blocks if block.dim == kind.dim - 1 and block.groups]
    boundaries = {}
    other_side = np.arange(fem.nfacets)
    other_side[cracks] = cracks[::-1]
    for shape in dict.fromkeys(block.shape for block in tagged):
        block = joined([block for block in tagged if block.shape == shape])
        facets = np.full((2, block.count), -1)
        if shape == kind.facet_meshio_name:
            # An element with the nodes of one side of a crack names that side; any other on it names both.
            by_vertices = find_facets(fem.facets, vertices.numbers[block.nodes])
            by_place = find_facets(vertices.sites[vertices.kept][fem.facets], vertices.sites[block.nodes])
            facets = np.where(by_vertices >= 0, by_vertices, [by_place, other_side[by_place]])
        for name, members in block.groups.items():
            astray = members[facets[0, members] < 0]
            if astray.size and not is_alias(name):
                example = point_text(points[:, block.nodes[:, astray[0]]].mean(axis=1))
                raise InputError(
                    f"{astray.size} of the {members.size} elements of the group {name!r} are not facets of "
                    f"any cell, such as the one at {example}. "
                    "Embed it in the domain (in Gmsh: BooleanFragments, or Curve In Surface), check that "
                    "the cells beside it are in a physical group, or remove the group."
                )
            if members.size and not astray.size:
                boundaries[name] = facets[:, members].ravel()
    return boundaries
