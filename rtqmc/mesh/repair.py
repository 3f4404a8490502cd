"""From a raw mesh to a checked one. Each step adds a sentence to `repairs` when it changes something."""

from typing import NamedTuple

import numpy as np
import skfem

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.cells import CellKind
from rtqmc.mesh.frame import Frame, point_text
from rtqmc.mesh.geometry import ROUNDING
from rtqmc.mesh.limits import require_room
from rtqmc.mesh.raw import Block, RawMesh, joined
from rtqmc.mesh.topology import components, distinct_sets, find_facets
from rtqmc.mesh.uniform import uniform_cells
from rtqmc.mesh.validate import check_conforming, check_shapes

_TWIN_DISTANCE = 1e-5  # as a share of the distance to the nearest corner of the same cell


class Repaired(NamedTuple):
    """The fields of a `Mesh`."""

    fem: skfem.Mesh
    frame: Frame
    regions: dict[str, Ints]
    boundaries: dict[str, Ints]
    repairs: tuple[str, ...]


def repaired(raw: RawMesh) -> Repaired:
    """Repair what has a clear meaning, and refuse the rest."""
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
    kept, numbers = _fused_vertices(local, corners, frame, repairs)
    firsts, cell_numbers = distinct_sets(numbers[corners])
    if repeats := cells.count - len(firsts):
        repairs.append(f"Removed {repeats} repeated cell(s), keeping each in all of its groups.")

    fem = kind.make_fem(local[:, kept], numbers[corners[:, firsts]])
    check_conforming(fem, frame)
    regions = {name: cell_numbers[members] for name, members in cells.groups.items() if members.size}
    boundaries = _named_facets(kind, fem, blocks, points, numbers)
    if lower := sorted({name for block in blocks if block.dim < dim - 1 for name in block.groups}):
        repairs.append(f"Ignored the groups that hold neither cells nor facets: {', '.join(map(repr, lower))}.")
    return Repaired(fem, frame, regions, boundaries, tuple(repairs))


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


def _fused_vertices(points: Floats, corners: Ints, frame: Frame, repairs: list[str]) -> tuple[Ints, Ints]:
    """The nodes that stay as vertices, and every node's vertex number, or -1 if it has none."""
    from scipy.spatial import KDTree

    spacing = np.full(points.shape[1], np.inf)
    for one, other in zip(*np.triu_indices(len(corners), 1), strict=True):
        lengths = np.linalg.norm(points[:, corners[one]] - points[:, corners[other]], axis=0)
        np.minimum.at(spacing, corners[one], lengths)
        np.minimum.at(spacing, corners[other], lengths)
    used = np.flatnonzero(np.isfinite(spacing))
    noise = ROUNDING * np.abs(frame.origin).max()
    reach = np.clip(noise, _TWIN_DISTANCE * spacing, 0.1 * spacing)[used]

    # Exact copies go first, so that the few neighbours asked for below are not all copies of each other.
    _, sites, site_of = np.unique(points[:, used], axis=1, return_index=True, return_inverse=True)
    tree = KDTree(points[:, used[sites]].T)
    reach = reach[sites]
    suspects = np.flatnonzero(tree.query(tree.data, k=2)[0][:, 1] <= reach)
    distances, near = tree.query(tree.data[suspects], k=min(32, tree.n))
    rows, columns = np.nonzero(distances <= np.minimum(reach[suspects, None], reach[near]))
    labels = components(tree.n, np.array([suspects[rows], near[rows, columns]]))[site_of.ravel()]
    firsts, places = distinct_sets(labels[None])
    if twins := len(used) - len(firsts):
        example = frame.place(points[:, used[np.delete(np.arange(len(used)), firsts)[0]]])
        repairs.append(f"Merged {twins} coincident node(s), such as at {example}, so that flow crosses there.")

    numbers = np.full(points.shape[1], -1)
    numbers[used] = places
    # A tagged line may have its own copies of the nodes that it runs through.
    loose = np.flatnonzero((numbers < 0) & (np.abs(points) <= 2 * np.abs(tree.data).max()).all(axis=0))
    distances, near = tree.query(points[:, loose].T)
    numbers[loose] = np.where(distances <= reach[near], places[sites[near]], -1)
    return used[firsts], numbers


def _named_facets(
    kind: CellKind, fem: skfem.Mesh, blocks: list[Block], points: Floats, numbers: Ints
) -> dict[str, Ints]:
    tagged = [block for block in blocks if block.dim == kind.dim - 1 and block.groups]
    boundaries = {}
    for shape in dict.fromkeys(block.shape for block in tagged):
        block = joined([block for block in tagged if block.shape == shape])
        fits = shape == kind.facet_meshio_name
        facets = find_facets(fem, numbers[block.nodes]) if fits else np.full(block.count, -1)
        for name, members in block.groups.items():
            astray = members[facets[members] < 0]
            if astray.size:
                example = point_text(points[:, block.nodes[:, astray[0]]].mean(axis=1))
                raise InputError(
                    f"{astray.size} of the {members.size} elements of the group {name!r} are not facets of "
                    f"any cell, such as the one at {example}. "
                    "Embed it in the domain (in Gmsh: BooleanFragments, or Curve In Surface), check that "
                    "the cells beside it are in a physical group, or remove the group."
                )
            if members.size:
                boundaries[name] = facets[members]
    return boundaries
