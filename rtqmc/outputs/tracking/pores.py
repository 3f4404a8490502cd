"""The pores that water moves through: the keys that give them, and the cells' volumes."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError, SampleError, warn
from rtqmc.fem.integration import Cells
from rtqmc.fields.data import RegionData, check_data, describe, entries, evaluate_by_region, inputs_of
from rtqmc.fields.inputs import InputValues, varying_by_region
from rtqmc.linalg.dense import cellwise
from rtqmc.mesh.frame import point_text
from rtqmc.problem import Problem
from rtqmc.qmc.rules import fixed_samples
from rtqmc.results.tables import listed
from rtqmc.schemes import Scheme
from rtqmc.solvers.batch import Batch

_TRIED_INPUTS = 256
_SMALLEST_SITE, _DEEPEST_SECTION = 10.0, 500.0  # in metres or feet
_RANGES = {
    "porosity": (0, 1, "a fraction, such as 0.25"),
    "thickness": (0, np.inf, "a length above 0"),
    "retardation": (1 - 1e-12, np.inf, "a factor of 1 or more, by which the solute is slower than the water"),
}


class _Unstated(float):
    """A default that can be told from the same number when it is given."""


NO_THICKNESS = _Unstated(1.0)


class Medium(NamedTuple):
    """The keys whose product divides the flux, to give a velocity."""

    porosity: RegionData
    thickness: RegionData
    retardation: RegionData | None

    def given(self) -> Iterator[tuple[str, RegionData]]:
        """Each key with its value."""
        return ((key, value) for key, value in self._asdict().items() if key != "retardation" or value is not None)

    def checked(self) -> dict[str, RegionData]:
        """The keys as an output keeps them."""
        return {
            key: value if isinstance(value, _Unstated) else check_data(key, value, by_name=True)
            for key, value in self.given()
        }

    def check(self, problem: Problem, subject: str, effect: str) -> None:
        """Refuse pores that cannot be. A warning says what `effect` a missing thickness has on the `subject`."""
        mesh = problem.mesh
        if mesh.dim == 3 and self.thickness != 1:
            raise InputError("thickness is for plan views, and this mesh is 3D. Leave it out.")
        is_unstated = isinstance(self.thickness, _Unstated)
        if problem.aquifer is not None and not is_unstated:
            raise InputError("the aquifer gives the thickness, and this output has one too. Leave the output's out.")
        cells, medians = np.arange(mesh.cell_count), problem.random.medians
        for key, data in self.given():
            least, most, remedy = _RANGES[key]
            inputs_of(data, key, medians)
            values = evaluate_by_region(key, data, mesh, cells, mesh.centres[:, :, None], medians)[:, 0]
            if (is_wrong := (values <= least) | (values > most)).any():
                place = point_text(mesh.centres[:, np.argmax(is_wrong)])
                raise InputError(f"{key} is {values[is_wrong][0]:g} at the point {place}. Give {remedy}.")
        if is_unstated and problem.aquifer is None and _looks_like_a_plan(problem):
            warn(
                f"{subject} has no thickness, so it takes 1, though this looks like a plan view. {effect} in "
                "proportion: give the aquifer's thickness, or for a vertical section thickness = 1."
            )

    def describe(self) -> dict[str, Any]:
        """The keys as a study file gives them, with digests of gridded data."""
        return {key: describe(value) for key, value in self.given()}

    def inputs_used(self) -> set[str]:
        """The random inputs that they name."""
        return {name for _, value in self.given() for name in inputs_of(value)}

    def in_words(self, dim: int, has_aquifer: bool = False) -> str:
        """For the report. In 3D there is no thickness."""
        parts = {
            key: f"a {key} {_size_in_words(value)}" for key, value in self.given() if key != "thickness" or dim < 3
        }
        parts |= {"thickness": "the aquifer's saturated thickness"} if has_aquifer else {}
        return listed(list(parts.values()))


def _size_in_words(value: RegionData) -> str:
    return f"of {value:g}" if isinstance(value, float) else f"of “{value}”" if isinstance(value, str) else "that varies"


def _looks_like_a_plan(problem: Problem) -> bool:
    """A section seldom has wells, recharge or leakage inside it, and is seldom very deep."""
    mesh = problem.mesh
    if mesh.dim == 3 or (mesh.dim == 2 and mesh.frame.axes != (0, 1)):
        return False
    has_inner_flows = bool(problem.wells or problem.leaks) or any(part != 0 for part in entries(problem.source))
    width = (mesh.bounds[1] - mesh.bounds[0]).min()
    return bool(width >= _SMALLEST_SITE if has_inner_flows else mesh.dim == 2 and width >= _DEEPEST_SECTION)


def require_conservative(scheme: Scheme, purpose: str) -> None:
    """Refuse a flux that does not balance."""
    if not scheme.is_conservative:
        raise InputError(
            f"the scheme {scheme.label!r} does not conserve mass, so particles would be lost in its flux. "
            f'Use a conservative one for {purpose}, such as "rt".'
        )


class Pores:
    """The cells' pore volumes: their measures, times the mean of each of the medium's keys."""

    def __init__(self, medium: Medium, problem: Problem, rule: Cells) -> None:
        mesh, means = problem.mesh, partial(cellwise, rule.averaging)
        cells, self._measures = np.arange(mesh.cell_count), mesh.cell_measures[:, None]
        x, medians = rule.points(), problem.random.medians
        self._factors = [
            varying_by_region(key, data, mesh, x, cells, medians).mapped(means) for key, data in medium.given()
        ]
        if not (porosity := self._factors[0]).is_constant:
            y = fixed_samples(_TRIED_INPUTS, problem.random.count, problem.random.source)
            if (most := max(porosity(problem.random.at(rows)).max() for rows in np.split(y, 16))) > 1:
                warn(f"the porosity reaches {most:.3g} in {_TRIED_INPUTS} samples. Use an input that keeps it below 1.")

    def in_samples(self, batch: Batch) -> Floats:
        """The same as a call gives, times the saturated thickness of any aquifer."""
        problem = batch.discretization.problem
        volumes = self(problem.random.at(batch.y))
        return volumes if problem.aquifer is None else volumes * batch.thickness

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
