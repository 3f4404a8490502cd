"""Turn a raw mesh into a checked one. Each step that changes something adds a sentence to `repairs`.

The cells are brought to one first-order kind, coincident nodes are merged, and the named facets are found. Coincident
nodes are either a seam between pieces that were meshed apart, or a crack that stops the flow. Faults that would give a
wrong flow without any sign of it are refused.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import skfem

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.cells import (
    KINDS,
    MEASURE_WORDS,
    QUADRILATERAL,
    ROUNDING,
    TRIANGLE,
    CellKind,
    adjugate,
    facet_normals,
    invert_maps,
    jacobian,
    lattice,
    signed_measures,
)
from rtqmc.mesh.frame import Frame, point_text
from rtqmc.mesh.limits import require_cell_count
from rtqmc.mesh.names import is_alias
from rtqmc.mesh.points import BoxTree
from rtqmc.mesh.raw import Block, RawMesh, joined, unsupported_cells
from rtqmc.mesh.topology import cell_parts, components, distinct_sets, equal_pairs, find_facets

_KINDS = {kind.meshio_name: kind for kind in KINDS}
_HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[0, 1, 3], [1, 2, 3]]])  # diagonal, half, corner
_HIGHEST_ORDER = 10

_COINCIDENT_DISTANCE = 1e-5  # as a share of the distance to the nearest corner of the same cell

_THINNEST = 1e-10  # a cell's height over its width
_SEARCH_OFFSET = 1e-3  # how far from a boundary facet to look for other cells, as a share of the way to the centre
_GAP = 0.3  # the same between parts that touch, as a share of the facet's width
_FUSE = "Make the pieces share their interfaces (in Gmsh: BooleanFragments or Coherence), and mesh again."


class _Repaired(NamedTuple):
    """The fields of a `Mesh`."""

    fem: skfem.Mesh
    frame: Frame
    regions: dict[str, Ints]
    boundaries: dict[str, Ints]
    repairs: tuple[str, ...]
    cell_arrays: dict[str, Floats]


@dataclass(frozen=True)
class _VertexNumbering:
    """The nodes that are `kept` as vertices, and each node's vertex number and site, or -1 if it has none.

    Nodes at one place share a site. On a crack they have different vertex numbers all the same.
    """

    kept: Ints
    numbers: Ints
    sites: Ints


def repaired(raw: RawMesh, merge: bool | None) -> _Repaired:
    """Repair what has a clear meaning, and refuse the rest. `merge` is that of `read_mesh`."""
    repairs = list(raw.notes)
    blocks = [block for block in raw.blocks if block.count]
    points = _checked_points(raw.points, blocks)
    dim = max(block.dim for block in blocks)
    top = [block for block in blocks if block.dim == dim]
    require_cell_count("the mesh", sum(block.count for block in top), dim, "Use a coarser mesh.")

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

    kind, cells = _uniform_cells(top, local, repairs)
    corners = cells.nodes[np.argsort(kind.vtk_order)]
    _check_shapes(kind, local[:, corners], frame)
    vertices = _merge_nodes(kind, local, corners, frame, merge, repairs)
    firsts, cell_numbers = distinct_sets(vertices.numbers[corners])
    if repeats := cells.count - len(firsts):
        repairs.append(f"Removed {repeats} repeated cell(s), keeping each in all of its groups.")

    fem = kind.make_fem(local[:, vertices.kept], vertices.numbers[corners[:, firsts]])
    cracks = _crack_facets(fem, frame, vertices, repairs)
    _check_conforming(fem, frame, cracks)
    regions = {name: cell_numbers[members] for name, members in cells.groups.items() if members.size}
    boundaries = _named_facets(kind, fem, blocks, points, vertices, cracks)
    if lower := sorted({n for block in blocks if block.dim < dim - 1 for n in block.groups if not is_alias(n)}):
        repairs.append(f"Ignored the groups that hold neither cells nor facets: {', '.join(map(repr, lower))}.")
    arrays = {name: values[firsts] for name, values in cells.arrays.items()}
    return _Repaired(fem, frame, regions, boundaries, tuple(repairs), arrays)


def _checked_points(points: Floats, blocks: list[Block]) -> Floats:
    """Return the points with three coordinates each, once the blocks are known to refer to them."""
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


def _crack_facets(fem: skfem.Mesh, frame: Frame, vertices: _VertexNumbering, repairs: list[str]) -> Ints:
    """Return the pairs (2, n) of boundary facets that lie on each other."""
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
    kind: CellKind, fem: skfem.Mesh, blocks: list[Block], points: Floats, vertices: _VertexNumbering, cracks: Ints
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
            unmatched = members[facets[0, members] < 0]
            if unmatched.size and not is_alias(name):
                example = point_text(points[:, block.nodes[:, unmatched[0]]].mean(axis=1))
                raise InputError(
                    f"{unmatched.size} of the {members.size} elements of the group {name!r} are not facets of "
                    f"any cell, such as the one at {example}. "
                    "Embed it in the domain (in Gmsh: BooleanFragments, or Curve In Surface), check that "
                    "the cells beside it are in a physical group, or remove the group."
                )
            if members.size and not unmatched.size:
                boundaries[name] = facets[:, members].ravel()
    return boundaries


def _uniform_cells(blocks: list[Block], points: Floats, repairs: list[str]) -> tuple[CellKind, Block]:
    """Return the kind of the cells, and all of them as one block of corners."""
    shapes = {block.shape for block in blocks}
    if not shapes <= set(_KINDS) or shapes == {"tetra", "hexahedron"}:
        raise unsupported_cells(" mixed with ".join(sorted(shapes)).replace("wedge", "prism (wedge)"))
    if higher := [block for block in blocks if len(block.nodes) > len(block.corners)]:
        repairs.append(f"Kept only the corners of {sum(block.count for block in higher)} higher-order cell(s).")
        if curved := sum(int(_curved(block, points).sum()) for block in higher):
            repairs.append(f"Straightened {curved} curved cell(s), which changes the shape of the domain.")
    quads = [block for block in blocks if block.shape == "quad"]
    if quads and (len(shapes) > 1 or any(_collapsed(block.corners).any() for block in quads)):
        count = sum(block.count for block in quads)
        repairs.append(f"Cut {count} quadrilateral(s) into triangles, because the two kinds were mixed.")
        blocks = [_halved(block, points) if block.shape == "quad" else block for block in blocks]
    return _KINDS[blocks[0].shape], joined(blocks)


def _curved(block: Block, points: Floats) -> Bools:
    """Return which cells are curved.

    A straight cell has its extra nodes on a regular grid of the reference cell, in whatever order.
    """
    kind = _KINDS[block.shape]
    corners = points[:, block.corners[np.argsort(kind.vtk_order)]]
    straight = np.zeros(block.count, dtype=bool)
    with np.errstate(all="ignore"):
        reference = invert_maps(kind, corners, points[:, block.nodes[kind.corner_count :].T])[0]
        for order in range(2, min(_HIGHEST_ORDER, len(block.nodes) - 1) + 1):
            straight |= (np.abs(reference - np.rint(order * reference) / order) < 1e-5).all(axis=(0, 2))
    return ~straight


def _collapsed(quads: Ints) -> Bools:
    """Return which quadrilaterals are triangles that are stored with one corner twice."""
    return (quads == np.roll(quads, 1, axis=0)).sum(axis=0) == 1


def _halved(block: Block, points: Floats) -> Block:
    """Cut along the diagonal whose smaller half is larger, which is the inner one of a dart."""
    quads = block.corners
    sign = np.sign(signed_measures(QUADRILATERAL, points[:, quads]))
    first, second = (
        np.min([sign * signed_measures(TRIANGLE, points[:, quads[half]]) for half in halves], axis=0)
        for halves in _HALVES
    )
    collapsed = _collapsed(quads)
    diagonal = ((second > first + 1e-6 * np.abs(first)) & ~collapsed).astype(int)
    triangles = quads[_HALVES[diagonal], np.arange(block.count)[:, None, None]].reshape(-1, 3).T
    empty = (triangles == np.roll(triangles, 1, axis=0)).any(axis=0) & np.repeat(collapsed, 2)
    numbers = np.cumsum(~empty) - 1
    halves = {name: np.concatenate([2 * old, 2 * old + 1]) for name, old in block.groups.items()}
    groups = {name: numbers[both[~empty[both]]] for name, both in halves.items()}
    arrays = {name: np.repeat(values, 2)[~empty] for name, values in block.arrays.items()}
    return Block("triangle", triangles[:, ~empty], groups, arrays)


def check_merge(merge: object) -> bool | None:
    """Return `merge`, if it is True, False or None."""
    if not isinstance(merge, bool | np.bool_ | None):
        raise InputError(
            f"merge is {merge!r}. Give true to merge all coincident nodes or false to merge none, "
            "or leave it out to join separate parts and keep cracks open."
        )
    return None if merge is None else bool(merge)


def _merge_nodes(
    kind: CellKind, points: Floats, cells: Ints, frame: Frame, merge: bool | None, repairs: list[str]
) -> _VertexNumbering:
    """Number the vertices of `cells` (corners, n), merging all coincident nodes, none, or by default the seams'."""
    used, sites = np.unique(cells), sites_of(points, cells, frame)
    if check_merge(merge) or sites.max() + 1 == len(used):
        labels = sites
    else:
        labels = np.arange(len(sites)) if merge is False else _joined_at_seams(kind, cells, sites)
    firsts, places = distinct_sets(labels[None, used])
    if merged := len(used) - len(firsts):
        example = frame.place(points[:, np.delete(used, firsts)[0]])
        repairs.append(
            f"Merged {merged} coincident node(s), such as at {example}, so that flow crosses there. "
            "If that is a wall, set merge = false."
        )

    # A tagged line may have its own copies of the nodes that it runs through. Where a site has several vertices,
    # such a copy belongs to none of them.
    kept = used[firsts]
    vertex_at_site = np.full(sites.max() + 2, -1)  # the last entry serves the nodes of no site
    vertex_at_site[sites[kept]] = np.where(np.bincount(sites[kept])[sites[kept]] == 1, np.arange(len(kept)), -1)
    numbers = vertex_at_site[sites]
    numbers[used] = places
    return _VertexNumbering(kept, numbers, sites)


def sites_of(points: Floats, cells: Ints, frame: Frame) -> Ints:
    """Return a label for each node, equal for those that coincide, and -1 for a node that is at no cell's corner."""
    from scipy.spatial import KDTree

    spacing = np.full(points.shape[1], np.inf)
    for one, other in zip(*np.triu_indices(len(cells), 1), strict=True):
        lengths = np.linalg.norm(points[:, cells[one]] - points[:, cells[other]], axis=0)
        np.minimum.at(spacing, cells[one], lengths)
        np.minimum.at(spacing, cells[other], lengths)
    used = np.flatnonzero(np.isfinite(spacing))
    noise = ROUNDING * np.abs(frame.origin).max()
    reach = np.clip(noise, _COINCIDENT_DISTANCE * spacing, 0.1 * spacing)[used]

    # Exact copies go first, so that the few neighbours asked for below are not all copies of each other.
    _, distinct, copy_of = np.unique(points[:, used], axis=1, return_index=True, return_inverse=True)
    tree = KDTree(points[:, used[distinct]].T)
    reach = reach[distinct]
    suspects = np.flatnonzero(tree.query(tree.data, k=2)[0][:, 1] <= reach)
    distances, near = tree.query(tree.data[suspects], k=min(32, tree.n))
    rows, columns = np.nonzero(distances <= np.minimum(reach[suspects, None], reach[near]))
    labels = components(tree.n, np.array([suspects[rows], near[rows, columns]]))

    sites = np.full(points.shape[1], -1)
    sites[used] = labels[copy_of.ravel()]
    loose = np.flatnonzero((sites < 0) & (np.abs(points) <= 2 * np.abs(tree.data).max()).all(axis=0))
    distances, near = tree.query(points[:, loose].T)
    sites[loose] = np.where(distances <= reach[near], labels[near], -1)
    return sites


def _joined_at_seams(kind: CellKind, cells: Ints, sites: Ints) -> Ints:
    """Return a label for each node: one for a whole site, except on cracks, which lie between cells of one part."""
    cells = cells[:, distinct_sets(cells)[0]]
    facets = np.hstack(list(cells[kind.facets]))
    owners = np.tile(np.arange(cells.shape[1]), len(kind.facets))
    shared = equal_pairs(facets)
    parts = components(cells.shape[1], owners[shared])

    outer = np.delete(np.arange(len(owners)), shared.ravel())
    facing = outer[equal_pairs(sites[facets[:, outer]])]
    is_crack = parts[owners[facing[0]]] == parts[owners[facing[1]]]
    on_crack = np.isin(sites, sites[facets[:, facing[:, is_crack]]])

    # Where a crack crosses a seam, each of its sides is joined to the same side of the other part.
    seams = facets[:, facing[:, ~is_crack]]
    matched = np.take_along_axis(seams, np.argsort(sites[seams], axis=0), axis=0)
    across_seams = components(len(sites), np.hstack(list(matched)))
    return np.where(on_crack, len(sites) + across_seams, sites)


def _check_shapes(kind: CellKind, corners: Floats, frame: Frame) -> None:
    """Refuse cells (dim, corners, cells) whose Jacobian vanishes or changes sign."""
    centres = corners.mean(axis=1)
    noise = ROUNDING * (np.abs(centres) + np.abs(frame.origin)[:, None])
    least = _THINNEST * np.ptp(corners, axis=1).max(axis=0) + noise

    def signs(reference: Floats) -> Floats:
        rows, determinants = adjugate(jacobian(kind, corners, reference))
        return np.sign(determinants) * (np.abs(determinants) > (np.abs(rows) * least).sum(axis=1).max(axis=0))

    middle = signs(kind.reference_corners.mean(axis=1))
    if not kind.is_simplex:
        ticks = np.linspace(0, 1, kind.dim)  # det(J) has degree dim - 1 in each variable
        around = np.array([signs(reference) for reference in lattice(ticks, kind.dim).T])
        _refuse_any(
            (around != middle).any(axis=0),
            centres,
            frame,
            f"{kind.name} cell(s) are twisted, collapsed or not convex",
            "Check the order of their corners, or mesh with triangles or tetrahedra.",
        )
    cause = f"cell(s) have zero {MEASURE_WORDS[kind.dim]}"
    _refuse_any(middle == 0, centres, frame, cause, "Remove them, or mesh again.")


def _check_conforming(fem: skfem.Mesh, frame: Frame, cracks: Ints) -> None:
    """Refuse cells that overlap, and cells that touch without sharing a whole facet, except along `cracks`."""
    corners = fem.p[:, fem.facets]
    middles, normals = corners.mean(axis=1), facet_normals(corners)
    centres = fem.p[:, fem.t].mean(axis=1)
    crowded = np.bincount(fem.t2f.ravel()) > 2
    _refuse_any(crowded, middles, frame, "facet(s) are shared by three or more cells, which overlap", _FUSE)
    sides = np.sign(((centres[:, fem.f2t] - middles[:, None]) * normals[:, None]).sum(axis=0))
    _refuse_any(
        (fem.f2t[1] >= 0) & (sides[0] == sides[1]),
        middles,
        frame,
        "facet(s) have both cells on one side, so the mesh is folded or overlaps itself",
        "Mesh again, with each piece of the domain once.",
    )

    # Without folds, every overlap and every false wall shows next to a facet that has only one cell.
    outer = np.flatnonzero(fem.f2t[1] < 0)
    owners, middles, corners = fem.f2t[0, outer], middles[:, outer], corners[:, :, outer]
    tree = BoxTree(fem)
    for anchor in (middles, *corners.swapaxes(0, 1)):
        inside = anchor + _SEARCH_OFFSET * (centres[:, owners] - anchor)
        covered = _in_another(tree, inside, owners, np.arange(fem.nelements))
        _refuse_any(covered, anchor, frame, "cell(s) overlap others, or meet them with nodes that do not match", _FUSE)
    outside = middles - _SEARCH_OFFSET * (centres[:, owners] - middles)
    walled = _in_another(tree, outside, owners, np.arange(fem.nelements))

    # Two polygons for one curved interface may share some nodes and leave slivers between them.
    parts = cell_parts(fem)
    touching = _on_two_parts(fem, parts)[fem.facets[:, outer]].any(axis=0)
    if len(fem.p) > 1 and touching.any():
        widths = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=0).min(axis=0)
        outward = -(sides[0] * normals / np.linalg.norm(normals, axis=0))[:, outer]
        for share in (_GAP, _GAP / 8):
            beyond = (middles + share * widths * outward)[:, touching]
            walled[touching] |= _in_another(tree, beyond, owners[touching], parts)
    cause = "facet(s) lie against cells whose nodes do not match (hanging nodes), so no flow would cross them"
    _refuse_any(walled & ~np.isin(outer, cracks), middles, frame, cause, _FUSE)


def _in_another(tree: BoxTree, points: Floats, owners: Ints, labels: Ints) -> Bools:
    """Return whether each point lies in a cell whose label is not that of the point's owner."""
    found = np.zeros(len(owners), dtype=bool)
    for asked, cells, _ in tree.hits(points, ROUNDING * np.abs(points).min(axis=0)):
        found[asked[labels[cells] != labels[owners[asked]]]] = True
    return found


def _on_two_parts(fem: skfem.Mesh, parts: Ints) -> Bools:
    some_part = np.empty(fem.p.shape[1], dtype=parts.dtype)
    some_part[fem.t] = parts
    shared = np.zeros(len(some_part), dtype=bool)
    shared[fem.t[some_part[fem.t] != parts]] = True
    return shared


def _refuse_any(faulty: Bools, places: Floats, frame: Frame, cause: str, remedy: str) -> None:
    if faulty.any():
        raise InputError(f"{faulty.sum()} {cause}; the first is at {frame.place(places[:, faulty.argmax()])}. {remedy}")
