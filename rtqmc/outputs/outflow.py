"""The discharge through a boundary or across an interior line."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.discrete.discretization import Discretization
from rtqmc.fem.integration import Sides
from rtqmc.mesh import Mesh
from rtqmc.model.batch import Batch
from rtqmc.outputs.output import Measure, Output, coordinates, require_dimension
from rtqmc.schemes import Scheme


@dataclass(frozen=True)
class Outflow(Output):
    """∫ q̂·n over a named boundary, with n outward.

    An interior line needs its positive side stated: by a `direction` vector that crosses it, or as the flow
    `leaving` a named region, which also serves for closed curves.
    """

    boundary: str
    direction: Sequence[float] | None = None
    leaving: str | None = None
    kind = "outflow"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.direction is not None:
            object.__setattr__(self, "direction", coordinates("direction", self.direction, 1, "[1, 0]"))
            if self.leaving is not None:
                raise InputError("both direction and leaving are given. Keep one.")

    def check(self, mesh: Mesh) -> None:
        """Refuse a boundary that the mesh lacks, or one whose positive side is not clear."""
        self._signed_facets(mesh)

    def bind(self, discretization: Discretization) -> Measure:
        """Find the facets and their signs."""
        return partial(_outflow, *self._signed_facets(discretization.mesh))

    def order(self, scheme: Scheme) -> int:
        """A conservative flux gives a discharge as accurately as the energy."""
        return scheme.flux_order * (2 if scheme.is_conservative else 1)

    def magnitude(self, batch: Batch) -> float:
        """All that crosses the domain's boundary."""
        return float(np.abs(batch.facet_flux[batch.discretization.mesh.fem.boundary_facets()]).sum(axis=0).mean())

    def _signed_facets(self, mesh: Mesh) -> tuple[Ints, Floats]:
        facets = mesh.boundary(self.boundary)
        if self.direction is not None:
            signs = self._along(mesh, facets, tuple(self.direction))
        elif self.leaving is not None:
            first, second = np.isin(mesh.fem.f2t[:, facets], mesh.region(self.leaving))
            if (first == second).any():
                raise InputError(
                    f"{self.boundary!r} does not run wholly along the edge of the region {self.leaving!r}. "
                    "Name a region on one side of it, or give a direction."
                )
            signs = np.where(first, 1.0, -1.0)
        elif (mesh.fem.f2t[1, facets] >= 0).any():
            raise InputError(
                f"{self.boundary!r} runs through the inside of the domain, where no side is the outer one. "
                'Add a direction, such as direction = [1, 0], or a region, as in leaving = "name".'
            )
        else:
            signs = np.ones(len(facets))
        return facets, signs

    def _along(self, mesh: Mesh, facets: Ints, direction: tuple[float, ...]) -> Floats:
        require_dimension("direction", direction, mesh)
        fem = mesh.fem
        cells = fem.f2t[0, facets]
        sides = Sides(mesh, 1, cells)
        first_point = np.argmax(sides.facets == facets[:, None], axis=1)
        normals = sides.normals[:, np.arange(len(cells)), first_point].T
        cosines = normals @ direction
        if not (np.abs(cosines) > 1e-6 * np.linalg.norm(direction)).all():
            raise InputError(
                f"the direction {list(direction)} does not cross all of {self.boundary!r}. "
                'Give one that does, or name the region on one side, as in leaving = "name".'
            )
        signs = np.sign(cosines)
        if _turns_back(fem, facets, signs[:, None] * normals):
            raise InputError(
                f"{self.boundary!r} turns back on itself as seen along {list(direction)}, so that names no one "
                'side of it. Name the region on one side, as in leaving = "name".'
            )
        return signs


def _turns_back(fem: Any, facets: Ints, normals: Floats) -> bool:
    """Whether two neighbouring facets have their normals on opposite sides of the line or surface."""
    corners, points = fem.facets[:, facets].T, fem.p.T
    if points.shape[1] == 1:
        return False
    # Consistently oriented neighbours run through their common end, or edge, in opposite senses.
    following = np.roll(corners, -1, axis=1)
    tangents = points[following] - points[corners]
    if points.shape[1] == 2:
        ridges = corners.reshape(-1, 1)
        senses = tangents[:, :, 0] * normals[:, None, 1] - tangents[:, :, 1] * normals[:, None, 0]
    else:
        ridges = np.sort(np.stack([corners, following], axis=2)).reshape(-1, 2)
        outward = points[corners] - points[corners].mean(axis=1, keepdims=True)
        senses = np.einsum("fki,fi->fk", np.cross(outward, tangents), normals) * np.sign(following - corners)
    ridge = np.unique(ridges, axis=0, return_inverse=True)[1].ravel()
    return bool((np.abs(np.bincount(ridge, np.sign(senses).ravel())) > 1).any())


def _outflow(facets: Ints, signs: Floats, batch: Batch) -> Floats:
    return signs @ batch.facet_flux[facets]
