"""Nodes at one place: either a seam between pieces that were meshed apart, or a crack that stops the flow."""

from dataclasses import dataclass

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.mesh.cells import CellKind
from rtqmc.mesh.frame import Frame
from rtqmc.mesh.geometry import ROUNDING
from rtqmc.mesh.topology import components, distinct_sets, equal_pairs

_TWIN_DISTANCE = 1e-5  # as a share of the distance to the nearest corner of the same cell


@dataclass(frozen=True)
class Vertices:
    """The nodes that are `kept` as vertices, and each node's vertex number and site, or -1 if it has none.

    Nodes at one place share a site. On a crack they have different vertex numbers all the same.
    """

    kept: Ints
    numbers: Ints
    sites: Ints


def check_merge(merge: object) -> bool | None:
    """`merge`, if it is True, False or None."""
    if not isinstance(merge, bool | np.bool_ | None):
        raise InputError(
            f"merge is {merge!r}. Give true to merge all coincident nodes or false to merge none, "
            "or leave it out to join separate parts and keep cracks open."
        )
    return None if merge is None else bool(merge)


def merge_nodes(
    kind: CellKind, points: Floats, cells: Ints, frame: Frame, merge: bool | None, repairs: list[str]
) -> Vertices:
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
    return Vertices(kept, numbers, sites)


def sites_of(points: Floats, cells: Ints, frame: Frame) -> Ints:
    """A label for each node, equal for those that coincide, and -1 for a node that is at no cell's corner."""
    from scipy.spatial import KDTree

    spacing = np.full(points.shape[1], np.inf)
    for one, other in zip(*np.triu_indices(len(cells), 1), strict=True):
        lengths = np.linalg.norm(points[:, cells[one]] - points[:, cells[other]], axis=0)
        np.minimum.at(spacing, cells[one], lengths)
        np.minimum.at(spacing, cells[other], lengths)
    used = np.flatnonzero(np.isfinite(spacing))
    noise = ROUNDING * np.abs(frame.origin).max()
    reach = np.clip(noise, _TWIN_DISTANCE * spacing, 0.1 * spacing)[used]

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
    """A label for each node: one for a whole site, except on cracks, which lie between cells of one part."""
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
