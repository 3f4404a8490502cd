"""A Darcy problem with a random coefficient. It knows no scheme."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError, located
from rtqmc.base.threads import one_thread
from rtqmc.fields.coefficient import Coefficient, Series
from rtqmc.fields.data import Data, RegionData, check_data, describe, evaluate_by_region, written
from rtqmc.fields.modes import ModeSet
from rtqmc.fields.table import CoefficientTable
from rtqmc.mesh import Mesh, as_mesh


@dataclass(frozen=True)
class Condition:
    """Boundary data on some facets. `label` names it in messages."""

    label: str
    is_dirichlet: bool
    facets: Ints
    data: Data


@dataclass(frozen=True, init=False, eq=False)
class Problem:
    """`a q + ∇u = 0` and `∇·q = source`, with the random resistivity a that `coefficient` gives.

    `mesh` is a `Mesh`, a scikit-fem mesh or a path. Data are numbers, expressions, or functions of x with
    shape (dim, n). `source` may be a table by region. `dirichlet` gives u on the whole boundary, or is a table
    by boundary name. `neumann` gives the outward flux density q·n by name. Facets named nowhere are no-flow.
    """

    mesh: Mesh
    coefficient: Coefficient
    source: RegionData
    dirichlet: RegionData
    neumann: Mapping[str, Data]
    conditions: tuple[Condition, ...] = field(repr=False)

    def __init__(
        self,
        mesh: Any,
        coefficient: Coefficient,
        *,
        source: RegionData = 0.0,
        dirichlet: RegionData = 0.0,
        neumann: Mapping[str, Data] | None = None,
    ) -> None:
        if not isinstance(coefficient, Coefficient):
            raise InputError(f"the coefficient is {coefficient!r}. Give Lognormal, Affine or CustomCoefficient.")
        if not isinstance(neumann, Mapping | None):
            raise InputError(f"neumann is {neumann!r}. Give a table from boundary names to flux densities.")
        vars(self).update(
            mesh=as_mesh(mesh),
            coefficient=coefficient,
            source=check_data("source", source, by_name=True),
            dirichlet=check_data("dirichlet", dirichlet, by_name=True),
            neumann=check_data("neumann", neumann or {}, by_name=True),
        )
        vars(self)["conditions"] = self._conditions()
        self._require_one_condition_a_facet()
        self._require_dirichlet_in_every_part()
        cells, corners = np.arange(self.mesh.cell_count), self.mesh.vertices[:, self.mesh.fem.t.T]
        if isinstance(self.source, Mapping):
            evaluate_by_region("source", dict.fromkeys(self.source, 0.0), self.mesh, cells, corners)
        if isinstance(coefficient, Series):  # checks the base before the modes take their time
            CoefficientTable(coefficient, None, self.mesh, cells, corners, coefficient.quantity)

    @cached_property
    def modes(self) -> ModeSet | None:
        """The coefficient's modes on this domain, if it has any."""
        with one_thread():
            return self.coefficient.modes.on(self.mesh) if isinstance(self.coefficient, Series) else None

    def tabulate(self, cells: Ints, x: Floats, wanted: str = "resistivity") -> CoefficientTable:
        """The "resistivity" or "conductivity" at the points x (dim, n, Q) of `cells`, as a function of y."""
        return CoefficientTable(self.coefficient, self.modes, self.mesh, cells, x, wanted)

    def on(self, mesh: Mesh) -> "Problem":
        """The same problem, with the very same modes, on another mesh of the domain."""
        data = {"source": self.source, "dirichlet": self.dirichlet, "neumann": self.neumann}
        problem = Problem(mesh, self.coefficient, **data)  # type: ignore[arg-type]
        vars(problem)["modes"] = self.modes
        return problem

    def describe(self) -> dict[str, Any]:
        """The problem in the words of a study file, with a digest of the mesh's contents."""
        return {
            "mesh": {"cells": self.mesh.cell_count, "digest": self.mesh.digest},
            "coefficient": self.coefficient.describe(),
            "problem": {key: describe(getattr(self, key)) for key in ("source", "dirichlet", "neumann")},
        }

    def _conditions(self) -> tuple[Condition, ...]:
        conditions = []
        for kind, table in (("dirichlet", self.dirichlet), ("neumann", self.neumann)):
            if not isinstance(table, Mapping):
                conditions.append(Condition(kind, True, self.mesh.fem.boundary_facets(), table))
                continue
            for name, data in table.items():
                with located(kind):
                    facets = self.mesh.boundary(name)
                if (self.mesh.fem.f2t[1, facets] >= 0).any():
                    raise InputError(
                        f"{kind}.{name}: {name!r} runs through the inside of the domain. "
                        "Conditions hold on the boundary only: mesh a river as a thin slot, and name its banks."
                    )
                conditions.append(Condition(f"{kind}.{name}", kind == "dirichlet", facets, data))
        return tuple(conditions)

    def _require_one_condition_a_facet(self) -> None:
        owners = np.full(self.mesh.fem.facets.shape[1], -1)
        for index, condition in enumerate(self.conditions):
            if (taken := owners[condition.facets].max(initial=-1)) >= 0:
                other = self.conditions[taken].label
                mend = (
                    "A bare dirichlet value, like the default 0, covers the whole boundary: "
                    "give it by boundary name instead."
                    if other == "dirichlet"
                    else "Keep one of them, or use boundaries that do not overlap."
                )
                raise InputError(f"{other} and {condition.label} put two conditions on one facet. {mend}")
            owners[condition.facets] = index

    def _require_dirichlet_in_every_part(self) -> None:
        anchored = np.zeros(self.mesh.parts.max() + 1, dtype=bool)
        for condition in self.conditions:
            anchored[self.mesh.parts[self.mesh.fem.f2t[0, condition.facets]]] |= condition.is_dirichlet
        if not anchored.all():
            inside = self.mesh.centres[:, np.argmin(anchored[self.mesh.parts])]
            part = "the domain" if len(anchored) == 1 else f"the part of the domain around {written(inside)}"
            raise InputError(
                f"{part} has no Dirichlet facet, so u is not determined there. "
                "Give dirichlet a value on a piece of its boundary."
            )
