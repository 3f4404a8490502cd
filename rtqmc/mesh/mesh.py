"""The checked, immutable mesh that everything else works on."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import skfem
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import spelled_as, whole_number
from rtqmc.base.errors import InputError, warn
from rtqmc.base.frozen import FrozenMapping
from rtqmc.mesh.cells import MEASURE_WORDS, ROUNDING, facet_measures, is_affine, kind_of, signed_measures
from rtqmc.mesh.convert import raw_from_arrays
from rtqmc.mesh.frame import Frame
from rtqmc.mesh.limits import MOST_REFINEMENTS, require_cell_count
from rtqmc.mesh.names import NamedSets, alias, named_set, read_only, with_aliases
from rtqmc.mesh.points import BoxTree, with_lookup
from rtqmc.mesh.refinement import Numbering, refine
from rtqmc.mesh.repair import repaired
from rtqmc.mesh.selection import Predicate, Selection, Selector
from rtqmc.mesh.topology import cell_parts, junction_count

LOCAL = "local"  # as a crs: plain lengths, in no coordinate system
REST = "rest"  # as a condition: whatever has no other name


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """A conforming mesh with named regions and boundaries; see `read_mesh`, `as_mesh` and `from_arrays`.

    `fem` is a first-order scikit-fem mesh with the coordinates x - `origin`, so that map coordinates
    cost no digits. Everything else takes and gives x itself, with shape (dim, ...). `regions` holds
    indices of cells, `boundaries` indices into `fem.facets`, and `repairs` says what was changed.
    `cell_arrays` holds the file's arrays with one number a cell, and `numberings` the meshes that it was refined from.

    `frame` says how its coordinates lie in those of its file. `selections` holds the conditions behind any names, by
    "regions" or "boundaries" and the name, so that a finer mesh can follow them more closely. `system` is the `crs`, or
    "local" if the coordinates were declared to be in none.

    >>> import rtqmc
    >>> mesh = rtqmc.box_mesh([[0, 0], [4, 2]], [4, 2]).with_regions({"clay": "y < 1"})
    >>> mesh.cell_count, len(mesh.refined().region("clay"))
    (16, 32)
    """

    fem: skfem.Mesh
    frame: Frame
    regions: Mapping[str, Ints]
    boundaries: Mapping[str, Ints]
    repairs: tuple[str, ...] = ()
    cell_arrays: Mapping[str, Floats] = field(default_factory=dict)
    numberings: tuple[Numbering, ...] = ()
    selections: Mapping[tuple[str, str], Selection] = field(default_factory=dict)
    system: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "regions", NamedSets(self.regions))
        object.__setattr__(self, "boundaries", NamedSets(self.boundaries))
        arrays = {name: read_only(np.array(values, dtype=float)) for name, values in self.cell_arrays.items()}
        object.__setattr__(self, "cell_arrays", FrozenMapping(arrays))

    def __reduce__(self) -> tuple[Any, ...]:
        bare = kind_of(self.fem).make_fem(self.fem.p, self.fem.t)  # without scikit-fem's caches
        # A function may not pickle, so its name then keeps the cells that it has.
        selections = {key: each for key, each in self.selections.items() if isinstance(each.predicate, str)}
        sets = self.regions, self.boundaries
        return Mesh, (bare, self.frame, *sets, self.repairs, self.cell_arrays, self.numberings, selections, self.system)

    def __repr__(self) -> str:
        names = f"regions={list(self.regions)}, boundaries={list(self.boundaries)}"
        if len(names) > 120:
            names = f"{len(self.regions)} regions, {len(self.boundaries)} boundaries"
        return f"Mesh({self.cell_count} {self.cell_type} cells, {names})"

    @classmethod
    def from_arrays(
        cls,
        vertices: ArrayLike,
        cells: ArrayLike,
        *,
        cell_type: str | None = None,
        regions: Mapping[str, ArrayLike] | None = None,
        boundaries: Mapping[str, ArrayLike] | None = None,
        merge: bool | None = None,
    ) -> Mesh:
        """Check and repair vertices (dim, n) and cells (corners, m), whose corners are in VTK's order.

        A region is a list of cells, and a boundary the vertices of its facets, (facet corners, k).
        `cell_type` is needed only for quadrilaterals with three coordinates. `merge` is that of `read_mesh`.
        """
        return cls(*repaired(raw_from_arrays(vertices, cells, cell_type, regions or {}, boundaries or {}), merge))

    @property
    def dim(self) -> int:
        return len(self.frame.axes)

    @property
    def has_elevation(self) -> bool:
        """Whether it is known to have a vertical axis, as a 3D mesh or a section in x and z has."""
        return 2 in self.frame.axes

    @property
    def crs(self) -> str | None:
        """The coordinate system, if there is one: a code such as "EPSG:25832", or else WKT."""
        return None if self.system == LOCAL else self.system

    @property
    def cell_type(self) -> str:
        """One of interval, triangle, quadrilateral, tetrahedron and hexahedron."""
        return kind_of(self.fem).name

    @property
    def cell_count(self) -> int:
        return int(self.fem.t.shape[1])

    @property
    def vertex_count(self) -> int:
        return int(self.fem.p.shape[1])

    @property
    def origin(self) -> Floats:
        """The lower corner of the bounding box, shape (dim,)."""
        return self.frame.origin

    @property
    def coordinate_names(self) -> Mapping[str, int]:
        """The axis of each coordinate that an expression may name."""
        return self.frame.coordinate_names

    @cached_property
    def vertices(self) -> Floats:
        """Shape (dim, vertices)."""
        return read_only(self.fem.p + self.origin[:, None])

    @cached_property
    def centres(self) -> Floats:
        """The mean of each cell's corners, shape (dim, cells)."""
        return read_only(self._corners.mean(axis=1) + self.origin[:, None])

    @cached_property
    def bounds(self) -> Floats:
        """The lower and upper corner of the bounding box, shape (2, dim)."""
        return read_only(np.array([self.origin, self.vertices.max(axis=1)]))

    @cached_property
    def rounding(self) -> float:
        """The distance within which rounding errors of the coordinates may move a point."""
        return ROUNDING * float(np.abs(self.bounds).max())

    @cached_property
    def cell_measures(self) -> Floats:
        """Shape (cells,)."""
        return read_only(np.abs(signed_measures(kind_of(self.fem), self._corners)))

    @cached_property
    def facet_measures(self) -> Floats:
        """Shape (facets,); ones in 1D."""
        return read_only(facet_measures(self.fem))

    @property
    def measure(self) -> float:
        return float(self.cell_measures.sum())

    @cached_property
    def parts(self) -> Ints:
        """The label, from 0, of each cell's facet-connected component."""
        return read_only(cell_parts(self.fem))

    @cached_property
    def is_affine(self) -> bool:
        """Whether all cells are simplices, parallelograms or parallelepipeds."""
        return is_affine(kind_of(self.fem), self._corners, self.rounding)

    @cached_property
    def search_tree(self) -> BoxTree:
        """The index behind `locate`, built on first use."""
        return BoxTree(self.fem)

    @cached_property
    def digest(self) -> str:
        """A SHA-256 of the coordinates, cells and names, whatever scikit-fem's numbering of facets."""
        regions, boundaries = sorted(self.regions), sorted(self.boundaries)
        facets = [np.sort(self.fem.facets[:, self.boundaries[name]], axis=0) for name in boundaries]
        whole = [self.fem.t, *(self.regions[name] for name in regions), *(f[:, np.lexsort(f)] for f in facets)]
        header = [self.cell_type, self.frame.axes, regions, boundaries, [array.shape for array in whole]]
        digest = hashlib.sha256(json.dumps(header).encode())
        for array in (np.array(self.frame.corner), self.fem.p):
            digest.update((array + 0.0).astype("<f8").tobytes())  # the sum turns -0.0 into 0.0
        for array in whole:
            digest.update(array.astype("<i8").tobytes())
        return digest.hexdigest()

    @property
    def _corners(self) -> Floats:
        return self.fem.p[:, self.fem.t]

    def region(self, name: str) -> Ints:
        """Return the sorted indices of a region's cells."""
        return named_set("region", name, self.regions, "boundary", self.boundaries)

    def boundary(self, name: str) -> Ints:
        """Return the sorted indices into `fem.facets` of a boundary, or of an interior line or surface."""
        return named_set("boundary", name, self.boundaries, "region", self.regions)

    def has_boundary(self, name: str) -> bool:
        """Return whether `boundary` knows the name."""
        return spelled_as(name, self.boundaries) is not None or alias(name) in with_aliases(self.boundaries)

    def with_crs(self, crs: str) -> Mesh:
        """Say which projected system the coordinates are in, or "local" for none. No vertex moves."""
        if crs == LOCAL:
            return replace(self, system=LOCAL)
        from rtqmc.mesh.gis.systems import projected, require_true_lengths

        crs = projected(crs)
        if self.frame.axes[:2] == (0, 1):
            require_true_lengths(crs, self.bounds[:, :2].ravel())
        return replace(self, system=crs)

    def with_regions(self, predicates: Mapping[str, Predicate]) -> Mesh:
        """Add or replace regions, each the cells whose centres satisfy a condition.

        A condition is an expression such as "y < 1000", or a function from points (dim, n) to n bools. One that the
        cells fit badly draws a warning, as it does for boundaries and lines. "rest" takes the cells of no other region.
        """
        if rest := _rest_among(predicates):
            named = self.with_regions({name: each for name, each in predicates.items() if name != rest})
            return _with_rest(named, "regions", rest, np.arange(self.cell_count))
        selector, corners = selector_of(self), self.vertices[:, self.fem.t]
        added = selector.select("region", predicates, self.centres, "cell's centre")
        for name, cells in added.items():
            is_chosen = np.isin(np.arange(self.cell_count), cells)
            label = f"region {name!r}"
            selector.warn_if_cut(label, predicates[name], corners, self.cell_measures, is_chosen, are_cells=True)
        return self._with_selected("cells", added, predicates)

    def with_boundaries(self, predicates: Mapping[str, Predicate], interior: bool = False) -> Mesh:
        """Add or replace boundaries by conditions on the midpoints of outer facets; `interior` offers every facet."""
        if rest := _rest_among(predicates):
            named = self.with_boundaries({name: each for name, each in predicates.items() if name != rest}, interior)
            return _with_rest(named, "boundaries", rest, _offered(self, "outer")[0])
        offered, midpoints = _offered(self, "all" if interior else "outer")
        among = "facet's midpoint" if interior else "outer facet's midpoint (a line inside goes under lines)"
        chosen = selector_of(self).select("boundary", predicates, midpoints, among)
        added = {name: offered[members] for name, members in chosen.items()}
        for name, facets in added.items():
            self._warn_if_misshapen(f"boundary {name!r}", predicates[name], facets, offered)
        return self._with_selected("all" if interior else "outer", added, predicates)

    def with_lines(self, predicates: Mapping[str, Predicate]) -> Mesh:
        """Add or replace interior lines, or in 3D surfaces, by conditions on the midpoints of interior facets."""
        (inner, midpoints), selector = _offered(self, "inner"), selector_of(self)
        corners = self.vertices[:, self.fem.facets[:, inner]]
        among = (
            "facet inside the mesh, and a line must run along the edges of the cells. Move it or change the cells; "
            "or give a slanting river as a narrow region with leakage"
        )
        added = {
            name: inner[members[selector.along(predicates[name], corners[:, :, members])]]
            for name, members in selector.select("line", predicates, midpoints, among).items()
        }
        for name, predicate in predicates.items():
            if not added[name].size:
                raise InputError(
                    f"line {name!r} matches no facet: it runs through the cells, not between them. "
                    "Move it onto the mesh's lines, or choose cells that fit it."
                )
            selector.require_between_cells(name, predicate, self.vertices, self.fem.t)
            self._warn_if_misshapen(f"line {name!r}", predicate, added[name], inner)
        return self._with_selected("inner", added, predicates)

    def _with_selected(self, among: str, added: Mapping[str, Ints], predicates: Mapping[str, Predicate]) -> Mesh:
        key, selections = "regions" if among == "cells" else "boundaries", dict(self.selections)
        (offered, points), selector = _offered(self, among), selector_of(self)
        for name, members in added.items():
            selections.pop((key, name), None)
            if selector.is_of_position(predicates[name], points, np.isin(offered, members)):
                selections[key, name] = Selection(predicates[name], among)
        sets: dict[str, Any] = {key: {**with_aliases(getattr(self, key)), **added}}
        return replace(self, selections=selections, **sets)

    def _warn_if_misshapen(self, label: str, predicate: Predicate, facets: Ints, offered: Ints) -> None:
        """Warn if the chosen facets do not have the shape that was asked for.

        A network of rivers has junctions too, so they count only against a condition that is a band.
        """
        selector, inner = selector_of(self), facets[self.fem.f2t[1, facets] >= 0]
        midpoints = self.vertices[:, self.fem.facets[:, inner]].mean(axis=1)
        centres = self.centres[:, self.fem.f2t[:, inner]]
        if (junctions := junction_count(self.fem, inner)) > 1 and selector.is_band(predicate, midpoints, centres):
            warn(
                f"{label} has loops and branches at {junctions:,} places, since its condition takes every facet in a "
                f"band. So its {MEASURE_WORDS[self.dim - 1]} of {self.facet_measures[facets].sum():,.5g} is too large. "
                "Use a mesh whose facets follow it, or give a winding river as a narrow region with leakage."
            )
        else:
            corners = self.vertices[:, self.fem.facets[:, offered]]
            is_chosen = np.isin(offered, facets)
            selector.warn_if_cut(label, predicate, corners, self.facet_measures[offered], is_chosen, are_cells=False)

    def refined(self, times: int = 1) -> Mesh:
        """Return the mesh after `times` uniform refinements, with all its names."""
        times = whole_number("refine", times, 0, MOST_REFINEMENTS)
        if times:
            self.require_room_to_refine(times, "Refine fewer times.")
        mesh = self
        for _ in range(times):
            mesh = refine(mesh).mesh
        return mesh

    def require_room_to_refine(self, times: int, mend: str) -> None:
        """Refuse refinements that would give too many cells for the limit or for this machine."""
        cells = self.cell_count * 2 ** (self.dim * times)
        require_cell_count(f"the mesh after {times} more refinement(s)", cells, self.dim, mend)

    def embed(self, points: Floats) -> Floats:
        """Return points (dim, n) in the file's own three coordinates, shape (n, 3)."""
        return self.frame.embed(points)

    def embed_vectors(self, vectors: Floats) -> Floats:
        """Return vectors (n, dim) along the file's own three axes, shape (n, 3)."""
        return self.frame.embed_vectors(vectors)

    def to_meshio(self) -> Any:
        """Return the cells as a `meshio.Mesh` in the file's coordinates, in VTK's order and positively oriented."""
        import meshio

        kind = kind_of(self.fem)
        cells = self.fem.t[list(kind.vtk_order)]
        cells = np.where(signed_measures(kind, self._corners) < 0, cells[list(kind.vtk_mirror)], cells)
        return meshio.Mesh(self.embed(self.vertices), [(kind.meshio_name, np.ascontiguousarray(cells.T))])

    def to_skfem(self) -> skfem.Mesh:
        """Return a scikit-fem mesh in the coordinates x, with the regions and boundaries."""
        regions, boundaries = (
            {name: members.astype(np.int32) for name, members in sets.items()} or None
            for sets in (self.regions, self.boundaries)
        )
        return with_lookup(type(self.fem)(self.vertices.copy(), self.fem.t.copy(), boundaries, regions), self)

    def summary(self) -> dict[str, Any]:
        """Return what the mesh holds, ready for JSON."""
        return {
            "format": 1,
            "dim": self.dim,
            "cell_type": self.cell_type,
            "cells": self.cell_count,
            "vertices": self.vertex_count,
            "measure": self.measure,
            "regions": {name: float(self.cell_measures[at].sum()) for name, at in self.regions.items()},
            "boundaries": {name: float(self.facet_measures[at].sum()) for name, at in self.boundaries.items()},
            "repairs": list(self.repairs),
        }


def _with_rest(mesh: Mesh, key: str, name: str, offered: Ints) -> Mesh:
    """Return the mesh with a name for those of the `offered` cells or facets that have no other."""
    for other, members in getattr(mesh, key).items():
        offered = offered if other == name else np.setdiff1d(offered, members)
    if not offered.size:
        raise InputError(f"{name!r} would be empty: the other {key} leave no rest. Remove it.")
    # The others must keep their shapes on finer meshes, or they would no longer fit the rest.
    selections = {place: each for place, each in mesh.selections.items() if place[0] != key}
    sets: dict[str, Any] = {key: {**with_aliases(getattr(mesh, key)), name: offered}}
    return replace(mesh, selections=selections, **sets)


def _rest_among(predicates: object) -> str | None:
    """Return the name that is given as "rest", if there is one."""
    entries = predicates.items() if isinstance(predicates, Mapping) else ()
    names = [name for name, each in entries if spelled_as(each, [REST])]
    if len(names) > 1:
        raise InputError(f'both {names[0]!r} and {names[1]!r} are "{REST}". Give one of them a shape or a condition.')
    return names[0] if names else None


def selector_of(mesh: Mesh) -> Selector:
    """Return the selector for a mesh.

    Files often hold only six or seven digits, but the tolerance must stay far below the thinnest cell.
    """
    thinnest = (mesh.cell_measures / mesh.facet_measures[mesh.fem.t2f].max(axis=0)).min()
    return Selector(mesh.coordinate_names, max(min(1e-6 * mesh.fem.p.max(), 1e-3 * thinnest), mesh.rounding))


def _offered(mesh: Mesh, among: str) -> tuple[Ints, Floats]:
    """Return the cells or facets that a `Selection` chooses among, and their centres."""
    if among == "cells":
        return np.arange(mesh.cell_count), mesh.centres
    facets = np.flatnonzero(((mesh.fem.f2t[1] >= 0) == (among == "inner")) | (among == "all"))
    return facets, mesh.fem.p[:, mesh.fem.facets[:, facets]].mean(axis=1) + mesh.origin[:, None]


def selected_anew(mesh: Mesh) -> Mesh:
    """Return a refined mesh with the conditions behind its names evaluated on its own cells and facets.

    That is the mesh itself if nothing changes. A name whose condition now matches nothing keeps what it inherited.
    """
    changed: dict[str, Any] = {}
    selector = selector_of(mesh)
    for (key, name), (predicate, among) in mesh.selections.items():
        offered, points = _offered(mesh, among)
        members = offered[selector.holds_anywhere(predicate, points)]
        if among == "inner":
            members = members[selector.along(predicate, mesh.vertices[:, mesh.fem.facets[:, members]])]
        if members.size and not np.array_equal(members, getattr(mesh, key).get(name, members)):
            changed.setdefault(key, dict(with_aliases(getattr(mesh, key))))[name] = members
    return replace(mesh, **changed) if changed else mesh


def submesh(mesh: Mesh, cells: Ints) -> Mesh:
    """Return these cells in the same coordinates, without any names."""
    corners = mesh.fem.t[:, cells]
    used, renumbered = np.unique(corners, return_inverse=True)
    points = mesh.fem.p[:, used]
    low = points.min(axis=1, keepdims=True)
    frame = Frame(mesh.frame.axes, tuple(mesh.frame.embed(low + mesh.origin[:, None])[0].tolist()))
    return Mesh(
        kind_of(mesh.fem).make_fem(points - low, renumbered.reshape(corners.shape)), frame, {}, {}, system=mesh.system
    )
