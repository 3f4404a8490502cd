"""The ground from which water reaches some wells within given times."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import number_above, one_of
from rtqmc.base.errors import InputError, located, warn
from rtqmc.discrete.discretization import Discretization
from rtqmc.fields.data import RegionData
from rtqmc.mesh import Mesh, Refinement
from rtqmc.outputs.bound import BoundOutput, Quantity
from rtqmc.outputs.output import Measure, Output, names, quoted, require_steady
from rtqmc.outputs.tracking.pores import NO_THICKNESS, Medium, require_conservative
from rtqmc.outputs.tracking.zones import Capture, Zones
from rtqmc.problem import Problem
from rtqmc.qmc.intervals import probability_interval
from rtqmc.qmc.run import Outcome
from rtqmc.qmc.sampling import Tolerance
from rtqmc.results.tables import percent
from rtqmc.results.zone import ZoneEstimate
from rtqmc.schemes import Scheme
from rtqmc.solvers.batch import Batch

_MAP, _WEAK = "map:", "weak:"  # in front of an output's name, keys of its sums in checkpoints
_ROUNDING = 1e-11  # of an area
_NOTABLE_LOSS = 0.1  # of the water that reaches a well's cells


class BoundCaptureZone(BoundOutput):
    """The areas are summed as any vector is, and the maps beside them."""

    output: CaptureZone
    _is_mapped = True

    def quantities(self, batch: Batch, with_counts: bool) -> dict[str, Quantity]:
        """The areas, the maps, and the share of the water that the weakest of the wells lets pass."""
        areas = self.values(batch)  # often the same in most samples, which does not make them counts
        quantities = {self.key: Quantity(areas, areas)}
        if with_counts and self._is_mapped:
            capture = _capture(self._zones, batch)
            passed = np.max([np.where(each.share > 0, 1 - each.share, 0.0) for each in capture.intakes], axis=0)
            quantities[_MAP + self.name] = Quantity(capture.inside, is_by_cell=True, has_variance=False)
            quantities[_WEAK + self.name] = Quantity(passed)
        return quantities

    def fingerprints(self) -> dict[str, Floats]:
        """A function may stand behind the pores."""
        return {f"the pores of outputs.{self.name}": self._zones.pores(self.discretization.problem.random.medians)}

    def estimate(self, outcome: Outcome, tolerance: Tolerance | None) -> ZoneEstimate:
        """With a map for each time."""
        maps = np.asarray(outcome.statistics[_MAP + self.name].replicates)[:, _ranks(self.output.limits)]
        chances, low, high = probability_interval(maps, outcome.grain)
        if (passed := float(outcome.statistics[_WEAK + self.name].mean)) > _NOTABLE_LOSS:
            warn(
                f"a well of {self.name!r} takes on average only {percent(1 - passed)} of the water that reaches its "
                "cells, so the map is too wide and its chances are too low. Refine the mesh at the well."
            )
        areas = super().estimate(outcome, tolerance)
        variance = areas.variance * (areas.variance > (_ROUNDING * areas.mean) ** 2)
        return ZoneEstimate(
            **vars(replace(areas, variance=variance)),
            within=self.output.limits,
            map=chances,
            map_error=np.maximum(chances - low, high - chances),
        )

    def refining(self, coarse: BoundOutput, refinement: Refinement) -> BoundOutput:
        """Only its areas are compared between meshes."""
        self._is_mapped = False
        return self

    def _bind(self) -> Callable[[Batch], Floats]:
        self._zones = _zones(self.output, self.discretization)
        self.seconds = self._zones.seconds
        return partial(_areas, self.output, self._zones)


@dataclass(frozen=True)
class CaptureZone(Output):
    """The area from which water reaches some wells within each of some times, on a 2D mesh.

    A run gives a `ZoneEstimate`, which also maps the chance that a place lies inside.

    Args:
        wells: The name of a pumping well, or a list of them for their joint zone.
        within: A time, or a list of times. A single one allows `quantiles`, `above` and `below` for the area.
        porosity: A fraction: data as for a `Problem`, or a table of them by region.
        thickness: The same, for a plan view whose problem has no `aquifer`. It is 1 by default, with a warning where
            a plan is likely.
        retardation: The same, for the factor of 1 or more by which a solute is slower than the water.

    >>> import rtqmc
    >>> aquifer = rtqmc.Lognormal(quantity="conductivity", base=200.0)
    >>> mesh = rtqmc.box_mesh([[0, 0], [1000, 1000]], [20, 20])
    >>> problem = rtqmc.Problem(mesh, aquifer, dirichlet=0, wells={"W": {"at": [500, 500], "pumping": 400.0}})
    >>> zone = CaptureZone("W", [50, 365], porosity=0.2, thickness=20.0)
    >>> zone(rtqmc.discretize(problem).solve()).round().tolist()  # 100 m² a day
    [5000.0, 36500.0]
    """

    wells: str | Sequence[str]
    within: float | Sequence[float]
    porosity: RegionData
    thickness: RegionData = field(default=NO_THICKNESS, kw_only=True)
    retardation: RegionData | None = field(default=None, kw_only=True)
    kind = "capture-zone"
    bound_as = BoundCaptureZone
    can_jump_with_y, converges_evenly, has_chance_map = True, False, True

    def __post_init__(self) -> None:
        super().__post_init__()
        within: Any = self.within.tolist() if isinstance(self.within, np.ndarray) else self.within
        if isinstance(within, list | tuple):
            within = tuple(number_above("within", time) for time in within)
            if not within or len(set(within)) < len(within):
                raise InputError(f"within is {list(within)}. Give one or more different times, such as [50, 3650].")
        else:
            within = number_above("within", within)
        vars(self).update(self.medium.checked(), wells=names("wells", self.wells, "wells"), within=within)

    @property
    def limits(self) -> tuple[float, ...]:
        """Those of `within`."""
        return tuple(np.ravel(self.within).tolist())

    @property
    def medium(self) -> Medium:
        """The keys that set the velocity."""
        return Medium(self.porosity, self.thickness, self.retardation)

    def check_questions(self) -> None:
        """Refuse them for several areas."""
        if self.questions and len(self.limits) > 1:
            raise InputError("quantiles, above and below need one area. Make an output for each of the times within.")

    def check_problem(self, problem: Problem) -> None:
        """Refuse a changing flow, a mesh that is not 2D, a well that does not pump, and pores that cannot be."""
        require_steady(problem, "a capture zone")
        super().check_problem(problem)
        if problem.mesh.dim != 2:
            raise InputError(
                f"a capture zone needs a 2D mesh, and this one is {problem.mesh.dim}D. Use a plan view of the "
                "pumped aquifer, without layers, or a travel time that goes backward from the well."
            )
        if any(well.screen is not None for well in problem.wells.values()):
            raise InputError(
                "a capture zone cannot follow water through a screen. Use a backward travel time from the well."
            )
        if not problem.wells:
            raise InputError("a capture zone needs a pumping well, and the problem has none. Add one to its wells.")
        for name in self.wells:
            with located("wells"):
                pumping = problem.wells[one_of("well", name, problem.wells)].pumping
            if isinstance(pumping, float) and pumping <= 0:
                raise InputError(
                    f"the well {name!r} has pumping = {pumping:g}, so it captures nothing. Give a rate above 0."
                )
        self.medium.check(problem, "a capture zone", "The area shrinks")

    def check_scheme(self, scheme: Scheme) -> None:
        """Refuse a flux that does not balance."""
        require_conservative(scheme, "capture zones")

    def bind(self, discretization: Discretization) -> Measure:
        """The areas."""
        return partial(_areas, self, _zones(self, discretization))

    def convergence_order(self, scheme: Scheme) -> int:
        """Particles see only the facets' fluxes, whatever the scheme's degree."""
        return 1

    def describe(self) -> dict[str, Any]:
        """The output as a study file gives it, with digests of gridded data."""
        return super().describe() | self.medium.describe()

    def inputs_used(self) -> set[str]:
        """Those of the porosity, the thickness and the retardation."""
        return self.medium.inputs_used()

    def in_words(self) -> str:
        """For the report."""
        wells = " or ".join(map(quoted, self.wells))
        return f"the area from which water reaches {wells}"

    def assumptions_in_words(self, mesh: Mesh) -> str:
        """The area is in inverse proportion to each."""
        return self.medium.in_words(mesh.dim)

    def assumptions_with_aquifer(self, mesh: Mesh) -> str:
        """The thickness is then the aquifer's."""
        return self.medium.in_words(mesh.dim, has_aquifer=True)


def _zones(output: CaptureZone, discretization: Discretization) -> Zones:
    output.check_scheme(discretization.scheme)
    return Zones(discretization, output.wells, np.sort(output.limits), output.medium)


def _ranks(times: Sequence[float]) -> Any:
    return np.argsort(np.argsort(times))


def _capture(zones: Zones, batch: Batch) -> Capture:
    if zones not in batch.shared:
        batch.shared[zones] = Capture(zones, batch)
    return batch.shared[zones]


def _areas(output: CaptureZone, zones: Zones, batch: Batch) -> Floats:
    return _capture(zones, batch).areas[_ranks(output.limits)].reshape(*np.shape(output.within), -1)
