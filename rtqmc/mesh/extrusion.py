"""Add a vertical axis to a plan or a line, by stacking sheets of cells between given elevations."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.mesh.cells import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE, CellKind, is_affine, kind_of
from rtqmc.mesh.frame import Frame
from rtqmc.mesh.mesh import Mesh
from rtqmc.mesh.names import is_alias, with_aliases
from rtqmc.mesh.topology import edge_keys


def extruded(plan: Mesh, elevations: Floats, layers: Mapping[str, range]) -> Mesh:
    """Return the mesh between `elevations` (sheets + 1, vertices), which never rise from one row to the next.

    Where two are equal the sheet between them pinches out. Each of the `layers` is a region made of those sheets.
    """
    is_distinct = np.diff(elevations, axis=0, prepend=np.inf) < 0
    nodes = (np.cumsum(is_distinct.T) - 1).reshape(plan.vertex_count, -1).T  # the node at each elevation
    columns = np.nonzero(is_distinct.T)[0]  # the plan's vertex under each node
    points = np.vstack([plan.fem.p[:, columns], elevations.T[is_distinct.T]])
    kind, cells, blocks = (is_distinct.all() and _boxes(plan, nodes, points)) or _simplices(plan, nodes)
    sheets, parents = np.divmod(blocks, plan.cell_count)

    used, renumbered = np.unique(cells, return_inverse=True)
    low = points[:, used].min(axis=1)
    fem = kind.make_fem(points[:, used] - low[:, None], renumbered.reshape(cells.shape))
    frame = Frame(
        (*plan.frame.axes, 2), (*plan.embed((plan.origin + low[:-1])[:, None])[0, :2].tolist(), low[-1].item())
    )

    regions = {name: np.flatnonzero(np.isin(sheets, own)) for name, own in layers.items()}
    regions |= {name: np.flatnonzero(np.isin(parents, own)) for name, own in with_aliases(plan.regions).items()}
    facets = used[fem.facets]
    keys, plan_keys = _keys(columns[facets]), _keys(plan.fem.facets)
    boundaries = {
        name: np.flatnonzero(np.isin(keys, plan_keys[own])) for name, own in with_aliases(plan.boundaries).items()
    }
    for name, surface in (("top", nodes[0]), ("bottom", nodes[-1])):
        boundaries[name] = np.flatnonzero(np.isin(facets, surface).all(axis=0))
    lost = [name for sets in (regions, boundaries) for name, own in sets.items() if not (own.size or is_alias(name))]
    return replace(
        plan,
        fem=fem,
        frame=frame,
        regions={name: own for name, own in regions.items() if own.size},
        boundaries={name: own for name, own in boundaries.items() if own.size},
        repairs=(*plan.repairs, *(f"Dropped {name!r}, since all layers pinch out there." for name in lost)),
        cell_arrays={name: values[parents] for name, values in plan.cell_arrays.items()},
        numberings=(),
        # Only a region's expression means the same with one more axis, and then only if x is still the first.
        selections={
            key: each
            for key, each in plan.selections.items()
            if each.among == "cells" and isinstance(each.predicate, str) and plan.frame.axes[0] == 0
        },
    )


def _boxes(plan: Mesh, nodes: Ints, points: Floats) -> tuple[CellKind, Ints, Ints] | None:
    """Return quadrilaterals or hexahedra, as `_simplices` does, if all are affine.

    On other hexahedra the Raviart-Thomas fluxes miss even a uniform flow. Trapezoids follow the same rule.
    """
    if (base := kind_of(plan.fem)) is TRIANGLE:
        return None
    kind = HEXAHEDRON if base is QUADRILATERAL else QUADRILATERAL
    across, is_upper = kind.reference_corners[:-1], kind.reference_corners[-1] == 1
    in_plan = plan.fem.t[(across[:, :, None] == base.reference_corners[:, None]).all(axis=0).argmax(axis=1)]
    cells = np.where(is_upper[:, None], nodes[:-1, in_plan], nodes[1:, in_plan]).swapaxes(0, 1)
    cells = cells.reshape(kind.corner_count, -1)
    return (kind, cells, np.arange(cells.shape[1])) if is_affine(kind, points[:, cells], plan.rounding) else None


def _simplices(plan: Mesh, nodes: Ints) -> tuple[CellKind, Ints, Ints]:
    """Return the kind, the cells (corners, n), and for each its sheet times the plan's count plus its cell in the plan.

    A prism is swept by lowering its corners one by one, in the order of their numbers, so that neighbours match.
    Each simplex then has one vertical edge, and is left out if that has no length.
    """
    bases = plan.fem.t.T[:, None]
    if kind_of(plan.fem) is QUADRILATERAL:
        bases = plan.fem.t.T[:, [[0, 1, 2], [0, 2, 3]]]
    bases = np.sort(bases, axis=-1)
    upper, lower = nodes[:-1, bases], nodes[1:, bases]  # (sheets, cells of the plan, halves, corners)
    steps = [np.concatenate([lower[..., : k + 1], upper[..., k:]], axis=-1) for k in range(plan.dim + 1)]
    sheets, parents, *_ = np.nonzero(is_kept := upper != lower)
    kind = TETRAHEDRON if plan.dim == 2 else TRIANGLE
    return kind, np.stack(steps, axis=-2)[is_kept].T, sheets * plan.cell_count + parents


def _keys(columns: Ints) -> Ints:
    """Return a key for each facet (corners, n) that stands on one or two vertices of the plan, and else -1."""
    first, last = columns.min(axis=0), columns.max(axis=0)
    return np.where(((columns == first) | (columns == last)).all(axis=0), edge_keys(first, last), -1)
