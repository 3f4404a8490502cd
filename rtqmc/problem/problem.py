"""A Darcy problem with a random coefficient and random inputs."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.base.checks import checked_table, spelled_as
from rtqmc.base.errors import InputError, located, warn
from rtqmc.base.frozen import FrozenMapping
from rtqmc.base.threads import one_thread
from rtqmc.fields.anisotropy import data_in, principal_axes
from rtqmc.fields.coefficient import Coefficient, CustomCoefficient, Series
from rtqmc.fields.data import (
    Data,
    RegionData,
    by_region,
    check_data,
    describe,
    inputs_of,
    on_calendar,
    schedules_in,
    tied_to,
)
from rtqmc.fields.inputs import InputValues, RandomInputs, varying, varying_on_facets
from rtqmc.fields.modes import ModeSet
from rtqmc.fields.pieces import FieldPiece, pieces_of, require_separate_regions
from rtqmc.fields.raster import require_one_system
from rtqmc.fields.schedule import Schedule, Signal
from rtqmc.fields.table import AveragedTable, CoefficientTable, noise_places
from rtqmc.fields.tensors import CustomTensor, FixedTensor, RandomAnisotropy, RandomTensor
from rtqmc.mesh import Mesh, as_mesh
from rtqmc.mesh.frame import point_text
from rtqmc.mesh.topology import cell_parts
from rtqmc.problem.aquifer import Aquifer, check_aquifer, check_elevations, typical_thickness, warn_if_not_full
from rtqmc.problem.conditions import CONDITION_TYPES, Condition, conditions_of
from rtqmc.problem.misplaced import refuse_misplaced
from rtqmc.problem.schedule_checks import check_schedules
from rtqmc.problem.timing import STORAGE_KEYS, Timing, check_storage, check_timing
from rtqmc.problem.wells import Well, check_wells
from rtqmc.results.cross_validation import CrossValidation

_ALWAYS_DESCRIBED = ("source", "dirichlet", "neumann")  # even when they are empty, as checkpoints expect
MOST_OBSERVED = 2_000
DEFAULT_HEAD = (
    "no condition is named, so the head is 0 on the whole boundary, and water crosses every side. Say dirichlet = 0 if "
    "you mean that. Once any condition with a head names a place, no water crosses the sides that are left out."
)
_CLOSED_BASIN = " For a closed basin, say dirichlet = {}."


def names_a_head(tables: Mapping[str, Any]) -> bool:
    """Whether these keys of `[problem]` replace the default head."""
    return "dirichlet" in tables or any(
        tables.get(key) for key, each in CONDITION_TYPES.items() if each.is_head_dependent
    )


@runtime_checkable
class Observed(Protocol):
    """An `Observation`, as this layer knows it."""

    values: Floats
    errors: Floats

    @property
    def output(self) -> Any:
        """The linear output that was measured."""

    @property
    def entries(self) -> Ints:
        """The place of each value among the output's numbers."""

    def times_in(self, problem: Problem) -> Floats | None:
        """When each value was measured."""

    @property
    def points(self) -> Floats | None:
        """Where each value was measured, if at a point."""

    def labels(self, name: str) -> tuple[str, ...]:
        """A label for each value."""

    def check_problem(self, problem: Problem) -> None:
        """Refuse a problem that it does not fit."""

    def describe(self) -> dict[str, Any]:
        """What a checkpoint must match."""


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """`a q + ∇u = 0` and `∇·q = source`, with the random resistivity a that `coefficient` gives.

    *Data* below are numbers, expressions, functions of x with shape (dim, n), a `Raster`, or `CellValues`.
    Once `dirichlet` is a table, facets that are named nowhere are no-flow. With `time`, the source, heads, levels,
    given fluxes and rates may each be a `Schedule`.

    Args:
        mesh: A `Mesh`, a scikit-fem mesh or a path.
        coefficient: `Lognormal`, `Affine` or `CustomCoefficient`.
        source: Data, or a table of data by region.
        dirichlet: The head u on the whole boundary, or a table by boundary or interior line. If it is not given, u = 0
            on the whole boundary, unless there is `robin`, `leakage`, `drains` or `evaporation`.
        neumann: The outward flux density q·n, by boundary.
        robin: `{"conductance": c, "head": h}` by boundary or line. Water leaves at c (u − h) per unit of its measure.
            With a `"bottom"`, u counts as no lower than that, so a river loses no more once the head is below its bed.
        leakage: The same per unit of the cells' measure: one entry for the whole mesh, or a table by region.
        drains: `{"conductance": c, "level": h}` by boundary, line or region. They take c (u − h), if u is above h.
        evaporation: `{"rate": e, "surface": h, "depth": d}`, for the whole mesh or by name as `drains` are. It takes
            all of e where u ≥ h, none where u ≤ h − d, and a share in between.
        aquifer: `{"top": data, "bottom": data}` for a plan view, whose coefficient is then a conductivity. With
            `"water_table": True` the thickness is min(u, top) − bottom, and the top may be left out.
        barriers: A conductance by interior line. The flux across it is that times the jump of u, so 0 is a tight wall.
        wells: `{"at": point, "pumping": rate}` by name, or with `"region"` in place of `"at"`. A negative rate injects.
            Or `{"file": path, "name": column, "pumping": column}`, for a table or the points of a GIS file.
            In 2D a well at a point may have a `"radius"`, for the level in the well itself. In 3D or on a section,
            `"screen": [bottom, top]` gives a well one head between those elevations, and its `"at"` has no elevation.
        time: `{"times": [...], "initial": "steady" or data}`, for flow that changes from time 0 on. Outputs are then
            series over those times. A `"tolerance"` bounds the relative error from time; it is 1e-3 by default.
            With `"start"`, the date of time 0, and the model's `"unit"` of time, all times may be dates.
        storage: Data: the water that a unit of the mesh's measure releases as the head falls by one. In a plan that
            is the storativity, and no aquifer's thickness multiplies it.
        specific_yield: The same below the top of an aquifer with a water table.
        random: Independent inputs by name, for use in expressions, such as `{"distribution": "normal", "mean": 50,
            "std": 0.4}`; or "lognormal" with "median" and "sigma", "uniform" or "loguniform" with "low" and "high",
            or "triangular" with "low", "mode" and "high".
        observations: An `Observation` by name. Estimates are then those of the posterior; `prior` leaves them out.
        output_inputs: The random inputs that outputs use, as a porosity may. One that nothing uses draws a warning.
        others: Any other table of conditions that `[problem]` takes in a study file.

    >>> import rtqmc
    >>> mesh = rtqmc.box_mesh([[0, 0], [400, 200]], [20, 10]).with_lines({"river": "x == 200"})
    >>> problem = Problem(
    ...     mesh,
    ...     rtqmc.Lognormal(quantity="conductivity", base=500.0),
    ...     source="rain",
    ...     robin={"river": {"conductance": 2.0, "head": 50.0}},
    ...     wells={"north": {"at": [310, 150], "pumping": 30.0}},
    ...     random={"rain": {"distribution": "uniform", "low": 0.0, "high": 1e-3}},
    ... )
    >>> round(rtqmc.Outflow("river")(rtqmc.discretize(problem).solve()), 9)  # 40 of rain, less 30 pumped
    10.0
    """

    mesh: Mesh
    coefficient: Coefficient
    source: RegionData
    dirichlet: RegionData
    neumann: Mapping[str, Data]
    robin: Mapping[str, Mapping[str, Data]]
    leakage: Mapping[str, Any]
    barriers: Mapping[str, Data]
    drains: Mapping[str, Any]
    evaporation: Mapping[str, Any]
    aquifer: Aquifer | None
    time: Timing | None
    storage: RegionData | None
    specific_yield: RegionData | None
    wells: Mapping[str, Well]
    random: RandomInputs
    observations: Mapping[str, Observed]
    conditions: tuple[Condition, ...] = field(repr=False)  # on facets
    leaks: tuple[Condition, ...] = field(repr=False)  # on cells

    def __init__(
        self,
        mesh: Any,
        coefficient: Any,
        *,
        source: Any = 0.0,
        dirichlet: Any = None,
        neumann: Any = None,
        robin: Any = None,
        leakage: Any = None,
        barriers: Any = None,
        drains: Any = None,
        evaporation: Any = None,
        aquifer: Any = None,
        wells: Any = None,
        time: Any = None,
        storage: Any = None,
        specific_yield: Any = None,
        random: Any = None,
        observations: Any = None,
        output_inputs: Collection[str] = (),
        **others: Any,
    ) -> None:
        if not isinstance(coefficient, Coefficient):
            raise InputError(f"the coefficient is {coefficient!r}. Give Lognormal, Affine or CustomCoefficient.")
        mesh = as_mesh(mesh)
        refuse_misplaced(others, "problem")
        named = {"dirichlet": dirichlet, "neumann": neumann, "robin": robin, "leakage": leakage, "barriers": barriers}
        named |= {"drains": drains, "evaporation": evaporation}
        given = {
            key: value for key, value in checked_table(named | others, CONDITION_TYPES).items() if value is not None
        }
        vars(self)["time"] = check_timing(time, mesh)
        if not names_a_head(given):
            given["dirichlet"] = 0.0
            if wells or not self.has_steady_state:
                warn(DEFAULT_HEAD + _CLOSED_BASIN * (not self.has_steady_state))
        calendar = None if self.time is None else self.time.calendar
        source = tied_to(mesh, "source", check_data("source", source, by_name=True, in_time=True))
        source = on_calendar(calendar, "source", source)
        tables = {key: each.check(key, given.get(key, {}), mesh) for key, each in CONDITION_TYPES.items()}
        tables = {key: on_calendar(calendar, key, table) for key, table in tables.items()}
        vars(self).update(tables, mesh=mesh, coefficient=coefficient.on(mesh), source=source)
        vars(self)["random"] = RandomInputs({} if random is None else random, coefficient.distribution)
        vars(self)["conditions"], vars(self)["leaks"] = conditions_of(tables, mesh)
        vars(self)["wells"] = check_wells(wells, mesh, self.facets_of("barriers"), calendar)
        vars(self)["aquifer"] = check_aquifer(aquifer, mesh)
        stores = {"storage": storage, "specific_yield": specific_yield}
        vars(self).update(check_storage(stores, mesh, self.time, self.aquifer))
        require_one_system(mesh, self.coefficient, self.data, self.aquifer and self.aquifer.data, self.time)
        vars(self)["observations"] = self._checked_observations({} if observations is None else observations)
        self._check_inputs(output_inputs)
        if self.time is not None:
            check_schedules(self, self.time, self._schedules)
        self._require_a_head_in_every_part()
        self._check_on_cells()
        self._check_wells_in_tensor()
        if self.aquifer is not None and self.aquifer.water_table:
            vars(self)["aquifer"] = replace(self.aquifer, typical=typical_thickness(self, self.aquifer))
            check_elevations(self, self.aquifer)
        elif self.aquifer is not None and "water_table" not in aquifer:
            warn_if_not_full(self, self.aquifer)

    def __repr__(self) -> str:
        tables = self.data | {"wells": self.wells, "observations": self.observations}
        given = [key for key, value in tables.items() if not isinstance(value, Mapping) or value]
        return f"<Problem on {self.mesh.cell_count:,} cells with {self.dimension} parameters: {', '.join(given)}>"

    @property
    def data(self) -> dict[str, Any]:
        """The source, the tables of conditions and any storage, by their keys."""
        data = {key: getattr(self, key) for key in ("source", *CONDITION_TYPES, *STORAGE_KEYS)}
        return {key: value for key, value in data.items() if value is not None}

    @property
    def has_steady_state(self) -> bool:
        """Whether the flow is steady, or starts so."""
        return self.time is None or self.time.initial is None

    @cached_property
    def signals(self) -> tuple[Signal, ...]:
        """The different ways in which its data change in time."""
        return tuple(dict.fromkeys(term.signal for schedule in self._schedules.values() for term in schedule.terms()))

    @cached_property
    def change_times(self) -> Floats:
        """The start, and each time at which some data change."""
        return np.unique(np.concatenate([[0.0], *(signal.times for signal in self.signals)]))

    @property
    def has_water_table(self) -> bool:
        """Whether the saturated thickness follows the head."""
        return self.aquifer is not None and self.aquifer.water_table

    @property
    def is_linear(self) -> bool:
        """Whether nothing depends on the head, so that one solve is enough and solutions add up."""
        return not self.has_water_table and all(each.is_linear for each in self.with_heads)

    @property
    def with_heads(self) -> list[Condition]:
        """The conditions that tie the head to a given one."""
        return self.of_kind("dirichlet", "robin", "leakage")

    @property
    def dimension(self) -> int:
        """The number of parameters y: one for each random input, and then the coefficient's."""
        return self.random.count + self.coefficient.dimension

    @property
    def full_dimension(self) -> int:
        """The length of a long y, which also lists the noise that the seeds of untruncated fields stand for."""
        return self.dimension + sum(field.noise_count for _, field, _ in noise_places(self.pieces))

    def expand(self, y: Floats) -> Floats:
        """The long form of y (B, s)."""
        if y.shape[1] == self.full_dimension:
            return y
        long, first = np.empty((len(y), self.full_dimension)), self.random.count
        long[:, : self.dimension] = y
        for piece, untruncated, noise in noise_places(self.pieces):
            untruncated.write_noise(y[:, first:][:, piece.parameters], long[:, first:][:, noise])
        return long

    @property
    def has_posterior(self) -> bool:
        """Whether data change the parameters' distribution: observations, or boreholes where the base is random."""
        return bool(self.observations) or any(piece.random_base for piece in self.pieces)

    @property
    def prior(self) -> Problem:
        """The same problem, with the very same modes, without its observations."""
        if not self.observations:
            return self
        problem = copy.copy(self)
        vars(problem).update(observations=FrozenMapping({}), pieces=self.pieces)
        return problem

    @cached_property
    def pieces(self) -> tuple[FieldPiece, ...]:
        """The coefficient's independent fields on this domain."""
        with one_thread():
            series = self.coefficient
            return pieces_of(series, self.mesh, self.random.medians) if isinstance(series, Series) else ()

    @property
    def modes(self) -> ModeSet | None:
        """The coefficient's modes on this domain, if it is one finite series."""
        if len(self.pieces) != 1 or self.pieces[0].region is not None:
            return None
        return modes if isinstance(modes := self.pieces[0].field, ModeSet) else None

    @property
    def has_whole_field(self) -> bool:
        """Whether the coefficient has a covariance with no count."""
        return isinstance(self.coefficient, Series) and self.coefficient.has_whole_field

    def require_finite_series(self, user: str, mend: str = "") -> None:
        """Refuse an untruncated field, which that `user` cannot take."""
        if self.has_whole_field:
            raise InputError(
                f"{user} needs a finite series, and this is an untruncated field. Give the modes a count{mend}."
            )

    @property
    def cross_validation(self) -> tuple[CrossValidation, ...]:
        """The leave-one-out check of the measurements, for each field that has any."""
        return tuple(piece.cross_validation for piece in self.pieces if piece.cross_validation)

    def tabulate(
        self, cells: Ints, x: Floats, wanted: str = "resistivity", averaged_over: tuple[Floats, Floats] | None = None
    ) -> CoefficientTable:
        """The scalar "resistivity" or "conductivity" at the points x (dim, n, Q) of `cells`, as a function of y.

        It includes the thickness of any aquifer. Its random factor may be `averaged_over` the points and weights of
        a quadrature rule on those cells.
        """
        arguments = self.coefficient, self.pieces, self.random, self.mesh, cells, x, wanted
        table = CoefficientTable(*arguments) if averaged_over is None else AveragedTable(*arguments, averaged_over)
        table.thickness = None if self.aquifer is None else self.aquifer.thickness(self, cells, x)
        return table

    @property
    def has_tensor(self) -> bool:
        """Whether the conductivity may depend on the direction."""
        return self.coefficient.tensor or self.coefficient.anisotropy is not None

    @property
    def has_random_tensor(self) -> bool:
        """Whether the way in which it does so differs from sample to sample."""
        return self.coefficient.tensor or any(inputs_of(data) for _, data in data_in(self.coefficient.anisotropy))

    def require_fixed_tensor(self, user: str, remedy: str) -> None:
        """Refuse a random tensor, which that `user` cannot take."""
        if self.has_random_tensor:
            cause = "the coefficient has tensor=True" if self.coefficient.tensor else "this one uses a random input"
            raise InputError(f"{user} needs the same anisotropy in every sample, and {cause}. {remedy}")

    def median_axes(self, cells: Ints, x: Floats) -> tuple[Floats, Floats] | None:
        """The `principal_axes` of any anisotropy at the points x (dim, n, Q) of `cells`, at the inputs' medians."""
        given = self.coefficient.anisotropy
        return None if given is None else principal_axes(given, self.mesh, cells, x, self.random.medians)

    def tensor_at(self, cells: Ints, x: Floats, wanted: str) -> FixedTensor | RandomTensor:
        """The tensor that multiplies the scalar which `tabulate` gives."""
        coefficient = self.coefficient
        if isinstance(coefficient, CustomCoefficient) and coefficient.tensor:
            return CustomTensor(coefficient, self.random, x, wanted)
        if coefficient.anisotropy is not None and self.has_random_tensor:
            return RandomAnisotropy(coefficient.anisotropy, self.random, self.mesh, cells, x, wanted)
        return FixedTensor(self.median_axes(cells, x), wanted)

    def of_kind(self, *kinds: str) -> list[Condition]:
        """The conditions of these kinds."""
        return [condition for condition in (*self.conditions, *self.leaks) if condition.kind in kinds]

    def facets_of(self, *kinds: str) -> Ints:
        """The facets that have a condition of one of these kinds."""
        return np.concatenate([np.zeros(0, dtype=int), *(condition.facets for condition in self.of_kind(*kinds))])

    def middles(self, condition: Condition) -> Floats:
        """Those of a condition's facets or cells, shape (dim, n)."""
        if condition.kind == "leakage":
            return self.mesh.centres[:, condition.members]
        return self.mesh.vertices[:, self.mesh.fem.facets[:, condition.facets]].mean(axis=1)

    def cells_beside(self, condition: Condition) -> Ints:
        """The cells on both sides of each of its members, shape (2, n). Where there is only one, that stands twice."""
        if condition.kind == "leakage":
            return np.array([condition.members] * 2)
        cells = self.mesh.fem.f2t[:, condition.facets]
        return np.where(cells < 0, cells[0], cells)

    def at_middles(self, condition: Condition, part: str, data: Data) -> Floats:
        """The data of that `part` of a condition at its `middles`, with the inputs at their medians."""
        on, medians = varying if condition.kind == "leakage" else varying_on_facets, self.random.medians
        return on(condition.key(part), data, self.mesh, self.middles(condition), condition.members, medians)(medians)[
            :, 0
        ]

    def median_conductance(self, condition: Condition) -> Floats:
        """At the condition's `middles`."""
        return self.at_middles(condition, "conductance", condition.conductance)

    def on_facets(self, condition: Condition, data: Data, inputs: InputValues) -> Floats:
        """Some of a condition's data at a few points inside each of its facets, shape (facets, points, B)."""
        corners = self.mesh.vertices[:, self.mesh.fem.facets[:, condition.facets]]
        midpoints, medians = corners.mean(axis=1), self.random.medians
        points = [*(0.87 * corners + 0.13 * midpoints[:, None]).swapaxes(0, 1), midpoints]
        values = [
            varying_on_facets(condition.label, data, self.mesh, x, condition.facets, medians)(inputs) for x in points
        ]
        samples = max(map(len, inputs.values()), default=1)
        return np.stack([np.broadcast_to(part, (len(part), samples)) for part in values], axis=1)

    def is_constant_on_facets(self, condition: Condition, data: Data, inputs: InputValues) -> bool:
        """Whether those values are the same along each facet."""
        values = self.on_facets(condition, data, inputs)
        return bool(np.ptp(values, axis=1).max() <= 1e-9 * np.abs(values).max())

    @cached_property
    def parts(self) -> Ints:
        """A label for each cell, equal for those that water can pass between. Tight barriers separate parts."""
        tight = [
            barrier.facets[self.median_conductance(barrier) == 0]
            for barrier in self.of_kind("barriers")
            if not inputs_of(barrier.conductance)
        ]
        return cell_parts(self.mesh.fem, np.concatenate(tight)) if tight else self.mesh.parts

    def on(self, mesh: Mesh) -> Problem:
        """The same problem, with the very same modes, on another mesh of the domain."""
        wells = {name: well.table for name, well in self.wells.items()}
        problem = Problem(
            mesh,
            self.coefficient,
            **self.data,
            wells=wells,
            time=self.time and self.time.table,
            random=self.random.describe(),
            aquifer=self.aquifer and self.aquifer.data | {"water_table": self.aquifer.water_table},
            observations=self.observations,
            output_inputs=self.random.by_name,
        )
        vars(problem)["pieces"] = self.pieces
        if problem.aquifer is not None and self.aquifer is not None:
            vars(problem)["aquifer"] = replace(problem.aquifer, typical=self.aquifer.typical)
        return problem

    def describe(self) -> dict[str, Any]:
        """The problem in the words of a study file, with digests of the mesh's contents and of gridded data."""
        data = {key: describe(value) for key, value in self.data.items() if key in _ALWAYS_DESCRIBED or value}
        if self.wells:
            data["wells"] = {name: well.describe() for name, well in self.wells.items()}
        # The order of the inputs decides which parameter each one takes.
        inputs = [{"name": name} | keys for name, keys in self.random.describe().items()]
        observations = {name: observation.describe() for name, observation in self.observations.items()}
        aquifer = self.aquifer and describe(self.aquifer.data) | {"water_table": self.aquifer.water_table}
        optional = {"aquifer": aquifer, "time": self.time and self.time.describe(), "random": inputs}
        optional["observations"] = observations
        return {
            "mesh": {"cells": self.mesh.cell_count, "digest": self.mesh.digest},
            "coefficient": self.coefficient.describe(),
            "problem": data,
        } | {key: value for key, value in optional.items() if value}

    def _all_data(self) -> Iterator[tuple[str, Any]]:
        """All data that may use the random inputs, with their keys."""
        yield from (("source", self.source), ("base", getattr(self.coefficient, "base", 0.0)))
        yield from data_in(self.coefficient.anisotropy)
        for condition in (*self.conditions, *self.leaks):
            yield from ((condition.key("head"), condition.data), (condition.key("conductance"), condition.conductance))
            yield from ((condition.key("bottom"), condition.bottom), (condition.key("depth"), condition.depth))
        yield from (("aquifer", self.aquifer and self.aquifer.data), ("time.initial", self.time and self.time.initial))
        yield from ((key, getattr(self, key)) for key in STORAGE_KEYS)
        yield from ((f"wells.{name}.pumping", well.pumping) for name, well in self.wells.items())

    @property
    def _schedules(self) -> dict[str, Schedule]:
        return dict(found for what, data in self._all_data() for found in schedules_in(what, data))

    def _checked_observations(self, observations: object) -> Mapping[str, Observed]:
        if not isinstance(observations, Mapping) or not all(isinstance(name, str) and name for name in observations):
            raise InputError(f'observations is {observations!r}. Give them by name, as {{"heads": Observation(...)}}.')
        for name, observation in observations.items():
            if not isinstance(observation, Observed):
                raise InputError(f"observations.{name} is {observation!r}. Give Observation(output, value, error).")
        if (count := sum(len(observation.values) for observation in observations.values())) > MOST_OBSERVED:
            raise InputError(
                f"there are {count:,} observed values. Give at most {MOST_OBSERVED:,}, as by averaging each well's."
            )
        for name, observation in observations.items():
            with located(f"observations.{name}"):
                observation.check_problem(self)
        return FrozenMapping(observations)

    def _check_inputs(self, output_inputs: Collection[str]) -> None:
        output_inputs = set(output_inputs).union(*(each.output.inputs_used() for each in self.observations.values()))
        used = set().union(*(inputs_of(data, what, self.random.medians) for what, data in self._all_data()))
        names = zip(self.random.by_name, self.random.medians, strict=True)
        if unused := [
            repr(name) for name, spelling in names if spelling not in used and not spelled_as(name, output_inputs)
        ]:
            warn(f"no expression uses the random input {' or '.join(unused)}. Use it by name, or remove it.")

    @cached_property
    def anchored_parts(self) -> Bools:
        """Whether a condition sets the head in each of the `parts`."""
        anchored = np.zeros(self.parts.max() + 1, dtype=bool)
        for condition in self.with_heads:
            cells = self.cells_beside(condition)[0]
            anchored[
                self.parts[cells if condition.is_dirichlet else cells[self.median_conductance(condition) != 0]]
            ] = True
        return anchored

    def _require_a_head_in_every_part(self) -> None:
        if self.has_steady_state and not (anchored := self.anchored_parts).all():
            inside = self.mesh.centres[:, np.argmin(anchored[self.parts])]
            part = "the domain" if len(anchored) == 1 else f"the part of the domain around {point_text(inside)}"
            raise InputError(
                f"{part} has no Dirichlet facet, so u is not determined there. Give dirichlet a value on a piece "
                "of its boundary, or give it a robin condition or leakage with a conductance above 0."
                + " A closed basin has no steady state to start from, so give its initial head."
                * bool(self.time)
            )

    def _check_on_cells(self) -> None:
        """What can be refused before the modes take their time."""
        cells, corners = np.arange(self.mesh.cell_count), self.mesh.vertices[:, self.mesh.fem.t.T]
        if isinstance(self.source, Mapping):
            list(by_region("source", dict.fromkeys(self.source, 0.0), self.mesh, cells))
        if isinstance(self.coefficient, Series):
            require_separate_regions(self.coefficient, self.mesh)
            CoefficientTable(self.coefficient, (), self.random, self.mesh, cells, corners, self.coefficient.quantity)
        self.median_axes(cells, self.mesh.centres[:, :, None])

    def _check_wells_in_tensor(self) -> None:
        """The resistance between a well and its cells depends on the tensor, and is found once for all samples."""
        for name, well in self.wells.items():
            if well.screen is not None:
                self.require_fixed_tensor(f"wells.{name}: a screen", "Fix it, or give the well a point or a region.")
            elif well.radius is not None and self.has_water_table:
                self.require_fixed_tensor(
                    f"wells.{name}: the yield of a well with a radius", "Fix it, or leave the radius out."
                )
