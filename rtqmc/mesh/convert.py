"""Make raw meshes from arrays and from scikit-fem meshes."""

from collections.abc import Mapping

import numpy as np
import skfem
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import one_of
from rtqmc.base.errors import InputError
from rtqmc.mesh.cells import KINDS, CellKind
from rtqmc.mesh.raw import Block, RawMesh, unsupported_cells


def real_array(what: str, value: ArrayLike) -> Floats:
    """Return `value` as an array of floats, if it holds real numbers."""
    return _array(what, value, "iuf", "real numbers").astype(float, copy=False)


def indices(what: str, value: ArrayLike, count: int) -> Ints:
    """Return `value` as an array of indices, if it holds whole numbers from 0 to `count` - 1."""
    array = _array(what, value, "iu", "whole numbers").astype(np.intp, copy=False)
    stray = array[(array < 0) | (array >= count)]
    if stray.size:
        raise InputError(f"{what}: the index {stray[0]} is out of range. Give indices from 0 to {count - 1}.")
    return array


def raw_from_arrays(
    vertices: ArrayLike,
    cells: ArrayLike,
    cell_type: str | None,
    regions: Mapping[str, ArrayLike],
    boundaries: Mapping[str, ArrayLike],
) -> RawMesh:
    """Convert the arguments of `Mesh.from_arrays`."""
    points = np.atleast_2d(real_array("vertices", vertices))
    if points.ndim != 2 or len(points) > 3:
        raise InputError(f"vertices has shape {points.shape}. Give shape (dim, vertices); try its transpose.")
    corners = indices("cells", cells, points.shape[1])
    if cell_type is not None:
        cell_type = one_of("cell type", cell_type, [kind.name for kind in KINDS])
    fitting = [
        kind
        for kind in KINDS
        if cell_type in (None, kind.name) and corners.shape[:-1] == (kind.corner_count,) and kind.dim <= len(points)
    ]
    if not fitting:
        raise InputError(
            f"cells has shape {corners.shape}, which fits no {cell_type or 'cell'} in {len(points)}D. "
            "Give shape (corners, cells); try its transpose."
        )
    return _raw(fitting[-1], points, corners, regions, boundaries)


def raw_from_skfem(fem: skfem.Mesh) -> RawMesh:
    """Return the cells, subdomains and boundaries of a scikit-fem mesh of any order."""
    kind = next((kind for kind in KINDS if fem.elem.refdom is kind.fem_class.elem.refdom), None)
    if kind is None or not fem.elem.nodal_dofs:  # periodic meshes have no nodal degrees of freedom
        raise unsupported_cells(type(fem).__name__)
    nodes = indices("the mesh's t", fem.t, fem.p.shape[1])[list(kind.vtk_order)]
    if fem.elem is not kind.fem_class.elem:
        nodes = np.vstack([nodes, fem.dofs.element_dofs[kind.corner_count :]])
    boundaries = {
        name: fem.facets[:, _members(f"boundary {name!r}", facets, fem.nfacets)]
        for name, facets in (fem.boundaries or {}).items()
    }
    # scikit-fem's own file reader passes meshio's bookkeeping off as a subdomain.
    regions = {name: cells for name, cells in (fem.subdomains or {}).items() if name != "gmsh:bounding_entities"}
    return _raw(kind, fem.p, nodes, regions, boundaries)


def _raw(
    kind: CellKind, points: Floats, nodes: Ints, regions: Mapping[str, ArrayLike], boundaries: Mapping[str, ArrayLike]
) -> RawMesh:
    groups = {str(name): _members(f"region {name!r}", cells, nodes.shape[1]) for name, cells in regions.items()}
    blocks = [Block(kind.meshio_name, nodes, groups)]
    empty = [name for name, members in groups.items() if not members.size]
    for name, facets in boundaries.items():
        corners = np.atleast_2d(indices(f"boundary {name!r}", facets, points.shape[1]))
        if not corners.size:
            empty.append(name)
        elif corners.shape[:-1] == kind.facets.shape[1:]:
            blocks.append(Block(kind.facet_meshio_name, corners, {str(name): np.arange(corners.shape[1])}))
        else:
            raise InputError(
                f"boundary {name!r} has shape {corners.shape}. "
                f"Give the vertices of its facets, with shape ({kind.facets.shape[1]}, facets)."
            )
    return RawMesh(points, blocks, tuple(f"Dropped the empty group {name!r}." for name in empty))


def _members(what: str, value: ArrayLike, count: int) -> Ints:
    array = _array(what, value, "iub", "indices")
    is_mask = array.dtype == bool and array.shape == (count,)
    return np.flatnonzero(array) if is_mask else indices(what, array, count).ravel()


def _array(what: str, value: ArrayLike, kinds: str, wanted: str) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{what}: the rows differ in length. Give an array of {wanted}.") from None
    if array.size and array.dtype.kind not in kinds:
        raise InputError(f"{what}: the values are of type {array.dtype}. Give an array of {wanted}.")
    return array
