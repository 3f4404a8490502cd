"""What a travel time asks of the tracker, and whether a problem allows it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError, SampleError, located, warn
from rtqmc.fem.integration import Cells
from rtqmc.fields.data import RegionData, evaluate_by_region, inputs_of
from rtqmc.fields.inputs import InputValues, varying_by_region
from rtqmc.linalg.dense import cellwise
from rtqmc.mesh.frame import point_text
from rtqmc.mesh.points import cells_at
from rtqmc.problem import Problem
from rtqmc.problem.wells import Well
from rtqmc.qmc.rules import fixed_samples
from rtqmc.tracking.cells import TrackedCells
from rtqmc.tracking.flow import rim_of
from rtqmc.tracking.places import closed_facets, place_named, well_groups
from rtqmc.tracking.release import AtPoints, OnSides

_DEFAULT_PARTICLES, _TRIED_INPUTS = 100, 256
_NUDGE = 1e-6  # of a cell


@dataclass(frozen=True)
class Route:
    """See `TravelTime`."""

    start: str | tuple[float, ...]
    porosity: RegionData
    thickness: RegionData
    particles: int | None
    backward: bool
    to: tuple[str, ...]
    weak_sinks: str | None

    def check(self, problem: Problem) -> None:
        """Refuse what can be told without a solve."""
        mesh = problem.mesh
        for key, name in [("start", self.start)] * isinstance(self.start, str) + [("to", name) for name in self.to]:
            with located(key):
                _require_open(problem, str(name), key)
        if not isinstance(self.start, str) and self.well_at_start(problem) is None:
            self._cells_at_start(problem)
            if self.particles not in (None, 1):
                raise InputError("from one point all particles take one path. Leave particles out, or start at a name.")
        if mesh.dim == 3 and self.thickness != 1:
            raise InputError("thickness is for plan views, and this mesh is 3D. Leave it out.")
        cells, medians = np.arange(mesh.cell_count), problem.random.medians
        for key, most, mend in (("porosity", 1, "a fraction, such as 0.25"), ("thickness", np.inf, "a length above 0")):
            inputs_of(getattr(self, key), key, medians)
            values = evaluate_by_region(key, getattr(self, key), mesh, cells, mesh.centres[:, :, None], medians)[:, 0]
            if (is_wrong := (values <= 0) | (values > most)).any():
                place = point_text(mesh.centres[:, np.argmax(is_wrong)])
                raise InputError(f"{key} is {values[is_wrong][0]:g} at the point {place}. Give {mend}.")

    def well_at_start(self, problem: Problem) -> Well | None:
        """The well that `start` names, or whose very point it is: water leaves that in all directions."""
        if isinstance(self.start, str):
            place = place_named(problem, self.start)
            return problem.wells[place.name] if place.kind == "well" else None
        return next((well for well in problem.wells.values() if well.at == self.start), None)

    def release(self, problem: Problem, tracked: TrackedCells) -> AtPoints | OnSides:
        """Its particles."""
        count, closed = self.particles or _DEFAULT_PARTICLES, closed_facets(problem)
        if (well := self.well_at_start(problem)) is not None:
            (cells,) = (group.cells for group in well_groups(problem) if well.cells[0] in group.cells)
            rim = rim_of(tracked, cells, problem.facets_of("dirichlet", "robin"))
            return OnSides(tracked, rim, count, are_leaving=True)
        if not isinstance(self.start, str):
            return AtPoints(tracked, self._cells_at_start(problem)[:1], np.array([self.start]), closed)
        sides = tracked.sides_of[:, np.setdiff1d(problem.mesh.boundary(self.start), closed)].T
        return OnSides(tracked, sides[sides >= 0], count, are_leaving=False)

    def release_around(self, problem: Problem, tracked: TrackedCells) -> AtPoints:
        """For a start at a point: its own particle, and then others that are moved very slightly in all directions."""
        mesh, start, cells = problem.mesh, np.array(self.start), self._cells_at_start(problem)
        corners = mesh.vertices.T[mesh.fem.t[:, cells].T]
        targets = (corners + mesh.centres.T[cells, None]).reshape(-1, mesh.dim) / 2
        points = np.vstack([start, start + _NUDGE * (targets - start)])
        return AtPoints(
            tracked, np.append(cells[0], np.repeat(cells, corners.shape[1])), points, closed_facets(problem)
        )

    def _cells_at_start(self, problem: Problem) -> Ints:
        if len(self.start) != problem.mesh.dim:
            dim = problem.mesh.dim
            raise InputError(f"start has {len(self.start)} coordinates, and the mesh is {dim}D. Give {dim}.")
        with located("start"):
            return cells_at(problem.mesh, np.array(self.start), problem.facets_of("barriers"))


def _require_open(problem: Problem, name: str, key: str) -> None:
    kind = place_named(problem, name).kind
    if key == "start" and kind not in ("boundary", "well"):
        raise InputError(
            f"{name!r} is spread over cells, where particles can end but not start. Start at a point in it, or go "
            "backward from where its water ends."
        )
    if kind == "boundary" and np.isin(problem.mesh.boundary(name), closed_facets(problem)).all():
        raise InputError(f"no water crosses {name!r}. Name a boundary with a condition, a line or a well.")


class Pores:
    """The cells' pore volumes: their measures, times their mean porosity and their mean thickness."""

    def __init__(self, route: Route, problem: Problem, rule: Cells) -> None:
        mesh, shares = problem.mesh, (rule.weights / rule.weights.sum(axis=1, keepdims=True))[:, None]
        cells, self._measures = np.arange(mesh.cell_count), mesh.cell_measures[:, None]
        self._factors = [
            varying_by_region(key, getattr(route, key), mesh, rule.points(), cells, problem.random.medians).mapped(
                partial(cellwise, shares)
            )
            for key in ("porosity", "thickness")
        ]
        if not (porosity := self._factors[0]).is_constant:
            y = fixed_samples(_TRIED_INPUTS, problem.random.count, problem.random.source)
            if (most := max(porosity(problem.random.at(rows)).max() for rows in np.split(y, 16))) > 1:
                warn(f"the porosity reaches {most:.3g} in {_TRIED_INPUTS} samples. Use an input that keeps it below 1.")

    def __call__(self, inputs: InputValues) -> Floats:
        """Shape (cells, B), or (cells, 1) if they are not random."""
        volumes = self._measures
        for factor in self._factors:
            values = factor(inputs)[:, 0]
            if values.min() <= 0:
                raise SampleError(
                    f"{factor.label} is {values.min():g} in a cell. Keep it above 0: use a lognormal input.",
                    int(np.argmin(values.min(axis=0))),
                )
            volumes = volumes * values
        return volumes
