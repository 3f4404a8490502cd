"""Refuse the faults of a mesh that would give a wrong flow without any sign of it."""

import numpy as np
import skfem

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.cells import MEASURE_WORDS, ROUNDING, CellKind, adjugate, facet_normals, jacobian, lattice
from rtqmc.mesh.frame import Frame
from rtqmc.mesh.points import BoxTree
from rtqmc.mesh.topology import cell_parts

_THINNEST = 1e-10  # a cell's height over its width
_SEARCH_OFFSET = 1e-3  # how far from a boundary facet to look for other cells, as a share of the way to the centre
_GAP = 0.3  # the same between parts that touch, as a share of the facet's width
_FUSE = "Make the pieces share their interfaces (in Gmsh: BooleanFragments or Coherence), and mesh again."


def check_shapes(kind: CellKind, corners: Floats, frame: Frame) -> None:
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
        _refuse(
            (around != middle).any(axis=0),
            centres,
            frame,
            f"{kind.name} cell(s) are twisted, collapsed or not convex",
            "Check the order of their corners, or mesh with triangles or tetrahedra.",
        )
    cause = f"cell(s) have zero {MEASURE_WORDS[kind.dim]}"
    _refuse(middle == 0, centres, frame, cause, "Remove them, or mesh again.")


def check_conforming(fem: skfem.Mesh, frame: Frame, cracks: Ints) -> None:
    """Refuse cells that overlap, and cells that touch without sharing a whole facet, except along `cracks`."""
    corners = fem.p[:, fem.facets]
    middles, normals = corners.mean(axis=1), facet_normals(corners)
    centres = fem.p[:, fem.t].mean(axis=1)
    crowded = np.bincount(fem.t2f.ravel()) > 2
    _refuse(crowded, middles, frame, "facet(s) are shared by three or more cells, which overlap", _FUSE)
    sides = np.sign(((centres[:, fem.f2t] - middles[:, None]) * normals[:, None]).sum(axis=0))
    _refuse(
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
        _refuse(covered, anchor, frame, "cell(s) overlap others, or meet them with nodes that do not match", _FUSE)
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
    _refuse(walled & ~np.isin(outer, cracks), middles, frame, cause, _FUSE)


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


def _refuse(faulty: Bools, places: Floats, frame: Frame, cause: str, remedy: str) -> None:
    if faulty.any():
        raise InputError(f"{faulty.sum()} {cause}; the first is at {frame.place(places[:, faulty.argmax()])}. {remedy}")
